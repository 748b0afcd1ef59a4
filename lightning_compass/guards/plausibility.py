"""Looking at the truths beside the estimates, as a person would."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_compass._wording import listed
from lightning_compass.measurement.cases import Cases
from lightning_compass.measurement.rows import selected
from lightning_compass.metrics.size import Size
from lightning_compass.settings import Settings

_FEWEST_FOR_SCALE, _FEWEST_FOR_RELATION = 5, 20
_OTHER_SCALE, _UNRELATED, _LARGE_ERROR = 4.0, 0.15, 0.3
_GOOD_SHARE, _UNLABELLED, _FEWEST_ZEROS = 0.1, 0.1, 3
_SYMPTOMS = {
    "empty": (
        "All true masks of {} are empty. Check that target= or the batch gives the masks, that classes= names their "
        "label, and that ignore_index or a scaling by 255 has not erased it."
    ),
    "full": (
        "All true masks of {} fill the whole image. Check that the image was not taken for the mask, and that classes= "
        "leaves out the background: with activation='sigmoid' every channel of a one-hot mask counts."
    ),
    "scale": (
        "The truths and the estimates of {} are on different scales, over four times apart. Check the unit of measured "
        "values, the masks' labels and size, the preprocessing, and whether the model returns logits or probabilities "
        "(state it with output=)."
    ),
    "inverted": (
        "The truths of {} fall as its estimates rise. The masks may be inverted, with a white background, or the "
        "classes swapped. Pass target= to correct them."
    ),
    "unrelated": (
        "The truths and the estimates of {} are unrelated. Check that images and masks are paired correctly, that "
        "classes= fits both, and that the trained weights are loaded."
    ),
}


def doubts(cases: Cases, settings: Settings) -> Iterator[str]:
    """One message a symptom, however many metrics show it."""
    symptoms: dict[str, list[str]] = {}
    nothing_is_marked = not any(truth.nan_to_num(0).any() for truth in cases.truths.values())
    for name, metric in settings.metrics.items():
        known = ~cases.missing[name] & ~cases.spreads[name].estimate.isnan()
        spread, truth = selected(cases.spreads[name], known), cases.truths[name][known]
        if not len(truth):
            continue
        if not truth.any():  # among many classes, a rare one may be absent from masks and predictions alike
            symptom = "empty" if nothing_is_marked or (spread.estimate > 0).double().mean() > 0.5 else None
        elif isinstance(metric, Size) and len(truth) > 1 and torch.equal(truth, spread.highest):
            symptom = "full"
        else:  # a few specks multiply a count, and a density may lie about 0
            symptom = None if metric.is_whole or metric.reads_image else _mismatch(truth, spread.estimate)
        if symptom is not None:
            symptoms.setdefault(symptom, []).append(repr(name))
    for name, truth in cases.rows.derived_truths.items():
        estimate = cases.spreads[name].estimate
        known = truth.isfinite() & estimate.isfinite()
        if (symptom := _mismatch(truth[known], estimate[known])) is not None:
            symptoms.setdefault(symptom, []).append(repr(name))
    for symptom, names in symptoms.items():
        yield _SYMPTOMS[symptom].format(listed(names))


def partly_labelled(cases: Cases) -> Iterator[str]:
    shares = {
        name: each.truth.unlabelled[~cases.missing[name]]
        for name, each in cases.rows.measurements.items()
        if each.truth is not None
    }
    affected = {name: each[each > _UNLABELLED] for name, each in shares.items()}
    if names := [name for name, each in affected.items() if len(each) > _GOOD_SHARE * len(shares[name])]:
        first = affected[names[0]]
        yield (
            f"Ignored pixels cover much of the predicted structure of {listed([*map(repr, names)])}: about "
            f"{first.mean():.0%} of it in {len(first)} of {len(shares[names[0]])} cases. The truth leaves out what "
            "ignore_index marks and the estimate does not, so the intervals are about the labelled part and may miss "
            "the whole. Use fully labelled masks, and give None from target= for the others."
        )


def unlabelled_zeros(cases: Cases, settings: Settings) -> Iterator[tuple[str, str]]:
    """A note that gives the cases' places, and the same with their ids."""
    names, is_odd = list[str](), torch.zeros(len(cases.rows), dtype=torch.bool)
    # A speck in a healthy case makes a large count, and an intensity of 0 is no absence.
    for name in (name for name, metric in settings.metrics.items() if not (metric.is_whole or metric.reads_image)):
        truth, estimate, known = cases.truths[name], cases.spreads[name].estimate, int((~cases.missing[name]).sum())
        own = (truth == 0) & (estimate >= truth[truth > 0].median() / 2)
        # A network is wrong about some healthy cases too, but seldom about a quarter of them.
        if own.sum() >= max(_FEWEST_ZEROS, _GOOD_SHARE * known, int((truth == 0).sum()) / 4):
            names, is_odd = [*names, repr(name)], is_odd | own
    if not names:
        return

    def note(which: str) -> str:
        return (
            f"{int(is_odd.sum())} of {len(is_odd)} cases have a truth of 0 for {listed(names)} beside a large "
            f"estimate: {which}. If they were never labelled, give None or NaN from target=, or fill their masks with "
            "ignore_index. If they are healthy, the intervals are valid."
        )

    rows, ids = is_odd.nonzero()[:, 0].tolist(), cases.rows.case_ids
    by_place = note(f"the items {cases.rows.place.numbers(rows)}")
    yield by_place, by_place if ids is None else note(listed([repr(ids[row]) for row in rows], 10))


def _mismatch(truth: Tensor, estimate: Tensor) -> str | None:
    present = int(((truth != 0) | (estimate != 0)).sum())
    if present >= _FEWEST_FOR_RELATION and truth.std() > 0 and estimate.std() > 0:
        ranks = torch.stack([each.unique(return_inverse=True)[1].double() for each in (truth, estimate)])
        correlation = max(float(each.corrcoef()[0, 1]) for each in (ranks, torch.stack([truth, estimate])))
        is_far = (truth - estimate).abs().mean() > _LARGE_ERROR * truth.abs().mean()
    else:
        correlation, is_far = 1, torch.tensor(False)
    if is_far and correlation < -0.6:
        return "inverted"
    sizes = truth.abs().sum(), estimate.abs().sum()
    if int((truth != 0).sum()) >= _FEWEST_FOR_SCALE and max(sizes) > _OTHER_SCALE * min(sizes):
        return "scale"
    return "unrelated" if is_far and correlation < max(_UNRELATED, min(0.3, 2 / present**0.5)) else None

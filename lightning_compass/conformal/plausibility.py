"""Looking at the truths beside the estimates, as a person would."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from lightning_compass._wording import listed
from lightning_compass.conformal.cases import Cases
from lightning_compass.conformal.lesion_cases import every_lesion
from lightning_compass.measure.identity import BLANK, repeats, text_codes
from lightning_compass.measure.rows import selected, where
from lightning_compass.measure.truths.overlap import PREDICTED, TRUE, dice_scores
from lightning_compass.measure.truths.truth import Truth
from lightning_compass.metrics.size import Size
from lightning_compass.problems import Problem
from lightning_compass.settings import Settings

_FEWEST_FOR_SCALE, _FEWEST_FOR_RELATION = 5, 20
_OTHER_SCALE, _UNRELATED, _LARGE_ERROR = 4.0, 0.15, 0.3
_GOOD_SHARE, _UNLABELLED, _FEWEST_ZEROS = 0.1, 0.1, 3
_FEWEST_FOR_OVERLAP = 5
_FEWEST_LESIONS = 20
_HARDLY_ANY_DICE = 0.1
_NEARLY_ALL = 0.9
_CHECK_THE_FILES = "Check that predictions and labels belong together, with the same label numbers and units."
# The findings take the names of the metrics.
_SYMPTOMS = {
    "empty": Problem(
        "All true masks of {} are empty.",
        callback="Check that target= or the batch gives the masks, that classes= names their label, and that "
        "ignore_index or a scaling by 255 has not erased it.",
        arrays="Check that classes= names their label, and that ignore_index or a scaling by 255 has not erased it.",
        command=_CHECK_THE_FILES,
    ),
    "full": Problem(
        "All true masks of {} fill the whole image. Check that the image was not taken for the mask.",
        callback="Check too that classes= leaves out the background: with activation='sigmoid' every channel of a "
        "one-hot mask counts.",
        arrays="Check too that classes= leaves out the background.",
    ),
    "scale": Problem(
        "The truths and the estimates of {} are on different scales, over four times apart.",
        callback="Check the unit of measured values, the masks' labels and size, the preprocessing, and that "
        "probabilities are not read as logits, or the other way round.",
        arrays="Check the unit of measured values, the masks' labels and spacing, and that probabilities are not "
        "given as logits.",
        command=_CHECK_THE_FILES,
    ),
    "inverted": Problem(
        "The truths of {} fall as its estimates rise. The masks may be inverted, with a white background, or the "
        "classes swapped.",
        callback="Let target= correct them.",
        arrays="Correct them.",
        command=_CHECK_THE_FILES,
    ),
    "unrelated": Problem(
        "The truths and the estimates of {} are unrelated.",
        callback="Check that images and masks are paired correctly, that classes= fits both, and that the trained "
        "weights are loaded.",
        arrays="Check that predictions and truths are paired correctly, and that classes= fits both.",
        command=_CHECK_THE_FILES,
    ),
    "apart": Problem(
        "The truths and the predicted masks of {} hardly overlap: nearly all cases that have both have a Dice score "
        f"under {_HARDLY_ANY_DICE}. That means a wrong output, swapped labels, or masks that are turned or paired "
        "wrongly.",
        callback="Check classes= and target=, and that the summary names the output that you mean.",
        arrays="Check that each truth has its prediction's labels and axes.",
        command="Check that predictions and labels number the structures alike.",
    ),
}


def doubts(cases: Cases, settings: Settings) -> Iterator[Problem]:
    """One message a symptom, however many metrics show it."""
    symptoms: dict[str, list[str]] = {}
    measured = [truth for name, truth in cases.truths.items() if not cases.spreads[name].is_dice]
    nothing_is_marked = not any(truth.nan_to_num(0).any() for truth in measured)
    for name, metric in settings.metrics.items():
        known = ~cases.missing[name] & ~cases.spreads[name].estimate.isnan()
        spread, truth = selected(cases.spreads[name], known), cases.truths[name][known]
        if not len(truth):
            continue
        if spread.is_dice:  # only its overlap can be judged
            symptom = None
        elif not truth.any():  # among many classes, a rare one may be absent from masks and predictions alike
            symptom = "empty" if nothing_is_marked or (spread.estimate > 0).double().mean() > 0.5 else None
        elif isinstance(metric, Size) and len(truth) > 1 and torch.equal(truth, spread.highest):
            symptom = "full"
        else:  # a few specks multiply a count, and a density may lie about 0
            symptom = None if metric.is_whole or metric.reads_image else _mismatch(truth, spread.estimate)
        if symptom is not None:
            symptoms.setdefault(symptom, []).append(repr(name))
        if symptom not in ("full", "inverted") and _hardly_overlap(cases.rows.measurements[name].truth):
            symptoms.setdefault("apart", []).append(repr(name))
    for name, truth in cases.rows.derived_truths.items():
        estimate = cases.spreads[name].estimate
        known = truth.isfinite() & estimate.isfinite()
        if (symptom := _mismatch(truth[known], estimate[known])) is not None:
            symptoms.setdefault(symptom, []).append(repr(name))
    for symptom, names in symptoms.items():
        problem = _SYMPTOMS[symptom]
        yield replace(problem, finding=problem.finding.format(listed(names)))


def dice_without_overlap(cases: Cases, settings: Settings) -> Iterator[Problem]:
    """A true mask on another grid has a size of its own, and needs a header to be laid over its prediction."""
    for name in settings.dice_metrics:
        truth = cases.rows.measurements[name].truth
        if truth is not None and (count := int((cases.missing[name] & ~truth.value.isnan()).sum())):
            yield Problem(
                f"{count} true masks cannot be laid over their predictions, so the Dice score {name!r} leaves them "
                "out. Put them on one grid, or repair their headers."
            )


def unmatched_lesions(cases: Cases) -> Iterator[Problem]:
    """A total is the same however the masks are turned, so only the lesions may show that."""
    lesions = cases.rows.lesions
    if lesions is None or lesions.true is None:
        return
    found, _ = every_lesion(cases.rows)
    predicted = int(found.has_truth.sum())
    false = int(found.is_false.sum())
    true = int(lesions.true.count.nansum())
    missed = int(lesions.true.missed.value.nansum())
    # Many specks alone make most lesions false, and a cautious network alone misses most.
    if predicted >= _FEWEST_LESIONS and 2 * false > predicted and 2 * missed >= true:
        yield Problem(
            f"The predicted and the true lesions hardly match: {false} of {predicted} predicted ones are false, and "
            f"{missed} of {true} true ones are missed. Unless the network is that poor, the masks have other labels, "
            "or are turned or paired wrongly.",
            callback="Check the lesions' class, and that the labels are oriented as the step's masks are.",
            arrays="Check the lesions' class, and that each truth has its prediction's axes.",
            command="Check that predictions and labels number the structure alike, and their headers.",
        )


def partly_labelled(cases: Cases) -> Iterator[Problem]:
    shares = {
        name: each.truth.unlabelled[~cases.missing[name]]
        for name, each in cases.rows.measurements.items()
        if each.truth is not None
    }
    affected = {name: each[each > _UNLABELLED] for name, each in shares.items()}
    if names := [name for name, each in affected.items() if len(each) > _GOOD_SHARE * len(shares[name])]:
        first = affected[names[0]]
        yield Problem(
            f"Ignored pixels cover much of the predicted structure of {listed([*map(repr, names)])}: about "
            f"{first.mean():.0%} of it in {len(first)} of {len(shares[names[0]])} cases. The truth leaves out what "
            "ignore_index marks and the estimate does not, so the intervals are about the labelled part and may "
            "miss the whole.",
            callback="Use fully labelled masks, and give None from target= for the others.",
            arrays="Use fully labelled masks, and give None for the others.",
            command="Use fully labelled masks only.",
        )


def unlabelled_zeros(cases: Cases, settings: Settings) -> Iterator[tuple[Problem, Problem]]:
    """A note that gives the cases' places, and the same with their ids."""
    names, is_odd = list[str](), torch.zeros(len(cases.rows), dtype=torch.bool)
    # A speck in a healthy case makes a large count, and an intensity of 0 is no absence.
    for name, metric in settings.metrics.items():
        if metric.is_whole or metric.reads_image or cases.spreads[name].is_dice:
            continue
        truth, estimate, known = cases.truths[name], cases.spreads[name].estimate, int((~cases.missing[name]).sum())
        own = (truth == 0) & (estimate >= truth[truth > 0].median() / 2)
        # A network is wrong about some healthy cases too, but seldom about a quarter of them.
        if own.sum() >= max(_FEWEST_ZEROS, _GOOD_SHARE * known, int((truth == 0).sum()) / 4):
            names, is_odd = [*names, repr(name)], is_odd | own
    if not names:
        return

    def note(which: str) -> Problem:
        return Problem(
            f"{int(is_odd.sum())} of {len(is_odd)} cases have a truth of 0 for {listed(names)} beside a large "
            f"estimate: {which}. If they are healthy, the intervals are valid.",
            callback="If they were never labelled, give None or NaN from target=, or fill their masks with "
            "ignore_index.",
            arrays="If they were never labelled, give None or NaN as their truths.",
            command="If they were never labelled, take them out of the labels.",
        )

    yield _about_cases(note, cases, is_odd)


def identical_cases(cases: Cases) -> Iterator[tuple[Problem, Problem]]:
    """Without an image, copies cannot be told from cases that happen to agree. So they stay, with a note."""
    masks = cases.rows.identity.mask
    if (masks == BLANK).all():
        return
    overlaps = [each.truth.overlap for each in cases.rows.measurements.values() if each.truth is not None]
    truths = torch.stack(list(cases.truths.values()), dim=1)
    values = torch.cat([truths, *overlaps], dim=1).nan_to_num(-1.0)
    codes = torch.stack([masks, text_codes(cases.groups)], dim=1)
    is_copy = repeats(torch.cat([codes, values.view(torch.int64)], dim=1))
    is_copy &= (masks != BLANK) & ~cases.is_duplicate()

    def note(which: str) -> Problem:
        return Problem(
            f"{int(is_copy.sum())} of {len(is_copy)} calibration cases have an identical prediction and truth to an "
            f"earlier case: {which}. They all count. If they are duplicates, the calibration is smaller than it "
            "seems, and the intervals may cover less than they promise. Remove the copies."
        )

    if is_copy.any():
        yield _about_cases(note, cases, is_copy)


def labels_given_twice(cases: Cases, settings: Settings) -> Iterator[Problem]:
    """Folders are easily mixed up."""
    names = [name for name, metric in settings.metrics.items() if not metric.is_whole]
    known = {name: ~cases.missing[name] for name in names}
    pairs = [(cases.spreads[name].estimate[known[name]], cases.truths[name][known[name]]) for name in names]
    if all(torch.equal(*pair) for pair in pairs) and any(truth.any() for _, truth in pairs):
        yield Problem(
            "Every estimate equals its truth, so the intervals have no width. Check that the predictions are the "
            "network's, and not a copy of the labels."
        )


def _about_cases(note: Callable[[str], Problem], cases: Cases, is_meant: Tensor) -> tuple[Problem, Problem]:
    """The note with the cases' places, which is stored, and with their names, which is shown."""
    rows = where(is_meant).tolist()
    by_place = note(f"the items {cases.rows.position.numbers(rows)}")
    if (names := cases.rows.case_ids or cases.rows.names) is None:
        return by_place, by_place
    return by_place, note(listed([repr(names[row]) for row in rows], 10))


def _hardly_overlap(truth: Truth | None) -> bool:
    """A poor network still finds some of the structures that it marks."""
    if truth is None:
        return False
    has_both = (truth.overlap[:, PREDICTED] > 0) & (truth.overlap[:, TRUE] > 0)
    is_apart = dice_scores(truth.overlap[has_both]) < _HARDLY_ANY_DICE
    return len(is_apart) >= _FEWEST_FOR_OVERLAP and bool(is_apart.double().mean() >= _NEARLY_ALL)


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

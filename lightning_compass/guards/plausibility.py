"""Looking at the truths beside the estimates, as a person would."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_compass.measurement.cases import Cases
from lightning_compass.metrics.size import Size
from lightning_compass.state.settings import Settings

_FEWEST_FOR_SCALE, _FEWEST_FOR_RELATION = 5, 20
_OTHER_SCALE, _UNRELATED, _LARGE_ERROR = 4.0, 0.15, 0.3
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
    nothing_is_marked = not any(truth.any() for truth in cases.truths.values())
    for name, metric in settings.metrics.items():
        spread, truth = cases.spreads[name], cases.truths[name]
        if not truth.any():  # among many classes, a rare one may be absent from masks and predictions alike
            symptom = "empty" if nothing_is_marked or (spread.estimate > 0).double().mean() > 0.5 else None
        elif isinstance(metric, Size) and len(truth) > 1 and torch.equal(truth, spread.highest):
            symptom = "full"
        else:
            symptom = _mismatch(truth, spread.estimate)
        if symptom is not None:
            symptoms.setdefault(symptom, []).append(repr(name))
    for symptom, names in symptoms.items():
        yield _SYMPTOMS[symptom].format(", ".join(names[:5]) + (f" and {len(names) - 5} more" if names[5:] else ""))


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

"""Where the calibrated pipeline is not the user's ``predict_step``: whether the two give one mask."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_compass.metrics.counting import count_regions
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.metrics.region import Region
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.tracing.reading import Reader
from lightning_compass.model.tracing.runner import StepTrace
from lightning_compass.problems import Unreadable
from lightning_compass.store.recipe import FORWARD

_ROUNDING_SHARE, _FLIPPED_PIXELS = 1e-3, 1
_REMEDY = (
    "For intervals about the step's own mask, calibrate with segment=lambda module, batch: "
    "Prediction.batch(<those masks>, logits=...)."
)


def disagreement(
    step: StepTrace,
    reader: Reader,
    measured: Sequence[LogitMap | LabelMap],
    recipe: RecipeDraft,
    regions: Sequence[Region],
) -> str:
    """A warning, or nothing. ``reader`` is for ``predict_step``, and ``recipe`` is what gave the ``measured`` masks."""
    if step.has_skipped or not measured:
        return ""
    try:
        theirs = _sizes([each.mask for each in reader.returned(step)], regions)
    except (Unreadable, ValueError):
        if recipe.rule == FORWARD or recipe.is_fallback_told:
            return ""
        return (
            f"The intervals are about {recipe.describe()}. What predict_step returns cannot be compared with that, so "
            f"its mask may differ. {_REMEDY}"
        )
    ours = _sizes(measured, regions)
    if ours.shape != theirs.shape or torch.allclose(ours, theirs, rtol=_ROUNDING_SHARE, atol=_FLIPPED_PIXELS):
        return ""
    row = int((ours - theirs).abs().amax(1).argmax())
    return (
        f"predict_step returns another mask ({theirs[row].sum():.0f} pixels) than the one that the intervals are about "
        f"({ours[row].sum():.0f}), which is {recipe.describe()}. {_REMEDY}"
    )


def _sizes(masks: Sequence[LogitMap | LabelMap], regions: Sequence[Region]) -> Tensor:
    counts = [
        each.counts(regions)
        if isinstance(each, LabelMap)
        else count_regions(each, [each.region(region) for region in regions])[0].cpu()
        for each in masks
    ]
    return torch.cat(counts).double()

"""Warning when ``predict_step`` returns another mask than the one that the intervals are about.

After a fallback, the calibrated pipeline is not the user's ``predict_step``. A real prediction runs both, so the sizes
of their masks can be compared there.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_compass.metrics.counting import count_regions
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.metrics.region import Region
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.tracing.reading import TraceReader
from lightning_compass.model.tracing.runner import StepTrace
from lightning_compass.problems import Unreadable
from lightning_compass.store.recipe import FORWARD

_MAX_ROUNDING_SHARE = 1e-3
"""Rounding may change a region's size by this share of it."""
_MAX_FLIPPED_PIXELS = 1
"""It may change it by this many pixels more."""
_REMEDY = (
    "For intervals about the step's own mask, calibrate with segment=lambda module, batch: "
    "Prediction.batch(<those masks>, logits=...)."
)


def describe_disagreement(
    step_trace: StepTrace,
    step_reader: TraceReader,
    measured: Sequence[LogitMap | LabelMap],
    recipe: RecipeDraft,
    regions: Sequence[Region],
) -> str:
    """Return a warning if the masks differ in size or cannot be compared, and else ``""``.

    Args:
        step_trace: The real run of ``predict_step``.
        step_reader: A reader for that step.
        measured: The masks that were measured for the same batch.
        recipe: What gave those masks.
        regions: The metrics' regions, whose sizes are compared.
    """
    if step_trace.has_skipped or not measured:
        return ""
    try:
        step_sizes = _count_pixels([part.mask for part in step_reader.read_output(step_trace)], regions)
    except (Unreadable, ValueError):
        if recipe.rule == FORWARD or recipe.is_fallback_told:
            return ""
        return (
            f"The intervals are about {recipe.describe()}. What predict_step returns cannot be compared with that, so "
            f"its mask may differ. {_REMEDY}"
        )

    measured_sizes = _count_pixels(measured, regions)
    if measured_sizes.shape != step_sizes.shape:
        return ""
    if torch.allclose(measured_sizes, step_sizes, rtol=_MAX_ROUNDING_SHARE, atol=_MAX_FLIPPED_PIXELS):
        return ""
    worst_row = int((measured_sizes - step_sizes).abs().amax(1).argmax())
    return (
        f"predict_step returns another mask ({step_sizes[worst_row].sum():.0f} pixels) than the one that the intervals "
        f"are about ({measured_sizes[worst_row].sum():.0f}), which is {recipe.describe()}. {_REMEDY}"
    )


def _count_pixels(masks: Sequence[LogitMap | LabelMap], regions: Sequence[Region]) -> Tensor:
    """Count the pixels of each region in all the masks' cases, as ``(cases, regions)``."""
    counts = []
    for mask in masks:
        if isinstance(mask, LabelMap):
            counts.append(mask.counts(regions))
        else:
            logit_regions = [mask.region(region) for region in regions]
            counts.append(count_regions(mask, logit_regions)[0].cpu())
    return torch.cat(counts).double()

"""A calibration for new cases that bring less than its own cases did.

A threshold means something only for spreads that were found as the calibration's were. So a calibration also keeps the
spreads that its cases would have had without their images, without their scores, and without both.
"""

from dataclasses import replace

import torch

from lightning_compass._wording import listed, naturally
from lightning_compass.conformal.calibration import Calibration, CaseSpreads
from lightning_compass.conformal.linear_scores import score_linearly
from lightning_compass.measure.measurements import Evidence
from lightning_compass.measure.responses.intervals import LinearInputs
from lightning_compass.metrics.outline import OUTLINE

NO_IMAGES = "no_images"
NO_LOGITS = "no_logits"
NEITHER = "no_logits_no_images"


def uses_contrast(calibration: Calibration) -> bool:
    return NO_IMAGES in calibration.fallbacks


def without_images(calibration: Calibration) -> Calibration:
    """For a calibration that `uses_contrast`."""
    return calibration.once(NO_IMAGES, lambda: _with_spreads(calibration, calibration.fallbacks[NO_IMAGES]))


def without_logits(calibration: Calibration) -> Calibration:
    """For masks alone. It has no outlines, since those were ranked by the scores."""
    fallbacks = calibration.fallbacks
    if NO_LOGITS in fallbacks:
        rescored = _with_spreads(calibration, fallbacks[NO_LOGITS])
    else:  # an earlier release made it, for which masks alone had one margin
        ones = torch.ones(len(calibration.groups), dtype=torch.float64)
        rescored = _with_spreads(calibration, dict.fromkeys(calibration.scores, CaseSpreads(ones, ones)))
    return replace(
        rescored,
        made_with={key: value for key, value in calibration.made_with.items() if key != OUTLINE},
        outlines={},
        has_logits=False,
        fallbacks={NO_IMAGES: fallbacks[NEITHER]} if NEITHER in fallbacks else {},
    )


def describe_unused_images(evidence: Evidence) -> str:
    """Which saved cases have no image that gives a contrast, and the first one's reason."""
    names = sorted(evidence.unused_images, key=naturally)
    return f"{len(names)} cases have none on their mask's grid: {listed(names, 20)}. {evidence.unused_images[names[0]]}"


def _with_spreads(calibration: Calibration, spreads: dict[str, CaseSpreads]) -> Calibration:
    scores, previews = {}, {}
    for name, own in calibration.scores.items():
        preview, sides = calibration.previews[name], spreads[name]
        spread = LinearInputs(
            own.estimate, preview.lowest, preview.highest, sides.down, sides.up, preview.is_whole, own.is_dice
        )
        scores[name], previews[name] = score_linearly(spread, own.truth, own.is_missing, own.unit)
    return replace(calibration, scores=scores, previews=previews, fallbacks={})

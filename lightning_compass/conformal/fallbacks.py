"""Serving new cases that bring less than the calibration's did: no image, no logits, or neither.

A beta means something only for spreads that were found as the calibration's were. So a calibration also keeps the
spreads that its cases would have had without their images, without their logits, and without both. `compute_fallbacks`
finds those, and the calibration is scored again with them when such a case comes.
"""

from dataclasses import replace

import torch

from lightning_compass._wording import list_names, natural_sort_key
from lightning_compass.conformal.calibration import Calibration, CaseSpreads
from lightning_compass.conformal.case_scores import score_linearly
from lightning_compass.conformal.cases import Cases, assemble_cases
from lightning_compass.measure.measurements import Evidence
from lightning_compass.measure.responses.directions import DirectionsByMetric
from lightning_compass.measure.responses.intervals import LinearInputs
from lightning_compass.measure.rows import Rows
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions

# The keys of `Calibration.fallbacks`, which are stored.
NO_IMAGES = "no_images"
NO_LOGITS = "no_logits"
NEITHER = "no_logits_no_images"


def compute_fallbacks(
    rows: Rows,
    population: Cases,
    settings: Settings,
    directions_by_metric: DirectionsByMetric,
    conventions: Conventions,
) -> dict[str, dict[str, CaseSpreads]]:
    """Compute the spreads that the labelled cases would have had with less than they brought.

    Args:
        rows: The calibration's rows.
        population: What `assemble_cases` made of those rows, with the next three arguments.
        settings: The user's settings.
        directions_by_metric: Each metric's directions.
        conventions: The calibration's conventions.

    Returns:
        Each metric's spreads, under each of the three keys that applies.
    """

    def compute_spreads(poorer_rows: Rows, poorer_conventions: Conventions) -> dict[str, CaseSpreads]:
        poorer_cases = assemble_cases(poorer_rows, settings, directions_by_metric, poorer_conventions)
        labelled = replace(population, linear_inputs=poorer_cases.linear_inputs).labelled()
        return {name: CaseSpreads(inputs.down, inputs.up) for name, inputs in labelled.linear_inputs.items()}

    masks_alone = replace(rows, lacks_logits=torch.ones_like(rows.lacks_logits))
    no_contrast = replace(conventions, uses_contrast=False)
    fallbacks = {}
    if conventions.uses_contrast:
        fallbacks[NO_IMAGES] = compute_spreads(rows, no_contrast)
    if not rows.lacks_logits.any() and not settings.needs_network:
        fallbacks[NO_LOGITS] = compute_spreads(masks_alone, conventions)
        if conventions.uses_contrast:
            fallbacks[NEITHER] = compute_spreads(masks_alone, no_contrast)
    return fallbacks


def uses_contrast(calibration: Calibration) -> bool:
    """Whether the calibration's spreads read the images. Only then does it keep spreads without them."""
    return NO_IMAGES in calibration.fallbacks


def rescore_without_images(calibration: Calibration) -> Calibration:
    """Return the calibration for cases with no image, given one that `uses_contrast`."""
    return calibration.compute_once(NO_IMAGES, lambda: _rescore(calibration, calibration.fallbacks[NO_IMAGES]))


def rescore_without_logits(calibration: Calibration) -> Calibration:
    """Return the calibration for cases with no logits. It has no outlines, whose pixels were ranked by the logits."""
    fallbacks = calibration.fallbacks
    if NO_LOGITS in fallbacks:
        spreads = fallbacks[NO_LOGITS]
    else:  # an earlier release made it, for which masks alone had one margin
        ones = torch.ones(len(calibration.groups), dtype=torch.float64)
        spreads = dict.fromkeys(calibration.scores, CaseSpreads(ones, ones))

    remaining_fallbacks = {}
    if NEITHER in fallbacks:
        remaining_fallbacks[NO_IMAGES] = fallbacks[NEITHER]
    return replace(
        _rescore(calibration, spreads),
        made_with={key: value for key, value in calibration.made_with.items() if key != OUTLINE},
        outlines={},
        has_logits=False,
        fallbacks=remaining_fallbacks,
    )


def describe_unused_images(evidence: Evidence) -> str:
    """Say which saved cases have no image that gives a contrast, and give the first one's reason."""
    names = sorted(evidence.unused_images, key=natural_sort_key)
    first_reason = evidence.unused_images[names[0]]
    return f"{len(names)} cases have none on their mask's grid: {list_names(names, 20)}. {first_reason}"


def _rescore(calibration: Calibration, spreads: dict[str, CaseSpreads]) -> Calibration:
    """Return a calibration with the same estimates and truths, scored with other spreads."""
    scores = {}
    previews = {}
    for name, stored in calibration.scores.items():
        preview = calibration.previews[name]
        inputs = LinearInputs(
            estimate=stored.estimate,
            lowest=preview.lowest,
            highest=preview.highest,
            down=spreads[name].down,
            up=spreads[name].up,
            is_whole=preview.is_whole,
            is_dice=stored.is_dice,
        )
        scores[name], previews[name] = score_linearly(inputs, stored.truth, stored.is_missing, stored.unit)
    return replace(calibration, scores=scores, previews=previews, fallbacks={})

"""Applying a calibration to the measurements of new cases, in a test or a prediction.

Start at `apply_calibration`, the counterpart of `build_calibration`. It prepares the rows as calibration did, has a
`Bounder` compute the intervals, and collects the warnings. The other functions prepare new cases for ``adapt``, and
draw their outlines.
"""

from dataclasses import replace

from torch import Tensor

from lightning_compass.conformal.alarms import find_alarms
from lightning_compass.conformal.bounding import Bounder, Results
from lightning_compass.conformal.calibration import Calibration, UnscoredCases
from lightning_compass.conformal.cases import Cases, assemble_cases
from lightning_compass.conformal.coverage_curve import compute_coverage_curves
from lightning_compass.conformal.fallbacks import describe_unused_images, uses_contrast
from lightning_compass.conformal.guarantee import check_weighting_allowed
from lightning_compass.conformal.merging import exclude_partial_cases, remark_on_added_scans, warn_of_partial_cases
from lightning_compass.conformal.novelty import NOVELTY_FEATURES
from lightning_compass.conformal.readers import keep_one_reading
from lightning_compass.conformal.results import OutlineMasks
from lightning_compass.conformal.reuse import find_reused_rows
from lightning_compass.conformal.shift import NewCases, check_same_function
from lightning_compass.conformal.true_masks import settle_true_masks
from lightning_compass.conformal.warned_cases import find_doubted_cases, find_warned_cases
from lightning_compass.measure.features import with_estimates_as_features
from lightning_compass.measure.measurements import Evidence, Measurements
from lightning_compass.measure.outlines import Outliner
from lightning_compass.measure.responses.directions import DirectionsByMetric
from lightning_compass.measure.rows import Rows
from lightning_compass.problems import Problem, ProblemError
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions

_NEEDS_IMAGES = Problem(
    "The calibration's cases had images, from which the weights are computed, and these have none or have other "
    "channels.",
    arrays="Give each Prediction its image=, and logits like the calibration's.",
    command="Use the calibration in Python, where each Prediction can have its image.",
)


def apply_calibration(
    measurements: Measurements, calibration: Calibration, settings: Settings, is_test: bool
) -> Results:
    """Compute the intervals of measured cases, with the warnings about them.

    Args:
        measurements: The new cases.
        calibration: The calibration to apply.
        settings: The user's settings, with the miss rate and the promise.
        is_test: Also judge the intervals by the cases' truths. Otherwise any truths are ignored.
    """
    evidence = measurements.evidence

    # 1. Decide which rows count.
    calibration, rows = make_comparable(calibration, measurements.rows, settings)
    problems = [problem for problem in evidence.all_problems() if problem not in calibration.notes]
    problems += evidence.word_doubts_of_files().values()
    rows, row_problems = _prepare_rows(rows, calibration, evidence, is_test)
    problems += row_problems

    # 2. Give each case its estimate and its spread, and from those its interval.
    cases = assemble_cases(rows, settings, measurements.directions, measurements.conventions)
    bounder = Bounder(calibration, settings)
    may_be_cropped = evidence.has_placed_files and not measurements.conventions.trusts_every_box
    coverage_curves = {}
    if is_test:
        coverage_curves = compute_coverage_curves(cases, calibration, settings, may_be_cropped)
    if may_be_cropped:
        cases = bounder.lift_limits_of_cropped_masks(cases)
    results = bounder.compute_results(cases)
    results.coverage_curves = coverage_curves
    if evidence.has_repeated_patients:
        results.patients = None

    # 3. Collect what the user should be told.
    results.warned_cases = find_warned_cases(calibration, settings, cases)
    results.warned_cases += find_doubted_cases(evidence, cases.names, calibration.notes)
    if evidence.has_files or is_test:
        results.reused_rows, reuse_problems = find_reused_rows(calibration, cases, results.has_calibrated, evidence)
        problems += reuse_problems
    results.problems = [*problems, *find_alarms(calibration, settings, cases, results)]
    if uses_contrast(calibration) and cases.rows.lacks_contrast.any():
        results.remarks.append(_describe_missing_images(cases, evidence))
    return results


def _prepare_rows(
    rows: Rows, calibration: Calibration, evidence: Evidence, is_test: bool
) -> tuple[Rows, list[Problem]]:
    """Return the rows that count, and the warnings about those that do not."""
    if not is_test:
        rows = rows.without_truths()
    rows = settle_true_masks(rows, is_calibration=False)

    problems = []
    has_ids = rows.case_ids is not None
    if has_ids or is_test:  # in a plain prediction, every row gets its interval
        row_count = len(rows)
        rows, has_readers = keep_one_reading(rows, by_loader=not has_ids)
        dropped_count = row_count - len(rows)
        may_be_readings = has_readers or calibration.has_readers
        if has_ids and dropped_count and not may_be_readings:
            problems.append(_describe_repeated_slices(dropped_count))
    if evidence.has_volumes:
        remark_on_added_scans(rows)
    problems += warn_of_partial_cases(rows, evidence.partial_cases)
    return exclude_partial_cases(rows, evidence.partial_cases, keeps_positions=not is_test), problems


def _describe_repeated_slices(count: int) -> Problem:
    return Problem(
        f"{count} rows have the very image of another row of their case, and count once. If they are slices of their "
        "own, as after resampling by nearest neighbour, the sums are too small: give whole volumes."
    )


def _describe_missing_images(cases: Cases, evidence: Evidence) -> Problem:
    """Word the remark on cases that have no image. It is no warning: their intervals are valid, if a little wider."""
    start = "the calibration without images is used where there is no image"
    if evidence.unused_images:
        return Problem(f"{start}: {describe_unused_images(evidence)}")
    count = int(cases.rows.lacks_contrast.sum())
    return Problem(
        f"{start} on the mask's grid, which is in {count} of {len(cases.rows)} cases.",
        arrays="Give each Prediction its image=, or read_masks its images=, for narrower intervals.",
        command="Name their folder with --images for narrower intervals.",
    )


def make_comparable(calibration: Calibration, rows: Rows, settings: Settings) -> tuple[Calibration, Rows]:
    """Return the calibration and the new rows with the same features, from which typicality and weights are computed.

    If only one side has images, both are reduced to their estimates. A side that needs no change is returned as it is.

    Raises:
        ProblemError: The calibration would have to be reduced, but its weights are computed from its features.
    """
    if _has_same_features(calibration, rows):
        return calibration, rows
    rows = with_estimates_as_features(rows)
    if _has_same_features(calibration, rows):
        return calibration, rows
    weighting = calibration.weighting
    do_weights_read_features = weighting is not None and weighting.kind != "class" and settings.shift.key is None
    if do_weights_read_features:
        raise ProblemError(_NEEDS_IMAGES)
    reduced = calibration.compute_once("by_estimates", lambda: _reduce_to_estimates(calibration, len(settings.metrics)))
    return reduced, rows


def _has_same_features(calibration: Calibration, rows: Rows) -> bool:
    for kind, stored in calibration.features.items():
        if kind not in NOVELTY_FEATURES:
            continue
        if kind not in rows.features or rows.features[kind].shape[1] != stored.shape[1]:
            return False
    return True


def _reduce_to_estimates(calibration: Calibration, metric_count: int) -> Calibration:
    """Return a calibration that knows its cases by their estimates alone, as new cases with no image are known."""

    def reduce(features: dict[str, Tensor]) -> dict[str, Tensor]:
        if not features:
            return {}
        kept = {kind: values for kind, values in features.items() if kind != "image"}
        kept["latent"] = features["latent"][:, -metric_count:]  # at the logits, the estimates are the last columns
        return kept

    lacking = calibration.lacking_structure
    return replace(
        calibration,
        features=reduce(calibration.features),
        adapted_to=reduce(calibration.adapted_to),
        lacking_structure=UnscoredCases(lacking.groups, reduce(lacking.features)),
    )


def check_case_weights_apply(calibration: Calibration, settings: Settings) -> None:
    """Refuse settings under which a weighted calibration is not valid: a confidence level, or another function."""
    if calibration.weighting is not None:
        check_weighting_allowed(settings.guarantee)
        check_same_function(calibration, settings.shift)


def prepare_new_cases(measurements: Measurements, calibration: Calibration, settings: Settings) -> NewCases:
    """Reduce measured cases to what ``adapt`` and ``shift_p_value`` compare with the calibration's."""
    comparable, rows = make_comparable(calibration, measurements.rows.without_truths(), settings)
    if comparable is not calibration:
        raise ProblemError(_NEEDS_IMAGES)
    return assemble_cases(rows, settings, measurements.directions, measurements.conventions).as_new_cases()


def draw_outline(
    calibration: Calibration,
    settings: Settings,
    directions: DirectionsByMetric,
    rows: Rows,
    name: str,
    outliner: Outliner,
) -> OutlineMasks:
    """Draw the inner and outer masks of the outline ``name`` for some whole cases.

    It is called during measuring, while the ``outliner`` still has the predictions of these ``rows`` at hand.
    """
    check_outline_unit(calibration, name, outliner.is_physical)
    calibration, rows = make_comparable(calibration, rows.without_truths(), settings)
    cases = assemble_cases(
        rows, settings, directions, Conventions()
    )  # for their groups and weights, and not their spreads
    betas = Bounder(calibration, settings).compute_outline_betas(cases)
    return outliner.draw_masks(betas[name])


def check_outline_unit(calibration: Calibration, name: str, is_physical: bool) -> None:
    """Refuse cases that have no spacing (``is_physical`` is false) for an outline calibrated in millimetres."""
    if calibration.outlines[name].unit == "mm" and not is_physical:
        raise ProblemError(
            Problem(
                "The outline was calibrated in millimetres, and these cases have no spacing.",
                callback="Load them as the calibration cases were loaded, with their affine or batch['spacing'].",
                arrays="Give each Prediction its spacing= or affine=.",
                command="Save them with their scans' headers.",
            )
        )

"""Applying a calibration to measured cases: their intervals in a test or a prediction, and weights for them."""

from dataclasses import replace

from torch import Tensor

from lightning_compass.conformal.alarms import alarms
from lightning_compass.conformal.bounding import Bounder, Results
from lightning_compass.conformal.calibration import Calibration, UnscoredCases
from lightning_compass.conformal.cases import Cases, added_scans, assemble, with_settled_masks
from lightning_compass.conformal.coverage_curve import compute_coverage_curves
from lightning_compass.conformal.fallbacks import describe_unused_images, uses_contrast
from lightning_compass.conformal.guarantee import check_weighting_allowed
from lightning_compass.conformal.novelty import NOVELTY_FEATURES
from lightning_compass.conformal.partial_cases import partial_cases, without_partial_cases
from lightning_compass.conformal.readers import one_reading_each
from lightning_compass.conformal.results import OutlineMasks
from lightning_compass.conformal.reuse import find_reused_rows
from lightning_compass.conformal.shift import NewCases, check_same_function
from lightning_compass.conformal.warned_cases import find_doubted_cases, find_warned_cases
from lightning_compass.measure.features import with_estimates_as_features
from lightning_compass.measure.measurements import Evidence, Measurements
from lightning_compass.measure.outlines import Outliner
from lightning_compass.measure.responses.directions import Choice
from lightning_compass.measure.rows import Rows
from lightning_compass.problems import Problem, ProblemError
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions

_NEEDS_IMAGES = Problem(
    "The calibration's cases had images, from which the weights are computed, and these have none or have other "
    "channels.",
    arrays="Give each Prediction its image=, and scores like the calibration's.",
    command="Use the calibration in Python, where each Prediction can have its image.",
)


def results_for(measurements: Measurements, calibration: Calibration, settings: Settings, is_test: bool) -> Results:
    """The intervals of the cases that count, with all that their numbers show."""
    evidence = measurements.evidence
    calibration, rows = made_comparable(calibration, measurements.rows, settings)
    rows = with_settled_masks(rows if is_test else rows.without_truths(), is_calibration=False)
    problems = [problem for problem in evidence.all_problems() if problem not in calibration.notes]
    problems += evidence.problems_of_files().values()

    has_ids = rows.case_ids is not None
    if has_ids or is_test:
        every_reading = len(rows)
        rows, has_readers = one_reading_each(rows, by_loader=not has_ids)
        if has_ids and len(rows) < every_reading and not (has_readers or calibration.has_readers):
            problems.append(_repeated_slices(every_reading - len(rows)))
    if evidence.has_volumes:
        added_scans(rows)
    problems += partial_cases(rows, evidence.partial_cases)
    rows = without_partial_cases(rows, evidence.partial_cases, keeps_places=not is_test)

    cases = assemble(rows, settings, measurements.directions, measurements.conventions)
    bounder = Bounder(calibration, settings)
    may_be_cropped = evidence.has_placed_files and not measurements.conventions.trusts_every_box
    coverage_curves = compute_coverage_curves(cases, calibration, settings, may_be_cropped) if is_test else {}
    if may_be_cropped:
        cases = bounder.without_small_boxes(cases)
    results = bounder.results(cases)
    results.coverage_curves = coverage_curves
    if evidence.has_repeated_patients:
        results.patients = None
    results.warned_cases = find_warned_cases(calibration, settings, cases)
    results.warned_cases += find_doubted_cases(evidence, cases.names, calibration.notes)
    if evidence.has_files or is_test:
        results.reused_rows, about_reuse = find_reused_rows(calibration, cases, results.has_calibrated, evidence)
        problems += about_reuse
    results.problems = [*problems, *alarms(calibration, settings, cases, results)]
    if uses_contrast(calibration) and cases.rows.lacks_contrast.any():
        results.remarks.append(_without_images(cases, evidence))
    return results


def _without_images(cases: Cases, evidence: Evidence) -> Problem:
    """Their intervals are valid, and may be a little wider."""
    start = "the calibration without images is used where there is no image"
    if evidence.unused_images:
        return Problem(f"{start}: {describe_unused_images(evidence)}")
    count = int(cases.rows.lacks_contrast.sum())
    return Problem(
        f"{start} on the mask's grid, which is in {count} of {len(cases.rows)} cases.",
        arrays="Give each Prediction its image=, or read_masks its images=, for narrower intervals.",
        command="Name their folder with --images for narrower intervals.",
    )


def check_weights_apply(calibration: Calibration, settings: Settings) -> None:
    if calibration.weighting is not None:
        check_weighting_allowed(settings.guarantee)
        check_same_function(calibration, settings.shift)


def new_cases_of(measurements: Measurements, calibration: Calibration, settings: Settings) -> NewCases:
    """What weights are computed from."""
    comparable, rows = made_comparable(calibration, measurements.rows.without_truths(), settings)
    if comparable is not calibration:
        raise ProblemError(_NEEDS_IMAGES)
    return assemble(rows, settings, measurements.directions, measurements.conventions).as_new_cases()


def made_comparable(calibration: Calibration, rows: Rows, settings: Settings) -> tuple[Calibration, Rows]:
    """The two with the same features. If only one side has images, both are compared by their estimates alone."""
    if _has_same_features(calibration, rows):
        return calibration, rows
    rows = with_estimates_as_features(rows)
    if _has_same_features(calibration, rows):
        return calibration, rows
    weighting = calibration.weighting
    if weighting is not None and weighting.kind != "class" and settings.shift.key is None:
        raise ProblemError(_NEEDS_IMAGES)
    return calibration.once("by estimates", lambda: _by_estimates(calibration, len(settings.metrics))), rows


def _has_same_features(calibration: Calibration, rows: Rows) -> bool:
    stored = {kind: each for kind, each in calibration.features.items() if kind in NOVELTY_FEATURES}
    return all(kind in rows.features and rows.features[kind].shape[1] == each.shape[1] for kind, each in stored.items())


def _by_estimates(calibration: Calibration, metrics: int) -> Calibration:
    """At the logits, the estimates are the last of the latent features."""

    def reduced(features: dict[str, Tensor]) -> dict[str, Tensor]:
        kept = {kind: each for kind, each in features.items() if kind != "image"}
        return kept | {"latent": features["latent"][:, -metrics:]} if features else {}

    lacking = calibration.lacking_structure
    return replace(
        calibration,
        features=reduced(calibration.features),
        adapted_to=reduced(calibration.adapted_to),
        lacking_structure=UnscoredCases(lacking.groups, reduced(lacking.features)),
    )


def _repeated_slices(count: int) -> Problem:
    return Problem(
        f"{count} rows have the very image of another row of their case, and count once. If they are slices of their "
        "own, as after resampling by nearest neighbour, the sums are too small: give whole volumes."
    )


def draw_outline(
    calibration: Calibration, settings: Settings, directions: Choice, rows: Rows, name: str, outliner: Outliner
) -> OutlineMasks:
    """The inner and outer masks of some whole cases, while their predictions are at hand."""
    check_outline_unit(calibration, name, outliner.is_physical)
    calibration, rows = made_comparable(calibration, rows.without_truths(), settings)
    cases = assemble(rows, settings, directions, Conventions())  # for their groups and weights, and not their spreads
    betas = Bounder(calibration, settings).outline_betas(cases)
    return outliner.masks(betas[name])


def check_outline_unit(calibration: Calibration, name: str, is_physical: bool) -> None:
    if calibration.outlines[name].unit == "mm" and not is_physical:
        raise ProblemError(
            Problem(
                "The outline was calibrated in millimetres, and these cases have no spacing.",
                callback="Load them as the calibration cases were loaded, with their affine or batch['spacing'].",
                arrays="Give each Prediction its spacing= or affine=.",
                command="Save them with their scans' headers.",
            )
        )

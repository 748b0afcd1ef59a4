"""Building a calibration from the measurements of labelled cases, whichever interface measured them.

Start at `build_calibration`. It decides which rows count, assembles them into cases, and scores each case. No quantile
is taken here: a `Calibration` keeps all its scores, and computes the betas when intervals are asked for.

The rest of the module records what later checks need to know of these cases, and collects the warnings about them.
"""

from collections.abc import Iterable
from dataclasses import replace

import torch

from lightning_compass.conformal import plausibility
from lightning_compass.conformal.calibration import Calibration, UnscoredCases
from lightning_compass.conformal.case_scores import score_curve, score_linearly, score_outline
from lightning_compass.conformal.cases import Cases, assemble_cases
from lightning_compass.conformal.drift import compute_signs
from lightning_compass.conformal.fallbacks import compute_fallbacks, describe_unused_images
from lightning_compass.conformal.lesion_bounds import calibrate_lesions
from lightning_compass.conformal.merging import exclude_partial_cases, remark_on_added_scans, warn_of_partial_cases
from lightning_compass.conformal.novelty import NOVELTY_FEATURES
from lightning_compass.conformal.odd_structures import count_odd_structures
from lightning_compass.conformal.readers import keep_one_reading, warn_of_pieced_readings
from lightning_compass.conformal.true_masks import settle_true_masks
from lightning_compass.measure.measurements import Evidence, Measurements
from lightning_compass.measure.responses.directions import DirectionsByMetric
from lightning_compass.measure.responses.formulas import choose_spread_formula
from lightning_compass.measure.responses.probing import PLAIN_PROBE
from lightning_compass.measure.rows import Rows, find_rows, take_rows
from lightning_compass.measure.truths.overlap import TRUE
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.problems import Problem, ProblemError
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions


def build_calibration(measurements: Measurements, settings: Settings) -> Calibration:
    """Score the labelled cases, and return the calibration with its warnings in ``notes``.

    Raises:
        ValueError: No case has a truth, a case lies in two folds, or the rows of a case do not fit together.
    """
    evidence = measurements.evidence

    # 1. Decide which rows count.
    all_rows = settle_true_masks(measurements.rows, is_calibration=True)
    _check_some_truth(all_rows)
    if all_rows.case_ids is not None:
        check_folds(all_rows.case_ids, all_rows.position.fold.tolist(), "case")
    rows, has_readers = keep_one_reading(all_rows)
    whole_rows = exclude_partial_cases(rows, evidence.partial_cases, keeps_positions=False)

    # 2. Give each case its estimate, its spread and its truth.
    conventions = _choose_conventions(measurements, whole_rows, settings)
    population = assemble_cases(whole_rows, settings, measurements.directions, conventions)
    cases = population.labelled()

    # 3. Score the cases that have a truth.
    calibration = _score_cases(cases, settings, measurements.directions)

    # 4. Record what new cases will be compared with.
    calibration.lacking_structure = _find_cases_lacking_structure(population)
    calibration.has_readers = has_readers
    calibration.members = evidence.members
    calibration.has_logits = not rows.lacks_logits.any()
    calibration.fallbacks = compute_fallbacks(whole_rows, population, settings, measurements.directions, conventions)
    calibration.signs = compute_signs(cases, conventions.uses_contrast, evidence.members)
    calibration.structure_counts = count_odd_structures(population)
    calibration.spacings = _describe_spacings(evidence, settings)

    # 5. Collect what the user should be told.
    calibration.remarks = _list_remarks(rows, evidence, settings, conventions)
    dropped_count = evidence.repeated_rows
    if not has_readers:  # another reader's row is no duplicate
        dropped_count += len(all_rows) - len(rows)
    _add_notes(calibration, rows, population, cases, evidence, settings, dropped_count)
    return calibration


def _score_cases(cases: Cases, settings: Settings, directions_by_metric: DirectionsByMetric) -> Calibration:
    """Score every metric, outline and lesion of the labelled cases, and start a calibration with the scores."""
    rows = cases.rows
    scores = {}
    previews = {}
    for name, inputs in cases.linear_inputs.items():
        truth = cases.truths[name]
        is_missing = cases.missing[name]
        unit = settings.unit_of(name)
        curve = rows.measurements[name].curve_scores if name in rows.measurements else None
        if curve is None:
            scores[name], previews[name] = score_linearly(inputs, truth, is_missing, unit)
        else:
            probe = directions_by_metric[name].probe if name in directions_by_metric else PLAIN_PROBE
            scores[name], previews[name] = score_curve(curve, probe, inputs, truth, is_missing, unit)

    calibration = Calibration(
        made_with=settings.calibration_identity() | settings.outline_identity(),
        conditions=settings.conditions("32-true"),
        weights_fingerprint="",
        scores=scores,
        previews=previews,
        groups=cases.groups,
        fingerprints=cases.as_new_cases().fingerprints,
        features=rows.features,
        shift_key=settings.shift.key,
        classes=rows.classes,
        outlines={name: score_outline(outline) for name, outline in rows.outlines.items()},
        repeats=find_rows(cases.is_duplicate()).tolist(),
        input_codes=cases.input_codes(),
        dice=cases.compute_dice_scores(),
    )
    if len(rows.position.fold.unique()) > 1:
        calibration.folds = rows.position.fold.tolist()
    if settings.lesions is not None:
        calibration.lesions = calibrate_lesions(cases, settings)
    return calibration


def _choose_conventions(measurements: Measurements, rows: Rows, settings: Settings) -> Conventions:
    """Decide whether the spreads use the image's contrast: only if some spread reads it, and all labelled rows can."""
    conventions = measurements.conventions
    has_logits = not rows.lacks_logits.any()
    is_contrast_read = False
    for name, metric in settings.metrics.items():
        formula = choose_spread_formula(metric, measurements.directions.get(name), conventions, has_logits)
        is_contrast_read |= formula.reads_boundary
    if not is_contrast_read or settings.needs_curves:
        return replace(conventions, uses_contrast=False)
    return replace(conventions, uses_contrast=not (rows.lacks_contrast & rows.has_truth).any())


def _find_cases_lacking_structure(population: Cases) -> UnscoredCases:
    """Find the cases that have no truth because they have no structure to measure.

    A healthy case has no intensity and no reported diameter. New cases will include such ones, so they belong to the
    population that new cases are compared with. A case that was merely not labelled stays out: the promise is about
    cases like the labelled ones.
    """
    lacks_all = ~population.has_truth & ~population.is_duplicate()
    for measurement in population.rows.measurements.values():
        assert measurement.truth is not None
        true_pixels = measurement.truth.overlap[:, TRUE]
        is_predicted_empty = measurement.estimate.nan_to_num(0) == 0
        lacks_all &= torch.where(true_pixels.isnan(), is_predicted_empty, true_pixels == 0)
    if not lacks_all.any() or not population.has_truth.any():
        return UnscoredCases()
    features = {kind: values for kind, values in population.rows.features.items() if kind in NOVELTY_FEATURES}
    return take_rows(UnscoredCases(population.groups, features), find_rows(lacks_all))


def _describe_spacings(evidence: Evidence, settings: Settings) -> dict[str, str]:
    """Describe the pixel spacing of each metric that has one, for the summary."""
    names = [name for name in settings.metrics if name in evidence.spacings]
    if settings.structures:  # they share the files' spacing, and there may be a hundred of them
        names = names[-1:]
    if not names:  # only the lesions may be measured in millimetres
        names = [name for name in evidence.spacings if name.startswith(f"{LESIONS}/")]
    return {name: evidence.spacings[name].describe() for name in names}


def _list_remarks(rows: Rows, evidence: Evidence, settings: Settings, conventions: Conventions) -> list[str]:
    """List what is worth a line in the summary, and no warning."""
    remarks = list(evidence.remarks)
    if evidence.has_volumes:
        remarks += remark_on_added_scans(rows)
    if evidence.unused_images and not conventions.uses_contrast:
        remarks.append(f"the intervals do without the images, since {describe_unused_images(evidence)}")
    if rows.lesions is not None and settings.case is not None and int(rows.lesions.dims.max()) == 2:
        remarks.append(
            "each mask is taken for a whole picture. If they are slices, each lesion counts once for every slice."
        )
    return remarks


def _add_notes(
    calibration: Calibration,
    rows: Rows,
    population: Cases,
    cases: Cases,
    evidence: Evidence,
    settings: Settings,
    dropped_count: int,
) -> None:
    """Fill the calibration's ``notes`` and ``named_notes`` with the warnings about its data, in the order shown.

    Args:
        calibration: The new calibration, which is changed in place.
        rows: The rows with one reading of each input, those of partial cases included.
        population: All whole cases.
        cases: Those of them that have a truth.
        evidence: What measuring showed.
        settings: The user's settings.
        dropped_count: How many rows were dropped as duplicates before the cases were assembled.
    """
    notes = calibration.notes
    notes += plausibility.warn_of_impossible_truths(cases, settings)

    calibration.named_notes = dict(plausibility.warn_of_unlabelled_zeros(cases, settings))
    calibration.named_notes.update(plausibility.warn_of_identical_cases(cases))
    calibration.named_notes.update(evidence.word_doubts_of_files())

    notes += plausibility.warn_of_mismatched_truths(cases, settings)
    notes += plausibility.warn_of_partial_labels(cases)
    notes += plausibility.warn_of_unmatched_lesions(cases)
    notes += plausibility.warn_of_dice_without_overlap(population, settings)
    notes += calibration.named_notes.keys()
    notes += sorted(evidence.caveats)
    notes += evidence.all_problems()
    notes += plausibility.warn_of_dependent_rows(cases, dropped_count, len(calibration.repeats))
    notes += warn_of_partial_cases(rows, evidence.partial_cases)
    if calibration.has_readers:
        notes += warn_of_pieced_readings(rows, settings)
    if evidence.has_files:
        notes += plausibility.warn_of_copied_labels(cases, settings)


def _check_some_truth(rows: Rows) -> None:
    if not rows.has_truth.any():
        raise ProblemError(
            Problem(
                "No calibration case has a truth: each is missing, wholly ignored or, for an intensity, empty.",
                callback="Check that target= returns the masks or the measured numbers.",
                arrays="Give the true masks, or the measured numbers.",
                command="Check the labels.",
            )
        )


def check_folds(owners: Iterable[str], folds: Iterable[int], what: str) -> None:
    """Refuse a case or a patient that lies in two folds of a cross-validation.

    Args:
        owners: The id of each row's case or patient.
        folds: Each row's fold.
        what: What the message calls an owner: ``"case"`` or ``"patient"``.
    """
    first_folds: dict[str, int] = {}
    for owner, fold in zip(owners, folds, strict=True):
        first_fold = first_folds.setdefault(owner, fold)
        if first_fold != fold:
            raise ValueError(describe_case_in_two_folds(f"The {what} {owner!r} of fold {fold}", f"fold {first_fold}"))


def describe_case_in_two_folds(case: str, other: str) -> str:
    """Word the error for a ``case`` that is also in the ``other`` fold. Both arguments are parts of the sentence."""
    return (
        f"{case} is in {other} too, so a network was trained on a case or patient that it calibrates on, and its "
        "errors there are too small. Split the folds by patient, or leave out all that appear twice."
    )

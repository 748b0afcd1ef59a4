"""From labelled cases to a calibration, whatever their source."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch

from lightning_compass.conformal.calibration import Calibration, CaseSpreads, Preview, UnscoredCases
from lightning_compass.conformal.cases import Cases, added_scans, assemble, with_settled_masks
from lightning_compass.conformal.drift import signs_to_keep
from lightning_compass.conformal.fallbacks import NEITHER, NO_IMAGES, NO_LOGITS, describe_unused_images
from lightning_compass.conformal.guarantee import EVERYONE
from lightning_compass.conformal.lesion_bounds import calibrate_lesions
from lightning_compass.conformal.linear_scores import beyond_range, score_linearly, settle_scores
from lightning_compass.conformal.novelty import NOVELTY_FEATURES
from lightning_compass.conformal.odd_structures import count_odd_structures
from lightning_compass.conformal.partial_cases import partial_cases, without_partial_cases
from lightning_compass.conformal.plausibility import (
    dice_without_overlap,
    doubts,
    identical_cases,
    labels_given_twice,
    partly_labelled,
    unlabelled_zeros,
    unmatched_lesions,
)
from lightning_compass.conformal.readers import one_reading_each, pieced_readings
from lightning_compass.conformal.results import Scores
from lightning_compass.measure.identity import BLANK, repeats, text_codes
from lightning_compass.measure.measurements import Evidence, Measurements
from lightning_compass.measure.responses.directions import Choice
from lightning_compass.measure.responses.intervals import LinearInputs
from lightning_compass.measure.responses.probing import PLAIN_PROBE
from lightning_compass.measure.responses.rules import rule_for
from lightning_compass.measure.responses.sweep import GRID
from lightning_compass.measure.rows import CurveScores, OutlineScores, Rows, selected, where
from lightning_compass.measure.truths.overlap import TRUE
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.problems import Problem, ProblemError
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions


def calibration_from(measurements: Measurements, settings: Settings) -> Calibration:
    """Score the cases that count, and note all that their numbers show."""
    evidence = measurements.evidence
    every_reading = with_settled_masks(measurements.rows, is_calibration=True)
    _check_some_truth(every_reading)
    _check_one_fold_each(every_reading)
    rows, has_readers = one_reading_each(every_reading)
    whole_cases = without_partial_cases(rows, evidence.partial_cases, keeps_places=False)
    conventions = _conventions_for(measurements, whole_cases, settings)
    population = assemble(whole_cases, settings, measurements.directions, conventions)
    cases = population.labelled()

    calibration = _scored(cases, settings, measurements.directions)
    calibration.lacking_structure = _lacking_structure(population)
    calibration.has_readers = has_readers
    calibration.members = evidence.members
    calibration.has_logits = not rows.lacks_logits.any()
    calibration.fallbacks = _fallbacks(whole_cases, population, settings, measurements.directions, conventions)
    calibration.signs = signs_to_keep(cases, conventions.uses_contrast, evidence.members)
    calibration.structure_counts = count_odd_structures(population)
    calibration.spacings = _described_spacings(evidence, settings)
    calibration.remarks = [*evidence.remarks, *(added_scans(rows) if evidence.has_volumes else ())]
    calibration.remarks += _remark_on_images(evidence, conventions)
    if rows.lesions is not None and settings.case is not None and int(rows.lesions.dims.max()) == 2:
        calibration.remarks.append(
            "each mask is taken for a whole picture. If they are slices, each lesion counts once for every slice."
        )

    dropped = evidence.repeated_rows + (0 if has_readers else len(every_reading) - len(rows))
    calibration.named_notes = dict([*unlabelled_zeros(cases, settings), *identical_cases(cases)])
    calibration.named_notes |= evidence.problems_of_files()
    calibration.notes += [
        *doubts(cases, settings),
        *partly_labelled(cases),
        *unmatched_lesions(cases),
        *dice_without_overlap(population, settings),
        *calibration.named_notes,
        *sorted(evidence.caveats),
        *evidence.all_problems(),
        *_dependence(cases, dropped, len(calibration.repeats)),
        *partial_cases(rows, evidence.partial_cases),
        *(pieced_readings(rows, settings) if has_readers else ()),
        *(labels_given_twice(cases, settings) if evidence.has_files else ()),
    ]
    return calibration


def _conventions_for(measurements: Measurements, rows: Rows, settings: Settings) -> Conventions:
    """The contrast is used only if some spread reads it, and every case that calibrates has one."""
    conventions, has_logits = measurements.conventions, not rows.lacks_logits.any()
    rules = [
        rule_for(metric, measurements.directions.get(name), conventions, has_logits)
        for name, metric in settings.metrics.items()
    ]
    is_read = any(rule.reads_boundary for rule in rules) and not settings.needs_curves
    return replace(conventions, uses_contrast=is_read and not (rows.lacks_contrast & rows.has_truth).any())


def _fallbacks(
    rows: Rows, population: Cases, settings: Settings, choice: Choice, conventions: Conventions
) -> dict[str, dict[str, CaseSpreads]]:
    """The spreads of the labelled cases with less than they brought."""
    masks_alone = replace(rows, lacks_logits=torch.ones_like(rows.lacks_logits))
    no_contrast = replace(conventions, uses_contrast=False)
    variants = {}
    if conventions.uses_contrast:
        variants[NO_IMAGES] = rows, no_contrast
    if not rows.lacks_logits.any() and not settings.needs_network:
        variants[NO_LOGITS] = masks_alone, conventions
        if conventions.uses_contrast:
            variants[NEITHER] = masks_alone, no_contrast

    fallbacks = {}
    for key, (own_rows, own_conventions) in variants.items():
        spreads = assemble(own_rows, settings, choice, own_conventions).spreads
        labelled = replace(population, spreads=spreads).labelled().spreads
        fallbacks[key] = {name: CaseSpreads(spread.down, spread.up) for name, spread in labelled.items()}
    return fallbacks


def _remark_on_images(evidence: Evidence, conventions: Conventions) -> list[str]:
    if conventions.uses_contrast or not evidence.unused_images:
        return []
    return [f"the intervals do without the images, since {describe_unused_images(evidence)}"]


def in_two_folds(case: str, other: str) -> str:
    return (
        f"{case} is in {other} too, so a network was trained on a case or patient that it calibrates on, and its "
        "errors there are too small. Split the folds by patient, or leave out all that appear twice."
    )


def check_folds(owners: Iterable[str], folds: Iterable[int], what: str) -> None:
    """Refuse a case or a patient, as ``what`` says, that lies in two folds."""
    first_folds: dict[str, int] = {}
    for owner, fold in zip(owners, folds, strict=True):
        if (first := first_folds.setdefault(owner, fold)) != fold:
            raise ValueError(in_two_folds(f"The {what} {owner!r} of fold {fold}", f"fold {first}"))


def _scored(cases: Cases, settings: Settings, choice: Choice) -> Calibration:
    rows, scores, previews, notes = cases.rows, {}, {}, []
    for name, spread in cases.spreads.items():
        truth = cases.truths[name]
        curve = rows.measurements[name].curve_scores if name in rows.measurements else None
        is_missing, unit = cases.missing[name], settings.unit_of(name)
        if curve is None:
            scores[name], previews[name] = score_linearly(spread, truth, is_missing, unit)
        else:
            scores[name] = settle_scores(curve.scores, spread, truth, is_missing, unit)
            previews[name] = _curve_preview(curve, spread, choice[name].probe if name in choice else PLAIN_PROBE)
        is_below, is_above = beyond_range(spread, truth)
        if count := int(((is_below | is_above) & ~is_missing).sum()):
            notes.append(_impossible(name, count, settings))
    folds = rows.position.fold
    return Calibration(
        made_with=settings.for_calibration() | settings.for_outline(),
        conditions=settings.conditions("32-true"),
        weights_fingerprint="",
        scores=scores,
        previews=previews,
        groups=cases.groups,
        fingerprints=cases.as_new_cases().fingerprints,
        features=rows.features,
        shift_key=settings.shift.key,
        classes=rows.classes,
        notes=notes,
        folds=folds.tolist() if len(folds.unique()) > 1 else [],
        outlines={name: _outline_scores(each) for name, each in rows.outlines.items()},
        repeats=where(cases.is_duplicate()).tolist(),
        input_codes=cases.input_codes(),
        dice=cases.dice(),
        lesions=None if settings.lesions is None else calibrate_lesions(cases, settings),
    )


def _curve_preview(curve: CurveScores, spread: LinearInputs, probe: float) -> Preview:
    shown = where(curve.is_previewed)
    lower, upper = curve.preview.lower[shown], curve.preview.upper[shown]
    lowest, highest = spread.lowest[shown], spread.highest[shown]
    return Preview(shown, GRID * probe, lower, upper, lowest, highest, curve.turns_at[shown], spread.is_whole)


def _lacking_structure(population: Cases) -> UnscoredCases:
    """A healthy case has no intensity and no reported diameter, and new cases will include such ones.

    A case that was merely not labelled stays out: the promise is about cases like the labelled ones.
    """
    lacks_all = ~population.has_truth & ~population.is_duplicate()
    for measurement in population.rows.measurements.values():
        assert measurement.truth is not None
        true_pixels = measurement.truth.overlap[:, TRUE]
        is_predicted_empty = measurement.estimate.nan_to_num(0) == 0
        lacks_all &= torch.where(true_pixels.isnan(), is_predicted_empty, true_pixels == 0)
    if not lacks_all.any() or not population.has_truth.any():
        return UnscoredCases()
    features = {kind: each for kind, each in population.rows.features.items() if kind in NOVELTY_FEATURES}
    return selected(UnscoredCases(population.groups, features), where(lacks_all))


def _dependence(cases: Cases, dropped: int, repeated: int) -> Iterator[Problem]:
    if dropped or repeated:
        yield Problem(
            f"{dropped + repeated} rows of the calibration data repeat others: the same item, file or image. Each "
            "case is counted once.",
            callback="Remove the duplicates from the loaders.",
            arrays="Remove the duplicates.",
            command="Remove the duplicates from the folder.",
        )
    files = cases.rows.identity.file
    groups = text_codes(cases.rows.group_values or [EVERYONE] * len(files))
    shared = int((repeats(torch.stack([files, groups], dim=1)) & (files != BLANK)).sum()) - repeated
    if cases.rows.case_ids is None and shared > 0:
        yield Problem(
            f"{shared} calibration rows share their file with another, as slices or crops of one scan do. Those are "
            "not independent cases, so the intervals may cover less than they promise.",
            callback="Pass case='<batch key>'.",
            arrays="Pass case='<column>'.",
        )


def _described_spacings(evidence: Evidence, settings: Settings) -> dict[str, str]:
    names = [name for name in settings.metrics if name in evidence.spacings]
    if settings.structures:  # they share the files' spacing, and there may be a hundred of them
        names = names[-1:]
    if not names:  # only the lesions may be measured in millimetres
        names = [name for name in evidence.spacings if name.startswith(f"{LESIONS}/")]
    return {name: evidence.spacings[name].describe() for name in names}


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


def _check_one_fold_each(rows: Rows) -> None:
    if rows.case_ids is not None:
        check_folds(rows.case_ids, rows.position.fold.tolist(), "case")


def _outline_scores(outline: OutlineScores) -> Scores:
    unit = "mm" if outline.is_physical.all() else "mm or px" if outline.is_physical.any() else "px"
    return Scores(outline.pixels, outline.truth.value, outline.scores.lower, outline.scores.upper, unit)


def _impossible(name: str, count: int, settings: Settings) -> Problem:
    if name in settings.derived:
        return Problem(
            f"{count} true values of {name!r} are undefined or outside its limits {settings.derived[name].limits}, so "
            "no interval covers them. Widen limits=, guard the function's denominator, or check those cases' masks."
        )
    if name in settings.dice_metrics:
        return Problem(
            f"{count} true values of {name!r} lie outside 0 to 1, so they are no Dice scores. Give the true masks."
        )
    return Problem(
        f"{count} true values of {name!r} lie outside what a mask can give, so no interval covers them. Check that the "
        f"measurements are in {settings.units[name]}."
    )

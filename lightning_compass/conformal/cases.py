"""Turning measured rows into cases, each with an estimate, a spread and perhaps a truth for every metric.

A row is one measured image. A case is what gets one interval: usually a single row, or with ``case=`` all the rows of a
patient. Calibration cases and new ones both go through `assemble_cases`, so their spreads are found in the same way, as
the guarantee requires.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_compass._wording import normalise_name
from lightning_compass.conformal.case_spreads import apply_spread_formula, build_linear_inputs
from lightning_compass.conformal.guarantee import assign_groups
from lightning_compass.conformal.lesion_cases import build_missed_lesions_inputs
from lightning_compass.conformal.merging import merge_rows_by_case
from lightning_compass.conformal.shift import NewCases
from lightning_compass.measure.identity import BLANK, PATIENT_COLUMNS, find_repeats, hash_texts, number_cases
from lightning_compass.measure.responses.directions import DirectionsByMetric
from lightning_compass.measure.responses.intervals import LinearInputs
from lightning_compass.measure.rows import NO_VALUE, SEVERAL_VALUES, Rows, find_rows, take_rows
from lightning_compass.measure.truths.overlap import PREDICTED, TRUE, compute_dice_from_overlap
from lightning_compass.measure.truths.truth import Truth
from lightning_compass.metrics.derived import Derived
from lightning_compass.metrics.dice import Dice
from lightning_compass.metrics.lesions import MISSED_LESIONS
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions


@dataclass
class Cases:
    """Whole cases, ready to be scored or bounded. Every tensor and list has one entry for each case.

    ``spreads`` and ``truths`` have the user's metrics in the user's order, derived ones included. With ``lesions=``,
    the count of missed lesions comes last.

    Attributes:
        rows: All that was measured, with one row for each case.
        linear_inputs: Each metric's estimates, spreads and range.
        truths: Each metric's true values. It is empty for cases that came without truths.
        groups: Each case's group under the `Guarantee`.
        missing: For each metric, which truths are not known. A derived truth may also be NaN because it is undefined,
            as 0/0 is. That one is not missing, and counts as a miss.
    """

    rows: Rows
    linear_inputs: dict[str, LinearInputs]
    truths: dict[str, Tensor]
    groups: list[str]
    missing: dict[str, Tensor]

    @property
    def names(self) -> list[str]:
        """What each case is called in messages and tables."""
        return self.rows.names_or_numbers

    @property
    def has_truth(self) -> Tensor:
        """Whether each case has a truth for some metric, or for an outline."""
        lacks_masks = [outline.truth.value.isnan() for outline in self.rows.outlines.values()]
        return ~torch.stack([*self.missing.values(), *lacks_masks]).all(0)

    def labelled(self) -> "Cases":
        """Leave out the cases that have no truth at all. If that would leave none, all stay."""
        has_truth = self.has_truth
        if has_truth.all() or not has_truth.any():
            return self
        return take_rows(self, find_rows(has_truth))

    def compute_dice_scores(self) -> dict[str, Tensor]:
        """Compute the Dice scores of each metric's structure, if some truths were masks on their predictions' grids."""
        dice_by_metric = {}
        for name, measurement in self.rows.measurements.items():
            truth = measurement.truth
            if truth is not None and not truth.overlap.isnan().all():
                dice_by_metric[name] = compute_dice_from_overlap(truth.overlap).float()
        return dice_by_metric

    def input_codes(self) -> Tensor:
        """Return a code of each case's input, by which its several readings are known (see `mark_first_readings`).

        Without an image, two equal masks may be two patients'. Only a group, such as the reader, makes them one case.
        """
        identity = self.rows.identity
        if self.rows.case_ids is not None:
            return identity.case
        if self.rows.group_values is None:
            return identity.image
        return torch.where(identity.mask == BLANK, identity.image, identity.mask)

    def number_patients(self) -> Tensor:
        """Give each case the index of the first case of the same patient.

        A table's column of patients shows who is who, if it names some patient twice. Otherwise the ids or the images
        do. Equal masks alone prove nothing.
        """
        rows = self.rows
        codes = rows.identity.image if rows.case_ids is None else rows.identity.case
        cells = rows.cells or [{}]
        headings = [heading for heading in cells[0] if normalise_name(heading) in PATIENT_COLUMNS]
        for heading in headings:
            texts = [row[heading] for row in cells]
            patient_codes = hash_texts(texts)
            is_known = torch.tensor([text not in (NO_VALUE, SEVERAL_VALUES) for text in texts])
            shows_a_patient_twice = len(patient_codes[is_known].unique()) < is_known.sum()
            if shows_a_patient_twice:
                codes = torch.where(is_known, patient_codes, codes)
        return number_cases(codes, values=torch.zeros(len(rows)))

    def is_duplicate(self) -> Tensor:
        """Whether each case repeats an earlier one of its own group.

        Equal rows in two groups are no duplicates, since the groups may be two readers who agree.
        """
        identity = self.rows.identity
        if self.rows.case_ids is not None:
            return torch.zeros(len(self.rows), dtype=torch.bool)
        is_known = (identity.content != BLANK) | (identity.file != BLANK)
        keys = torch.stack([identity.content, identity.file, hash_texts(self.groups)], dim=1)
        return find_repeats(keys) & is_known

    def as_new_cases(self) -> NewCases:
        """Reduce the cases to what their weights are computed from."""
        identity = self.rows.identity
        fingerprints = identity.fingerprint if self.rows.case_ids is None else identity.case
        return NewCases(self.groups, fingerprints, self.rows.features, self.rows.classes)


def assemble_cases(
    rows: Rows,
    settings: Settings,
    directions_by_metric: DirectionsByMetric,
    conventions: Conventions,
    is_lenient: bool = False,
) -> Cases:
    """Make cases of measured rows: merge each case's rows, finish the spreads, derive metrics and assign the groups.

    Args:
        rows: The measured rows, with or without truths.
        settings: The user's settings.
        directions_by_metric: Each metric's directions, if a callback has learned any.
        conventions: The variant of the spreads' rules that the calibration uses.
        is_lenient: Drop the cases that lack a row for some metric, where otherwise they are an error. A sample of
            training rows has such cases.
    """
    if rows.case_ids is not None:
        rows = merge_rows_by_case(rows, settings, directions_by_metric, is_lenient)

    cases = _start_with_measured_metrics(rows, settings, directions_by_metric, conventions)
    for name, derived in settings.derived.items():
        _add_derived_metric(cases, name, derived, settings)

    # The user's order matters: the first metric decides the size bins.
    cases.linear_inputs = {name: cases.linear_inputs[name] for name in settings.units}
    if cases.truths:
        cases.truths = {name: cases.truths[name] for name in settings.units}
    _add_missed_lesions(cases)

    if rows.lacks_logits.any() and not conventions.follows_boundaries:  # derived metrics then have one margin too
        ones = torch.ones(len(rows), dtype=torch.float64)
        cases.linear_inputs = {
            name: replace(inputs, down=ones, up=ones) for name, inputs in cases.linear_inputs.items()
        }

    first_metric = next(iter(cases.linear_inputs.values()))
    cases.groups = assign_groups(settings.guarantee, rows.group_values, first_metric.estimate)
    return cases


def _start_with_measured_metrics(
    rows: Rows, settings: Settings, directions_by_metric: DirectionsByMetric, conventions: Conventions
) -> Cases:
    """Build cases that have the metrics which were measured on the masks, and no groups yet."""
    measurements = {}
    linear_inputs = {}
    truths = {}
    for name in rows.measurements:
        metric = settings.metrics[name]
        directions = directions_by_metric.get(name)
        measurement = apply_spread_formula(rows, name, metric, directions, conventions)
        measurements[name] = measurement
        if rows.lacks_logits.any():
            directions = None  # their spread model was learned with logits
        linear_inputs[name] = build_linear_inputs(measurement, metric, directions)

        truth = measurement.truth
        if truth is not None:
            truths[name] = _compute_true_dice(truth) if isinstance(metric, Dice) else truth.value
    missing = {name: values.isnan() for name, values in truths.items()}
    return Cases(replace(rows, measurements=measurements), linear_inputs, truths, groups=[], missing=missing)


def _compute_true_dice(truth: Truth) -> Tensor:
    """Compute the Dice score of the two masks, unless the user gave that number itself. Two empty masks score 1."""
    are_both_empty = truth.overlap[:, PREDICTED] + truth.overlap[:, TRUE] == 0
    from_masks = compute_dice_from_overlap(truth.overlap).masked_fill(are_both_empty, 1)
    return torch.where(truth.is_measured | truth.value.isnan(), truth.value, from_masks)


def _add_derived_metric(cases: Cases, name: str, derived: Derived, settings: Settings) -> None:
    """Add a metric that is a function of other metrics and of the table's columns, in place.

    Its estimate is the function of their estimates. Its truth is the function of their truths, unless it was measured.
    """
    input_names = derived.inputs(settings.units)
    columns = {column: cases.rows.columns[column] for column in derived.columns(settings.units)}
    input_estimates = {}
    input_spreads = {}
    for input_name in input_names:
        of_input = cases.linear_inputs[input_name]
        input_estimates[input_name] = of_input.estimate
        input_spreads[input_name] = (of_input.down, of_input.up)
    input_estimates |= columns

    lowest, highest = derived.limits
    estimate = derived.values(input_estimates).clamp(lowest, highest)
    down, up = derived.spreads(input_estimates, input_spreads)
    cases.linear_inputs[name] = LinearInputs(
        estimate=estimate.masked_fill(estimate.isinf(), torch.nan),
        lowest=torch.full_like(estimate, lowest),
        highest=torch.full_like(estimate, highest),
        down=down,
        up=up,
    )

    if name in cases.rows.derived_truths:
        cases.truths[name] = cases.rows.derived_truths[name]
        cases.missing[name] = cases.truths[name].isnan()
    elif cases.truths:
        lacks_inputs = [cases.missing[input_name] for input_name in input_names]
        lacks_cells = [values.isnan() for values in columns.values()]
        cases.missing[name] = torch.stack(lacks_inputs + lacks_cells).any(0)
        input_truths = {input_name: cases.truths[input_name] for input_name in input_names}
        cases.truths[name] = derived.values(input_truths | columns).masked_fill(cases.missing[name], torch.nan)


def _add_missed_lesions(cases: Cases) -> None:
    """With ``lesions=``, add the count of missed lesions in place. From here on it is a metric like any other."""
    lesions = cases.rows.lesions
    if lesions is None:
        return
    cases.linear_inputs[MISSED_LESIONS] = build_missed_lesions_inputs(cases.rows)
    if lesions.true is not None:
        cases.truths[MISSED_LESIONS] = lesions.true.missed.value
        cases.missing[MISSED_LESIONS] = lesions.true.missed.value.isnan()

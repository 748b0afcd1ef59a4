"""From rows to cases: adding up a patient's slices, finishing the spreads, and deriving metrics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_compass._wording import naturally, plain_name
from lightning_compass.conformal.case_spreads import with_spreads
from lightning_compass.conformal.case_truths import case_truths, one_number_each
from lightning_compass.conformal.guarantee import group_labels
from lightning_compass.conformal.lesion_cases import lesions_by_case, missed_lesions_spread
from lightning_compass.conformal.shift import NewCases
from lightning_compass.measure.identity import BLANK, PATIENT_COLUMNS, case_numbers, repeats, text_codes
from lightning_compass.measure.responses import spread_model
from lightning_compass.measure.responses.directions import Directions
from lightning_compass.measure.responses.intervals import LinearInputs
from lightning_compass.measure.responses.probing import is_plain, plain_floor_side
from lightning_compass.measure.rows import (
    NO_VALUE,
    SEVERAL_VALUES,
    Bounds,
    Measurement,
    OutlineScores,
    Rows,
    selected,
    shared_cells,
    where,
)
from lightning_compass.measure.truths.mask_encoding import UnclearMask
from lightning_compass.measure.truths.overlap import PREDICTED, TRUE, dice_scores
from lightning_compass.measure.truths.truth import Truth
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.dice import Dice
from lightning_compass.metrics.lesions import MISSED_LESIONS
from lightning_compass.metrics.size import Volume
from lightning_compass.problems import notice
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions

_ADDED = (
    "lowest",
    "highest",
    "down",
    "up",
    "floor",
    "disagreement",
    "boundary",
    "shape_floor",
    "pixels",
    "extent",
    "traits",
)


@dataclass
class Cases:
    """One row a case. ``spreads`` and ``truths`` have the derived metrics too, and are in the user's order.
    The count of missed lesions follows them.

    ``missing`` says which truths are not known. A derived one may also be NaN because it is undefined, which counts.
    """

    rows: Rows
    spreads: dict[str, LinearInputs]
    truths: dict[str, Tensor]
    groups: list[str]
    missing: dict[str, Tensor]

    @property
    def has_truth(self) -> Tensor:
        """For some metric, or for an outline."""
        lacks_masks = [each.truth.value.isnan() for each in self.rows.outlines.values()]
        return ~torch.stack([*self.missing.values(), *lacks_masks]).all(0)

    def labelled(self) -> "Cases":
        """Without the cases that have no truth at all, unless none has."""
        has_truth = self.has_truth
        return self if has_truth.all() or not has_truth.any() else selected(self, where(has_truth))

    @property
    def names(self) -> list[str]:
        return self.rows.names_or_numbers

    def dice(self) -> dict[str, Tensor]:
        """The Dice scores of each metric's structure, if some truths were masks on their predictions' grids."""
        overlaps = {name: each.truth.overlap for name, each in self.rows.measurements.items() if each.truth is not None}
        return {name: dice_scores(overlap).float() for name, overlap in overlaps.items() if not overlap.isnan().all()}

    def input_codes(self) -> Tensor:
        """As in `Scores`. Without an image, only a group such as the reader makes two equal masks one case."""
        identity = self.rows.identity
        if self.rows.case_ids is not None:
            return identity.case
        if self.rows.group_values is None:
            return identity.image
        return torch.where(identity.mask == BLANK, identity.image, identity.mask)

    def number_patients(self) -> Tensor:
        """For each row, the first row of the same patient, as far as a column of patients or else the images show.

        Equal masks alone prove nothing.
        """
        rows = self.rows
        codes = rows.identity.image if rows.case_ids is None else rows.identity.case
        cells = rows.cells or [{}]
        headings = [heading for heading in cells[0] if plain_name(heading) in PATIENT_COLUMNS]
        for heading in headings:
            texts = [row[heading] for row in cells]
            patient_codes = text_codes(texts)
            is_known = torch.tensor([text not in (NO_VALUE, SEVERAL_VALUES) for text in texts])
            shows_a_patient_twice = len(patient_codes[is_known].unique()) < is_known.sum()
            if shows_a_patient_twice:
                codes = torch.where(is_known, patient_codes, codes)
        return case_numbers(codes, values=torch.zeros(len(rows)))

    def is_duplicate(self) -> Tensor:
        """Whether each case repeats an earlier one of its group. A reading may agree with another reader's."""
        identity = self.rows.identity
        if self.rows.case_ids is not None:
            return torch.zeros(len(self.rows), dtype=torch.bool)
        is_known = (identity.content != BLANK) | (identity.file != BLANK)
        return repeats(torch.stack([identity.content, identity.file, text_codes(self.groups)], dim=1)) & is_known

    def as_new_cases(self) -> NewCases:
        identity = self.rows.identity
        codes = identity.fingerprint if self.rows.case_ids is None else identity.case
        return NewCases(self.groups, codes, self.rows.features, self.rows.classes)


def assemble(
    rows: Rows, settings: Settings, choice: Mapping[str, Directions], conventions: Conventions, is_lenient: bool = False
) -> Cases:
    """``is_lenient`` drops the cases that lack a row for some metric, as a sample of training rows does."""
    rows = rows if rows.case_ids is None else _by_case(rows, settings, choice, is_lenient)
    measurements, spreads, truths = {}, {}, {}
    for name in rows.measurements:
        metric, directions = settings.metrics[name], choice.get(name)
        measurements[name] = measurement = with_spreads(rows, name, metric, directions, conventions)
        spreads[name] = _spread(measurement, metric, None if rows.lacks_logits.any() else directions)
        if (truth := measurement.truth) is not None:
            truths[name] = _true_dice(truth) if isinstance(metric, Dice) else truth.value
    rows = replace(rows, measurements=measurements)
    missing = {name: each.isnan() for name, each in truths.items()}
    for name, derived in settings.derived.items():
        inputs = {each: spreads[each] for each in derived.inputs(settings.units)}
        columns = {column: rows.columns[column] for column in derived.columns(settings.units)}
        estimates = {each: spread.estimate for each, spread in inputs.items()} | columns
        estimate = derived.values(estimates).clamp(*derived.limits)
        down, up = derived.spreads(estimates, {each: (spread.down, spread.up) for each, spread in inputs.items()})
        lowest, highest = (torch.full_like(estimate, limit) for limit in derived.limits)
        spreads[name] = LinearInputs(estimate.masked_fill(estimate.isinf(), torch.nan), lowest, highest, down, up)
        if name in rows.derived_truths:
            truths[name], missing[name] = rows.derived_truths[name], rows.derived_truths[name].isnan()
        elif truths:
            lacks_a_value = [missing[each] for each in inputs] + [values.isnan() for values in columns.values()]
            missing[name] = torch.stack(lacks_a_value).any(0)
            true_inputs = {each: truths[each] for each in inputs} | columns
            truths[name] = derived.values(true_inputs).masked_fill(missing[name], torch.nan)
    spreads = {name: spreads[name] for name in settings.units}
    truths = {name: truths[name] for name in settings.units if truths}
    if rows.lesions is not None:
        spreads[MISSED_LESIONS] = missed_lesions_spread(rows)
        if rows.lesions.true is not None:
            truths[MISSED_LESIONS] = rows.lesions.true.missed.value
            missing[MISSED_LESIONS] = truths[MISSED_LESIONS].isnan()
    if rows.lacks_logits.any() and not conventions.follows_boundaries:  # derived metrics have one margin too
        ones = torch.ones(len(rows), dtype=torch.float64)
        spreads = {name: replace(each, down=ones, up=ones) for name, each in spreads.items()}
    groups = group_labels(settings.guarantee, rows.group_values, next(iter(spreads.values())).estimate)
    return Cases(rows, spreads, truths, groups, missing)


def with_settled_masks(rows: Rows, is_calibration: bool) -> Rows:
    """Once all masks have been seen: refuse contradictions, and empty those that turn out to hold only noise."""
    measurements, verdicts = dict(rows.measurements), {}
    for name, each in rows.measurements.items():
        if each.truth is None:
            continue
        if (key := tuple(each.truth.observed_encodings)) not in verdicts:
            verdicts[key] = _turns_out_empty(each.truth, rows, is_calibration)
        if (is_empty := verdicts[key]).any():
            truth = each.truth.emptied(is_empty)
            curve = each.curve_scores
            if curve is not None:
                curve = replace(curve, scores=_either(is_empty, curve.scores_if_empty, curve.scores))
            measurements[name] = replace(each, truth=truth, curve_scores=curve)
    outlines = {name: _settled(each, rows) for name, each in rows.outlines.items()}
    lesions = rows.lesions
    if lesions is not None and lesions.true is not None:
        lesions = lesions.emptied(_turns_out_empty(lesions.true.missed, rows))
    return replace(rows, measurements=measurements, outlines=outlines, lesions=lesions)


def _turns_out_empty(truth: Truth, rows: Rows, is_whole_set: bool = False) -> Tensor:
    """A contradiction among the masks is told with a case that shows it."""
    try:
        return truth.turns_out_empty(is_whole_set)
    except UnclearMask as error:
        row = next(
            (
                row
                for row, observed_encodings in enumerate(truth.observed_encodings)
                if error.observed in observed_encodings
            ),
            None,
        )
        if row is None:
            raise
        names = rows.case_ids or rows.names
        case = repr(names[row]) if names else rows.position.numbers([row])
        finding = f"The truth of the case {case} is unclear. {error.problem.finding}"
        raise UnclearMask(replace(error.problem, finding=finding)) from None


def _settled(outline: OutlineScores, rows: Rows) -> OutlineScores:
    is_empty = _turns_out_empty(outline.truth, rows)
    truth = outline.truth.emptied(is_empty)
    return replace(outline, truth=truth, scores=_either(is_empty, outline.scores_if_empty, outline.scores))


def _either(condition: Tensor, first: Bounds, second: Bounds) -> Bounds:
    return Bounds(torch.where(condition, first.lower, second.lower), torch.where(condition, first.upper, second.upper))


def added_scans(rows: Rows) -> list[str]:
    """A remark for rows that are 3D scans, if it is due."""
    codes = [rows.identity.case[each.is_selected] for each in rows.measurements.values()]
    if rows.case_ids is None or all(len(each.unique()) == len(each) for each in codes):
        return []
    remark = (
        "some cases have several different 3D scans, which are added up as parts of one. If they are visits or "
        "phases, give each metric a where=."
    )
    notice(remark)
    return [remark]


def model_features(measurement: Measurement) -> Tensor:
    down, up = measurement.down + measurement.floor, measurement.up + measurement.floor
    return spread_model.features(measurement.traits, down, up, measurement.floor, measurement.pixels)


def _spread(measurement: Measurement, metric: MaskMetric, directions: Directions | None) -> LinearInputs:
    down, up = measurement.down + measurement.floor, measurement.up + measurement.floor
    if isinstance(metric, Dice):
        zeros = 0 * measurement.estimate  # NaN for a skipped case
        return LinearInputs(estimate=zeros + 1, lowest=zeros, highest=zeros + 1, down=down, up=up, is_dice=True)
    if directions is not None and directions.spread_model is not None:
        down, up = directions.spread_model.spreads(model_features(measurement), down, up, measurement.pixels)
    return LinearInputs(measurement.estimate, measurement.lowest, measurement.highest, down, up, metric.is_whole)


def _true_dice(truth: Truth) -> Tensor:
    """From the overlap of the masks, unless the user gave the score itself."""
    are_both_empty = truth.overlap[:, PREDICTED] + truth.overlap[:, TRUE] == 0
    from_masks = dice_scores(truth.overlap).masked_fill(are_both_empty, 1)
    return torch.where(truth.is_measured | truth.value.isnan(), truth.value, from_masks)


def _by_case(rows: Rows, settings: Settings, choice: Mapping[str, Directions], is_lenient: bool) -> Rows:
    assert rows.case_ids is not None
    ids = sorted(set(rows.case_ids), key=naturally)
    number = {each: index for index, each in enumerate(ids)}
    case_of = torch.tensor([number[each] for each in rows.case_ids])
    firsts = torch.zeros(len(ids), dtype=torch.int64).scatter_reduce(
        0, case_of, torch.arange(len(rows)), "amin", include_self=False
    )

    def total(values: Tensor, is_selected: Tensor | slice = slice(None)) -> Tensor:
        sums = torch.zeros(len(ids), *values.shape[1:], dtype=torch.float64)
        return sums.index_add_(0, case_of[is_selected], values[is_selected].double())

    cases, is_whole = selected(rows, firsts), torch.ones(len(ids), dtype=torch.bool)
    for name, each in rows.measurements.items():
        metric, counts = settings.metrics[name], total(each.is_selected)
        is_right = counts >= 1 if metric.adds_up else counts == 1
        is_whole &= is_right
        if not is_lenient and not is_right.all():
            raise ValueError(
                _wrong_rows(name, metric.where, [ids[at] for at in (~is_right).nonzero()[:, 0]], counts[~is_right])
            )
        sums: dict[str, Any] = {field: total(getattr(each, field), each.is_selected) for field in _ADDED}
        # A row with no value, such as an empty slice's intensity, adds nothing. A skipped one leaves no sum.
        has_none = (total(~each.estimate.isnan(), each.is_selected) == 0) | sums["lowest"].isnan()
        estimates = each.estimate.nan_to_num(0)
        sums["estimate"] = total(estimates, each.is_selected).masked_fill(has_none, torch.nan)
        added = replace(cases.measurements[name], **sums)
        if each.truth is not None:
            picked = each.is_selected.nonzero()[:, 0]
            value = case_truths(name, selected(each.truth, picked), case_of[picked], ids)
            share = (total(each.truth.unlabelled * estimates, each.is_selected) / added.estimate).nan_to_num(0, 0, 0)
            is_measured = total(each.truth.is_measured, each.is_selected) == counts
            added.truth = replace(Truth.measured(value), is_measured=is_measured, unlabelled=share)
            is_compared = each.is_selected & ~each.truth.overlap[:, 0].isnan()
            added.truth.overlap = total(each.truth.overlap, is_compared)
            added.truth.overlap[total(is_compared) == 0] = torch.nan
        if isinstance(metric, Volume) and is_plain(choice.get(name)):  # the floor of the whole volume
            sides = torch.tensor([plain_floor_side(pixels, 3) for pixels in added.pixels.tolist()])
            added.floor = sides**3 * (added.highest / added.pixels)
        cases.measurements[name] = added
    cases.derived_truths = {
        name: one_number_each(name, each, case_of, ids) for name, each in rows.derived_truths.items()
    }
    for column, values in rows.columns.items():
        is_known = ~values.isnan()
        _check_constant(ids, case_of[is_known], list(map(repr, values[is_known].tolist())), f"the column {column!r}")
        cases.columns[column] = one_number_each(column, values, case_of, ids)
    if rows.cells is not None:
        cases.cells = _cells_by_case(rows.cells, case_of)
    if rows.lesions is not None:
        cases.lesions = lesions_by_case(rows, case_of, len(ids))
    cases.identity.mask = torch.zeros_like(firsts).index_add_(0, case_of, rows.identity.mask)
    cases.lacks_logits = total(rows.lacks_logits) > 0
    cases.lacks_contrast = total(rows.lacks_contrast) > 0
    sizes = torch.bincount(case_of)[:, None]
    cases.features |= {kind: (total(each) / sizes).float() for kind, each in rows.features.items() if kind != "key"}
    _check_constant(ids, case_of, rows.group_values, f"the group, {settings.guarantee.group!r}")
    keys = rows.classes or ([repr(each) for each in rows.features["key"].tolist()] if "key" in rows.features else None)
    _check_constant(ids, case_of, keys, "the Shift's key")
    return cases if is_whole.all() else selected(cases, is_whole.nonzero()[:, 0])


def _cells_by_case(cells_by_row: list[dict[str, str]], case_of: Tensor) -> list[dict[str, str]]:
    by_case: dict[int, list[dict[str, str]]] = {}
    for case, cells in zip(case_of.tolist(), cells_by_row, strict=True):
        by_case.setdefault(case, []).append(cells)
    return [shared_cells(by_case[case]) for case in sorted(by_case)]


def _wrong_rows(name: str, where: Mapping[Any, list[str]], ids: Sequence[str], counts: Tensor) -> str:
    problem = "no row" if counts[0] == 0 else f"{int(counts[0])} rows, where it takes one,"
    others = f" (and {len(ids) - 1} more: {', '.join(ids[1:6])})" if len(ids) > 1 else ""
    return (
        f"The case {ids[0]!r}{others} has {problem} with {dict(where)} for the metric {name!r}. Complete its data or "
        "leave it out; check where= for a typing error; and do not cut the loop short."
    )


def _check_constant(ids: Sequence[str], case_of: Tensor, values: Sequence[str] | None, what: str) -> None:
    seen: dict[int, str] = {}
    for case, value in zip(case_of.tolist(), values or (), strict=False):
        if seen.setdefault(case, value) != value:
            raise ValueError(
                f"The rows of the case {ids[case]!r} differ in {what} ({seen[case]!r} and {value!r}). With case= it "
                "must be the same for all rows of a case."
            )

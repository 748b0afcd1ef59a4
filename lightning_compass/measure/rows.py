"""The records in which the few numbers of each measured row are kept.

A row is one measured image: a whole case or, with ``case=``, a part of one such as a slice. `Rows` is the outermost
record, and holds a `MetricRows` for each metric.

The records are stored by column: every tensor and list in them, however deeply it is nested, has one entry for each
row along its first axis. So `join_rows` and `take_rows` can work on any of them without knowing its fields.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor

from lightning_compass._wording import list_names
from lightning_compass.measure.boundaries import BOUNDARY_COLUMNS
from lightning_compass.measure.identity import Identity
from lightning_compass.measure.lesions.records import LesionRows
from lightning_compass.measure.truths.truth import Truth

Record = TypeVar("Record")

LOGIT_MARKS = 4
"""The number of columns in `Rows.logit_marks`."""
NO_VALUE = "(no value)"
"""The text of an empty cell of the table."""
SEVERAL_VALUES = "(several values)"
"""The text of a cell that holds an array, or in which the rows of a case differ."""
_BATCHES_IN_A_BLOCK = 64
"""How many batches a `RowStore` lets gather before it joins them."""


@dataclass
class Position:
    """Where each row stands in the user's data. A source may add fields of its own, which then travel with the row.

    Attributes:
        loader: Which of several sets of cases the row is from.
        item: Its index in that set.
        is_item_known: Whether that index is known. If not, ``item`` only counts in the order of loading.
        fold: Its fold of a cross-validation, or else 0.
    """

    loader: Tensor
    item: Tensor
    is_item_known: Tensor
    fold: Tensor

    def describe_rows(self, rows: Sequence[int]) -> str:
        """List the indices of some rows for a message."""
        items = list_names([str(int(self.item[row])) for row in rows], 10)
        if self.is_item_known[list(rows)].all():
            return items
        return f"{items} (in the order of loading)"


@dataclass
class Bounds:
    """A value for each side of an interval: the bounds themselves, or their scores."""

    lower: Tensor
    upper: Tensor


@dataclass
class CurveScores:
    """What the response curves of calibration rows gave. A curve can only be followed while its batch is at hand.

    Attributes:
        scores: The score of each side.
        scores_if_empty: The same if the true mask turns out to be empty. `Truth` explains how it can.
        is_previewed: Whether the row has a preview. Only the first cases do, since it costs passes.
        preview: Its bounds at a grid of betas, as ``(rows, betas)``.
        turns_at: The beta up to which its curve was seen to be monotone.
    """

    scores: Bounds
    scores_if_empty: Bounds
    is_previewed: Tensor
    preview: Bounds
    turns_at: Tensor


@dataclass
class MetricRows:
    """One metric's numbers for some rows. The fields before ``is_selected`` add up over the rows of a case.

    They hold the ingredients of the spreads, which ``conformal/case_spreads.py`` combines once the cases are whole.
    `apply_spread_formula` does that, and returns a copy in which ``down`` and ``up`` are the final band and ``floor``
    is the final floor. Values are in the metric's unit, and have the shape ``(rows,)`` unless another is given.

    Attributes:
        estimate: The metric of the predicted mask.
        lowest: The least value that the truth can have. NaN marks a row that has no prediction.
        highest: The greatest value that the truth can have.
        down: How far the metric falls at the probe.
        up: How far it rises at the probe.
        floor: The least spread that goes with that probe. The default spread of a size takes its own from ``boundary``.
        disagreement: How much of the metric the members lose and gain on average, as ``(rows, 2)``.
        boundary: The boundary of its first region, with the columns of ``measure/boundaries.py``.
        shape_floor: The floor that the metric takes from a mask with no logits.
        pixels: The number of pixels in the whole image.
        extent: For a size, that of the whole image in the metric's unit. Otherwise the same as ``pixels``.
        traits: The inputs of a `SpreadModel`, as ``(rows, TRAITS)``. It has no columns if none is needed.
        is_selected: Whether the metric's ``where=`` picks the row.
        is_monotone: False if the downward and the upward probe changed the metric in the same direction.
        truth: The true values, if they were wanted.
        curve_scores: For calibration rows under a response that follows curves, their scores.
        curve_bounds: For new rows under such a response, their bounds.
    """

    estimate: Tensor
    lowest: Tensor
    highest: Tensor
    down: Tensor
    up: Tensor
    floor: Tensor
    disagreement: Tensor
    boundary: Tensor
    shape_floor: Tensor
    pixels: Tensor
    extent: Tensor
    traits: Tensor
    is_selected: Tensor
    is_monotone: Tensor
    truth: Truth | None = None
    curve_scores: CurveScores | None = None
    curve_bounds: Bounds | None = None

    @staticmethod
    def blank(is_selected: Tensor, traits: int) -> "MetricRows":
        """Make the placeholder for rows that have no prediction. ``traits`` is the number of columns in that field."""
        nan = torch.full((len(is_selected),), torch.nan, dtype=torch.float64)
        ones = torch.ones_like(nan)
        return MetricRows(
            estimate=nan,
            lowest=nan,
            highest=nan,
            down=ones,
            up=ones,
            floor=ones,
            disagreement=ones.new_zeros(len(ones), 2),
            boundary=nan[:, None].repeat(1, BOUNDARY_COLUMNS),
            shape_floor=ones,
            pixels=ones,
            extent=ones,
            traits=nan[:, None].repeat(1, traits),
            is_selected=is_selected,
            is_monotone=is_selected,
            curve_bounds=Bounds(nan, nan),
        )


@dataclass
class OutlineScores:
    """One outlined region's numbers for some rows.

    In each `Bounds`, ``lower`` is the inner mask and ``upper`` the outer.

    Attributes:
        pixels: The predicted size, in pixels.
        truth: The true size, in pixels.
        scores: The least beta at which each mask holds.
        scores_if_empty: The same if the true mask turns out to be empty.
        is_physical: Whether the distances behind the scores are in millimetres, and not in pixels.
        sizes: The pixels in each mask, once it has been drawn.
    """

    pixels: Tensor
    truth: Truth
    scores: Bounds
    scores_if_empty: Bounds
    is_physical: Tensor
    sizes: Bounds | None = None


@dataclass
class Rows:
    """All that is kept of some rows. A row is a whole case, or with ``case=`` a part of one.

    Attributes:
        position: Where each row stands in the user's data.
        identity: The hashes by which it is recognised.
        logit_marks: A few numbers that tell two prompts on one image apart, as ``(rows, LOGIT_MARKS)``.
        lacks_logits: Whether it was measured without logits or probabilities.
        lacks_contrast: Whether it has no image on its mask's grid.
        case_ids: Its value of ``case=``.
        group_values: Its value of the guarantee's group.
        classes: Its value of the `Shift`'s key.
        names: Its name or that of its file, if it has one.
        cells: For a labelled row, its cells in the table as text, by which a test may be divided afterwards.
        columns: The numbers from the table that `Derived` metrics read, by column.
        features: The numbers by which cases are compared, by kind: ``"latent"``, and ``"image"`` if there is one. On
            request also ``"jacobian"``, and the `Shift`'s ``"key"``.
        measurements: Each metric's numbers.
        derived_truths: The true values that the user gave for `Derived` metrics.
        outlines: Each outlined region's scores.
        lesions: The numbers of each row's lesions, with ``lesions=``.
    """

    position: Position
    identity: Identity
    logit_marks: Tensor
    lacks_logits: Tensor
    lacks_contrast: Tensor
    case_ids: list[str] | None = None
    group_values: list[str] | None = None
    classes: list[str] | None = None
    names: list[str] | None = None
    cells: list[dict[str, str]] | None = None
    columns: dict[str, Tensor] = field(default_factory=dict)
    features: dict[str, Tensor] = field(default_factory=dict)
    measurements: dict[str, MetricRows] = field(default_factory=dict)
    derived_truths: dict[str, Tensor] = field(default_factory=dict)
    outlines: dict[str, OutlineScores] = field(default_factory=dict)
    lesions: LesionRows | None = None

    @staticmethod
    def unmeasured(position: Position, identity: Identity) -> "Rows":
        """Make rows that have only a position and an identity so far."""
        count = len(position.item)
        no_marks = torch.full((count, LOGIT_MARKS), torch.nan)
        all_false = torch.zeros(count, dtype=torch.bool)
        return Rows(position, identity, no_marks, lacks_logits=all_false, lacks_contrast=all_false)

    def __len__(self) -> int:
        return len(self.position.item)

    @property
    def names_or_numbers(self) -> list[str]:
        """What each row is called: its case's id, or else its own name, or else its index."""
        return self.case_ids or self.names or [str(item) for item in self.position.item.tolist()]

    @property
    def is_skipped(self) -> Tensor:
        """Whether the step gave no prediction for the row, or for some row of the case."""
        return torch.stack([measurement.lowest.isnan() for measurement in self.measurements.values()]).any(0)

    @property
    def has_truth(self) -> Tensor:
        """Whether each row has a true value for some metric."""
        truths = []
        for measurement in self.measurements.values():
            if measurement.truth is not None:
                truths.append(measurement.truth.value)
        if self.lesions is not None and self.lesions.true is not None:
            truths.append(self.lesions.true.missed.value)
        truths.extend(self.derived_truths.values())

        has_truth = torch.zeros(len(self), dtype=torch.bool)
        for values in truths:
            has_truth |= ~values.isnan()
        return has_truth

    def without_truths(self) -> "Rows":
        """Return the rows without their truths, and without the outlines' scores, which rest on those."""
        measurements = {name: replace(measurement, truth=None) for name, measurement in self.measurements.items()}
        lesions = None if self.lesions is None else replace(self.lesions, true=None)
        return replace(self, measurements=measurements, derived_truths={}, outlines={}, lesions=lesions)


def join_rows(records: Sequence[Record]) -> Record:
    """Concatenate the rows of some records of one kind: tensors, lists, or dicts or dataclasses of those.

    A field that is ``None`` in any record becomes ``None``, and a key that any dict lacks is left out.
    """
    return _join(records)


def _join(parts: Sequence[Any]) -> Any:
    """Do the work of `join_rows`, whose recursion through types of all kinds cannot be typed."""
    first = parts[0]
    if len(parts) == 1:
        return first
    if any(part is None for part in parts):
        return None
    if isinstance(first, Tensor):
        return torch.cat(list(parts))
    if isinstance(first, list):
        return list(chain.from_iterable(parts))
    if isinstance(first, dict):
        values_by_key = {}
        for key in first:
            if all(key in part for part in parts):
                values_by_key[key] = _join([part[key] for part in parts])
        return values_by_key
    fields = _join([vars(part) for part in parts])
    return type(first)(**fields)


def take_rows(record: Record, rows: Tensor | slice) -> Record:
    """Take some rows of a record: a tensor, a list, or a dict or dataclass of those. Anything else is left as it is."""
    item: Any = record
    if isinstance(item, Tensor) or (isinstance(item, list) and isinstance(rows, slice)):
        item = item[rows]
    elif isinstance(item, list) and isinstance(rows, Tensor):
        item = [item[row] for row in rows.tolist()]
    elif isinstance(item, dict):
        item = {key: take_rows(value, rows) for key, value in item.items()}
    elif is_dataclass(item):
        item = type(item)(**take_rows(vars(item), rows))  # type: ignore[misc]
    return item


class RowStore:
    """Collects the rows of a pass. It joins them in blocks, since many small tensors would outweigh their numbers."""

    def __init__(self) -> None:
        self._blocks: list[Rows] = []
        self._recent: list[Rows] = []

    def add(self, rows: Rows) -> None:
        self._recent.append(rows)
        if len(self._recent) == _BATCHES_IN_A_BLOCK:
            self._blocks = [*self._blocks, join_rows(self._recent)]
            self._recent = []

    def with_change(self, change: Callable[[Rows], Rows]) -> "RowStore":
        """Return another store, in which the change has been made to all rows so far."""
        changed = RowStore()
        rows = self.all()
        if rows is not None:
            changed.add(change(rows))
        return changed

    def all(self) -> Rows | None:
        """Return all rows so far as one record, or ``None`` if there are none."""
        parts = self._blocks + self._recent
        if not parts:
            return None
        return join_rows(parts)


def find_rows(is_chosen: Tensor) -> Tensor:
    """Return the indices of the rows at which a boolean tensor is true."""
    return is_chosen.nonzero()[:, 0]


def merge_cells(cells_by_row: Sequence[dict[str, str]]) -> dict[str, str]:
    """Merge the cells of rows that become one case. A column in which they differ gets `SEVERAL_VALUES`."""
    merged = {}
    for column in cells_by_row[0]:
        merged[column] = as_one_cell({cells[column] for cells in cells_by_row})
    return merged


def as_one_cell(texts: set[str]) -> str:
    """Return a case's cell, from the texts that its rows have in one column.

    >>> as_one_cell({"north"}), as_one_cell({"north", "south"}), as_one_cell(set())
    ('north', '(several values)', '(no value)')
    """
    if len(texts) > 1:
        return SEVERAL_VALUES
    return next(iter(texts), NO_VALUE)

"""The few numbers that are kept of each row. Every tensor and list in a record has one entry a row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from lightning_compass._wording import listed
from lightning_compass.measure.boundaries import BOUNDARY_COLUMNS
from lightning_compass.measure.identity import Identity
from lightning_compass.measure.lesions.records import LesionRows
from lightning_compass.measure.truths.truth import Truth

R = TypeVar("R")
LOGIT_MARKS = 4
NO_VALUE = "(no value)"
SEVERAL_VALUES = "(several values)"


@dataclass
class Position:
    """Where a row stands among the user's data. A source may add fields of its own, which then travel with the row.

    Attributes:
        loader: Which of several sets of cases it is from.
        item: Its index in that set.
        is_item_known: If not, ``item`` is only its place in the order of loading.
        fold: Its fold of a cross-validation, or else 0.
    """

    loader: Tensor
    item: Tensor
    is_item_known: Tensor
    fold: Tensor

    def numbers(self, rows: Sequence[int]) -> str:
        """For a message."""
        items = listed([str(int(self.item[row])) for row in rows], 10)
        return items if self.is_item_known[list(rows)].all() else f"{items} (in the order of loading)"


@dataclass
class Bounds:
    lower: Tensor
    upper: Tensor


@dataclass
class CurveScores:
    """What a calibration case's curve gave while its batch was at hand. Only the first cases are previewed."""

    scores: Bounds
    scores_if_empty: Bounds
    is_previewed: Tensor
    preview: Bounds
    turns_at: Tensor


@dataclass
class Measurement:
    """One metric. The fields before ``is_selected`` add up over the rows of a case.

    Attributes:
        down, up, floor: How far it moves at the probe, and the least spread beside that.
        disagreement: ``(rows, 2)``, how much of it other masks of the case lose and gain.
        boundary: That of its first region, with the columns of `measure/boundaries.py`.
        shape_floor: The metric's own, for a mask with no scores.
        pixels, extent: The size of the whole image, in pixels and, for a size, in the metric's unit.
        traits: They feed a spread model.
        is_selected: Whether ``where=`` picks the row.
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
    def blank(is_selected: Tensor, traits: int) -> "Measurement":
        """For rows that have no prediction."""
        nan = torch.full((len(is_selected),), torch.nan, dtype=torch.float64)
        ones = torch.ones_like(nan)
        return Measurement(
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
    """``pixels`` is the predicted size and ``truth`` the true one. Bounds are the inner mask's and the outer's."""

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
        case_ids, group_values, classes: Each row's value of ``case=``, of the group and of the shift's key.
        names: The names of the rows or of their files, if they have any.
        columns: The numbers from the table that `Derived` metrics read.
        cells: Each labelled row's other cells in the table, as text, by which a test may be divided afterwards.
        features: ``"latent"``, and ``"image"`` if there is one; on request ``"jacobian"`` and the shift's ``"key"``.
        derived_truths: The measured values of `Derived` metrics.
        logit_marks: A few numbers that tell two prompts on one image apart.
        lacks_contrast: The row has no image on its mask's grid.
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
    measurements: dict[str, Measurement] = field(default_factory=dict)
    derived_truths: dict[str, Tensor] = field(default_factory=dict)
    outlines: dict[str, OutlineScores] = field(default_factory=dict)
    lesions: LesionRows | None = None

    @staticmethod
    def unmeasured(position: Position, identity: Identity) -> "Rows":
        count = len(position.item)
        no_marks = torch.full((count, LOGIT_MARKS), torch.nan)
        nowhere = torch.zeros(count, dtype=torch.bool)
        return Rows(position, identity, no_marks, lacks_logits=nowhere, lacks_contrast=nowhere)

    def __len__(self) -> int:
        return len(self.position.item)

    @property
    def names_or_numbers(self) -> list[str]:
        """What each row is called: its case's id, or else its own name, or else its index."""
        return self.case_ids or self.names or [str(item) for item in self.position.item.tolist()]

    @property
    def is_skipped(self) -> Tensor:
        """Whether the step gave no prediction for the row, or for some row of the case."""
        return torch.stack([each.lowest.isnan() for each in self.measurements.values()]).any(0)

    @property
    def has_truth(self) -> Tensor:
        """Whether the row has a true value for some metric."""
        truths = [each.truth.value for each in self.measurements.values() if each.truth is not None]
        if self.lesions is not None and self.lesions.true is not None:
            truths.append(self.lesions.true.missed.value)
        has_truth = torch.zeros(len(self), dtype=torch.bool)
        for values in (*truths, *self.derived_truths.values()):
            has_truth |= ~values.isnan()
        return has_truth

    def without_truths(self) -> "Rows":
        measurements = {name: replace(each, truth=None) for name, each in self.measurements.items()}
        lesions = None if self.lesions is None else replace(self.lesions, true=None)
        return replace(self, measurements=measurements, derived_truths={}, outlines={}, lesions=lesions)


def joined(records: Sequence[R]) -> R:
    """One record with the rows of them all. A field that some lack is left out."""
    first: Any = records[0]
    parts: Sequence[Any] = records
    if len(parts) == 1:
        return first
    if any(each is None for each in parts):
        return None  # type: ignore[return-value]
    if isinstance(first, Tensor):
        return torch.cat(list(parts))  # type: ignore[return-value]
    if isinstance(first, list):
        return [item for each in parts for item in each]  # type: ignore[return-value]
    if isinstance(first, dict):
        keys = [key for key in first if all(key in each for each in parts)]
        return {key: joined([each[key] for each in parts]) for key in keys}  # type: ignore[return-value]
    return type(first)(**joined([vars(each) for each in parts]))


def selected(record: R, rows: Tensor | slice) -> R:
    item: Any = record
    if isinstance(item, Tensor) or (isinstance(item, list) and isinstance(rows, slice)):
        item = item[rows]
    elif isinstance(item, list) and isinstance(rows, Tensor):
        item = [item[row] for row in rows.tolist()]
    elif isinstance(item, dict):
        item = {key: selected(each, rows) for key, each in item.items()}
    elif is_dataclass(item):
        item = type(item)(**selected(vars(item), rows))  # type: ignore[misc]
    return item


class RowStore:
    """Joins batches as they come, since many small tensors would outweigh their numbers."""

    def __init__(self) -> None:
        self._blocks: list[Rows] = []
        self._recent: list[Rows] = []

    def add(self, rows: Rows) -> None:
        self._recent.append(rows)
        if len(self._recent) == 64:
            self._blocks, self._recent = [*self._blocks, joined(self._recent)], []

    def changed(self, change: Callable[[Rows], Rows]) -> "RowStore":
        """Another store, with the change made to all rows so far."""
        other = RowStore()
        if (rows := self.all()) is not None:
            other.add(change(rows))
        return other

    def all(self) -> Rows | None:
        return joined(self._blocks + self._recent) if self._blocks or self._recent else None


def where(is_chosen: Tensor) -> Tensor:
    """The numbers of the chosen rows."""
    return is_chosen.nonzero()[:, 0]


def shared_cells(cells_by_row: Sequence[dict[str, str]]) -> dict[str, str]:
    """For rows that become one case. A column in which they differ, such as the date, has no one value for it."""
    return {column: as_one_cell({cells[column] for cells in cells_by_row}) for column in cells_by_row[0]}


def as_one_cell(texts: set[str]) -> str:
    """A case's cell, from the texts that its rows have in one column.

    >>> as_one_cell({"north"}), as_one_cell({"north", "south"}), as_one_cell(set())
    ('north', '(several values)', '(no value)')
    """
    if len(texts) > 1:
        return SEVERAL_VALUES
    return next(iter(texts), NO_VALUE)

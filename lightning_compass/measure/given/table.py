"""Finding each case's row in the user's table."""

from collections.abc import Collection, Mapping, Sequence, Sized
from typing import Any, TypeVar

from lightning_compass._wording import as_label, listed, plain_name
from lightning_compass.measure.identity import is_blank_id
from lightning_compass.measure.rows import NO_VALUE, SEVERAL_VALUES, as_one_cell

T = TypeVar("T")
_INDEX = "(the index)"
_ID_WORDS = {"case", "id", "name", "file", "scan", "patient", "subject"}

Fields = Mapping[str, Mapping[str, str]]
"""For each case, what the fields of a path pattern stand for."""


class _UnnamedCases(ValueError):
    """No column holds the names of all cases."""


class CaseTable:
    """The cells of some columns, a case at a time.

    Args:
        table: A DataFrame, a dict of columns, or ``None``.
        names: Those of the cases. Without names, the rows are in the cases' order.
        needed: The columns that must be there, each with what it is for.
        optional: Those that are read if they are.
        fields: Those of a path pattern, by case. They serve as columns, and the table may be joined on them.
    """

    def __init__(
        self,
        table: Any,
        names: Sequence[str] | None,
        needed: Mapping[Any, str],
        optional: Collection[Any],
        fields: Fields | None = None,
    ) -> None:
        columns = _columns_of(table)
        self._fields = fields or {}
        field_names = {field: field for field in next(iter(self._fields.values()), ())}
        self._every_column = columns
        self._columns = {}
        self._fields_to_read = {}
        for key in (*needed, *optional):
            if (field := find_column(key, field_names)) is not None:
                self._fields_to_read[key] = field
            elif (column := find_column(key, columns)) is not None:
                self._columns[key] = column
            elif key in needed:
                has = "Pass table=, a DataFrame or a dict of columns."
                if columns or field_names:
                    has = f"Its columns are {[*field_names, *columns]}."
                raise ValueError(f"The table must have a column {key!r}, which gives {needed[key]}. {has}")
        self.length = len(next(iter(columns.values()))) if columns else None
        self._rows_by_name = None
        if names is not None and columns:
            self._rows_by_name = self._join(names, columns | _index_of(table), list(field_names))

    def cells(self, position: int, name: str | None) -> dict[Any, Any]:
        row = self._rows_of(position, name)[0]
        return self._row(row) | {key: self._fields[str(name)][field] for key, field in self._fields_to_read.items()}

    def texts(self, position: int, name: str | None) -> dict[str, str]:
        """The case's cell in every column and field, as text."""
        rows = self._rows_of(position, name)
        texts = {}
        for key, column in self._every_column.items():
            texts[str(key)] = as_one_cell({as_cell_text(column[row]) for row in rows})
        return texts | dict(self._fields.get(str(name), {}))

    def check_length(self, cases: int) -> None:
        if self._rows_by_name is None and self.length not in (None, cases):
            raise self._wrong_length(cases)

    def _rows_of(self, position: int, name: str | None) -> list[int]:
        """A named case may have several, which agree in the columns that the settings name."""
        if self._rows_by_name is not None and name is not None:
            return self._rows_by_name[name]
        if self.length is not None and position >= self.length:
            raise self._wrong_length(position + 1)
        return [position]

    def _row(self, row: int) -> dict[Any, Any]:
        return {key: _as_plain(column[row]) for key, column in self._columns.items()}

    def _wrong_length(self, cases: int) -> ValueError:
        assert self.length is not None
        if cases > self.length:
            finding = f"so there is none for the case {self.length}, counting from 0"
        else:
            finding = f"but there are {cases} predictions, and the last is the case {cases - 1}"
        return ValueError(
            f"The table has {self.length} rows, {finding}. Give a row for each prediction, in their order. Or give the "
            "predictions as a mapping from names, and the table a column 'case' with those names."
        )

    def _join(
        self, names: Sequence[str], columns: Mapping[Any, Sequence[Any]], fields: list[str]
    ) -> dict[str, list[int]]:
        """On all of a pattern's fields, or else on the cases' names, or else on the fields that the table has."""
        shared = {field: column for field in fields if (column := find_column(field, columns)) is not None}
        if fields and len(shared) == len(fields):
            rows = self._rows_with_fields(names, shared)
        else:
            try:
                rows = self._rows_with_names(names, columns)
            except _UnnamedCases:
                if not shared:
                    raise
                rows = self._rows_with_fields(names, shared)
        for name, own in rows.items():
            if len({repr(self._row(row)) for row in own}) > 1:
                raise ValueError(f"The table has {len(own)} different rows for the case {name!r}. Keep one.")
        return rows

    def _rows_with_fields(self, names: Sequence[str], columns: Mapping[str, Sequence[Any]]) -> dict[str, list[int]]:
        rows_by_values: dict[tuple[str, ...], list[int]] = {}
        for row, cells in enumerate(zip(*columns.values(), strict=True)):
            rows_by_values.setdefault(tuple(as_label(_as_plain(cell)) for cell in cells), []).append(row)
        # A column of numbers has lost the leading zeros that a path still has.
        has_text = {field: any(isinstance(cell, str) for cell in column) for field, column in columns.items()}

        rows = {}
        for name in names:
            values = {field: self._fields[name][field] for field in columns}
            key = tuple(text if has_text[field] else text.lstrip("0") or "0" for field, text in values.items())
            if key not in rows_by_values:
                raise ValueError(f"The table has no row with {values}, for the case {name!r}. Add it, or leave it out.")
            rows[name] = rows_by_values[key]
        return rows

    def _rows_with_names(self, names: Sequence[str], columns: Mapping[Any, Sequence[Any]]) -> dict[str, list[int]]:
        """On the column that names every case. Several may, if they agree, and ``case`` comes before any other."""
        rows_by_column = {key: _rows_by_text(column) for key, column in columns.items()}
        absent = {key: [name for name in names if name not in rows] for key, rows in rows_by_column.items()}
        if all(name.isdecimal() for name in names):
            absent = {key: absent[key] for key in _columns_for_numbers(absent)}
        complete = [key for key in absent if not absent[key]]
        if not complete:
            raise _unnamed_cases(absent, len(names))
        keys = [key for key in complete if plain_name(str(key)) == "case"] or complete
        rows = {name: rows_by_column[keys[0]][name] for name in names}
        for other in keys[1:]:
            if any(rows_by_column[other][name] != rows[name] for name in names):
                raise ValueError(
                    f"The columns {keys[0]!r} and {other!r} both hold the cases' names, in different rows. Call the "
                    "one that is meant 'case'."
                )
        return rows


def _columns_for_numbers(absent: Mapping[Any, list[str]]) -> list[Any]:
    """Names that are numbers may be among the ages or the weights by chance, so a column of ids must have them."""
    if stated := [key for key in absent if plain_name(str(key)) == "case"]:
        return stated
    ids = [key for key in absent if key == _INDEX or _ID_WORDS.intersection(plain_name(str(key)).split("_"))]
    if ids and all(absent[key] for key in ids):
        return ids
    return list(absent)


def _unnamed_cases(absent: Mapping[Any, list[str]], cases: int) -> ValueError:
    best = min(absent, key=lambda key: len(absent[key]))
    names = listed([repr(name) for name in absent[best]])
    if len(absent[best]) < cases:
        return _UnnamedCases(f"The table's column {best!r} has no row for the case {names}. Add it, or leave it out.")
    return _UnnamedCases(
        f"No column of the table holds the cases' names, {names}. Add a column 'case' with them, as text. These "
        f"were looked at: {[key for key in absent if key != _INDEX]}."
    )


def _columns_of(table: Any) -> dict[Any, Sequence[Any]]:
    if table is None:
        return {}
    if not (isinstance(table, Mapping) or hasattr(table, "columns")):
        raise TypeError(f"table must be a DataFrame or a dict of columns, not a {type(table).__name__}.")
    columns = {}
    for key in getattr(table, "columns", table):
        column = table[key]
        if isinstance(column, str | Mapping) or not hasattr(column, "__len__"):
            raise TypeError(f"The table's {key!r} is a {type(column).__name__}. Give each column a list of values.")
        columns[key] = column.to_list() if hasattr(column, "to_list") else column  # a Series indexes by its labels
    lengths = {key: len(column) for key, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The table's columns have different lengths, {lengths}. Give each a value for every row.")
    return columns


def has_named_index(values: Any) -> bool:
    """Whether it is a DataFrame or a Series that is indexed by names.

    Whole numbers count only if the index was made from a column. Otherwise they may be what sorting or filtering has
    left of the rows' numbers.
    """
    index: Any = getattr(values, "index", None)
    return hasattr(index, "to_list") and (index.name is not None or index.dtype.kind not in "iu")


def _index_of(table: Any) -> dict[Any, Sequence[Any]]:
    return {_INDEX: table.index.to_list()} if has_named_index(table) else {}


def find_column(key: Any, columns: Mapping[Any, T]) -> T | None:
    """A spreadsheet's "Patient ID" is the column ``patient_id`` too, as it is for the command."""
    if key in columns:
        return columns[key]
    alike = [column for name, column in columns.items() if plain_name(str(name)) == plain_name(str(key))]
    return alike[0] if len(alike) == 1 else None


def _rows_by_text(column: Sequence[Any]) -> dict[str, list[int]]:
    rows: dict[str, list[int]] = {}
    for row, cell in enumerate(map(_as_plain, column)):
        if isinstance(cell, str | int | float):
            rows.setdefault(as_label(cell), []).append(row)
    return rows


def as_cell_text(cell: Any) -> str:
    """A column may also hold a whole array for each case, such as an image.

    >>> [as_cell_text(cell) for cell in (2.0, "north", float("nan"), [0.5, 0.5])]
    ['2', 'north', '(no value)', '(several values)']
    """
    cell = _as_plain(cell)
    if not isinstance(cell, str) and isinstance(cell, Sized):
        return SEVERAL_VALUES
    text = as_label(cell)
    return NO_VALUE if is_blank_id(text) else text


def _as_plain(cell: Any) -> Any:
    """A Python number in the place of NumPy's or torch's."""
    return cell.item() if getattr(cell, "ndim", None) == 0 else cell

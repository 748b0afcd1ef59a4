"""Finding each case's row in the user's table."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from lightning_compass._wording import as_label, listed, plain_name

_INDEX = "(the index)"
_ID_WORDS = {"case", "id", "name", "file", "scan", "patient", "subject"}


class CaseTable:
    """The cells of some columns, a case at a time.

    Args:
        table: A DataFrame, a dict of columns, or ``None``.
        names: Those of the cases. Without names, the rows are in the cases' order.
        needed: The columns that must be there, each with what it is for.
        optional: Those that are read if they are.
    """

    def __init__(
        self, table: Any, names: Sequence[str] | None, needed: Mapping[Any, str], optional: Collection[Any]
    ) -> None:
        columns = _columns_of(table)
        self._columns = {}
        for key in (*needed, *optional):
            if (column := _find(key, columns)) is not None:
                self._columns[key] = column
            elif key in needed:
                has = (
                    f"Its columns are {list(columns)}." if columns else "Pass table=, a DataFrame or a dict of columns."
                )
                raise ValueError(f"The table must have a column {key!r}, which gives {needed[key]}. {has}")
        self.length = len(next(iter(columns.values()))) if columns else None
        self._rows_by_name = None
        if names is not None and columns:
            self._rows_by_name = self._join(names, columns | _index_of(table))

    def cells(self, position: int, name: str | None) -> dict[Any, Any]:
        row = position if self._rows_by_name is None or name is None else self._rows_by_name[name]
        if self.length is not None and row >= self.length:
            raise self._wrong_length(position + 1)
        return self._row(row)

    def check_length(self, cases: int) -> None:
        if self._rows_by_name is None and self.length not in (None, cases):
            raise self._wrong_length(cases)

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

    def _join(self, names: Sequence[str], columns: Mapping[Any, Sequence[Any]]) -> dict[str, int]:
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
        for name, own in rows.items():
            if len({repr(self._row(row)) for row in own}) > 1:
                raise ValueError(f"The table has {len(own)} different rows for the case {name!r}. Keep one.")
        return {name: own[0] for name, own in rows.items()}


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
        return ValueError(f"The table's column {best!r} has no row for the case {names}. Add it, or leave it out.")
    return ValueError(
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


def _find(key: Any, columns: Mapping[Any, Sequence[Any]]) -> Sequence[Any] | None:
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


def _as_plain(cell: Any) -> Any:
    """A Python number in the place of NumPy's or torch's."""
    return cell.item() if getattr(cell, "ndim", None) == 0 else cell

"""Finding each case's row in the user's table.

The table gives what the callback would read from a batch's keys: a case's group, its patient, its spacing and so on.
Cases without names take the rows in order. Named cases are joined to the table, on the fields of their path pattern or
on whichever column holds their names. No library of tables is imported: a DataFrame is known by its attributes.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence, Sized
from typing import Any, TypeVar

from lightning_compass._wording import as_label, list_names, normalise_name
from lightning_compass.measure.identity import is_blank_id
from lightning_compass.measure.rows import NO_VALUE, SEVERAL_VALUES, as_one_cell

T = TypeVar("T")
_INDEX = "(the index)"
"""The heading under which a DataFrame's index takes part in the search for the cases' names."""
_WORDS_OF_ID_COLUMNS = {"case", "id", "name", "file", "scan", "patient", "subject"}
"""A heading with one of these words is taken for that of a column of ids."""

PatternFields = Mapping[str, Mapping[str, str]]
"""For each case's name, what the fields of a path pattern stand for in its path."""


class _NoColumnOfNames(ValueError):
    """No column holds the names of all cases."""


class CaseTable:
    """Gives the cells of the user's table, one case at a time.

    Args:
        table: A DataFrame, a dict of columns, or ``None``.
        names: The cases' names. Without names, the rows are in the cases' order.
        needed: The columns that must be there, each with the words that say in an error what it is for.
        optional: The columns that are read if they are there.
        fields: The fields of a path pattern, by case. They serve as columns, and the table may be joined on them.

    Attributes:
        length: The number of rows, or ``None`` if the table has no columns.
    """

    def __init__(
        self,
        table: Any,
        names: Sequence[str] | None,
        needed: Mapping[Any, str],
        optional: Collection[Any],
        fields: PatternFields | None = None,
    ) -> None:
        columns = _read_columns(table)
        self._all_columns = columns
        self._fields = fields or {}
        field_names = list(next(iter(self._fields.values()))) if self._fields else []

        # Each key that the settings name is read from a field of the pattern, or else from a column.
        self._fields_by_key: dict[Any, str] = {}
        self._columns_by_key: dict[Any, Sequence[Any]] = {}
        for key in (*needed, *optional):
            field = find_column(key, {name: name for name in field_names})
            column = find_column(key, columns)
            if field is not None:
                self._fields_by_key[key] = field
            elif column is not None:
                self._columns_by_key[key] = column
            elif key in needed:
                raise _make_missing_column_error(key, needed[key], [*field_names, *columns])

        self.length = len(next(iter(columns.values()))) if columns else None
        self._rows_by_name = None
        if names is not None and columns:
            self._rows_by_name = self._join(names, columns | _read_index(table), field_names)

    def read_cells(self, position: int, name: str | None) -> dict[Any, Any]:
        """Return a case's cells in the needed and the optional columns."""
        cells = self._read_row(self._find_rows(position, name)[0])
        for key, field in self._fields_by_key.items():
            cells[key] = self._fields[str(name)][field]
        return cells

    def read_texts(self, position: int, name: str | None) -> dict[str, str]:
        """Return a case's cell in every column and every field, as text."""
        rows = self._find_rows(position, name)
        texts = {}
        for key, column in self._all_columns.items():
            texts[str(key)] = as_one_cell({as_cell_text(column[row]) for row in rows})
        texts.update(self._fields.get(str(name), {}))
        return texts

    def check_length(self, case_count: int) -> None:
        """Raise if the rows are matched by position, and there is not exactly one for each case."""
        if self._rows_by_name is None and self.length not in (None, case_count):
            raise self._make_length_error(case_count)

    def _find_rows(self, position: int, name: str | None) -> list[int]:
        """Find a case's rows. A named case may have several, which agree in the columns that the settings name."""
        if self._rows_by_name is not None and name is not None:
            return self._rows_by_name[name]
        if self.length is not None and position >= self.length:
            raise self._make_length_error(position + 1)
        return [position]

    def _read_row(self, row: int) -> dict[Any, Any]:
        return {key: _as_plain(column[row]) for key, column in self._columns_by_key.items()}

    def _make_length_error(self, case_count: int) -> ValueError:
        assert self.length is not None
        if case_count > self.length:
            finding = f"so there is none for the case {self.length}, counting from 0"
        else:
            finding = f"but there are {case_count} predictions, and the last is the case {case_count - 1}"
        return ValueError(
            f"The table has {self.length} rows, {finding}. Give a row for each prediction, in their order. Or give the "
            "predictions as a mapping from names, and the table a column 'case' with those names."
        )

    def _join(
        self, names: Sequence[str], columns: Mapping[Any, Sequence[Any]], field_names: list[str]
    ) -> dict[str, list[int]]:
        """Find each named case's rows.

        The table is joined on all of a pattern's fields if it has them, or else on the cases' names, or else on those
        of the fields that it has.
        """
        columns_by_field = {}
        for field in field_names:
            column = find_column(field, columns)
            if column is not None:
                columns_by_field[field] = column

        if field_names and len(columns_by_field) == len(field_names):
            rows_by_name = self._join_on_fields(names, columns_by_field)
        else:
            try:
                rows_by_name = _join_on_names(names, columns)
            except _NoColumnOfNames:
                if not columns_by_field:
                    raise
                rows_by_name = self._join_on_fields(names, columns_by_field)

        for name, rows in rows_by_name.items():
            distinct_rows = {repr(self._read_row(row)) for row in rows}
            if len(distinct_rows) > 1:
                raise ValueError(f"The table has {len(rows)} different rows for the case {name!r}. Keep one.")
        return rows_by_name

    def _join_on_fields(self, names: Sequence[str], columns: Mapping[str, Sequence[Any]]) -> dict[str, list[int]]:
        """Find the rows that agree with each case's path in these columns, each of which belongs to a field."""
        rows_by_texts: dict[tuple[str, ...], list[int]] = {}
        for row, cells in enumerate(zip(*columns.values(), strict=True)):
            texts = tuple(as_label(_as_plain(cell)) for cell in cells)
            rows_by_texts.setdefault(texts, []).append(row)
        numeric_fields = {field for field, column in columns.items() if not _holds_text(column)}

        rows_by_name = {}
        for name in names:
            values = {field: self._fields[name][field] for field in columns}
            key = []
            for field, text in values.items():
                if field in numeric_fields:  # a column of numbers has lost the leading zeros that a path still has
                    text = text.lstrip("0") or "0"
                key.append(text)
            if tuple(key) not in rows_by_texts:
                raise ValueError(f"The table has no row with {values}, for the case {name!r}. Add it, or leave it out.")
            rows_by_name[name] = rows_by_texts[tuple(key)]
        return rows_by_name


def _join_on_names(names: Sequence[str], columns: Mapping[Any, Sequence[Any]]) -> dict[str, list[int]]:
    """Find each case's rows in the column that holds every case's name.

    Several columns may, if they agree on the rows. One that is called ``case`` comes before any other.
    """
    rows_by_column = {key: _index_by_text(column) for key, column in columns.items()}
    absent_names = {}
    for key, rows_by_text in rows_by_column.items():
        absent_names[key] = [name for name in names if name not in rows_by_text]
    if all(name.isdecimal() for name in names):
        absent_names = {key: absent_names[key] for key in _choose_columns_for_numbers(absent_names)}

    complete_keys = [key for key, absent in absent_names.items() if not absent]
    if not complete_keys:
        raise _make_absent_names_error(absent_names, len(names))
    first_key, *further_keys = _find_case_columns(complete_keys) or complete_keys
    rows_by_name = {name: rows_by_column[first_key][name] for name in names}
    for key in further_keys:
        if any(rows_by_column[key][name] != rows_by_name[name] for name in names):
            raise ValueError(
                f"The columns {first_key!r} and {key!r} both hold the cases' names, in different rows. Call the "
                "one that is meant 'case'."
            )
    return rows_by_name


def _find_case_columns(keys: Iterable[Any]) -> list[Any]:
    return [key for key in keys if normalise_name(str(key)) == "case"]


def _holds_text(column: Sequence[Any]) -> bool:
    return any(isinstance(cell, str) for cell in column)


def _choose_columns_for_numbers(absent_names: Mapping[Any, list[str]]) -> list[Any]:
    """Choose the columns in which names that are numbers may be looked for.

    Such names may be among the ages or the weights by chance. So if the table has columns of ids and none of those has
    all the names, no other column is accepted either.

    Args:
        absent_names: For each column, the names that it lacks.
    """
    case_keys = _find_case_columns(absent_names)
    if case_keys:
        return case_keys
    id_keys = []
    for key in absent_names:
        words = normalise_name(str(key)).split("_")
        if key == _INDEX or _WORDS_OF_ID_COLUMNS.intersection(words):
            id_keys.append(key)
    if id_keys and all(absent_names[key] for key in id_keys):
        return id_keys
    return list(absent_names)


def _make_absent_names_error(absent_names: Mapping[Any, list[str]], case_count: int) -> ValueError:
    """Make the error for a table in which no column has all names. It speaks of the column that has the most."""
    best_key = min(absent_names, key=lambda key: len(absent_names[key]))
    names = list_names([repr(name) for name in absent_names[best_key]])
    if len(absent_names[best_key]) < case_count:
        return _NoColumnOfNames(
            f"The table's column {best_key!r} has no row for the case {names}. Add it, or leave it out."
        )
    return _NoColumnOfNames(
        f"No column of the table holds the cases' names, {names}. Add a column 'case' with them, as text. These "
        f"were looked at: {[key for key in absent_names if key != _INDEX]}."
    )


def _make_missing_column_error(key: Any, purpose: str, headings: list[Any]) -> ValueError:
    remedy = f"Its columns are {headings}." if headings else "Pass table=, a DataFrame or a dict of columns."
    return ValueError(f"The table must have a column {key!r}, which gives {purpose}. {remedy}")


def _read_columns(table: Any) -> dict[Any, Sequence[Any]]:
    """Check the user's table, and return its columns as sequences that are indexed by position."""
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
    """Return whether ``values`` is a DataFrame or a Series that is indexed by names.

    Whole numbers count only if the index was made from a column. Otherwise they may be what sorting or filtering has
    left of the rows' numbers.
    """
    index: Any = getattr(values, "index", None)
    return hasattr(index, "to_list") and (index.name is not None or index.dtype.kind not in "iu")


def _read_index(table: Any) -> dict[Any, Sequence[Any]]:
    """Return a DataFrame's index as one more column, if it holds names."""
    if not has_named_index(table):
        return {}
    return {_INDEX: table.index.to_list()}


def find_column(key: Any, columns: Mapping[Any, T]) -> T | None:
    """Find the column with this heading, or else the only one that differs from it just in case and punctuation.

    So a spreadsheet's "Patient ID" is the column ``patient_id`` too, as it is for the command.
    """
    if key in columns:
        return columns[key]
    alike = [column for name, column in columns.items() if normalise_name(str(name)) == normalise_name(str(key))]
    return alike[0] if len(alike) == 1 else None


def _index_by_text(column: Sequence[Any]) -> dict[str, list[int]]:
    """Map each text or number in a column to the rows that hold it."""
    rows: dict[str, list[int]] = {}
    for row, cell in enumerate(map(_as_plain, column)):
        if isinstance(cell, str | int | float):
            rows.setdefault(as_label(cell), []).append(row)
    return rows


def as_cell_text(cell: Any) -> str:
    """Return a cell as text. A cell may also be empty, or hold a whole array such as an image.

    >>> [as_cell_text(cell) for cell in (2.0, "north", float("nan"), [0.5, 0.5])]
    ['2', 'north', '(no value)', '(several values)']
    """
    cell = _as_plain(cell)
    if not isinstance(cell, str) and isinstance(cell, Sized):
        return SEVERAL_VALUES
    text = as_label(cell)
    return NO_VALUE if is_blank_id(text) else text


def _as_plain(cell: Any) -> Any:
    """Turn a scalar of NumPy or torch into a Python number, and leave anything else as it is."""
    return cell.item() if getattr(cell, "ndim", None) == 0 else cell

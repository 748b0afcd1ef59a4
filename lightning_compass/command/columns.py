"""Looking up what else is known of each case, such as its site or its patient.

A flag such as ``--group`` names a column. That may be a field of the predictions' path pattern, or a column of
``--table`` or of a table of truths, and they are searched in this order.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from lightning_compass.files.case_rows import CaseRows, as_category
from lightning_compass.files.folders import Folder
from lightning_compass.files.tables import to_column_name
from lightning_compass.measure.given.cases import list_needed_columns
from lightning_compass.measure.rows import as_one_cell
from lightning_compass.problems import MissingReader
from lightning_compass.settings import Settings


class CaseColumns:
    """The columns that are known for the predictions' cases. Headings match whatever their letter case.

    Args:
        folder: The predictions.
        table: That of ``--table``.
        labels: A table of measured values, which may hold other columns too.

    Attributes:
        remarks: For the summary: which columns have been used.
    """

    def __init__(self, folder: Folder, table: Path | None, labels: CaseRows | None = None) -> None:
        self._cases = {case.name: case for case in folder.every_case}
        self._fields = {to_column_name(field): field for field in folder.cases[0].fields}
        self._tables: list[CaseRows] = []
        self._table_error: Exception | None = None
        self.remarks: list[str] = []
        if table is not None:
            try:
                rows = CaseRows(table, folder)
            except (ValueError, OSError, MissingReader) as error:  # it matters only if some setting needs a column
                self._table_error = error
                self.remarks.append(f"--table is not used. {error}")
            else:
                self._tables.append(rows)
                self.remarks += rows.remarks
        if labels is not None:
            self._tables.append(labels)

    def has(self, heading: str) -> bool:
        return to_column_name(heading) in self._fields or self._table_with(heading) is not None

    def check_table_for(self, heading: str) -> None:
        """Raise what is wrong with ``--table``, for a column that is needed and is no field of the pattern."""
        if self._table_error is not None and to_column_name(heading) not in self._fields:
            raise self._table_error

    def list_columns(self, heading: str) -> str:
        """Say which columns there are, for an error about one that is missing."""
        sentences = [
            f"{rows.table.name} has no column named {heading!r}. {rows.table.list_columns()}" for rows in self._tables
        ]
        if self._fields:
            sentences.append(f"The pattern's fields are {', '.join(self._fields.values())}.")
        return " ".join(sentences)

    def read(self, heading: str, names: Sequence[str], spelling: Callable[[str], str]) -> list[str]:
        """Return each of these cases' value in a column that it `has`, and refuse a case with none or several.

        ``spelling`` reduces a value to the form in which two are compared.
        """
        field = self._fields.get(to_column_name(heading))
        if field is not None:
            return [spelling(self._cases[name].fields.get(field, "")) for name in names]
        rows = self._table_with(heading)
        assert rows is not None
        column = rows.table.require(heading)
        return [rows.require_one_value(column, name, spelling) for name in names]

    def read_where_known(self, heading: str, names: Sequence[str], spelling: Callable[[str], str]) -> list[str]:
        """Do what `read` does, but pass over the cases that have no single value."""
        rows = self._table_with(heading)
        if rows is None or to_column_name(heading) in self._fields:
            return self.read(heading, names, spelling)
        values_by_case = [rows.collect_values(to_column_name(heading), name, spelling) for name in names]
        return [values.pop() for values in values_by_case if len(values) == 1]

    def table_for(
        self, settings: Settings, names: Sequence[str], by: Sequence[str] = ()
    ) -> dict[Any, list[str]] | None:
        """Build a `Calibrator`'s table for these cases, with any columns that the settings or ``by`` name."""
        purposes = list_needed_columns(settings)
        purposes |= {key: "the spacing" for key in settings.stated_spacings().values() if isinstance(key, str)}
        if self._tables and settings.shift.key is not None:
            purposes[settings.shift.key] = "each case's class"

        table: dict[Any, list[str]] = {}
        for heading in by:
            self._check_has(heading, "the subsets of --by")
            table[heading] = self._read_for_subsets(heading, names)
        for key, purpose in purposes.items():
            self._check_has(str(key), purpose)
            if to_column_name(str(key)) not in self._fields:  # the predictions bring those themselves
                table[key] = self.read(str(key), names, as_category)
            self.remarks.append(f"the column {key!r} gives {purpose}.")
        if not table:
            return None
        return table | {"case": list(names)}

    def _check_has(self, heading: str, purpose: str) -> None:
        self.check_table_for(heading)
        if not self.has(heading):
            raise ValueError(
                f"The column {heading!r} is to give {purpose}. Name the table that has it with --table. "
                f"{self.list_columns(heading)}".strip()
            )

    def _read_for_subsets(self, heading: str, names: Sequence[str]) -> list[str]:
        """Read a column of ``--by``.

        No promise rests on it, so the cases without one value are a subset of their own.
        """
        rows = self._table_with(heading)
        if rows is None or to_column_name(heading) in self._fields:
            return self.read(heading, names, str)
        column = rows.table.require(heading)
        return [as_one_cell(rows.collect_values(column, name, as_category)) for name in names]

    def _table_with(self, heading: str) -> CaseRows | None:
        for rows in self._tables:
            if to_column_name(heading) in rows.table.headings:
                return rows
        return None

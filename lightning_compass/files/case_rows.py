"""Joining a table's rows to saved cases: on the fields of a path pattern, or on a column of the cases' names."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from lightning_compass._wording import list_names
from lightning_compass.files.folders import Folder
from lightning_compass.files.formats.endings import stem_of
from lightning_compass.files.listing import SavedCase
from lightning_compass.files.patterns import PathPattern
from lightning_compass.files.tables import CASE_COLUMNS, NoHeader, Row, Table, column_name, read_table
from lightning_compass.measure.identity import PATIENT_COLUMNS

_NO_VALUE = ("", "na", "n/a", "#n/a", "nan", "none", "null", "<na>")
Key = tuple[str, ...]


@dataclass(frozen=True)
class _Join:
    """``cases_by_row`` has the cases that each row names in these ``columns``."""

    columns: list[str]
    cases_by_row: list[list[str]]

    @property
    def matched_rows(self) -> int:
        return sum(map(bool, self.cases_by_row))


class CaseRows:
    """The table at ``path``, joined to the cases of a ``folder``. It raises if no row is any case's.

    Attributes:
        by_case: The rows of each case that has some.
        columns: Those on which it is joined.
        unmatched: What the other rows have there.
        remarks: For the summary.
    """

    def __init__(self, path: Path, folder: Folder) -> None:
        self._folder = folder
        self._fields = {column_name(field): field for field in folder.cases[0].fields}
        try:
            self.table = read_table(path, (*self._fields, *CASE_COLUMNS, *PATIENT_COLUMNS))
        except NoHeader as error:
            if error.table is None:
                raise
            raise ValueError(f"{error} {self._how_to_join(error.table)}") from None

        join = self._choose_join()
        self.columns = join.columns
        self.by_case: dict[str, list[Row]] = {}
        unmatched, unnamed_lines = [], []
        for row, cases in zip(self.table.rows, join.cases_by_row, strict=True):
            for case in cases:
                self.by_case.setdefault(case, []).append(row)
            values = [row.cells[column] for column in join.columns]
            if not any(values):
                unnamed_lines.append(str(row.line))
            elif not cases:
                unmatched.append("_".join(values))
        self.unmatched = list(dict.fromkeys(unmatched))
        self.has_shared_rows = any(len(cases) > 1 for cases in join.cases_by_row)

        headings = " and ".join(repr(self.table.headings[column]) for column in join.columns)
        if not self.by_case:
            names = list_names([case.name for case in folder.cases], 3)
            raise ValueError(
                f"No name is in both {folder.path} ({names}) and the column {headings} of {self.table.name} "
                f"({list_names(self.unmatched, 3) or 'none'}). {self.table.list_columns()} "
                f"{self._how_to_join(self.table)}"
            )
        self.remarks = [f"{self.table.name} is joined to the cases on {headings}."]
        if unnamed_lines:
            self.remarks.append(
                f"{self.table.name} names no case in the lines {list_names(unnamed_lines)}, so they are not read."
            )

    def values_in(self, column: str, case: str, spelling: Callable[[str], str]) -> set[str]:
        """What one case's rows have in a column. ``spelling`` makes equal what means the same."""
        cells = [row.cells[column] for row in self.by_case.get(case, ())]
        return {spelling(cell) for cell in cells if cell.casefold() not in _NO_VALUE}

    def one_value_in(self, column: str, case: str, spelling: Callable[[str], str]) -> str:
        values = self.values_in(column, case, spelling)
        if len(values) != 1:
            what = "patients" if column in PATIENT_COLUMNS else "values"
            raise ValueError(
                f"{self.table.name} gives the case {case!r} {len(values) or 'no'} {what} in its column {column!r}. "
                "Give every case one, or take that case out of the folder."
            )
        return values.pop()

    def _choose_join(self) -> _Join:
        """The first of the ways to join that finds any case."""
        failed = []
        for join in filter(None, self._possible_joins()):
            if join.matched_rows:
                return join
            failed.append(join)
        return failed[0]

    def _possible_joins(self) -> Iterator[_Join | None]:
        """The best first. Each is tried only if those before it have failed, since trying may raise."""
        fields = [column for column in self._fields if column in self.table.headings]
        if fields and len(fields) == len(self._fields):
            yield self._join_on_fields(fields)
        yield self._join_on_names(CASE_COLUMNS)
        yield self._join_on_names(PATIENT_COLUMNS)
        if fields:
            yield self._join_on_fields(fields)

    def _join_on_fields(self, columns: list[str]) -> _Join:
        def key_of(case: SavedCase) -> Key:
            return tuple(case.fields.get(self._fields[column], "") for column in columns)

        return self._join(columns, key_of)

    def _join_on_names(self, columns: Sequence[str]) -> _Join | None:
        """On that one of these columns which names the most cases. The others must not contradict it."""
        joins = [self._join([column], lambda case: (case.name,)) for column in columns if column in self.table.headings]
        if not joins:
            return None
        best = max(joins, key=lambda join: join.matched_rows)
        for other in joins:
            for row, cases, other_cases in zip(self.table.rows, best.cases_by_row, other.cases_by_row, strict=True):
                if cases and other_cases and cases != other_cases:
                    raise ValueError(
                        f"{self.table.place(row)}: the columns {best.columns[0]!r} and {other.columns[0]!r} name "
                        "different cases. Drop one."
                    )
        if best.columns == ["id"]:
            self._check_is_no_running_number(best)
        return best

    def _check_is_no_running_number(self, by_id: _Join) -> None:
        """Masks that are numbered by patient match a column ``ID`` that only counts the rows just as well."""
        for column in (column for column in PATIENT_COLUMNS if column in self.table.headings):
            other = self._join([column], lambda case: (case.name,))
            found_cases = {case for cases in other.cases_by_row for case in cases}
            if len(found_cases) >= by_id.matched_rows > 0 and other.cases_by_row != by_id.cases_by_row:
                raise ValueError(
                    f"In {self.table.name}, the columns 'id' and {column!r} both hold the cases' names, in different "
                    f"rows. Give the predictions as a path pattern with the one that is meant, as in "
                    f"{{{column}}}.nii.gz."
                )

    def _join(self, columns: list[str], key_of: Callable[[SavedCase], Key]) -> _Join:
        for column in columns:
            self.table.check_single(column)
        cases_by_key: dict[Key, list[str]] = {}
        for case in self._folder.every_case:
            cases_by_key.setdefault(key_of(case), []).append(case.name)
        keys_by_loose_key: dict[Key, list[Key]] = {}
        for key in cases_by_key:
            keys_by_loose_key.setdefault(tuple(map(_loosely, key)), []).append(key)

        cases_by_row = []
        for row in self.table.rows:
            cells = tuple(row.cells[column] for column in columns)
            keys = [cells] if cells in cases_by_key else keys_by_loose_key.get(tuple(map(_loosely, cells)), [])
            if len(keys) > 1:
                names = sorted("_".join(key) for key in keys)
                raise ValueError(
                    f"{self.table.place(row)}: {'_'.join(cells)!r} could be any of {names}. Write it in full."
                )
            cases_by_row.append(cases_by_key[keys[0]] if keys and all(cells) else [])
        return _Join(columns, cases_by_row)

    def _how_to_join(self, table: Table) -> str:
        """With a path pattern, if the cases' names are made of the values in some columns."""
        folder, first = self._folder, self._folder.cases[0]
        if PathPattern.of(folder.path) is not None:
            return "Name the pattern's fields as the columns that hold their values."
        names = [case.name for case in folder.cases]
        template = _template_of(names, table) or _template_by_parts(names, table)
        if template is None or not folder.path.is_dir() or not first.path.is_relative_to(folder.path):
            return "Give the table a column 'case' with the masks' names."
        parts = first.path.relative_to(folder.path).as_posix().replace(first.name, template)
        parts = re.sub(r"^fold_\d+", "fold_*", parts)
        return f'To join on other columns, give the predictions as the path pattern "{folder.path / parts}".'


def as_category(cell: str) -> str:
    """A spreadsheet may write the site 1 as 1.0 or 1,00."""
    whole = re.fullmatch(r"(-?[0-9]+)[.,]0{1,2}", cell)
    return str(cell) if whole is None else whole[1]


def as_patient(cell: str) -> str:
    """Neither letter case nor the kind and number of spaces makes another person.

    >>> as_patient("Case\u00a0 One") == as_patient("case one")
    True
    """
    visible = "".join(character for character in cell if unicodedata.category(character) != "Cf")
    return as_category(" ".join(unicodedata.normalize("NFKC", visible).casefold().split()))


def _loosely(name: str) -> str:
    """A spreadsheet drops leading zeros, and people type paths and endings."""
    name = as_patient(stem_of(Path(name.replace("\\", "/")))).removesuffix(".ome")
    number = re.fullmatch(r"([0-9]{1,30})(?:[.,]0+)?", name)
    return name if number is None else str(int(number[1]))


def _template_of(names: Sequence[str], table: Table) -> str | None:
    """A field for the column that holds most of these names, or the name itself if all are one."""
    wanted = {_loosely(name) for name in names}
    if len(wanted) == 1 < len(names):
        return names[0]
    found = {column: len(wanted & {_loosely(row.cells[column]) for row in table.rows}) for column in table.columns}
    best = max(found, key=lambda column: found[column], default=None)
    return f"{{{best}}}" if best is not None and 2 * found[best] > min(len(wanted), len(table.rows)) else None


def _template_by_parts(names: Sequence[str], table: Table) -> str | None:
    parts_by_name = [name.split("_") for name in names]
    if len({len(parts) for parts in parts_by_name}) > 1:
        return None
    templates = [_template_of(parts, table) for parts in zip(*parts_by_name, strict=True)]
    return None if None in templates else "_".join(filter(None, templates))

"""Joining a table's rows to saved cases: on the fields of a path pattern, or on a column of the cases' names.

A wrong join would give a case another patient's truth without any error. So the ways to join are tried in a fixed
order, a table in which two of them contradict each other is refused, and the summary says which was taken. Names are
compared exactly first, and then loosely, since spreadsheets and people alter them. Start with `CaseRows`.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from lightning_compass._wording import list_names
from lightning_compass.files.folders import Folder
from lightning_compass.files.formats.endings import get_stem
from lightning_compass.files.listing import SavedCase
from lightning_compass.files.patterns import PathPattern
from lightning_compass.files.tables import CASE_COLUMNS, NoHeader, Row, Table, read_table, to_column_name
from lightning_compass.measure.identity import PATIENT_COLUMNS

_NO_VALUE = ("", "na", "n/a", "#n/a", "nan", "none", "null", "<na>")
"""The cells, in lower case, that name no group or patient."""
Key = tuple[str, ...]
"""The values of a row or a case in the columns on which they are joined."""


@dataclass(frozen=True)
class _Join:
    """One way to join the table to the cases.

    Attributes:
        columns: The columns on which it joins.
        cases_by_row: For each row, the names of the cases that it matches.
    """

    columns: list[str]
    cases_by_row: list[list[str]]

    @property
    def matched_row_count(self) -> int:
        return sum(1 for cases in self.cases_by_row if cases)


class CaseRows:
    """The table at ``path``, joined to the cases of a ``folder``.

    Attributes:
        table: The table.
        columns: The columns on which it is joined.
        by_case: The rows of each case that has some.
        unmatched: What the rows that match no case have in those columns.
        has_shared_rows: Whether some row matches several cases, as a patient's does with several scans.
        remarks: Notes for the summary.

    Raises:
        ValueError: If no row is any case's, or the table could be joined in ways that contradict each other.
    """

    def __init__(self, path: Path, folder: Folder) -> None:
        self._folder = folder
        self._field_by_column = {to_column_name(field): field for field in folder.cases[0].fields}
        try:
            self.table = read_table(path, (*self._field_by_column, *CASE_COLUMNS, *PATIENT_COLUMNS))
        except NoHeader as error:
            if error.table is None:
                raise
            raise ValueError(f"{error} {self._advise_joining(error.table)}") from None

        join = self._choose_join()
        self.columns = join.columns
        self.by_case: dict[str, list[Row]] = {}
        unmatched = []
        unnamed_lines = []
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
                f"{self._advise_joining(self.table)}"
            )
        self.remarks = [f"{self.table.name} is joined to the cases on {headings}."]
        if unnamed_lines:
            self.remarks.append(
                f"{self.table.name} names no case in the lines {list_names(unnamed_lines)}, so they are not read."
            )

    def collect_values(self, column: str, case: str, normalise: Callable[[str], str]) -> set[str]:
        """Return the distinct values that one case's rows have in a column, without the missing ones.

        ``normalise`` makes equal the cells that mean the same, as `as_category` and `as_patient` do.
        """
        cells = [row.cells[column] for row in self.by_case.get(case, ())]
        return {normalise(cell) for cell in cells if cell.casefold() not in _NO_VALUE}

    def require_one_value(self, column: str, case: str, normalise: Callable[[str], str]) -> str:
        """Return a case's value in a column, as in `collect_values`, and raise unless it has exactly one."""
        values = self.collect_values(column, case, normalise)
        if len(values) != 1:
            what = "patients" if column in PATIENT_COLUMNS else "values"
            raise ValueError(
                f"{self.table.name} gives the case {case!r} {len(values) or 'no'} {what} in its column {column!r}. "
                "Give every case one, or take that case out of the folder."
            )
        return values.pop()

    def _choose_join(self) -> _Join:
        """Return the first way to join that matches any row. If none does, return the first, for the error."""
        failed = []
        for join in self._try_joins():
            if join.matched_row_count:
                return join
            failed.append(join)
        return failed[0]

    def _try_joins(self) -> Iterator[_Join]:
        """Yield the ways to join, the best first: on all fields, on the case's name, on the patient's, on some fields.

        Each is tried only if those before it have failed, since trying may raise.
        """
        field_columns = self._select_present(self._field_by_column)
        if field_columns and len(field_columns) == len(self._field_by_column):
            yield self._join_on_fields(field_columns)
        for candidates in (CASE_COLUMNS, PATIENT_COLUMNS):
            name_columns = self._select_present(candidates)
            if name_columns:
                yield self._join_on_best_name_column(name_columns)
        if field_columns:
            yield self._join_on_fields(field_columns)

    def _select_present(self, columns: Iterable[str]) -> list[str]:
        return [column for column in columns if column in self.table.headings]

    def _join_on_fields(self, columns: list[str]) -> _Join:
        def get_key(case: SavedCase) -> Key:
            return tuple(case.fields.get(self._field_by_column[column], "") for column in columns)

        return self._join(columns, get_key)

    def _join_on_name(self, column: str) -> _Join:
        return self._join([column], lambda case: (case.name,))

    def _join_on_best_name_column(self, columns: Sequence[str]) -> _Join:
        """Join on that one of these columns which matches the most rows. The others must not contradict it."""
        joins = [self._join_on_name(column) for column in columns]
        best = max(joins, key=lambda join: join.matched_row_count)
        for rival in joins:
            for row, cases, rival_cases in zip(self.table.rows, best.cases_by_row, rival.cases_by_row, strict=True):
                if cases and rival_cases and cases != rival_cases:
                    raise ValueError(
                        f"{self.table.describe_row(row)}: the columns {best.columns[0]!r} and {rival.columns[0]!r} "
                        "name different cases. Drop one."
                    )
        if best.columns == ["id"]:
            self._check_is_no_running_number(best)
        return best

    def _check_is_no_running_number(self, by_id: _Join) -> None:
        """Refuse a join on ``id`` if a column of patients finds as many cases, in other rows.

        Masks that are numbered by patient match a column ``ID`` that only counts the rows just as well.
        """
        for column in self._select_present(PATIENT_COLUMNS):
            by_patient = self._join_on_name(column)
            matched_cases = set(chain.from_iterable(by_patient.cases_by_row))
            fits_as_well = len(matched_cases) >= by_id.matched_row_count > 0
            if fits_as_well and by_patient.cases_by_row != by_id.cases_by_row:
                raise ValueError(
                    f"In {self.table.name}, the columns 'id' and {column!r} both hold the cases' names, in different "
                    f"rows. Give the predictions as a path pattern with the one that is meant, as in "
                    f"{{{column}}}.nii.gz."
                )

    def _join(self, columns: list[str], get_key: Callable[[SavedCase], Key]) -> _Join:
        """Match each row to the cases whose key is its cells in these columns: exactly if possible, or else loosely."""
        for column in columns:
            self.table.check_single(column)
        cases_by_key: dict[Key, list[str]] = {}
        for case in self._folder.every_case:
            cases_by_key.setdefault(get_key(case), []).append(case.name)
        keys_by_loose_key: dict[Key, list[Key]] = {}
        for key in cases_by_key:
            keys_by_loose_key.setdefault(_as_loose_key(key), []).append(key)

        cases_by_row = []
        for row in self.table.rows:
            cells = tuple(row.cells[column] for column in columns)
            if cells in cases_by_key:
                keys = [cells]
            else:
                keys = keys_by_loose_key.get(_as_loose_key(cells), [])
            if len(keys) > 1:
                names = sorted("_".join(key) for key in keys)
                raise ValueError(
                    f"{self.table.describe_row(row)}: {'_'.join(cells)!r} could be any of {names}. Write it in full."
                )
            if keys and all(cells):  # an empty cell must not match the unsettled field of a lost case
                cases_by_row.append(cases_by_key[keys[0]])
            else:
                cases_by_row.append([])
        return _Join(columns, cases_by_row)

    def _advise_joining(self, table: Table) -> str:
        """Say how the table could be joined. If the cases' names are made of some columns' values, offer a pattern."""
        folder = self._folder
        first = folder.cases[0]
        if PathPattern.from_path(folder.path) is not None:
            return "Name the pattern's fields as the columns that hold their values."
        names = [case.name for case in folder.cases]
        template = _propose_field(names, table) or _propose_fields_by_part(names, table)
        if template is None or not folder.path.is_dir() or not first.path.is_relative_to(folder.path):
            return "Give the table a column 'case' with the masks' names."
        pattern = first.path.relative_to(folder.path).as_posix().replace(first.name, template)
        pattern = re.sub(r"^fold_\d+", "fold_*", pattern)
        return f'To join on other columns, give the predictions as the path pattern "{folder.path / pattern}".'


def as_category(cell: str) -> str:
    """Normalise the name of a group, since a spreadsheet may write the site 1 as 1.0 or 1,00."""
    whole = re.fullmatch(r"(-?[0-9]+)[.,]0{1,2}", cell)
    return str(cell) if whole is None else whole[1]


def as_patient(cell: str) -> str:
    """Normalise a patient's name. Neither letter case, nor spaces, nor invisible characters make another person.

    >>> as_patient("Case\u00a0 One") == as_patient("case one")
    True
    """
    visible = "".join(character for character in cell if unicodedata.category(character) != "Cf")
    words = unicodedata.normalize("NFKC", visible).casefold().split()
    return as_category(" ".join(words))


def _as_loose_key(key: Key) -> Key:
    return tuple(_as_loose_name(value) for value in key)


def _as_loose_name(name: str) -> str:
    """Normalise a case's name, since a spreadsheet drops leading zeros, and people type paths and endings.

    >>> _as_loose_name("masks/007.nii.gz")
    '7'
    """
    stem = get_stem(Path(name.replace("\\", "/")))
    name = as_patient(stem).removesuffix(".ome")
    number = re.fullmatch(r"([0-9]{1,30})(?:[.,]0+)?", name)
    return name if number is None else str(int(number[1]))


def _propose_field(names: Sequence[str], table: Table) -> str | None:
    """Propose what stands for these names in a pattern: a field for the column that holds most of them, if any.

    If there are several names and all are the same, that is the name itself.
    """
    wanted = {_as_loose_name(name) for name in names}
    if len(names) > 1 and len(wanted) == 1:
        return names[0]
    if not table.columns:
        return None
    match_counts = {}
    for column in table.columns:
        values = {_as_loose_name(row.cells[column]) for row in table.rows}
        match_counts[column] = len(wanted & values)
    best = max(match_counts, key=lambda column: match_counts[column])
    if 2 * match_counts[best] > min(len(wanted), len(table.rows)):
        return "{" + best + "}"
    return None


def _propose_fields_by_part(names: Sequence[str], table: Table) -> str | None:
    """Do `_propose_field` for each word between the names' underscores, to get such as ``scan_{patient}_{visit}``."""
    words_by_name = [name.split("_") for name in names]
    word_count = len(words_by_name[0])
    if any(len(words) != word_count for words in words_by_name):
        return None
    templates = []
    for position in range(word_count):
        template = _propose_field([words[position] for words in words_by_name], table)
        if template is None:
            return None
        if template:
            templates.append(template)
    return "_".join(templates)

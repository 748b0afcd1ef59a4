"""Reading the truths from a table of measured values, in the metrics' own units.

Such a table takes the place of true masks. `read_measured_values` picks the columns, reads and converts their cells,
and says what it has used and what looks doubtful, so that the user can check a guess.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

from lightning_compass._wording import list_names, normalise_name
from lightning_compass.files.case_rows import CaseRows
from lightning_compass.files.cell_values import (
    WrittenValue,
    convert_to_unit,
    find_missing_value_codes,
    is_missing,
    read_numbers,
)
from lightning_compass.files.tables import Table
from lightning_compass.files.truth_columns import (
    MEASURE_COLUMNS,
    UNIT_COLUMNS,
    Quantity,
    TruthColumn,
    advise_truth,
    guess_columns,
    names_another_measure,
    resolve_stated_columns,
)
from lightning_compass.problems import Problem


@dataclass(frozen=True)
class MeasuredValues:
    """The truths in a table, with what the user should know of them.

    Attributes:
        by_case: Each case's value of each metric. What was not measured is left out.
        only_heading: The heading of the column that gave them, if there is one metric and the column holds nothing
            else.
        remarks: Which columns were used, and what gave no truth.
        problems: What the user should be warned of.
    """

    by_case: dict[str, dict[str, float]]
    only_heading: str | None
    remarks: list[str]
    problems: set[Problem]


@dataclass(frozen=True)
class _TruthCell:
    """A cell that holds one case's truth of one metric."""

    case: str
    column: TruthColumn
    value: WrittenValue


def read_measured_values(
    rows: CaseRows, quantities: Mapping[str, Quantity], stated: Sequence[str] = ()
) -> MeasuredValues:
    """Read each case's truths from its rows.

    Args:
        rows: The table, joined to the cases.
        quantities: The metrics by their names.
        stated: The words of ``--truth``. Without them the columns are known by their headings.

    Raises:
        ValueError: If the table has no truths, a cell cannot be read, or a case has two different truths of a metric.
    """
    table = rows.table
    cells = list(_find_truth_cells(rows, quantities, _choose_columns(rows, quantities, stated)))
    if not cells:
        raise ValueError(
            f"{table.name} has no values for {list_names(quantities)}. {table.list_columns()} "
            f"{advise_truth(table, quantities)}"
        )

    numbers = read_numbers([cell.value for cell in cells], table.separator)
    by_case: dict[str, dict[str, float]] = {}
    numbers_by_column: dict[TruthColumn, list[float]] = {}
    for cell, number in zip(cells, numbers, strict=True):
        _add_truth(by_case.setdefault(cell.case, {}), cell, number, quantities[cell.column.metric], table)
        numbers_by_column.setdefault(cell.column, []).append(number)

    used_columns = list(numbers_by_column)
    remarks = [_describe_columns(table, used_columns, quantities)]
    remarks += _describe_unused_rows(rows, used_columns, quantities)
    unmeasured = [case for case in rows.by_case if case not in by_case]
    if unmeasured:
        remarks.append(f"{len(unmeasured)} predictions have a row and no value in it: {list_names(unmeasured, 20)}.")
    only_heading = None
    if len(quantities) == len(used_columns) == 1 and used_columns[0].structure_column is None:
        only_heading = table.headings[used_columns[0].column]
    return MeasuredValues(by_case, only_heading, remarks, set(_find_doubts(table, numbers_by_column, quantities)))


def _choose_columns(rows: CaseRows, quantities: Mapping[str, Quantity], stated: Sequence[str]) -> list[TruthColumn]:
    """Take the stated columns or guess them, and refuse a table in which several cases share a row."""
    table = rows.table
    if rows.has_shared_rows:
        raise ValueError(
            f"{table.name} can be joined only on {list_names(rows.columns)}, which several cases share, so a value "
            f"would be the truth of them all. Name each of the pattern's fields as a column. {table.list_columns()}"
        )
    if not stated:
        return guess_columns(table, quantities, rows.columns)
    is_long = any(len(case_rows) > 1 for case_rows in rows.by_case.values())
    return resolve_stated_columns(table, quantities, stated, is_long)


def _add_truth(truths: dict[str, float], cell: _TruthCell, number: float, quantity: Quantity, table: Table) -> None:
    """Convert a cell's number, and add it to its case's ``truths``. A truth may be repeated, but not contradicted."""
    metric = cell.column.metric
    truth = convert_to_unit(number, cell.value, metric, quantity.unit)
    if quantity.is_whole and truth % 1:
        raise cell.value.make_error("is not a whole number. Correct it, or leave it empty.")
    first_truth = truths.setdefault(metric, truth)
    if not math.isclose(first_truth, truth):
        raise ValueError(
            f"{cell.value.where} gives {cell.case!r} a second {metric!r}. Keep one row, or name one column with "
            f"--truth. {table.list_columns()}"
        )


def _find_truth_cells(
    rows: CaseRows, quantities: Mapping[str, Quantity], columns: Sequence[TruthColumn]
) -> Iterator[_TruthCell]:
    """Yield each column's cells that hold a truth: not missing, and in a row about that structure and that measure."""
    table = rows.table
    unit_column = table.find_first_column(UNIT_COLUMNS)
    measure_column = table.find_first_column(MEASURE_COLUMNS)
    for column in columns:
        quantity = quantities[column.metric]
        for used_column in (column.column, column.structure_column, unit_column):
            if used_column:
                table.check_single(used_column)
        for case, case_rows in rows.by_case.items():
            for row in case_rows:
                text = row.cells[column.column]
                if is_missing(text) or not column.holds_value_of(quantity, row.cells):
                    continue
                if measure_column and names_another_measure(normalise_name(row.cells[measure_column]), quantity):
                    continue
                unit = column.unit
                if not unit and unit_column:
                    unit = row.cells[unit_column]
                yield _TruthCell(case, column, WrittenValue(table.describe_row(row), text, unit))


def _describe_columns(table: Table, columns: Sequence[TruthColumn], quantities: Mapping[str, Quantity]) -> str:
    """Say which columns gave the truths of which metrics, and in which units."""
    metrics_by_source: dict[str, list[str]] = {}
    unit_column = table.find_first_column(UNIT_COLUMNS)
    for column in columns:
        quantity = quantities[column.metric]
        source = repr(table.headings[column.column])
        if column.unit:
            source += f" in {column.unit}"
        elif unit_column:
            source += f" in the unit of {table.headings[unit_column]!r}"
        elif not quantity.is_whole and quantity.unit:
            source += f" in {quantity.unit}, unless a cell says otherwise,"
        if column.structure_column is not None:
            source += f" by {table.headings[column.structure_column]!r}"
        metrics_by_source.setdefault(source, []).append(column.metric)
    sources = [f"{source} for {list_names(metrics)}" for source, metrics in metrics_by_source.items()]
    return f"the truths are the column {'; '.join(sources)}."


def _describe_unused_rows(
    rows: CaseRows, columns: Sequence[TruthColumn], quantities: Mapping[str, Quantity]
) -> list[str]:
    """Return a remark on a long table's other structures, if it has any, since one may be a slip of the pen."""
    structure_columns = [column.structure_column for column in columns if column.structure_column]
    if not structure_columns:
        return []
    joined_rows = chain.from_iterable(rows.by_case.values())
    structures = dict.fromkeys(row.cells[structure_columns[0]] for row in joined_rows)
    unused = []
    for structure in structures:
        if not any(quantity.is_about(structure) for quantity in quantities.values()):
            unused.append(repr(structure))
    if not unused:
        return []
    return [f"the rows about {list_names(unused, 20)} are not read, since that is not measured."]


def _find_doubts(
    table: Table, numbers_by_column: Mapping[TruthColumn, list[float]], quantities: Mapping[str, Quantity]
) -> Iterator[Problem]:
    """Yield a warning for each value that looks like a code for "missing", and for each column that may be wrong."""
    for column, numbers in numbers_by_column.items():
        heading = table.headings[column.column]
        quantity = quantities[column.metric]
        for code, count in find_missing_value_codes(numbers).items():
            yield Problem(
                f"The column {heading!r} gives {count} of {len(numbers)} cases the value {code:g}, which looks like a "
                "code for a missing value, and is taken for their truth. If it is a code, leave those cells empty."
            )
        if column.is_a_last_resort:
            yield Problem(
                f"The column {heading!r} is taken for the {quantity.measure}, only since the table has no other. If it "
                f"is that, say so with --truth {column.column}."
            )
        if names_another_measure(column.column, quantity):
            yield Problem(
                f"The column {heading!r} is taken for the {quantity.measure}, as --truth says, though its heading "
                "names another measure. If that is a mistake, choose the column or --measure anew."
            )

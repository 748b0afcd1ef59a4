"""The truths in a table of measured values, in the metrics' own units."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from lightning_compass._wording import list_names, normalise_name
from lightning_compass.files.case_rows import CaseRows
from lightning_compass.files.cell_values import WrittenValue, convert, evident_codes, is_missing, read_numbers
from lightning_compass.files.tables import Table
from lightning_compass.files.truth_columns import (
    MEASURE_COLUMNS,
    UNIT_COLUMNS,
    Quantity,
    TruthColumn,
    advise_truth,
    guessed_columns,
    names_another_measure,
    stated_columns,
)
from lightning_compass.problems import Problem


@dataclass(frozen=True)
class MeasuredValues:
    """
    Attributes:
        by_case: Each metric's value. What was not measured is left out.
        only_heading: That of the column which gave them, if there is one metric and the column holds nothing else.
        remarks: Which columns were used, and what gave no truth.
        problems: What the user should be warned of.
    """

    by_case: dict[str, dict[str, float]]
    only_heading: str | None
    remarks: list[str]
    problems: set[Problem]


@dataclass(frozen=True)
class _Entry:
    case: str
    column: TruthColumn
    value: WrittenValue


def read_measured_values(
    rows: CaseRows, quantities: Mapping[str, Quantity], stated: Sequence[str] = ()
) -> MeasuredValues:
    """``stated`` has the words of ``--truth``. Without them the columns are known by their headings."""
    table = rows.table
    if rows.has_shared_rows:
        raise ValueError(
            f"{table.name} can be joined only on {list_names(rows.columns)}, which several cases share, so a value "
            f"would be the truth of them all. Name each of the pattern's fields as a column. {table.list_columns()}"
        )
    if stated:
        is_long = any(len(own_rows) > 1 for own_rows in rows.by_case.values())
        columns = stated_columns(table, quantities, stated, is_long)
    else:
        columns = guessed_columns(table, quantities, rows.columns)
    entries = list(_entries(rows, quantities, columns))
    if not entries:
        raise ValueError(
            f"{table.name} has no values for {list_names(quantities)}. {table.list_columns()} "
            f"{advise_truth(table, quantities)}"
        )

    numbers = read_numbers([entry.value for entry in entries], table.separator)
    by_case: dict[str, dict[str, float]] = {}
    numbers_by_column: dict[TruthColumn, list[float]] = {}
    for entry, number in zip(entries, numbers, strict=True):
        metric = entry.column.metric
        truth = convert(number, entry.value, metric, quantities[metric].unit)
        if quantities[metric].is_whole and truth % 1:
            raise entry.value.error("is not a whole number. Correct it, or leave it empty.")
        if not math.isclose(by_case.setdefault(entry.case, {}).setdefault(metric, truth), truth):
            raise ValueError(
                f"{entry.value.place} gives {entry.case!r} a second {metric!r}. Keep one row, or name one column with "
                f"--truth. {table.list_columns()}"
            )
        numbers_by_column.setdefault(entry.column, []).append(number)

    used_columns = list(numbers_by_column)
    remarks = [_describe(table, used_columns, quantities), *_unused_rows(rows, used_columns, quantities)]
    if unmeasured := [case for case in rows.by_case if case not in by_case]:
        remarks.append(f"{len(unmeasured)} predictions have a row and no value in it: {list_names(unmeasured, 20)}.")
    only_heading = None
    if len(quantities) == len(used_columns) == 1 and used_columns[0].structure_column is None:
        only_heading = table.headings[used_columns[0].column]
    return MeasuredValues(by_case, only_heading, remarks, set(_doubts(table, numbers_by_column, quantities)))


def _entries(rows: CaseRows, quantities: Mapping[str, Quantity], columns: Sequence[TruthColumn]) -> Iterator[_Entry]:
    table = rows.table
    unit_column = table.first_of(UNIT_COLUMNS)
    measure_column = table.first_of(MEASURE_COLUMNS)
    for column in columns:
        quantity = quantities[column.metric]
        for used in filter(None, (column.column, column.structure_column, unit_column)):
            table.check_single(used)
        for case, own_rows in rows.by_case.items():
            for row in own_rows:
                text = row.cells[column.column]
                if is_missing(text) or not column.holds_value_of(quantity, row.cells):
                    continue
                if measure_column and names_another_measure(normalise_name(row.cells[measure_column]), quantity):
                    continue
                unit = column.unit or (row.cells[unit_column] if unit_column else "")
                yield _Entry(case, column, WrittenValue(table.place(row), text, unit))


def _describe(table: Table, columns: Sequence[TruthColumn], quantities: Mapping[str, Quantity]) -> str:
    metrics_by_source: dict[str, list[str]] = {}
    for column in columns:
        source = repr(table.headings[column.column])
        if column.unit:
            source += f" in {column.unit}"
        elif unit_column := table.first_of(UNIT_COLUMNS):
            source += f" in the unit of {table.headings[unit_column]!r}"
        elif not quantities[column.metric].is_whole and quantities[column.metric].unit:
            source += f" in {quantities[column.metric].unit}, unless a cell says otherwise,"
        if column.structure_column is not None:
            source += f" by {table.headings[column.structure_column]!r}"
        metrics_by_source.setdefault(source, []).append(column.metric)
    sources = [f"{source} for {list_names(metrics)}" for source, metrics in metrics_by_source.items()]
    return f"the truths are the column {'; '.join(sources)}."


def _unused_rows(rows: CaseRows, columns: Sequence[TruthColumn], quantities: Mapping[str, Quantity]) -> list[str]:
    """A remark on a long table's other structures, since one of them may be a slip of the pen."""
    structure_column = next((column.structure_column for column in columns if column.structure_column), None)
    if structure_column is None:
        return []
    named = dict.fromkeys(row.cells[structure_column] for own_rows in rows.by_case.values() for row in own_rows)
    others = [repr(name) for name in named if not any(quantity.is_about(name) for quantity in quantities.values())]
    return [f"the rows about {list_names(others, 20)} are not read, since that is not measured."] if others else []


def _doubts(
    table: Table, numbers_by_column: Mapping[TruthColumn, list[float]], quantities: Mapping[str, Quantity]
) -> Iterator[Problem]:
    for column, numbers in numbers_by_column.items():
        heading, quantity = table.headings[column.column], quantities[column.metric]
        for code, count in evident_codes(numbers).items():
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

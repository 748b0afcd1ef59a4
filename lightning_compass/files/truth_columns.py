"""Choosing the columns of a table that hold the truths: those that the user states, or those whose headings say so.

A table is *wide*, with a column for each metric, or *long*, with a column that names each row's structure. A wrong
column would calibrate on the wrong numbers without any error. So a heading that names another measure is never taken
unasked, and the errors say how to state the column with ``--truth``. Start with `resolve_stated_columns` and
`guess_columns`.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from lightning_compass._wording import list_names, normalise_name
from lightning_compass.files.cell_values import is_unit
from lightning_compass.files.tables import CASE_COLUMNS, INDEX_COLUMN, Table, to_column_name
from lightning_compass.measure.identity import PATIENT_COLUMNS

_SEGMENT_COLUMNS = ("segment", "segment_name")
"""The columns that name a row's segment, as in 3D Slicer's export."""
_SURE_STRUCTURE_COLUMNS = ("metric", "structure", *_SEGMENT_COLUMNS)
"""The columns that can only say which structure a row is about."""
_STRUCTURE_COLUMNS = (*_SURE_STRUCTURE_COLUMNS, "organ", "label")
"""All columns that may say so. The last two may also say where a lesion lies, or give a diagnosis."""
MEASURE_COLUMNS = ("measure", "metric", "parameter")
"""The columns that may say which measure a row holds."""
UNIT_COLUMNS = ("unit", "units")
"""The columns that may give a row's unit."""
_PLAIN_WORDS = ("value", "truth", "true", "ground", "gt", "measured", "measurement", "manual", "reference", "ref")
"""The words of a heading that only say that it holds the truth, and not of what."""
_MEASURE_WORDS = {
    "volume": ("volume", "vol"),
    "area": ("area",),
    "diameter": ("diameter", "diam", "length", "width", "height", "depth", "axis", "radius", "thickness", "recist"),
    "perimeter": ("perimeter", "circumference"),
    "surface": ("surface",),
    "count": ("count", "number", "num", "n"),
    "intensity": ("intensity", "density", "attenuation", "hu", "suv", "adc"),
    "weight": ("weight",),
}
"""The words by which a heading may name each measure."""


@dataclass(frozen=True)
class Quantity:
    """A metric as a table may know it.

    Attributes:
        names: What it may be called, as `normalise_name` gives it.
        measure: What is measured of the structure, such as ``volume``.
        unit: The metric's unit, to which its truths are converted.
        is_whole: Whether its values are whole numbers, as a count's are.
        structure: The `normalise_name` of its structure.
        has_name: Whether the masks or the user named that structure. If not, any heading will do.
    """

    names: tuple[str, ...]
    measure: str
    unit: str
    is_whole: bool = False
    structure: str = ""
    has_name: bool = True

    def is_about(self, structure: str) -> bool:
        """Return whether a cell of a long table's column of structures names this metric, or its structure."""
        return normalise_name(structure) in self.names or normalise_name(f"{structure} {self.measure}") in self.names


@dataclass(frozen=True)
class TruthColumn:
    """Where one metric's truths are in a table.

    Attributes:
        metric: The metric's name.
        column: The column of its values.
        unit: The unit that the heading gives, if any.
        structure_column: In a long table, the column that says which rows are about this metric.
        is_general: Whether the heading names no measure, so that those rows must name the metric in full.
        is_a_last_resort: Whether it is taken only since the table has no other column.
    """

    metric: str
    column: str
    unit: str
    structure_column: str | None = None
    is_general: bool = False
    is_a_last_resort: bool = False

    def holds_value_of(self, quantity: Quantity, cells: Mapping[str, str]) -> bool:
        """Return whether the row with these cells is about the metric. In a wide table every row is."""
        if self.structure_column is None:
            return True
        structure = cells[self.structure_column]
        if self.is_general:
            return normalise_name(structure) in quantity.names
        return quantity.is_about(structure)


def resolve_stated_columns(
    table: Table, quantities: Mapping[str, Quantity], words: Sequence[str], is_long: bool
) -> list[TruthColumn]:
    """Find the columns that the user has stated, and the metrics whose truths they hold.

    Args:
        table: The table.
        quantities: The metrics by their names.
        words: The words of ``--truth``. Each is ``COLUMN`` or ``STRUCTURE=COLUMN``.
        is_long: Whether some case has several rows.
    """
    structure_column = _find_relevant_structure_column(table, quantities.values())
    columns = []
    for word in words:
        target, heading = _split_target_and_heading(word, table)
        column = table.require(heading)
        if target:
            metrics = [_find_metric(target, quantities)]
        elif structure_column is None:
            metrics = [_require_only_metric(table, quantities, heading)]
        elif structure_column == "metric" or len({quantity.measure for quantity in quantities.values()}) == 1:
            metrics = list(quantities)
        else:
            raise _make_unclear_metric_error(heading, quantities)
        # If the user has named the structure and each case has one row, a column such as "organ" picks no rows.
        takes_every_row = bool(target) and not is_long and structure_column not in _SURE_STRUCTURE_COLUMNS
        for metric in metrics:
            unit = _find_unit_of_stated_column(table.headings[column], quantities[metric])
            columns.append(TruthColumn(metric, column, unit, None if takes_every_row else structure_column))
    return columns


def guess_columns(table: Table, quantities: Mapping[str, Quantity], id_columns: Collection[str]) -> list[TruthColumn]:
    """Find the columns whose headings name a metric. If there is just one, a heading such as ``value`` will do too.

    Args:
        table: The table.
        quantities: The metrics by their names.
        id_columns: The columns on which the table is joined to the cases, which hold no truths.
    """
    metric_by_name = {}
    for metric, quantity in quantities.items():
        for name in quantity.names:
            metric_by_name[name] = metric
    measures = {quantity.measure for quantity in quantities.values()}
    only_metric = next(iter(quantities)) if len(quantities) == 1 else None
    is_unnamed = only_metric is not None and not quantities[only_metric].has_name

    structure_column = table.find_first_column(_STRUCTURE_COLUMNS)
    excluded = {structure_column, *UNIT_COLUMNS, *id_columns, INDEX_COLUMN, *CASE_COLUMNS, *PATIENT_COLUMNS}
    candidates = [column for column in table.columns if column not in excluded]
    is_the_only_choice = is_unnamed and len(candidates) == 1
    if is_unnamed and _find_relevant_structure_column(table, quantities.values()) is None:
        _check_one_segment(table)
        structure_column = None  # such a column may hold a diagnosis

    columns = []
    for column in candidates:
        name, unit = _split_name_and_unit(column, metric_by_name)
        if _has_foreign_unit(table.headings[column], unit, quantities.values()):
            continue
        if structure_column is not None and (not name or name in measures):  # the values of a long table
            for metric, quantity in quantities.items():
                if name in ("", quantity.measure):
                    columns.append(TruthColumn(metric, column, unit, structure_column, is_general=not name))
        elif name in metric_by_name:
            columns.append(TruthColumn(metric_by_name[name], column, unit))
        elif only_metric is not None and (not name or is_the_only_choice):
            quantity = quantities[only_metric]
            if not names_another_measure(name, quantity):
                is_a_last_resort = bool(name) and quantity.measure not in name and not unit
                columns.append(TruthColumn(only_metric, column, unit, is_a_last_resort=is_a_last_resort))
    return columns


def _has_foreign_unit(heading: str, unit: str, quantities: Collection[Quantity]) -> bool:
    """Return whether a column's unit rules out every metric, as in "liver (%)" or "liver (HU)" for volumes."""
    if "%" in heading and not any(quantity.unit == "%" for quantity in quantities):
        return True
    return all(names_another_measure(unit, quantity) for quantity in quantities)


def names_another_measure(column: str, quantity: Quantity) -> bool:
    """Return whether a column's name has the word of some measure, and none of the metric's own.

    It is false for a metric whose measure has no words here, since nothing can then be said.

    >>> volume = Quantity((), "volume", "mL")
    >>> [names_another_measure(column, volume) for column in ("longest_diameter", "gland_size", "volume_by_length")]
    [True, False, False]
    """
    wanted_measure = quantity.measure.split("_")[0]
    if column in quantity.names or wanted_measure not in _MEASURE_WORDS:
        return False
    words = set(column.split("_"))
    named_measures = {measure for measure, synonyms in _MEASURE_WORDS.items() if words.intersection(synonyms)}
    return bool(named_measures) and wanted_measure not in named_measures


def advise_truth(table: Table, quantities: Mapping[str, Quantity]) -> str:
    """Say how to state the truth with ``--truth``.

    The example has a column that names the first metric, if any does.
    """
    metric, quantity = next(iter(quantities.items()))
    words = {quantity.measure}
    if quantity.has_name:
        words.update(quantity.structure.split("_"))
    likely = [column for column in table.columns if words.issubset(column.split("_"))]
    example = likely[0] if likely else "COLUMN"
    if len(quantities) > 1:
        example = f"{metric}={example}"
    advice = f"Name the column that holds the truth, as in --truth {example}."

    structure_column = table.find_first_column(_STRUCTURE_COLUMNS)
    if structure_column is None:
        return advice
    return f"Its column {table.headings[structure_column]!r} holds {_list_values(table, structure_column)}. {advice}"


def _split_target_and_heading(word: str, table: Table) -> tuple[str, str]:
    """Split ``STRUCTURE=COLUMN``. The first is empty for a bare heading, which may hold an equals sign of its own."""
    if "=" not in word or word in table.headings.values():
        return "", word
    target, _, heading = word.partition("=")
    return target, heading


def _find_metric(target: str, quantities: Mapping[str, Quantity]) -> str:
    """Return the one metric that the user means by a metric's or a structure's name, or raise."""
    name = normalise_name(target)
    metrics = [metric for metric, quantity in quantities.items() if name in (*quantity.names, quantity.structure)]
    if len(metrics) == 1:
        return metrics[0]
    if metrics:
        raise ValueError(f"--truth {target}= could be for {list_names(metrics)}. Write one of those in its place.")
    raise ValueError(
        f"--truth names {target!r}, which is not measured. Choose from {list_names(quantities, 200)}; or give the "
        f"structure that name, as in --structures {target}=1."
    )


def _require_only_metric(table: Table, quantities: Mapping[str, Quantity], heading: str) -> str:
    """Return the metric of a column that was stated without one, in a table where no row names what is measured.

    Raises:
        ValueError: If there are several metrics, or the table says that its rows are about other structures.
    """
    if len(quantities) > 1:
        raise _make_unclear_metric_error(heading, quantities)
    ((metric, quantity),) = quantities.items()
    structure_column = table.find_first_column(_SURE_STRUCTURE_COLUMNS)
    if quantity.has_name and structure_column is not None:
        raise ValueError(
            f"No row of {table.name} is about {metric!r}: its column {table.headings[structure_column]!r} holds "
            f"{_list_values(table, structure_column)}. Rows are never added up. If each row is about it, pass "
            f"--truth {metric}={heading}."
        )
    _check_one_segment(table)
    return metric


def _make_unclear_metric_error(heading: str, quantities: Mapping[str, Quantity]) -> ValueError:
    return ValueError(
        f"--truth {heading} could be the truth of {list_names(quantities, 200)}. Say which, as in --truth "
        f"{next(iter(quantities))}={heading}; or join all labels into one structure with --structures NAME=any."
    )


def _find_relevant_structure_column(table: Table, quantities: Collection[Quantity]) -> str | None:
    """Return a long table's column of structures, if some of its rows are about what is measured."""
    column = table.find_first_column(_STRUCTURE_COLUMNS)
    if column is None:
        return None
    structures = {row.cells[column] for row in table.rows} - {""}
    for structure in structures:
        if any(quantity.is_about(structure) for quantity in quantities):
            return column
    return None


def _check_one_segment(table: Table) -> None:
    """Refuse a table of several segments, for masks that do not say which of them they show."""
    column = table.find_first_column(_SEGMENT_COLUMNS)
    if column is None:
        return
    segments = {normalise_name(row.cells[column]) for row in table.rows} - {""}
    if len(segments) > 1:
        raise ValueError(
            f"The column {table.headings[column]!r} of {table.name} holds {_list_values(table, column)}, and the masks "
            "do not say which of them they show. Name it, as in --structures NAME=1. If that column only says where it "
            "lies, pass --truth foreground=COLUMN."
        )


def _list_values(table: Table, column: str) -> str:
    """List a column's distinct values, for a message."""
    return list_names(dict.fromkeys(row.cells[column] for row in table.rows if row.cells[column]), 20)


def _split_name_and_unit(column: str, known: Collection[str]) -> tuple[str, str]:
    """Split a column's name into what it measures and its unit. One of the ``known`` names is never taken apart.

    The first is empty for a column that only says that it holds the values.

    >>> _split_name_and_unit("true_liver_volume_in_ml", {}), _split_name_and_unit("value", {})
    (('liver_volume', 'ml'), ('', ''))
    """
    if column in known:
        return column, ""
    words = column.split("_")
    unit = words.pop() if is_unit(words[-1]) else ""
    name = "_".join(words).removesuffix("_in")
    if name not in known:
        name = "_".join(word for word in name.split("_") if word not in _PLAIN_WORDS)
    return name, unit or _find_unit(column)


def _find_unit_of_stated_column(heading: str, quantity: Quantity) -> str:
    """Return the unit that the heading would give if the column had been guessed, or else any unit that it holds."""
    name, unit = _split_name_and_unit(to_column_name(heading), quantity.names)
    is_understood = name in ("", quantity.measure, *quantity.names) or to_column_name(heading).endswith(f"_in_{unit}")
    return unit if is_understood else _find_unit(heading)


def _find_unit(heading: str) -> str:
    """Return the last unit anywhere in a heading, or an empty string.

    A single letter counts only in brackets, since ``kidney_L`` is not in litres.

    >>> [_find_unit(heading) for heading in ("Volume mm3 (LM)", "Lung (L)", "kidney_L")]
    ['mm3', 'l', '']
    """
    bracketed_letters = re.findall(r"[(\[]\s*(\w)\s*[)\]]", heading.casefold())
    for word in reversed(to_column_name(heading).split("_")):
        if (len(word) > 1 or word in bracketed_letters) and is_unit(word):
            return word
    return ""

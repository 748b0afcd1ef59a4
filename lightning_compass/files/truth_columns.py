"""Which columns of a table hold the truths: those that the user states, or those whose headings say so.

A table is wide, with a column for each metric, or long, with a column that names each row's structure.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from lightning_compass._wording import list_names, normalise_name
from lightning_compass.files.cell_values import is_unit
from lightning_compass.files.tables import CASE_COLUMNS, INDEX_COLUMN, Table, column_name
from lightning_compass.measure.identity import PATIENT_COLUMNS

_SEGMENT_COLUMNS = ("segment", "segment_name")
_SURE_STRUCTURE_COLUMNS = ("metric", "structure", *_SEGMENT_COLUMNS)
_STRUCTURE_COLUMNS = (*_SURE_STRUCTURE_COLUMNS, "organ", "label")
"""The last two may also say where a lesion lies, or give a diagnosis."""
MEASURE_COLUMNS = ("measure", "metric", "parameter")
UNIT_COLUMNS = ("unit", "units")
_PLAIN_WORDS = ("value", "truth", "true", "ground", "gt", "measured", "measurement", "manual", "reference", "ref")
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


@dataclass(frozen=True)
class Quantity:
    """A metric as a table may know it.

    Attributes:
        names: What it may be called, as `normalise_name` gives it.
        measure: Such as ``volume``.
        structure: The `normalise_name` of its structure. If that has no name of its own, any heading will do.
    """

    names: tuple[str, ...]
    measure: str
    unit: str
    is_whole: bool = False
    structure: str = ""
    has_name: bool = True

    def is_about(self, structure: str) -> bool:
        """For a cell of a long table's column of structures."""
        return normalise_name(structure) in self.names or normalise_name(f"{structure} {self.measure}") in self.names


@dataclass(frozen=True)
class TruthColumn:
    """One metric's values.

    Attributes:
        unit: That which the heading gives, if any.
        structure_column: In a long table, the column that says which rows are about this metric.
        is_general: The heading names no measure, so those rows must name the metric in full.
        is_a_last_resort: It is taken only since the table has no other column.
    """

    metric: str
    column: str
    unit: str
    structure_column: str | None = None
    is_general: bool = False
    is_a_last_resort: bool = False

    def holds_value_of(self, quantity: Quantity, cells: Mapping[str, str]) -> bool:
        if self.structure_column is None:
            return True
        structure = cells[self.structure_column]
        return normalise_name(structure) in quantity.names if self.is_general else quantity.is_about(structure)


def stated_columns(
    table: Table, quantities: Mapping[str, Quantity], words: Sequence[str], is_long: bool
) -> list[TruthColumn]:
    """Each word of ``--truth`` is ``COLUMN`` or ``STRUCTURE=COLUMN``. ``is_long`` if a case has several rows."""
    structure_column = _column_that_names_some(table, quantities.values())
    columns = []
    for word in words:
        target, heading = _target_and_heading(word, table)
        column = table.require(heading)
        if target:
            metrics = [_metric_called(target, quantities)]
        elif structure_column is None:
            metrics = [_only_metric(table, quantities, heading)]
        elif structure_column == "metric" or len({quantity.measure for quantity in quantities.values()}) == 1:
            metrics = list(quantities)
        else:
            raise _unclear_metric(heading, quantities)
        is_whole_column = bool(target) and not is_long and structure_column not in _SURE_STRUCTURE_COLUMNS
        for metric in metrics:
            unit = _unit_of_stated(table.headings[column], quantities[metric])
            columns.append(TruthColumn(metric, column, unit, None if is_whole_column else structure_column))
    return columns


def guessed_columns(table: Table, quantities: Mapping[str, Quantity], id_columns: Collection[str]) -> list[TruthColumn]:
    """Those whose headings name a metric. Where there is one metric, a plain heading such as ``value`` will do too."""
    metric_by_name = {name: metric for metric, quantity in quantities.items() for name in quantity.names}
    measures = {quantity.measure for quantity in quantities.values()}
    only_metric = next(iter(quantities)) if len(quantities) == 1 else None
    is_unnamed = only_metric is not None and not quantities[only_metric].has_name

    structure_column = table.first_of(_STRUCTURE_COLUMNS)
    others = {structure_column, *UNIT_COLUMNS, *id_columns, INDEX_COLUMN, *CASE_COLUMNS, *PATIENT_COLUMNS}
    candidates = [column for column in table.columns if column not in others]
    if is_unnamed and _column_that_names_some(table, quantities.values()) is None:
        _check_one_segment(table)
        structure_column = None  # such a column may hold a diagnosis

    columns = []
    for column in candidates:
        if "%" in table.headings[column] and not any(quantity.unit == "%" for quantity in quantities.values()):
            continue
        name, unit = _name_and_unit(column, metric_by_name)
        if all(names_another_measure(unit, quantity) for quantity in quantities.values()):  # such as "liver (HU)"
            continue
        if structure_column is not None and (not name or name in measures):
            metrics = [metric for metric, quantity in quantities.items() if name in ("", quantity.measure)]
            columns += [TruthColumn(metric, column, unit, structure_column, not name) for metric in metrics]
        elif name in metric_by_name:
            columns.append(TruthColumn(metric_by_name[name], column, unit))
        elif only_metric is not None:
            is_the_only_choice = is_unnamed and len(candidates) == 1
            if (not name or is_the_only_choice) and not names_another_measure(name, quantities[only_metric]):
                is_a_last_resort = bool(name) and quantities[only_metric].measure not in name and not unit
                columns.append(TruthColumn(only_metric, column, unit, is_a_last_resort=is_a_last_resort))
    return columns


def names_another_measure(column: str, quantity: Quantity) -> bool:
    """
    >>> volume = Quantity((), "volume", "mL")
    >>> [names_another_measure(column, volume) for column in ("longest_diameter", "gland_size", "volume_by_length")]
    [True, False, False]
    """
    words = set(column.split("_"))
    named = {measure for measure, own_words in _MEASURE_WORDS.items() if words.intersection(own_words)}
    own_measure = quantity.measure.split("_")[0]
    return column not in quantity.names and bool(named) and own_measure in _MEASURE_WORDS and own_measure not in named


def advise_truth(table: Table, quantities: Mapping[str, Quantity]) -> str:
    """The explicit setting, with a column that names the measure if there is one."""
    metric, quantity = next(iter(quantities.items()))
    words = {quantity.measure, *(quantity.structure.split("_") if quantity.has_name else ())}
    likely = [column for column in table.columns if words <= set(column.split("_"))]
    word = likely[0] if likely else "COLUMN"
    if len(quantities) > 1:
        word = f"{metric}={word}"
    advice = f"Name the column that holds the truth, as in --truth {word}."
    if (structure_column := table.first_of(_STRUCTURE_COLUMNS)) is None:
        return advice
    return f"Its column {table.headings[structure_column]!r} holds {_values_in(table, structure_column)}. {advice}"


def _target_and_heading(word: str, table: Table) -> tuple[str, str]:
    """A heading may hold an equals sign of its own."""
    if "=" not in word or word in table.headings.values():
        return "", word
    target, _, heading = word.partition("=")
    return target, heading


def _metric_called(target: str, quantities: Mapping[str, Quantity]) -> str:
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


def _only_metric(table: Table, quantities: Mapping[str, Quantity], heading: str) -> str:
    if len(quantities) > 1:
        raise _unclear_metric(heading, quantities)
    ((metric, quantity),) = quantities.items()
    structure_column = table.first_of(_SURE_STRUCTURE_COLUMNS)
    if quantity.has_name and structure_column is not None:
        raise ValueError(
            f"No row of {table.name} is about {metric!r}: its column {table.headings[structure_column]!r} holds "
            f"{_values_in(table, structure_column)}. Rows are never added up. If each row is about it, pass "
            f"--truth {metric}={heading}."
        )
    _check_one_segment(table)
    return metric


def _unclear_metric(heading: str, quantities: Mapping[str, Quantity]) -> ValueError:
    return ValueError(
        f"--truth {heading} could be the truth of {list_names(quantities, 200)}. Say which, as in --truth "
        f"{next(iter(quantities))}={heading}; or join all labels into one structure with --structures NAME=any."
    )


def _column_that_names_some(table: Table, quantities: Collection[Quantity]) -> str | None:
    """A long table's column of structures, if some of its rows are about what is measured."""
    column = table.first_of(_STRUCTURE_COLUMNS)
    if column is None:
        return None
    structures = {row.cells[column] for row in table.rows} - {""}
    return column if any(quantity.is_about(name) for name in structures for quantity in quantities) else None


def _check_one_segment(table: Table) -> None:
    """For masks that name no structure."""
    column = table.first_of(_SEGMENT_COLUMNS)
    if column is not None and len({normalise_name(row.cells[column]) for row in table.rows} - {""}) > 1:
        raise ValueError(
            f"The column {table.headings[column]!r} of {table.name} holds {_values_in(table, column)}, and the masks "
            "do not say which of them they show. Name it, as in --structures NAME=1. If that column only says where it "
            "lies, pass --truth foreground=COLUMN."
        )


def _values_in(table: Table, column: str) -> str:
    return list_names(dict.fromkeys(row.cells[column] for row in table.rows if row.cells[column]), 20)


def _name_and_unit(column: str, known: Collection[str]) -> tuple[str, str]:
    """The name is empty for a column that only says that it holds the values.

    >>> _name_and_unit("true_liver_volume_in_ml", {}), _name_and_unit("value", {})
    (('liver_volume', 'ml'), ('', ''))
    """
    if column in known:
        return column, ""
    words = column.split("_")
    unit = words.pop() if is_unit(words[-1]) else ""
    name = "_".join(words).removesuffix("_in")
    if name not in known:
        name = "_".join(word for word in name.split("_") if word not in _PLAIN_WORDS)
    return name, unit or _unit_in(column)


def _unit_of_stated(heading: str, quantity: Quantity) -> str:
    """That which the heading would give if the column had been guessed, or else any that it holds."""
    name, unit = _name_and_unit(column_name(heading), quantity.names)
    is_understood = name in ("", quantity.measure, *quantity.names) or column_name(heading).endswith(f"_in_{unit}")
    return unit if is_understood else _unit_in(heading)


def _unit_in(heading: str) -> str:
    """Anywhere in a heading. A single letter counts only in brackets, since ``kidney_L`` is not in litres.

    >>> [_unit_in(heading) for heading in ("Volume mm3 (LM)", "Lung (L)", "kidney_L")]
    ['mm3', 'l', '']
    """
    bracketed = re.findall(r"[(\[]\s*(\w)\s*[)\]]", heading.casefold())
    words = [word for word in column_name(heading).split("_") if len(word) > 1 or word in bracketed]
    return next((word for word in reversed(words) if is_unit(word)), "")

"""Reading the columns by which a test's cases are divided: the calibration's groups, and any that ``by=`` asks for."""

from collections.abc import Mapping, Sequence
from typing import Any

from lightning_compass._wording import as_label, list_names, normalise_name
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.results import check_series_order
from lightning_compass.measure.given.table import as_cell_text, find_column, has_named_index
from lightning_compass.measure.rows import NO_VALUE
from lightning_compass.report.latest import is_numbered_as_loaded
from lightning_compass.settings import Settings

By = str | Sequence[str] | Mapping[str, Any] | None
"""As users give it: the names of columns of the test's table, or a mapping from headings to the columns themselves."""


def read_columns(by: By, results: Results, settings: Settings) -> dict[str, list[str]]:
    """Return for each heading the value of every tested case. A column that repeats the groups is given once."""
    columns = {}
    if settings.guarantee.is_grouped:
        columns[_name_groups(settings.guarantee)] = results.groups
    if len(results.position.loader.unique()) > 1:
        columns["loader"] = [str(loader) for loader in results.position.loader.tolist()]
    if isinstance(by, Mapping):
        asked = {str(heading): _read_given(heading, values, results, settings) for heading, values in by.items()}
    else:
        asked = {heading: _read_from_table(heading, results) for heading in _list_headings(by)}
    known = {normalise_name(heading): values for heading, values in columns.items()}
    for heading, values in asked.items():
        if known.get(normalise_name(heading)) != values:
            columns[f"{heading}, as given" if heading in columns else heading] = values
    return columns


def _name_groups(guarantee: Guarantee) -> str:
    parts = []
    if guarantee.group is not None:
        parts.append(guarantee.group if isinstance(guarantee.group, str) else "group")
    if guarantee.size_bins:
        parts.append("size bin")
    return " and ".join(parts)


def _list_headings(by: Any) -> list[str]:
    if by is None:
        return []
    headings = [by] if isinstance(by, str) else by
    if not isinstance(headings, list | tuple) or not all(isinstance(heading, str) for heading in headings):
        raise TypeError(
            "by= takes a column's name, or a list of such names. To give the values themselves, put them under a "
            "heading, as in by={'site': values}."
        )
    return list(headings)


def _read_from_table(heading: str, results: Results) -> list[str]:
    cells = results.cells or [{}]
    key = find_column(heading, {key: key for key in cells[0]})
    if key is None:
        found = "the test had no table"
        if cells[0]:
            found = f"the test's table has only the columns {list_names(cells[0], 50)}"
        raise ValueError(
            f"by= names the column {heading!r}, and {found}. Give each tested case's value yourself, as in "
            f"by={{{heading!r}: values}}, or give a Calibrator's test a table= that has it."
        )
    return [row[key] for row in cells]


def _read_given(heading: str, values: Any, results: Results, settings: Settings) -> list[str]:
    """Read a column that the user gave, as a mapping from the cases' names or as values in the cases' order."""
    names = results.names
    is_by_name = isinstance(values, Mapping) or has_named_index(values)
    if is_numbered_as_loaded(results) or not (is_by_name or results.position.is_item_known.all()):
        raise ValueError(
            f"The test's loader shuffles, or does not show its order, so the values of {heading!r} in by= could be "
            "given to the wrong cases. Test with shuffle=False. Or, if the cases have names, give a mapping from those."
        )
    if is_by_name:
        return _read_by_name(heading, values, names)

    as_mapping = f"Give a mapping from the cases' names, which begin {list_names(names, 3)}."
    if settings.case is not None:
        raise ValueError(f"With case=, the cases are not in the order of the data, so by= takes no list. {as_mapping}")
    if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != len(names):
        raise ValueError(
            f"by= must give {heading!r} a value for each of the {len(names)} tested cases, in their order. Skipped "
            f"cases and further readings of an image are not among them. {as_mapping}"
        )
    check_series_order(values, names, f"{heading!r} in by=")
    return [as_cell_text(value) for value in values]


def _read_by_name(heading: str, values: Any, names: list[str]) -> list[str]:
    by_name: dict[str, str] = {}
    for name, value in values.items():
        if by_name.setdefault(as_label(name), as_cell_text(value)) != as_cell_text(value):
            raise ValueError(f"by= gives the case {name!r} two values of {heading!r}. Keep one.")
    if by_name.keys().isdisjoint(names):
        raise ValueError(
            f"The values of {heading!r} in by= are for {list_names(by_name, 3)}, and the tested cases are called "
            f"{list_names(names, 3)}. Use those names, or give a list in the cases' order."
        )
    return [by_name.get(name, NO_VALUE) for name in names]

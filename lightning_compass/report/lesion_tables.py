"""The predicted lesions as a table: in a file that a spreadsheet opens safely, and in the page."""

import math
from collections.abc import Iterator, Sequence
from html import escape
from itertools import chain
from pathlib import Path
from typing import Any

from lightning_compass.conformal.lesion_results import LesionIntervals
from lightning_compass.measure.rows import where
from lightning_compass.report.cases import number
from lightning_compass.report.table_files import safe_text, write_table

MOST_LISTED = 50
"""The lesions of one scan that the page lists. Thousands of specks would make it too slow to open."""


def write_lesions(path: Path, lesions: LesionIntervals) -> None:
    """With the columns of `LesionIntervals.to_pandas`."""
    columns = lesions.columns()

    def as_cell(value: Any) -> Any:
        if isinstance(value, str):
            return safe_text(value, path)
        return "" if math.isnan(value) else value

    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    write_table(path, chain([list(columns)], ([as_cell(value) for value in row] for row in rows)))


def lesion_table(lesions: LesionIntervals, case_names: Sequence[str]) -> Iterator[str]:
    """HTML, with a row for each lesion and three columns for each metric."""
    listed = where(lesions.number <= MOST_LISTED).tolist()
    if len(listed) < len(lesions):
        yield f"<p>Only the {MOST_LISTED} largest of each scan are listed: {len(listed):,} of {len(lesions):,}.</p>"

    headings = ["Lesion"]
    columns = [lesions.number.tolist()]
    for name, interval in lesions.intervals.items():
        headings += [f"{name} ({interval.unit})", "Lower", "Upper"]
        columns += [values.tolist() for values in (interval.estimate, interval.lower, interval.upper)]
    numbers = "".join(f'<th class="number"><button>{escape(heading)}</button></th>' for heading in headings)
    centre = f'<th class="number">Centre ({", ".join("ijk"[: lesions.dims])})</th>'
    yield f'<table class="cases"><thead><tr><th><button>Case</button></th>{numbers}{centre}</tr></thead><tbody>'

    case_rows, centres = lesions.case_rows.tolist(), lesions.centre[:, : lesions.dims].tolist()
    for row in listed:
        name = case_names[case_rows[row]]
        if lesions.scans is not None:
            name += f", scan {lesions.scans[row]}"
        values = [column[row] for column in columns]
        cells = "".join(f'<td class="number" data-value="{value:.9g}">{number(value)}</td>' for value in values)
        indices = ", ".join(f"{index:.0f}" for index in centres[row])
        yield f'<tr><td><bdi>{escape(name)}</bdi></td>{cells}<td class="number">{indices}</td></tr>\n'
    yield "</tbody></table>"

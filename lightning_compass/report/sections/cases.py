"""Listing the predicted cases and their lesions, in tables that sort.

A browser takes a second for some thousands of rows. So a larger study is summarised, and the table's file has the rest.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from html import escape

import torch
from torch import Tensor

from lightning_compass._wording import name_with_unit
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.lesion_results import LesionIntervals
from lightning_compass.conformal.results import ABOVE, BELOW, UNCLEAR, Interval
from lightning_compass.measure.rows import find_rows
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.report.latest import Outcome
from lightning_compass.report.lesions import MAY_NOT_BE_THERE
from lightning_compass.report.numbers import choose_decimals, choose_decimals_for, format_decimals
from lightning_compass.report.sections.elements import (
    count_column,
    heading,
    number_column,
    paragraph,
    table,
    text_column,
)
from lightning_compass.report.thresholds import count_verdicts, describe_risk
from lightning_compass.settings import Settings

LOW_TYPICALITY = 0.05
"""A case with this typicality or less is marked as unusual."""

MAX_ROWS = 4000
"""The most intervals that the page lists, and the most lesions."""

MAX_LESIONS_OF_A_SCAN = 50
"""Of a scan with more lesions, only the largest are listed."""


def cases_section(prediction: Outcome, settings: Settings, thresholds: Mapping[str, float]) -> Iterator[str]:
    """Yield an overview of the predicted cases, and then a table for each metric."""
    results = prediction.results
    yield heading(2, "Cases")
    yield from _overview(results)
    yield from _verdicts(prediction, thresholds)
    listed = [name for name in results.intervals if not _has_one_bound(name, results, settings)]
    rows = len(results.names) * len(listed)
    if rows > MAX_ROWS:
        yield paragraph(
            f"There are {rows:,} intervals, which is too many to list here. The table of intervals has them all: it is",
            "what --out and IntervalWriter write, and to_pandas() returns.",
        )
        return
    yield (
        f"<p>A case is marked as unusual if its typicality is {LOW_TYPICALITY} or less. "
        '<span class="screen">Click a heading to sort.</span></p>'
    )
    for name, interval in results.intervals.items():
        yield heading(3, name_with_unit(name, interval.unit))
        if interval.is_dice:
            yield paragraph("These are Dice scores, which have a lower bound alone.")
        if settings.counts_missed_lesions(name):
            yield paragraph("The upper bound is on the number of true lesions that the mask does not touch.")
        if name in listed:
            yield from _case_table(results.names, interval, thresholds.get(name))
        else:
            yield paragraph(f"It is {format_decimals(float(interval.upper[0]), 0)} for every case.")


def lesions_section(results: Results, settings: Settings, thresholds: Mapping[str, float]) -> Iterator[str]:
    """Yield the table of the predicted lesions, if there is one."""
    lesions = results.lesions
    if lesions is None or settings.lesions is None:
        return
    yield heading(2, "Lesions")
    yield paragraph(
        f"These are the {settings.lesions.describe()}. They are numbered by falling size.",
        f"Note that {MAY_NOT_BE_THERE}.",
    )
    most_of_a_scan = MAX_LESIONS_OF_A_SCAN
    while most_of_a_scan > 1 and (lesions.number <= most_of_a_scan).sum() > MAX_ROWS:
        most_of_a_scan -= 1
    rows = find_rows(lesions.number <= most_of_a_scan).tolist()
    if len(rows) > MAX_ROWS:
        yield paragraph(f"There are {len(lesions):,}, which is too many to list here. The table of lesions has them.")
        return
    if len(rows) < len(lesions):
        yield paragraph(
            f"Only the {most_of_a_scan} largest of each scan are listed: {len(rows):,} of {len(lesions):,}."
        )
    yield paragraph("A case that is not listed has none.")
    yield from _lesion_table(lesions, results.names, rows, thresholds)


def choose_typicality_decimals(typicality: Tensor) -> int:
    """Choose so many decimals that the lowest typicality shows a digit, and at least three."""
    return max(3, choose_decimals([100 * float(typicality.nan_to_num(1).min())]))


def _has_one_bound(name: str, results: Results, settings: Settings) -> bool:
    """Say whether this is the count of missed lesions with one bound for all cases, which needs no table."""
    return settings.counts_missed_lesions(name) and len(results.intervals[name].upper.unique()) == 1


def _overview(results: Results) -> Iterator[str]:
    intervals = results.intervals.values()
    medians = [float(interval.estimate.nanmedian()) for interval in intervals]
    decimals = choose_decimals(medians)
    quantiles = torch.tensor([0, 1], dtype=torch.float64)
    ends = [interval.estimate.double().nanquantile(quantiles).tolist() for interval in intervals]
    columns = [
        text_column("Measurement", results.intervals),
        text_column("Unit", [interval.unit for interval in intervals]),
        count_column("Cases", [int((~interval.estimate.isnan()).sum()) for interval in intervals]),
        number_column("Lowest estimate", [lowest for lowest, _ in ends], decimals),
        number_column("Median estimate", medians, decimals),
        number_column("Highest estimate", [highest for _, highest in ends], decimals),
        number_column("Median width", [float(interval.width.nanmedian()) for interval in intervals]),
    ]
    yield from table(columns)


def _verdicts(prediction: Outcome, thresholds: Mapping[str, float]) -> Iterator[str]:
    by_metric = count_verdicts(prediction.results, thresholds)
    if not by_metric:
        return
    columns = [
        text_column("Measurement", by_metric),
        text_column("Threshold", [text for text, _ in by_metric.values()]),
    ]
    for verdict in (ABOVE, BELOW, UNCLEAR):
        columns.append(count_column(verdict.capitalize(), [counts[verdict] for _, counts in by_metric.values()]))
    yield from table(columns, "Where the whole interval lies")
    yield paragraph(describe_risk(prediction.promise, by_metric), style="note")


def _case_table(names: Sequence[str], interval: Interval, threshold: float | None) -> Iterator[str]:
    assert interval.typicality is not None
    decimals = choose_decimals_for(interval)
    values = {"Estimate": interval.estimate, "Lower": interval.lower, "Upper": interval.upper, "Width": interval.width}
    columns = [_value_column(title, column, decimals) for title, column in values.items()]
    columns.append(_value_column("Typicality", interval.typicality, choose_typicality_decimals(interval.typicality)))
    if threshold is not None:
        columns.append(_word_column("Verdict", interval.verdict(threshold)))

    columns.append(_bar_column(interval, decimals))
    yield from _sorting_table(names, columns, (interval.typicality <= LOW_TYPICALITY).tolist())


def _lesion_table(
    lesions: LesionIntervals, case_names: Sequence[str], rows: list[int], thresholds: Mapping[str, float]
) -> Iterator[str]:
    names = [case_names[case] for case in lesions.case_rows[rows].tolist()]
    if lesions.scans is not None:
        names = [f"{name}, scan {lesions.scans[row]}" for name, row in zip(names, rows, strict=True)]

    columns = [_value_column("Lesion", lesions.number[rows], 0)]
    for name, interval in lesions.intervals.items():
        decimals = choose_decimals_for(interval)
        columns.append(_value_column(f"{name} ({interval.unit})", interval.estimate[rows], decimals))
        columns.append(_value_column("Lower", interval.lower[rows], decimals))
        columns.append(_value_column("Upper", interval.upper[rows], decimals))
        threshold = thresholds.get(f"{LESIONS}/{name}")
        if threshold is not None:
            verdicts = interval.verdict(threshold)
            columns.append(_word_column("Verdict", [verdicts[row] for row in rows]))

    centres = []
    for centre in lesions.centre[rows, : lesions.dims].tolist():
        centres.append(", ".join(f"{index:.0f}" for index in centre))
    columns.append(_word_column(f"Centre ({', '.join('ijk'[: lesions.dims])})", centres))
    yield from _sorting_table(names, columns, [False] * len(rows))


def _sorting_table(names: Sequence[str], columns: list[list[str]], are_unusual: Sequence[bool]) -> Iterator[str]:
    """Yield a table that sorts at a click. Each of the ``columns`` is its heading and then its cells, as HTML."""
    headings, *rows = map("".join, zip(*columns, strict=True))
    yield f'<div class="table"><table class="cases"><thead><tr><th><button>Case</button></th>{headings}</tr></thead>'
    yield "<tbody>"
    for name, cells, is_unusual in zip(names, rows, are_unusual, strict=True):
        if is_unusual:
            yield f'<tr class="unusual"><td><bdi>{escape(name)}</bdi> <mark>unusual</mark></td>{cells}</tr>\n'
        else:
            yield f"<tr><td><bdi>{escape(name)}</bdi></td>{cells}</tr>\n"
    yield "</tbody></table></div>"


def _value_column(title: str, values: Tensor, decimals: int) -> list[str]:
    cells = [f'<th class="number"><button>{escape(title)}</button></th>']
    for value in values.tolist():
        cells.append(f'<td class="number" data-value="{value:.9g}">{format_decimals(value, decimals)}</td>')
    return cells


def _word_column(title: str, texts: Sequence[str]) -> list[str]:
    cells = [f'<td class="word">{escape(text)}</td>' for text in texts]
    return [f"<th><button>{escape(title)}</button></th>", *cells]


def _bar_column(interval: Interval, decimals: int) -> list[str]:
    """Draw each case's interval as a bar with a dot at its estimate, all on the scale that the heading shows."""
    rows = torch.stack([interval.estimate, interval.lower, interval.upper], dim=1)
    finite = rows[rows.isfinite()].tolist() or [0.0]
    low = min(finite)
    high = max(finite)

    def to_percent(value: float) -> float:
        return 100 * (min(max(value, low), high) - low) / (high - low or 1)

    ends = f"<span>{format_decimals(low, decimals)}</span><span>{format_decimals(high, decimals)}</span>"
    cells = [f'<th class="scale">{ends}</th>']
    for estimate, lower, upper in rows.tolist():
        if math.isnan(lower):
            cells.append("<td></td>")
            continue
        bar = f'<i style="left:{to_percent(lower):.1f}%;width:{to_percent(upper) - to_percent(lower):.1f}%"></i>'
        dot = "" if math.isnan(estimate) else f'<b style="left:{to_percent(estimate):.1f}%"></b>'
        cells.append(f'<td><div class="bar">{bar}{dot}</div></td>')
    return cells

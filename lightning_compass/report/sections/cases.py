"""The predicted cases and their lesions, in tables that sort.

A browser takes a second for some thousands of rows. So a larger study is summarised, and the file has the rest.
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
from lightning_compass.report.numbers import choose_decimals, choose_decimals_for, with_decimals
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
MOST_ROWS = 4000
MOST_LESIONS_OF_A_SCAN = 50


def cases_section(prediction: Outcome, settings: Settings, thresholds: Mapping[str, float]) -> Iterator[str]:
    results = prediction.results
    yield heading(2, "Cases")
    yield from _overview(results)
    yield from _verdicts(prediction, thresholds)
    listed = {
        name: interval for name, interval in results.intervals.items() if not _has_one_bound(name, results, settings)
    }
    rows = len(results.names) * len(listed)
    if rows > MOST_ROWS:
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
            yield paragraph(f"It is {with_decimals(float(interval.upper[0]), 0)} for every case.")


def lesions_section(results: Results, settings: Settings, thresholds: Mapping[str, float]) -> Iterator[str]:
    lesions = results.lesions
    if lesions is None or settings.lesions is None:
        return
    yield heading(2, "Lesions")
    yield paragraph(
        f"These are the {settings.lesions.describe()}. They are numbered by falling size.",
        f"Note that {MAY_NOT_BE_THERE}.",
    )
    most_of_a_scan = MOST_LESIONS_OF_A_SCAN
    while most_of_a_scan > 1 and (lesions.number <= most_of_a_scan).sum() > MOST_ROWS:
        most_of_a_scan -= 1
    rows = find_rows(lesions.number <= most_of_a_scan).tolist()
    if len(rows) > MOST_ROWS:
        yield paragraph(f"There are {len(lesions):,}, which is too many to list here. The table of lesions has them.")
        return
    if len(rows) < len(lesions):
        yield paragraph(
            f"Only the {most_of_a_scan} largest of each scan are listed: {len(rows):,} of {len(lesions):,}."
        )
    yield paragraph("A case that is not listed has none.")
    yield from _lesion_table(lesions, results.names, rows, thresholds)


def choose_typicality_decimals(typicality: Tensor) -> int:
    """The lowest shows a digit."""
    return max(3, choose_decimals([100 * float(typicality.nan_to_num(1).min())]))


def _has_one_bound(name: str, results: Results, settings: Settings) -> bool:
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
    if not (found := count_verdicts(prediction.results, thresholds)):
        return
    texts, counts = zip(*found.values(), strict=True)
    columns = [text_column("Measurement", found), text_column("Threshold", texts)]
    for verdict in (ABOVE, BELOW, UNCLEAR):
        columns.append(count_column(verdict.capitalize(), [own[verdict] for own in counts]))
    yield from table(columns, "Where the whole interval lies")
    yield paragraph(describe_risk(prediction.promise, found), style="note")


def _case_table(names: Sequence[str], interval: Interval, threshold: float | None) -> Iterator[str]:
    assert interval.typicality is not None
    decimals = choose_decimals_for(interval)
    values = {"Estimate": interval.estimate, "Lower": interval.lower, "Upper": interval.upper, "Width": interval.width}
    columns = [_sorted_by_value(title, column, decimals) for title, column in values.items()]
    columns.append(_sorted_by_value("Typicality", interval.typicality, choose_typicality_decimals(interval.typicality)))
    if threshold is not None:
        columns.append(_sorted_by_text("Verdict", interval.verdict(threshold)))

    drawn = torch.stack([interval.estimate, interval.lower, interval.upper], dim=1)
    finite = drawn[drawn.isfinite()].tolist() or [0.0]
    low, high = min(finite), max(finite)
    ends = "".join(f"<span>{with_decimals(end, decimals)}</span>" for end in (low, high))
    columns.append([f'<th class="scale">{ends}</th>', *(f"<td>{_bar(row, low, high)}</td>" for row in drawn.tolist())])
    yield from _sorting_table(names, columns, (interval.typicality <= LOW_TYPICALITY).tolist())


def _lesion_table(
    lesions: LesionIntervals, case_names: Sequence[str], rows: list[int], thresholds: Mapping[str, float]
) -> Iterator[str]:
    names = [case_names[case] for case in lesions.case_rows[rows].tolist()]
    if lesions.scans is not None:
        names = [f"{name}, scan {lesions.scans[row]}" for name, row in zip(names, rows, strict=True)]

    columns = [_sorted_by_value("Lesion", lesions.number[rows], 0)]
    for name, interval in lesions.intervals.items():
        decimals = choose_decimals_for(interval)
        columns.append(_sorted_by_value(f"{name} ({interval.unit})", interval.estimate[rows], decimals))
        columns.append(_sorted_by_value("Lower", interval.lower[rows], decimals))
        columns.append(_sorted_by_value("Upper", interval.upper[rows], decimals))
        if (threshold := thresholds.get(f"{LESIONS}/{name}")) is not None:
            verdicts = interval.verdict(threshold)
            columns.append(_sorted_by_text("Verdict", [verdicts[row] for row in rows]))
    centres = [
        ", ".join(f"{index:.0f}" for index in centre) for centre in lesions.centre[rows, : lesions.dims].tolist()
    ]
    columns.append(_sorted_by_text(f"Centre ({', '.join('ijk'[: lesions.dims])})", centres))
    yield from _sorting_table(names, columns, [False] * len(rows))


def _sorting_table(names: Sequence[str], columns: list[list[str]], are_unusual: Sequence[bool]) -> Iterator[str]:
    """Each column is its heading and then its cells, as HTML."""
    headings, *rows = map("".join, zip(*columns, strict=True))
    yield f'<div class="table"><table class="cases"><thead><tr><th><button>Case</button></th>{headings}</tr></thead>'
    yield "<tbody>"
    for name, cells, is_unusual in zip(names, rows, are_unusual, strict=True):
        if is_unusual:
            yield f'<tr class="unusual"><td><bdi>{escape(name)}</bdi> <mark>unusual</mark></td>{cells}</tr>\n'
        else:
            yield f"<tr><td><bdi>{escape(name)}</bdi></td>{cells}</tr>\n"
    yield "</tbody></table></div>"


def _sorted_by_value(title: str, values: Tensor, decimals: int) -> list[str]:
    cells = [f'<th class="number"><button>{escape(title)}</button></th>']
    for value in values.tolist():
        cells.append(f'<td class="number" data-value="{value:.9g}">{with_decimals(value, decimals)}</td>')
    return cells


def _sorted_by_text(title: str, texts: Sequence[str]) -> list[str]:
    cells = [f'<td class="word">{escape(text)}</td>' for text in texts]
    return [f"<th><button>{escape(title)}</button></th>", *cells]


def _bar(values: Sequence[float], low: float, high: float) -> str:
    """``values`` are the estimate and the bounds, on a scale from ``low`` to ``high``."""
    if math.isnan(values[1]):
        return ""
    estimate, lower, upper = (100 * (min(max(value, low), high) - low) / (high - low or 1) for value in values)
    dot = "" if math.isnan(values[0]) else f'<b style="left:{estimate:.1f}%"></b>'
    return f'<div class="bar"><i style="left:{lower:.1f}%;width:{upper - lower:.1f}%"></i>{dot}</div>'

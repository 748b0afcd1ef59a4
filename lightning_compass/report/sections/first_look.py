"""Opening the page with the few cases that a reader should look at, and their pictures."""

from collections.abc import Iterator
from html import escape

from torch import Tensor

from lightning_compass._wording import list_names
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.report.latest import Outcome, is_numbered_as_loaded
from lightning_compass.report.numbers import choose_decimals_for, exact_percent, format_decimals
from lightning_compass.report.pictures.choice import LOW_DICE, UNUSUAL, WARNED, Ranker, find_lowest_bounds
from lightning_compass.report.pictures.drawing import draw
from lightning_compass.report.pictures.gallery import Picture
from lightning_compass.report.sections.cases import LOW_TYPICALITY, choose_typicality_decimals
from lightning_compass.report.sections.elements import folded, heading, number_column, paragraph, table, text_column
from lightning_compass.settings import Settings

# How many cases are listed as warned of, and how many in each of the ranked tables.
_MAX_WARNED = 10
_MAX_RANKED = 6
_REASONS = {
    WARNED: "which has a warning",
    LOW_DICE: "among the lowest Dice bounds",
    UNUSUAL: "among the most unusual",
}


def first_look(outcome: Outcome, calibration: Calibration, settings: Settings) -> Iterator[str]:
    """Yield the section, for a prediction or for a test."""
    results = outcome.results
    yield heading(2, "Look at these cases first")
    kind = "tested" if results.truths else "predicted"
    sentences = [f"They are picked from the {len(results.names):,} {kind} cases."]
    if is_numbered_as_loaded(results):
        sentences.append("Their numbers are in the order of loading, which is not the data set's.")
    if not results.warned_cases:
        sentences.append("No case has a warning of its own.")
    yield paragraph(*sentences, "The promise holds over all cases, and not among those that are picked in this way.")
    # The most novel come first, and those that the step skipped not at all.
    by_novelty = results.novelty.nan_to_num(-1).argsort(descending=True, stable=True)
    by_novelty = by_novelty[~results.novelty[by_novelty].isnan()]
    yield from _warned(results, by_novelty.tolist())
    yield from _lowest_dice_bounds(results, by_novelty)
    yield from _most_unusual(results, Ranker(calibration, settings), by_novelty[:_MAX_RANKED].tolist())
    yield from _pictures(outcome, settings)


def _warned(results: Results, by_novelty: list[int]) -> Iterator[str]:
    findings_by_row: dict[int, dict[str, list[str]]] = {}  # each finding with the metrics that it is about
    for warned in results.warned_cases:
        for row in warned.rows:
            findings = findings_by_row.setdefault(row, {})
            metrics = findings.setdefault(warned.finding, [])
            if warned.metric:
                metrics.append(warned.metric)
    rows = [row for row in by_novelty if row in findings_by_row]
    if not rows:
        return

    def describe(row: int) -> str:
        texts = []
        for finding, metrics in findings_by_row[row].items():
            texts.append(f"{list_names(metrics)}: {finding}" if metrics else finding)
        return "; ".join(texts)

    def list_cases(rows: list[int], caption: str) -> Iterator[str]:
        names = text_column("Case", [results.names[row] for row in rows])
        return table([names, text_column("Warning", map(describe, rows))], caption)

    yield from list_cases(rows[:_MAX_WARNED], "Cases with a warning")
    if others := rows[_MAX_WARNED:]:
        yield from folded(f"{len(others):,} more cases have a warning", list_cases(others, ""))


def _lowest_dice_bounds(results: Results, by_novelty: Tensor) -> Iterator[str]:
    bounds_by_metric = results.get_dice_bounds()
    if not bounds_by_metric or not len(by_novelty):
        return
    bounds, lowest_metrics = find_lowest_bounds(bounds_by_metric)
    rows = by_novelty[bounds[by_novelty].argsort(stable=True)][:_MAX_RANKED].tolist()
    metrics = [lowest_metrics[row] for row in rows]
    estimates = [float(results.intervals[name].estimate[row]) for name, row in zip(metrics, rows, strict=True)]
    shown = [
        text_column("Case", [results.names[row] for row in rows]),
        text_column("Measurement", metrics),
        number_column("Lower bound", bounds[rows].tolist(), 3),
        number_column("Estimate", estimates, 3),
    ]
    yield from table(shown, "The lowest Dice bounds")


def _most_unusual(results: Results, ranker: Ranker, rows: list[int]) -> Iterator[str]:
    if not rows:
        return
    oddest = ranker.find_oddest_metrics(results.get_estimates())
    intervals = [results.intervals[oddest[row]] for row in rows]
    typicality = intervals[0].typicality
    assert typicality is not None
    decimals = max(map(choose_decimals_for, intervals))
    shown = [
        text_column("Case", [results.names[row] for row in rows]),
        number_column("Typicality", typicality[rows].tolist(), choose_typicality_decimals(typicality)),
        text_column("Measurement", [oddest[row] for row in rows]),
        text_column("Unit", [interval.unit for interval in intervals]),
    ]
    for field in ("estimate", "lower", "upper"):
        values = [float(getattr(interval, field)[row]) for interval, row in zip(intervals, rows, strict=True)]
        shown.append(number_column(field.capitalize(), values, decimals))
    yield from table(shown, "The most unusual cases")
    yield paragraph(
        "The typicality is the share of cases like the calibration's that are at least as unusual.",
        f"So about one ordinary case in twenty has {LOW_TYPICALITY} or less.",
        style="note",
    )


def _pictures(outcome: Outcome, settings: Settings) -> Iterator[str]:
    if not outcome.pictures:
        return
    yield '<div class="figures">'
    for picture in outcome.pictures:
        caption = escape(_caption(picture, outcome.results))
        yield f"<figure>{draw(picture.snapshot)}<figcaption>{caption}</figcaption></figure>"
    yield '</div><p class="note">The <span class="key own">yellow</span> line is the prediction.'
    if settings.outline is not None and any("outer" in picture.snapshot.masks for picture in outcome.pictures):
        tolerance = exact_percent(settings.outline.tolerance)
        yield (
            f' The <span class="key outer">magenta</span> one misses at most {tolerance}'
            ' of the true structure, and the <span class="key inner">blue</span> one has no more than that amount '
            "wrong. Each holds as often as an interval does, for the whole structure and not for the slice shown."
        )
    yield "</p>"


def _caption(picture: Picture, results: Results) -> str:
    interval = results.intervals[picture.metric]
    row = picture.row
    decimals = choose_decimals_for(interval)
    estimate = format_decimals(float(interval.estimate[row]), decimals)
    bounds = " to ".join(format_decimals(float(bound[row]), decimals) for bound in (interval.lower, interval.upper))
    measured = f"{picture.metric}: {estimate} {interval.unit}".strip() + f" ({bounds})"
    snapshot = picture.snapshot
    if snapshot.slice_count > 1:
        measured += f"; slice {int(snapshot.slice_index) + 1} of {snapshot.slice_count}"
    return f"{results.names[row]}, {_REASONS[picture.kind]}. {measured}."

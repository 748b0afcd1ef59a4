"""Giving the page's account of a test: tables with a row for every metric, and then each metric in detail."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain

from lightning_compass._wording import name_with_unit
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.problems import Interface
from lightning_compass.report.latest import Promise
from lightning_compass.report.numbers import choose_decimals, exact_percent, percent
from lightning_compass.report.sections.charts import HOW_TO_GET_PLOTS, can_plot, draw_charts
from lightning_compass.report.sections.elements import (
    Column,
    count_column,
    folded,
    heading,
    number_column,
    paragraph,
    percent_column,
    range_column,
    table,
    text_column,
)
from lightning_compass.report.thresholds import describe_risk, describe_threshold
from lightning_compass.report.validation import sentences
from lightning_compass.report.validation.figures import Finding, MetricValidation, Observed, Validation

MAX_PLOTTED = 6
"""With more metrics, only those that were covered worst get plots."""
_FINDINGS = {Finding.UNDER: "too low", Finding.UNDER_BUT_KEPT: "kept", Finding.WITHIN: "agrees", Finding.OVER: "higher"}


def validation_section(validation: Validation, present: Promise, interface: Interface) -> Iterator[str]:
    """Yield the section. ``present`` is the promise as it stands, which may have changed since the test."""
    metrics = list(validation.metrics.values())
    if not metrics:
        return
    yield heading(2, "Test")
    for sentence in sentences.describe_changes(validation, present):
        yield paragraph(sentence, style="warning")
    yield from _joint_coverage(validation)
    yield from _coverage_table(metrics, validation)
    yield from map(paragraph, sentences.describe_the_whole(validation))
    yield from _about_the_lesions(metrics, validation)
    yield from _width_table(metrics, validation)
    yield from _agreement_table([metric for metric in metrics if metric.agreement is not None])
    yield from _decisions_table([metric for metric in metrics if metric.decisions is not None], validation)
    if validation.settings.needs_curves:
        yield paragraph(sentences.NO_CURVE)
    yield from _each_in_detail(metrics, validation, interface)


def _each_in_detail(metrics: list[MetricValidation], validation: Validation, interface: Interface) -> Iterator[str]:
    has_plots = can_plot()
    if not has_plots:
        yield paragraph(HOW_TO_GET_PLOTS)
    plotted = metrics
    if len(metrics) > MAX_PLOTTED:
        plotted = sorted(metrics, key=lambda metric: (not _is_poor(metric), metric.observed.coverage))[:MAX_PLOTTED]
        yield paragraph(
            f"Of the {len(metrics)} measurements, the {MAX_PLOTTED} that were covered worst follow in full."
        )
    for metric in plotted:
        yield heading(3, metric.title)
        yield from _details(metric, validation, interface, has_plots)

    plotted_keys = {metric.key for metric in plotted}
    others = []
    for metric in metrics:
        if metric.key not in plotted_keys:
            others.append(folded(metric.title, _details(metric, validation, interface, has_plots=False)))
    if others:
        yield from folded(f"The other {len(others)} measurements, without plots", chain.from_iterable(others))


def _joint_coverage(validation: Validation) -> Iterator[str]:
    joint = validation.joint
    if joint is None:
        return
    is_broken = joint.luck.finding is Finding.UNDER or joint.poor_groups
    yield paragraph(
        f"All intervals at once held their true values in {sentences.describe_count(joint.observed)}.",
        sentences.describe_joint_luck(validation),
        style="warning" if is_broken else "",
    )


def _name_finding(metric: MetricValidation, validation: Validation) -> str:
    if metric.poor_groups and metric.luck.finding is not Finding.UNDER:
        return "too low in a group"
    if validation.joint is not None and metric.luck.finding is not Finding.UNDER:
        return "see above"
    return _FINDINGS[metric.luck.finding]


def _coverage_table(metrics: Sequence[MetricValidation], validation: Validation) -> Iterator[str]:
    columns = [
        text_column("Measurement", [metric.key for metric in metrics]),
        count_column("Cases", [metric.luck.tested for metric in metrics]),
        percent_column("Coverage", [metric.observed.coverage for metric in metrics]),
        range_column("Exact 95% limits", [metric.observed.limits for metric in metrics], 1, "%"),
        percent_column("Promised", [metric.promised for metric in metrics]),
        Column("Finding", [_name_finding(metric, validation) for metric in metrics]),
        count_column("Truth below", [metric.truths_below for metric in metrics]),
        count_column("Truth above", [metric.truths_above for metric in metrics]),
        percent_column("Worst fifth by size", _logged(metrics, validation, "worst_fifth_coverage")),
    ]
    yield from table(columns, "Coverage: how often the interval held the true value")
    yield paragraph(
        "The finding sets the coverage against the promise, and allows for the luck of the calibration and of the",
        "test. The limits need each case to be a patient of its own.",
        style="note",
    )


def _about_the_lesions(metrics: Sequence[MetricValidation], validation: Validation) -> Iterator[str]:
    if not any(metric.is_of_lesions for metric in metrics):
        return
    false = percent(validation.logged[f"compass/{LESIONS}/false_share"])
    missed = percent(validation.logged[f"compass/{LESIONS}/missed_share"])
    yield paragraph(
        "For the lesions, coverage and width are means within each case that has a predicted one, and then across. The",
        "misses and the agreement count each lesion once. Lesions of one case are not independent, so they have no",
        f"confidence limits. Of the predicted lesions {false} were false, and of the true ones {missed} were missed.",
    )


def _width_table(metrics: Sequence[MetricValidation], validation: Validation) -> Iterator[str]:
    figures = {
        "Mean width": _logged(metrics, validation, "width"),
        "Split CP's width": _logged(metrics, validation, "split_cp_width"),
        "Interval score": _logged(metrics, validation, "interval_score"),
        "Split CP's score": _logged(metrics, validation, "split_cp_interval_score"),
    }
    decimals = choose_decimals(figures["Mean width"])
    columns = [number_column(title, values, decimals) for title, values in figures.items()]
    yield from table([*_name_columns(metrics), *columns], "Width, beside split conformal prediction's")
    yield paragraph(
        "Split conformal prediction (split CP) gives every case the same margin, under the same promise. The interval",
        "score is the width plus a penalty for the distance by which the truth is missed. Lower is better for both.",
        style="note",
    )


def _agreement_table(metrics: Sequence[MetricValidation]) -> Iterator[str]:
    if not metrics:
        return
    agreements = [metric.agreement for metric in metrics if metric.agreement is not None]
    decimals = choose_decimals(agreement.limits[1] - agreement.bias for agreement in agreements)
    bias_limits = []
    icc_limits = []
    for metric, agreement in zip(metrics, agreements, strict=True):
        bias_limits.append(None if metric.is_of_lesions else agreement.bias_limits)
        icc_limits.append(None if metric.is_of_lesions else agreement.icc_limits)
    columns = [
        *_name_columns(metrics),
        number_column("Bias", [agreement.bias for agreement in agreements], decimals),
        range_column("Its 95% limits", bias_limits, decimals),
        range_column("Limits of agreement", [agreement.limits for agreement in agreements], decimals),
        number_column("ICC(2,1)", [agreement.icc for agreement in agreements], 3),
        range_column("Its 95% limits", icc_limits, 3),
    ]
    yield from table(columns, "Agreement of the estimates with the true values")
    yield paragraph(
        "The bias is the mean of the estimate minus the truth. The limits of agreement lie 1.96 standard deviations to",
        "each side of it. ICC(2,1) is the intraclass correlation for absolute agreement of single measurements.",
        style="note",
    )


def _decisions_table(metrics: Sequence[MetricValidation], validation: Validation) -> Iterator[str]:
    if not metrics:
        return
    counts = [metric.decisions for metric in metrics if metric.decisions is not None]
    thresholds = [
        describe_threshold(count.threshold, metric.unit) for count, metric in zip(counts, metrics, strict=True)
    ]
    columns = [
        text_column("Measurement", [metric.key for metric in metrics]),
        text_column("Threshold", thresholds),
        count_column("Above", [count.above for count in counts]),
        count_column("Below", [count.below for count in counts]),
        count_column("Unclear", [count.rows - count.decided for count in counts]),
        count_column("Wrong", [count.wrong for count in counts]),
        percent_column("Wrong, of all", [count.wrong / count.rows for count in counts]),
        percent_column("Wrong, of the decided", [count.wrong / (count.decided or math.nan) for count in counts]),
    ]
    yield from table(columns, "Decisions: where the whole interval lay")
    yield paragraph(describe_risk(validation.test.promise, [metric.key for metric in metrics]), style="note")


def _details(metric: MetricValidation, validation: Validation, interface: Interface, has_plots: bool) -> Iterator[str]:
    observed = metric.observed
    if metric.is_of_lesions:
        counted = f"over {observed.rows:,} lesions"
    else:
        counted = f"{observed.covered:,} of {observed.rows:,}"
    yield paragraph(
        f"The coverage was {percent(observed.coverage)} ({counted}).",
        sentences.describe_luck(metric, validation),
        sentences.describe_misses(metric, interface),
        sentences.describe_bias(metric),
        style="warning" if _is_poor(metric) else "",
    )
    if has_plots:
        yield from draw_charts(metric)
    if curve := metric.evaluation.coverage_curve:
        points = [Column(exact_percent(promised), [percent(share)]) for promised, share in curve]
        yield from table([text_column("Promised", ["Observed"]), *points], "Coverage over a range of alpha")
    if metric.by_size:
        title = name_with_unit("Estimate", metric.unit)
        yield from _subset_table("By size, in fifths", title, metric.by_size, metric)
    for title, subsets in metric.by_column.items():
        yield from _subset_table(f"By {title}", title, subsets, metric)


def _subset_table(caption: str, title: str, subsets: Mapping[str, Observed], metric: MetricValidation) -> Iterator[str]:
    figures = subsets.values()
    columns = [
        text_column(title, subsets),
        count_column("Lesions" if metric.is_of_lesions else "Cases", [subset.rows for subset in figures]),
        percent_column("Coverage", [subset.coverage for subset in figures]),
    ]
    if any(subset.limits for subset in figures):
        columns.append(range_column("Exact 95% limits", [subset.limits for subset in figures], 1, "%"))
    columns.append(number_column("Mean width", [subset.mean_width for subset in figures]))
    return table(columns, caption)


def _is_poor(metric: MetricValidation) -> bool:
    return metric.luck.finding is Finding.UNDER or bool(metric.poor_groups)


def _name_columns(metrics: Sequence[MetricValidation]) -> list[Column]:
    names = text_column("Measurement", [metric.key for metric in metrics])
    return [names, text_column("Unit", [metric.unit for metric in metrics])]


def _logged(metrics: Sequence[MetricValidation], validation: Validation, figure: str) -> list[float]:
    return [validation.logged_for(metric, figure) for metric in metrics]

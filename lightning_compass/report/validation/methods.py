"""Writing a paragraph for the methods of a paper.

It states what the package knows, and marks the rest for the author.
"""

import math
from collections.abc import Iterator, Mapping
from statistics import median

from lightning_compass import __version__
from lightning_compass._wording import list_names, name_with_unit, natural_sort_key
from lightning_compass.conformal.fallbacks import uses_contrast
from lightning_compass.conformal.quality import has_one_margin
from lightning_compass.conformal.quantiles import keep_lower_side, promised_coverage
from lightning_compass.report.numbers import exact_percent, format_decimals, format_number, percent
from lightning_compass.report.validation.figures import MetricValidation, Observed, Validation
from lightning_compass.report.validation.sentences import as_range, describe_count, name_poor_groups
from lightning_compass.store.state import State

_REFERENCE = (
    'Cheung, Veeraraghavan and Balakrishnan, "COMPASS: Robust Feature Conformal Prediction for Medical Segmentation '
    'Metrics", arXiv:2509.22240'
)
_FOR_THE_AUTHOR = (
    "[Say how the cases were split, how the true values were obtained, and whether the network was trained or chosen "
    "on any of these cases.]"
)
_MAX_REPORTED = 4
"""With more metrics the paragraph gives a range, and leaves the rest to the tables."""


def write_methods(validation: Validation, state: State) -> str:
    sentences = [
        f"We computed {_describe_intervals(validation, state)} with lightning_compass {__version__}, which builds on "
        f"COMPASS ({_REFERENCE}).",
        _describe_widths(validation, state),
        *_describe_calibration(validation),
        *_describe_test(validation),
        _FOR_THE_AUTHOR,
    ]
    return " ".join(sentences)


def _describe_intervals(validation: Validation, state: State) -> str:
    """Name what was computed. A Dice score has a lower bound alone, and so another promise under a pair of rates."""
    intervals = validation.results.intervals
    alpha = validation.settings.alpha
    titles = [name_with_unit(name, interval.unit) for name, interval in intervals.items() if not interval.is_dice]
    titles += [metric.title for metric in validation.metrics.values() if metric.is_of_lesions]
    parts = []
    if titles:
        names = " and ".join(titles) if len(titles) == 2 else list_names(titles, _MAX_REPORTED)
        if state.folder is not None and len(state.folder.measures) == 1:  # whose names are the structures' alone
            names = f"the {state.folder.measures[0]} of {names}"
        parts.append(f"{exact_percent(promised_coverage(alpha))} conformal prediction intervals for {names}")
    if validation.settings.dice_metrics:
        rate = exact_percent(promised_coverage(keep_lower_side(alpha)))
        parts.append(f"{rate} conformal lower bounds on each mask's Dice score")
    return ", and ".join(parts)


def _describe_widths(validation: Validation, state: State) -> str:
    calibration = validation.calibration
    settings = validation.settings
    if not calibration.has_logits and all(map(has_one_margin, calibration.scores.values())):
        return "From the masks alone, the intervals were those of split conformal prediction, with a constant margin."

    if calibration.has_logits:
        layers = {directions.layer for directions in state.usable_directions(settings).values()}
        places = [f"the layer {layer}" if layer else "the logits" for layer in sorted(layers or {None}, key=str)]
        signs = [f"the metric's response to a perturbation of {' or '.join(places)} (response: {settings.response})"]
    else:
        signs = ["the boundary of its predicted mask, in place of COMPASS's perturbation of the network's features"]
    if uses_contrast(calibration):
        signs.append("the image's contrast at the boundary")
    if calibration.members:
        signs.append(f"the disagreement with {calibration.members} other mask(s)")
    return f"Each case's width followed {', and '.join(signs)}."


def _describe_calibration(validation: Validation) -> Iterator[str]:
    calibration = validation.calibration
    settings = validation.settings
    promise = validation.test.promise
    sizes = calibration.group_sizes
    rate = f"a miss rate (alpha) of {settings.alpha}"
    if isinstance(settings.alpha, tuple):
        sides = zip(settings.alpha, ("below", "above"), strict=True)
        rates = [f"{side_rate} for truths {side} the interval" for side_rate, side in sides if side_rate is not None]
        rate = f"a miss rate (alpha) of {' and '.join(rates)}"
    groups = ""
    if settings.guarantee.is_grouped:
        counts = [f"{group}: {sizes[group]:,}" for group in sorted(sizes, key=natural_sort_key)]
        groups = f", separately in each of {len(sizes)} groups ({list_names(counts, 10)})"
    yield f"The intervals were calibrated on {sizes.total():,} labelled cases at {rate}{groups}."

    with_truths = [sum(calibration.count_labelled_cases(name, promise.joint).values()) for name in calibration.scores]
    if min(with_truths) < sizes.total():
        yield f"Not all had every true value, so some metrics were calibrated on as few as {min(with_truths):,}."
    if promise.joint:
        yield "They were calibrated to hold for all metrics of a case at once."
    if promise.confidence is not None:
        yield f"The coverage was required to hold for {exact_percent(promise.confidence)} of calibration sets."
    if calibration.has_readers:
        yield "Where a case had several readings, one was picked at random."
    if calibration.folds:
        yield f"The cases of {len(set(calibration.folds))} folds were pooled, so the guarantee is approximate."
    if promise.effective_sample_size is not None:
        yield (
            f"The cases were weighted for the new data (effective sample size {promise.effective_sample_size:.0f}), "
            "so the guarantee is approximate."
        )
    if calibration.lesions is not None:
        cases = calibration.count_cases_with_lesions().total()
        yield (
            f"Lesions were calibrated hierarchically, on {len(calibration.lesions.case_rows):,} predicted lesions in "
            f"{cases:,} cases."
        )


def _describe_test(validation: Validation) -> Iterator[str]:
    metrics = list(validation.metrics.values())
    if reused := len(validation.results.reused_rows):
        yield f"Of the test cases, {reused:,} were of patients who had also calibrated."
    if any(metric.observed.limits is None and not metric.is_of_lesions for metric in metrics):
        yield "Some patients had several scans or readings, and each of those is counted as a case."
    joint = validation.joint
    if joint is not None:
        yield f"All intervals at once held their true values in {describe_count(joint.observed)}."
        yield from _describe_poor_groups("all intervals at once", joint.poor_groups)
    if len(metrics) <= _MAX_REPORTED:
        for metric in metrics:
            yield from _describe_metric(metric)
            yield from _describe_poor_groups(metric.key, metric.poor_groups)
        return
    yield from _describe_many_metrics(metrics)


def _describe_many_metrics(metrics: list[MetricValidation]) -> Iterator[str]:
    cases: set[int] = set()
    poor_groups: set[str] = set()
    for metric in metrics:
        cases.update(metric.case_rows.tolist())
        poor_groups.update(metric.poor_groups)

    coverages = [metric.observed.coverage for metric in metrics]
    yield (
        f"On {len(cases):,} test cases, the coverage of the {len(metrics)} metrics ranged from "
        f"{percent(min(coverages))} to {percent(max(coverages))}, with a median of {percent(median(coverages))}."
    )
    if poor_groups:
        count = sum(bool(metric.poor_groups) for metric in metrics)
        names = list_names(sorted(poor_groups), 10)
        yield f"For {count} of them, it was lower than chance explains in some of the groups ({names})."


def _describe_metric(metric: MetricValidation) -> Iterator[str]:
    observed = metric.observed
    unit = f" {metric.unit}".rstrip()
    if metric.is_of_lesions:
        held = (
            f"{percent(observed.coverage)} of {observed.rows:,} predicted lesions in {metric.luck.tested:,} test cases "
            "(averaged within each case and then across)"
        )
    else:
        held = describe_count(observed)
    if metric.evaluation.interval.is_dice:
        yield f"The lower bound for {metric.key} held in {held}."
        return
    yield (
        f"The intervals for {metric.key} held the true value in {held}, with a mean width of "
        f"{format_number(observed.mean_width)}{unit}."
    )
    agreement = metric.agreement
    if agreement is not None:
        icc = "" if math.isnan(agreement.icc) else f", and ICC(2,1) was {format_decimals(agreement.icc, 3)}"
        yield (
            f"The bias (estimate minus truth) was {format_number(agreement.bias)}{unit}, with 95% limits of agreement "
            f"from {as_range(agreement.limits)}{unit}{icc}."
        )


def _describe_poor_groups(whose: str, poor_groups: Mapping[str, Observed]) -> Iterator[str]:
    if poor_groups:
        yield f"The coverage of {whose} was lower than chance explains in {name_poor_groups(poor_groups)}."

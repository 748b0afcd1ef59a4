"""Writing a validation as the lines that ``summary()`` and the ``test`` subcommand print."""

import math
from collections.abc import Iterator

from lightning_compass._wording import name_with_unit
from lightning_compass.conformal.quantiles import promised_coverage
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.problems import Interface
from lightning_compass.report.latest import Promise
from lightning_compass.report.lesions import describe_lesion_promise
from lightning_compass.report.numbers import exact_percent, format_decimals, format_number, percent
from lightning_compass.report.summary import about_dice
from lightning_compass.report.thresholds import describe_risk
from lightning_compass.report.validation import sentences
from lightning_compass.report.validation.figures import MetricValidation, Observed, Validation
from lightning_compass.report.validation.methods import write_methods
from lightning_compass.store.state import State


def describe_validation(validation: Validation, state: State, present: Promise, interface: Interface) -> str:
    """Write the summary of a test.

    ``present`` is the promise as it stands. The test's warnings are left to the caller.
    """
    results = validation.results
    alpha = validation.settings.alpha
    promised = percent(promised_coverage(alpha))
    lines = [f"COMPASS test: n = {len(results.names)}, alpha = {alpha}, promised coverage {promised}"]
    lines += [f"  {sentence}" for sentence in sentences.describe_changes(validation, present)]
    if validation.joint is not None:
        lines.append(f"  all metrics at once: {_about_coverage(validation.joint.observed)}")
        lines.append(f"    {sentences.describe_joint_luck(validation)}")
    for name, interval in results.intervals.items():
        if name in validation.metrics:
            lines += _about_a_metric(validation.metrics[name], validation, interface)
        else:
            lines.append(f"  {name_with_unit(name, interval.unit)}: no case has a truth")
    lines += _about_the_lesions(validation, interface)
    lines += [f"  {sentence}" for sentence in sentences.describe_the_whole(validation)]
    if validation.settings.needs_curves:
        lines.append(f"  {sentences.NO_CURVE}")
    if decided := [key for key, metric in validation.metrics.items() if metric.decisions is not None]:
        lines.append(f"  {describe_risk(validation.test.promise, decided)}")
    lines += ["  methods, to adapt for a paper:", f"    {write_methods(validation, state)}"]
    return "\n".join(lines)


def _about_a_metric(metric: MetricValidation, validation: Validation, interface: Interface) -> Iterator[str]:
    def logged(figure: str) -> str:
        return format_number(validation.logged_for(metric, figure))

    yield f"  {metric.title}: {_about_coverage(metric.observed, metric.is_of_lesions)}"
    yield f"    {sentences.describe_luck(metric, validation)}"
    yield f"    {sentences.describe_misses(metric, interface)}"
    yield f"    mean width {logged('width')}, interval score {logged('interval_score')}"
    baseline = "with one margin for all lesions" if metric.is_of_lesions else "split conformal prediction's"
    yield f"    {baseline}: mean width {logged('split_cp_width')}, interval score {logged('split_cp_interval_score')}"
    yield from _about_agreement(metric)
    if metric.key in validation.results.dice:
        yield from about_dice(validation.results.dice[metric.key])
    if curve := metric.evaluation.coverage_curve:
        points = [f"{exact_percent(promised)}: {percent(observed)}" for promised, observed in curve]
        yield f"    promised and observed coverage: {', '.join(points)}"
    if metric.decisions is not None:
        yield f"    {sentences.describe_decisions(metric.decisions, metric)}"
    yield from _about_subsets(metric, validation)


def _about_agreement(metric: MetricValidation) -> Iterator[str]:
    agreement = metric.agreement
    if agreement is None:
        return
    bias = f"    bias {format_number(agreement.bias)} (estimate minus truth"
    icc = f"    ICC(2,1) {format_decimals(agreement.icc, 3)}"
    if not metric.is_of_lesions:  # whose limits would take them for independent
        bias += f"; 95% limits {sentences.as_range(agreement.bias_limits)}"
        icc += f" (95% limits {' to '.join(format_decimals(limit, 3) for limit in agreement.icc_limits)})"
    yield f"{bias}), limits of agreement {sentences.as_range(agreement.limits)}"
    yield icc


def _about_subsets(metric: MetricValidation, validation: Validation) -> Iterator[str]:
    divisions = [(f"by {heading}", subsets) for heading, subsets in metric.by_column.items()]
    if metric.by_size:
        heading = f"by estimated {'Dice score' if metric.evaluation.interval.is_dice else 'size'}"
        worst = validation.logged_for(metric, "worst_fifth_coverage")
        if not math.isnan(worst):
            heading += f", where the worst fifth is {worst:.0%} covered"
        divisions.insert(0, (heading, metric.by_size))
    for heading, subsets in divisions:
        yield f"    {heading}:"
        for label, observed in subsets.items():
            coverage = _about_coverage(observed, metric.is_of_lesions)
            yield f"      {label}: {coverage}, mean width {format_number(observed.mean_width)}"


def _about_coverage(observed: Observed, is_of_lesions: bool = False) -> str:
    coverage = f"coverage {percent(observed.coverage)}"
    if is_of_lesions:
        return f"{coverage} ({observed.rows:,} lesions)"
    coverage += f" ({observed.covered} of {observed.rows})"
    if observed.limits is None:
        return coverage
    return f"{coverage}, exact 95% limits {sentences.as_percent_range(observed.limits)}"


def _about_the_lesions(validation: Validation, interface: Interface) -> Iterator[str]:
    if validation.results.lesions is None:
        return
    metrics = [metric for metric in validation.metrics.values() if metric.is_of_lesions]
    if not metrics:
        yield f"  {LESIONS}: no case has both a predicted lesion and a true mask"
        return
    rows = metrics[0].observed.rows
    cases = metrics[0].luck.tested
    yield f"  {LESIONS}: {rows:,} predicted in {cases} cases, averaged within each case and then across"
    yield f"    {describe_lesion_promise(validation.settings)}"
    yield f"    false: {percent(validation.logged[f'compass/{LESIONS}/false_share'])} of the predicted lesions"
    missed = validation.logged[f"compass/{LESIONS}/missed_share"]
    if not math.isnan(missed):
        yield f"    missed: {percent(missed)} of the true lesions"
    for metric in metrics:
        yield from _about_a_metric(metric, validation, interface)

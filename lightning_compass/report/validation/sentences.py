"""Putting a validation's findings into plain sentences, which the printed summary and the page share."""

from collections.abc import Iterator, Mapping

from lightning_compass._wording import list_names
from lightning_compass.conformal.quantiles import promised_coverage
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.problems import Interface, Problem
from lightning_compass.report.latest import Promise
from lightning_compass.report.numbers import exact_percent, format_number, percent
from lightning_compass.report.thresholds import Decisions, describe_threshold
from lightning_compass.report.validation.figures import Finding, Luck, MetricValidation, Observed, Validation

NO_CURVE = (
    "There is no coverage at other values of alpha, since this response needs another pass of the network for each."
)

_BY_CHANCE = 0.05
"""The level of the test for misses that gather on one side."""
_FINDINGS = {
    Finding.UNDER: "That does not agree with the promise of {promised}. It is lower than luck explains",
    Finding.UNDER_BUT_KEPT: "That keeps the promise of {promised}, but is lower than this calibration should give",
    Finding.WITHIN: "That agrees with the promise of {promised}",
    Finding.OVER: "That keeps the promise of {promised}, with more to spare than luck explains",
}


def describe_luck(metric: MetricValidation, validation: Validation) -> str:
    """Say whether the coverage agrees with the promise."""
    if validation.joint is not None and metric.luck.finding is not Finding.UNDER:
        return "The finding for all metrics at once, above, is the one that counts." + _about_groups(metric.poor_groups)
    return _describe_finding(metric.observed, metric.luck, metric.poor_groups, metric.promised, validation)


def describe_joint_luck(validation: Validation) -> str:
    joint = validation.joint
    assert joint is not None
    promised = promised_coverage(validation.settings.alpha)
    return _describe_finding(joint.observed, joint.luck, joint.poor_groups, promised, validation)


def describe_count(observed: Observed) -> str:
    """Say how many test cases were covered, for the middle of a sentence."""
    limits = "" if observed.limits is None else f"; exact 95% CI {as_percent_range(observed.limits)}"
    return f"{observed.covered:,} of {observed.rows:,} test cases ({percent(observed.coverage)}{limits})"


def name_poor_groups(poor_groups: Mapping[str, Observed]) -> str:
    return list_names([f"{group} ({percent(observed.coverage)})" for group, observed in poor_groups.items()])


def _describe_finding(
    observed: Observed, luck: Luck, poor_groups: Mapping[str, Observed], promised: float, validation: Validation
) -> str:
    finding = _FINDINGS[luck.finding].format(promised=exact_percent(promised))
    usual = as_percent_range(luck.usual)
    if observed.limits is None or validation.test.promise.is_approximate:
        usual = f"about {usual}"
    sentence = (
        f"{finding}: with {luck.calibrated:,} calibration cases and {luck.tested:,} test cases, 19 of 20 studies "
        f"would find {usual}."
    )
    sentence += _about_groups(poor_groups)
    if reused := len(validation.results.reused_rows):
        sentence += f" But {reused:,} of the test's patients calibrated, so this is no independent check."
    return sentence


def _about_groups(poor_groups: Mapping[str, Observed]) -> str:
    if not poor_groups:
        return ""
    return f" Each group has a promise of its own, and it was not kept for {name_poor_groups(poor_groups)}."


def describe_misses(metric: MetricValidation, interface: Interface) -> str:
    """Say on which sides the misses lay, with a remedy if they gather on one, which the promise allows."""
    below = metric.truths_below
    above = metric.truths_above
    sentence = f"Of the misses, the truth lay below the interval in {below:,} and above it in {above:,}."
    if undefined := metric.observed.rows - metric.observed.covered - below - above:
        sentence += f" It was undefined in {undefined:,}, which no interval holds."
    if not _is_lopsided(metric):
        return sentence
    half = f"{(1 - metric.promised) / 2:.6g}"
    in_python = f"To bound each side by itself, set alpha=({half}, {half})."
    lopsided = Problem(
        "That is more on one side than chance gives, and the promise is only about their sum.",
        callback=in_python,
        arrays=in_python,
        command=f"To bound each side by itself, pass --alpha {half}:{half}.",
    )
    return f"{sentence} {lopsided.word_for(interface)}"


def describe_bias(metric: MetricValidation) -> str:
    """Say that the estimates are biased, if the confidence limits of the bias leave out 0."""
    agreement = metric.agreement
    is_a_median = metric.evaluation.interval.is_dice
    if agreement is None or metric.observed.limits is None or is_a_median:
        return ""
    if agreement.bias_limits[0] <= 0 <= agreement.bias_limits[1]:
        return ""
    size = f"{format_number(abs(agreement.bias))} {metric.unit}".strip()
    return f"The estimates are biased: on average they were {size} too {'high' if agreement.bias > 0 else 'low'}."


def describe_decisions(decisions: Decisions, metric: MetricValidation) -> str:
    rows = "lesions" if metric.is_of_lesions else "cases"
    threshold = describe_threshold(decisions.threshold, metric.unit)
    sentence = (
        f"At the threshold {threshold}, {decisions.decided:,} of {decisions.rows:,} {rows} were decided "
        f"({decisions.above:,} above and {decisions.below:,} below), and {decisions.wrong:,} of them wrongly."
    )
    if decisions.wrong:
        of_all = percent(decisions.wrong / decisions.rows)
        of_decided = percent(decisions.wrong / decisions.decided)
        sentence += f" That is {of_all} of all {rows}, and {of_decided} of the decided ones."
    return sentence


def describe_the_whole(validation: Validation) -> Iterator[str]:
    """Yield the sentences that are about no single metric."""
    results = validation.results
    metrics = validation.metrics.values()
    if validation.joint is not None:
        yield (
            "Under the joint promise, split conformal prediction has one margin for all metrics. That is a weak "
            "baseline if their scales differ."
        )
    for name, outline in results.outlines.items():
        is_covered = outline.is_covered[~outline.is_missing]
        if len(is_covered):
            inner, outer = is_covered.double().mean(0).tolist()
            whose = "" if name == OUTLINE else f" of {name}"
            yield f"The inner outline{whose} held for {percent(inner)} of cases, and the outer for {percent(outer)}."
    if any(metric.observed.limits is None and not metric.is_of_lesions for metric in metrics):
        yield (
            "Some patients have several rows, which are not independent. So the coverage has no exact limits, and the "
            "limits of the bias and the ICC are too narrow. Test on one row for each patient."
        )
    under = sum(metric.luck.finding is Finding.UNDER for metric in metrics)
    if under and len(metrics) > 1:
        yield (
            f"The coverage is lower than luck explains for {under} of {len(metrics)} metrics. That happens by chance "
            "to at most one metric in 40."
        )


def describe_changes(validation: Validation, present: Promise) -> Iterator[str]:
    """Yield a sentence if the intervals are no longer those that were tested."""
    if present != validation.test.promise:
        yield (
            "The miss rate, the guarantee or the weights have changed since this test, whose figures are about the "
            "intervals as they were. Test again."
        )


def as_range(limits: tuple[float, float]) -> str:
    return f"{format_number(limits[0])} to {format_number(limits[1])}"


def as_percent_range(limits: tuple[float, float]) -> str:
    return f"{percent(limits[0])} to {percent(limits[1])}"


def _is_lopsided(metric: MetricValidation) -> bool:
    """Say whether the misses gather on one side, by a two-sided sign test.

    A pair of rates, a Dice score and a count of missed lesions are lopsided by design, and are not tested.
    """
    from scipy.stats import binom

    interval = metric.evaluation.interval
    if isinstance(interval.alpha, tuple) or interval.is_dice or metric.agreement is None:
        return False
    if metric.observed.limits is None:  # the rows are not independent
        return False
    fewer = min(metric.truths_below, metric.truths_above)
    return bool(2 * binom.cdf(fewer, metric.truths_below + metric.truths_above, 0.5) <= _BY_CHANCE)

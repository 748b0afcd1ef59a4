"""The warnings about new cases: that they are unlike the calibration's or, in a test, covered too seldom.

The guarantee holds only for cases that are exchangeable with the calibration's. Nothing can prove that, but the cases'
features can speak against it, and in a test so can their truths. Start at `find_alarms`. Its statistical tests all have
low levels, so that sound intervals seldom get a warning.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from torch import Tensor

from lightning_compass._wording import list_names
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.calibration import Calibration, mark_first_readings
from lightning_compass.conformal.cases import Cases
from lightning_compass.conformal.diagnostics import describe_too_few
from lightning_compass.conformal.drift import describe_changed_estimates, warn_of_changed_signs
from lightning_compass.conformal.luck import GroupDraw, compute_chances_of_counts
from lightning_compass.conformal.odd_structures import warn_of_odd_structures
from lightning_compass.conformal.plausibility import warn_of_dice_without_overlap, warn_of_partial_labels
from lightning_compass.conformal.quantiles import Alpha, cases_needed, get_side_rates, promised_coverage
from lightning_compass.conformal.uneven_coverage import CoveredCases, warn_of_poor_fifths
from lightning_compass.measure.identity import BLANK, find_repeats
from lightning_compass.measure.rows import find_rows, take_rows
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.problems import Problem
from lightning_compass.settings import Settings

_UNDERCOVERAGE_RISK = 0.005
"""The chance of a false alarm for each kind of coverage that is tested. Its metrics or masks share it."""
_STEADY_CASES = 50
"""The fewest calibration cases that the advice recommends for steady coverage."""


def find_alarms(calibration: Calibration, settings: Settings, cases: Cases, results: Results) -> Iterator[Problem]:
    """Yield the warnings about the cases of a test or a prediction. Those that need truths are silent without them."""
    yield from _warn_of_unknown_groups(calibration, settings, cases)
    evidence_of_shift = _find_evidence_of_shift(calibration, cases)
    if evidence_of_shift is not None:
        yield _describe_shift(calibration, settings, cases, evidence_of_shift)
    else:
        yield from warn_of_changed_signs(calibration, cases)
    yield from warn_of_odd_structures(calibration, settings, cases)
    yield from warn_of_partial_labels(cases)
    yield from warn_of_dice_without_overlap(cases, settings)

    is_counted = ~cases.is_duplicate() & ~cases.rows.is_skipped
    yield from _test_metrics(calibration, settings, results, is_counted)
    yield from _test_joint_promise(calibration, settings, results, is_counted)
    yield from _test_fifths(settings, cases, results, is_counted)
    yield from _test_outlines(calibration, settings, results, is_counted)
    yield from _warn_of_groups_without_lesions(calibration, results)
    yield from _test_lesions(calibration, settings, results, is_counted)
    yield from _warn_of_undefined_estimates(settings, cases, results)


# What the cases show without their truths.


def _warn_of_unknown_groups(calibration: Calibration, settings: Settings, cases: Cases) -> Iterator[Problem]:
    needed = cases_needed(settings.alpha, settings.guarantee.confidence)
    for group in sorted(set(cases.groups) - set(calibration.group_sizes)):
        known_groups = list_names([repr(name) for name in sorted(calibration.group_sizes)], 10)
        yield Problem(
            f"{describe_too_few(group, 0, needed).finding} The calibration's groups are {known_groups}. Check the "
            "group's spelling, or calibrate on cases of that group too."
        )


def _find_evidence_of_shift(calibration: Calibration, cases: Cases) -> str | None:
    """Apply `Novelty.find_evidence_of_shift` to the independent ones among the cases."""
    if calibration.weighting is not None and not calibration.adapted_to:  # an old file has nothing to compare with
        return None
    rows = cases.rows
    if len(rows) < 2:  # one case cannot sound the alarm, so serving it need not ask
        return None
    # The XOR makes one code of the two, which repeats where both do.
    is_repeat = find_repeats(rows.identity.content ^ rows.identity.case) & (rows.identity.content != BLANK)
    is_first_reading = mark_first_readings(cases.input_codes(), rows.features["latent"])
    independent = find_rows(~is_repeat & ~rows.is_skipped & is_first_reading)
    if not len(independent):
        return None
    novelty = calibration.build_novelty_for_mix(take_rows(cases.groups, independent))
    return novelty.find_evidence_of_shift(take_rows(rows.features, independent))


def _describe_shift(calibration: Calibration, settings: Settings, cases: Cases, evidence: str) -> Problem:
    """Word the warning that the new cases are unlike the reference cases, around the ``evidence`` for that."""
    if calibration.adapted_to:
        reference = "those adapted to"
        adapt = "adapt again"
        changed_estimates = ""
    else:
        reference = "the calibration cases"
        adapt = "adapt"
        changed_estimates = describe_changed_estimates(calibration, cases)
    finding = (
        f"These {len(cases.rows)} cases are unlike {reference} ({evidence}), so the intervals may cover less than they "
        f"promise.{changed_estimates} Check that the preprocessing is the same."
    )
    needed = cases_needed(settings.alpha, settings.guarantee.confidence)
    steady = max(_STEADY_CASES, 2 * needed)
    recalibrate = f"label some and calibrate on those: at least {needed}, and about {steady} for steady coverage."
    if settings.guarantee.confidence:  # which weights cannot keep
        return Problem(f"{finding} If it is, {recalibrate}")
    return Problem(
        finding,
        callback=f"If it is, call compass.{adapt} on them, or {recalibrate}",
        arrays=f"If it is, call {adapt} on them, or {recalibrate}",
        command=f"If it is, {recalibrate}",
    )


def _warn_of_groups_without_lesions(calibration: Calibration, results: Results) -> Iterator[Problem]:
    """Warn of new lesions in a group whose calibration cases had none.

    Calibrating gives no warning of such a group, which may be a bin for empty masks. So the warning comes here.
    """
    if results.lesions is None:
        return
    calibrated = calibration.count_cases_with_lesions()
    if not calibrated:  # of which calibrating has warned
        return
    groups = set(take_rows(results.groups, results.lesions.case_rows))
    unserved = sorted((groups & calibration.group_sizes.keys()) - calibrated.keys())
    if unserved:
        yield Problem(
            f"No calibration case of the groups {list_names([repr(group) for group in unserved])} had a predicted "
            "lesion, so the intervals of their lesions have no bounds. Calibrate on more cases of those groups."
        )


def _warn_of_undefined_estimates(settings: Settings, cases: Cases, results: Results) -> Iterator[Problem]:
    for name in settings.derived:
        count = int((results.intervals[name].estimate.isnan() & ~cases.rows.is_skipped).sum())
        if count:
            yield Problem(
                f"{name!r} is undefined for {count} case(s), as with a zero denominator. Their estimate is NaN and "
                "their interval the whole range. Check those predictions.",
                arrays="An empty cell in a column that it reads has the same effect.",
            )


# Tests of coverage. In each, ``is_counted`` marks the cases that are neither duplicates nor skipped.


def warn_of_undercoverage(
    subject: str, covered: int, group_counts: Sequence[tuple[int, float]], alpha: Alpha, risk: float
) -> Iterator[Problem]:
    """Warn if sound intervals would cover so few test cases only with a chance of at most ``risk``.

    Args:
        subject: What the message calls the intervals.
        covered: How many test cases they cover.
        group_counts: Each group's numbers of test and of calibration cases. Each has the luck of its own calibration.
        alpha: The miss rate that was promised.
        risk: The level of the test.
    """
    promise = promised_coverage(alpha)
    cases = sum(tested for tested, _ in group_counts)
    if covered >= promise * cases:
        return
    draws = [GroupDraw.at_the_promise(tested, calibrated, alpha) for tested, calibrated in group_counts]
    p_value = compute_chances_of_counts(draws)[: covered + 1].sum()
    if p_value > risk:
        return
    yield Problem(
        f"{subject} cover {covered} of {cases} test cases ({covered / cases:.0%}), significantly "
        f"fewer than the promised {promise:.0%}. The test cases differ from the calibration cases, or those were seen "
        "in training. Check the splits and the preprocessing, or calibrate on cases like these."
    )


def _test_metrics(
    calibration: Calibration, settings: Settings, results: Results, is_counted: Tensor
) -> Iterator[Problem]:
    """Test each metric's coverage by itself."""
    for name, truth in results.truths.items():
        is_tested = is_counted & ~results.missing[name]
        sizes = calibration.count_labelled_cases(name, settings.guarantee.joint)
        counts = _count_by_group(calibration, results, is_tested, sizes)
        covered = int(results.intervals[name].covers(truth)[is_tested].sum())
        risk = _UNDERCOVERAGE_RISK / len(results.truths)
        yield from warn_of_undercoverage(f"The intervals for {name!r}", covered, counts, settings.alpha_of(name), risk)


def _test_joint_promise(
    calibration: Calibration, settings: Settings, results: Results, is_counted: Tensor
) -> Iterator[Problem]:
    """Test the coverage of all metrics at once. Each may look well by itself while that promise is broken."""
    if not settings.guarantee.joint or len(results.truths) < 2:
        return
    is_covered, has_all_truths = results.covers_jointly()
    is_tested = is_counted & has_all_truths
    any_metric = next(iter(results.truths))
    sizes = calibration.count_labelled_cases(any_metric, is_joint=True)
    counts = _count_by_group(calibration, results, is_tested, sizes)
    covered = int(is_covered[is_tested].sum())
    yield from warn_of_undercoverage("All intervals at once", covered, counts, settings.alpha, _UNDERCOVERAGE_RISK)


def _test_fifths(settings: Settings, cases: Cases, results: Results, is_counted: Tensor) -> Iterator[Problem]:
    """Test whether the misses gather among the cases of one size, for the metrics whose estimate is measured."""
    by_metric = {}
    for name, truth in results.truths.items():
        interval = results.intervals[name]
        if interval.is_dice or settings.counts_missed_lesions(name):
            continue
        is_tested = is_counted & ~results.missing[name] & mark_first_readings(cases.input_codes(), interval.estimate)
        by_metric[name] = CoveredCases(interval.estimate[is_tested], interval.covers(truth)[is_tested], interval.unit)
    return warn_of_poor_fifths(by_metric, settings.alpha, settings.guarantee, "test")


def _test_outlines(
    calibration: Calibration, settings: Settings, results: Results, is_counted: Tensor
) -> Iterator[Problem]:
    """Test the coverage of each outline's inner and outer masks, which have a promise each."""
    for name, outline in results.outlines.items():
        is_tested = is_counted & ~outline.is_missing
        sizes = Counter(take_rows(calibration.groups, find_rows(~calibration.outlines[name].is_missing)))
        counts = _count_by_group(calibration, results, is_tested, sizes)
        risk = _UNDERCOVERAGE_RISK / (2 * len(results.outlines))
        of_outline = "" if name == OUTLINE else f" of {name!r}"
        for column, side in enumerate(("inner", "outer")):
            rate = get_side_rates(settings.alpha)[column]
            if rate is not None:
                covered = int(outline.is_covered[is_tested, column].sum())
                yield from warn_of_undercoverage(f"The {side} masks{of_outline}", covered, counts, rate, risk)


def _test_lesions(
    calibration: Calibration, settings: Settings, results: Results, is_counted: Tensor
) -> Iterator[Problem]:
    """Test the lesions' coverage, counting each case by the share of its lesions that are covered.

    The test takes each case for wholly covered or wholly missed. Shares vary less, so it errs towards silence.
    """
    lesions = results.lesions
    if lesions is None:
        return
    for name in lesions.truths:
        shares = lesions.compute_coverage_by_case(name)
        is_tested = is_counted & ~shares.isnan()
        counts = _count_by_group(calibration, results, is_tested, calibration.count_cases_with_lesions())
        covered = int(shares[is_tested].sum().round())
        subject = f"Counting each case by the share of its lesions, their intervals for {name!r}"
        risk = _UNDERCOVERAGE_RISK / len(lesions.truths)
        yield from warn_of_undercoverage(subject, covered, counts, settings.alpha, risk)


def _count_by_group(
    calibration: Calibration, results: Results, is_tested: Tensor, calibration_sizes: Mapping[str, int]
) -> list[tuple[int, float]]:
    """List each tested group's numbers of test and of calibration cases. Weights make the latter worth fewer."""
    worth_of_a_case = 1.0
    if calibration.shift_report is not None:
        worth_of_a_case = calibration.shift_report.effective_sample_size / calibration.group_sizes.total()
    tested_counts = Counter(take_rows(results.groups, find_rows(is_tested)))
    return [(count, worth_of_a_case * calibration_sizes.get(group, 0)) for group, count in tested_counts.items()]

"""What new cases say about the guarantee: that they are unlike the calibration's, or covered too seldom."""

from collections import Counter
from collections.abc import Iterator, Mapping

from torch import Tensor

from lightning_compass._wording import listed
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.calibration import Calibration, first_readings
from lightning_compass.conformal.cases import Cases
from lightning_compass.conformal.diagnostics import too_few, undercoverage
from lightning_compass.conformal.drift import changed_signs, describe_moved_estimate
from lightning_compass.conformal.odd_structures import odd_structures
from lightning_compass.conformal.plausibility import dice_without_overlap, partly_labelled
from lightning_compass.conformal.quantiles import cases_needed, side_rates
from lightning_compass.conformal.uneven_coverage import Covered, poor_fifths
from lightning_compass.measure.identity import BLANK, repeats
from lightning_compass.measure.rows import selected, where
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.problems import Problem
from lightning_compass.settings import Settings

_UNDERCOVERAGE_RISK = 0.005
_STEADY_CASES = 50


def alarms(calibration: Calibration, settings: Settings, cases: Cases, results: Results) -> Iterator[Problem]:
    needed = cases_needed(settings.alpha, settings.guarantee.confidence)
    for group in sorted(set(cases.groups) - set(calibration.group_sizes)):
        known = listed([repr(name) for name in sorted(calibration.group_sizes)], 10)
        yield Problem(
            f"{too_few(group, 0, needed).finding} The calibration's groups are {known}. Check the group's spelling, or "
            "calibrate on cases of that group too."
        )
    if (evidence := _evidence_of_shift(calibration, cases)) is not None:
        yield _unlike(calibration, settings, cases, evidence)
    else:
        yield from changed_signs(calibration, cases)
    yield from odd_structures(calibration, settings, cases)
    yield from partly_labelled(cases)
    yield from dice_without_overlap(cases, settings)
    is_counted = ~cases.is_duplicate() & ~cases.rows.is_skipped
    yield from _missed_truths(calibration, settings, results, is_counted)
    yield from _missed_jointly(calibration, settings, results, is_counted)
    yield from _poor_test_fifths(settings, cases, results, is_counted)
    yield from _missed_outlines(calibration, settings, results, is_counted)
    yield from _groups_without_lesions(calibration, results)
    yield from _poorly_covered_lesions(calibration, settings, results, is_counted)
    for name in settings.derived:
        if count := int((results.intervals[name].estimate.isnan() & ~cases.rows.is_skipped).sum()):
            yield Problem(
                f"{name!r} is undefined for {count} case(s), as with a zero denominator. Their estimate is NaN and "
                "their interval the whole range. Check those predictions.",
                arrays="An empty cell in a column that it reads has the same effect.",
            )


def _evidence_of_shift(calibration: Calibration, cases: Cases) -> str | None:
    if calibration.weighting is not None and not calibration.adapted_to:  # an old file has nothing to compare with
        return None
    rows = cases.rows
    if len(rows) < 2:  # one case cannot sound the alarm, so serving it need not ask
        return None
    is_repeat = repeats(rows.identity.content ^ rows.identity.case) & (rows.identity.content != BLANK)
    new = where(~is_repeat & ~rows.is_skipped & first_readings(cases.input_codes(), rows.features["latent"]))
    if not len(new):
        return None
    return calibration.novelty_among(selected(cases.groups, new)).evidence_of_shift(selected(rows.features, new))


def _unlike(calibration: Calibration, settings: Settings, cases: Cases, evidence: str) -> Problem:
    needed = cases_needed(settings.alpha, settings.guarantee.confidence)
    reference = "those adapted to" if calibration.adapted_to else "the calibration cases"
    moved = "" if calibration.adapted_to else describe_moved_estimate(calibration, cases)
    finding = (
        f"These {len(cases.rows)} cases are unlike {reference} ({evidence}), so the intervals may cover less than they "
        f"promise.{moved} Check that the preprocessing is the same."
    )
    steady = max(_STEADY_CASES, 2 * needed)
    label = f"label some and calibrate on those: at least {needed}, and about {steady} for steady coverage."
    if settings.guarantee.confidence:  # which weights cannot keep
        return Problem(f"{finding} If it is, {label}")
    again = " again" if calibration.adapted_to else ""
    return Problem(
        finding,
        callback=f"If it is, call compass.adapt{again} on them, or {label}",
        arrays=f"If it is, call adapt{again} on them, or {label}",
        command=f"If it is, {label}",
    )


def _missed_truths(
    calibration: Calibration, settings: Settings, results: Results, is_counted: Tensor
) -> Iterator[Problem]:
    for name, truth in results.truths.items():
        is_tested = is_counted & ~results.missing[name]
        sizes = calibration.sizes_for(name, settings.guarantee.joint)
        counts = _tested_and_calibrated(calibration, results, is_tested, sizes)
        covered = int(results.intervals[name].covers(truth)[is_tested].sum())
        risk = _UNDERCOVERAGE_RISK / len(results.truths)
        if problem := undercoverage(f"The intervals for {name!r}", covered, counts, settings.alpha_of(name), risk):
            yield problem


def _missed_jointly(
    calibration: Calibration, settings: Settings, results: Results, is_counted: Tensor
) -> Iterator[Problem]:
    """Each metric may look well by itself while the promise that was made is broken."""
    if not settings.guarantee.joint or len(results.truths) < 2:
        return
    is_covered, has_truths = results.covers_jointly()
    is_tested = is_counted & has_truths
    sizes = calibration.sizes_for(next(iter(results.truths)), is_joint=True)
    counts = _tested_and_calibrated(calibration, results, is_tested, sizes)
    covered = int(is_covered[is_tested].sum())
    if problem := undercoverage("All intervals at once", covered, counts, settings.alpha, _UNDERCOVERAGE_RISK):
        yield problem


def _poor_test_fifths(settings: Settings, cases: Cases, results: Results, is_counted: Tensor) -> Iterator[Problem]:
    by_metric = {}
    for name, truth in results.truths.items():
        interval, is_tested = results.intervals[name], is_counted & ~results.missing[name]
        if not interval.is_dice and not settings.counts_missed_lesions(name):
            is_tested &= first_readings(cases.input_codes(), interval.estimate)
            by_metric[name] = Covered(interval.estimate[is_tested], interval.covers(truth)[is_tested], interval.unit)
    return poor_fifths(by_metric, settings.alpha, settings.guarantee, "test")


def _missed_outlines(
    calibration: Calibration, settings: Settings, results: Results, is_counted: Tensor
) -> Iterator[Problem]:
    for name, outline in results.outlines.items():
        is_tested = is_counted & ~outline.is_missing
        sizes = Counter(selected(calibration.groups, where(~calibration.outlines[name].is_missing)))
        counts = _tested_and_calibrated(calibration, results, is_tested, sizes)
        risk = _UNDERCOVERAGE_RISK / (2 * len(results.outlines))
        whose = "" if name == OUTLINE else f" of {name!r}"
        sides = zip(("inner", "outer"), side_rates(settings.alpha), outline.is_covered[is_tested].T, strict=True)
        for side, rate, is_covered in sides:
            what = f"The {side} masks{whose}"
            if rate and (problem := undercoverage(what, int(is_covered.sum()), counts, rate, risk)):
                yield problem


def _groups_without_lesions(calibration: Calibration, results: Results) -> Iterator[Problem]:
    """Calibrating gives no warning of a group with no lesion, which may be a bin for empty masks. So it comes here."""
    if results.lesions is None or not (calibrated := calibration.count_cases_with_lesions()):
        return
    groups = set(selected(results.groups, results.lesions.case_rows))
    if unserved := sorted((groups & calibration.group_sizes.keys()) - calibrated.keys()):
        yield Problem(
            f"No calibration case of the groups {listed([repr(group) for group in unserved])} had a predicted lesion, "
            "so the intervals of their lesions have no bounds. Calibrate on more cases of those groups."
        )


def _poorly_covered_lesions(
    calibration: Calibration, settings: Settings, results: Results, is_counted: Tensor
) -> Iterator[Problem]:
    """Each case counts by the share of its lesions that are covered.

    The test takes each case for wholly covered or wholly missed. Shares vary less, so it errs towards silence.
    """
    if results.lesions is None:
        return
    lesions = results.lesions
    for name in lesions.truths:
        shares = lesions.coverage_by_case(name)
        is_tested = is_counted & ~shares.isnan()
        counts = _tested_and_calibrated(calibration, results, is_tested, calibration.count_cases_with_lesions())
        what = f"Counting each case by the share of its lesions, their intervals for {name!r}"
        risk = _UNDERCOVERAGE_RISK / len(lesions.truths)
        if problem := undercoverage(what, int(shares[is_tested].sum().round()), counts, settings.alpha, risk):
            yield problem


def _tested_and_calibrated(
    calibration: Calibration, results: Results, is_tested: Tensor, sizes: Mapping[str, int]
) -> list[tuple[int, float]]:
    """The two numbers of cases, for each group. A weighted calibration is worth fewer cases than it has."""
    report = calibration.shift_report
    worth = 1.0 if report is None else report.effective_sample_size / calibration.group_sizes.total()
    tested = Counter(selected(results.groups, where(is_tested)))
    return [(count, worth * sizes.get(group, 0)) for group, count in tested.items()]

"""Warnings of intervals that keep their promise on average, and fail the cases of some size.

There are two ways in which that happens. The misses may gather in one fifth of the cases by size. Or most cases are
*healthy*, which here means empty in both masks: those are always covered, and leave all the misses to the others.

Each warning has size bins as its remedy, since coverage then holds within each bin.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_compass._wording import list_names
from lightning_compass.conformal.calibration import Calibration, is_covered_at, mark_first_readings
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.quality import split_into_fifths
from lightning_compass.conformal.quantiles import Alpha, get_side_rates, list_miss_rates
from lightning_compass.problems import Problem

_FALSE_ALARM_RATE = 0.01
"""The level of the test for a poor fifth, which the fifths and the metrics share."""
_MIN_SHORTFALL = 0.1
"""With many cases any shortfall in coverage is significant, so it must also be this large."""
_MIN_CASES = 50
"""The fewest cases that are tested by fifths, which gives each fifth ten."""
_FIFTH_NAMES = ("lowest", "second", "middle", "fourth", "highest")


@dataclass(frozen=True)
class CoveredCases:
    """One metric's labelled cases, with one reading of each, since the test takes them for independent."""

    estimate: Tensor
    is_covered: Tensor
    unit: str


def warn_of_uneven_coverage(calibration: Calibration, alpha: Alpha, guarantee: Guarantee) -> Iterator[Problem]:
    """Yield the warnings that follow from giving the calibration cases their own intervals."""
    is_counted = torch.ones(len(calibration.groups), dtype=torch.bool)
    is_counted[calibration.repeats] = False
    covered_by_metric = {}
    healthy_counts_without_width = {}
    for name, betas in calibration.compute_own_betas(alpha, guarantee).items():
        if calibration.counts_missed_lesions(name):  # it has no sizes, and a bound of 0 is good news
            continue
        scores = calibration.scores[name]
        is_covered = is_covered_at(scores, betas)
        if _do_healthy_cases_leave_no_width(calibration, name, betas, is_covered, alpha, guarantee):
            healthy_counts_without_width[name] = _count_healthy(calibration, name)
        elif calibration.weighting is not None:  # so these cases stand for others
            continue
        elif scores.is_dice:
            yield from _warn_of_dice_among_healthy_cases(calibration, name, is_covered, alpha)
        else:
            is_tested = is_counted & ~scores.is_missing & mark_first_readings(calibration.input_codes, scores.estimate)
            covered_by_metric[name] = CoveredCases(scores.estimate[is_tested], is_covered[is_tested], scores.unit)
    if healthy_counts_without_width:
        yield _describe_no_width(healthy_counts_without_width, len(calibration.groups))
    yield from warn_of_poor_fifths(covered_by_metric, alpha, guarantee, "calibration")


def warn_of_poor_fifths(
    by_metric: Mapping[str, CoveredCases], alpha: Alpha, guarantee: Guarantee, set_name: str
) -> Iterator[Problem]:
    """Warn if the misses gather in one fifth of the cases, by their estimates, beyond what chance gives.

    Args:
        by_metric: Each metric's cases.
        alpha: The miss rate.
        guarantee: The promise, which may already have size bins.
        set_name: What the message calls these cases: ``"calibration"`` or ``"test"``.
    """
    promise = _compute_promise(alpha)
    findings = []
    for name, cases in by_metric.items():
        fifth = _find_poor_fifth(cases, promise, _FALSE_ALARM_RATE / len(by_metric))
        if fifth is None:
            continue
        rows = split_into_fifths(cases.estimate)[fifth]
        smallest = float(cases.estimate[rows[0]])
        largest = float(cases.estimate[rows[-1]])
        unit = f" {cases.unit}".rstrip()
        findings.append(
            f"{name!r} cover {int(cases.is_covered[rows].sum())} of the {len(rows)} {set_name} cases in the "
            f"{_FIFTH_NAMES[fifth]} fifth by size ({smallest:.4g} to {largest:.4g}{unit})"
        )
    if not findings:
        return
    bins = "finer size bins" if guarantee.size_bins else "size bins"
    in_python = f"Calibrate with {bins}, as in Guarantee(size_bins=[...]), which divide the first metric."
    yield Problem(
        f"The intervals for {list_names(findings)}, clearly under the promised {promise:.0%}. The promise is an "
        "average over all sizes.",
        callback=in_python,
        arrays=in_python,
        command=f"Calibrate with {bins}, as in --size-bins 30,60, which divide the first measurement.",
    )


def _compute_promise(alpha: Alpha) -> float:
    """Compute the promised coverage in plain floats.

    It can differ from `promised_coverage` in the last bit, as for ``alpha=0.18``. It is compared with shares of cases,
    which may tie with it, so the two are not interchangeable.
    """
    return 1 - sum(list_miss_rates(alpha))


def _find_poor_fifth(cases: CoveredCases, promise: float, risk: float) -> int | None:
    """Return the index of the worst fifth, if it is both clearly and significantly under the promise.

    Given the number of all misses, those in one fifth are hypergeometric if size plays no part.
    """
    is_missed = ~cases.is_covered
    if len(is_missed) < _MIN_CASES:
        return None
    fifths = split_into_fifths(cases.estimate)
    missed_shares = [float(is_missed[rows].double().mean()) for rows in fifths]
    worst = missed_shares.index(max(missed_shares))
    rows = fifths[worst]
    if 1 - missed_shares[worst] > promise - _MIN_SHORTFALL or cases.estimate[rows].isnan().any():
        return None
    from scipy.stats import hypergeom  # slow to import

    p_value = hypergeom.sf(int(is_missed[rows].sum()) - 1, len(is_missed), int(is_missed.sum()), len(rows))
    return worst if p_value <= risk / len(fifths) else None


def _count_healthy(calibration: Calibration, name: str) -> int:
    """Count the calibration cases that are empty in both masks."""
    scores = calibration.scores[name]
    is_exact = scores.symmetric == 0
    if scores.is_dice:  # its scores do not show which masks were empty
        return min(calibration.structure_counts[name].empty, int(is_exact.sum()))
    return int((is_exact & (scores.estimate == 0)).sum())


def _warn_of_dice_among_healthy_cases(
    calibration: Calibration, name: str, is_covered: Tensor, alpha: Alpha
) -> Iterator[Problem]:
    """Warn if a bound on a Dice score fails the cases that have a structure, since two empty masks always keep it."""
    has_truth = ~calibration.scores[name].is_missing
    healthy = _count_healthy(calibration, name)
    others = int(has_truth.sum()) - healthy
    others_covered = int(is_covered[has_truth].sum()) - healthy
    lower_rate, _ = get_side_rates(alpha)
    promise = 1 - (lower_rate or 0)
    if healthy > others and others_covered < (promise - _MIN_SHORTFALL) * others:
        yield _advise_a_bin_for_empty_cases(
            f"The bound on the Dice score {name!r} holds for only {others_covered} of the {others} calibration cases "
            f"that have a structure, since the other {healthy} are empty in both masks, and always keep it."
        )


def _do_healthy_cases_leave_no_width(
    calibration: Calibration, name: str, betas: Tensor, is_covered: Tensor, alpha: Alpha, guarantee: Guarantee
) -> bool:
    """Whether the healthy cases keep the promise by themselves, so that a case with a lesion gets a beta of 0."""
    scores = calibration.scores[name]
    has_truth = ~scores.is_missing
    if 2 * _count_healthy(calibration, name) <= int(has_truth.sum()):
        return False

    has_structure = scores.symmetric > 0 if scores.is_dice else scores.estimate != 0
    are_finite_betas_zero = (betas.masked_fill(betas.isinf(), 0) == 0).all(1)
    has_no_width = are_finite_betas_zero & betas.isfinite().any(1)
    is_affected = has_structure & has_no_width & has_truth
    if not is_affected.any():
        # With no lesion to go by, a new one gets the width of the empty cases, unless a bin parts it from them.
        return bool(has_no_width.all()) and not guarantee.size_bins
    return bool(is_covered[is_affected].double().mean() < _compute_promise(alpha))


def _describe_no_width(healthy_by_metric: Mapping[str, int], case_count: int) -> Problem:
    names = list_names([repr(name) for name in healthy_by_metric])
    healthy = min(healthy_by_metric.values())
    return _advise_a_bin_for_empty_cases(
        f"The intervals for {names} have no width, since most calibration cases are healthy: at least {healthy} of "
        f"{case_count} are empty in both masks. Those alone keep the promise, so a case with a lesion is seldom "
        "covered."
    )


def _advise_a_bin_for_empty_cases(finding: str) -> Problem:
    remedy = "Calibrate on cases that have the structure, or put its size first and give that a bin's edge just above 0"
    in_python = f"{remedy}, as in Guarantee(size_bins=[0.001])."
    return Problem(finding, callback=in_python, arrays=in_python, command=f"{remedy}, as in --size-bins 0.001.")

"""Intervals that keep their promise on average, and fail the cases of some size.

Each warning has size bins as its remedy, since coverage then holds within each bin.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_compass._wording import listed
from lightning_compass.conformal.calibration import Calibration, first_readings, is_covered_at
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.quality import fifths_by_size
from lightning_compass.conformal.quantiles import Alpha, miss_rates, side_rates
from lightning_compass.problems import Problem

_FALSE_ALARMS = 0.01
"""Shared by the fifths and the metrics."""
_CLEAR_GAP = 0.1
"""With many cases any shortfall is significant, so it must also be this large."""
_FIFTHS = ("lowest", "second", "middle", "fourth", "highest")
_FEWEST_CASES = 50


@dataclass(frozen=True)
class Covered:
    """One metric's labelled cases, with one reading of each, since the test takes them for independent."""

    estimate: Tensor
    is_covered: Tensor
    unit: str


def uneven_calibration(calibration: Calibration, alpha: Alpha, guarantee: Guarantee) -> Iterator[Problem]:
    """What the calibration cases show of their own intervals."""
    is_counted = torch.ones(len(calibration.groups), dtype=torch.bool)
    is_counted[calibration.repeats] = False
    by_metric, without_width = {}, {}
    for name, betas in calibration.own_betas(alpha, guarantee).items():
        if calibration.counts_missed_lesions(name):  # it has no sizes, and a bound of 0 is good news
            continue
        scores = calibration.scores[name]
        is_covered = is_covered_at(scores, betas)
        if (healthy := _count_healthy_if_no_width(calibration, name, betas, is_covered, alpha, guarantee)) is not None:
            without_width[name] = healthy
        elif calibration.weighting is not None:  # so these cases stand for others
            continue
        elif scores.is_dice:
            yield from _dice_of_mostly_healthy_cases(calibration, name, is_covered, alpha)
        else:
            is_known = is_counted & ~scores.is_missing & first_readings(calibration.input_codes, scores.estimate)
            by_metric[name] = Covered(scores.estimate[is_known], is_covered[is_known], scores.unit)
    if without_width:
        yield _no_width(without_width, len(calibration.groups))
    yield from poor_fifths(by_metric, alpha, guarantee, "calibration")


def poor_fifths(by_metric: Mapping[str, Covered], alpha: Alpha, guarantee: Guarantee, whose: str) -> Iterator[Problem]:
    """A warning if the misses gather in one fifth of the cases, by their estimates, beyond what chance gives.

    ``whose`` says which cases these are, such as ``"test"``.
    """
    promise = 1 - sum(miss_rates(alpha))
    findings = []
    for name, cases in by_metric.items():
        if (position := _poor_fifth(cases, promise, _FALSE_ALARMS / len(by_metric))) is not None:
            rows = fifths_by_size(cases.estimate)[position]
            least, most = float(cases.estimate[rows[0]]), float(cases.estimate[rows[-1]])
            findings.append(
                f"{name!r} cover {int(cases.is_covered[rows].sum())} of the {len(rows)} {whose} cases in the "
                f"{_FIFTHS[position]} fifth by size ({least:.4g} to {most:.4g}{f' {cases.unit}'.rstrip()})"
            )
    if not findings:
        return
    bins = "finer size bins" if guarantee.size_bins else "size bins"
    in_python = f"Calibrate with {bins}, as in Guarantee(size_bins=[...]), which divide the first metric."
    yield Problem(
        f"The intervals for {listed(findings)}, clearly under the promised {promise:.0%}. The promise is an average "
        "over all sizes.",
        callback=in_python,
        arrays=in_python,
        command=f"Calibrate with {bins}, as in --size-bins 30,60, which divide the first measurement.",
    )


def _poor_fifth(cases: Covered, promise: float, risk: float) -> int | None:
    """The position of the worst fifth, if it is clearly poor. Given all misses, those in a fifth are hypergeometric."""
    is_missed = ~cases.is_covered
    if len(is_missed) < _FEWEST_CASES:
        return None
    fifths = fifths_by_size(cases.estimate)
    shares = [float(is_missed[rows].double().mean()) for rows in fifths]
    worst = shares.index(max(shares))
    rows = fifths[worst]
    if 1 - shares[worst] > promise - _CLEAR_GAP or cases.estimate[rows].isnan().any():
        return None
    from scipy.stats import hypergeom

    chance = hypergeom.sf(int(is_missed[rows].sum()) - 1, len(is_missed), int(is_missed.sum()), len(rows))
    return worst if chance <= risk / len(fifths) else None


def _count_healthy(calibration: Calibration, name: str) -> int:
    """The cases that are empty in both masks."""
    scores = calibration.scores[name]
    is_exact = scores.symmetric == 0
    if scores.is_dice:  # its scores do not show which masks were empty
        return min(calibration.structure_counts[name].empty, int(is_exact.sum()))
    return int((is_exact & (scores.estimate == 0)).sum())


def _dice_of_mostly_healthy_cases(
    calibration: Calibration, name: str, is_covered: Tensor, alpha: Alpha
) -> Iterator[Problem]:
    """Two empty masks always keep the bound, so all its misses fall on the other cases."""
    has_truth = ~calibration.scores[name].is_missing
    cases, healthy = int(has_truth.sum()), _count_healthy(calibration, name)
    others, covered = cases - healthy, int(is_covered[has_truth].sum()) - healthy
    promise = 1 - (side_rates(alpha)[0] or 0)
    if healthy > others and covered < (promise - _CLEAR_GAP) * others:
        yield _with_a_bin_for_empty_cases(
            f"The bound on the Dice score {name!r} holds for only {covered} of the {others} calibration cases that "
            f"have a structure, since the other {healthy} are empty in both masks, and always keep it."
        )


def _count_healthy_if_no_width(
    calibration: Calibration, name: str, betas: Tensor, is_covered: Tensor, alpha: Alpha, guarantee: Guarantee
) -> int | None:
    """The cases with nothing to measure, if they alone keep the promise, so that a lesion's beta is 0."""
    scores, healthy = calibration.scores[name], _count_healthy(calibration, name)
    has_structure = scores.symmetric > 0 if scores.is_dice else scores.estimate != 0
    if 2 * healthy <= int((~scores.is_missing).sum()):
        return None

    has_no_width = (betas.masked_fill(betas.isinf(), 0) == 0).all(1) & betas.isfinite().any(1)
    affected = has_structure & has_no_width & ~scores.is_missing
    if not affected.any():
        # With no lesion to go by, a new one gets the width of the empty cases, unless a bin parts it from them.
        return healthy if has_no_width.all() and not guarantee.size_bins else None
    is_kept_anyway = is_covered[affected].double().mean() >= 1 - sum(miss_rates(alpha))
    return None if is_kept_anyway else healthy


def _no_width(healthy_by_metric: Mapping[str, int], cases: int) -> Problem:
    names = listed([repr(name) for name in healthy_by_metric])
    healthy = min(healthy_by_metric.values())
    return _with_a_bin_for_empty_cases(
        f"The intervals for {names} have no width, since most calibration cases are healthy: at least {healthy} of "
        f"{cases} are empty in both masks. Those alone keep the promise, so a case with a lesion is seldom covered."
    )


def _with_a_bin_for_empty_cases(finding: str) -> Problem:
    remedy = "Calibrate on cases that have the structure, or put its size first and give that a bin's edge just above 0"
    in_python = f"{remedy}, as in Guarantee(size_bins=[0.001])."
    return Problem(finding, callback=in_python, arrays=in_python, command=f"{remedy}, as in --size-bins 0.001.")

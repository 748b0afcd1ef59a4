"""What a user should know about a calibration at a given alpha."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_compass._wording import listed
from lightning_compass.conformal.calibration import Calibration, is_covered_at
from lightning_compass.conformal.guarantee import EVERYONE, Guarantee
from lightning_compass.conformal.luck import GroupDraw, compute_chances_of_counts, count_missed_gaps
from lightning_compass.conformal.quality import interval_scores, worst_fifth_coverage
from lightning_compass.conformal.quantiles import (
    Alpha,
    cases_needed,
    lower_side_of,
    promised_coverage,
    side_rates,
)
from lightning_compass.conformal.results import Scores
from lightning_compass.conformal.uneven_coverage import uneven_calibration
from lightning_compass.problems import Problem

_FLOODING_RATIO = 1.5
_COSTLY_JOINT = 2.0
_POOR_OVERLAP_AUC = 0.95
_POOR_OVERLAP_WHOLE_RANGE = 0.05


def problems(calibration: Calibration, alpha: Alpha, guarantee: Guarantee) -> Iterator[Problem]:
    """Each problem with its cause and its remedy."""
    needed = cases_needed(alpha, guarantee.confidence)
    counts = calibration.group_sizes
    for group, n in counts.items():
        if n < needed:
            yield too_few(group, n, needed)
    if calibration.lesions is not None:
        yield from _too_few_with_lesions(calibration, needed)
    is_a_curve = calibration.made_with["response"] in ("endpoint", "envelope")
    ratios = compared(calibration, alpha, guarantee)
    tied_up = _widened_by_joint_promise(calibration, alpha, guarantee)
    for name, betas in calibration.own_betas(alpha, guarantee).items():
        beta, own = asked_sides(betas, alpha).amax(1), calibration.sizes_for(name, guarantee.joint)
        for group in (each for each, n in own.items() if n < needed <= counts[each]):
            which = "every metric" if guarantee.joint else repr(name)
            problem = too_few(group, own[group], needed)
            yield replace(problem, finding=f"Counting the cases that have a truth for {which}: {problem.finding}")
        is_enough = torch.tensor([own.get(group, 0) >= needed for group in calibration.groups])
        if calibration.scores[name].is_dice:
            yield from _useless_dice_bound(calibration, name, betas[is_enough, 0], alpha)
            continue
        if name in tied_up:
            continue
        if calibration.weighting is None and (beta.isinf() & is_enough).any():
            yield _whole_range(calibration, name, guarantee, is_a_curve)
        if ratios[name].width > _FLOODING_RATIO:
            yield _too_wide(calibration, name, ratios[name].width, alpha, is_a_curve)
        preview = calibration.previews[name]
        turns = (preview.turns_at < beta[preview.rows]) & beta[preview.rows].isfinite()
        if turns.any():
            yield Problem(
                f"The response of {name!r} is not monotone up to beta for {int(turns.sum())} of {len(turns)} cases "
                "checked, so response='endpoint' may cover less than it promises. Use response='linear' or "
                "'envelope', which need no monotonicity, or a layer nearer the logits."
            )
    yield from uneven_calibration(calibration, alpha, guarantee)
    if tied_up:
        yield Problem(
            f"The joint intervals of {listed([repr(name) for name in tied_up])} are valid but over twice as wide as "
            "they need be, since all metrics get the beta of the hardest. Without the joint promise, and with alpha "
            f"divided by {len(calibration.scores)}, they also hold all at once."
        )
    report = calibration.shift_report
    if report is not None and (
        report.auc > _POOR_OVERLAP_AUC
        or report.whole_range_share > _POOR_OVERLAP_WHOLE_RANGE
        or report.effective_sample_size < 2 * needed
    ):
        yield Problem(
            f"The new data and the calibration data overlap too little to trust the weights (AUC {report.auc:.2f}, "
            f"effective sample size {report.effective_sample_size:.0f} of {len(calibration.groups)}, "
            f"{report.whole_range_share:.0%} of new cases get the whole range). Calibrate on labelled new cases."
        )


def _too_few_with_lesions(calibration: Calibration, needed: int) -> Iterator[Problem]:
    """A group that is too small anyway has its own warning. One with no lesion may be a bin for empty masks."""
    with_lesions = calibration.count_cases_with_lesions()
    for group, cases in calibration.group_sizes.items():
        is_used = with_lesions[group] > 0 or not with_lesions
        if is_used and with_lesions[group] < needed <= cases:
            problem = too_few(group, with_lesions[group], needed)
            yield replace(problem, finding=f"For the lesions, only cases with a predicted one count. {problem.finding}")


def _whole_range(calibration: Calibration, name: str, guarantee: Guarantee, is_a_curve: bool) -> Problem:
    start = f"Intervals for {name!r} span the whole range"
    scores = calibration.scores[name].symmetric
    unreached = int(scores.isinf().sum())
    if guarantee.joint and not unreached:
        return Problem(f"{start}: the joint promise ties it to a metric whose truths are out of reach. Do without it.")
    ending = ", or use response='linear'." if is_a_curve else "."
    return Problem(
        f"{start}: no shift reaches the truth of {unreached} of {len(scores)} calibration cases. Check their masks and "
        f"units{ending}"
    )


def _too_wide(calibration: Calibration, name: str, ratio: float, alpha: Alpha, is_a_curve: bool) -> Problem:
    effect = "so large that the masks flood" if is_a_curve else "large"
    finding = (
        f"Intervals for {name!r} are about {ratio:.1f} times as wide as split conformal prediction's. They are valid, "
        f"but a few badly missed cases make beta {effect}."
    )
    if not calibration.has_logits:
        return Problem(f"{finding} Check the labels, and any images and members.")
    return Problem(
        finding,
        callback=f"{_narrower(calibration.made_with['layer'], is_a_curve, alpha)}.",
        arrays="Look at the cases with the highest scores, or try the masks without their scores.",
        command="Try --masks-only.",
    )


def _useless_dice_bound(calibration: Calibration, name: str, betas: Tensor, alpha: Alpha) -> Iterator[Problem]:
    """``betas`` are the lower ones of the cases in groups that are large enough."""
    if side_rates(alpha)[0] is None:
        yield Problem(
            f"Every lower bound of the Dice score {name!r} is 0, since alpha has no rate for the lower side. Give one."
        )
    elif calibration.weighting is None and betas.isinf().any():
        scores = calibration.scores[name].labelled()
        failed = int(scores.symmetric.isinf().sum())
        which = "Every lower bound" if betas.isinf().all() else "In some groups, every lower bound"
        reason = f"{failed} of {len(scores.lower)} calibration cases have a Dice score of 0"
        if impossible := int(scores.upper.isinf().sum()):
            reason = f"{impossible} of its truths are over 1"
        elif not failed:
            reason = "the joint promise ties it to a metric whose truths are out of reach"
        finding = f"{which} of the Dice score {name!r} is 0, since {reason}. That is too many for this miss rate."
        in_python = "Raise alpha, or go by the estimate, which is the bound at 0.5."
        yield Problem(finding, in_python, in_python, command=in_python.replace("alpha", "--alpha"))


def _widened_by_joint_promise(calibration: Calibration, alpha: Alpha, guarantee: Guarantee) -> list[str]:
    """The metrics that pay for another's beta. The spreads of masks alone, and of Dice, are on no common scale."""
    count = len(calibration.scores)
    has_dice = any(scores.is_dice for scores in calibration.scores.values())
    if not guarantee.joint or count == 1 or (calibration.has_logits and not has_dice):
        return []
    together = compared(calibration, alpha, guarantee)
    apart = compared(calibration, _divided(alpha, count), replace(guarantee, joint=False))
    return [name for name in together if together[name].mean_width > _COSTLY_JOINT * apart[name].mean_width]


def _divided(alpha: Alpha, count: int) -> Alpha:
    """Bonferroni's miss rate for each of ``count`` metrics. An open side stays open."""
    if not isinstance(alpha, tuple):
        return alpha / count
    lower, upper = (None if rate is None else rate / count for rate in alpha)
    return lower, upper


def has_one_margin(scores: Scores) -> bool:
    """Whether all cases had the same spread, so that beta is in the metric's unit."""
    return torch.allclose(scores.symmetric, (scores.truth - scores.estimate).abs(), equal_nan=True)


def outline_problems(calibration: Calibration, alpha: Alpha, guarantee: Guarantee) -> Iterator[Problem]:
    needed = cases_needed(alpha, guarantee.confidence)
    if calibration.weighting is not None or min(calibration.group_sizes.values()) < needed:
        return  # which has a warning of its own
    for name, betas in calibration.outline_betas(alpha, guarantee, calibration.groups, None).items():
        scores = calibration.outlines[name]
        if asked_sides(betas, alpha).isinf().any():
            known, unreached = int((~scores.is_missing).sum()), int(scores.upper.isinf().sum())
            yield Problem(
                f"The outer mask of {name!r} is the whole image: {known} calibration cases have a true mask, where "
                f"each group needs {needed}, and {unreached} of them have an empty prediction, which cannot grow."
            )


def too_few(group: str, n: int, needed: int) -> Problem:
    where = "" if group == EVERYONE else f" in the group {group!r}"
    in_python = "Calibrate on more cases, or raise alpha."
    return Problem(
        f"There are {n} calibration cases{where}, and this guarantee needs at least {needed}, so intervals{where} "
        "span the metric's whole range.",
        callback=in_python,
        arrays=in_python,
        command="Calibrate on more cases, or raise --alpha.",
    )


@dataclass
class Comparison:
    """Mean width and interval score over split conformal prediction's, and the worst fifth's coverage. They are
    taken on the previewed calibration cases, and are NaN if there is nothing to compare. ``mean_width`` is in the
    metric's unit."""

    width: float
    interval_score: float
    worst_fifth: float
    mean_width: float


def compared(calibration: Calibration, alpha: Alpha, guarantee: Guarantee) -> dict[str, Comparison]:
    return calibration.once(("compared", alpha, guarantee), lambda: _compared(calibration, alpha, guarantee))


def _compared(calibration: Calibration, alpha: Alpha, guarantee: Guarantee) -> dict[str, Comparison]:
    betas, margins = (calibration.own_betas(alpha, guarantee, split_cp) for split_cp in (False, True))
    found = {}
    for name, preview in calibration.previews.items():
        beta, scores = betas[name][preview.rows], calibration.scores[name]
        both = preview.bounds(beta), preview.split_cp_bounds(margins[name][preview.rows])
        widths = torch.stack([upper - lower for lower, upper in both])
        rates = lower_side_of(alpha) if scores.is_dice else alpha
        penalised = torch.stack([interval_scores(*bounds, scores.truth[preview.rows], rates) for bounds in both])
        rows = asked_sides(beta, alpha).isfinite().all(1) & penalised.isfinite().all(0)
        width, score = (float(each[0, rows].sum() / each[1, rows].sum()) for each in (widths, penalised))
        is_covered = is_covered_at(scores, betas[name])
        known = ~scores.is_missing
        has_sizes = not scores.is_dice and not calibration.counts_missed_lesions(name)
        worst_fifth = worst_fifth_coverage(scores.estimate[known], is_covered[known]) if has_sizes else math.nan
        found[name] = Comparison(width, score, worst_fifth, float(widths[0].nanmean()))
    return found


def _narrower(layer: str, is_a_curve: bool, alpha: Alpha) -> str:
    """Advice that is not the setting in use."""
    if is_a_curve:
        return "Use response='linear'" + (
            "" if isinstance(alpha, tuple) else ", or an asymmetric alpha such as (0.05, 0.05)"
        )
    if layer == repr("auto"):
        return "Choose the layer on validation data that is like the calibration data, or use layer=None"
    return "Use layer='auto'" + ("" if layer == repr(None) else ", or another layer")


def undercoverage(
    what: str, covered: int, groups: Sequence[tuple[int, float]], alpha: Alpha, risk: float
) -> Problem | None:
    """A warning if so few test cases are covered by chance less often than ``risk``.

    ``groups`` has each group's numbers of test and calibration cases. Each group has the luck of its own calibration.
    """
    promise = promised_coverage(alpha)
    cases = sum(tested for tested, _ in groups)
    if covered >= promise * cases:
        return None
    draws = [GroupDraw.at_the_promise(tested, calibrated, alpha) for tested, calibrated in groups]
    if compute_chances_of_counts(draws)[: covered + 1].sum() > risk:
        return None
    return Problem(
        f"{what} cover {covered} of {cases} test cases ({covered / cases:.0%}), significantly "
        f"fewer than the promised {promise:.0%}. The test cases differ from the calibration cases, or those were seen "
        "in training. Check the splits and the preprocessing, or calibrate on cases like these."
    )


def asked_sides(betas: Tensor, alpha: Alpha) -> Tensor:
    """The columns of ``betas`` less the open side of a one-sided bound."""
    return betas[:, [rate is not None for rate in alpha]] if isinstance(alpha, tuple) else betas


def expected_coverage(n: int, alpha: Alpha, confidence: float | None) -> tuple[float, float, float]:
    """The mean coverage over calibration sets of this size, and the range that nine in ten of them fall in.

    >>> [round(each, 3) for each in expected_coverage(199, 0.1, None)]
    [0.9, 0.863, 0.932]
    """
    from scipy.stats import beta

    misses = count_missed_gaps(n, alpha, confidence)
    if misses == 0:
        return 1.0, 1.0, 1.0
    low, high = beta.interval(0.9, n + 1 - misses, misses)
    return 1 - misses / (n + 1), float(low), float(high)

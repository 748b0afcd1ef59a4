"""The warnings about a calibration that depend on the miss rate and the promise.

The user can change ``alpha`` after calibrating, so these are found anew for each one, and are not stored. They say when
the intervals span the whole range, are needlessly wide, or may not be valid. Start at `diagnose_calibration`. The
warnings about the data itself are in `plausibility.py`, and those about new cases in `alarms.py`.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from lightning_compass._wording import list_names
from lightning_compass.conformal.calibration import Calibration, Preview
from lightning_compass.conformal.guarantee import EVERYONE, Guarantee
from lightning_compass.conformal.quality import compare_with_split_cp
from lightning_compass.conformal.quantiles import Alpha, cases_needed, drop_open_side, get_side_rates, map_rates
from lightning_compass.conformal.uneven_coverage import warn_of_uneven_coverage
from lightning_compass.problems import Problem

_MAX_WIDTH_RATIO = 1.5
"""How many times as wide as split conformal prediction's the intervals may be with no warning."""
_MAX_JOINT_WIDTH_RATIO = 2.0
"""The same for joint intervals, against separate ones that share the miss rate."""
_MAX_SHIFT_AUC = 0.95
"""If the weights tell new cases from calibration cases better than this, the two sets hardly overlap."""
_MAX_WHOLE_RANGE_SHARE = 0.05
"""They also overlap too little if the weights give a larger share of the new cases the whole range."""


def diagnose_calibration(calibration: Calibration, alpha: Alpha, guarantee: Guarantee) -> Iterator[Problem]:
    """Yield the warnings about the metrics' intervals under this promise, each with its cause and its remedy."""
    needed = cases_needed(alpha, guarantee.confidence)
    for group, size in calibration.group_sizes.items():
        if size < needed:
            yield describe_too_few(group, size, needed)
    if calibration.lesions is not None:
        yield from _warn_of_too_few_with_lesions(calibration, needed)

    comparisons = compare_with_split_cp(calibration, alpha, guarantee)
    widened_names = _find_widened_by_joint_promise(calibration, alpha, guarantee)
    for name, betas in calibration.compute_own_betas(alpha, guarantee).items():
        labelled_sizes = calibration.count_labelled_cases(name, guarantee.joint)
        yield from _warn_of_too_few_labelled(calibration, name, guarantee, labelled_sizes, needed)
        # A group that is too small has infinite betas for that reason, of which the user has just been told.
        is_in_large_group = torch.tensor([labelled_sizes.get(group, 0) >= needed for group in calibration.groups])
        if calibration.scores[name].is_dice:
            yield from _warn_of_useless_dice_bound(calibration, name, betas[is_in_large_group, 0], alpha)
        elif name not in widened_names:
            largest_betas = drop_open_side(betas, alpha).amax(1)
            if calibration.weighting is None and (largest_betas.isinf() & is_in_large_group).any():
                yield _describe_whole_range(calibration, name, guarantee)
            if comparisons[name].width > _MAX_WIDTH_RATIO:
                yield _describe_too_wide(calibration, name, comparisons[name].width, alpha)
            yield from _warn_of_turning_response(name, calibration.previews[name], largest_betas)

    yield from warn_of_uneven_coverage(calibration, alpha, guarantee)
    if widened_names:
        yield Problem(
            f"The joint intervals of {list_names([repr(name) for name in widened_names])} are valid but over twice as "
            "wide as they need be, since all metrics get the beta of the hardest. Without the joint promise, and with "
            f"alpha divided by {len(calibration.scores)}, they also hold all at once."
        )
    yield from _warn_of_poor_overlap(calibration, needed)


def diagnose_outlines(calibration: Calibration, alpha: Alpha, guarantee: Guarantee) -> Iterator[Problem]:
    """Yield a warning for each outline whose beta is infinite, so that its outer mask is the whole image."""
    needed = cases_needed(alpha, guarantee.confidence)
    if calibration.weighting is not None or min(calibration.group_sizes.values()) < needed:
        return  # which has a warning of its own
    for name, betas in calibration.compute_outline_betas(alpha, guarantee, calibration.groups, None).items():
        scores = calibration.outlines[name]
        if drop_open_side(betas, alpha).isinf().any():
            labelled = int((~scores.is_missing).sum())
            unreached = int(scores.upper.isinf().sum())
            yield Problem(
                f"The outer mask of {name!r} is the whole image: {labelled} calibration cases have a true mask, where "
                f"each group needs {needed}, and {unreached} of them have an empty prediction, which cannot grow."
            )


def describe_too_few(group: str, size: int, needed: int) -> Problem:
    """Word the warning for a group that has ``size`` calibration cases, where the promise takes ``needed``."""
    in_group = "" if group == EVERYONE else f" in the group {group!r}"
    in_python = "Calibrate on more cases, or raise alpha."
    return Problem(
        f"There are {size} calibration cases{in_group}, and this guarantee needs at least {needed}, so "
        f"intervals{in_group} span the metric's whole range.",
        callback=in_python,
        arrays=in_python,
        command="Calibrate on more cases, or raise --alpha.",
    )


def _warn_of_too_few_labelled(
    calibration: Calibration, name: str, guarantee: Guarantee, labelled_sizes: dict[str, int], needed: int
) -> Iterator[Problem]:
    """Warn of each group that has enough cases, but too few with this metric's truth."""
    metrics = "every metric" if guarantee.joint else repr(name)
    for group, size in labelled_sizes.items():
        if size < needed <= calibration.group_sizes[group]:
            problem = describe_too_few(group, size, needed)
            yield replace(problem, finding=f"Counting the cases that have a truth for {metrics}: {problem.finding}")


def _warn_of_too_few_with_lesions(calibration: Calibration, needed: int) -> Iterator[Problem]:
    """Warn of each group that has enough cases, but too few with a predicted lesion.

    A group with no lesion at all may be a bin for empty masks, so it gets no warning unless every group is like that.
    """
    with_lesions = calibration.count_cases_with_lesions()
    for group, size in calibration.group_sizes.items():
        is_used = with_lesions[group] > 0 or not with_lesions
        if is_used and with_lesions[group] < needed <= size:
            problem = describe_too_few(group, with_lesions[group], needed)
            yield replace(problem, finding=f"For the lesions, only cases with a predicted one count. {problem.finding}")


def _follows_a_curve(calibration: Calibration) -> bool:
    """Whether the bounds come from perturbing the network by beta itself, and not from a spread."""
    return calibration.made_with["response"] in ("endpoint", "envelope")


def _describe_whole_range(calibration: Calibration, name: str, guarantee: Guarantee) -> Problem:
    """Word the warning for a metric whose beta is infinite, though it has enough cases."""
    start = f"Intervals for {name!r} span the whole range"
    scores = calibration.scores[name].symmetric
    unreached = int(scores.isinf().sum())
    if guarantee.joint and not unreached:
        return Problem(f"{start}: the joint promise ties it to a metric whose truths are out of reach. Do without it.")
    ending = ", or use response='linear'." if _follows_a_curve(calibration) else "."
    return Problem(
        f"{start}: no perturbation reaches the truth of {unreached} of {len(scores)} calibration cases. Check their "
        f"masks and units{ending}"
    )


def _describe_too_wide(calibration: Calibration, name: str, ratio: float, alpha: Alpha) -> Problem:
    effect = "so large that the masks flood" if _follows_a_curve(calibration) else "large"
    finding = (
        f"Intervals for {name!r} are about {ratio:.1f} times as wide as split conformal prediction's. They are valid, "
        f"but a few badly missed cases make beta {effect}."
    )
    if not calibration.has_logits:
        return Problem(f"{finding} Check the labels, and any images and members.")
    return Problem(
        finding,
        callback=_suggest_narrower_setting(calibration, alpha),
        arrays="Look at the cases with the highest scores, or try the masks without their logits.",
        command="Try --masks-only.",
    )


def _suggest_narrower_setting(calibration: Calibration, alpha: Alpha) -> str:
    """Suggest a setting of the callback that may narrow the intervals, and is not the one in use."""
    if _follows_a_curve(calibration):
        if isinstance(alpha, tuple):
            return "Use response='linear'."
        return "Use response='linear', or an asymmetric alpha such as (0.05, 0.05)."
    layer = calibration.made_with["layer"]  # which is stored as its repr
    if layer == repr("auto"):
        return "Choose the layer on validation data that is like the calibration data, or use layer=None."
    if layer == repr(None):
        return "Use layer='auto'."
    return "Use layer='auto', or another layer."


def _warn_of_turning_response(name: str, preview: Preview, largest_betas: Tensor) -> Iterator[Problem]:
    """Warn if some previewed case's response turns back before its beta, so that its intervals are not nested."""
    betas = largest_betas[preview.rows]
    turns = (preview.turns_at < betas) & betas.isfinite()
    if turns.any():
        yield Problem(
            f"The response of {name!r} is not monotone up to beta for {int(turns.sum())} of {len(turns)} cases "
            "checked, so response='endpoint' may cover less than it promises. Use response='linear' or "
            "'envelope', which need no monotonicity, or a layer nearer the logits."
        )


def _warn_of_useless_dice_bound(calibration: Calibration, name: str, betas: Tensor, alpha: Alpha) -> Iterator[Problem]:
    """Warn if a Dice score's lower bound is 0, given the lower betas of the cases in groups that are large enough."""
    lower_rate, _ = get_side_rates(alpha)
    if lower_rate is None:
        yield Problem(
            f"Every lower bound of the Dice score {name!r} is 0, since alpha has no rate for the lower side. Give one."
        )
        return
    if calibration.weighting is not None or not betas.isinf().any():
        return

    scores = calibration.scores[name].labelled()
    impossible = int(scores.upper.isinf().sum())
    failed = int(scores.symmetric.isinf().sum())
    if impossible:
        reason = f"{impossible} of its truths are over 1"
    elif failed:
        reason = f"{failed} of {len(scores.lower)} calibration cases have a Dice score of 0"
    else:
        reason = "the joint promise ties it to a metric whose truths are out of reach"
    subject = "Every lower bound" if betas.isinf().all() else "In some groups, every lower bound"
    in_python = "Raise alpha, or go by the estimate, which is the bound at 0.5."
    yield Problem(
        f"{subject} of the Dice score {name!r} is 0, since {reason}. That is too many for this miss rate.",
        callback=in_python,
        arrays=in_python,
        command=in_python.replace("alpha", "--alpha"),
    )


def _find_widened_by_joint_promise(calibration: Calibration, alpha: Alpha, guarantee: Guarantee) -> list[str]:
    """Find the metrics that pay for another's beta, and would be far narrower with Bonferroni's share of ``alpha``.

    That happens where the spreads are on no common scale, as are those of masks alone and of a Dice score.
    """
    metric_count = len(calibration.scores)
    has_dice = any(scores.is_dice for scores in calibration.scores.values())
    has_common_scale = calibration.has_logits and not has_dice
    if not guarantee.joint or metric_count == 1 or has_common_scale:
        return []
    together = compare_with_split_cp(calibration, alpha, guarantee)
    divided_alpha = map_rates(lambda rate: rate / metric_count, alpha)
    apart = compare_with_split_cp(calibration, divided_alpha, replace(guarantee, joint=False))
    return [name for name in together if together[name].mean_width > _MAX_JOINT_WIDTH_RATIO * apart[name].mean_width]


def _warn_of_poor_overlap(calibration: Calibration, needed: int) -> Iterator[Problem]:
    """After ``adapt``, warn if the new cases are too unlike the calibration's for weights to make up for it."""
    report = calibration.shift_report
    if report is None:
        return
    are_sets_apart = report.auc > _MAX_SHIFT_AUC or report.whole_range_share > _MAX_WHOLE_RANGE_SHARE
    if are_sets_apart or report.effective_sample_size < 2 * needed:
        yield Problem(
            f"The new data and the calibration data overlap too little to trust the weights (AUC {report.auc:.2f}, "
            f"effective sample size {report.effective_sample_size:.0f} of {len(calibration.groups)}, "
            f"{report.whole_range_share:.0%} of new cases get the whole range). Calibrate on labelled new cases."
        )

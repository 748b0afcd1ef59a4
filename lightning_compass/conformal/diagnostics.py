"""What a user should know about a calibration at a given alpha."""

from collections import Counter
from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.guarantee import EVERYONE, Guarantee
from lightning_compass.conformal.quantiles import Alpha, cases_needed, confidence_per_side, conformal_rank, miss_rates

_FLOODING_RATIO = 1.5
_POOR_OVERLAP_AUC = 0.95
_POOR_OVERLAP_WHOLE_RANGE = 0.05


def problems(calibration: Calibration, alpha: Alpha, guarantee: Guarantee) -> Iterator[str]:
    """Each problem with its cause and its remedy."""
    needed = cases_needed(alpha, guarantee.confidence)
    counts = Counter(calibration.groups)
    for group, n in counts.items():
        if n < needed:
            yield too_few(group, n, needed)
    is_enough = torch.tensor([counts[group] >= needed for group in calibration.groups])
    ratios = width_ratios(calibration, alpha, guarantee)
    for name, betas in calibration.own_betas(alpha, guarantee).items():
        beta = asked_sides(betas, alpha).amax(1)
        if calibration.weighting is None and (beta.isinf() & is_enough).any():
            unreached = int(calibration.scores[name].symmetric.isinf().sum())
            yield (
                f"Intervals for {name!r} span the whole range: no shift reaches the truth of {unreached} of "
                f"{len(beta)} calibration cases. Check their masks and units, or use response='linear'."
            )
        if ratios[name] > _FLOODING_RATIO:
            remedy = "another layer, or layer='auto'"
            if calibration.made_with["response"] in ("endpoint", "envelope"):
                remedy = "response='linear', or an asymmetric alpha such as (0.05, 0.05)"
            yield (
                f"Intervals for {name!r} are about {ratios[name]:.1f} times as wide as split conformal prediction's. "
                f"They are valid, but a few badly missed cases make beta so large that the masks flood. Use {remedy}."
            )
        preview = calibration.previews[name]
        turns = (preview.turns_at < beta[preview.rows]) & beta[preview.rows].isfinite()
        if turns.any():
            yield (
                f"The response of {name!r} is not monotone up to beta for {int(turns.sum())} of {len(turns)} cases "
                "checked, so response='endpoint' may cover less than it promises. Use response='linear' or "
                "'envelope', which need no monotonicity, or a layer nearer the logits."
            )
    report = calibration.shift_report
    if report is not None and (
        report.auc > _POOR_OVERLAP_AUC
        or report.whole_range_share > _POOR_OVERLAP_WHOLE_RANGE
        or report.effective_sample_size < 2 * needed
    ):
        yield (
            f"The new data and the calibration data overlap too little to trust the weights (AUC {report.auc:.2f}, "
            f"effective sample size {report.effective_sample_size:.0f} of {len(calibration.groups)}, "
            f"{report.whole_range_share:.0%} of new cases get the whole range). Calibrate on labelled new cases."
        )


def too_few(group: str, n: int, needed: int) -> str:
    where = "" if group == EVERYONE else f" in the group {group!r}"
    return (
        f"There are {n} calibration cases{where}, and this guarantee needs at least {needed}, so intervals{where} "
        "span the metric's whole range. Calibrate on more cases, or raise alpha."
    )


def width_ratios(calibration: Calibration, alpha: Alpha, guarantee: Guarantee) -> dict[str, float]:
    """Mean width over split conformal prediction's on the previewed cases; NaN if there is nothing to compare."""
    betas, margins = (calibration.own_betas(alpha, guarantee, split_cp) for split_cp in (False, True))
    ratios = {}
    for name, preview in calibration.previews.items():
        beta = betas[name][preview.rows]
        ours, theirs = preview.widths(beta), preview.split_cp_widths(margins[name][preview.rows])
        rows = asked_sides(beta, alpha).isfinite().all(1) & ours.isfinite() & theirs.isfinite()
        ratios[name] = float(ours[rows].sum() / theirs[rows].sum())
    return ratios


def asked_sides(betas: Tensor, alpha: Alpha) -> Tensor:
    """The columns of ``betas`` less the open side of a one-sided bound."""
    return betas[:, [rate is not None for rate in alpha]] if isinstance(alpha, tuple) else betas


def expected_coverage(n: int, alpha: Alpha, confidence: float | None) -> tuple[float, float, float]:
    """The mean coverage over calibration sets of this size, and the range that nine in ten of them fall in.

    >>> [round(each, 3) for each in expected_coverage(199, 0.1, None)]
    [0.9, 0.863, 0.932]
    """
    from scipy.stats import beta

    side_confidence = confidence_per_side(alpha, confidence)
    misses = sum(n + 1 - conformal_rank(n, rate, side_confidence) for rate in miss_rates(alpha))
    if misses == 0:
        return 1.0, 1.0, 1.0
    low, high = beta.interval(0.9, n + 1 - misses, misses)
    return 1 - misses / (n + 1), float(low), float(high)

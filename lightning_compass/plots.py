"""Figures from plain results. Each function takes ``ax=`` and returns the figure. They need the extra ``plot``."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor

from lightning_compass._tensors import plain
from lightning_compass._wording import name_with_unit
from lightning_compass.conformal.agreement import compute_agreement
from lightning_compass.conformal.quantiles import promised_coverage
from lightning_compass.conformal.results import Evaluation, Interval, OutlineMasks, Scores
from lightning_compass.measure.responses.sweep import ResponseCurves
from lightning_compass.measure.truths.masks import classes_in, on_host, read_mask
from lightning_compass.metrics.region import Region
from lightning_compass.metrics.size import Area, Size
from lightning_compass.report.numbers import number
from lightning_compass.store.ranking import LayerScore

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "plot_bland_altman",
    "plot_case",
    "plot_coverage",
    "plot_coverage_curve",
    "plot_explained_variance",
    "plot_intervals",
    "plot_responses",
    "plot_scores",
    "plot_width",
]

_BLUE, _RED, _GREY = "#0072B2", "#D55E00", "#777777"
_SIZE_BINS = 5


def plot_case(
    images: Tensor,
    logits: Tensor,
    interval: Interval,
    index: int = 0,
    *,
    masks: Tensor | None = None,
    metric: Size | None = None,
    slice_index: int | None = None,
    outline: OutlineMasks | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """One image with its predicted contour, and its ``outline``.

    Without one, it draws the contours of the logits whose sizes match the two bounds, which promise nothing.

    Args:
        images: A batch ``(cases, channels, *spatial)``.
        logits: The same batch's logits or probabilities. With an ``outline``, whatever the step returned.
        interval: The same batch's intervals of an area or volume.
        index: The case to draw.
        masks: The batch's true masks, if known.
        metric: The `Area` or `Volume` that was measured, if it is not the default one.
        slice_index: For a volume, the slice along its last axis. By default the one with the largest prediction.
        outline: The same batch's ``"outline"``.
        ax: Where to draw.
    """
    region = (metric or Area()).regions[0]
    image = plain(images[index : index + 1]).detach().cpu().float()
    estimate, lower, upper = (float(each[index]) for each in (interval.estimate, interval.lower, interval.upper))
    if outline is not None:
        region, channels = Region(outline.classes, outline.activation, outline.ignore_index), None
        own, bounds = outline.mask[index], {"inner mask": outline.inner[index], "outer mask": outline.outer[index]}
    elif interval.is_dice or (metric is not None and not isinstance(metric, Size)):
        raise ValueError("Only an Area or a Volume has contours that match its bounds. Use plot_intervals instead.")
    else:
        channels, (own, bounds) = logits.shape[1], _level_sets(logits, region, interval, index)
    if own.shape != image.shape[2:]:
        raise ValueError(f"The prediction {tuple(own.shape)} must have the image's size {tuple(image.shape[2:])}.")

    shapes = {"prediction": (own, "yellow", "-")}
    shapes |= {
        name: (mask, colour, "--") for (name, mask), colour in zip(bounds.items(), ("cyan", "magenta"), strict=False)
    }
    if masks is not None:
        truth = on_host(plain(masks)[index : index + 1], channels or 1, own.shape)[0]
        channels = channels or (
            len(truth)
            if region.activation == "sigmoid"
            else classes_in(truth, region, max(2, *(region.classes or (0,))) + 1)
        )
        shapes["truth"] = torch.from_numpy(read_mask(truth, region, channels).mask(region)), "lime", "-"
    picture, where = image[0], ""
    if own.ndim == 3:
        slice_index = int(own.sum((0, 1)).argmax()) if slice_index is None else slice_index
        picture, where = picture[..., slice_index], f", slice {slice_index}"
        shapes = {name: (mask[..., slice_index], *style) for name, (mask, *style) in shapes.items()}  # type: ignore[misc]

    ax = _axes(ax, figsize=(4.8, 5.6))
    picture = (picture - picture.min()) / (picture.max() - picture.min()).clamp(min=1e-12)
    ax.imshow(picture.movedim(0, -1) if len(picture) == 3 else picture[0], cmap="gray")
    for name, (mask, colour, style) in shapes.items():
        if mask.any() and not mask.all():
            ax.contour(mask.numpy().astype(float), [0.5], colors=colour, linestyles=style, linewidths=1.3)
        ax.plot([], [], color=colour, linestyle=style, label=name)
    ax.legend(loc="upper center", fontsize="x-small", ncols=4, columnspacing=1, facecolor="black", labelcolor="white")
    middle, low, high = (f"{each:.0f}" if each >= 100 else f"{each:.3g}" for each in (estimate, lower, upper))
    ax.set(xticks=[], yticks=[], title=f"{middle} {interval.unit} ({low} to {high}){where}")
    ax.set_xlabel("The guarantee is on the number, not the outline." if outline is None else "")
    return _figure(ax)


def plot_intervals(evaluation: Evaluation, *, ax: "Axes | None" = None) -> "Figure":
    """Each test case's interval and truth, sorted by the truth, with the misses marked."""
    order = evaluation.truth.argsort()
    interval, truth, cases = evaluation.interval, evaluation.truth[order], torch.arange(len(order))
    is_covered = interval.covers(evaluation.truth)[order]
    lower, upper = interval.lower[order], interval.upper[order]
    drawn = torch.cat([lower, upper, truth])
    ends = (drawn[drawn.isfinite()] if drawn.isfinite().any() else torch.zeros(1)).aminmax()
    ax = _axes(ax)
    ax.vlines(cases, lower.clamp(min=ends.min), upper.clamp(max=ends.max), color=_BLUE, alpha=0.4, label="interval")
    ax.plot(cases[is_covered], truth[is_covered], ".", color="black", markersize=3, label="truth, covered")
    ax.plot(cases[~is_covered], truth[~is_covered], "x", color=_RED, markersize=5, label="truth, missed")
    ax.set(
        xlabel="test cases, sorted by the truth",
        ylabel=_as_plain_text(interval.unit),
        title=f"Coverage {is_covered.double().mean():.1%}",
    )
    ax.legend(loc="upper left")
    return _figure(ax)


def plot_bland_altman(evaluation: Evaluation, *, ax: "Axes | None" = None) -> "Figure":
    """Each test case's estimate less its truth, against their mean, with the bias and the 95% limits of agreement.

    Args:
        evaluation: One metric's, from ``evaluation`` after a test.
        ax: Where to draw.
    """
    estimate, truth = evaluation.interval.estimate, evaluation.truth
    mean, difference = (estimate + truth) / 2, estimate - truth
    is_covered = evaluation.interval.covers(truth)
    ax = _axes(ax)
    ax.axhline(0, color=_GREY, linewidth=0.6)
    ax.plot(mean[is_covered], difference[is_covered], ".", color="black", markersize=3, label="covered")
    ax.plot(mean[~is_covered], difference[~is_covered], "x", color=_RED, markersize=5, label="missed")
    if (agreement := compute_agreement(estimate, truth)) is not None:
        lower, upper = agreement.limits
        ax.axhline(agreement.bias, color=_BLUE)
        ax.axhline(lower, color=_BLUE, linestyle="--")
        ax.axhline(upper, color=_BLUE, linestyle="--")
        ax.set_title(f"Bias {number(agreement.bias)}, limits {number(lower)} to {number(upper)}")
    unit = _as_plain_text(evaluation.interval.unit)
    ax.set_xlabel(name_with_unit("mean of estimate and truth", unit))
    ax.set_ylabel(name_with_unit("estimate minus truth", unit))
    ax.legend()
    return _figure(ax)


def plot_coverage_curve(evaluation: Evaluation, *, ax: "Axes | None" = None) -> "Figure":
    """Observed against promised coverage, over a range of ``alpha``. Sound intervals follow the diagonal, or lie above.

    Args:
        evaluation: One metric's, from ``evaluation`` after a test.
        ax: Where to draw.
    """
    if not evaluation.coverage_curve:
        raise ValueError(
            "This evaluation has no coverage at other values of alpha. A test gives it for the responses 'linear' and "
            "'tta'. With another response, set each alpha and test again."
        )
    promised, observed = 100 * np.array(evaluation.coverage_curve).T
    ax = _axes(ax)
    ax.plot([promised.min(), 100], [promised.min(), 100], color=_GREY, linestyle="--", label="as promised")
    ax.plot(promised, observed, "o-", color=_BLUE, markersize=4, label="observed")
    ax.set(xlabel="promised coverage (%)", ylabel="observed coverage (%)", title="Over a range of alpha")
    ax.legend(loc="lower right")
    return _figure(ax)


def plot_coverage(
    evaluation: Evaluation, by: Literal["size", "group"] = "size", *, ax: "Axes | None" = None
) -> "Figure":
    """Coverage in each fifth of the estimates, or in each group, with 95% Wilson intervals."""
    subsets, is_covered = _subsets(evaluation, by), evaluation.interval.covers(evaluation.truth).double()
    n = np.array([int(rows.sum()) for rows in subsets.values()])
    share = np.array([float(is_covered[rows].mean()) for rows in subsets.values()])
    centre = (share + 1.96**2 / (2 * n)) / (1 + 1.96**2 / n)
    reach = 1.96 * np.sqrt(share * (1 - share) / n + 1.96**2 / (4 * n**2)) / (1 + 1.96**2 / n)
    ax = _error_bars(ax, evaluation, by, subsets, share, np.abs([share - centre + reach, centre + reach - share]))
    if evaluation.interval.alpha is not None:
        ax.axhline(promised_coverage(evaluation.interval.alpha), color=_GREY, linestyle="--", label="target")
        ax.legend()
    ax.set_ylabel("coverage, with 95% interval")
    return _figure(ax)


def plot_width(evaluation: Evaluation, by: Literal["size", "group"] = "size", *, ax: "Axes | None" = None) -> "Figure":
    """Mean width in each fifth of the estimates, or in each group, with 95% intervals."""
    subsets = _subsets(evaluation, by)
    widths = [evaluation.interval.width[rows] for rows in subsets.values()]
    means = np.array([float(each.mean().nan_to_num(posinf=np.nan)) for each in widths])
    errors = np.array([1.96 * float(each.std()) / len(each) ** 0.5 if len(each) > 1 else 0 for each in widths])
    ax = _error_bars(ax, evaluation, by, subsets, means, errors)
    ax.set(ylabel=f"mean width ({evaluation.interval.unit}), with 95% interval", ylim=(0, None))
    return _figure(ax)


def plot_responses(curves: ResponseCurves, *, ax: "Axes | None" = None) -> "Figure":
    """Each case's metric against the shift. A jump to the whole image is flooding."""
    ax = _axes(ax)
    for rows, colour, name in ((curves.is_monotone, _BLUE, "monotone"), (~curves.is_monotone, _RED, "not monotone")):
        if rows.any():
            ax.plot(curves.steps, curves.values[rows].T, color=colour, alpha=0.4, linewidth=0.8)
        ax.plot([], [], color=colour, label=f"{name} ({int(rows.sum())})")
    ax.set(xlabel="shift along the direction", ylabel=curves.unit)
    ax.legend()
    return _figure(ax)


def plot_explained_variance(ranking: Sequence[LayerScore], *, ax: "Axes | None" = None) -> "Figure":
    """The first component's explained variance at each layer of `CompassCallback.ranking`, in network order."""
    if not ranking:
        raise ValueError("The ranking is empty. It comes from layer='auto', after fit or fit_directions.")
    rows = sorted(ranking, key=lambda each: -each.replay_cost)
    ax = _axes(ax, figsize=(8, 1.5 + 0.25 * len(rows)))
    kinds = [None if each.monotone is None else each.monotone == 1 for each in rows]
    for kind, style, name in ((True, "o", "monotone"), (False, "x", "not monotone"), (None, ".", "not swept")):
        points = [(each.explained_variance, row) for row, each in enumerate(rows) if kinds[row] is kind]
        if points:
            ax.plot(*zip(*points, strict=True), style, color={"o": _BLUE, "x": _RED, ".": _GREY}[style], label=name)
    names = [(each.layer or "logits") + (" (chosen)" if each is ranking[0] else "") for each in rows]
    ax.set_yticks(range(len(rows)), names, fontsize="small")
    ax.set(xlabel="variance explained by the first component", xlim=(0, 1.03), ylim=(len(rows) - 0.5, -0.5))
    ax.legend(loc="lower left")
    return _figure(ax)


def plot_scores(scores: Scores, *, ax: "Axes | None" = None) -> "Figure":
    """The score against the residual on log axes. A slope below 1 means that the scores compress large errors."""
    residual, score = (scores.truth - scores.estimate).abs().numpy(), scores.symmetric.numpy()
    is_drawn = (score > 1e-30) & np.isfinite(score)
    residual, score = residual[is_drawn], score[is_drawn]
    ax = _axes(ax)
    ax.loglog(residual, score, ".", color=_BLUE, alpha=0.5, label=f"{len(score)} of {len(is_drawn)} cases")
    if len(np.unique(residual)) > 1:
        slope, offset = np.polyfit(np.log(residual), np.log(score), 1)
        ends = np.array([residual.min(), residual.max()])
        ax.loglog(ends, np.exp(offset) * ends**slope, color=_RED, label=f"slope {slope:.2f}")
    ax.set(xlabel=f"absolute residual ({scores.unit})", ylabel="score")
    ax.legend()
    return _figure(ax)


def _level_sets(logits: Tensor, region: Region, interval: Interval, index: int) -> tuple[Tensor, dict[str, Tensor]]:
    """The predicted mask, and those whose sizes match the bounds."""
    logits = plain(logits)[index : index + 1].detach().cpu().float()
    margin = region.margin(logits.logit(1e-7) if logits.min() >= 0 and logits.max() <= 1 else logits)[0]
    per_unit = _pixels_per_unit(int((margin > 0).sum()), float(interval.estimate[index]), interval.unit)
    sizes = {"lower bound": float(interval.lower[index]), "upper bound": float(interval.upper[index])}
    return margin > 0, {name: _likeliest(margin, round(size * per_unit)) for name, size in sizes.items() if per_unit}


def _pixels_per_unit(pixels: int, estimate: float, unit: str) -> float | None:
    """``None`` for an empty prediction in a physical unit, which leaves nothing to tell the pixel's size by."""
    is_count = unit in ("px", "voxels")
    if (pixels == 0) != (estimate == 0) or (is_count and abs(pixels - estimate) > 2 + 0.02 * estimate):
        raise ValueError(
            f"These logits give {pixels} pixels, which is not the estimate {estimate:g} {unit}. Pass the logits and "
            "intervals of one batch, and metric= if it is not the default."
        )
    return 1.0 if is_count else pixels / estimate if pixels else None


def _likeliest(margin: Tensor, pixels: int) -> Tensor:
    mask = torch.zeros(margin.numel(), dtype=torch.bool)
    mask[margin.flatten().argsort(descending=True)[:pixels]] = True
    return mask.view(margin.shape)


def _subsets(evaluation: Evaluation, by: str) -> dict[str, Tensor]:
    if by == "group" and evaluation.groups is not None:
        groups = np.array(evaluation.groups)
        return {group: torch.from_numpy(groups == group) for group in sorted(set(evaluation.groups))}
    if by != "size":
        raise ValueError(
            "by must be 'size' or 'group', and 'group' needs a Guarantee with groups or evaluation.groups."
        )
    estimate = evaluation.interval.estimate
    is_known, subsets = ~estimate.isnan(), {}
    if is_known.any():
        shares = torch.linspace(0, 1, _SIZE_BINS + 1, dtype=estimate.dtype)
        edges = estimate[is_known].quantile(shares, interpolation="lower").unique()
        bins = torch.bucketize(estimate, edges[1:-1], right=True)
        names = [f"{low:.5g}-{high:.5g}" for low, high in pairwise(edges.tolist())] or [f"{float(edges[0]):.5g}"]
        subsets = {name: (bins == index) & is_known for index, name in enumerate(names)}
    return subsets if is_known.all() else subsets | {"no estimate": ~is_known}


def _error_bars(
    ax: "Axes | None", evaluation: Evaluation, by: str, subsets: dict[str, Tensor], values: Any, errors: Any
) -> "Axes":
    ax = _axes(ax)
    ax.errorbar(range(len(subsets)), values, errors, fmt="o", color=_BLUE, capsize=4)
    names = [_as_plain_text(f"{name} (n={int(rows.sum())})") for name, rows in subsets.items()]
    ax.set_xticks(range(len(subsets)), names, rotation=25, ha="right", fontsize="small")
    ax.set_xlabel("group" if by == "group" else f"estimate ({evaluation.interval.unit})")
    return ax


def _as_plain_text(text: str) -> str:
    """matplotlib reads what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")


def _axes(ax: "Axes | None", **options: Any) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("The plots need matplotlib. Install it, or this package with the extra [plot].") from error
    return pyplot.subplots(layout="constrained", **options)[1]


def _figure(ax: "Axes") -> "Figure":
    figure: Any = ax.figure
    return figure.figure  # the whole figure, also from a subfigure

"""Figures from plain results, for a notebook or a paper. They need the extra ``plot``.

Each function draws into ``ax`` if it is given one, and returns the whole figure.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass._wording import name_with_unit
from lightning_compass.conformal.agreement import compute_agreement
from lightning_compass.conformal.quantiles import promised_coverage
from lightning_compass.conformal.results import Evaluation, Interval, OutlineMasks, Scores
from lightning_compass.measure.responses.sweep import ResponseCurves
from lightning_compass.measure.truths.masks import choose_class_count, masks_to_numpy, read_mask
from lightning_compass.metrics.region import Region
from lightning_compass.metrics.size import Area, Size
from lightning_compass.report.numbers import format_number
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

# Readers with any colour vision can tell these apart.
_BLUE = "#0072B2"
_RED = "#D55E00"
_GREY = "#777777"
_SIZE_BINS = 5
_Z_95 = 1.96
"""The normal quantile of a two-sided 95% interval."""


class _Contour(NamedTuple):
    """A mask whose boundary is drawn over an image, in a colour and a style of line."""

    mask: Tensor
    colour: str
    style: str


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
    """Draw one image with its predicted contour, and the inner and outer masks of its ``outline``.

    With no outline, it draws the contours of the logits whose sizes match the two bounds, which promise nothing.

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

    Examples:
        >>> logits = -torch.ones(1, 1, 16, 16)
        >>> logits[..., 4:12, 4:12] = 1
        >>> interval = Interval(*torch.tensor([[64.0], [50.0], [80.0]]), unit="px")
        >>> plot_case(logits, logits, interval).axes[0].get_title()
        '64 px (50 to 80)'
    """
    image = as_plain_tensor(images[index : index + 1]).detach().cpu().float()[0]
    if outline is not None:
        region = Region(outline.classes, outline.activation, outline.ignore_index)
        channels = None
        predicted = outline.mask[index]
        bounds = {"inner mask": outline.inner[index], "outer mask": outline.outer[index]}
    elif interval.is_dice or (metric is not None and not isinstance(metric, Size)):
        raise ValueError("Only an Area or a Volume has contours that match its bounds. Use plot_intervals instead.")
    else:
        region = (metric or Area()).regions[0]
        channels = logits.shape[1]
        predicted, bounds = _find_level_sets(logits, region, interval, index)
    if predicted.shape != image.shape[1:]:
        raise ValueError(
            f"The prediction {tuple(predicted.shape)} must have the image's size {tuple(image.shape[1:])}."
        )

    contours = {"prediction": _Contour(predicted, "yellow", "-")}
    for name, colour in zip(bounds, ("cyan", "magenta"), strict=False):
        contours[name] = _Contour(bounds[name], colour, "--")
    if masks is not None:
        truth = _read_true_mask(as_plain_tensor(masks)[index : index + 1], region, channels, predicted.shape)
        contours["truth"] = _Contour(truth, "lime", "-")

    title = _describe_interval(interval, index)
    if predicted.ndim == 3:
        if slice_index is None:
            slice_index = int(predicted.sum((0, 1)).argmax())
        image = image[..., slice_index]
        contours = {name: contour._replace(mask=contour.mask[..., slice_index]) for name, contour in contours.items()}
        title += f", slice {slice_index}"

    ax = _get_axes(ax, figsize=(4.8, 5.6))
    _draw_contours(ax, image, contours)
    ax.set(xticks=[], yticks=[], title=title)
    ax.set_xlabel("The guarantee is on the number, not the outline." if outline is None else "")
    return _get_figure(ax)


def plot_intervals(evaluation: Evaluation, *, ax: "Axes | None" = None) -> "Figure":
    """Draw each test case's interval and truth, sorted by the truth, with the misses marked.

    Args:
        evaluation: One metric's, from ``evaluation`` after a test.
        ax: Where to draw.

    Examples:
        >>> estimate = torch.arange(10.0, 50.0, dtype=torch.float64)
        >>> evaluation = Evaluation(Interval(estimate, estimate - 2, estimate + 2, "px"), truth=1.05 * estimate - 0.1)
        >>> plot_intervals(evaluation).axes[0].get_title()
        'Coverage 82.5%'
    """
    interval = evaluation.interval
    order = evaluation.truth.argsort()
    cases = torch.arange(len(order))
    truth = evaluation.truth[order]
    lower = interval.lower[order]
    upper = interval.upper[order]
    is_covered = interval.covers(evaluation.truth)[order]

    # An infinite bound is drawn as far as the most extreme finite value.
    values = torch.cat([lower, upper, truth])
    finite = values[values.isfinite()]
    ends = (finite if len(finite) else torch.zeros(1)).aminmax()

    ax = _get_axes(ax)
    ax.vlines(cases, lower.clamp(min=ends.min), upper.clamp(max=ends.max), color=_BLUE, alpha=0.4, label="interval")
    ax.plot(cases[is_covered], truth[is_covered], ".", color="black", markersize=3, label="truth, covered")
    ax.plot(cases[~is_covered], truth[~is_covered], "x", color=_RED, markersize=5, label="truth, missed")
    ax.set(
        xlabel="test cases, sorted by the truth",
        ylabel=_as_plain_text(interval.unit),
        title=f"Coverage {is_covered.double().mean():.1%}",
    )
    ax.legend(loc="upper left")
    return _get_figure(ax)


def plot_bland_altman(evaluation: Evaluation, *, ax: "Axes | None" = None) -> "Figure":
    """Draw each test case's estimate less its truth against their mean, with the bias and 95% limits of agreement.

    Args:
        evaluation: One metric's, from ``evaluation`` after a test.
        ax: Where to draw.

    Examples:
        >>> estimate = torch.arange(10.0, 50.0, dtype=torch.float64)
        >>> evaluation = Evaluation(Interval(estimate, estimate - 2, estimate + 2, "px"), truth=1.05 * estimate)
        >>> plot_bland_altman(evaluation).axes[0].get_ylabel()
        'estimate minus truth (px)'
    """
    estimate = evaluation.interval.estimate
    truth = evaluation.truth
    mean = (estimate + truth) / 2
    difference = estimate - truth
    is_covered = evaluation.interval.covers(truth)
    ax = _get_axes(ax)
    ax.axhline(0, color=_GREY, linewidth=0.6)
    ax.plot(mean[is_covered], difference[is_covered], ".", color="black", markersize=3, label="covered")
    ax.plot(mean[~is_covered], difference[~is_covered], "x", color=_RED, markersize=5, label="missed")
    agreement = compute_agreement(estimate, truth)
    if agreement is not None:
        lower, upper = agreement.limits
        ax.axhline(agreement.bias, color=_BLUE)
        ax.axhline(lower, color=_BLUE, linestyle="--")
        ax.axhline(upper, color=_BLUE, linestyle="--")
        ax.set_title(f"Bias {format_number(agreement.bias)}, limits {format_number(lower)} to {format_number(upper)}")
    unit = _as_plain_text(evaluation.interval.unit)
    ax.set_xlabel(name_with_unit("mean of estimate and truth", unit))
    ax.set_ylabel(name_with_unit("estimate minus truth", unit))
    ax.legend()
    return _get_figure(ax)


def plot_coverage_curve(evaluation: Evaluation, *, ax: "Axes | None" = None) -> "Figure":
    """Draw the observed against the promised coverage. Sound intervals follow the diagonal, or lie above it.

    Args:
        evaluation: One metric's, from ``evaluation`` after a test.
        ax: Where to draw.

    Examples:
        >>> estimate = torch.arange(10.0, 50.0, dtype=torch.float64)
        >>> interval = Interval(estimate, estimate - 2, estimate + 2, "px")
        >>> evaluation = Evaluation(interval, estimate, coverage_curve=[(0.8, 0.82), (0.9, 0.9)])
        >>> plot_coverage_curve(evaluation).axes[0].get_xlabel()
        'promised coverage (%)'
    """
    if not evaluation.coverage_curve:
        raise ValueError(
            "This evaluation has no coverage at other values of alpha. A test gives it for the responses 'linear' and "
            "'tta'. With another response, set each alpha and test again."
        )
    promised, observed = 100 * np.array(evaluation.coverage_curve).T
    ax = _get_axes(ax)
    ax.plot([promised.min(), 100], [promised.min(), 100], color=_GREY, linestyle="--", label="as promised")
    ax.plot(promised, observed, "o-", color=_BLUE, markersize=4, label="observed")
    ax.set(xlabel="promised coverage (%)", ylabel="observed coverage (%)", title="Over a range of alpha")
    ax.legend(loc="lower right")
    return _get_figure(ax)


def plot_coverage(
    evaluation: Evaluation, by: Literal["size", "group"] = "size", *, ax: "Axes | None" = None
) -> "Figure":
    """Draw the coverage in each fifth of the estimates, or in each group, with 95% Wilson intervals.

    Args:
        evaluation: One metric's, from ``evaluation`` after a test.
        by: How to divide the cases. ``"group"`` needs a `Guarantee` with groups, or ``evaluation.groups``.
        ax: Where to draw.

    Examples:
        >>> estimate = torch.arange(10.0, 50.0, dtype=torch.float64)
        >>> evaluation = Evaluation(Interval(estimate, estimate - 2, estimate + 2, "px"), truth=1.05 * estimate)
        >>> len(plot_coverage(evaluation).axes[0].get_xticks())
        5
    """
    subsets = _divide_cases(evaluation, by)
    is_covered = evaluation.interval.covers(evaluation.truth).double()
    counts = np.array([int(rows.sum()) for rows in subsets.values()])
    coverage = np.array([float(is_covered[rows].mean()) for rows in subsets.values()])

    shrinkage = 1 + _Z_95**2 / counts
    centre = (coverage + _Z_95**2 / (2 * counts)) / shrinkage
    half_width = _Z_95 * np.sqrt(coverage * (1 - coverage) / counts + _Z_95**2 / (4 * counts**2)) / shrinkage
    below = coverage - centre + half_width
    above = centre + half_width - coverage

    ax = _draw_error_bars(ax, evaluation, by, subsets, coverage, np.abs([below, above]))
    if evaluation.interval.alpha is not None:
        ax.axhline(promised_coverage(evaluation.interval.alpha), color=_GREY, linestyle="--", label="target")
        ax.legend()
    ax.set_ylabel("coverage, with 95% interval")
    return _get_figure(ax)


def plot_width(evaluation: Evaluation, by: Literal["size", "group"] = "size", *, ax: "Axes | None" = None) -> "Figure":
    """Draw the mean width in each fifth of the estimates, or in each group, with 95% intervals.

    Args:
        evaluation: One metric's, from ``evaluation`` after a test.
        by: How to divide the cases, as in `plot_coverage`.
        ax: Where to draw.

    Examples:
        >>> estimate = torch.arange(10.0, 50.0, dtype=torch.float64)
        >>> evaluation = Evaluation(Interval(estimate, 0.9 * estimate, 1.1 * estimate, "px"), truth=estimate)
        >>> plot_width(evaluation).axes[0].get_ylabel()
        'mean width (px), with 95% interval'
    """
    subsets = _divide_cases(evaluation, by)
    means = []
    errors = []
    for rows in subsets.values():
        widths = evaluation.interval.width[rows]
        means.append(float(widths.mean().nan_to_num(posinf=np.nan)))
        errors.append(_Z_95 * float(widths.std()) / len(widths) ** 0.5 if len(widths) > 1 else 0)
    ax = _draw_error_bars(ax, evaluation, by, subsets, np.array(means), np.array(errors))
    ax.set(ylabel=f"mean width ({evaluation.interval.unit}), with 95% interval", ylim=(0, None))
    return _get_figure(ax)


def plot_responses(curves: ResponseCurves, *, ax: "Axes | None" = None) -> "Figure":
    """Draw each case's metric against the perturbation. It jumps where the mask floods the whole image.

    Args:
        curves: One metric's, from `CompassCallback.sweep`.
        ax: Where to draw.

    Examples:
        >>> curves = ResponseCurves(torch.tensor([-1.0, 0.0, 1.0]), torch.tensor([[40.0, 50.0, 65.0]]), "px")
        >>> plot_responses(curves).axes[0].get_ylabel()
        'px'
    """
    ax = _get_axes(ax)
    for rows, colour, name in ((curves.is_monotone, _BLUE, "monotone"), (~curves.is_monotone, _RED, "not monotone")):
        if rows.any():
            ax.plot(curves.steps, curves.values[rows].T, color=colour, alpha=0.4, linewidth=0.8)
        ax.plot([], [], color=colour, label=f"{name} ({int(rows.sum())})")
    ax.set(xlabel="perturbation along the direction", ylabel=curves.unit)
    ax.legend()
    return _get_figure(ax)


def plot_explained_variance(ranking: Sequence[LayerScore], *, ax: "Axes | None" = None) -> "Figure":
    """Draw the variance that the first component explains at each layer, in the network's order.

    Args:
        ranking: `CompassCallback.ranking`, after a fit with ``layer="auto"``.
        ax: Where to draw.

    Examples:
        >>> ranking = [LayerScore("decoder", channels=8, explained_variance=0.9, replay_cost=0.2)]
        >>> plot_explained_variance(ranking).axes[0].get_yticklabels()[0].get_text()
        'decoder (chosen)'
    """
    if not ranking:
        raise ValueError("The ranking is empty. It comes from layer='auto', after fit or fit_directions.")
    layers = sorted(ranking, key=lambda layer: -layer.replay_cost)
    ax = _get_axes(ax, figsize=(8, 1.5 + 0.25 * len(layers)))

    def draw(rows: list[int], marker: str, colour: str, label: str) -> None:
        if rows:
            ax.plot([layers[row].explained_variance for row in rows], rows, marker, color=colour, label=label)

    shares = [layer.monotone for layer in layers]
    draw([row for row, share in enumerate(shares) if share == 1], "o", _BLUE, "monotone")
    draw([row for row, share in enumerate(shares) if share not in (None, 1)], "x", _RED, "not monotone")
    draw([row for row, share in enumerate(shares) if share is None], ".", _GREY, "not swept")

    names = []
    for layer in layers:
        name = layer.layer or "logits"
        names.append(f"{name} (chosen)" if layer is ranking[0] else name)
    ax.set_yticks(range(len(layers)), names, fontsize="small")
    ax.set(xlabel="variance explained by the first component", xlim=(0, 1.03), ylim=(len(layers) - 0.5, -0.5))
    ax.legend(loc="lower left")
    return _get_figure(ax)


def plot_scores(scores: Scores, *, ax: "Axes | None" = None) -> "Figure":
    """Draw each calibration case's score against its error, on log axes.

    A slope below 1 means that the spreads follow the errors.

    Args:
        scores: One metric's, from ``scores`` after a calibration.
        ax: Where to draw.

    Examples:
        >>> from lightning_compass import Calibrator
        >>> masks = [torch.arange(400).reshape(20, 20) < 10 * rows for rows in range(10, 30)]
        >>> calibrator = Calibrator().calibrate(masks, [1.03 * int(mask.sum()) for mask in masks])
        >>> plot_scores(calibrator.scores["area"]).axes[0].get_xlabel()
        'absolute residual (px)'
    """
    residual = (scores.truth - scores.estimate).abs().numpy()
    score = scores.symmetric.numpy()
    is_drawn = (score > 1e-30) & np.isfinite(score)
    residual = residual[is_drawn]
    score = score[is_drawn]
    ax = _get_axes(ax)
    ax.loglog(residual, score, ".", color=_BLUE, alpha=0.5, label=f"{len(score)} of {len(is_drawn)} cases")
    if len(np.unique(residual)) > 1:
        slope, offset = np.polyfit(np.log(residual), np.log(score), 1)
        ends = np.array([residual.min(), residual.max()])
        ax.loglog(ends, np.exp(offset) * ends**slope, color=_RED, label=f"slope {slope:.2f}")
    ax.set(xlabel=f"absolute residual ({scores.unit})", ylabel="score")
    ax.legend()
    return _get_figure(ax)


def _describe_interval(interval: Interval, index: int) -> str:
    def format_value(values: Tensor) -> str:
        value = float(values[index])
        return f"{value:.0f}" if value >= 100 else f"{value:.3g}"

    bounds = f"{format_value(interval.lower)} to {format_value(interval.upper)}"
    return f"{format_value(interval.estimate)} {interval.unit} ({bounds})"


def _read_true_mask(masks: Tensor, region: Region, channels: int | None, shape: Sequence[int]) -> Tensor:
    """Return the region in a batch of one true mask. ``channels`` is the network's number, if that is known."""
    truth = masks_to_numpy(masks, channels or 1, shape)[0]
    if not channels and region.activation == "sigmoid":
        channels = len(truth)
    elif not channels:
        highest_class = max(2, *(region.classes or (0,)))
        channels = choose_class_count(truth, region, highest_class + 1)
    return torch.from_numpy(read_mask(truth, region, channels).mask(region))


def _draw_contours(ax: "Axes", image: Tensor, contours: dict[str, _Contour]) -> None:
    """Show a 2D image ``(channels, height, width)`` under the named contours, with a legend."""
    image = (image - image.min()) / (image.max() - image.min()).clamp(min=1e-12)
    is_colour = len(image) == 3
    ax.imshow(image.movedim(0, -1) if is_colour else image[0], cmap="gray")
    for name, (mask, colour, style) in contours.items():
        if mask.any() and not mask.all():
            ax.contour(mask.numpy().astype(float), [0.5], colors=colour, linestyles=style, linewidths=1.3)
        ax.plot([], [], color=colour, linestyle=style, label=name)  # a contour has no entry in a legend
    ax.legend(loc="upper center", fontsize="x-small", ncols=4, columnspacing=1, facecolor="black", labelcolor="white")


def _find_level_sets(
    logits: Tensor, region: Region, interval: Interval, index: int
) -> tuple[Tensor, dict[str, Tensor]]:
    """Return one case's predicted mask, and the masks of its likeliest pixels whose sizes match the bounds."""
    logits = as_plain_tensor(logits)[index : index + 1].detach().cpu().float()
    if logits.min() >= 0 and logits.max() <= 1:
        logits = logits.logit(1e-7)
    margin = region.margin(logits)[0]
    predicted = margin > 0
    pixels_per_unit = _find_pixels_per_unit(int(predicted.sum()), float(interval.estimate[index]), interval.unit)
    if not pixels_per_unit:
        return predicted, {}
    return predicted, {
        "lower bound": _pick_likeliest(margin, round(float(interval.lower[index]) * pixels_per_unit)),
        "upper bound": _pick_likeliest(margin, round(float(interval.upper[index]) * pixels_per_unit)),
    }


def _find_pixels_per_unit(pixels: int, estimate: float, unit: str) -> float | None:
    """Work out the scale from a mask's pixels and its estimate, and refuse a pair that cannot belong together.

    It is ``None`` for an empty prediction in a physical unit, which leaves nothing to tell the pixel's size by.
    """
    is_count = unit in ("px", "voxels")
    if (pixels == 0) != (estimate == 0) or (is_count and abs(pixels - estimate) > 2 + 0.02 * estimate):
        raise ValueError(
            f"These logits give {pixels} pixels, which is not the estimate {estimate:g} {unit}. Pass the logits and "
            "intervals of one batch, and metric= if it is not the default."
        )
    if is_count:
        return 1.0
    if not pixels:
        return None
    return pixels / estimate


def _pick_likeliest(margin: Tensor, pixels: int) -> Tensor:
    mask = torch.zeros(margin.numel(), dtype=torch.bool)
    mask[margin.flatten().argsort(descending=True)[:pixels]] = True
    return mask.view(margin.shape)


def _divide_cases(evaluation: Evaluation, by: str) -> dict[str, Tensor]:
    """Return a boolean selection of the cases for each group or fifth, under its label on the axis."""
    if by == "group" and evaluation.groups is not None:
        groups = np.array(evaluation.groups)
        return {group: torch.from_numpy(groups == group) for group in sorted(set(evaluation.groups))}
    if by != "size":
        raise ValueError(
            "by must be 'size' or 'group', and 'group' needs a Guarantee with groups or evaluation.groups."
        )
    estimate = evaluation.interval.estimate
    is_known = ~estimate.isnan()
    subsets = {}
    if is_known.any():
        shares = torch.linspace(0, 1, _SIZE_BINS + 1, dtype=estimate.dtype)
        edges = estimate[is_known].quantile(shares, interpolation="lower").unique()
        bins = torch.bucketize(estimate, edges[1:-1], right=True)
        names = [f"{low:.5g}-{high:.5g}" for low, high in pairwise(edges.tolist())] or [f"{float(edges[0]):.5g}"]
        subsets = {name: (bins == index) & is_known for index, name in enumerate(names)}
    if not is_known.all():
        subsets["no estimate"] = ~is_known
    return subsets


def _draw_error_bars(
    ax: "Axes | None", evaluation: Evaluation, by: str, subsets: dict[str, Tensor], values: Any, errors: Any
) -> "Axes":
    ax = _get_axes(ax)
    ax.errorbar(range(len(subsets)), values, errors, fmt="o", color=_BLUE, capsize=4)
    names = [_as_plain_text(f"{name} (n={int(rows.sum())})") for name, rows in subsets.items()]
    ax.set_xticks(range(len(subsets)), names, rotation=25, ha="right", fontsize="small")
    ax.set_xlabel("group" if by == "group" else f"estimate ({evaluation.interval.unit})")
    return ax


def _as_plain_text(text: str) -> str:
    """Escape the dollar signs, between which matplotlib would read a formula."""
    return text.replace("$", r"\$")


def _get_axes(ax: "Axes | None", **options: Any) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("The plots need matplotlib. Install it, or this package with the extra [plot].") from error
    return pyplot.subplots(layout="constrained", **options)[1]


def _get_figure(ax: "Axes") -> "Figure":
    figure: Any = ax.figure
    return figure.figure  # the whole figure, also from a subfigure

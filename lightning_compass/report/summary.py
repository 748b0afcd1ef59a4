"""Writing the printed summary of a calibration, and gathering its warnings and its cohort means.

Each ``_about_`` function gives the lines, or the part of a line, on one subject.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from lightning_compass._wording import name_with_unit
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.cohort import cohort_mean
from lightning_compass.conformal.diagnostics import diagnose_calibration, diagnose_outlines
from lightning_compass.conformal.fallbacks import uses_contrast
from lightning_compass.conformal.guarantee import EVERYONE, index_rows_by_group
from lightning_compass.conformal.luck import compute_expected_coverage
from lightning_compass.conformal.quality import (
    Comparison,
    compare_with_split_cp,
    has_one_margin,
)
from lightning_compass.conformal.quantiles import (
    Alpha,
    get_side_rates,
    list_miss_rates,
)
from lightning_compass.conformal.results import Interval
from lightning_compass.problems import Interface, Problem
from lightning_compass.report.latest import Latest
from lightning_compass.report.lesions import about_calibrated_lesions
from lightning_compass.report.logged import compute_typical_betas
from lightning_compass.report.numbers import exact_percent, format_by_group
from lightning_compass.settings import Settings
from lightning_compass.store.state import State

FOLDS_CAVEAT = (
    "the promise is approximate, since other networks made these errors, and the more so if these cases picked each "
    "fold's checkpoint"
)


def list_problems(calibration: Calibration, settings: Settings) -> list[Problem]:
    """List what to warn of: what was noted while calibrating, and what is wrong at the present ``alpha``."""
    alpha = settings.alpha
    guarantee = settings.guarantee
    diagnosed = calibration.compute_once(
        ("problems", alpha, guarantee), lambda: list(diagnose_calibration(calibration, alpha, guarantee))
    )
    if settings.outline is not None:
        diagnosed = diagnosed + calibration.compute_once(
            ("outline_problems", alpha, guarantee), lambda: list(diagnose_outlines(calibration, alpha, guarantee))
        )
    noted = [calibration.named_notes.get(note, note) for note in calibration.notes]
    return noted + list(dict.fromkeys(diagnosed))


def compute_cohort_means(calibration: Calibration, latest: Latest, alpha: Alpha) -> dict[str, Interval]:
    """Estimate each metric's mean over the predicted cases. Those that calibrated count once, with their labels."""
    if calibration.weighting is not None:
        raise ValueError(
            "A cohort's mean needs labelled cases from the cohort's own population, and this calibration was adapted "
            "to another. Label some of the new cases, and calibrate on those."
        )
    rate = sum(list_miss_rates(alpha))
    intervals = latest.new_intervals()
    names = [name for name in intervals if not calibration.counts_missed_lesions(name)]
    # A Dice score has no cohort mean. Beside other metrics it is left out, and alone it is refused.
    names = [name for name in names if not intervals[name].is_dice] or names
    return {name: cohort_mean(calibration.get_labelled_scores(name), intervals[name], rate) for name in names}


def describe_cohort_caveat(calibration: Calibration) -> str:
    caveat = (
        "The calibration cases correct the network's bias. It is a large-sample interval, and needs these cases and "
        "those to be separate draws from one population."
    )
    return f"{caveat} With pooled folds it is approximate." if calibration.folds else caveat


def write_summary(state: State, settings: Settings, interface: Interface) -> str:
    """Write the summary of the calibration in ``state``, with the warnings worded for this ``interface``."""
    calibration = state.usable_calibration(settings, interface)
    layers = {}
    for name, directions in state.usable_directions(settings).items():
        layers[name] = directions.layer or "logits"

    lines = [_write_title(calibration, settings, layers, state.has_logits)]
    lines += _about_the_source(state, calibration)
    lines += _about_each_metric(calibration, settings, layers, state.has_logits)
    lines += about_calibrated_lesions(calibration, settings)
    lines += _about_outlines(calibration, settings)
    lines += _about_coverage(calibration, settings)
    for problem in list_problems(calibration, settings):
        lines.append(f"  warning: {problem.word_for(interface)}")
    for remark in calibration.remarks:
        lines.append(f"  note: {remark}")
    return "\n".join(lines)


def _write_title(calibration: Calibration, settings: Settings, layers: dict[str, str], has_logits: bool) -> str:
    title = f"COMPASS calibration: n = {calibration.group_sizes.total()}"
    if settings.case is not None:
        title += f" cases by {settings.case!r}"
    title += f", alpha = {settings.alpha}"
    if has_logits:
        layer_names = " and ".join(dict.fromkeys(layers.values())) or "logits"
        title += f", layer = {layer_names}, response = {settings.response}"
    if settings.guarantee.joint:
        title += ", joint"
    return title


def _about_the_source(state: State, calibration: Calibration) -> Iterator[str]:
    if state.source is not None:
        yield f"  measures {state.source.describe()}"
    if state.recipe and state.recipe.fallback_reason:
        yield f"    because {state.recipe.fallback_reason}"
    yield from _about_the_spreads(calibration)
    if state.behaviour:
        for subject in state.behaviour.unchecked:
            yield f"  not checked: {subject}"
    if calibration.has_readers:
        yield "  several readers: one reading of each case calibrates, so the promise is about a random reader"
    if calibration.folds:
        yield f"  {len(set(calibration.folds))} folds pooled: {FOLDS_CAVEAT}"


def _about_the_spreads(calibration: Calibration) -> Iterator[str]:
    """Yield a line on what the widths follow, unless that is the logits alone."""
    signs = ["its logits" if calibration.has_logits else "its mask's boundary"]
    if uses_contrast(calibration):
        signs.append("the image's contrast")
    if calibration.members:
        signs.append(f"the disagreement of {calibration.members} member(s)")
    follows = f"each case's width follows {' and '.join(signs)}"
    if calibration.has_logits:
        if len(signs) > 1:
            yield f"  {follows}"
    elif all(map(has_one_margin, calibration.scores.values())):
        yield "  masks alone: with no logits to tell cases apart, the intervals are split conformal prediction's"
    else:
        yield f"  masks alone, with no logits: {follows}"


def _about_each_metric(
    calibration: Calibration, settings: Settings, layers: dict[str, str], has_logits: bool
) -> Iterator[str]:
    alpha = settings.alpha
    guarantee = settings.guarantee
    comparisons = compare_with_split_cp(calibration, alpha, guarantee)
    has_gaps = _has_gaps(calibration, guarantee.joint)
    has_several_betas = len(calibration.group_sizes) > 1 or calibration.weighting is not None
    kind_of_beta = "median " if has_several_betas else ""
    has_several_layers = len(set(layers.values())) > 1
    across_folds = calibration.find_covered_across_folds(alpha, guarantee) if calibration.folds else {}
    for name, beta in compute_typical_betas(calibration, settings).items():
        if name not in settings.units:  # the lesions have lines of their own
            continue
        comparison = comparisons[name]
        scores = calibration.scores[name]
        title = name_with_unit(name, scores.unit)
        if has_several_layers and name in layers:
            title += f" at {layers[name]}"
        if scores.is_dice:
            yield f"  {title}: {_about_dice_bound(calibration, settings, name)}"
        elif has_logits or not has_one_margin(scores):
            yield f"  {title}: {kind_of_beta}{_about_beta(beta, comparison)}"
        else:
            yield f"  {title}: {_about_margins(calibration, settings, name)}"
        if name in settings.metrics and (details := settings.metrics[name].describe()):
            yield f"    {details}"
        if name in calibration.dice:
            yield from about_dice(calibration.dice[name])
        if has_gaps:
            cases = sum(calibration.count_labelled_cases(name, guarantee.joint).values())
            yield f"    n = {cases} cases with {'every truth' if guarantee.joint else 'a truth'}"
        is_covered = across_folds.get(name, torch.empty(0))
        if len(is_covered):
            yield f"    coverage across folds: {is_covered.double().mean():.1%}, each fold calibrated on the others"
        if comparison.worst_fifth >= 0:
            yield f"    worst fifth by estimated size: {comparison.worst_fifth:.0%} of calibration cases covered"
        if name in calibration.spacings:
            yield f"    spacing {calibration.spacings[name]}"


def _about_beta(beta: float | tuple[float, float], comparison: Comparison) -> str:
    sides = beta if isinstance(beta, tuple) else [beta]
    betas = " and ".join(f"{abs(side):.4g}" for side in sides)
    if not comparison.width >= 0:  # NaN, where there is nothing to compare with
        return f"beta = {betas}, width not comparable"
    return (
        f"beta = {betas}, width about {comparison.width:.2f} of split conformal prediction's, "
        f"interval score {comparison.interval_score:.2f} of that method's"
    )


def _about_dice_bound(calibration: Calibration, settings: Settings, name: str) -> str:
    """Compare the calibration cases' own lower bounds with the one bound that would serve them all."""
    alpha = settings.alpha
    preview = calibration.previews[name]
    betas = calibration.compute_own_betas(alpha, settings.guarantee)[name]
    own_bounds = preview.compute_bounds(betas)[0]

    # Under a joint promise, split conformal prediction's margin would be another metric's.
    margins = calibration.compute_own_betas(alpha, replace(settings.guarantee, joint=False), split_cp=True)[name]
    single_bound = preview.compute_split_cp_bounds(margins)[0]
    rate = 1 - (get_side_rates(alpha)[0] or 0)
    return (
        f"the Dice score's lower bound, which holds in {exact_percent(rate)} of cases, is {own_bounds.mean():.3f} on "
        f"average, and one bound for all {single_bound.mean():.3f}"
    )


def _about_margins(calibration: Calibration, settings: Settings, name: str) -> str:
    """Give each group's margin. With one margin for all cases, beta is in the metric's unit, and may be quoted."""
    betas = calibration.compute_own_betas(settings.alpha, settings.guarantee)[name]
    rows_by_group = index_rows_by_group(calibration.groups)
    groups = sorted(rows_by_group)
    margins = torch.stack([betas[rows_by_group[group]].median(0).values for group in groups])
    sides = margins if isinstance(settings.alpha, tuple) else margins[:, :1]
    return f"{'median margin' if calibration.weighting else 'margin'} {format_by_group(sides, groups)}"


def about_dice(dice: Tensor) -> Iterator[str]:
    """Yield a line on the mean Dice score, unless no case has one. A case whose masks are both empty has none."""
    known = dice[~dice.isnan()]
    if len(known):
        yield f"    mean Dice {known.mean():.3f} with the true masks, over {len(known)} cases"


def _about_outlines(calibration: Calibration, settings: Settings) -> Iterator[str]:
    if settings.outline is not None:
        units = " or ".join(sorted({outline.unit for outline in calibration.outlines.values()}))
        yield f"  inner and outer masks: tolerance {settings.outline.tolerance:g}, distances in {units}"


def _about_coverage(calibration: Calibration, settings: Settings) -> Iterator[str]:
    guarantee = settings.guarantee
    report = calibration.shift_report
    if report is not None:
        yield (
            f"  weighted for new data: effective sample size {report.effective_sample_size:.0f}, AUC {report.auc:.2f}; "
            "coverage is approximate unless the weights are exact"
        )
        return
    sizes = [calibration.count_labelled_cases(name, guarantee.joint) for name in calibration.scores]
    has_gaps = _has_gaps(calibration, guarantee.joint)
    for group in sorted(calibration.group_sizes):
        n = min(group_sizes[group] for group_sizes in sizes)
        mean, low, high = compute_expected_coverage(n, settings.alpha, guarantee.confidence)
        where = "" if group == EVERYONE else f" for {group} (n = {n})"
        if has_gaps:
            where += " with the fewest truths"
        yield f"  coverage to expect{where}: {mean:.1%}; nine in ten such calibrations give {low:.1%} to {high:.1%}"


def _has_gaps(calibration: Calibration, is_joint: bool) -> bool:
    """Say whether some calibration case lacks the truth of some metric."""
    return any(
        calibration.count_labelled_cases(name, is_joint) != calibration.group_sizes for name in calibration.scores
    )

"""What is told of a calibration and of a test: the logged values, the summary and the warnings."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from lightning_compass._wording import name_with_unit
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.cohort import cohort_mean
from lightning_compass.conformal.diagnostics import diagnose_calibration, diagnose_outlines
from lightning_compass.conformal.fallbacks import uses_contrast
from lightning_compass.conformal.guarantee import EVERYONE, index_rows_by_group
from lightning_compass.conformal.luck import compute_expected_coverage
from lightning_compass.conformal.quality import (
    Comparison,
    compare_with_split_cp,
    compute_interval_scores,
    compute_worst_fifth_coverage,
    has_one_margin,
)
from lightning_compass.conformal.quantiles import (
    Alpha,
    drop_open_side,
    get_side_rates,
    keep_lower_side,
    list_miss_rates,
)
from lightning_compass.conformal.results import Interval
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.problems import Interface, Problem
from lightning_compass.report.latest import Latest
from lightning_compass.report.lesions import about_calibrated_lesions, lesion_betas_by_key, lesion_figures
from lightning_compass.report.numbers import by_group, exact_percent
from lightning_compass.settings import Settings
from lightning_compass.store.state import State

Logged = tuple[str, str, float]
"""A key, the suffix of a group or loader that follows it, and the value."""
FOLDS_CAVEAT = (
    "the promise is approximate, since other networks made these errors, and the more so if these cases picked each "
    "fold's checkpoint"
)


def typical_betas(calibration: Calibration, settings: Settings) -> dict[str, float | tuple[float, float]]:
    """Each metric's beta, or the median over the calibration cases where it differs between them."""
    betas = {name: each.median(0).values.tolist() for name, each in _own_betas(calibration, settings).items()}
    return {name: (low, high) if isinstance(settings.alpha, tuple) else low for name, (low, high) in betas.items()}


def calibration_logs(calibration: Calibration, settings: Settings) -> Iterator[Logged]:
    subsets = _subsets(calibration.groups)
    for name, betas in _own_betas(calibration, settings).items():
        for suffix, rows in subsets.items():
            typical = betas[rows].median(0, keepdim=True).values
            yield f"compass/{name}/beta", suffix, float(drop_open_side(typical, settings.alpha).max())
            if isinstance(settings.alpha, tuple):
                yield f"compass/{name}/beta_lower", suffix, float(typical[0, 0])
                yield f"compass/{name}/beta_upper", suffix, float(typical[0, 1])


def evaluation_logs(results: Results, settings: Settings) -> Iterator[Logged]:
    subsets, loaders = _subsets(results.groups), results.position.loader
    if len(loaders.unique()) > 1:
        subsets |= {f"/dataloader_idx_{each}": (loaders == each).nonzero()[:, 0] for each in loaders.unique().tolist()}
    covered = {name: each.covers(results.truths[name]) for name, each in results.intervals.items()}
    for name, interval in results.intervals.items():
        rates = keep_lower_side(settings.alpha) if interval.is_dice else settings.alpha
        columns = {"coverage": covered[name].double()}
        for prefix, bounds in (("", interval), ("split_cp_", results.split_cp[name])):
            columns[f"{prefix}width"] = bounds.upper - bounds.lower
            columns[f"{prefix}interval_score"] = compute_interval_scores(
                bounds.lower, bounds.upper, results.truths[name], rates
            )
        for suffix, rows in _with_truth(subsets, results.missing[name]).items():
            for key, values in columns.items():
                yield f"compass/{name}/{key}", suffix, float(values[rows].nanmean())
            if not settings.counts_missed_lesions(name):  # which has one estimate, and so no fifths
                worst_fifth = compute_worst_fifth_coverage(interval.estimate[rows], covered[name][rows])
                yield f"compass/{name}/worst_fifth_coverage", suffix, worst_fifth
    for name, outline in results.outlines.items():
        prefix = f"compass/{OUTLINE}" if name == OUTLINE else f"compass/{OUTLINE}_{name.replace('/', '_')}"
        for suffix, rows in _with_truth(subsets, outline.is_missing).items():
            for column, side in enumerate(("inner", "outer")):
                yield f"{prefix}/{side}_coverage", suffix, float(outline.is_covered[rows, column].double().mean())
                if outline.sizes is not None:
                    size = outline.sizes[rows, column].sum() / outline.true_size[rows].sum()
                    yield f"{prefix}/{side}_size", suffix, float(size)
    if results.lesions is not None:
        for key, values in lesion_figures(results.lesions, settings.alpha).items():
            for suffix, rows in subsets.items():
                yield key, suffix, float(values[rows].nanmean())
    if settings.guarantee.joint:
        is_covered, has_truths = results.covers_jointly()
        for suffix, rows in _with_truth(subsets, ~has_truths).items():
            yield "compass/joint_coverage", suffix, float(is_covered[rows].double().mean())


def problems_of(calibration: Calibration, settings: Settings) -> list[Problem]:
    alpha, guarantee = settings.alpha, settings.guarantee
    found = calibration.compute_once(
        ("problems", alpha, guarantee), lambda: list(diagnose_calibration(calibration, alpha, guarantee))
    )
    if settings.outline is not None:
        key = "outline problems", alpha, guarantee
        found = found + calibration.compute_once(key, lambda: list(diagnose_outlines(calibration, alpha, guarantee)))
    return [calibration.named_notes.get(each, each) for each in calibration.notes] + list(dict.fromkeys(found))


def cohort_means(calibration: Calibration, latest: Latest, alpha: Alpha) -> dict[str, Interval]:
    """Cases that calibrated are in them once, with their labels."""
    if calibration.weighting is not None:
        raise ValueError(
            "A cohort's mean needs labelled cases from the cohort's own population, and this calibration was adapted "
            "to another. Label some of the new cases, and calibrate on those."
        )
    rate = sum(list_miss_rates(alpha))
    intervals = latest.new_intervals()
    intervals = {name: each for name, each in intervals.items() if not calibration.counts_missed_lesions(name)}
    # A Dice score has no cohort mean. Beside other metrics it is left out, and alone it is refused.
    intervals = {name: each for name, each in intervals.items() if not each.is_dice} or intervals
    return {name: cohort_mean(calibration.get_labelled_scores(name), each, rate) for name, each in intervals.items()}


def cohort_caveat(calibration: Calibration) -> str:
    caveat = (
        "The calibration cases correct the network's bias. It is a large-sample interval, and needs these cases and "
        "those to be separate draws from one population."
    )
    return f"{caveat} With pooled folds it is approximate." if calibration.folds else caveat


def summary(state: State, settings: Settings, interface: Interface) -> str:
    calibration = state.usable_calibration(settings, interface)
    layers = {name: each.layer or "logits" for name, each in state.usable_directions(settings).items()}
    unit = "" if settings.case is None else f" cases by {settings.case!r}"
    method = f", layer = {' and '.join(dict.fromkeys(layers.values())) or 'logits'}, response = {settings.response}"
    lines = [
        f"COMPASS calibration: n = {calibration.group_sizes.total()}{unit}, alpha = {settings.alpha}"
        + method * state.has_logits
        + ", joint" * settings.guarantee.joint,
        *_about_the_source(state, calibration),
        *_about_each_metric(calibration, settings, layers, state.has_logits),
        *about_calibrated_lesions(calibration, settings),
        *_about_outlines(calibration, settings),
        *_about_coverage(calibration, settings),
        *(f"  warning: {problem.word_for(interface)}" for problem in problems_of(calibration, settings)),
        *(f"  note: {remark}" for remark in calibration.remarks),
    ]
    return "\n".join(lines)


def _about_the_source(state: State, calibration: Calibration) -> Iterator[str]:
    if state.source is not None:
        yield f"  measures {state.source.describe()}"
    if state.recipe and state.recipe.fallback_reason:
        yield f"    because {state.recipe.fallback_reason}"
    yield from _about_the_spreads(calibration)
    yield from (f"  not checked: {each}" for each in (state.behaviour.unchecked if state.behaviour else ()))
    if calibration.has_readers:
        yield "  several readers: one reading of each case calibrates, so the promise is about a random reader"
    if calibration.folds:
        yield f"  {len(set(calibration.folds))} folds pooled: {FOLDS_CAVEAT}"


def _about_the_spreads(calibration: Calibration) -> Iterator[str]:
    """A line, unless the scores alone make them."""
    signs = ["its scores" if calibration.has_logits else "its mask's boundary"]
    if uses_contrast(calibration):
        signs.append("the image's contrast")
    if calibration.members:
        signs.append(f"the disagreement of {calibration.members} member(s)")
    follows = f"each case's width follows {' and '.join(signs)}"
    if calibration.has_logits:
        if len(signs) > 1:
            yield f"  {follows}"
    elif all(map(has_one_margin, calibration.scores.values())):
        yield "  masks alone: with no scores to tell cases apart, the intervals are split conformal prediction's"
    else:
        yield f"  masks alone, with no scores: {follows}"


def _about_each_metric(
    calibration: Calibration, settings: Settings, layers: dict[str, str], has_logits: bool
) -> Iterator[str]:
    alpha, guarantee = settings.alpha, settings.guarantee
    comparisons, has_gaps = (
        compare_with_split_cp(calibration, alpha, guarantee),
        _has_gaps(calibration, guarantee.joint),
    )
    across_folds = calibration.find_covered_across_folds(alpha, guarantee) if calibration.folds else {}
    for name, beta in typical_betas(calibration, settings).items():
        if name not in settings.units:  # the lesions have lines of their own
            continue
        found, unit = comparisons[name], calibration.scores[name].unit
        layer = f" at {layers[name]}" if len(set(layers.values())) > 1 and name in layers else ""
        title = name_with_unit(name, unit)
        if calibration.scores[name].is_dice:
            yield f"  {title}{layer}: {_about_dice_bound(calibration, settings, name)}"
        elif has_logits or not has_one_margin(calibration.scores[name]):
            yield f"  {title}{layer}: {_about_beta(beta, found)}"
        else:
            yield f"  {title}{layer}: {_about_margins(calibration, settings, name)}"
        if name in settings.metrics and (details := settings.metrics[name].describe()):
            yield f"    {details}"
        if name in calibration.dice:
            yield from about_dice(calibration.dice[name])
        if has_gaps:
            cases = sum(calibration.count_labelled_cases(name, guarantee.joint).values())
            yield f"    n = {cases} cases with {'every truth' if guarantee.joint else 'a truth'}"
        if len(covered := across_folds.get(name, torch.empty(0))):
            yield f"    coverage across folds: {covered.double().mean():.1%}, each fold calibrated on the others"
        if found.worst_fifth >= 0:
            yield f"    worst fifth by estimated size: {found.worst_fifth:.0%} of calibration cases covered"
        if name in calibration.spacings:
            yield f"    spacing {calibration.spacings[name]}"


def _about_beta(beta: float | tuple[float, float], comparison: Comparison) -> str:
    sides = beta if isinstance(beta, tuple) else [beta]
    betas = " and ".join(f"{abs(side):.4g}" for side in sides)
    if not comparison.width >= 0:  # NaN, where there is nothing to compare with
        return f"beta = {betas}, width not comparable"
    return (
        f"beta = {betas}, width about {comparison.width:.2f} of split conformal prediction's, "
        f"interval score {comparison.interval_score:.2f} of its"
    )


def _about_dice_bound(calibration: Calibration, settings: Settings, name: str) -> str:
    alpha, guarantee, preview = settings.alpha, settings.guarantee, calibration.previews[name]
    own = preview.compute_bounds(calibration.compute_own_betas(alpha, guarantee)[name])[0]
    margins = calibration.compute_own_betas(
        alpha, replace(guarantee, joint=False), split_cp=True
    )  # not another metric's
    single = preview.compute_split_cp_bounds(margins[name])[0]
    rate = 1 - (get_side_rates(alpha)[0] or 0)
    return (
        f"the Dice score's lower bound, which holds in {exact_percent(rate)} of cases, is {own.mean():.3f} on average, "
        f"and one bound for all {single.mean():.3f}"
    )


def _about_margins(calibration: Calibration, settings: Settings, name: str) -> str:
    """With one margin for all cases, beta is in the metric's unit, and may be quoted. So each group's is given."""
    betas = calibration.compute_own_betas(settings.alpha, settings.guarantee)[name]
    members = index_rows_by_group(calibration.groups)
    groups = sorted(members)
    margins = torch.stack([betas[members[group]].median(0).values for group in groups])
    sides = margins if isinstance(settings.alpha, tuple) else margins[:, :1]
    return f"{'median margin' if calibration.weighting else 'margin'} {by_group(sides, groups)}"


def about_dice(dice: Tensor) -> Iterator[str]:
    """A line, unless no case has a Dice score. One whose masks are both empty has none."""
    if len(known := dice[~dice.isnan()]):
        yield f"    mean Dice {known.mean():.3f} with the true masks, over {len(known)} cases"


def _about_outlines(calibration: Calibration, settings: Settings) -> Iterator[str]:
    if settings.outline is not None:
        units = " or ".join(sorted({each.unit for each in calibration.outlines.values()}))
        yield f"  inner and outer masks: tolerance {settings.outline.tolerance:g}, distances in {units}"


def _about_coverage(calibration: Calibration, settings: Settings) -> Iterator[str]:
    guarantee = settings.guarantee
    if (report := calibration.shift_report) is not None:
        yield (
            f"  weighted for new data: effective sample size {report.effective_sample_size:.0f}, AUC {report.auc:.2f}; "
            "coverage is approximate unless the weights are exact"
        )
        return
    sizes = [calibration.count_labelled_cases(name, guarantee.joint) for name in calibration.scores]
    has_gaps = _has_gaps(calibration, guarantee.joint)
    for group in sorted(calibration.group_sizes):
        n = min(each[group] for each in sizes)
        mean, low, high = compute_expected_coverage(n, settings.alpha, guarantee.confidence)
        where = "" if group == EVERYONE else f" for {group} (n = {n})"
        where += " with the fewest truths" * has_gaps
        yield f"  coverage to expect{where}: {mean:.1%}; nine in ten such calibrations give {low:.1%} to {high:.1%}"


def _own_betas(calibration: Calibration, settings: Settings) -> dict[str, Tensor]:
    """Those of the whole case's metrics, and then the lesions'."""
    return calibration.compute_own_betas(settings.alpha, settings.guarantee) | lesion_betas_by_key(
        calibration, settings.alpha
    )


def _has_gaps(calibration: Calibration, is_joint: bool) -> bool:
    return any(
        calibration.count_labelled_cases(name, is_joint) != calibration.group_sizes for name in calibration.scores
    )


def _with_truth(subsets: dict[str, Tensor], is_missing: Tensor) -> dict[str, Tensor]:
    return {suffix: rows[~is_missing[rows]] for suffix, rows in subsets.items()}


def _subsets(groups: list[str]) -> dict[str, Tensor]:
    by_group = {f"/{group}": rows for group, rows in sorted(index_rows_by_group(groups).items()) if group != EVERYONE}
    return {"": torch.arange(len(groups)), **by_group}

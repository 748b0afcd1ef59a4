"""Computing the values that are logged after a calibration and after a test.

Their keys are public, and are listed in the manual's reference. Each value is given for all cases, and again for each
group and each loader.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.guarantee import EVERYONE, index_rows_by_group
from lightning_compass.conformal.quality import compute_interval_scores, compute_worst_fifth_coverage
from lightning_compass.conformal.quantiles import drop_open_side, keep_lower_side
from lightning_compass.measure.rows import find_rows
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.report.lesions import compute_lesion_betas_by_key, compute_lesion_figures
from lightning_compass.settings import Settings

Subsets = dict[str, Tensor]
"""The indices of some cases, by the suffix that their logged keys get. All cases have the empty suffix."""


class Logged(NamedTuple):
    """One logged value. Its full name is ``key + suffix``, where the suffix names a group or a loader."""

    key: str
    suffix: str
    value: float


def compute_typical_betas(calibration: Calibration, settings: Settings) -> dict[str, float | tuple[float, float]]:
    """Return each metric's beta, or its median over the calibration cases where it differs between them.

    With a pair of miss rates, each is a pair too.
    """
    typical: dict[str, float | tuple[float, float]] = {}
    for name, betas in _compute_betas_by_case(calibration, settings).items():
        lower, upper = betas.median(0).values.tolist()
        typical[name] = (lower, upper) if isinstance(settings.alpha, tuple) else lower
    return typical


def compute_calibration_logs(calibration: Calibration, settings: Settings) -> Iterator[Logged]:
    """Yield each metric's beta."""
    subsets = _divide_by_group(calibration.groups)
    for name, betas in _compute_betas_by_case(calibration, settings).items():
        for suffix, rows in subsets.items():
            typical = betas[rows].median(0, keepdim=True).values
            yield Logged(f"compass/{name}/beta", suffix, float(drop_open_side(typical, settings.alpha).max()))
            if isinstance(settings.alpha, tuple):
                yield Logged(f"compass/{name}/beta_lower", suffix, float(typical[0, 0]))
                yield Logged(f"compass/{name}/beta_upper", suffix, float(typical[0, 1]))


def compute_evaluation_logs(results: Results, settings: Settings) -> Iterator[Logged]:
    """Yield a test's coverage, widths and interval scores."""
    subsets = _divide_by_group(results.groups)
    loaders = results.position.loader
    if len(loaders.unique()) > 1:
        for loader in loaders.unique().tolist():
            subsets[f"/dataloader_idx_{loader}"] = find_rows(loaders == loader)

    for name in results.intervals:
        yield from _log_metric(name, results, settings, subsets)
    yield from _log_outlines(results, subsets)
    if results.lesions is not None:
        for key, values in compute_lesion_figures(results.lesions, settings.alpha).items():
            for suffix, rows in subsets.items():
                yield Logged(key, suffix, float(values[rows].nanmean()))
    if settings.guarantee.joint:
        is_covered, has_truths = results.covers_jointly()
        for suffix, rows in _drop_missing(subsets, ~has_truths).items():
            yield Logged("compass/joint_coverage", suffix, float(is_covered[rows].double().mean()))


def _log_metric(name: str, results: Results, settings: Settings, subsets: Subsets) -> Iterator[Logged]:
    interval = results.intervals[name]
    truth = results.truths[name]
    is_covered = interval.covers(truth)
    alpha = keep_lower_side(settings.alpha) if interval.is_dice else settings.alpha

    by_case = {"coverage": is_covered.double()}
    for prefix, bounds in (("", interval), ("split_cp_", results.split_cp[name])):
        by_case[f"{prefix}width"] = bounds.upper - bounds.lower
        by_case[f"{prefix}interval_score"] = compute_interval_scores(bounds.lower, bounds.upper, truth, alpha)

    for suffix, rows in _drop_missing(subsets, results.missing[name]).items():
        for figure, values in by_case.items():
            yield Logged(f"compass/{name}/{figure}", suffix, float(values[rows].nanmean()))
        if not settings.counts_missed_lesions(name):  # which has one estimate, and so no fifths
            worst_fifth = compute_worst_fifth_coverage(interval.estimate[rows], is_covered[rows])
            yield Logged(f"compass/{name}/worst_fifth_coverage", suffix, worst_fifth)


def _log_outlines(results: Results, subsets: Subsets) -> Iterator[Logged]:
    for name, outline in results.outlines.items():
        prefix = f"compass/{OUTLINE}"
        if name != OUTLINE:
            prefix += f"_{name.replace('/', '_')}"
        for suffix, rows in _drop_missing(subsets, outline.is_missing).items():
            for column, side in enumerate(("inner", "outer")):
                coverage = outline.is_covered[rows, column].double().mean()
                yield Logged(f"{prefix}/{side}_coverage", suffix, float(coverage))
                if outline.sizes is not None:
                    relative_size = outline.sizes[rows, column].sum() / outline.true_size[rows].sum()
                    yield Logged(f"{prefix}/{side}_size", suffix, float(relative_size))


def _compute_betas_by_case(calibration: Calibration, settings: Settings) -> dict[str, Tensor]:
    """Return each calibration case's betas ``(cases, 2)``, for the whole case's metrics and then the lesions'."""
    of_cases = calibration.compute_own_betas(settings.alpha, settings.guarantee)
    return of_cases | compute_lesion_betas_by_key(calibration, settings.alpha)


def _divide_by_group(groups: list[str]) -> Subsets:
    subsets = {"": torch.arange(len(groups))}
    for group, rows in sorted(index_rows_by_group(groups).items()):
        if group != EVERYONE:
            subsets[f"/{group}"] = rows
    return subsets


def _drop_missing(subsets: Subsets, is_missing: Tensor) -> Subsets:
    """Leave out the cases that have no truth."""
    return {suffix: rows[~is_missing[rows]] for suffix, rows in subsets.items()}

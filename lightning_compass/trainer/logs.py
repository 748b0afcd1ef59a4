"""Logged keys, figures for loggers, and the printed summary."""

import importlib.util
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.diagnostics import asked_sides, expected_coverage, problems, width_ratios
from lightning_compass.conformal.guarantee import EVERYONE, members
from lightning_compass.conformal.results import Evaluation
from lightning_compass.evaluation import Coverage, Width
from lightning_compass.workflow.collectors import intervals_in
from lightning_compass.workflow.ranks import Columns
from lightning_compass.workflow.settings import Settings


def typical_betas(calibration: Calibration, settings: Settings) -> dict[str, float | tuple[float, float]]:
    """Each metric's beta, or the median over the calibration cases where it differs between them."""
    betas = {
        name: each.median(0).values.tolist()
        for name, each in calibration.own_betas(settings.alpha, settings.guarantee).items()
    }
    return {name: (low, high) if isinstance(settings.alpha, tuple) else low for name, (low, high) in betas.items()}


def calibration_logs(calibration: Calibration, settings: Settings) -> Iterator[tuple[str, Tensor]]:
    for name, betas in calibration.own_betas(settings.alpha, settings.guarantee).items():
        for suffix, rows in _subsets(calibration.groups):
            typical = betas[rows].median(0, keepdim=True).values
            yield f"compass/{name}/beta{suffix}", asked_sides(typical, settings.alpha).max()
            if isinstance(settings.alpha, tuple):
                yield f"compass/{name}/beta_lower{suffix}", typical[0, 0]
                yield f"compass/{name}/beta_upper{suffix}", typical[0, 1]


def evaluations(cases: Columns, settings: Settings) -> dict[str, Evaluation]:
    groups = cases["group"] if settings.guarantee.is_grouped else None
    return {
        name: Evaluation(each, cases[name, "truth"], groups) for name, each in intervals_in(cases, settings).items()
    }


def test_logs(evaluations: Mapping[str, Evaluation], cases: Columns, is_joint: bool) -> Iterator[tuple[str, Tensor]]:
    subsets = list(_subsets(cases["group"]))
    if len(loaders := cases["loader"].unique().tolist()) > 1:
        subsets += [(f"/dataloader_idx_{loader}", cases["loader"] == loader) for loader in loaders]
    for suffix, rows in subsets:
        for name, each in evaluations.items():
            lower, upper = each.interval.lower[rows], each.interval.upper[rows]
            # Every rank holds all the cases by now.
            yield f"compass/{name}/coverage{suffix}", Coverage(sync_on_compute=False)(lower, upper, each.truth[rows])
            yield f"compass/{name}/width{suffix}", Width(sync_on_compute=False)(lower, upper)
            yield f"compass/{name}/split_cp_width{suffix}", cases[name, "split_cp_width"][rows].mean()
        if is_joint:
            covered = torch.stack([each.interval.covers(each.truth) for each in evaluations.values()]).all(0)
            yield f"compass/joint_coverage{suffix}", covered[rows].double().mean()


def log_figures(trainer: Any, evaluations: Mapping[str, Evaluation]) -> None:
    if not trainer.is_global_zero:
        return
    loggers = [each for each in trainer.loggers if hasattr(each, "log_image") or "TensorBoard" in type(each).__name__]
    if not loggers or importlib.util.find_spec("matplotlib") is None:
        return
    from matplotlib.figure import Figure

    from lightning_compass import plots

    for name, evaluation in evaluations.items():
        drawings: dict[str, tuple[Any, dict[str, str]]] = {"intervals": (plots.plot_intervals, {})}
        for by in ("size", "group") if evaluation.groups else ("size",):
            drawings[f"coverage_by_{by}"] = plots.plot_coverage, {"by": by}
            drawings[f"width_by_{by}"] = plots.plot_width, {"by": by}
        for title, (draw, options) in drawings.items():
            # Going round pyplot needs no screen, and leaves no window open.
            figure = draw(evaluation, ax=Figure(layout="constrained").add_subplot(), **options)
            for logger in loggers:
                if hasattr(logger, "log_image"):
                    logger.log_image(f"compass/{name}/{title}", [figure])
                else:
                    logger.experiment.add_figure(f"compass/{name}/{title}", figure, trainer.global_step, close=False)


def warnings_of(calibration: Calibration, settings: Settings) -> list[str]:
    return [*calibration.notes, *problems(calibration, settings.alpha, settings.guarantee)]


def summary(calibration: Calibration, settings: Settings, layer: str | None) -> str:
    alpha, guarantee = settings.alpha, settings.guarantee
    lines = [
        f"COMPASS calibration: n = {len(calibration.groups)}, alpha = {alpha}, layer = {layer or 'logits'}, "
        f"response = {settings.response}" + (", joint" if guarantee.joint else "")
    ]
    ratios = width_ratios(calibration, alpha, guarantee)
    for name, beta in typical_betas(calibration, settings).items():
        betas = " and ".join(f"{each:.4g}" for each in (beta if isinstance(beta, tuple) else [beta]))
        width = f"about {ratios[name]:.2f} of split conformal prediction's" if ratios[name] >= 0 else "not comparable"
        lines.append(f"  {name} ({calibration.scores[name].unit}): beta = {betas}, width {width}")
    if (report := calibration.shift_report) is not None:
        lines.append(
            f"  weighted for new data: effective sample size {report.effective_sample_size:.0f}, AUC {report.auc:.2f}; "
            "coverage is approximate unless the weights are exact"
        )
    for group, n in sorted(Counter(calibration.groups).items()) if report is None else ():
        mean, low, high = expected_coverage(n, alpha, guarantee.confidence)
        where = "" if group == EVERYONE else f" for {group} (n = {n})"
        lines.append(
            f"  coverage to expect{where}: {mean:.1%}; nine in ten such calibrations give {low:.1%} to {high:.1%}"
        )
    return "\n".join(lines + [f"  warning: {each}" for each in warnings_of(calibration, settings)])


def _subsets(groups: list[str]) -> Iterator[tuple[str, Tensor]]:
    yield "", torch.ones(len(groups), dtype=torch.bool)
    for group in sorted(set(groups) - {EVERYONE}):
        yield f"/{group}", members(groups, group)

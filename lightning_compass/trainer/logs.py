"""Handing values and figures to Lightning's loggers."""

import importlib.util
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from lightning_compass.conformal.results import Evaluation
from lightning_compass.report.summary import Logged
from lightning_compass.trainer.patch import Patch


def log_values(trainer: Any, values: Iterable[Logged], is_on_every_rank: bool) -> list[Patch]:
    """The patches that it returns must stay until the loggers have been written to."""
    flat_names = {}
    for key, suffix, value in values:
        # The ranks agree already. Syncing only quiets Lightning's advice to do so.
        trainer.lightning_module.log(key + suffix, value, sync_dist=is_on_every_rank, add_dataloader_idx=False)
        flat_names[key + suffix] = key + suffix.replace("/", ".")

    def flattened(log_metrics: Callable[..., Any], metrics: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        return log_metrics({flat_names.get(key, key): value for key, value in metrics.items()}, *args, **kwargs)

    return [Patch(logger, "log_metrics", flattened) for logger in trainer.loggers if _stores_keys_as_files(logger)]


def _stores_keys_as_files(logger: Any) -> bool:
    """In MLflow's file store ``beta`` is a file, so ``beta/north`` cannot be one too."""
    if not any(kind.__name__ == "MLFlowLogger" for kind in type(logger).__mro__):
        return False
    address = str(logger._tracking_uri)
    return address.startswith("file:") or ("://" not in address and address != "databricks")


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

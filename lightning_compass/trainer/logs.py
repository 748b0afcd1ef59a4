"""Handing a loop's values and figures to Lightning's loggers, each in a form that it can store."""

import importlib.util
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from lightning_compass.conformal.results import Evaluation
from lightning_compass.report.logged import Logged
from lightning_compass.trainer.patch import Patch


def log_values(trainer: Any, values: Iterable[Logged], is_on_every_rank: bool) -> list[Patch]:
    """Log the values through the module, and return the patches that must stay until the loggers have been written to.

    Lightning passes the values on later. So for a logger that cannot take a group's suffix after a slash, its
    ``log_metrics`` is patched to rename them then.
    """
    flat_names = {}
    for key, suffix, value in values:
        # The ranks agree already. Syncing only quiets Lightning's advice to do so.
        trainer.lightning_module.log(key + suffix, value, sync_dist=is_on_every_rank, add_dataloader_idx=False)
        flat_names[key + suffix] = key + suffix.replace("/", ".")

    def flattened(log_metrics: Callable[..., Any], metrics: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        return log_metrics({flat_names.get(key, key): value for key, value in metrics.items()}, *args, **kwargs)

    return [Patch(logger, "log_metrics", flattened) for logger in trainer.loggers if _stores_keys_as_files(logger)]


def _stores_keys_as_files(logger: Any) -> bool:
    """Whether this is MLflow with a file store, in which ``beta`` is a file and so ``beta/north`` cannot be one too."""
    if not any(kind.__name__ == "MLFlowLogger" for kind in type(logger).__mro__):
        return False
    address = str(logger._tracking_uri)
    return address.startswith("file:") or ("://" not in address and address != "databricks")


def log_figures(trainer: Any, evaluations: Mapping[str, Evaluation]) -> None:
    """Send a test's figures to every logger that takes images, if matplotlib is installed."""
    if not trainer.is_global_zero:
        return
    loggers = [logger for logger in trainer.loggers if _takes_figures(logger)]
    if not loggers or importlib.util.find_spec("matplotlib") is None:
        return
    for name, evaluation in evaluations.items():
        for title, figure in _draw_figures(evaluation):
            key = f"compass/{name}/{title}"
            for logger in loggers:
                if hasattr(logger, "log_image"):
                    logger.log_image(key, [figure])
                else:
                    logger.experiment.add_figure(key, figure, trainer.global_step, close=False)


def _takes_figures(logger: Any) -> bool:
    return hasattr(logger, "log_image") or "TensorBoard" in type(logger).__name__


def _draw_figures(evaluation: Evaluation) -> Iterator[tuple[str, Any]]:
    """Yield one metric's figures, each after its title."""
    from matplotlib.figure import Figure

    from lightning_compass import plots

    def new_axes() -> Any:
        # Going round pyplot needs no screen, and leaves no window open.
        return Figure(layout="constrained").add_subplot()

    yield "intervals", plots.plot_intervals(evaluation, ax=new_axes())
    divisions: list[Any] = ["size", "group"] if evaluation.groups else ["size"]
    for by in divisions:
        yield f"coverage_by_{by}", plots.plot_coverage(evaluation, by=by, ax=new_axes())
        yield f"width_by_{by}", plots.plot_width(evaluation, by=by, ax=new_axes())

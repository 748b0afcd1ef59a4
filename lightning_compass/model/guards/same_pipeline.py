"""Refusing a pipeline that is not the calibrated one, and the evidence for that which needs no trace of a step."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.custom import CustomMetric
from lightning_compass.model.guards.weights import describe_changed_buffers
from lightning_compass.store.behaviour import PIXELS_PER_IMAGE, VARIED, Behaviour

_MAX_STEP_CONSTANTS = 64


def changed_pipeline_error(change: str, stored: Behaviour | None = None) -> RuntimeError:
    """With ``stored``, the error names the buffers that changed during ``validate``, which are the likely cause."""
    remedy = (
        "Restore what has changed (an attribute, a buffer, a function or a threshold), or run trainer.validate again."
    )
    if stored is not None and stored.changed_buffers:
        remedy = describe_changed_buffers(stored.changed_buffers)
    return RuntimeError(
        f"The pipeline is not the one that was calibrated: {change}. Its intervals would be invalid. {remedy}"
    )


def evaluate_custom_metrics(metrics: Mapping[str, MaskMetric], dims: int) -> dict[str, Tensor]:
    """What each of the user's own metrics gives for some made-up masks."""
    return {
        name: torch.tensor(metric.on_test_masks(dims), dtype=torch.float64)
        for name, metric in metrics.items()
        if isinstance(metric, CustomMetric)
    }


def check_custom_metrics(metrics: Mapping[str, MaskMetric], stored: Behaviour) -> None:
    found = evaluate_custom_metrics(metrics, len(stored.shape)) if stored.custom_metrics else {}
    for name, values in stored.custom_metrics.items():
        now = found.get(name)
        if now is None or now.shape != values.shape or not torch.allclose(now, values, 1e-4, 1e-9, equal_nan=True):
            raise changed_pipeline_error(f"the function of the metric {name!r} gives other values")


def add_step_constants(known: dict[str, str], seen: Iterable[tuple[str, str]]) -> None:
    for name, value in seen:
        if name in known or len(known) < _MAX_STEP_CONSTANTS:
            known[name] = value if known.get(name, value) == value else VARIED


def without_work(step_constants: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in step_constants.items() if not name.startswith(PIXELS_PER_IMAGE)}

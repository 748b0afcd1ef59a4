"""Refusing a pipeline that is not the calibrated one, on the evidence that needs no trace of a step.

Functions cannot be stored, so a calibration keeps what they did: a custom metric's values on some made-up masks, and
the step constants, which are what the step did alike on every batch.
"""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.custom import CustomMetric
from lightning_compass.model.guards.weights import describe_changed_buffers
from lightning_compass.store.behaviour import VARIED, Behaviour

_MAX_STEP_CONSTANTS = 64
"""There is one for each shape of image, so without a limit scans of varying size would add one each."""


def changed_pipeline_error(change: str, stored: Behaviour | None = None) -> RuntimeError:
    """Build the error for a ``change`` of the pipeline.

    With ``stored``, it names the buffers that changed during ``validate``, which are the likely cause.
    """
    remedy = (
        "Restore what has changed (an attribute, a buffer, a function or a threshold), or run trainer.validate again."
    )
    if stored is not None and stored.changed_buffers:
        remedy = describe_changed_buffers(stored.changed_buffers)
    return RuntimeError(
        f"The pipeline is not the one that was calibrated: {change}. Its intervals would be invalid. {remedy}"
    )


def evaluate_custom_metrics(metrics: Mapping[str, MaskMetric], dims: int) -> dict[str, Tensor]:
    """Return what each of the user's own metrics gives for some made-up masks with ``dims`` axes."""
    values = {}
    for name, metric in metrics.items():
        if isinstance(metric, CustomMetric):
            values[name] = torch.tensor(metric.on_test_masks(dims), dtype=torch.float64)
    return values


def check_custom_metrics(metrics: Mapping[str, MaskMetric], stored: Behaviour) -> None:
    """Refuse a custom metric whose function gives other values than it gave in calibration."""
    if not stored.custom_metrics:
        return
    values_now = evaluate_custom_metrics(metrics, len(stored.shape))
    for name, before in stored.custom_metrics.items():
        now = values_now.get(name)
        is_same = (
            now is not None
            and now.shape == before.shape
            and torch.allclose(now, before, rtol=1e-4, atol=1e-9, equal_nan=True)
        )
        if not is_same:
            raise changed_pipeline_error(f"the function of the metric {name!r} gives other values")


def add_step_constants(known: dict[str, str], seen: Iterable[tuple[str, str]]) -> None:
    """Add names and values to ``known``. One that is known with another value becomes `VARIED`."""
    for name, value in seen:
        if name in known:
            if known[name] != value:
                known[name] = VARIED
        elif len(known) < _MAX_STEP_CONSTANTS:
            known[name] = value

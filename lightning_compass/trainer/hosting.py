"""What a Trainer provides around a step, for runs of our own: precision, stage and the DataModule's hooks."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch

from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.trees import plain
from lightning_compass.network.interception import unwatched
from lightning_compass.steps.pipeline import Host

_STAGES = {"validation_step": "validating", "test_step": "testing", "predict_step": "predicting"}
_TRANSFER_HOOKS = ("on_before_batch_transfer", "on_after_batch_transfer")


def host_of(trainer: Any) -> Host:
    if trainer is None:
        return Host()
    return Host(trainer.precision_plugin.forward_context, partial(at_stage, trainer), str(trainer.precision))


@contextmanager
def at_stage(trainer: Any, step: str) -> Iterator[None]:
    """Steps and hooks ask ``trainer.predicting`` and the like, and between loops the stage is ``None``."""
    before = trainer.state.stage
    setattr(trainer, _STAGES[step], True)
    try:
        yield
    finally:
        trainer.state.stage = before


def is_overridden(hook: Any) -> bool:
    package = str(getattr(hook, "__module__", ""))
    return hook is not None and package not in ("lightning.pytorch.core.hooks", "pytorch_lightning.core.hooks")


def preparer(datamodule: Any, batch: Batch) -> str:
    """The DataModule's name, if its transfer hooks change an image."""
    hooks: list[Any] = [hook for name in _TRANSFER_HOOKS if is_overridden(hook := getattr(datamodule, name, None))]
    if not hooks:
        return ""
    values = batch.snapshot().values
    try:
        with unwatched():
            for hook in hooks:
                values = hook(values, 0)
        is_unchanged = torch.equal(plain(Batch(values).main_tensor), plain(batch.main_tensor))
    except Exception:  # they cannot take what they made, so they changed it
        is_unchanged = False
    return "" if is_unchanged else type(datamodule).__name__

"""Giving our own runs of a step what a Trainer gives a real one, without letting them touch the real Trainer.

A step may ask for ``self.trainer``, log, or rely on a DataModule's hooks. Our runs happen on a copy of the module, in
which a `TrainerView` stands for the Trainer and a `SilentLogger` for each logger.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any

import torch
from torch import nn

from lightning_compass._fatal import raise_if_fatal
from lightning_compass._tensors import as_plain_tensor
from lightning_compass.model.host import Host, find_user_hook
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.stated import StatedBatch
from lightning_compass.model.isolation.binding import WriteStopped
from lightning_compass.model.isolation.guard import WriteGuard
from lightning_compass.model.network.unwatched import unwatched
from lightning_compass.model.positions import current_rank
from lightning_compass.model.randomness import drawing_from
from lightning_compass.settings import Settings
from lightning_compass.trainer.patch import Patch

_STAGES = {"validation_step": "validating", "test_step": "testing", "predict_step": "predicting"}
_STAGE_PROPERTIES = (*_STAGES.values(), "training", "evaluating", "sanity_checking")
_LIBRARY_PREFIXES = ("lightning.", "pytorch_lightning.", "torch.", "tensorboardX.")
_TRANSFER_HOOKS = ("on_before_batch_transfer", "on_after_batch_transfer")


def build_host(trainer: Any, loop: str, settings: Settings, is_predicting: bool = False) -> Host:
    """Describe the loop with this name for `model/`. ``trainer`` is ``None`` if the module has had none."""
    host = Host(
        stage_of=_stage_of,
        substitute=substitute,
        is_predicting=is_predicting,
        has_segment=settings.segment is not None,
        name=f"{loop} {current_rank()}",
    )
    if trainer is not None:
        host.autocast = trainer.precision_plugin.forward_context
        host.precision = str(trainer.precision)
    return host


@contextmanager
def at_stage(trainer: Any, step: str) -> Iterator[None]:
    """Make a Trainer, or a view of one, say that it is in the loop of this step.

    Steps and hooks ask ``trainer.predicting`` and the like, and between loops the stage is ``None``. The Trainer's own
    setter is used, since each Lightning package has its own enum of stages.
    """
    before = trainer.state.stage
    trainer_class = type(trainer._trainer if isinstance(trainer, TrainerView) else trainer)
    getattr(trainer_class, _STAGES[step]).fset(trainer, True)
    try:
        yield
    finally:
        trainer.state.stage = before


@contextmanager
def _stage_of(module: nn.Module, step: str) -> Iterator[None]:
    """Put the Trainer of a copied module at this step's stage. The user's own module has its stage already."""
    trainer = getattr(module, "_trainer", None)
    if not isinstance(trainer, TrainerView):
        yield
        return
    entry_point = trainer.state.fn
    if entry_point is not None and step == "predict_step":
        trainer.state.fn = type(entry_point).PREDICTING
    try:
        with at_stage(trainer, step):
            yield
    finally:
        trainer.state.fn = entry_point


class TrainerView:
    """Stands for the Trainer in a copied module.

    A Trainer cannot be copied whole. So each attribute is copied when a step first asks for it, and whatever the step
    then changes is changed in the copy alone.
    """

    def __init__(self, trainer: Any, copier: Callable[[Any], Any]) -> None:
        self._trainer = trainer
        self._copier = copier

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name in _STAGE_PROPERTIES:  # these are computed from the copy of the state
            return getattr(type(self._trainer), name).fget(self)
        if name == "log_dir":  # the Trainer's own asks the other ranks
            return getattr(self.logger, "log_dir", None) or self.default_root_dir
        with unwatched(), torch.inference_mode(False):
            return self._copier(getattr(self._trainer, name))


class SilentLogger:
    """Stands for a logger in a copied module. It has the logger's name, version and folders, and ignores all else."""

    def __init__(self, logger: Any = None) -> None:
        self._logger = logger

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name in ("name", "version") or name.endswith("dir"):
            value = getattr(self._logger, name, None)
            if isinstance(value, str | int | PurePath):
                return value
        return SilentLogger()

    def __call__(self, *args: Any, **kwargs: Any) -> "SilentLogger":
        return self

    __getitem__ = __setitem__ = __enter__ = __call__

    def __exit__(self, *_: object) -> None:
        pass


def substitute(value: Any, copier: Callable[[Any], Any]) -> Any:
    """Return what stands for ``value`` in a copy of the module, or ``None`` if it can be copied like anything else."""
    if isinstance(value, Patch):
        return copier(value.__wrapped__)
    # Classes are known by name, since each Lightning package has its own.
    class_names = {kind.__name__ for kind in type(value).__mro__ if kind.__module__.startswith(_LIBRARY_PREFIXES)}
    if class_names & {"Trainer", "Fabric"}:
        return TrainerView(value, copier)
    if class_names & {"Logger", "SummaryWriter"}:
        return SilentLogger(value)
    return None


def copy_before_start_hooks(module: nn.Module, step: str) -> nn.Module | None:
    """Copy the module now if it has start hooks both for this loop and for prediction, and else return ``None``.

    Each of them may swap the same averaged weights in, say, and running both would swap them out again.
    """
    stage = step.removesuffix("_step")
    if stage == "predict" or not _has_start_hook(module, stage) or not _has_start_hook(module, "predict"):
        return None

    from lightning_compass.model.automatic import Copier

    def keep_trainer_and_loggers(value: Any, copier: Callable[[Any], Any]) -> Any:
        # This copy never runs, so it may keep the real ones. Its own copies get their substitutes.
        return None if substitute(value, copier) is None else value

    with torch.inference_mode(False):
        return Copier(module, keep_trainer_and_loggers)(module)


def _has_start_hook(module: nn.Module, stage: str) -> bool:
    return any(find_user_hook(module, name) for name in (f"on_{stage}_start", f"on_{stage}_epoch_start"))


def find_preparing_datamodule(datamodule: Any, batch: Batch) -> str:
    """Return the DataModule's name if its transfer hooks change an image, and else an empty string.

    The hooks are tried on a copy of it. With ``segment=`` nothing is copied, so any such hook is taken to change the
    image.
    """
    if not any(find_user_hook(datamodule, name) for name in _TRANSFER_HOOKS):
        return ""
    if isinstance(batch, StatedBatch):
        return type(datamodule).__name__

    from lightning_compass.model.automatic import Copier, collect_leftovers

    copier = Copier(nn.Module(), substitute)
    image = as_plain_tensor(batch.main_tensor)

    def run_hooks() -> Any:
        copy = copier(datamodule)
        values = batch.snapshot().values
        for name in _TRANSFER_HOOKS:
            values = getattr(copy, name)(values, 0)
        return values

    try:
        with unwatched(), drawing_from(0, [image.device]):
            is_unchanged = torch.equal(as_plain_tensor(Batch(WriteGuard().run(run_hooks)).main_tensor), image)
    except (Exception, WriteStopped) as error:  # hooks that fail on their own output must have changed the batch
        raise_if_fatal(error)
        is_unchanged = False
    collect_leftovers(copier.forget())
    return "" if is_unchanged else type(datamodule).__name__

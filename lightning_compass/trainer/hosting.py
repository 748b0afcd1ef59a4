"""What a Trainer provides around a step, for runs of our own: precision, stage, loggers and the DataModule."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from lightning_compass._fatal import raise_if_fatal
from lightning_compass._tensors import plain
from lightning_compass.model.host import Host, find_user_hook
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.stated import StatedBatch
from lightning_compass.model.isolation.binding import WriteStopped
from lightning_compass.model.isolation.guard import WriteGuard
from lightning_compass.model.network.unwatched import unwatched
from lightning_compass.model.randomness import drawing_from
from lightning_compass.settings import Settings
from lightning_compass.trainer.patch import Patch

_STAGES = {"validation_step": "validating", "test_step": "testing", "predict_step": "predicting"}
_TRANSFER_HOOKS = ("on_before_batch_transfer", "on_after_batch_transfer")


def build_host(trainer: Any, loop: str, settings: Settings, is_predicting: bool = False) -> Host:
    rank = dist.get_rank() if dist.is_available() and dist.is_initialized() else 0
    host = Host(stage_of=_stage_of, substitute=substitute, is_predicting=is_predicting, name=f"{loop} {rank}")
    host.has_segment = settings.segment is not None
    if trainer is not None:
        host.autocast, host.precision = trainer.precision_plugin.forward_context, str(trainer.precision)
    return host


@contextmanager
def at_stage(trainer: Any, step: str) -> Iterator[None]:
    """Steps and hooks ask ``trainer.predicting`` and the like, and between loops the stage is ``None``."""
    before = trainer.state.stage
    trainer_class = type(trainer._trainer if isinstance(trainer, TrainerView) else trainer)
    getattr(trainer_class, _STAGES[step]).fset(trainer, True)
    try:
        yield
    finally:
        trainer.state.stage = before


@contextmanager
def _stage_of(module: nn.Module, step: str) -> Iterator[None]:
    """A real prediction has its stage already."""
    trainer = getattr(module, "_trainer", None)
    if not isinstance(trainer, TrainerView):
        yield
        return
    verb = trainer.state.fn
    if verb is not None and step == "predict_step":
        trainer.state.fn = type(verb).PREDICTING
    try:
        with at_stage(trainer, step):
            yield
    finally:
        trainer.state.fn = verb


class TrainerView:
    """The Trainer of a copied module. Whatever is asked of it is copied in turn, the first time."""

    def __init__(self, trainer: Any, copier: Callable[[Any], Any]) -> None:
        self._trainer, self._copier = trainer, copier

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name in (*_STAGES.values(), "training", "evaluating", "sanity_checking"):
            return getattr(type(self._trainer), name).fget(self)
        if name == "log_dir":  # the Trainer's own asks the other ranks
            return getattr(self.logger, "log_dir", None) or self.default_root_dir
        with unwatched(), torch.inference_mode(False):
            return self._copier(getattr(self._trainer, name))


class SilentLogger:
    """Has a logger's names and folders, and does nothing."""

    def __init__(self, logger: Any = None) -> None:
        self._logger = logger

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        is_a_fact = name in ("name", "version") or name.endswith("dir")
        value = getattr(self._logger, name, None) if is_a_fact else None
        return value if isinstance(value, str | int | PurePath) else SilentLogger()

    def __call__(self, *args: Any, **kwargs: Any) -> "SilentLogger":
        return self

    __getitem__ = __setitem__ = __enter__ = __call__

    def __exit__(self, *_: object) -> None:
        pass


def substitute(value: Any, copier: Callable[[Any], Any]) -> Any:
    if isinstance(value, Patch):
        return copier(value.__wrapped__)
    kinds = {
        kind.__name__
        for kind in type(value).__mro__
        if kind.__module__.startswith(("lightning.", "pytorch_lightning.", "torch.", "tensorboardX."))
    }
    if kinds & {"Trainer", "Fabric"}:
        return TrainerView(value, copier)
    return SilentLogger(value) if kinds & {"Logger", "SummaryWriter"} else None


def copy_before_start_hooks(module: nn.Module, step: str) -> nn.Module | None:
    """A copy, if the module prepares both this loop and prediction. Each may swap the same weights in, say."""
    stage = step.removesuffix("_step")
    has_both = all(
        find_user_hook(module, f"on_{each}_start") or find_user_hook(module, f"on_{each}_epoch_start")
        for each in (stage, "predict")
    )
    if stage == "predict" or not has_both:
        return None

    from lightning_compass.model.automatic import Copier

    with torch.inference_mode(False):  # it never runs, so it may keep the Trainer and loggers for its own copies
        return Copier(module, lambda value, copier: None if substitute(value, copier) is None else value)(module)


def find_preparing_datamodule(datamodule: Any, batch: Batch) -> str:
    """The DataModule's name, if its transfer hooks change an image. They are tried on a copy of it.

    With ``segment=`` nothing is copied, so any such hook is taken to change it.
    """
    if not any(find_user_hook(datamodule, name) for name in _TRANSFER_HOOKS):
        return ""
    if isinstance(batch, StatedBatch):
        return type(datamodule).__name__

    from lightning_compass.model.automatic import Copier, collect_leftovers

    copier = Copier(nn.Module(), substitute)
    image = plain(batch.main_tensor)

    def prepared() -> Any:
        copy, values = copier(datamodule), batch.snapshot().values
        for name in _TRANSFER_HOOKS:
            values = getattr(copy, name)(values, 0)
        return values

    try:
        with unwatched(), drawing_from(0, [image.device]):
            is_unchanged = torch.equal(plain(Batch(WriteGuard().run(prepared)).main_tensor), image)
    except (Exception, WriteStopped) as error:  # they cannot take what they made, so they changed it
        raise_if_fatal(error)
        is_unchanged = False
    collect_leftovers(copier.forget())
    return "" if is_unchanged else type(datamodule).__name__

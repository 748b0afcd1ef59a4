"""The user's module, with what the loop around it provides."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.stated import StatedBatch

START_HOOKS = ("on_predict_start", "on_predict_epoch_start")
BATCH_HOOK = "on_predict_batch_start"


@dataclass
class Host:
    """
    Attributes:
        autocast: Its precision.
        stage_of: Makes a module's Trainer say that it is in the loop of this step.
        substitute: What stands for the Trainer or a logger in a copy of the module. It gets the copier too.
        prepared_by: The DataModule whose transfer hooks change the images, if one does.
        is_predicting: It is a real prediction, so the module's hooks for its start have run.
        has_segment: The user states the prediction, so nothing is copied and batches may be anything.
        name: Tells its random draws from another loop's and another rank's.
    """

    autocast: Callable[[], AbstractContextManager[Any]] = nullcontext
    stage_of: Callable[[nn.Module, str], AbstractContextManager[Any]] = lambda module, step: nullcontext()
    substitute: Callable[[Any, Any], Any] = lambda value, copier: None
    precision: str = "32-true"
    prepared_by: str = ""
    is_predicting: bool = False
    has_segment: bool = False
    name: str = ""
    batch_index: int = 0
    loader_index: int = 0

    @property
    def batch_type(self) -> type[Batch]:
        return StatedBatch if self.has_segment else Batch


@dataclass
class Model:
    """``before_hooks`` is a copy from before the loop's start hooks, where those and prediction's must not add up."""

    module: nn.Module
    host: Host = field(default_factory=Host)
    before_hooks: nn.Module | None = None

    @property
    def origin(self) -> nn.Module:
        """What our copies are made from."""
        return self.module if self.before_hooks is None else self.before_hooks


def find_user_hook(module: Any, name: str) -> Callable[..., Any] | None:
    """The user's hook of this name, unless it is Lightning's empty one."""
    hook = getattr(module, name, None)
    is_default = str(getattr(hook, "__module__", "")) in (
        "lightning.pytorch.core.hooks",
        "pytorch_lightning.core.hooks",
    )
    return hook if callable(hook) and not is_default else None


def call_with_indices(step: Callable[..., Any], host: Host, *leading: Any) -> Any:
    """As Lightning calls a step or a hook: a further parameter keeps its default, unless it is for the loader."""
    kinds = inspect.Parameter
    parameters = [*inspect.signature(step).parameters.values()]
    positional = [each for each in parameters if each.kind in (kinds.POSITIONAL_ONLY, kinds.POSITIONAL_OR_KEYWORD)]
    after = positional[len(leading) :]
    indices = [host.batch_index] if after or any(each.kind == kinds.VAR_POSITIONAL for each in parameters) else []
    if len(after) > 1 and (after[1].default is kinds.empty or after[1].name.endswith(("idx", "index"))):
        indices.append(host.loader_index)
    return step(*leading, *indices)


def is_datamodule(value: Any) -> bool:
    return hasattr(type(value), "train_dataloader") and hasattr(type(value), "prepare_data")

"""Describing the loop around the user's module, without importing Lightning.

Our own runs of a step must see what a real one sees: the precision, the Trainer's stage, the batch's index. `trainer/`
puts those into a `Host`, and the rest of `model/` reads them from there.
"""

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
_LIGHTNINGS_HOOK_MODULES = ("lightning.pytorch.core.hooks", "pytorch_lightning.core.hooks")

_POSITIONAL_KINDS = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


@dataclass
class Host:
    """What the running loop provides. The defaults suit a plain module with no Trainer.

    Attributes:
        autocast: Opens the context of the loop's precision.
        stage_of: Makes a module's Trainer say that it is in the loop of the named step.
        substitute: Returns what stands for a Trainer or a logger in a copy of the module, and ``None`` for any other
            value. It is given the value and the copier.
        precision: The name of the precision.
        prepared_by: The DataModule whose transfer hooks change the images, if one does.
        is_predicting: It is a real prediction, so the module's hooks for its start have run.
        has_segment: The user states the prediction, so nothing is copied and batches may be anything.
        name: Tells its random draws from another loop's and another rank's.
        batch_index: That of the batch at hand.
        loader_index: That of its loader.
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
        """The class that reads this loop's batches."""
        return StatedBatch if self.has_segment else Batch


@dataclass
class Model:
    """The user's module in a loop.

    Attributes:
        module: The module itself.
        host: What the loop provides.
        before_hooks: A copy from before this loop's start hooks, if the module has such hooks for prediction too. Our
            runs call those of prediction, and the effects of the two must not add up.
    """

    module: nn.Module
    host: Host = field(default_factory=Host)
    before_hooks: nn.Module | None = None

    @property
    def origin(self) -> nn.Module:
        """What our copies are made from."""
        return self.module if self.before_hooks is None else self.before_hooks


def find_user_hook(module: Any, name: str) -> Callable[..., Any] | None:
    """Return the user's hook of this name, or ``None`` if there is only Lightning's empty one."""
    hook = getattr(module, name, None)
    if not callable(hook) or str(getattr(hook, "__module__", "")) in _LIGHTNINGS_HOOK_MODULES:
        return None
    return hook


def call_with_indices(step: Callable[..., Any], host: Host, *leading: Any) -> Any:
    """Call a step or a hook as Lightning does: with the ``leading`` arguments, and then the indices that it takes.

    A parameter after the batch's index keeps its default, unless it has none or its name says that it is an index.
    """
    parameters = inspect.signature(step).parameters.values()
    positional = [parameter for parameter in parameters if parameter.kind in _POSITIONAL_KINDS]
    remaining = positional[len(leading) :]
    takes_any_number = any(parameter.kind == inspect.Parameter.VAR_POSITIONAL for parameter in parameters)

    indices = []
    if remaining or takes_any_number:
        indices.append(host.batch_index)
    if len(remaining) > 1:
        second = remaining[1]
        if second.default is inspect.Parameter.empty or second.name.endswith(("idx", "index")):
            indices.append(host.loader_index)
    return step(*leading, *indices)


def is_datamodule(value: Any) -> bool:
    """Whether this is a DataModule of either Lightning package, judged by its methods."""
    return hasattr(type(value), "train_dataloader") and hasattr(type(value), "prepare_data")

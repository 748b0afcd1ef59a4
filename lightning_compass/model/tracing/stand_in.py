"""Where our own runs happen: on a copy of the module, with random draws of their own, and unable to write."""

import weakref
from collections.abc import Callable
from functools import cached_property
from itertools import count
from typing import Any, TypeVar

import torch
from torch import nn

from lightning_compass._fatal import raise_if_fatal
from lightning_compass.model.host import START_HOOKS, Model, find_user_hook
from lightning_compass.model.isolation.binding import WriteStopped
from lightning_compass.model.isolation.guard import WriteGuard
from lightning_compass.model.network.unwatched import unwatched
from lightning_compass.model.randomness import Devices, RandomState, drawing_from, find_devices
from lightning_compass.model.tracing.copying import Copier, collect_leftovers
from lightning_compass.model.tracing.watching import Networks
from lightning_compass.store.recipe import PREDICT_STEP

T = TypeVar("T")
_PLAIN = frozenset((bool, int, float, str))


class StandIn:
    """Lives for one loop. The copy is made when it is first needed, and freed by `close`.

    Attributes:
        known: What is known of the module's networks. Each copy is added to it.
        hook_problem: Why a hook for the start of prediction did not finish on the copy, if one did not.
        hook_errors: The first such failure, as an error to chain later ones to.
        has_drawn: Whether the latest run drew from the process's random streams.
        latest_module: The copy that ran last, even if it has been discarded.
    """

    def __init__(self, model: Model, known: Networks) -> None:
        self._model = model
        self.known = known
        self.guard = WriteGuard(model.host.is_predicting)
        self._seeds = count(RandomState.now().as_seed(model.host.name))
        self._module: nn.Module | None = None
        self._copier: Copier | None = None
        self._copied_parts: list[weakref.ref[nn.Module]] = []
        self.hook_problem = ""
        self.hook_errors: list[Exception] = []
        self.has_drawn = False
        self.latest_module: nn.Module | None = None

    @property
    def module(self) -> nn.Module:
        if self._module is None:
            with unwatched():
                self._let_go()  # so that there are never two
                self._module = self.latest_module = self._new_copy()
        return self._module

    @cached_property
    def devices(self) -> Devices:
        """Those whose random streams a run may draw from."""
        return find_devices(self._model.module)

    def discard(self) -> None:
        self._module = None

    def next_seed(self) -> int:
        return next(self._seeds)

    def run(self, function: Callable[[], T], draws: int | RandomState = 0) -> T:
        """Raises `WriteStopped` if ``function`` comes to a write."""
        with drawing_from(draws, self.devices):
            start = draws if isinstance(draws, RandomState) else RandomState.now(self.devices)
            try:
                return self.guard.run(function)
            finally:
                self.has_drawn = not start.equals(RandomState.now(self.devices))

    def close(self) -> None:
        """The loop has ended. Free every copy that it made."""
        try:
            self.guard.close()
        finally:
            self._free_copies()

    def _free_copies(self) -> None:
        self._let_go()
        self.hook_errors.clear()  # their tracebacks hold the copy
        if self._model.before_hooks is not None:
            self._copied_parts += map(weakref.ref, self._model.before_hooks.modules())
            self._model.before_hooks = None
        collect_leftovers(self._copied_parts)
        self._copied_parts = []

    def _let_go(self) -> None:
        self._module = self.latest_module = None
        if self._copier is not None:
            self._copied_parts += self._copier.forget()
            self._copier = None
        self._copied_parts = [part for part in self._copied_parts if part() is not None]

    def _new_copy(self) -> nn.Module:
        original, host = self._model.origin, self._model.host
        with torch.inference_mode(False):  # gradients may be wanted later
            self._copier = Copier(original, host.substitute)
            module: nn.Module = self._copier(original)
        self._copier.take_for(self._model.module, module)
        if hasattr(module, "log_dict"):
            vars(module).update(log=_ignore, log_dict=_ignore, print=_ignore)
        for name in () if host.is_predicting else START_HOOKS:
            if (hook := find_user_hook(module, name)) is not None:
                self._start(module, name, hook)
        self.known.add(module)
        return module

    def _start(self, module: nn.Module, name: str, hook: Callable[[], Any]) -> None:
        try:
            with self._model.host.stage_of(module, PREDICT_STEP), torch.inference_mode(False), torch.no_grad():
                self.run(hook, self.next_seed())
        except WriteStopped as stop:
            self.hook_problem = f"{name} was about to {stop}"
            self._note_hook_error(
                RuntimeError(
                    f"{self.hook_problem} on the callback's copy of the module, and ended there. Skip that when "
                    "lightning_compass.is_measuring()."
                )
            )
        except Exception as error:
            raise_if_fatal(error)
            self.hook_problem = f"{name} raised {type(error).__name__}: {error}"
            self._note_hook_error(error)

    def _note_hook_error(self, error: Exception) -> None:
        if not self.hook_errors:  # each holds its copy, and later copies fail alike
            self.hook_errors.append(error)


def structure(module: nn.Module, with_own_attributes: bool = False) -> list[Any]:
    """What a step could change in its networks, besides writing to their weights."""
    found: list[Any] = []
    for each in module.modules():
        found += [id(each), *map(id, each._parameters.values()), *map(id, each._buffers.values())]
        if with_own_attributes or each is not module:
            found += [value for value in vars(each).values() if type(value) in _PLAIN]
    return found


def _ignore(*args: Any, **kwargs: Any) -> None:
    pass

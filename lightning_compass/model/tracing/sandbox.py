"""Keeping our own runs of the user's code from having any effect.

The callback runs steps that the user did not ask for, and a step may count, swap weights, draw random numbers or save
files. So in the `Sandbox` it runs on a copy of the module (`copying.py`), with random draws of its own
(`model/randomness.py`), and is stopped at its first write (`model/isolation/`).
"""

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
from lightning_compass.model.tracing.watching import KnownNetworks
from lightning_compass.store.recipe import PREDICT_STEP

T = TypeVar("T")
_REPEATS_TO_RULE_OUT_CHANCE = 32
"""How often a run must give the same result before a difference is blamed on anything but chance."""


class Sandbox:
    """Where one loop's own runs happen. The copy is made when it is first needed, and freed by `close`.

    Attributes:
        known_networks: What is known of the module's networks. Each copy is added to it.
        guard: Stops a run at its first write.
        hook_problem: Why a hook for the start of prediction did not finish on the copy, if one did not.
        hook_errors: The first such failure, as an error to chain later ones to.
        has_drawn: Whether the latest run drew from the process's random streams.
        latest_copy: The copy that ran last, even if it has been discarded.
    """

    def __init__(self, model: Model, known_networks: KnownNetworks) -> None:
        self._model = model
        self.known_networks = known_networks
        self.guard = WriteGuard(model.host.is_predicting)
        self._seeds = count(RandomState.now().as_seed(model.host.name))
        self._copy: nn.Module | None = None
        self._copier: Copier | None = None
        self._released_modules: list[weakref.ref[nn.Module]] = []  # the parts of earlier copies that are not yet freed
        self.hook_problem = ""
        self.hook_errors: list[Exception] = []
        self.has_drawn = False
        self.latest_copy: nn.Module | None = None

    @cached_property
    def devices(self) -> Devices:
        """The devices whose random streams a run may draw from."""
        return find_devices(self._model.module)

    def get_copy(self) -> nn.Module:
        """Return the copy of the module, making one if there is none."""
        if self._copy is None:
            with unwatched():
                self._release_copy()  # so that there are never two
                self._copy = self._make_copy()
                self.latest_copy = self._copy
        return self._copy

    def discard_copy(self) -> None:
        """Have the next run start from a new copy, since a step has left this one changed."""
        self._copy = None

    def take_seed(self) -> int:
        """Return a seed that no earlier run of this loop has been given."""
        return next(self._seeds)

    def run(self, function: Callable[[], T], draws: int | RandomState = 0) -> T:
        """Call a function under the write guard, with its random draws beginning at this seed or state.

        Raises:
            WriteStopped: The function came to a write.
        """
        with drawing_from(draws, self.devices):
            start = draws if isinstance(draws, RandomState) else RandomState.now(self.devices)
            try:
                return self.guard.run(function)
            finally:
                self.has_drawn = not start.equals(RandomState.now(self.devices))

    def was_run_random(self, repeat_differs: Callable[[], bool]) -> bool:
        """Whether the latest run's result is down to chance, which a guard must not take for a change.

        Draws from the process's streams can be seen, but those from a generator of the step's own cannot. So the run is
        then repeated, by ``repeat_differs``, which says whether it gave another result.
        """
        return self.has_drawn or any(repeat_differs() for _ in range(_REPEATS_TO_RULE_OUT_CHANCE))

    def close(self) -> None:
        """End the loop, and free every copy that it made."""
        try:
            self.guard.close()
        finally:
            self._free_copies()

    def _free_copies(self) -> None:
        """Free the present copy, any earlier ones, and the one that was made before the loop's start hooks."""
        self._release_copy()
        self.hook_errors.clear()  # their tracebacks hold the copy
        if self._model.before_hooks is not None:
            self._released_modules += map(weakref.ref, self._model.before_hooks.modules())
            self._model.before_hooks = None
        collect_leftovers(self._released_modules)
        self._released_modules = []

    def _release_copy(self) -> None:
        """Drop all our references to the present copy."""
        self._copy = None
        self.latest_copy = None
        if self._copier is not None:
            self._released_modules += self._copier.forget()
            self._copier = None
        self._released_modules = [module for module in self._released_modules if module() is not None]

    def _make_copy(self) -> nn.Module:
        """Copy the module, silence its logging, and bring it to the state in which a prediction would find it."""
        original = self._model.origin
        host = self._model.host
        with torch.inference_mode(False):  # gradients may be wanted later
            self._copier = Copier(original, host.substitute)
            module: nn.Module = self._copier(original)
        self._copier.register_copy(self._model.module, module)
        if hasattr(module, "log_dict"):
            vars(module).update(log=_do_nothing, log_dict=_do_nothing, print=_do_nothing)

        if not host.is_predicting:  # in a real prediction, the original has run these hooks
            for name in START_HOOKS:
                hook = find_user_hook(module, name)
                if hook is not None:
                    self._run_start_hook(module, name, hook)
        self.known_networks.add(module)
        return module

    def _run_start_hook(self, module: nn.Module, name: str, hook: Callable[[], Any]) -> None:
        """Run a hook of the copy. A failure is only noted, since the rest of the hook may not affect the mask."""
        try:
            with self._model.host.stage_of(module, PREDICT_STEP), torch.inference_mode(False), torch.no_grad():
                self.run(hook, self.take_seed())
        except WriteStopped as stop:
            self.hook_problem = f"{name} was about to {stop}"
            message = (
                f"{self.hook_problem} on the callback's copy of the module, and ended there. Skip that when "
                "lightning_compass.is_measuring()."
            )
            self._note_hook_error(RuntimeError(message))
        except Exception as error:
            raise_if_fatal(error)
            self.hook_problem = f"{name} raised {type(error).__name__}: {error}"
            self._note_hook_error(error)

    def _note_hook_error(self, error: Exception) -> None:
        if not self.hook_errors:  # each holds its copy, and later copies fail alike
            self.hook_errors.append(error)


def _do_nothing(*args: Any, **kwargs: Any) -> None:
    pass

"""Wrapping methods for a while. A forward hook cannot skip a module, so the tap wraps ``forward`` itself."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import nn

Wrapper = Callable[..., Any]
"""Called with the wrapped method, then that method's arguments."""

_pass: ContextVar[object] = ContextVar("lightning_compass_pass", default=None)


class Patch:
    """A wrapper around one object's method. Patches on one method may be removed in any order."""

    def __init__(self, owner: Any, name: str, wrapper: Wrapper) -> None:
        self._attributes, self._name = vars(owner), name
        self._hidden = self._attributes.get(name)
        self._wrapper: Wrapper | None = wrapper
        self._pass = _pass.get()
        self.__wrapped__ = getattr(owner, name)
        self._attributes[name] = self

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._wrapper is None or self._pass is not _pass.get():
            return self.__wrapped__(*args, **kwargs)
        return self._wrapper(self.__wrapped__, *args, **kwargs)

    def remove(self) -> None:
        self._wrapper = None
        while isinstance(top := self._attributes.get(self._name), Patch) and top._wrapper is None:
            if top._hidden is None:
                del self._attributes[self._name]
            else:
                self._attributes[self._name] = top._hidden


def current_pass() -> object:
    return _pass.get()


@contextmanager
def wrapping(modules: Iterable[nn.Module], wrapper: Wrapper, method: str = "forward") -> Iterator[None]:
    """Send the modules' calls to ``wrapper(module, forward, *args, **kwargs)``."""
    patches = []
    try:
        for module in modules:
            patches.append(Patch(module, method, partial(wrapper, module)))
        yield
    finally:
        for patch in patches:
            patch.remove()


@contextmanager
def wrapping_calls(modules: Iterable[nn.Module], wrapper: Wrapper, top: nn.Module) -> Iterator[None]:
    """As `wrapping`, but outside a module's hooks, so that a call that is answered from memory does not set them off.

    Not so for ``top``, the whole model: DDP runs its steps by calling it.
    """
    entered: set[nn.Module] = set()

    def outside_hooks(module: nn.Module, call: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        def with_hooks(*args: Any, **kwargs: Any) -> Any:
            entered.add(module)
            try:
                return call(*args, **kwargs)
            finally:
                entered.discard(module)

        return wrapper(module, with_hooks, *args, **kwargs)

    def inside_hooks(module: nn.Module, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return forward(*args, **kwargs) if module in entered else wrapper(module, forward, *args, **kwargs)

    modules = list(modules)
    with (
        wrapping(modules, inside_hooks),
        wrapping((each for each in modules if each is not top), outside_hooks, "_call_impl"),
    ):
        yield


@contextmanager
def unwatched() -> Iterator[None]:
    """Run the network unseen by earlier patches (another callback's, say) and without using up random numbers."""
    token = _pass.set(object())
    try:
        devices = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
        with torch.random.fork_rng(devices, device_type="cuda"), eager():
            yield
    finally:
        _pass.reset(token)


@contextmanager
def eager() -> Iterator[None]:
    """Switch off ``torch.compile``, whose graphs ignore patches."""
    with ExitStack() as stack:
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield

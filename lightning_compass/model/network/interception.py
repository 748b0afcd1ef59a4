"""Standing between one thread and the modules that it calls.

A forward hook cannot skip a module, and anything put on a module is copied and pickled with it. So the modules are
left alone, and ``nn.Module._call_impl`` asks this thread's interceptors for as long as any thread has one.
"""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial, wraps
from types import FunctionType
from typing import Any

import torch
from torch import nn

from lightning_compass.model.network.layers import find_class_of_forward
from lightning_compass.model.network.process_wide import replaced_method, shared

Forward = Callable[..., Any]
Interceptor = Callable[..., Any]
"""Called with the module, a function that runs it, and then the module's arguments."""


class _Thread(threading.local):
    interceptors: tuple[Interceptor, ...] = ()
    running: nn.Module | None = None


_thread = _Thread()


@contextmanager
def intercepting(interceptor: Interceptor, forwards_of: Iterable[nn.Module] = ()) -> Iterator[None]:
    """Hand each module that this thread calls to ``interceptor``. Of several, the latest is asked first.

    Modules of the same classes as ``forwards_of`` are also seen if they are called as ``module.forward(x)``.
    """
    classes = {find_class_of_forward(module) for module in forwards_of}
    with ExitStack() as stack:
        stack.enter_context(replaced_method(nn.Module, "_call_impl", _intercepted_call))
        for kind in classes:
            if isinstance(vars(kind)["forward"], FunctionType) and kind is not nn.Module:
                stack.enter_context(replaced_method(kind, "forward", _intercepted_forward))
        stack.enter_context(_with_interceptors((*_thread.interceptors, interceptor)))
        yield


def without_interceptors() -> AbstractContextManager[None]:
    return _with_interceptors(())


def unseen_by(interceptor: Interceptor) -> AbstractContextManager[None]:
    """Pause ``interceptor`` inside a module in which it has nothing to find. Seeing each call costs a few percent."""
    return _with_interceptors(tuple(other for other in _thread.interceptors if other != interceptor))


def eager() -> AbstractContextManager[object]:
    """Switch off ``torch.compile``, whose graphs call no modules."""
    if "torch._dynamo" not in sys.modules:
        return nullcontext()
    return shared("eager", partial(torch.compiler.set_stance, "force_eager"))


@contextmanager
def _with_interceptors(interceptors: tuple[Interceptor, ...]) -> Iterator[None]:
    before = _thread.interceptors
    _thread.interceptors = interceptors
    try:
        yield
    finally:
        _thread.interceptors = before


def _intercepted_call(method: Forward) -> Forward:
    """Wrap a module's method so that it runs through this thread's interceptors."""

    @wraps(method)
    def call(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        if not _thread.interceptors:
            return method(module, *args, **kwargs)
        forward = partial(_run, method, module)
        for interceptor in _thread.interceptors:
            forward = partial(interceptor, module, forward)
        return forward(*args, **kwargs)

    return call


def _intercepted_forward(method: Forward) -> Forward:
    """Do the same for ``forward``, unless the interceptors have already seen this call on its way here."""
    call = _intercepted_call(method)

    @wraps(method)
    def forward(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        was_seen = _thread.running is module
        if was_seen:
            return method(module, *args, **kwargs)
        return call(module, *args, **kwargs)

    return forward


def _run(method: Forward, module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
    # DDP runs a whole step as the module's forward, and the step may then call the real one.
    is_redirected = method.__name__ != "forward" and "forward" in vars(module)
    outer = _thread.running
    _thread.running = None if is_redirected else module
    try:
        return method(module, *args, **kwargs)
    finally:
        _thread.running = outer

"""Hiding our own work from a callback that is following the user's step, which may be another callback than ours."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode

from lightning_compass.model.network.interception import eager, without_interceptors


class WatchingMode(TorchFunctionMode):
    """Marks the tracer among torch's modes, some of which may be the user's own."""


@contextmanager
def unwatched() -> Iterator[None]:
    """Hide our own work inside a step that is being watched. Compiled modules run eagerly, as they do in that step."""
    with without_interceptors(), untraced(), eager():
        yield


@contextmanager
def untraced(tracer: WatchingMode | None = None) -> Iterator[None]:
    """Take one tracer, or all, off torch's stack of modes, so that what runs meanwhile does so at full speed."""
    stack = [torch._C._pop_torch_function_stack() for _ in range(torch._C._len_torch_function_stack())]
    for mode in reversed(stack):
        is_paused = isinstance(mode, WatchingMode) if tracer is None else mode is tracer
        if not is_paused:
            torch._C._push_on_torch_function_stack(mode)
    try:
        yield
    finally:
        for _ in range(torch._C._len_torch_function_stack()):
            torch._C._pop_torch_function_stack()
        for mode in reversed(stack):
            torch._C._push_on_torch_function_stack(mode)

"""Making changes to the whole process, such as replacing a method, that several threads may need at once."""

import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

_lock = threading.RLock()
_users: Counter[Hashable] = Counter()
_open: dict[Hashable, ExitStack] = {}


@contextmanager
def shared(key: Hashable, make: Callable[[], AbstractContextManager[Any]]) -> Iterator[bool]:
    """Share the context that ``make`` gives among all who use this ``key``.

    The first to come enters it, and the last to go leaves it. It yields whether this caller was the first.
    """
    with _lock:
        is_first = key not in _open
        if is_first:
            stack = ExitStack()
            stack.enter_context(make())
            _open[key] = stack
        _users[key] += 1
    try:
        yield is_first
    finally:
        with _lock:
            _users[key] -= 1
            if not _users[key]:
                del _users[key]
                _open.pop(key).close()


def replaced_method(kind: type, name: str, wrap: Callable[[Any], Any]) -> AbstractContextManager[object]:
    """Replace, for a while, a method that the class itself defines by ``wrap(method)``."""
    return shared((kind, name), partial(_replaced, kind, name, wrap))


@contextmanager
def _replaced(kind: type, name: str, wrap: Callable[[Any], Any]) -> Iterator[None]:
    method = vars(kind)[name]
    setattr(kind, name, wrap(method))
    try:
        yield
    finally:
        setattr(kind, name, method)

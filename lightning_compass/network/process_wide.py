"""Changes that hold for the whole process, made so that several threads can need them at once."""

import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

_lock = threading.RLock()
_users: Counter[Hashable] = Counter()
_open: dict[Hashable, ExitStack] = {}


@contextmanager
def shared(key: Hashable, make: Callable[[], AbstractContextManager[Any]]) -> Iterator[None]:
    """The first to come enters the context, and the last to go leaves it."""
    with _lock:
        if key not in _open:
            stack = ExitStack()
            stack.enter_context(make())
            _open[key] = stack
        _users[key] += 1
    try:
        yield
    finally:
        with _lock:
            _users[key] -= 1
            if not _users[key]:
                del _users[key]
                _open.pop(key).close()


def replaced_method(kind: type, name: str, wrap: Callable[[Any], Any]) -> AbstractContextManager[None]:
    """For a while, a method that the class itself defines is ``wrap(method)``."""

    @contextmanager
    def replaced() -> Iterator[None]:
        method = vars(kind)[name]
        setattr(kind, name, wrap(method))
        try:
            yield
        finally:
            setattr(kind, name, method)

    return shared((kind, name), replaced)

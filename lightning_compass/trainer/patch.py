"""Wrapping a method of one of Lightning's objects for the length of a loop."""

from collections.abc import Callable
from typing import Any


class Patch:
    """``wrapper`` gets the method, and then its arguments. Patches on one method may be removed in any order."""

    def __init__(self, owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
        self._attributes, self._name = vars(owner), name
        self._hidden = self._attributes.get(name)
        self._wrapper: Callable[..., Any] | None = wrapper
        self.__wrapped__ = getattr(owner, name)
        self._attributes[name] = self

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._wrapper is None:
            return self.__wrapped__(*args, **kwargs)
        return self._wrapper(self.__wrapped__, *args, **kwargs)

    def remove(self) -> None:
        self._wrapper = None
        while isinstance(top := self._attributes.get(self._name), Patch) and top._wrapper is None:
            if top._hidden is None:
                del self._attributes[self._name]
            else:
                self._attributes[self._name] = top._hidden

"""Wrapping a method of one of Lightning's objects for the length of a loop, and leaving no trace afterwards."""

from collections.abc import Callable
from typing import Any


class Patch:
    """Replaces a method on one object, until it is removed.

    Two callbacks may patch the same method and remove their patches in either order. So a removed patch passes calls
    straight through, and leaves the object once no live patch lies over it.

    Args:
        owner: The object.
        name: The method's name.
        wrapper: Is called in the method's place, with the method and then its arguments.
    """

    def __init__(self, owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
        self._attributes = vars(owner)
        self._name = name
        self._covered = self._attributes.get(name)  # another patch, or None if the method is the class's
        self._wrapper: Callable[..., Any] | None = wrapper
        self.__wrapped__ = getattr(owner, name)
        self._attributes[name] = self

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._wrapper is None:
            return self.__wrapped__(*args, **kwargs)
        return self._wrapper(self.__wrapped__, *args, **kwargs)

    def remove(self) -> None:
        """End this patch, and take every ended one off the top."""
        self._wrapper = None
        top = self._attributes.get(self._name)
        while isinstance(top, Patch) and top._wrapper is None:
            top = top._covered
            if top is None:
                del self._attributes[self._name]
            else:
                self._attributes[self._name] = top

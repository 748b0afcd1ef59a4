"""Remembering a module that has passed the checks of a loop, so that serving one scan after another is cheap."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from torch import nn


@dataclass
class Passed:
    """One module's clean record.

    Attributes:
        subjects: The calibration and the functions that the checks were about.
        appearance: What could be seen of the module at the time.
        learned: What the source found out about the module, which its successor need not find again.
    """

    subjects: list[Any]
    appearance: list[Any]
    learned: Any


class PassedChecks:
    def __init__(self) -> None:
        self._by_module: WeakKeyDictionary[nn.Module, Passed] = WeakKeyDictionary()

    def recall(self, module: nn.Module, subjects: list[Any], appearance: list[Any]) -> Passed | None:
        """The module's record, if it and the subjects are as they were."""
        passed = self._by_module.get(module)
        if passed is None or passed.appearance != appearance or [*map(id, passed.subjects)] != [*map(id, subjects)]:
            return None
        return passed

    def remember(self, module: nn.Module, passed: Passed) -> None:
        self._by_module[module] = passed

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return PassedChecks, ()

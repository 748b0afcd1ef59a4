"""Telling a step that is random from one that has changed."""

from collections.abc import Callable

from lightning_compass.model.tracing.stand_in import StandIn

_REPEATS = 32


def is_random(stand_in: StandIn, repeat_differs: Callable[[], bool]) -> bool:
    """Just after a run of ours. A generator of the step's own cannot be seen to move, so the run is then repeated."""
    return stand_in.has_drawn or any(repeat_differs() for _ in range(_REPEATS))

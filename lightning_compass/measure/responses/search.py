"""Searching for the endpoint score: the smallest step at which a case's metric reaches its truth.

Every evaluation of the curve costs a pass through the network. The paper bisects, one case at a time. Here all cases of
a batch are searched together, each at its own step, and by secant steps, which need far fewer passes.

Steps are taken from a fixed lattice, and the bounds are later evaluated on the same lattice. So the truth is covered
exactly when its score is at most beta, which a search that stops at some tolerance could not promise.
"""

from collections.abc import Callable

import torch
from torch import Tensor

Shortfall = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Takes each case's signed step, and returns how far that falls short of the truth and whether it reaches the truth.

The first result is positive before the truth is reached, and should be as smooth as possible."""

_STEPS_PER_OCTAVE = 256
"""This puts neighbouring steps 0.2 to 0.4% apart. As a power of two it makes them exact in binary, and so the same on
every machine."""
_OCTAVES = range(-12, 16)
"""The lattice spans these powers of two, times the curve's scale. A truth beyond it scores infinity."""
_STRIDE = 2 * _STEPS_PER_OCTAVE
"""A factor of four, in lattice indices: how far the search strides towards an end that it has not found yet."""
_PATIENCE = 3
"""If this many rounds have not halved a case's bracket, its secant steps have stalled and it is bisected."""


def _make_unit_lattice() -> Tensor:
    steps = [0.0]
    for power in _OCTAVES:
        for part in range(_STEPS_PER_OCTAVE):
            steps.append((1 + part / _STEPS_PER_OCTAVE) * 2.0**power)
    return torch.tensor(steps, dtype=torch.float64)


_UNIT_LATTICE = _make_unit_lattice()


def round_down_to_lattice(betas: Tensor, scale: float) -> Tensor:
    """Return the largest step of the lattice that is no greater than each beta."""
    lattice = scale * _UNIT_LATTICE
    return lattice[torch.searchsorted(lattice, betas.contiguous(), right=True) - 1]


def find_smallest_step(shortfall: Shortfall, initial: Tensor, side: Tensor, scale: float) -> Tensor:
    """Find for each case the size of the smallest step that reaches its truth, or infinity if none does.

    Args:
        shortfall: The function to bring to zero. Each call is one pass for the whole batch.
        initial: The shortfall with no step. It is infinite for a case that cannot reach its truth.
        side: The sign of the step that should lead to the truth, or 0 for a case that is there already.
        scale: The first step to try.
    """
    steps_without_search = torch.zeros_like(initial).masked_fill(side != 0, torch.inf)
    needs_search = (side != 0) & initial.isfinite()
    if not needs_search.any():
        return steps_without_search

    # Some cases respond the other way round. The first step shows which, and they start on the other side.
    first_result = shortfall(side * scale)
    first_shortfall, has_arrived = first_result
    is_reversed = needs_search & ~has_arrived & (first_shortfall > initial)
    side = torch.where(is_reversed, -side, side)
    reusable_result = None if is_reversed.any() else first_result
    steps = _search_one_side(shortfall, initial, side, scale, needs_search, reusable_result)

    is_unreached = needs_search & steps.isinf()
    if is_unreached.any():
        steps_on_other_side = _search_one_side(shortfall, initial, -side, scale, is_unreached, None)
        steps = torch.where(is_unreached, steps_on_other_side, steps)
    return torch.where(needs_search, steps, steps_without_search)


def _search_one_side(
    shortfall: Shortfall,
    initial: Tensor,
    side: Tensor,
    scale: float,
    needs_search: Tensor,
    first_result: tuple[Tensor, Tensor] | None,
) -> Tensor:
    """Search steps of one sign for each case, by secant steps with bisection where they stall (Dekker's method).

    Each case has a bracket of lattice indices: the step at ``low`` falls short, and that at ``high`` arrives. Until
    some step has arrived, ``high`` is one past the lattice's end, which stands for infinity. A case is finished when
    its two indices are neighbours. ``first_result`` is the shortfall at ``side * scale``, if that is known already.
    """
    lattice = scale * _UNIT_LATTICE
    past_the_end = len(lattice)
    low = torch.zeros_like(side, dtype=torch.int64)
    high = torch.where(needs_search, past_the_end, 1)
    index = torch.full_like(low, int(torch.searchsorted(lattice, scale)))
    last_step = torch.zeros_like(initial)
    last_value = initial
    bracket_widths = [2 * high] * _PATIENCE  # wide enough that no case has stalled at the start
    rounds = 0

    is_open = high - low > 1
    while is_open.any():
        step = lattice[index]
        if rounds == 0 and first_result is not None:
            value, arrives = first_result
        else:
            value, arrives = shortfall(side * step * is_open)  # a finished case gets the step 0
        rounds += 1
        low = torch.where(is_open & ~arrives, index, low)
        high = torch.where(is_open & arrives, index, high)

        root = step - value * (step - last_step) / (value - last_value)
        last_step = step
        last_value = value
        # Rounding away from the latest point closes the bracket once the secant's root is good.
        secant = torch.searchsorted(lattice, root.nan_to_num(-1.0)) - arrives.long()
        is_usable = (secant >= low) & (secant <= high) & (root > 0)

        # With an upper end, take the secant, or else bisect. The index 0 is no real lower end, so stride down to it.
        has_stalled = 2 * (high - low) > bracket_widths[-_PATIENCE]
        bracket_widths.append(high - low)
        middle = torch.where(low == 0, torch.maximum(high - _STRIDE, high // 2), (low + high) // 2)
        inward = torch.where(is_usable & ~has_stalled, secant, middle)
        # With no upper end yet, follow the secant a little way past its root, and go faster each round.
        outward = torch.where(is_usable, secant + 4**rounds, past_the_end).minimum(low + _STRIDE * rounds)

        index = torch.where(high == past_the_end, outward, inward).maximum(low + 1).minimum(high - 1)
        is_open = high - low > 1
    return torch.cat([lattice, lattice.new_tensor([torch.inf])])[high]

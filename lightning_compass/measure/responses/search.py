"""The endpoint score: the smallest step at which the metric reaches the truth, for a whole batch at once."""

from collections.abc import Callable

import torch
from torch import Tensor

Shortfall = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From each case's signed step to how far it falls short (positive, and smooth if possible) and whether it arrives."""

# Scores and intervals both keep to these steps, so the truth is covered exactly when its score is at most beta.
# They are 0.2 to 0.4% apart, and exact in binary, which makes them the same on every machine.
_UNIT_LATTICE = torch.tensor(
    [0.0] + [(1 + part / 256) * 2.0**power for power in range(-12, 16) for part in range(256)], dtype=torch.float64
)
_PATIENCE = 3


def on_lattice(betas: Tensor, scale: float) -> Tensor:
    """The largest step that is no greater than each beta."""
    lattice = scale * _UNIT_LATTICE
    return lattice[torch.searchsorted(lattice, betas.contiguous(), right=True) - 1]


def smallest_step(shortfall: Shortfall, initial: Tensor, side: Tensor, scale: float) -> Tensor:
    """The size of the smallest step that arrives, or infinity if none does.

    Args:
        shortfall: The function to bring to zero. Each call is one pass for the whole batch.
        initial: The shortfall with no step; infinite for a case that cannot arrive.
        side: The sign of the step that should lead to the truth, or 0 for a case that is there already.
        scale: The first step to try.
    """
    steps = torch.zeros_like(initial).masked_fill(side != 0, torch.inf)
    wanted = (side != 0) & initial.isfinite()
    if not wanted.any():
        return steps
    # Some cases respond the other way round. The first step shows which, and the other side remains to be tried.
    first = shortfall(side * scale)
    is_reversed = wanted & ~first[1] & (first[0] > initial)
    side = torch.where(is_reversed, -side, side)
    found = _search(shortfall, initial, side, scale, wanted, None if is_reversed.any() else first)
    if (is_left := wanted & found.isinf()).any():
        found = torch.where(is_left, _search(shortfall, initial, -side, scale, is_left, None), found)
    return torch.where(wanted, found, steps)


def _search(
    shortfall: Shortfall,
    initial: Tensor,
    side: Tensor,
    scale: float,
    wanted: Tensor,
    first: tuple[Tensor, Tensor] | None,
) -> Tensor:
    """Secant steps inside a bracket of lattice indices, with bisection where they stall (Dekker's method)."""
    lattice = scale * _UNIT_LATTICE
    beyond = len(lattice)
    low = torch.zeros_like(side, dtype=torch.int64)  # falls short
    high = torch.where(wanted, beyond, 1)  # arrives
    index = torch.full_like(low, int(torch.searchsorted(lattice, scale)))
    last_step, last_value = torch.zeros_like(initial), initial
    spans = [2 * high] * _PATIENCE
    while (is_open := high - low > 1).any():
        step = lattice[index]
        value, arrives = first or shortfall(side * step * is_open)
        first = None
        low, high = torch.where(is_open & ~arrives, index, low), torch.where(is_open & arrives, index, high)

        guess = step - value * (step - last_step) / (value - last_value)
        last_step, last_value = step, value
        # Rounding away from the latest point closes the bracket once the guess is good.
        secant = torch.searchsorted(lattice, guess.nan_to_num(-1.0)) - arrives.long()
        is_usable = (secant >= low) & (secant <= high) & (guess > 0)
        has_stalled = 2 * (high - low) > spans[-_PATIENCE]
        spans.append(high - low)
        middle = torch.where(low == 0, torch.maximum(high - 512, high // 2), (low + high) // 2)
        inside = torch.where(is_usable & ~has_stalled, secant, middle)
        # With no upper end yet, follow the secant a little way past its root, and go faster each round.
        rounds = len(spans) - _PATIENCE
        outward = torch.where(is_usable, secant + 4**rounds, beyond).minimum(low + 512 * rounds)
        index = torch.where(high == beyond, outward, inside).maximum(low + 1).minimum(high - 1)
    return torch.cat([lattice, lattice.new_tensor([torch.inf])])[high]

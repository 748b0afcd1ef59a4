"""Each row's value at a position of its own in sorted order, without sorting."""

import numpy as np
import torch
from torch import Tensor

_SAMPLE, _SLACK = 512, 24


def order_statistics(rows: Tensor, positions: Tensor) -> Tensor:
    """Float64 values on the CPU. Positions count from 0.

    >>> order_statistics(torch.tensor([[3.0, 1, 2], [9, 8, 7]]), torch.tensor([0, 2]))
    tensor([1., 9.], dtype=torch.float64)
    """
    if not rows.is_cpu:
        return rows.sort(1).values.gather(1, positions.to(rows.device)[:, None])[:, 0].cpu().double()
    found = [_select(row, position) for row, position in zip(rows.numpy(), positions.tolist(), strict=True)]
    return torch.tensor(found, dtype=torch.float64)


def _select(row: np.ndarray, position: int) -> float:
    """A sample nearly always brackets the answer, which leaves a tenth of the row to partition."""
    step = len(row) // _SAMPLE | 1
    sample, centre = np.sort(row[::step]), position // step
    low = sample[centre - _SLACK] if centre >= _SLACK else -np.inf
    high = sample[centre + _SLACK] if centre + _SLACK < len(sample) else np.inf
    is_above = row >= low
    band, inner = row[is_above & (row <= high)], position - len(row) + int(np.count_nonzero(is_above))
    if not 0 <= inner < len(band):
        band, inner = row, position
    return float(np.partition(band, inner)[inner])

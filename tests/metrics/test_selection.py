import pytest
import torch

from lightning_compass.metrics.size import select_order_statistics

ROWS = {
    "noise": lambda size: torch.randn(size),
    "plateaus": lambda size: torch.randn(size).round(),
    "infinite": lambda size: 1 / torch.randn(size).round(),
    "in step with the sample": lambda size: torch.randn(size) + 9 * (torch.arange(size) % (size // 512 | 1) == 0),
}


@pytest.mark.parametrize("size", [1, 50, 5000])
@pytest.mark.parametrize("kind", ROWS)
def test_selection_equals_sorting(kind, size):
    row = ROWS[kind](size)
    assert torch.equal(select_order_statistics(row.expand(size, -1), torch.arange(size)), row.sort().values.double())

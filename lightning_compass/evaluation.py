"""Coverage and width, as torchmetrics."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric


class _MeanOverCases(Metric):
    full_state_update = False
    is_differentiable = False
    total: Tensor
    cases: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", torch.tensor(0.0, dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("cases", torch.tensor(0), dist_reduce_fx="sum")

    def compute(self) -> Tensor:
        return self.total / self.cases

    def _add(self, values: Tensor) -> None:
        self.total = self.total + values.sum(dtype=torch.float64).to(self.total.device)
        self.cases = self.cases + values.numel()


class Coverage(_MeanOverCases):
    """The share of cases with ``lower <= truth <= upper``.

    >>> Coverage()(torch.tensor([0.0, 0.0]), torch.tensor([2.0, 2.0]), torch.tensor([2.0, 3.0]))
    tensor(0.5000, dtype=torch.float64)
    """

    higher_is_better = True

    def update(self, lower: Tensor, upper: Tensor, truth: Tensor) -> None:
        _check_shapes(lower, upper, truth)
        self._add((lower <= truth) & (truth <= upper))


class Width(_MeanOverCases):
    """The mean of ``upper - lower``.

    >>> Width()(torch.tensor([0.0, 1.0]), torch.tensor([2.0, 5.0]))
    tensor(3., dtype=torch.float64)
    """

    higher_is_better = False

    def update(self, lower: Tensor, upper: Tensor) -> None:
        _check_shapes(lower, upper)
        self._add(upper - lower)


def _check_shapes(*tensors: Tensor) -> None:
    shapes = [tuple(tensor.shape) for tensor in tensors]
    if len(set(shapes)) > 1:
        raise ValueError(f"The tensors have shapes {shapes}. Give each the same shape, with one value a case.")

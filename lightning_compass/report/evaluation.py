"""Coverage, width and the interval score, as torchmetrics."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_compass.conformal.quality import compute_interval_scores
from lightning_compass.conformal.quantiles import Alpha, parse_alpha


class _MeanOverCases(Metric):
    """Some devices lack float64, so the sum is kept as a float32 and what its rounding left out."""

    full_state_update = False
    is_differentiable = False
    total: Tensor
    remainder: Tensor
    cases: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        for name in ("total", "remainder"):
            self.add_state(name, torch.tensor(0.0, dtype=torch.float32), dist_reduce_fx="sum")
        self.add_state("cases", torch.tensor(0), dist_reduce_fx="sum")

    def compute(self) -> Tensor:
        mean = self._exact_total() / self.cases.cpu()
        return mean if self.total.is_cpu else mean.float().to(self.total.device)

    def _add(self, values: Tensor) -> None:
        total, device = self._exact_total() + values.double().sum(), self.total.device
        self.total = total.float().to(device)
        self.remainder = (total - total.float()).nan_to_num(0, 0, 0).float().to(device)
        self.cases = self.cases + values.numel()

    def _exact_total(self) -> Tensor:
        return self.total.cpu().double() + self.remainder.cpu().double()


class Coverage(_MeanOverCases):
    """The share of cases with ``lower <= truth <= upper``.

    >>> Coverage()(torch.tensor([0.0, 0.0]), torch.tensor([2.0, 2.0]), torch.tensor([2.0, 3.0]))
    tensor(0.5000, dtype=torch.float64)
    """

    higher_is_better = True

    def update(self, lower: Tensor, upper: Tensor, truth: Tensor) -> None:
        lower, upper, truth = _on_host(lower, upper, truth)
        self._add((lower <= truth) & (truth <= upper))


class Width(_MeanOverCases):
    """The mean of ``upper - lower``.

    >>> Width()(torch.tensor([0.0, 1.0]), torch.tensor([2.0, 5.0]))
    tensor(3., dtype=torch.float64)
    """

    higher_is_better = False

    def update(self, lower: Tensor, upper: Tensor) -> None:
        lower, upper = _on_host(lower, upper)
        self._add(upper - lower)


class IntervalScore(_MeanOverCases):
    """The mean of the width plus ``2 / alpha`` times the distance by which the truth is missed.

    Width alone rewards giving up on hard cases; this does not. For a pair, each side has one over its own rate.

    >>> IntervalScore(alpha=0.1)(torch.zeros(2), torch.ones(2), torch.tensor([0.5, 1.5]))
    tensor(6., dtype=torch.float64)
    """

    higher_is_better = False

    def __init__(self, alpha: Alpha = 0.1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.alpha = parse_alpha(alpha)

    def update(self, lower: Tensor, upper: Tensor, truth: Tensor) -> None:
        lower, upper, truth = _on_host(lower, upper, truth)
        self._add(compute_interval_scores(lower, upper, truth, self.alpha))


def _on_host(*tensors: Tensor) -> list[Tensor]:
    """Intervals are on the CPU, wherever the truths are."""
    _check_shapes(*tensors)
    return [each.detach().cpu().double() for each in tensors]


def _check_shapes(*tensors: Tensor) -> None:
    shapes = [tuple(tensor.shape) for tensor in tensors]
    if len(set(shapes)) > 1:
        raise ValueError(f"The tensors have shapes {shapes}. Give each the same shape, with one value a case.")

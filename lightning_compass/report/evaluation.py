"""Judging intervals with torchmetrics, for users who evaluate in a loop of their own or across devices."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_compass.conformal.quality import compute_interval_scores
from lightning_compass.conformal.quantiles import Alpha, parse_alpha


class _MeanOverCases(Metric):
    """A mean of one value for each case.

    Some devices lack float64, so the sum is kept as a float32 ``total``, and the ``remainder`` that its rounding left
    out.
    """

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
        """Return the mean over all cases so far. It is float64 on the CPU, and float32 on other devices."""
        mean = self._compute_exact_total() / self.cases.cpu()
        if self.total.is_cpu:
            return mean
        return mean.float().to(self.total.device)

    def _add(self, values: Tensor) -> None:
        device = self.total.device
        total = self._compute_exact_total() + values.double().sum()
        self.total = total.float().to(device)
        self.remainder = (total - total.float()).nan_to_num(0, 0, 0).float().to(device)
        self.cases = self.cases + values.numel()

    def _compute_exact_total(self) -> Tensor:
        return self.total.cpu().double() + self.remainder.cpu().double()


class Coverage(_MeanOverCases):
    """The share of cases whose interval holds the truth, as a torchmetrics ``Metric``.

    Call it, or its ``update``, with ``lower``, ``upper`` and ``truth``, each of shape ``(cases,)``. A truth that equals
    a bound is covered.

    Args:
        **kwargs: The arguments of ``torchmetrics.Metric``.

    Examples:
        >>> lower, upper = torch.tensor([0.0, 0.0]), torch.tensor([2.0, 2.0])
        >>> Coverage()(lower, upper, truth=torch.tensor([2.0, 3.0]))
        tensor(0.5000, dtype=torch.float64)
    """

    higher_is_better = True

    def update(self, lower: Tensor, upper: Tensor, truth: Tensor) -> None:
        """Add some cases. Each argument is ``(cases,)``, on any device.

        Args:
            lower: The lower bounds.
            upper: The upper bounds.
            truth: The true values.
        """
        lower, upper, truth = _bring_to_host(lower, upper, truth)
        self._add((lower <= truth) & (truth <= upper))


class Width(_MeanOverCases):
    """The mean width of the intervals, ``upper - lower``, as a torchmetrics ``Metric``.

    Call it, or its ``update``, with ``lower`` and ``upper``, each of shape ``(cases,)``.

    Args:
        **kwargs: The arguments of ``torchmetrics.Metric``.

    Examples:
        >>> Width()(lower=torch.tensor([0.0, 1.0]), upper=torch.tensor([2.0, 5.0]))
        tensor(3., dtype=torch.float64)
    """

    higher_is_better = False

    def update(self, lower: Tensor, upper: Tensor) -> None:
        """Add some cases. Each argument is ``(cases,)``, on any device.

        Args:
            lower: The lower bounds.
            upper: The upper bounds.
        """
        lower, upper = _bring_to_host(lower, upper)
        self._add(upper - lower)


class IntervalScore(_MeanOverCases):
    """The mean interval score, as a torchmetrics ``Metric``. Lower is better.

    A case's interval score is its width, plus ``2 / alpha`` times the distance by which the truth is missed. Width
    alone rewards giving up on hard cases, and this does not. Call it, or its ``update``, with ``lower``, ``upper`` and
    ``truth``, each of shape ``(cases,)``.

    Args:
        alpha: The miss rate of the intervals. For a pair, a miss on each side costs one over that side's rate.
        **kwargs: The arguments of ``torchmetrics.Metric``.

    Examples:
        Both intervals have the width 1, and the second misses by 0.5, which costs 10.

        >>> IntervalScore(alpha=0.1)(torch.zeros(2), torch.ones(2), truth=torch.tensor([0.5, 1.5]))
        tensor(6., dtype=torch.float64)
    """

    higher_is_better = False

    def __init__(self, alpha: Alpha = 0.1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.alpha = parse_alpha(alpha)

    def update(self, lower: Tensor, upper: Tensor, truth: Tensor) -> None:
        """Add some cases. Each argument is ``(cases,)``, on any device.

        Args:
            lower: The lower bounds.
            upper: The upper bounds.
            truth: The true values.
        """
        lower, upper, truth = _bring_to_host(lower, upper, truth)
        self._add(compute_interval_scores(lower, upper, truth, self.alpha))


def _bring_to_host(*tensors: Tensor) -> list[Tensor]:
    """Check that the tensors have one shape, and bring them to the CPU, where intervals are, as float64."""
    shapes = [tuple(tensor.shape) for tensor in tensors]
    if len(set(shapes)) > 1:
        raise ValueError(f"The tensors have shapes {shapes}. Give each the same shape, with one value a case.")
    return [tensor.detach().cpu().double() for tensor in tensors]

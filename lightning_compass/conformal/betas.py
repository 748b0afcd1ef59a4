"""From calibration scores to the beta of each new case, under any `Guarantee`.

In the plain case there is one beta for each metric: the `conformal_quantile` of its scores. Each option changes which
scores go into the quantile, or how it is taken:

- With groups, a case meets only the scores of its own group.
- With a joint promise, each calibration case has its worst score over all metrics.
- With a pair of miss rates, each bound has a quantile of its own.
- With a confidence level, the quantile has a higher rank.
- With weights, the quantile depends on the new case's own weight, so beta differs from case to case.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from lightning_compass.conformal.guarantee import Guarantee, check_weighting_allowed, index_rows_by_group
from lightning_compass.conformal.quantiles import Alpha, WeightedScores, compute_side_confidence, conformal_quantile
from lightning_compass.conformal.results import Scores

_Quantile = float | WeightedScores
"""One bound's beta or, under weights, the sorted scores from which each new case's is found."""


class BetaTable:
    """The betas of every metric and group under one promise, computed once and looked up for each new case.

    Args:
        scores: The calibration scores of each metric.
        alpha: The miss rate.
        guarantee: The promise.
        groups: The group of each calibration case, or ``None`` for one that does not count.
        weights: The calibration cases' density ratios, if the calibration is weighted.

    Examples:
        With the scores 1 to 19, beta is the 18th. A group that did not calibrate gets infinity.

        >>> zeros = torch.zeros(19)
        >>> scores = Scores(estimate=zeros, truth=zeros, lower=zeros, upper=torch.arange(1.0, 20.0), unit="px")
        >>> table = BetaTable({"area": scores}, 0.1, Guarantee(group="site"), ["north"] * 19)
        >>> table.look_up(["north", "south"])["area"].tolist()
        [[18.0, 18.0], [inf, inf]]
    """

    def __init__(
        self,
        scores: Mapping[str, Scores],
        alpha: Alpha,
        guarantee: Guarantee,
        groups: Sequence[str | None],
        weights: Tensor | None = None,
    ) -> None:
        if weights is not None:
            check_weighting_allowed(guarantee)
        self._alpha = alpha
        self._side_confidence = compute_side_confidence(alpha, guarantee.confidence)
        self._weights = weights

        side_scores_by_metric = {}
        for name, metric_scores in scores.items():
            side_scores_by_metric[name] = torch.stack([metric_scores.lower, metric_scores.upper], dim=1)
        if guarantee.joint:
            # Every metric is covered exactly when the worst score is.
            worst_scores = torch.stack(list(side_scores_by_metric.values())).amax(0)
            side_scores_by_metric = dict.fromkeys(side_scores_by_metric, worst_scores)

        group_rows = index_rows_by_group(groups)
        self._quantiles: dict[str, dict[str, tuple[_Quantile, _Quantile]]] = {}
        for name, side_scores in side_scores_by_metric.items():
            self._quantiles[name] = {}
            for group, rows in group_rows.items():
                self._quantiles[name][group] = self._take_both_quantiles(side_scores, rows)

    def look_up(self, groups: Sequence[str], weights: Tensor | None = None) -> dict[str, Tensor]:
        """Return the lower and the upper beta of each new case, as ``(cases, 2)`` for each metric.

        Args:
            groups: The group of each new case. One that did not calibrate gets infinity, and so the whole range.
            weights: The new cases' density ratios, if the table was built with weights.
        """
        group_rows = index_rows_by_group(groups)
        betas_by_metric = {}
        for name, quantiles_by_group in self._quantiles.items():
            betas = torch.full((len(groups), 2), math.inf, dtype=torch.float64)
            for group in group_rows.keys() & quantiles_by_group.keys():
                rows = group_rows[group]
                for side, quantile in enumerate(quantiles_by_group[group]):
                    if isinstance(quantile, WeightedScores):
                        assert weights is not None
                        betas[rows, side] = quantile.compute_quantiles(weights[rows])
                    else:
                        betas[rows, side] = quantile
            betas_by_metric[name] = betas
        return betas_by_metric

    def _take_both_quantiles(self, side_scores: Tensor, rows: Tensor) -> tuple[_Quantile, _Quantile]:
        """Take the lower and the upper bound's quantile, over one group's ``rows`` of the ``(cases, 2)`` scores."""
        rows = rows[~side_scores[rows, 0].isnan()]  # the cases with a truth; for a joint promise, with all of them
        if isinstance(self._alpha, tuple):
            lower_rate, upper_rate = self._alpha
            lower = self._take_quantile(side_scores[rows, 0], rows, lower_rate)
            upper = self._take_quantile(side_scores[rows, 1], rows, upper_rate)
            return lower, upper
        symmetric = self._take_quantile(side_scores[rows].amax(1), rows, self._alpha)
        return symmetric, symmetric

    def _take_quantile(self, scores: Tensor, rows: Tensor, rate: float | None) -> _Quantile:
        if rate is None:  # the open side of a one-sided bound
            return math.inf
        if self._weights is None:
            return conformal_quantile(scores, rate, self._side_confidence)
        return WeightedScores(scores, self._weights[rows], rate)

"""How unlike the calibration cases a new case is, and whether a set of them is."""

from collections.abc import Mapping

import torch
from torch import Tensor

from lightning_compass.conformal.two_sample import differ_at

NOVELTY_FEATURES = ("latent", "image")
_SHRINKAGE = 0.05
# Two tests share the alarm, and together stay well under 1%.
FALSE_ALARMS_EACH = 0.002
_TAIL = 0.1
_LARGE_SHARE = 0.25
"""Of a feature's variance, owed to one case."""


class Novelty:
    """A shrunk Mahalanobis distance. Each reference case is scored with itself left out, as a new case is."""

    def __init__(self, features: Mapping[str, Tensor]) -> None:
        self._kinds = [kind for kind in NOVELTY_FEATURES if kind in features]
        rows = self._joined(features)
        n, self._mean = len(rows), rows.mean(0)
        self._scale = _scale(self._mean, rows.var(0, correction=0))
        centred = (rows - self._mean) / self._scale
        scatter = centred.T @ centred
        self._precision = torch.linalg.inv(scatter + _SHRINKAGE * n * torch.eye(rows.shape[1]))
        leverage, inflation = self.scores(features), n / max(n - 1, 1)
        left_out = inflation**2 * leverage / (1 - inflation * leverage).clamp(min=1e-12)
        # That formula keeps the scale, which a case with a rare class sets nearly alone. A new case has no such say.
        sets_a_scale = (centred.square() > _LARGE_SHARE * n).any(1) & (n > 2)
        for row in sets_a_scale.nonzero()[:, 0].tolist():
            left_out[row] = _score_without(
                rows[row] - self._mean, scatter * self._scale.outer(self._scale), self._mean, n
            )
        self._ordered = left_out.sort().values
        self._sample = rows[rows.sum(1).argsort()][torch.randperm(n, generator=torch.Generator().manual_seed(0))[:250]]

    def scores(self, features: Mapping[str, Tensor]) -> Tensor:
        centred = (self._joined(features) - self._mean) / self._scale
        return ((centred @ self._precision) * centred).sum(1)

    def typicality(self, features: Mapping[str, Tensor]) -> Tensor:
        """The share of cases, the new one included, that are at least as novel."""
        n = len(self._ordered)
        return (n + 1 - torch.searchsorted(self._ordered, self.scores(features))).double() / (n + 1)

    def evidence_of_shift(self, features: Mapping[str, Tensor]) -> str | None:
        """What shows that these cases are unlike the reference cases, as part of a sentence; ``None`` if nothing does.

        Either too many of the most novel cases are new ones, or the two sets differ as wholes.
        """
        new = self.scores(features)
        pooled = torch.cat([self._ordered, new])
        edge = pooled.kthvalue(max(1, int((1 - _TAIL) * len(pooled)))).values
        in_tail, tail = int((new > edge).sum()), int((pooled > edge).sum())
        if in_tail > 2 * _TAIL * len(new):
            from scipy.stats import hypergeom

            if hypergeom.sf(in_tail - 1, len(pooled), len(new), tail) <= FALSE_ALARMS_EACH:
                expected = tail * len(new) / len(pooled)
                return (
                    f"of the {tail} most unusual cases of both sets, {in_tail} are new ones, where chance gives about "
                    f"{expected:.1f}"
                )
        rows = self._joined(features)
        varies = torch.cat([self._sample, rows]).std(0) > 0.1 * self._scale
        if varies.any() and differ_at(self._sample[:, varies], rows[:, varies], FALSE_ALARMS_EACH):
            return (
                f"a permutation test tells the two sets apart as wholes, with a p-value of {FALSE_ALARMS_EACH} or less"
            )
        return None

    def _joined(self, features: Mapping[str, Tensor]) -> Tensor:
        return torch.cat([features[kind].double().nan_to_num() for kind in self._kinds], dim=1)


def _scale(mean: Tensor, variance: Tensor) -> Tensor:
    """A feature that is constant but for rounding, such as a z-scored image's mean, must not count."""
    return variance.clamp(min=0).sqrt().maximum(1e-3 * mean.abs()).clamp(min=1e-3)


def _score_without(offset: Tensor, scatter: Tensor, mean: Tensor, n: int) -> Tensor:
    """The score of the case at ``offset`` from the mean, against the other ``n - 1`` alone."""
    inflation = n / (n - 1)
    others = scatter - inflation * offset.outer(offset)
    scale = _scale(mean - offset / (n - 1), others.diagonal() / (n - 1))
    centred = inflation * offset / scale
    return centred @ torch.linalg.solve(others / scale.outer(scale) + _SHRINKAGE * n * torch.eye(len(scale)), centred)

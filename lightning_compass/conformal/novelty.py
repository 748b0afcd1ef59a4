"""How unlike the calibration cases a new case is, and whether a whole set of new cases is.

Neither needs a truth. Cases are compared by a few features that measuring has anyway (see `measure/features.py`).
`Novelty` gives each case a distance from the reference cases, and from that its typicality. `two_sample_p_value`
compares two sets as wholes, by a permutation test.
"""

import math
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

NOVELTY_FEATURES = ("latent", "image")
"""The kinds of features by which cases are compared."""
FALSE_ALARM_RATE = 0.002
"""The level of each test for a shift. Two tests share the alarm, and together stay well under 1%."""

_SHRINKAGE = 0.05
"""It is added to the diagonal of the features' correlation matrix, which can then be inverted with few cases too."""
_TAIL_SHARE = 0.1
"""The share of all cases that count as the most novel."""
_MAX_VARIANCE_SHARE = 0.25
"""A case that accounts for more of a feature's variance than this sets its scale nearly alone."""

_PERMUTATIONS = 999
"""With the observed order they make 1,000, so the least p-value is 0.001."""
_PERMUTATIONS_PER_BLOCK = 37
"""How many are tried at once. It divides their number."""
_MAX_CASES_FOR_P_VALUE = 1000
"""The most cases of each set that a permutation test looks at, since it takes the distances between all of them."""
_MAX_CASES_FOR_ALARM = 250
"""The same for the alarm, which runs unasked at the end of every test and prediction."""


class Novelty:
    """The distance of any case from a set of reference cases, which are usually the calibration's.

    It is a squared Mahalanobis distance, with a shrunk covariance. For features ``z`` that are standardised by the
    ``n`` reference cases, whose own are the rows of ``Z``, it is ``z' inv(Z'Z + 0.05 n I) z``.

    A new case is ranked among the reference cases. For that to be fair, each of those gets its distance from the others
    alone, with itself left out as a new case is.

    Args:
        features: The reference cases' features, ``(cases, features)`` for each kind.

    Examples:
        >>> novelty = Novelty({"latent": torch.arange(9.0)[:, None]})
        >>> novelty.compute_typicality({"latent": torch.tensor([[3.9], [100.0]])}).tolist()
        [0.9, 0.1]
    """

    def __init__(self, features: Mapping[str, Tensor]) -> None:
        self._kinds = [kind for kind in NOVELTY_FEATURES if kind in features]
        rows = self._join(features)
        n = len(rows)
        self._mean = rows.mean(0)
        self._scale = _compute_scale(self._mean, rows.var(0, correction=0))
        standardised = (rows - self._mean) / self._scale
        scatter = standardised.T @ standardised
        self._precision = torch.linalg.inv(scatter + _SHRINKAGE * n * torch.eye(rows.shape[1]))

        # The Sherman-Morrison formula gives each case's distance without itself, with no second inversion.
        leverage = self.compute_distances(features)
        inflation = n / max(n - 1, 1)
        left_out = inflation**2 * leverage / (1 - inflation * leverage).clamp(min=1e-12)
        # That formula keeps the scale, which a case with a rare class sets nearly alone. A new case has no such say.
        if n > 2:
            sets_a_scale = (standardised.square() > _MAX_VARIANCE_SHARE * n).any(1)
            for row in sets_a_scale.nonzero()[:, 0].tolist():
                raw_scatter = scatter * self._scale.outer(self._scale)
                left_out[row] = _compute_distance_from_others(rows[row] - self._mean, raw_scatter, self._mean, n)
        self._sorted_distances = left_out.sort().values
        self._sample = _draw_rows(rows, _MAX_CASES_FOR_ALARM, torch.Generator().manual_seed(0))

    def compute_distances(self, features: Mapping[str, Tensor]) -> Tensor:
        """Compute each case's distance from the reference cases."""
        standardised = (self._join(features) - self._mean) / self._scale
        return ((standardised @ self._precision) * standardised).sum(1)

    def compute_typicality(self, features: Mapping[str, Tensor]) -> Tensor:
        """Compute each case's conformal p-value: the share of cases, itself included, that are at least as novel."""
        n = len(self._sorted_distances)
        less_novel_counts = torch.searchsorted(self._sorted_distances, self.compute_distances(features))
        return (n + 1 - less_novel_counts).double() / (n + 1)

    def find_evidence_of_shift(self, features: Mapping[str, Tensor]) -> str | None:
        """Say what shows that these cases are unlike the reference cases, as part of a sentence, or return ``None``.

        Either too many of the most novel cases are new ones, or the two sets differ as wholes.
        """
        return self._test_tail(features) or self._test_whole_sets(features)

    def _test_tail(self, features: Mapping[str, Tensor]) -> str | None:
        """Count the new cases among the most novel of both sets. With no shift, that count is hypergeometric."""
        new = self.compute_distances(features)
        pooled = torch.cat([self._sorted_distances, new])
        edge = pooled.kthvalue(max(1, int((1 - _TAIL_SHARE) * len(pooled)))).values
        tail_size = int((pooled > edge).sum())
        new_in_tail = int((new > edge).sum())
        if new_in_tail <= 2 * _TAIL_SHARE * len(new):  # an excess that is not twofold is never reported
            return None
        from scipy.stats import hypergeom  # slow to import

        if hypergeom.sf(new_in_tail - 1, len(pooled), len(new), tail_size) <= FALSE_ALARM_RATE:
            expected = tail_size * len(new) / len(pooled)
            return (
                f"of the {tail_size} most unusual cases of both sets, {new_in_tail} are new ones, where chance gives "
                f"about {expected:.1f}"
            )
        return None

    def _test_whole_sets(self, features: Mapping[str, Tensor]) -> str | None:
        """Compare the new cases with a sample of the reference cases, by the permutation test."""
        rows = self._join(features)
        # The test standardises the features, which would magnify one that varies by rounding alone.
        varies = torch.cat([self._sample, rows]).std(0) > 0.1 * self._scale
        if varies.any() and do_sets_differ(self._sample[:, varies], rows[:, varies], FALSE_ALARM_RATE):
            p_value = f"a p-value of {FALSE_ALARM_RATE} or less"
            return f"a permutation test tells the two sets apart as wholes, with {p_value}"
        return None

    def _join(self, features: Mapping[str, Tensor]) -> Tensor:
        return torch.cat([features[kind].double().nan_to_num() for kind in self._kinds], dim=1)


def _compute_scale(mean: Tensor, variance: Tensor) -> Tensor:
    """Compute each feature's standard deviation, with a lower limit.

    A feature that is constant but for rounding, such as a z-scored image's mean, must not count.
    """
    return variance.clamp(min=0).sqrt().maximum(1e-3 * mean.abs()).clamp(min=1e-3)


def _compute_distance_from_others(offset: Tensor, scatter: Tensor, mean: Tensor, n: int) -> Tensor:
    """Compute one reference case's distance from the other ``n - 1``, on a scale that those alone set.

    Args:
        offset: The case's features less the mean.
        scatter: The scatter matrix of all ``n`` cases, in the features' own units.
        mean: Their mean.
        n: Their number.
    """
    inflation = n / (n - 1)
    others_scatter = scatter - inflation * offset.outer(offset)
    scale = _compute_scale(mean - offset / (n - 1), others_scatter.diagonal() / (n - 1))
    standardised = inflation * offset / scale
    shrunk_scatter = others_scatter / scale.outer(scale) + _SHRINKAGE * n * torch.eye(len(scale))
    return standardised @ torch.linalg.solve(shrunk_scatter, standardised)


def two_sample_p_value(features: Tensor, new_features: Tensor) -> float:
    """Test whether two sets of rows come from one distribution, by permutations of their energy distance.

    That distance is ``2 E|x - y| - E|x - x'| - E|y - y'|``, on standardised features. The p-value is exact if the rows
    are exchangeable.

    >>> rows = torch.arange(20.0)[:, None]
    >>> two_sample_p_value(rows, rows), two_sample_p_value(rows, rows + 100)
    (1.0, 0.001)
    """
    extreme_count = sum(_count_extreme_permutations(features, new_features, _MAX_CASES_FOR_P_VALUE))
    return (1 + extreme_count) / (_PERMUTATIONS + 1)


def do_sets_differ(features: Tensor, new_features: Tensor, level: float) -> bool:
    """Whether `two_sample_p_value` is at most ``level``. It looks at fewer cases, and stops once the answer is no."""
    if math.comb(len(features) + len(new_features), len(new_features)) < 1 / level:  # too few orders to get there
        return False
    extreme_count = 0
    for count in _count_extreme_permutations(features, new_features, _MAX_CASES_FOR_ALARM):
        extreme_count += count
        if 1 + extreme_count > level * (_PERMUTATIONS + 1):
            return False
    return True


def _count_extreme_permutations(features: Tensor, new_features: Tensor, max_cases: int) -> Iterator[int]:
    """Yield for each block of permutations how many put the two sets at least as far apart as they are."""
    generator = torch.Generator().manual_seed(0)
    old = _draw_rows(features, max_cases, generator)
    new = _draw_rows(new_features, max_cases, generator)
    pooled = torch.cat([old, new]).double()
    pooled = (pooled - pooled.mean(0)) / pooled.std(0).clamp(min=1e-12)
    distances = torch.cdist(pooled, pooled)

    # With these signed weights, the energy distance is -w' D w. To permute the cases is then to permute the weights.
    weights = torch.cat([pooled.new_full((len(old),), 1 / len(old)), pooled.new_full((len(new),), -1 / len(new))])
    energy = -weights @ distances @ weights
    for _ in range(_PERMUTATIONS // _PERMUTATIONS_PER_BLOCK):
        orders = [torch.randperm(len(pooled), generator=generator) for _ in range(_PERMUTATIONS_PER_BLOCK)]
        permuted = weights[torch.stack(orders)]
        energies = -((permuted @ distances) * permuted).sum(1)
        yield int((energies >= energy - 1e-12).sum())


def _draw_rows(rows: Tensor, max_count: int, generator: torch.Generator) -> Tensor:
    """Draw at most so many rows. Sorting them first makes a seeded draw independent of their order."""
    ordered = rows[rows.sum(1).argsort()]
    return ordered[torch.randperm(len(rows), generator=generator)[:max_count]]

"""Choosing the few cases that get a picture.

A case's rank rests on that case and the calibration alone. So the choice can be made while the cases stream past, and
comes out the same for any batch size and any number of devices.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.warned_cases import WarnedCases
from lightning_compass.measure.rows import Position
from lightning_compass.settings import Settings

# The reasons for which a case may get a picture.
WARNED = "warned"
LOW_DICE = "low_dice"
UNUSUAL = "unusual"

PICTURES_BY_KIND = {WARNED: 3, LOW_DICE: 3, UNUSUAL: 6}
"""How many pictures each kind gets. The most urgent kind comes first."""

RowKey = tuple[int, ...]
"""A row's `Position` as plain numbers, by which it is found again among the results."""


@dataclass(frozen=True)
class Claim:
    """A case's claim to a picture of one kind.

    Attributes:
        kind: One of `PICTURES_BY_KIND`.
        rank: The lowest wins.
        key: The case.
        metric: The metric whose structure is to be drawn.
    """

    kind: str
    rank: tuple[float, ...]
    key: RowKey
    metric: str


def list_keys(position: Position) -> list[RowKey]:
    columns = torch.stack([column.long() for column in vars(position).values()], dim=1)
    return list(map(tuple, columns.tolist()))


def choose_claims(claims: Iterable[Claim]) -> list[Claim]:
    """Choose the best few claims of each kind. A case that wins one kind leaves the others to the next cases."""
    kinds = list(PICTURES_BY_KIND)
    chosen: dict[RowKey, Claim] = {}
    counts: Counter[str] = Counter()
    for claim in sorted(claims, key=lambda claim: (kinds.index(claim.kind), claim.rank, claim.key)):
        if counts[claim.kind] < PICTURES_BY_KIND[claim.kind] and claim.key not in chosen:
            chosen[claim.key] = claim
            counts[claim.kind] += 1
    return list(chosen.values())


def find_lowest_bounds(bounds: Mapping[str, Tensor]) -> tuple[Tensor, list[str]]:
    """Find for each case the lowest of its Dice bounds, and the metric that has it."""
    names = list(bounds)
    lowest, columns = torch.stack(list(bounds.values()), dim=1).min(1)
    return lowest, [names[column] for column in columns.tolist()]


class Ranker:
    """Ranks cases against one calibration."""

    def __init__(self, calibration: Calibration, settings: Settings) -> None:
        self._first_metric = next(iter(settings.metrics))
        self._measured = [name for name in settings.metrics if name not in settings.dice_metrics]
        if len(self._measured) > 1:
            estimates = torch.stack([calibration.scores[name].estimate for name in self._measured], dim=1)
            self._medians = estimates.nanmedian(0).values
            self._deviations = (estimates - self._medians).abs().nanmean(0)

    def list_claims(
        self,
        keys: Sequence[RowKey],
        estimates: Mapping[str, Tensor],
        novelty: Tensor,
        dice_bounds: Mapping[str, Tensor],
        warned: Sequence[WarnedCases],
    ) -> list[Claim]:
        """List all claims of some cases. Of two that are otherwise equal, the more novel wins."""
        ranks = (-novelty.nan_to_num(0)).tolist()
        warned_metrics: dict[int, str] = {}
        for cases in warned:
            for row in cases.rows:
                warned_metrics.setdefault(row, cases.metric or self._first_metric)
        claims = [Claim(WARNED, (ranks[row],), keys[row], metric) for row, metric in warned_metrics.items()]

        if dice_bounds:
            lowest, metrics = find_lowest_bounds(dice_bounds)
            for key, bound, rank, metric in zip(keys, lowest.nan_to_num(1).tolist(), ranks, metrics, strict=True):
                claims.append(Claim(LOW_DICE, (bound, rank), key, metric))
        for key, rank, metric in zip(keys, ranks, self.find_oddest_metrics(estimates), strict=True):
            claims.append(Claim(UNUSUAL, (rank,), key, metric))
        return claims

    def find_oddest_metrics(self, estimates: Mapping[str, Tensor]) -> list[str]:
        """Find for each case the metric that lies the most mean deviations from the calibration's median."""
        if len(self._measured) < 2:
            return (self._measured or [self._first_metric]) * len(estimates[self._first_metric])
        values = torch.stack([estimates[name] for name in self._measured], dim=1)
        distances = (values - self._medians).abs() / self._deviations
        return [self._measured[column] for column in distances.nan_to_num(0).argmax(1).tolist()]

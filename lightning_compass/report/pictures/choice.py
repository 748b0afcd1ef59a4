"""Which few cases get a picture.

A case's rank rests on that case and the calibration alone. So the choice can be made while the cases stream past, and
comes out the same for any batch size and any number of devices.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.diagnostics import compared
from lightning_compass.conformal.results import Interval
from lightning_compass.conformal.warned_cases import WarnedCases
from lightning_compass.measure.rows import Position
from lightning_compass.settings import Settings

_OF_EACH_KIND = 3
Place = tuple[int, ...]
"""A row's `Position` as plain numbers, by which it is found again among the results."""


class Kind(Enum):
    """The reasons for a picture, the most urgent first."""

    WARNED = auto()
    LOW_DICE = auto()
    UNUSUAL = auto()
    WIDE = auto()


@dataclass(frozen=True)
class Claim:
    """A case's claim to a picture of one kind. The lowest ``rank`` wins, and ``metric`` is the one to draw."""

    kind: Kind
    rank: tuple[float, ...]
    place: Place
    metric: str


def list_places(position: Position) -> list[Place]:
    columns = torch.stack([column.long() for column in vars(position).values()], dim=1)
    return list(map(tuple, columns.tolist()))


def choose(claims: Iterable[Claim]) -> list[Claim]:
    """The best few of each kind. A case that one kind has taken leaves its other places to the next cases."""
    ranked = sorted(claims, key=lambda claim: (claim.kind.value, claim.rank, claim.place))
    chosen: dict[Place, Claim] = {}
    counts = dict.fromkeys(Kind, 0)
    for claim in ranked:
        if counts[claim.kind] < _OF_EACH_KIND and claim.place not in chosen:
            chosen[claim.place] = claim
            counts[claim.kind] += 1
    return list(chosen.values())


class Ranker:
    """Ranks cases against one calibration. Units differ, so each metric is set against its usual width there."""

    def __init__(self, calibration: Calibration, settings: Settings) -> None:
        self._dice_metrics = settings.dice_metrics
        self._first_metric = next(iter(settings.units))
        self._measured = [name for name in settings.units if name not in self._dice_metrics]
        comparisons = compared(calibration, settings.alpha, settings.guarantee)
        self._usual_widths = torch.tensor([comparisons[name].mean_width for name in self._measured])
        self._usual_estimates = torch.tensor([calibration.scores[name].estimate.nanmedian() for name in self._measured])

    def list_claims(
        self, intervals: Mapping[str, Interval], novelty: Tensor, warned: Sequence[WarnedCases], places: Sequence[Place]
    ) -> list[Claim]:
        """All claims of some cases. One that the step skipped has a ``novelty`` of NaN, and none."""
        ranks = (-novelty).tolist()
        warned_metrics: dict[int, str] = {}
        for cases in warned:
            for row in cases.rows:
                warned_metrics.setdefault(row, cases.metric or self._first_metric)
        claims = [Claim(Kind.WARNED, (ranks[row],), places[row], metric) for row, metric in warned_metrics.items()]
        for place, rank, metric in zip(places, ranks, self.find_oddest_metrics(intervals), strict=True):
            claims.append(Claim(Kind.UNUSUAL, (rank,), place, metric))
        if self._dice_metrics:
            claims += self._claim_by_dice(intervals, ranks, places)
        if self._measured:
            claims += self._claim_by_width(intervals, places)
        skipped = {place for place, is_nan in zip(places, novelty.isnan().tolist(), strict=True) if is_nan}
        return [claim for claim in claims if claim.place not in skipped]

    def find_oddest_metrics(self, intervals: Mapping[str, Interval]) -> list[str]:
        """For each case, the metric whose estimate lies furthest from the calibration's median."""
        if len(self._measured) < 2:
            return (self._measured or [self._first_metric]) * len(intervals[self._first_metric].estimate)
        estimates = torch.stack([intervals[name].estimate for name in self._measured], dim=1)
        distances = (estimates - self._usual_estimates).abs() / self._usual_widths
        return [self._measured[column] for column in distances.nan_to_num(0).argmax(1).tolist()]

    def _claim_by_dice(
        self, intervals: Mapping[str, Interval], novelty_ranks: list[float], places: Sequence[Place]
    ) -> list[Claim]:
        bounds, columns = torch.stack([intervals[name].lower for name in self._dice_metrics], dim=1).min(1)
        cases = zip(bounds.tolist(), novelty_ranks, places, columns.tolist(), strict=True)
        return [
            Claim(Kind.LOW_DICE, (bound, rank), place, self._dice_metrics[column])
            for bound, rank, place, column in cases
        ]

    def _claim_by_width(self, intervals: Mapping[str, Interval], places: Sequence[Place]) -> list[Claim]:
        """Where every case has one width, the smallest estimate has the widest interval for its size."""
        widths = torch.stack([intervals[name].width for name in self._measured], dim=1)
        estimates = torch.stack([intervals[name].estimate for name in self._measured], dim=1)
        ratios, columns = (widths / self._usual_widths).nan_to_num(0).max(1)
        sizes = estimates.gather(1, columns[:, None])[:, 0].abs().nan_to_num(0)
        cases = zip(ratios.tolist(), sizes.tolist(), places, columns.tolist(), strict=True)
        return [
            Claim(Kind.WIDE, (-round(ratio, 6), size), place, self._measured[column])
            for ratio, size, place, column in cases
        ]

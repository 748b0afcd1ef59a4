"""A stored calibration, and the thresholds that follow from it."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from lightning_compass.conformal.guarantee import Guarantee, Thresholds, rows_by_group
from lightning_compass.conformal.novelty import NOVELTY_FEATURES, Novelty
from lightning_compass.conformal.quantiles import Alpha, side_rates
from lightning_compass.conformal.results import Scores
from lightning_compass.conformal.weights import ShiftReport, Weighting
from lightning_compass.measure.identity import case_numbers
from lightning_compass.measure.lesions.records import LesionValues
from lightning_compass.metrics.lesions import MISSED_LESIONS
from lightning_compass.problems import Problem

T = TypeVar("T")
_MOST_COMPARED = 1000
MEDIAN = 0.5
"""The miss rate of the bound that is a Dice score's estimate."""


@dataclass
class Preview:
    """The bounds of some calibration cases at a few betas, from which width is estimated at any alpha with no pass.

    ``lower`` and ``upper`` are ``(cases, betas)``, and start at the estimate. ``turns_at`` is the beta from which a
    case's response is not monotone, where that matters. ``is_whole`` is for a count. With ``is_dice``,
    ``lower`` falls from 1 by the odds against the Dice score.
    """

    rows: Tensor
    betas: Tensor
    lower: Tensor
    upper: Tensor
    lowest: Tensor
    highest: Tensor
    turns_at: Tensor
    is_whole: bool = False
    is_dice: bool = False

    def bounds(self, betas: Tensor) -> tuple[Tensor, Tensor]:
        lower = interpolate(self.betas, self.lower, betas[:, 0])
        upper = interpolate(self.betas, self.upper, betas[:, 1])
        if self.is_dice:
            lower, upper = dice_from_odds(1 - lower), self.highest
        bounds = within_range(lower, upper, betas, self.lowest, self.highest)
        return rounded_inwards(*bounds) if self.is_whole else bounds

    def split_cp_bounds(self, margins: Tensor) -> tuple[Tensor, Tensor]:
        return split_cp_bounds(self.lower[:, 0], margins, self.lowest, self.highest)


@dataclass
class UnscoredCases:
    """Calibration cases that have no score, and are still part of the population that new cases are compared with."""

    groups: list[str] = field(default_factory=list)
    features: dict[str, Tensor] = field(default_factory=dict)


@dataclass
class CaseSpreads:
    """One metric's spreads, with a row for each calibration case."""

    down: Tensor
    up: Tensor


@dataclass
class StructureCounts:
    """Of how many calibration ``cases`` a predicted structure was ``empty``, and lay ``at_edge`` of the scan."""

    cases: int
    empty: int
    at_edge: int


@dataclass
class LesionCalibration:
    """The predicted lesions that calibrate. ``case_rows`` has each one's case, and ``has_band`` holds for them all."""

    case_rows: Tensor
    values: dict[str, LesionValues]
    units: dict[str, str]
    has_band: bool


@dataclass
class Calibration:
    """What calibrating leaves. Tensors and lists have one row a case.

    ``features`` holds ``"latent"`` and ``"image"``, and on request ``"jacobian"`` and ``"key"``. ``adapted_to`` holds
    the first two for the cases of `adapt`. ``repeats`` lists the rows that repeat an earlier one, and do not count.
    ``has_readers`` says that some cases had several masks, of which one was taken. ``folds`` has each case's fold,
    if several were pooled. ``outlines`` has the inner masks' scores as ``lower`` and the outer's as ``upper``, and the
    unit of their distances.

    ``input_codes`` is as in `Scores`. ``lacking_structure`` has the cases that have no truth because they lack the
    structure. ``dice`` has each metric's Dice scores, where its truths were masks. ``members`` is the number of other
    masks that widened each case's spreads, and ``None`` if that was not recorded.

    ``fallbacks`` has the spreads for new cases that bring less, as `conformal/fallbacks.py` explains.
    ``signs`` has each case's contrast and its members' disagreement, if the spreads follow them.
    With ``lesions``, the ``scores`` also have each case's count of missed ones.
    """

    made_with: dict[str, str]
    conditions: dict[str, str]
    weights_fingerprint: str
    scores: dict[str, Scores]
    previews: dict[str, Preview]
    groups: list[str]
    fingerprints: Tensor
    features: dict[str, Tensor]
    shift_key: str | int | None = None
    classes: list[str] | None = None
    notes: list[Problem] = field(default_factory=list)
    weighting: Weighting | None = None
    shift_report: ShiftReport | None = None
    adapted_to: dict[str, Tensor] = field(default_factory=dict)
    repeats: list[int] = field(default_factory=list)
    spacings: dict[str, str] = field(default_factory=dict)
    has_readers: bool = False
    folds: list[int] = field(default_factory=list)
    outlines: dict[str, Scores] = field(default_factory=dict)
    input_codes: Tensor = field(default_factory=lambda: torch.empty(0, dtype=torch.int64))
    lacking_structure: UnscoredCases = field(default_factory=UnscoredCases)
    dice: dict[str, Tensor] = field(default_factory=dict)
    members: int | None = None
    has_logits: bool = True
    fallbacks: dict[str, dict[str, CaseSpreads]] = field(default_factory=dict)
    signs: dict[str, Tensor] = field(default_factory=dict)
    structure_counts: dict[str, StructureCounts] = field(default_factory=dict)
    lesions: LesionCalibration | None = None

    def __post_init__(self) -> None:
        self._computed: dict[Hashable, Any] = {}
        self.named_notes: dict[Problem, Problem] = {}
        """Some of the notes with the ids of their cases, which are never stored."""
        self.remarks: list[str] = []
        """For the summary. They may name cases, and so are not stored either."""

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """So that no batch, and no later loop, pays for the size of the calibration."""
        if key not in self._computed:
            self._computed[key] = compute()
        return self._computed[key]

    @property
    def group_sizes(self) -> Counter[str]:
        return self.once("sizes", lambda: Counter(each for each in self._counted_groups() if each is not None))

    def counts_missed_lesions(self, name: str) -> bool:
        """Whether a metric is that count, which is not measured on the prediction."""
        return self.lesions is not None and name == MISSED_LESIONS

    def count_cases_with_lesions(self) -> Counter[str]:
        """By group. These are the cases that calibrate the lesions' intervals."""
        assert self.lesions is not None
        case_rows = self.lesions.case_rows
        return self.once("cases with lesions", lambda: Counter(self.groups[row] for row in case_rows.unique().tolist()))

    def scores_of(self, name: str) -> Scores:
        """A metric's cases that have its truth, as users get them."""
        scores = replace(self.scores[name], input_codes=self.input_codes)
        if scores.is_dice:
            scores.estimate = self.previews[name].bounds(self.own_betas(MEDIAN, Guarantee())[name])[0]
        return scores.labelled()

    def sizes_for(self, name: str, is_joint: bool) -> dict[str, int]:
        """Each group's cases with a truth for this metric, or for all."""
        is_missing = torch.stack([each.is_missing for key, each in self.scores.items() if is_joint or key == name])
        members = self.once("members", lambda: rows_by_group(self._counted_groups()))
        return {group: int((~is_missing[:, rows].any(0)).sum()) for group, rows in members.items()}

    def betas(
        self, alpha: Alpha, guarantee: Guarantee, groups: Sequence[str], weights: Tensor | None, split_cp: bool = False
    ) -> dict[str, Tensor]:
        """Each new case's lower and upper beta, or with ``split_cp`` its margins under split conformal prediction."""
        own_weights = None if self.weighting is None or weights is None else self.weighting.weights

        def thresholds() -> Thresholds:
            scores = {name: each.as_residuals() if split_cp else each for name, each in self.scores.items()}
            return Thresholds(scores, alpha, guarantee, self._counted_groups(), own_weights)

        return self.once((alpha, guarantee, split_cp, own_weights is None), thresholds).betas(groups, weights)

    def outline_betas(
        self, alpha: Alpha, guarantee: Guarantee, groups: Sequence[str], weights: Tensor | None
    ) -> dict[str, Tensor]:
        """Each new case's inner and outer beta. Each mask has a promise of its own, which no other joins."""
        own_weights = None if self.weighting is None or weights is None else self.weighting.weights
        inner, outer = side_rates(alpha)

        def thresholds() -> list[Thresholds]:
            apart, counted = replace(guarantee, joint=False), self._counted_groups()
            return [
                Thresholds(self.outlines, each, apart, counted, own_weights) for each in ((inner, None), (None, outer))
            ]

        sides = [
            each.betas(groups, weights)
            for each in self.once(("outlines", alpha, guarantee, own_weights is None), thresholds)
        ]
        return {name: sides[0][name].minimum(sides[1][name]) for name in self.outlines}

    def own_betas(self, alpha: Alpha, guarantee: Guarantee, split_cp: bool = False) -> dict[str, Tensor]:
        """The betas that cases like the calibration's own would get."""
        weights = None if self.weighting is None else self.weighting.weights
        return self.betas(alpha, guarantee, self.groups, weights, split_cp)

    def covered_across_folds(self, alpha: Alpha, guarantee: Guarantee) -> dict[str, Tensor]:
        """Whether each case with a truth is covered when only the other folds calibrate."""
        folds, groups = torch.tensor(self.folds), self._counted_groups()
        covered = {name: torch.zeros(len(folds), dtype=torch.bool) for name in self.scores}
        for fold in set(self.folds):
            others = [None if own == fold else group for own, group in zip(self.folds, groups, strict=True)]
            for name, betas in Thresholds(self.scores, alpha, guarantee, others).betas(self.groups).items():
                covered[name] |= (folds == fold) & is_covered_at(self.scores[name], betas)
        return {name: each[~self.scores[name].is_missing] for name, each in covered.items()}

    def population(self) -> UnscoredCases:
        """All cases that were drawn for calibration, whether or not they have the structure. Repeats are left out."""

        def joined() -> UnscoredCases:
            rows = [row for row, group in enumerate(self._counted_groups()) if group is not None]
            groups = [self.groups[row] for row in rows] + self.lacking_structure.groups
            features = {}
            for kind in (kind for kind in NOVELTY_FEATURES if kind in self.features):
                own = self.features[kind]
                features[kind] = torch.cat([own[rows], self.lacking_structure.features.get(kind, own[:0])])
            return UnscoredCases(groups, features)

        return self.once("population", joined)

    def novelty(self) -> Novelty:
        """Against the calibration's population, or after `adapt` the cases adapted to."""
        return self.once("novelty", lambda: Novelty(self.adapted_to or self.distinct_features()))

    def distinct_features(self, rows: Tensor | None = None) -> dict[str, Tensor]:
        """The features of some rows of the `population`, by default all. A case with several readings is in once."""
        population = self.population()
        counted = [row for row, group in enumerate(self._counted_groups()) if group is not None]
        rows = torch.arange(len(population.groups)) if rows is None else rows
        features = {kind: each[rows] for kind, each in population.features.items()}
        if len(set(population.groups)) == 1 or not len(self.input_codes):
            return features
        codes = torch.cat([self.input_codes[counted], torch.zeros(len(self.lacking_structure.groups)).long()])[rows]
        is_first = first_readings(codes, features["latent"])
        return {kind: each[is_first] for kind, each in features.items()}

    def novelty_among(self, groups: Sequence[str]) -> Novelty:
        """Against calibration cases in the same mix of groups: coverage by group holds whatever the mix."""
        members = rows_by_group(self.population().groups)
        wanted = Counter(each for each in groups if each in members)
        if self.adapted_to or len(members) == 1 or not wanted:
            return self.novelty()
        share = min(_MOST_COMPARED / wanted.total(), *(len(members[group]) / n for group, n in wanted.items()))
        generator = torch.Generator().manual_seed(0)
        shuffled = {group: members[group][torch.randperm(len(members[group]), generator=generator)] for group in wanted}
        rows = torch.cat([shuffled[group][: math.ceil(share * n)] for group, n in wanted.items()])
        return Novelty(self.distinct_features(rows))

    def _counted_groups(self) -> list[str | None]:
        repeats = set(self.repeats)
        return [None if row in repeats else group for row, group in enumerate(self.groups)]


def is_covered_at(scores: Scores, betas: Tensor) -> Tensor:
    """Whether each case's interval holds its truth, at that case's lower and upper beta."""
    return (scores.lower <= betas[:, 0]) & (scores.upper <= betas[:, 1])


def first_readings(input_codes: Tensor, values: Tensor) -> Tensor:
    """Whether each row is the first of its case. ``values`` tell two prompts on one image apart."""
    cases = case_numbers(input_codes, values)
    return cases == torch.arange(len(cases))


def within_range(lower: Tensor, upper: Tensor, betas: Tensor, lowest: Tensor, highest: Tensor) -> tuple[Tensor, Tensor]:
    """Cut bounds to the metric's range. An infinite beta, or an undefined estimate, gives the end of the range."""
    return (
        torch.where(betas[:, 0].isinf(), lowest, lower.fmax(lowest)),
        torch.where(betas[:, 1].isinf(), highest, upper.fmin(highest)),
    )


def dice_from_odds(odds: Tensor) -> Tensor:
    """The inverse of ``(1 - Dice) / Dice``."""
    return 1 / (1 + odds)


def rounded_inwards(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """For a count, which they hold exactly when they did before."""
    return lower.ceil(), upper.floor()


def split_cp_bounds(estimate: Tensor, margins: Tensor, lowest: Tensor, highest: Tensor) -> tuple[Tensor, Tensor]:
    return within_range(estimate - margins[:, 0], estimate + margins[:, 1], margins, lowest, highest)


def interpolate(knots: Tensor, values: Tensor, points: Tensor) -> Tensor:
    """Each row of ``values`` at its own point: linear between the knots, and constant after the last."""
    right = torch.searchsorted(knots, points.contiguous()).clamp(1, len(knots) - 1)
    share = ((points - knots[right - 1]) / (knots[right] - knots[right - 1])).clamp(max=1)
    rows = torch.arange(len(values))
    return torch.lerp(values[rows, right - 1], values[rows, right], share)

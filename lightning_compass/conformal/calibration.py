"""What calibrating leaves behind, and the betas that follow from it.

A `Calibration` keeps every case's scores and no beta, so the miss rate and the promise can change with no new pass.
Start at `Calibration.compute_betas`. Most of its other fields serve the warnings and the summary.

The dataclasses here are part of the stored format: do not rename or reorder their fields. The functions at the end are
the arithmetic of bounds that a `Preview` shares with the responses in `measure/responses/intervals.py`.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from lightning_compass.conformal.betas import BetaTable
from lightning_compass.conformal.guarantee import Guarantee, index_rows_by_group
from lightning_compass.conformal.novelty import NOVELTY_FEATURES, Novelty
from lightning_compass.conformal.quantiles import Alpha, get_side_rates
from lightning_compass.conformal.results import Scores
from lightning_compass.conformal.weights import ShiftReport, Weighting
from lightning_compass.measure.identity import number_cases
from lightning_compass.measure.lesions.records import LesionValues
from lightning_compass.metrics.lesions import MISSED_LESIONS
from lightning_compass.problems import Problem

T = TypeVar("T")
_MAX_COMPARED_CASES = 1000
"""About the most calibration cases that are drawn to match the new cases' mix of groups."""
MEDIAN_RATE = 0.5
"""The miss rate of the bound that is a Dice score's estimate."""


@dataclass
class Preview:
    """The bounds of some calibration cases at a few betas, from which widths are estimated at any alpha with no pass.

    Attributes:
        rows: Which calibration cases are previewed.
        betas: The rising betas, of which the first is 0.
        lower: The lower bounds, ``(cases, betas)``. They start at the estimate.
        upper: The upper bounds, likewise.
        lowest: The bottom of each case's range.
        highest: The top of each case's range.
        turns_at: The beta from which each case's response is not monotone. It is infinite where that does not matter.
        is_whole: The metric is a count, so its bounds are rounded.
        is_dice: The metric is a Dice score, so ``lower`` falls from 1 by the odds against it.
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

    def compute_bounds(self, betas: Tensor) -> tuple[Tensor, Tensor]:
        """Interpolate the previewed cases' lower and upper bounds at their ``(cases, 2)`` betas."""
        lower = interpolate(self.betas, self.lower, betas[:, 0])
        upper = interpolate(self.betas, self.upper, betas[:, 1])
        if self.is_dice:
            lower = convert_odds_to_dice(1 - lower)
            upper = self.highest
        lower, upper = clip_to_range(lower, upper, betas, self.lowest, self.highest)
        if self.is_whole:
            return round_inwards(lower, upper)
        return lower, upper

    def compute_split_cp_bounds(self, margins: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the bounds that split conformal prediction gives the same cases, from its ``(cases, 2)`` margins."""
        estimate = self.lower[:, 0]
        return compute_split_cp_bounds(estimate, margins, self.lowest, self.highest)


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
    """How often one metric's predicted structure looked odd among the calibration cases.

    Attributes:
        cases: The number of cases.
        empty: In how many of them it was empty.
        at_edge: In how many it touched the edge of the scan.
    """

    cases: int
    empty: int
    at_edge: int


@dataclass
class LesionCalibration:
    """The predicted lesions that calibrate. Their scores are computed from these values when they are needed.

    Attributes:
        case_rows: For each lesion, the row of its case in the `Calibration`.
        values: Each metric's estimates, bands, floors and truths.
        units: Each metric's unit.
        has_band: Every one of the lesions had logits, from which its band was taken.
    """

    case_rows: Tensor
    values: dict[str, LesionValues]
    units: dict[str, str]
    has_band: bool


@dataclass
class Calibration:
    """The scores of the calibration cases, and all else that is kept of them.

    A tensor or a list that describes cases has one entry for each, unless it is said to be of other cases.

    Attributes:
        made_with: The settings that the scores depend on. Other settings are refused.
        conditions: What may well change the scores, but need not, such as the precision.
        weights_fingerprint: That of the network's weights. It is empty for plain predictions.
        scores: Each metric's scores. With ``lesions``, they include each case's count of missed ones.
        previews: Each metric's `Preview`.
        groups: Each case's group.
        fingerprints: The code by which each case is recognised if it comes again.
        features: The numbers by which cases are compared: ``"latent"`` and ``"image"``, and on request ``"jacobian"``
            and ``"key"``.
        shift_key: The key of the `Shift` whose values were kept.
        classes: Each case's value of that key, if the values are classes.
        notes: The warnings about the calibration data.
        weighting: After ``adapt``, the cases' weights.
        shift_report: After ``adapt``, what it found.
        adapted_to: After ``adapt``, the ``"latent"`` and ``"image"`` features of the cases that it was given.
        repeats: The rows that repeat an earlier one, and do not count.
        spacings: A description of each metric's pixel spacing.
        has_readers: Some cases had several masks, of which one was taken.
        folds: Each case's fold, if several were pooled.
        outlines: Each outline's scores, with the inner masks' as ``lower`` and the outer's as ``upper``, and the unit
            of their distances.
        input_codes: As `Cases.input_codes` gives them.
        lacking_structure: The other cases, which have no truth because they lack the structure.
        dice: Each metric's Dice scores, where its truths were masks.
        members: The number of other masks that widened each case's spreads, or ``None`` if that was not recorded.
        has_logits: The spreads were found with logits or probabilities.
        fallbacks: The spreads for new cases that bring less, as `fallbacks.py` explains.
        signs: Each case's contrast and its members' disagreement, if the spreads follow them. See `drift.py`.
        structure_counts: How often each metric's structure was empty or at the edge.
        lesions: With ``lesions=``, the predicted lesions.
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
        # These are no fields, so they are not stored, and ``dataclasses.replace`` starts them afresh.
        self._computed: dict[Hashable, Any] = {}
        self.named_notes: dict[Problem, Problem] = {}
        """For some of the notes, the same warning with its cases' ids. It is shown, but ids are never stored."""
        self.remarks: list[str] = []
        """Lines for the summary. They may name cases too."""

    def compute_betas(
        self, alpha: Alpha, guarantee: Guarantee, groups: Sequence[str], weights: Tensor | None, split_cp: bool = False
    ) -> dict[str, Tensor]:
        """Compute each new case's lower and upper beta, as ``(cases, 2)`` for each metric.

        Args:
            alpha: The miss rate.
            guarantee: The promise.
            groups: The group of each new case.
            weights: The new cases' weights. With ``None``, the calibration's own weights are ignored too.
            split_cp: Give the margins of split conformal prediction instead, which are in the metric's unit.
        """
        calibration_weights = self._get_weights_to_match(weights)

        def build_table() -> BetaTable:
            scores = self.scores
            if split_cp:
                scores = {name: metric_scores.as_residuals() for name, metric_scores in scores.items()}
            return BetaTable(scores, alpha, guarantee, self._list_counted_groups(), calibration_weights)

        table = self.compute_once((alpha, guarantee, split_cp, calibration_weights is None), build_table)
        return table.look_up(groups, weights)

    def compute_outline_betas(
        self, alpha: Alpha, guarantee: Guarantee, groups: Sequence[str], weights: Tensor | None
    ) -> dict[str, Tensor]:
        """Compute each new case's inner and outer beta, as ``(cases, 2)`` for each outline.

        Each mask has a promise of its own, which no other joins. So each has its own one-sided table, and does not
        share its confidence with the other.
        """
        calibration_weights = self._get_weights_to_match(weights)
        inner_rate, outer_rate = get_side_rates(alpha)

        def build_tables() -> tuple[BetaTable, BetaTable]:
            not_joint = replace(guarantee, joint=False)
            counted_groups = self._list_counted_groups()
            inner = BetaTable(self.outlines, (inner_rate, None), not_joint, counted_groups, calibration_weights)
            outer = BetaTable(self.outlines, (None, outer_rate), not_joint, counted_groups, calibration_weights)
            return inner, outer

        inner_table, outer_table = self.compute_once(
            ("outlines", alpha, guarantee, calibration_weights is None), build_tables
        )
        inner_betas = inner_table.look_up(groups, weights)
        outer_betas = outer_table.look_up(groups, weights)
        # Each has infinity on its open side, so the minimum takes one column from each.
        return {name: inner_betas[name].minimum(outer_betas[name]) for name in self.outlines}

    def compute_own_betas(self, alpha: Alpha, guarantee: Guarantee, split_cp: bool = False) -> dict[str, Tensor]:
        """Compute the betas that new cases would get if they had the calibration cases' groups and weights."""
        weights = None if self.weighting is None else self.weighting.weights
        return self.compute_betas(alpha, guarantee, self.groups, weights, split_cp)

    def compute_once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Call ``compute`` the first time that ``key`` is asked for, and return the same result from then on.

        Thus no batch, and no later loop, pays for the size of the calibration. The cache is never cleared, so change a
        calibration that is in use only through ``dataclasses.replace``.
        """
        if key not in self._computed:
            self._computed[key] = compute()
        return self._computed[key]

    @property
    def group_sizes(self) -> Counter[str]:
        """The number of cases in each group, without repeats."""
        return self.compute_once("group_sizes", lambda: Counter(self.groups[row] for row in self._list_counted_rows()))

    def counts_missed_lesions(self, name: str) -> bool:
        """Whether the metric ``name`` is the count of missed lesions, which is not measured on the prediction."""
        return self.lesions is not None and name == MISSED_LESIONS

    def count_cases_with_lesions(self) -> Counter[str]:
        """Count each group's cases that have a predicted lesion. Only those calibrate the lesions' intervals."""
        assert self.lesions is not None
        case_rows = self.lesions.case_rows
        return self.compute_once(
            "cases_with_lesions", lambda: Counter(self.groups[row] for row in case_rows.unique().tolist())
        )

    def get_labelled_scores(self, name: str) -> Scores:
        """Return a metric's scores as users get them: only the cases that have its truth.

        A Dice score's stored estimate is 1, so it is replaced by the median bound, which is what new cases get.
        """
        scores = replace(self.scores[name], input_codes=self.input_codes)
        if scores.is_dice:
            median_betas = self.compute_own_betas(MEDIAN_RATE, Guarantee())[name]
            scores.estimate, _ = self.previews[name].compute_bounds(median_betas)
        return scores.labelled()

    def count_labelled_cases(self, name: str, is_joint: bool) -> dict[str, int]:
        """Count each group's cases that have a truth for this metric or, under a joint promise, for every metric."""
        missing_marks = []
        for metric_name, scores in self.scores.items():
            if is_joint or metric_name == name:
                missing_marks.append(scores.is_missing)
        has_truth = ~torch.stack(missing_marks).any(0)
        group_rows = self.compute_once("group_rows", lambda: index_rows_by_group(self._list_counted_groups()))
        return {group: int(has_truth[rows].sum()) for group, rows in group_rows.items()}

    def find_covered_across_folds(self, alpha: Alpha, guarantee: Guarantee) -> dict[str, Tensor]:
        """Find for each metric whether each case with a truth is covered when only the other folds calibrate."""
        folds = torch.tensor(self.folds)
        is_covered = {name: torch.zeros(len(folds), dtype=torch.bool) for name in self.scores}
        for fold in set(self.folds):
            is_held_out = folds == fold
            counted_groups = self._list_counted_groups()
            for row in is_held_out.nonzero()[:, 0].tolist():
                counted_groups[row] = None
            table = BetaTable(self.scores, alpha, guarantee, counted_groups)
            for name, betas in table.look_up(self.groups).items():
                is_covered[name] |= is_held_out & is_covered_at(self.scores[name], betas)
        return {name: is_covered[name][~scores.is_missing] for name, scores in self.scores.items()}

    @property
    def population(self) -> UnscoredCases:
        """All cases that were drawn for calibration, without repeats. Those that lack the structure come last."""
        return self.compute_once("population", self._build_population)

    def get_novelty(self) -> Novelty:
        """Return the measure of how unlike the `population` a case is or, after ``adapt``, the cases adapted to."""
        return self.compute_once("novelty", lambda: Novelty(self.adapted_to or self.select_distinct_features()))

    def select_distinct_features(self, rows: Tensor | None = None) -> dict[str, Tensor]:
        """Return the features of some rows of the `population`, by default all, with one reading of each case."""
        population = self.population
        if rows is None:
            rows = torch.arange(len(population.groups))
        features = {kind: values[rows] for kind, values in population.features.items()}
        # Within one group, a case's other readings were dropped before it was scored.
        if len(set(population.groups)) == 1 or not len(self.input_codes):
            return features
        blank_codes = torch.zeros(len(self.lacking_structure.groups)).long()
        codes = torch.cat([self.input_codes[self._list_counted_rows()], blank_codes])[rows]
        is_first = mark_first_readings(codes, features["latent"])
        return {kind: values[is_first] for kind, values in features.items()}

    def build_novelty_for_mix(self, groups: Sequence[str]) -> Novelty:
        """Build a measure of novelty against calibration cases that have the same mix of groups as the new cases.

        Coverage by group holds whatever the mix is, so another mix must not count as a shift.

        Args:
            groups: The group of each new case.
        """
        group_rows = index_rows_by_group(self.population.groups)
        new_counts = Counter(group for group in groups if group in group_rows)
        if self.adapted_to or len(group_rows) == 1 or not new_counts:
            return self.get_novelty()

        # Draw as many calibration cases for each new one as the scarcest group allows.
        drawn_per_case = _MAX_COMPARED_CASES / new_counts.total()
        for group, count in new_counts.items():
            drawn_per_case = min(drawn_per_case, len(group_rows[group]) / count)

        generator = torch.Generator().manual_seed(0)
        drawn_rows = []
        for group, count in new_counts.items():
            rows = group_rows[group]
            shuffled = rows[torch.randperm(len(rows), generator=generator)]
            drawn_rows.append(shuffled[: math.ceil(drawn_per_case * count)])
        return Novelty(self.select_distinct_features(torch.cat(drawn_rows)))

    def _build_population(self) -> UnscoredCases:
        rows = self._list_counted_rows()
        groups = [self.groups[row] for row in rows] + self.lacking_structure.groups
        features = {}
        for kind in NOVELTY_FEATURES:
            if kind in self.features:
                scored = self.features[kind]
                unscored = self.lacking_structure.features.get(kind, scored[:0])
                features[kind] = torch.cat([scored[rows], unscored])
        return UnscoredCases(groups, features)

    def _get_weights_to_match(self, new_weights: Tensor | None) -> Tensor | None:
        """Return the calibration cases' weights, if the new cases have weights too."""
        if self.weighting is None or new_weights is None:
            return None
        return self.weighting.weights

    def _list_counted_rows(self) -> list[int]:
        repeats = set(self.repeats)
        return [row for row in range(len(self.groups)) if row not in repeats]

    def _list_counted_groups(self) -> list[str | None]:
        """List each case's group, with ``None`` for a repeat."""
        repeats = set(self.repeats)
        return [None if row in repeats else group for row, group in enumerate(self.groups)]


def is_covered_at(scores: Scores, betas: Tensor) -> Tensor:
    """Whether each case's interval holds its truth, at that case's lower and upper beta."""
    return (scores.lower <= betas[:, 0]) & (scores.upper <= betas[:, 1])


def mark_first_readings(input_codes: Tensor, values: Tensor) -> Tensor:
    """Mark each row that is the first reading of its case, for a statistical test that needs independent cases.

    Rows are readings of one case if they share an input code other than 0, and their ``values`` too. The values tell
    two prompts on one image apart.

    >>> mark_first_readings(torch.tensor([7, 7, 7]), torch.tensor([1.0, 1.0, 2.0])).tolist()
    [True, False, True]
    """
    cases = number_cases(input_codes, values)
    return cases == torch.arange(len(cases))


def clip_to_range(
    lower: Tensor, upper: Tensor, betas: Tensor, lowest: Tensor, highest: Tensor
) -> tuple[Tensor, Tensor]:
    """Clip bounds to the metric's range. An infinite beta, or a bound of NaN, gives the end of the range."""
    lower = torch.where(betas[:, 0].isinf(), lowest, lower.fmax(lowest))
    upper = torch.where(betas[:, 1].isinf(), highest, upper.fmin(highest))
    return lower, upper


def convert_odds_to_dice(odds: Tensor) -> Tensor:
    """Turn the odds against a Dice score, ``(1 - Dice) / Dice``, back into the Dice score.

    >>> convert_odds_to_dice(torch.tensor([0.0, 1.0, 3.0])).tolist()
    [1.0, 0.5, 0.25]
    """
    return 1 / (1 + odds)


def round_inwards(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Round the bounds of a count towards each other. They still hold just the same whole numbers."""
    return lower.ceil(), upper.floor()


def compute_split_cp_bounds(
    estimate: Tensor, margins: Tensor, lowest: Tensor, highest: Tensor
) -> tuple[Tensor, Tensor]:
    """Compute the baseline's bounds: the estimate less and plus its ``(cases, 2)`` margins, clipped to the range.

    The baseline is split conformal prediction with no spreads, whose scores are the plain errors.
    """
    return clip_to_range(estimate - margins[:, 0], estimate + margins[:, 1], margins, lowest, highest)


def interpolate(knots: Tensor, values: Tensor, points: Tensor) -> Tensor:
    """Evaluate each row of ``values`` at its own point: linear between the knots, and constant after the last.

    Args:
        knots: Rising positions, ``(knots,)``.
        values: Each row's values there, ``(rows, knots)``.
        points: Where to evaluate each row, ``(rows,)``.

    >>> interpolate(torch.tensor([0.0, 2]), torch.tensor([[10.0, 20], [10, 20]]), torch.tensor([1.0, 5])).tolist()
    [15.0, 20.0]
    """
    right = torch.searchsorted(knots, points.contiguous()).clamp(1, len(knots) - 1)
    share = ((points - knots[right - 1]) / (knots[right] - knots[right - 1])).clamp(max=1)
    rows = torch.arange(len(values))
    return torch.lerp(values[rows, right - 1], values[rows, right], share)

"""Turning cases into their intervals, whichever interface measured them.

Start at `Bounder.compute_bounds`. It gets each case's betas from the calibration, and computes::

    lower = estimate - beta_lower * spread.down
    upper = estimate + beta_upper * spread.up

Both are clipped to the metric's range, and an infinite beta gives the end of that range. `Bounder.compute_intervals`
wraps the bounds as users get them, and `Bounder.compute_results` adds all else that a test or a prediction reports.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import MEDIAN_RATE, Calibration, compute_split_cp_bounds
from lightning_compass.conformal.cases import Cases
from lightning_compass.conformal.fallbacks import rescore_without_images, uses_contrast
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.lesion_bounds import bound_lesions
from lightning_compass.conformal.lesion_results import LesionIntervals, with_lesions
from lightning_compass.conformal.quantiles import Alpha
from lightning_compass.conformal.results import CoverageCurve, Evaluation, Interval, Intervals
from lightning_compass.conformal.shift import weigh_new_cases
from lightning_compass.conformal.warned_cases import WarnedCases
from lightning_compass.measure.identity import BLANK
from lightning_compass.measure.responses.intervals import choose_linear_response
from lightning_compass.measure.rows import Bounds, Position, find_rows, take_rows
from lightning_compass.metrics.size import Size
from lightning_compass.problems import Problem
from lightning_compass.settings import Settings


@dataclass
class OutlineResults:
    """How one outline did on the cases of a test.

    Attributes:
        is_covered: Whether the inner mask kept its promise, and whether the outer did, ``(cases, 2)``.
        sizes: The sizes of the two masks, ``(cases, 2)``. They are known only if the masks were drawn.
        true_size: The size of each true mask, or NaN where there is none.
    """

    is_covered: Tensor
    sizes: Tensor | None
    true_size: Tensor

    @property
    def is_missing(self) -> Tensor:
        return self.true_size.isnan()


@dataclass
class Results:
    """All that a test or a prediction found.

    The cases are in their given order or, with ``case=``, in that of their ids.

    Attributes:
        intervals: Each metric's intervals.
        position: Where each case stands among the user's data.
        groups: Each case's group.
        names: What each case is called.
        has_calibrated: Marks the cases whose fingerprint the calibration knows.
        truths: In a test, each metric's true values. This and the next four are empty for a prediction.
        missing: Which of those truths are not known.
        split_cp: Each metric's bounds under split conformal prediction, for comparison.
        dice: Each metric's Dice scores, where its truths were masks.
        outlines: How each outline did.
        lesions: With ``lesions=``, the intervals of the predicted lesions.
        novelty: The distance behind each case's typicality, which also ranks those that share the lowest one. It is
            NaN for a case that the step skipped.
        patients: In a test, a number that the rows of one patient share, as several readings of one image do. It is
            ``None`` if some patients are known to have several rows, and not which.
        cells: In a test, each case's row of the user's table, as in `Rows`.
        coverage_curves: In a test, as `compute_coverage_curves` gives them.
        warned_cases: Which cases the problems are about, where they are about some.
        reused_rows: The cases that get a warning because they calibrated, or because their patients did.
        problems: The warnings: what these cases say about the guarantee.
        remarks: What is worth a line, and no warning.
    """

    intervals: dict[str, Interval]
    position: Position
    groups: list[str]
    names: list[str]
    has_calibrated: Tensor
    truths: dict[str, Tensor]
    missing: dict[str, Tensor]
    split_cp: dict[str, Bounds]
    dice: dict[str, Tensor]
    outlines: dict[str, OutlineResults]
    lesions: LesionIntervals | None
    novelty: Tensor
    patients: Tensor | None
    cells: list[dict[str, str]] | None
    coverage_curves: dict[str, CoverageCurve] = field(default_factory=dict)
    warned_cases: list[WarnedCases] = field(default_factory=list)
    reused_rows: list[int] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    remarks: list[Problem] = field(default_factory=list)

    def as_returned(self) -> Intervals:
        """Return the dict that ``predict`` gives to the user, but for the masks of any outline."""
        return Intervals(with_lesions(self.intervals, self.lesions))

    def build_evaluations(self, is_grouped: bool) -> dict[str, Evaluation]:
        """Build each metric's `Evaluation` after a test, from the cases that have its truth."""
        groups = self.groups if is_grouped else None
        evaluations = {}
        for name, interval in self.intervals.items():
            has_truth = find_rows(~self.missing[name])
            evaluations[name] = Evaluation(
                interval=take_rows(replace(interval, row_names=self.names), has_truth),
                truth=self.truths[name][has_truth],
                groups=take_rows(groups, has_truth),
                coverage_curve=self.coverage_curves.get(name, []),
            )
        return evaluations

    def get_dice_bounds(self) -> dict[str, Tensor]:
        """Return the lower bounds of the metrics that are Dice scores."""
        return {name: interval.lower for name, interval in self.intervals.items() if interval.is_dice}

    def get_estimates(self) -> dict[str, Tensor]:
        return {name: interval.estimate for name, interval in self.intervals.items()}

    def covers_jointly(self) -> tuple[Tensor, Tensor]:
        """After a test, mark the cases whose intervals all held their truths, and those that have all the truths."""
        are_covered = [interval.covers(self.truths[name]) for name, interval in self.intervals.items()]
        is_covered = torch.stack(are_covered).all(0)
        has_all_truths = ~torch.stack(list(self.missing.values())).any(0)
        return is_covered, has_all_truths

    def with_case_ids(self, ids: list[str]) -> "Results":
        """Return a copy in which every interval has these ``case_ids``."""
        intervals = {name: replace(interval, case_ids=ids) for name, interval in self.intervals.items()}
        return replace(self, intervals=intervals)


class Bounder:
    """Applies one calibration, under one promise, to any number of cases."""

    def __init__(self, calibration: Calibration, settings: Settings) -> None:
        self._calibration = calibration
        self._settings = settings

    def compute_betas(self, cases: Cases, split_cp: bool = False) -> dict[str, Tensor]:
        """Compute each case's lower and upper beta under the user's promise, as `Calibration.compute_betas` does."""
        return self._compute_betas_under(self._settings.alpha, self._settings.guarantee, cases, split_cp)

    def compute_bounds(self, cases: Cases) -> dict[str, Bounds]:
        """Compute each metric's lower and upper bounds."""
        # The responses "endpoint" and "envelope" need the network, so they were bounded while the batch was at hand.
        curve_bounds = {}
        if self._settings.needs_curves:
            curve_bounds = {name: measurement.curve_bounds for name, measurement in cases.rows.measurements.items()}
        betas: Mapping[str, Tensor] = {}
        if curve_bounds.keys() != cases.linear_inputs.keys():
            betas = self.compute_betas(cases)

        bounds_by_metric = {}
        for name, inputs in cases.linear_inputs.items():
            bounds = curve_bounds.get(name)
            if bounds is None:
                lower, upper = choose_linear_response(inputs).interval(inputs, betas[name])
                bounds = Bounds(lower, upper)
            bounds_by_metric[name] = bounds
        return bounds_by_metric

    def compute_intervals(self, cases: Cases) -> dict[str, Interval]:
        """Compute each metric's `Interval`, which has the bounds with the estimates, the names and the typicality."""
        rows = cases.rows
        typicality = self._calibration.get_novelty().compute_typicality(rows.features)
        typicality = typicality.masked_fill(rows.is_skipped, torch.nan)
        names = cases.names
        input_codes = cases.input_codes()
        intervals = {}
        for name, bounds in self.compute_bounds(cases).items():
            inputs = cases.linear_inputs[name]
            intervals[name] = Interval(
                estimate=self._estimate_dice(cases, name) if inputs.is_dice else inputs.estimate,
                lower=bounds.lower,
                upper=bounds.upper,
                unit=self._settings.unit_of(name),
                alpha=self._settings.alpha_of(name),
                typicality=typicality,
                case_ids=rows.case_ids,
                row_names=names,
                input_codes=input_codes,
                is_dice=inputs.is_dice,
            )
        return intervals

    def compute_results(self, cases: Cases) -> Results:
        """Compute the intervals and, for cases with truths, what they are judged by. The warnings are left empty."""
        rows = cases.rows
        split_cp = {}
        if cases.truths:
            split_cp = self._compute_split_cp_bounds(cases)
        fingerprints = cases.as_new_cases().fingerprints
        outlines = self._judge_outlines(cases)
        novelty = self._calibration.get_novelty().compute_distances(rows.features)
        return Results(
            intervals=self.compute_intervals(cases),
            position=rows.position,
            groups=cases.groups,
            names=cases.names,
            has_calibrated=torch.isin(fingerprints, self._calibration.fingerprints) & (fingerprints != BLANK),
            truths=cases.truths,
            missing=cases.missing,
            split_cp=split_cp,
            dice=cases.compute_dice_scores(),
            outlines=outlines,
            lesions=self.compute_lesion_intervals(cases),
            novelty=novelty.masked_fill(rows.is_skipped, torch.nan),
            patients=cases.number_patients() if cases.truths else None,
            cells=rows.cells,
        )

    def compute_lesion_intervals(self, cases: Cases) -> LesionIntervals | None:
        """Compute the intervals of the cases' predicted lesions, if the calibration is for lesions."""
        if self._calibration.lesions is None:
            return None
        return bound_lesions(cases, self._calibration, self._settings.alpha)

    def compute_outline_betas(self, cases: Cases) -> dict[str, Tensor]:
        """Compute each case's inner and outer beta, as ``(cases, 2)`` for each outline."""
        settings = self._settings
        weights = self._weigh(cases)
        return self._calibration.compute_outline_betas(settings.alpha, settings.guarantee, cases.groups, weights)

    def lift_limits_of_cropped_masks(self, cases: Cases) -> Cases:
        """Return the cases with no greatest size wherever a finite upper bound would be clipped to it.

        A size cannot exceed that of the whole image. But a whole scan is far larger than any such bound, so a mask
        whose bound passes it was probably cropped, with a margin of any width. Its structure may reach beyond the crop.
        """
        betas = self.compute_betas(cases)
        linear_inputs = dict(cases.linear_inputs)
        for name, metric in self._settings.metrics.items():
            inputs = linear_inputs[name]
            if isinstance(metric, Size) and not inputs.is_dice:
                upper = inputs.estimate + betas[name][:, 1] * inputs.up
                is_cropped = upper.isfinite() & (upper > inputs.highest)
                linear_inputs[name] = replace(inputs, highest=inputs.highest.masked_fill(is_cropped, torch.inf))
        return replace(cases, linear_inputs=linear_inputs)

    def _compute_betas_under(
        self, alpha: Alpha, guarantee: Guarantee, cases: Cases, split_cp: bool = False
    ) -> dict[str, Tensor]:
        """Compute the betas under any promise, with the weights, and with the fallback for cases with no image."""
        calibration = self._calibration
        weights = self._weigh(cases)
        betas = calibration.compute_betas(alpha, guarantee, cases.groups, weights, split_cp)
        lacks_contrast = cases.rows.lacks_contrast[:, None]
        if not uses_contrast(calibration) or not lacks_contrast.any():
            return betas
        # A case with no image meets the scores that the calibration's cases would have had without theirs.
        fallback_betas = rescore_without_images(calibration).compute_betas(
            alpha, guarantee, cases.groups, weights, split_cp
        )
        return {name: torch.where(lacks_contrast, fallback_betas[name], betas[name]) for name in betas}

    def _weigh(self, cases: Cases) -> Tensor | None:
        """Compute each case's weight, if the calibration has been adapted to a shifted population."""
        weighting = self._calibration.weighting
        if weighting is None:
            return None
        return weigh_new_cases(weighting, self._settings.shift, cases.as_new_cases())

    def _estimate_dice(self, cases: Cases, name: str) -> Tensor:
        """Estimate a Dice score, which no prediction shows, by the lower bound that holds for half of the cases.

        That bound keeps the groups and the weights, and no stronger promise.
        """
        plain_guarantee = replace(self._settings.guarantee, joint=False, confidence=None)
        betas = self._compute_betas_under(MEDIAN_RATE, plain_guarantee, cases)[name]
        inputs = cases.linear_inputs[name]
        lower, _ = choose_linear_response(inputs).interval(inputs, betas)
        return lower

    def _compute_split_cp_bounds(self, cases: Cases) -> dict[str, Bounds]:
        margins = self.compute_betas(cases, split_cp=True)
        bounds = {}
        for name, inputs in cases.linear_inputs.items():
            lower, upper = compute_split_cp_bounds(inputs.estimate, margins[name], inputs.lowest, inputs.highest)
            bounds[name] = Bounds(lower, upper)
        return bounds

    def _judge_outlines(self, cases: Cases) -> dict[str, OutlineResults]:
        """Find for a test's cases whether each mask keeps its promise, which it does if its score is at most beta."""
        if not cases.rows.outlines:
            return {}
        betas = self.compute_outline_betas(cases)
        results = {}
        for name, outline in cases.rows.outlines.items():
            scores = torch.stack([outline.scores.lower, outline.scores.upper], dim=1)
            sizes = None
            if outline.sizes is not None:
                sizes = torch.stack([outline.sizes.lower, outline.sizes.upper], dim=1)
            results[name] = OutlineResults(scores <= betas[name], sizes, outline.truth.value)
        return results

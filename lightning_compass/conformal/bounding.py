"""From measured cases to their intervals, whatever their source."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import MEDIAN, Calibration, split_cp_bounds
from lightning_compass.conformal.cases import Cases
from lightning_compass.conformal.fallbacks import uses_contrast, without_images
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.lesion_bounds import bound_lesions
from lightning_compass.conformal.lesion_results import LesionIntervals, with_lesions
from lightning_compass.conformal.quantiles import Alpha
from lightning_compass.conformal.results import CoverageCurve, Evaluation, Interval, Intervals
from lightning_compass.conformal.shift import new_weights
from lightning_compass.conformal.warned_cases import WarnedCases
from lightning_compass.measure.identity import BLANK
from lightning_compass.measure.responses.intervals import response_for
from lightning_compass.measure.rows import Bounds, OutlineScores, Position, selected, where
from lightning_compass.metrics.size import Size
from lightning_compass.problems import Problem
from lightning_compass.settings import Settings


@dataclass
class OutlineResults:
    """``is_covered`` and ``sizes`` have a column for the inner masks and one for the outer.

    The sizes are known only if the masks were drawn.
    """

    is_covered: Tensor
    sizes: Tensor | None
    true_size: Tensor

    @property
    def is_missing(self) -> Tensor:
        return self.true_size.isnan()


@dataclass
class Results:
    """The cases of a test or a prediction, in their given order or that of their ids.

    Attributes:
        truths, missing, split_cp, dice, outlines: Empty for a prediction.
        has_calibrated: Marks the cases that the calibration knows.
        novelty: The distance behind each case's typicality, which also ranks those that share the lowest one. It is
            NaN for a case that the step skipped.
        patients: A number that the rows of one patient share, as several readings of one image do. ``None`` if some
            patients are known to have several rows, and not which.
        cells: In a test, each case's row of the user's table, as in `Rows`.
        coverage_curves: In a test, as `compute_coverage_curves` gives them.
        warned_cases: Which cases the problems are about, where they are about some.
        reused_rows: The cases that get a warning because they calibrated, or because their patients did.
        problems: What these cases say about the guarantee.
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
        """What ``predict`` returns, but for any outline."""
        return Intervals(with_lesions(self.intervals, self.lesions))

    def evaluations(self, is_grouped: bool) -> dict[str, Evaluation]:
        """Of the cases that have each metric's truth."""
        groups = self.groups if is_grouped else None
        evaluations = {}
        for name, interval in self.intervals.items():
            has_truth = where(~self.missing[name])
            evaluations[name] = Evaluation(
                interval=selected(replace(interval, row_names=self.names), has_truth),
                truth=self.truths[name][has_truth],
                groups=selected(groups, has_truth),
                coverage_curve=self.coverage_curves.get(name, []),
            )
        return evaluations

    def dice_bounds(self) -> dict[str, Tensor]:
        return {name: interval.lower for name, interval in self.intervals.items() if interval.is_dice}

    def estimates(self) -> dict[str, Tensor]:
        return {name: interval.estimate for name, interval in self.intervals.items()}

    def covers_jointly(self) -> tuple[Tensor, Tensor]:
        """After a test: whether all of a case's intervals held their truths, and whether it has all the truths."""
        are_covered = [interval.covers(self.truths[name]) for name, interval in self.intervals.items()]
        return torch.stack(are_covered).all(0), ~torch.stack(list(self.missing.values())).any(0)

    def with_case_ids(self, ids: list[str]) -> "Results":
        return replace(self, intervals={name: replace(each, case_ids=ids) for name, each in self.intervals.items()})


class Bounder:
    """Applies one calibration, under one promise, to any number of cases."""

    def __init__(self, calibration: Calibration, settings: Settings) -> None:
        self._calibration, self._settings = calibration, settings

    def results(self, cases: Cases) -> Results:
        split_cp = {}
        if cases.truths:
            margins = self.betas(cases, split_cp=True)
            for name, spread in cases.spreads.items():
                split_cp[name] = Bounds(*split_cp_bounds(spread.estimate, margins[name], spread.lowest, spread.highest))
        codes = cases.as_new_cases().fingerprints
        outline_betas = self.outline_betas(cases) if cases.rows.outlines else {}
        novelty = self._calibration.novelty().scores(cases.rows.features)
        return Results(
            intervals=self.intervals(cases),
            position=cases.rows.position,
            groups=cases.groups,
            names=cases.names,
            has_calibrated=torch.isin(codes, self._calibration.fingerprints) & (codes != BLANK),
            truths=cases.truths,
            missing=cases.missing,
            split_cp=split_cp,
            dice=cases.dice(),
            outlines={name: _outline_results(each, outline_betas[name]) for name, each in cases.rows.outlines.items()},
            lesions=self.lesions(cases),
            novelty=novelty.masked_fill(cases.rows.is_skipped, torch.nan),
            patients=cases.number_patients() if cases.truths else None,
            cells=cases.rows.cells,
        )

    def lesions(self, cases: Cases) -> LesionIntervals | None:
        if self._calibration.lesions is None:
            return None
        return bound_lesions(cases, self._calibration, self._settings.alpha)

    def without_small_boxes(self, cases: Cases) -> Cases:
        """The cases with no greatest size wherever a finite upper bound would be cut to it.

        A whole scan is far larger than any such bound, so that mask was probably cropped, with a margin of any width.
        """
        betas, spreads = self.betas(cases), dict(cases.spreads)
        for name, metric in self._settings.metrics.items():
            if isinstance(metric, Size) and not spreads[name].is_dice:
                spread = spreads[name]
                upper = spread.estimate + betas[name][:, 1] * spread.up
                is_small = upper.isfinite() & (upper > spread.highest)
                spreads[name] = replace(spread, highest=spread.highest.masked_fill(is_small, torch.inf))
        return replace(cases, spreads=spreads)

    def bounds(self, cases: Cases) -> dict[str, Bounds]:
        """Each metric's. Those of a curve were found while the batch was at hand."""
        measurements = cases.rows.measurements if self._settings.needs_curves else {}
        curve_bounds = {name: measurement.curve_bounds for name, measurement in measurements.items()}
        betas: Mapping[str, Tensor] = {} if curve_bounds.keys() == cases.spreads.keys() else self.betas(cases)
        bounds = {}
        for name, spread in cases.spreads.items():
            bounds[name] = curve_bounds.get(name) or Bounds(*response_for(spread).interval(spread, betas[name]))
        return bounds

    def intervals(self, cases: Cases) -> dict[str, Interval]:
        settings, rows = self._settings, cases.rows
        typicality = self._calibration.novelty().typicality(rows.features).masked_fill(rows.is_skipped, torch.nan)
        names, input_codes, intervals = cases.names, cases.input_codes(), {}
        for name, bounds in self.bounds(cases).items():
            spread = cases.spreads[name]
            intervals[name] = Interval(
                estimate=self._median_bound(cases, name) if spread.is_dice else spread.estimate,
                lower=bounds.lower,
                upper=bounds.upper,
                unit=settings.unit_of(name),
                alpha=settings.alpha_of(name),
                typicality=typicality,
                case_ids=rows.case_ids,
                row_names=names,
                input_codes=input_codes,
                is_dice=spread.is_dice,
            )
        return intervals

    def betas(self, cases: Cases, split_cp: bool = False) -> dict[str, Tensor]:
        return self._betas_under(self._settings.alpha, self._settings.guarantee, cases, split_cp)

    def _median_bound(self, cases: Cases, name: str) -> Tensor:
        """A Dice score's estimate. It keeps the groups and the weights, and no stronger promise."""
        plain = replace(self._settings.guarantee, joint=False, confidence=None)
        spread = cases.spreads[name]
        return response_for(spread).interval(spread, self._betas_under(MEDIAN, plain, cases)[name])[0]

    def _betas_under(
        self, alpha: Alpha, guarantee: Guarantee, cases: Cases, split_cp: bool = False
    ) -> dict[str, Tensor]:
        """A case with no contrast meets the scores that the calibration's cases have without theirs."""
        calibration, weights = self._calibration, self._weights(cases)
        betas = calibration.betas(alpha, guarantee, cases.groups, weights, split_cp)
        lacks_contrast = cases.rows.lacks_contrast[:, None]
        if not uses_contrast(calibration) or not lacks_contrast.any():
            return betas
        others = without_images(calibration).betas(alpha, guarantee, cases.groups, weights, split_cp)
        return {name: torch.where(lacks_contrast, others[name], own) for name, own in betas.items()}

    def outline_betas(self, cases: Cases) -> dict[str, Tensor]:
        alpha, guarantee = self._settings.alpha, self._settings.guarantee
        return self._calibration.outline_betas(alpha, guarantee, cases.groups, self._weights(cases))

    def _weights(self, cases: Cases) -> Tensor | None:
        weighting = self._calibration.weighting
        return None if weighting is None else new_weights(weighting, self._settings.shift, cases.as_new_cases())


def _outline_results(outline: OutlineScores, betas: Tensor) -> OutlineResults:
    scores = torch.stack([outline.scores.lower, outline.scores.upper], dim=1)
    sizes = None if outline.sizes is None else torch.stack([outline.sizes.lower, outline.sizes.upper], dim=1)
    return OutlineResults(scores <= betas, sizes, outline.truth.value)

"""Calibrating on lesions, and bounding new ones, by hierarchical conformal prediction.

A lesion's interval is its estimate plus or minus beta times its spread, as a case's is. But the case is what is
exchangeable, so beta is a `hierarchical_quantile`, among the cases of the same group that have a predicted lesion.

`calibrate_lesions` keeps the calibration's lesions, `compute_lesion_betas` scores them, and `bound_lesions` bounds new
ones.
"""

from collections.abc import Sequence
from enum import Enum, auto

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import Calibration, LesionCalibration
from lightning_compass.conformal.cases import Cases
from lightning_compass.conformal.guarantee import index_rows_by_group
from lightning_compass.conformal.lesion_cases import gather_lesions
from lightning_compass.conformal.lesion_results import LesionIntervals
from lightning_compass.conformal.quantiles import Alpha, hierarchical_quantile
from lightning_compass.conformal.results import Interval
from lightning_compass.measure.lesions.records import LesionValues
from lightning_compass.measure.responses.intervals import LINEAR, LinearInputs
from lightning_compass.measure.rows import find_rows, take_rows
from lightning_compass.problems import Problem, ProblemError
from lightning_compass.settings import Settings

_NO_TRUE_MASKS = Problem(
    "No calibration case has a true mask for its lesions.",
    callback="Let target= return the masks, in a mapping under the key 'lesions'. With case=, every scan needs one.",
    arrays="Give the masks, in a mapping under the key 'lesions'. With case=, every scan needs one.",
    command="Save the labels on their predictions' grids.",
)


class LesionSpreadFormula(Enum):
    """What a lesion's spread is made of.

    A beta means something only for spreads under the formula of its own scores.
    """

    WITH_BAND = auto()
    """The floor plus the band, which needs logits."""
    FLOOR_ALONE = auto()
    """For masks with no logits."""
    ONE_MARGIN = auto()
    """1 for every lesion, as in split conformal prediction, with which a test compares the intervals."""


def calibrate_lesions(cases: Cases, settings: Settings) -> LesionCalibration:
    """Keep the predicted lesions that have a truth. Those of a repeated case are kept once."""
    rows = cases.rows
    assert rows.lesions is not None
    assert rows.lesions.true is not None
    if rows.lesions.true.missed.value.isnan().all():
        raise ProblemError(_NO_TRUE_MASKS)
    lesions, case_rows = gather_lesions(rows)
    kept = find_rows(lesions.has_truth & ~cases.is_duplicate()[case_rows])
    metrics = settings.lesion_metrics(int(rows.lesions.dims.max()))
    return LesionCalibration(
        case_rows=case_rows[kept],
        values=take_rows(lesions.values, kept),
        units={name: metric.unit for name, metric in metrics.items()},
        has_band=bool(lesions.has_band[kept].all()),
    )


def bound_lesions(cases: Cases, calibration: Calibration, alpha: Alpha) -> LesionIntervals:
    """Compute the intervals of the cases' predicted lesions.

    In a test, add their truths and the baseline's intervals.
    """
    rows = cases.rows
    assert calibration.lesions is not None
    assert rows.lesions is not None
    units = calibration.lesions.units
    lesions, case_rows = gather_lesions(rows)
    if lesions.values.keys() != units.keys():
        raise ValueError(f"The calibration is about each lesion's {' and '.join(units)}. Give masks of that kind.")

    def bound_under(formula: LesionSpreadFormula, name: str) -> Interval:
        betas = compute_lesion_betas(calibration, name, alpha, cases.groups, formula)[case_rows]
        inputs = _build_linear_inputs(lesions.values[name], formula)
        lower, upper = LINEAR.interval(inputs, betas)
        return Interval(inputs.estimate, lower, upper, units[name], alpha)

    formula = choose_lesion_spread_formula(calibration)
    intervals = {name: bound_under(formula, name) for name in units}
    if formula is LesionSpreadFormula.WITH_BAND and not lesions.has_band.all():
        # A lesion with no band meets the scores that the calibration's lesions have without theirs.
        for name, interval in intervals.items():
            without_band = bound_under(LesionSpreadFormula.FLOOR_ALONE, name)
            interval.lower = torch.where(lesions.has_band, interval.lower, without_band.lower)
            interval.upper = torch.where(lesions.has_band, interval.upper, without_band.upper)

    results = LesionIntervals(
        intervals=intervals,
        case_names=cases.names,
        case_loaders=rows.position.loader,
        case_rows=case_rows,
        scans=lesions.scans,
        number=lesions.number,
        centre=lesions.centre,
        centre_mm=lesions.centre_mm,
        dims=int(rows.lesions.dims.max()),
        has_affine=bool(rows.lesions.has_affine.any()),
    )
    true = rows.lesions.true
    if true is not None:
        results.truths = {name: lesions.values[name].truth for name in units}
        results.missed_shares = true.missed.value / true.count
        results.split_cp = {name: bound_under(LesionSpreadFormula.ONE_MARGIN, name) for name in units}
    return results


def choose_lesion_spread_formula(calibration: Calibration) -> LesionSpreadFormula:
    """Choose the calibration's own formula. The band counts only if every lesion that calibrates has one."""
    assert calibration.lesions is not None
    if calibration.has_logits and calibration.lesions.has_band:
        return LesionSpreadFormula.WITH_BAND
    return LesionSpreadFormula.FLOOR_ALONE


def compute_lesion_betas(
    calibration: Calibration, name: str, alpha: Alpha, groups: Sequence[str], formula: LesionSpreadFormula
) -> Tensor:
    """Compute the lower and the upper beta for the lesions of a case in each of these groups, as ``(cases, 2)``.

    A group in which no calibration case had a lesion gets infinity.
    """
    key = ("lesion_betas", name, alpha, formula)
    by_group = calibration.compute_once(key, lambda: _compute_betas_by_group(calibration, name, alpha, formula))
    return torch.tensor([by_group.get(group, (torch.inf, torch.inf)) for group in groups], dtype=torch.float64)


def _compute_betas_by_group(
    calibration: Calibration, name: str, alpha: Alpha, formula: LesionSpreadFormula
) -> dict[str, tuple[float, float]]:
    """Score the calibration's lesions under a formula, and take each group's lower and upper quantile."""
    assert calibration.lesions is not None
    values = calibration.lesions.values[name]
    case_rows = calibration.lesions.case_rows
    lower_scores, upper_scores = LINEAR.scores(_build_linear_inputs(values, formula), values.truth)

    def take_quantile(scores: Tensor, lesions: Tensor, rate: float | None) -> float:
        if rate is None:
            return torch.inf
        return hierarchical_quantile(scores[lesions], case_rows[lesions], rate)

    betas = {}
    for group, lesions in index_rows_by_group(take_rows(calibration.groups, case_rows)).items():
        if isinstance(alpha, tuple):
            lower_rate, upper_rate = alpha
            lower_beta = take_quantile(lower_scores, lesions, lower_rate)
            upper_beta = take_quantile(upper_scores, lesions, upper_rate)
        else:
            lower_beta = upper_beta = take_quantile(lower_scores.maximum(upper_scores), lesions, alpha)
        betas[group] = (lower_beta, upper_beta)
    return betas


def _build_linear_inputs(values: LesionValues, formula: LesionSpreadFormula) -> LinearInputs:
    """Build the lesions' spreads under a formula, with a range from 0 to infinity."""
    sides = values.floor[:, None].expand(-1, 2)
    if formula is LesionSpreadFormula.WITH_BAND:
        sides = sides + values.band
    elif formula is LesionSpreadFormula.ONE_MARGIN:
        sides = torch.ones_like(sides)
    lowest = torch.zeros_like(values.estimate)
    return LinearInputs(values.estimate, lowest, lowest + torch.inf, down=sides[:, 0], up=sides[:, 1])

"""Calibrating on lesions, and bounding new ones, by hierarchical conformal prediction.

A lesion's interval is its estimate plus or minus beta times its spread, as a case's is. But the case is what is
exchangeable, so beta is a `hierarchical_quantile`, among the cases of the same group that have a predicted lesion.
"""

from collections.abc import Sequence
from enum import Enum, auto

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import Calibration, LesionCalibration
from lightning_compass.conformal.cases import Cases
from lightning_compass.conformal.guarantee import rows_by_group
from lightning_compass.conformal.lesion_cases import every_lesion
from lightning_compass.conformal.lesion_results import LesionIntervals
from lightning_compass.conformal.quantiles import Alpha, hierarchical_quantile
from lightning_compass.conformal.results import Interval
from lightning_compass.measure.lesions.records import LesionValues
from lightning_compass.measure.responses.intervals import LINEAR, LinearInputs
from lightning_compass.measure.rows import selected, where
from lightning_compass.problems import Problem, ProblemError
from lightning_compass.settings import Settings

_NO_TRUE_MASKS = Problem(
    "No calibration case has a true mask for its lesions.",
    callback="Let target= return the masks, in a mapping under the key 'lesions'. With case=, every scan needs one.",
    arrays="Give the masks, in a mapping under the key 'lesions'. With case=, every scan needs one.",
    command="Save the labels on their predictions' grids.",
)


class SpreadRule(Enum):
    """A beta means something only for spreads that follow the rule of its own scores."""

    WITH_BAND = auto()
    FLOOR_ALONE = auto()
    ONE_MARGIN = auto()


def calibrate_lesions(cases: Cases, settings: Settings) -> LesionCalibration:
    """Keep the lesions that have a truth. Those of a repeated case are kept once."""
    rows = cases.rows
    assert rows.lesions is not None
    assert rows.lesions.true is not None
    if rows.lesions.true.missed.value.isnan().all():
        raise ProblemError(_NO_TRUE_MASKS)
    found, case_rows = every_lesion(rows)
    kept = where(found.has_truth & ~cases.is_duplicate()[case_rows])
    units = {name: metric.unit for name, metric in settings.lesion_metrics(int(rows.lesions.dims.max())).items()}
    return LesionCalibration(case_rows[kept], selected(found.values, kept), units, bool(found.has_band[kept].all()))


def bound_lesions(cases: Cases, calibration: Calibration, alpha: Alpha) -> LesionIntervals:
    rows = cases.rows
    assert calibration.lesions is not None
    assert rows.lesions is not None
    units = calibration.lesions.units
    found, case_rows = every_lesion(rows)
    if found.values.keys() != units.keys():
        raise ValueError(f"The calibration is about each lesion's {' and '.join(units)}. Give masks of that kind.")

    def interval_under(rule: SpreadRule, name: str) -> Interval:
        betas = lesion_betas(calibration, name, alpha, cases.groups, rule)[case_rows]
        spread = _spread(found.values[name], rule)
        return Interval(spread.estimate, *LINEAR.interval(spread, betas), units[name], alpha)

    rule = usual_rule(calibration)
    intervals = {name: interval_under(rule, name) for name in units}
    if rule is SpreadRule.WITH_BAND and not found.has_band.all():
        # A lesion with no band meets the scores that the calibration's lesions have without theirs.
        for name, interval in intervals.items():
            plain = interval_under(SpreadRule.FLOOR_ALONE, name)
            interval.lower = torch.where(found.has_band, interval.lower, plain.lower)
            interval.upper = torch.where(found.has_band, interval.upper, plain.upper)

    predicted = LesionIntervals(
        intervals=intervals,
        case_names=cases.names,
        case_loaders=rows.position.loader,
        case_rows=case_rows,
        scans=found.scans,
        number=found.number,
        centre=found.centre,
        centre_mm=found.centre_mm,
        dims=int(rows.lesions.dims.max()),
        has_affine=bool(rows.lesions.has_affine.any()),
    )
    if (true := rows.lesions.true) is not None:
        predicted.truths = {name: found.values[name].truth for name in units}
        predicted.missed_shares = true.missed.value / true.count
        predicted.split_cp = {name: interval_under(SpreadRule.ONE_MARGIN, name) for name in units}
    return predicted


def usual_rule(calibration: Calibration) -> SpreadRule:
    """The band counts only if every lesion that calibrates has one."""
    assert calibration.lesions is not None
    return SpreadRule.WITH_BAND if calibration.has_logits and calibration.lesions.has_band else SpreadRule.FLOOR_ALONE


def lesion_betas(calibration: Calibration, name: str, alpha: Alpha, groups: Sequence[str], rule: SpreadRule) -> Tensor:
    """The lower and the upper beta for the lesions of a case in each of these groups, as ``(cases, 2)``."""
    key = "lesion betas", name, alpha, rule
    by_group = calibration.once(key, lambda: _betas_by_group(calibration, name, alpha, rule))
    return torch.tensor([by_group.get(group, (torch.inf, torch.inf)) for group in groups], dtype=torch.float64)


def _betas_by_group(
    calibration: Calibration, name: str, alpha: Alpha, rule: SpreadRule
) -> dict[str, tuple[float, float]]:
    assert calibration.lesions is not None
    values, case_rows = calibration.lesions.values[name], calibration.lesions.case_rows
    lower, upper = LINEAR.scores(_spread(values, rule), values.truth)

    def threshold(scores: Tensor, members: Tensor, rate: float | None) -> float:
        return torch.inf if rate is None else hierarchical_quantile(scores[members], case_rows[members], rate)

    betas = {}
    for group, members in rows_by_group(selected(calibration.groups, case_rows)).items():
        if isinstance(alpha, tuple):
            betas[group] = threshold(lower, members, alpha[0]), threshold(upper, members, alpha[1])
        else:
            beta = threshold(lower.maximum(upper), members, alpha)
            betas[group] = beta, beta
    return betas


def _spread(values: LesionValues, rule: SpreadRule) -> LinearInputs:
    sides = values.floor[:, None].expand(-1, 2)
    if rule is SpreadRule.WITH_BAND:
        sides = sides + values.band
    elif rule is SpreadRule.ONE_MARGIN:
        sides = torch.ones_like(sides)
    lowest = torch.zeros_like(values.estimate)
    return LinearInputs(values.estimate, lowest, lowest + torch.inf, down=sides[:, 0], up=sides[:, 1])

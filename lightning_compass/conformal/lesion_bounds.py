"""Calibrating on lesions, and bounding new ones, by hierarchical conformal prediction.

A lesion's interval is its estimate plus or minus beta times its spread, as a case's is. But the case is what is
exchangeable, so beta is a `hierarchical_quantile`, among the cases of the same group that have a predicted lesion.
"""

from collections.abc import Sequence
from dataclasses import dataclass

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
from lightning_compass.measure.responses.intervals import LINEAR, Spread
from lightning_compass.measure.rows import selected, where
from lightning_compass.problems import Problem, ProblemError
from lightning_compass.settings import Settings

_NO_TRUE_MASKS = Problem(
    "No calibration case has a true mask for its lesions.",
    callback="Let target= return the masks, in a mapping under the key 'lesions'. With case=, every scan needs one.",
    arrays="Give the masks, in a mapping under the key 'lesions'. With case=, every scan needs one.",
    command="Save the labels on their predictions' grids.",
)


@dataclass
class LesionResults:
    """The last two fields are for a test.

    Attributes:
        split_cp: The intervals with one margin for all lesions, which is hierarchical too.
        missed_shares: Each case's share of its true lesions that were missed; NaN if it has none.
    """

    predicted: LesionIntervals
    split_cp: dict[str, Interval]
    missed_shares: Tensor | None


def calibrate_lesions(cases: Cases, settings: Settings) -> LesionCalibration:
    """Keep the lesions of the cases that have a true mask. A repeated case is kept once."""
    rows = cases.rows
    assert settings.lesions is not None
    assert rows.lesions is not None
    assert rows.lesions.true is not None
    counts = ~rows.lesions.true.missed.value.isnan() & ~cases.is_duplicate()
    if not counts.any():
        raise ProblemError(_NO_TRUE_MASKS)
    found, case_rows = every_lesion(rows)
    kept = where(counts[case_rows])
    metrics = settings.lesions.metrics_beside(settings.metrics, dims=3 if "volume" in found.values else 2)
    units = {name: metric.unit for name, metric in metrics.items()}
    return LesionCalibration(case_rows[kept], selected(found.values, kept), units)


def bound_lesions(cases: Cases, calibration: Calibration, alpha: Alpha) -> LesionResults:
    rows = cases.rows
    assert calibration.lesions is not None
    assert rows.lesions is not None
    units = calibration.lesions.units
    found, case_rows = every_lesion(rows)
    if found.values.keys() != units.keys():
        raise ValueError(f"The calibration is about each lesion's {' and '.join(units)}. Give masks of that kind.")

    def intervals(has_one_margin: bool) -> dict[str, Interval]:
        by_metric = {}
        for name, unit in units.items():
            betas = lesion_betas(calibration, name, alpha, cases.groups, has_one_margin)[case_rows]
            spread = _spread(found.values[name], calibration.has_scores, has_one_margin)
            by_metric[name] = Interval(spread.estimate, *LINEAR.interval(spread, betas), unit, alpha)
        return by_metric

    predicted = LesionIntervals(
        intervals=intervals(has_one_margin=False),
        case_names=cases.names,
        case_rows=case_rows,
        scans=found.scans,
        number=found.number,
        centre=found.centre,
        centre_mm=found.centre_mm,
        dims=int(rows.lesions.dims.max()),
        has_affine=bool(rows.lesions.has_affine.any()),
    )
    if (true := rows.lesions.true) is None:
        return LesionResults(predicted, {}, None)
    predicted.truths = {name: found.values[name].truth for name in units}
    return LesionResults(predicted, intervals(has_one_margin=True), true.missed.value / true.count)


def lesion_betas(
    calibration: Calibration, name: str, alpha: Alpha, groups: Sequence[str], has_one_margin: bool = False
) -> Tensor:
    """The lower and the upper beta for the lesions of a case in each of these groups, as ``(cases, 2)``."""
    key = "lesion betas", name, alpha, has_one_margin
    by_group = calibration.once(key, lambda: _betas_by_group(calibration, name, alpha, has_one_margin))
    return torch.tensor([by_group.get(group, (torch.inf, torch.inf)) for group in groups], dtype=torch.float64)


def _betas_by_group(
    calibration: Calibration, name: str, alpha: Alpha, has_one_margin: bool
) -> dict[str, tuple[float, float]]:
    assert calibration.lesions is not None
    values, case_rows = calibration.lesions.values[name], calibration.lesions.case_rows
    lower, upper = LINEAR.scores(_spread(values, calibration.has_scores, has_one_margin), values.truth)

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


def _spread(values: LesionValues, has_scores: bool, has_one_margin: bool) -> Spread:
    """A calibration without scores leaves the band out, also for new lesions that have one."""
    sides = values.floor[:, None].expand(-1, 2)
    if has_one_margin:
        sides = torch.ones_like(sides)
    elif has_scores:
        sides = sides + values.band
    lowest = torch.zeros_like(values.estimate)
    return Spread(values.estimate, lowest, lowest + torch.inf, down=sides[:, 0], up=sides[:, 1])

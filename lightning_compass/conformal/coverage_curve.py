"""The coverage that a test's cases would have had at other miss rates.

Each point comes from the code that makes the real intervals, with the same groups, weights and confidence level.
"""

from collections.abc import Iterator
from dataclasses import replace

from lightning_compass.conformal.bounding import Bounder
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.cases import Cases
from lightning_compass.conformal.quantiles import Alpha, list_miss_rates, map_rates, promised_coverage
from lightning_compass.conformal.results import CoverageCurve
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.settings import Settings

_MISS_RATES = (0.5, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02)
"""The points of every curve, to which the user's own rate is added."""


def compute_coverage_curves(
    cases: Cases, calibration: Calibration, settings: Settings, may_be_cropped: bool
) -> dict[str, CoverageCurve]:
    """Compute a curve for each metric, and for the lesions' metrics under ``"lesions/<metric>"``.

    Args:
        cases: The cases of a test, with their truths.
        calibration: The calibration that gives them their intervals.
        settings: The user's settings, whose ``alpha`` is one of the points.
        may_be_cropped: Apply `Bounder.lift_limits_of_cropped_masks`, as for the real intervals.
    """
    if settings.needs_curves:  # their bounds at another alpha would take another pass of the network
        return {}
    curves: dict[str, CoverageCurve] = {}
    for alpha in _list_alphas(settings.alpha):
        other_settings = replace(settings, alpha=alpha)
        bounder = Bounder(calibration, other_settings)
        bounded_cases = bounder.lift_limits_of_cropped_masks(cases) if may_be_cropped else cases
        for name, bounds in bounder.compute_bounds(bounded_cases).items():
            truth = cases.truths[name]
            is_covered = (bounds.lower <= truth) & (truth <= bounds.upper)
            observed = float(is_covered[~cases.missing[name]].double().mean())
            curves.setdefault(name, []).append((promised_coverage(other_settings.alpha_of(name)), observed))
        lesions = bounder.compute_lesion_intervals(cases)
        if lesions is not None:
            for name in lesions.truths:
                observed = float(lesions.compute_coverage_by_case(name).nanmean())
                curves.setdefault(f"{LESIONS}/{name}", []).append((promised_coverage(alpha), observed))
    return curves


def _list_alphas(alpha: Alpha) -> Iterator[Alpha]:
    """Yield the curve's alphas, from the highest miss rate to the lowest. A pair's two sides keep their shares.

    >>> list(_list_alphas((0.02, 0.08)))[-3:]
    [(0.02, 0.08), (0.01, 0.04), (0.004, 0.016)]
    """
    users_rate = round(sum(list_miss_rates(alpha)), 12)

    def scale_pair(rate: float) -> Alpha:
        return map_rates(lambda side_rate: round(side_rate * rate / users_rate, 12), alpha)

    for rate in sorted({*_MISS_RATES, users_rate}, reverse=True):
        if rate == users_rate:
            yield alpha
        elif isinstance(alpha, tuple):
            yield scale_pair(rate)
        else:
            yield rate

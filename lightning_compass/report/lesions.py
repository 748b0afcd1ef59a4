"""Telling of the lesions: their logged values, and their lines in a calibration's summary.

Every mean is taken within each case and then across the cases, since that is what the promise is about.
"""

from collections.abc import Iterator

from torch import Tensor

from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.guarantee import EVERYONE
from lightning_compass.conformal.lesion_bounds import choose_lesion_spread_formula, compute_lesion_betas
from lightning_compass.conformal.lesion_results import LesionIntervals
from lightning_compass.conformal.luck import compute_expected_coverage
from lightning_compass.conformal.quality import compute_interval_scores
from lightning_compass.conformal.quantiles import Alpha
from lightning_compass.metrics.lesions import LESIONS, MISSED_LESIONS
from lightning_compass.report.numbers import format_by_group
from lightning_compass.settings import Settings

MAY_NOT_BE_THERE = "a false lesion has a true size of 0, so a lower bound of 0 means that the lesion may not be there"


def describe_lesion_promise(settings: Settings) -> str:
    """Say what the lesions' promise is about, for the middle of a sentence."""
    unit = "scan" if settings.case is None else "case"
    return (
        f"the promise is about a randomly chosen predicted lesion of a new {unit} that has one, and not about the "
        "share of a table's rows"
    )


def compute_lesion_betas_by_key(calibration: Calibration, alpha: Alpha) -> dict[str, Tensor]:
    """Return the lesions' betas for each calibration case, as ``(cases, 2)``, under the names in the logged keys."""
    if calibration.lesions is None:
        return {}
    groups = calibration.groups
    formula = choose_lesion_spread_formula(calibration)
    names = calibration.lesions.units
    return {f"{LESIONS}/{name}": compute_lesion_betas(calibration, name, alpha, groups, formula) for name in names}


def compute_lesion_figures(lesions: LesionIntervals, alpha: Alpha) -> dict[str, Tensor]:
    """Return a test's logged keys, each with a value for each case. That is NaN for a case that says nothing of it."""
    figures = {}
    for name, truth in lesions.truths.items():
        start = f"compass/{LESIONS}/{name}"
        figures[f"{start}/coverage"] = lesions.compute_coverage_by_case(name)
        for prefix, interval in (("", lesions.intervals[name]), ("split_cp_", lesions.split_cp[name])):
            scores = compute_interval_scores(interval.lower, interval.upper, truth, alpha)
            figures[f"{start}/{prefix}width"] = lesions.average_by_case(interval.width)
            figures[f"{start}/{prefix}interval_score"] = lesions.average_by_case(scores)
    assert lesions.missed_shares is not None
    figures[f"compass/{LESIONS}/false_share"] = lesions.compute_false_shares()
    figures[f"compass/{LESIONS}/missed_share"] = lesions.missed_shares
    return figures


def about_calibrated_lesions(calibration: Calibration, settings: Settings) -> Iterator[str]:
    """Yield the summary's lines about the lesions, if they were calibrated."""
    lesions = calibration.lesions
    if lesions is None or settings.lesions is None:
        return
    cases = calibration.count_cases_with_lesions()
    classes = next(iter(settings.lesion_metrics(dims=2).values())).regions[0].classes
    structure = "" if classes is None or settings.structures else f" of class {' and '.join(map(str, classes))}"
    yield f"  {LESIONS}{structure}: {len(lesions.case_rows):,} predicted in {cases.total()} cases"
    yield f"    they are {settings.lesions.describe()}"
    yield f"    {describe_lesion_promise(settings)}"
    yield f"    {MAY_NOT_BE_THERE}"

    groups = sorted(cases) or sorted(calibration.group_sizes)
    for name, unit in lesions.units.items():
        betas = compute_lesion_betas(
            calibration, name, settings.alpha, groups, choose_lesion_spread_formula(calibration)
        )
        sides = betas if isinstance(settings.alpha, tuple) else betas[:, :1]
        yield f"    {name} ({unit}): beta = {format_by_group(sides, groups)}"
        if (spacing := calibration.spacings.get(f"{LESIONS}/{name}")) is not None:
            yield f"      spacing {spacing}"
    for group in sorted(cases):
        _, low, high = compute_expected_coverage(cases[group], settings.alpha, None)
        whose = "" if group == EVERYONE else f" for {group}"
        yield f"    nine in ten calibrations on {cases[group]} such cases{whose} cover about {low:.0%} to {high:.0%}"

    groups = sorted(calibration.group_sizes)
    bounds = calibration.compute_betas(settings.alpha, settings.guarantee, groups, None)[MISSED_LESIONS][:, 1:].floor()
    yield f"  {MISSED_LESIONS}, which the mask does not touch: at most {format_by_group(bounds, groups)}"

"""Single numbers in which new cases differ from the calibration's, and which a user can check.

One is a metric's estimate. The others are the *signs* that the spreads follow: the image's contrast, and the members'
disagreement. The wrong images, or a copy of the predictions as a member, change the widths while the estimates look as
usual. So a calibration keeps its cases' signs, and `warn_of_changed_signs` compares those of new cases with them.
"""

from collections import Counter
from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import Calibration, mark_first_readings
from lightning_compass.conformal.cases import Cases
from lightning_compass.conformal.novelty import FALSE_ALARM_RATE
from lightning_compass.measure.boundaries import COMPARED_FACES, compute_mean_contrast
from lightning_compass.problems import Problem

# The keys of `Calibration.signs`, which are stored.
_CONTRAST = "contrast"
_DISAGREEMENT = "disagreement"

_MIN_COMPARED = 3
"""The fewest values on each side that are compared."""

_FINDING_AND_REMEDY = {
    _CONTRAST: (
        "These images have another contrast at the masks' boundaries than the calibration's",
        "Check that they are the same kind of scans, or do without them.",
    ),
    _DISAGREEMENT: (
        "These members disagree with the predictions by another share than the calibration's did",
        "Check that they are the same networks' masks.",
    ),
}


def compute_signs(cases: Cases, uses_contrast: bool, members: int) -> dict[str, Tensor]:
    """Compute the signs that the spreads of a calibration's cases follow, for it to keep."""
    signs = {}
    if uses_contrast:
        signs[_CONTRAST] = _compute_sign(cases, _CONTRAST)
    if members > 0:
        signs[_DISAGREEMENT] = _compute_sign(cases, _DISAGREEMENT)
    return signs


def warn_of_changed_signs(calibration: Calibration, cases: Cases) -> Iterator[Problem]:
    """Warn of each sign that is distributed otherwise among new cases than in the calibration.

    Only the new cases' largest group is compared, since another mix of groups does no harm.
    """
    if not calibration.signs or calibration.weighting is not None or len(cases.rows) < _MIN_COMPARED:
        return
    largest_group, _ = Counter(cases.groups).most_common(1)[0]
    for kind, stored in calibration.signs.items():
        if kind == _CONTRAST and "image" in cases.rows.features:  # then the warning of unlike cases sees the images
            continue
        old = _select_independent(largest_group, stored, calibration.groups, calibration.input_codes)
        new = _select_independent(largest_group, _compute_sign(cases, kind), cases.groups, cases.input_codes())
        if do_distributions_differ(old, new):
            finding, remedy = _FINDING_AND_REMEDY[kind]
            yield Problem(
                f"{finding}: the middle half spans {_describe_quartiles(new)}, against {_describe_quartiles(old)}. The "
                f"widths follow it, so the intervals may cover less than they promise. {remedy}"
            )


def describe_changed_estimates(calibration: Calibration, cases: Cases) -> str:
    """Write a sentence, after a space, about the first metric whose estimates have clearly changed. It may be empty."""
    for name, inputs in cases.linear_inputs.items():
        old = calibration.scores[name].estimate
        new = inputs.estimate
        if not inputs.is_dice and do_distributions_differ(old, new):
            unit = f" {calibration.scores[name].unit}".rstrip()
            return (
                f" The middle half of their estimates of {name!r} spans {_describe_quartiles(new)}{unit}, and that of "
                f"the calibration's {_describe_quartiles(old)}{unit}."
            )
    return ""


def do_distributions_differ(old: Tensor, new: Tensor) -> bool:
    """Whether a Kolmogorov-Smirnov test tells the finite values of two samples apart.

    >>> values = torch.arange(20.0)
    >>> do_distributions_differ(values, values + 1), do_distributions_differ(values, values + 15)
    (False, True)
    """
    old = old[old.isfinite()]
    new = new[new.isfinite()]
    if min(len(old), len(new)) < _MIN_COMPARED:
        return False
    from scipy.stats import ks_2samp  # slow to import

    return bool(ks_2samp(old.numpy(), new.numpy()).pvalue <= FALSE_ALARM_RATE)


def _compute_sign(cases: Cases, kind: str) -> Tensor:
    """Compute one number for each case, over all its metrics. It is NaN for a case that has none."""
    measurements = cases.rows.measurements.values()
    if kind == _DISAGREEMENT:  # as a share of the estimate
        shares = torch.stack([metric.disagreement.sum(1) / metric.estimate.abs() for metric in measurements])
        return shares.masked_fill(shares.isinf(), torch.nan).nanmean(0)
    boundary = torch.stack([metric.boundary for metric in measurements]).sum(0)
    is_unknown = cases.rows.lacks_contrast | (boundary[:, COMPARED_FACES] == 0)
    return compute_mean_contrast(boundary).masked_fill(is_unknown, torch.nan)


def _select_independent(group: str, values: Tensor, groups: list[str], input_codes: Tensor) -> Tensor:
    """Select the values of one group's cases, with one reading of each."""
    is_in_group = torch.tensor([case_group == group for case_group in groups])
    values = values[is_in_group]
    return values[mark_first_readings(input_codes[is_in_group], values)]


def _describe_quartiles(values: Tensor) -> str:
    known = values[values.isfinite()]
    return f"{float(known.quantile(0.25)):.4g} to {float(known.quantile(0.75)):.4g}"

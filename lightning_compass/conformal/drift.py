"""Single numbers in which new cases differ from the calibration's, and which a user can check.

Two of them are the signs that the spreads follow: the image's contrast, and the members' disagreement. The wrong
images, or a copy of the predictions as a member, change the widths while the estimates look as usual.
"""

from collections import Counter
from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import Calibration, first_readings
from lightning_compass.conformal.cases import Cases
from lightning_compass.conformal.novelty import FALSE_ALARMS_EACH
from lightning_compass.measure.boundaries import COMPARED_FACES, mean_contrast
from lightning_compass.problems import Problem

_CONTRAST, _DISAGREEMENT = "contrast", "disagreement"
_FEWEST_COMPARED = 3
# What has changed, and what to check.
_WORDING = {
    _CONTRAST: (
        "These images have another contrast at the masks' boundaries than the calibration's",
        "Check that they are the same kind of scans, or do without them.",
    ),
    _DISAGREEMENT: (
        "These members disagree with the predictions by another share than the calibration's did",
        "Check that they are the same networks' masks.",
    ),
}


def signs_to_keep(cases: Cases, uses_contrast: bool, members: int) -> dict[str, Tensor]:
    """Those of a calibration's cases that its spreads follow."""
    is_used = {_CONTRAST: uses_contrast, _DISAGREEMENT: members > 0}
    return {kind: _sign_of(cases, kind) for kind in is_used if is_used[kind]}


def changed_signs(calibration: Calibration, cases: Cases) -> Iterator[Problem]:
    """Only the largest group is compared, since another mix of groups does no harm."""
    if not calibration.signs or calibration.weighting is not None or len(cases.rows) < _FEWEST_COMPARED:
        return
    ((group, _),) = Counter(cases.groups).most_common(1)
    for kind, stored in calibration.signs.items():
        if kind == _CONTRAST and "image" in cases.rows.features:  # then the warning of unlike cases sees the images
            continue
        old = _independent_in(group, stored, calibration.groups, calibration.input_codes)
        new = _independent_in(group, _sign_of(cases, kind), cases.groups, cases.input_codes())
        if differ(old, new):
            change, remedy = _WORDING[kind]
            yield Problem(
                f"{change}: the middle half spans {_middle_half(new)}, against {_middle_half(old)}. The widths follow "
                f"it, so the intervals may cover less than they promise. {remedy}"
            )


def describe_moved_estimate(calibration: Calibration, cases: Cases) -> str:
    """A sentence about the first metric whose estimates have clearly moved; empty if none has."""
    for name, spread in cases.spreads.items():
        old, new = calibration.scores[name].estimate, spread.estimate
        if not spread.is_dice and differ(old, new):
            unit = f" {calibration.scores[name].unit}".rstrip()
            return (
                f" The middle half of their estimates of {name!r} spans {_middle_half(new)}{unit}, and that of the "
                f"calibration's {_middle_half(old)}{unit}."
            )
    return ""


def differ(old: Tensor, new: Tensor) -> bool:
    """By a Kolmogorov-Smirnov test of the values that are known."""
    old, new = old[old.isfinite()], new[new.isfinite()]
    if min(len(old), len(new)) < _FEWEST_COMPARED:
        return False
    from scipy.stats import ks_2samp

    return bool(ks_2samp(old.numpy(), new.numpy()).pvalue <= FALSE_ALARMS_EACH)


def _sign_of(cases: Cases, kind: str) -> Tensor:
    """One number a case, over all its metrics; NaN where it has none."""
    measurements = cases.rows.measurements.values()
    if kind == _DISAGREEMENT:
        shares = torch.stack([each.disagreement.sum(1) / each.estimate.abs() for each in measurements])
        return shares.masked_fill(shares.isinf(), torch.nan).nanmean(0)
    boundary = torch.stack([each.boundary for each in measurements]).sum(0)
    is_unknown = cases.rows.lacks_contrast | (boundary[:, COMPARED_FACES] == 0)
    return mean_contrast(boundary).masked_fill(is_unknown, torch.nan)


def _independent_in(group: str, values: Tensor, groups: list[str], input_codes: Tensor) -> Tensor:
    is_in_group = torch.tensor([own == group for own in groups])
    values = values[is_in_group]
    return values[first_readings(input_codes[is_in_group], values)]


def _middle_half(values: Tensor) -> str:
    known = values[values.isfinite()]
    return f"{float(known.quantile(0.25)):.4g} to {float(known.quantile(0.75)):.4g}"

"""Recognising calibration cases among those of a test, or among saved new cases.

They set the thresholds themselves, so they are covered at the promised rate whatever new cases would be.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_compass._wording import listed
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.cases import Cases
from lightning_compass.measure.identity import BLANK
from lightning_compass.measure.rows import where
from lightning_compass.problems import Problem


def find_reused_rows(calibration: Calibration, cases: Cases, has_calibrated: Tensor, has_files: bool) -> list[int]:
    """A file's name or an image is proof. An id or a mask counts only if the truths agree too.

    That is because ids may start afresh in each data set, and two patients may have the same mask.

    Args:
        calibration: That which is applied.
        cases: Those that it is applied to.
        has_calibrated: Which of them have a fingerprint that the calibration knows.
        has_files: They were read from files, and so are known by their names.
    """
    rows = where(has_calibrated).tolist()
    if has_files or _are_known_by_images(cases):
        return rows

    known = calibration.fingerprints[calibration.fingerprints != BLANK]
    if len(known.unique()) < len(known):  # masks of this kind do repeat by chance
        return []
    fingerprints = cases.as_new_cases().fingerprints
    return [row for row in rows if _has_the_same_truths(calibration, cases, row, fingerprints[row])]


def describe_reused_rows(cases: Cases, rows: list[int], has_files: bool) -> Iterator[Problem]:
    """A warning, unless there are none."""
    if not rows:
        return
    if has_files:
        sign = "names"
    elif _are_known_by_images(cases):
        sign = "images"
    else:
        sign = "masks and truths" if cases.rows.case_ids is None else "ids and truths"
    names = cases.names
    advice = " Leave them out of the test, whose coverage they make look right." if cases.truths else ""
    yield Problem(
        f"{len(rows)} cases have the {sign} of cases that calibrated: {listed([names[row] for row in rows])}. The "
        f"promise is about new cases, and does not hold for those.{advice}"
    )


def _are_known_by_images(cases: Cases) -> bool:
    return cases.rows.case_ids is None and bool((cases.rows.identity.image != BLANK).any())


def _has_the_same_truths(calibration: Calibration, cases: Cases, row: int, fingerprint: Tensor) -> bool:
    known_row = int(where(calibration.fingerprints == fingerprint)[0])
    # Two healthy patients have the same truths too, and those are 0.
    truths = torch.stack([cases.truths[name][row] for name in cases.truths])
    known_truths = torch.stack([calibration.scores[name].truth[known_row] for name in cases.truths])
    return bool(truths.nan_to_num().any()) and torch.allclose(truths, known_truths, equal_nan=True)

"""Recognising calibration cases among those of a test, or among saved new cases.

They set the betas themselves, so they are covered at the promised rate whatever new cases would be.
"""

import torch
from torch import Tensor

from lightning_compass._wording import list_names
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.cases import Cases
from lightning_compass.measure.identity import BLANK, find_repeats
from lightning_compass.measure.measurements import Evidence
from lightning_compass.measure.rows import find_rows
from lightning_compass.problems import Problem

_MAX_REPEATED_SHARE = 0.1
"""If a larger share of the calibration's masks repeat each other, masks of this kind agree by chance."""


def find_reused_rows(
    calibration: Calibration, cases: Cases, has_calibrated: Tensor, evidence: Evidence
) -> tuple[list[int], list[Problem]]:
    """Find the cases that calibrated, or whose patients did. Return their rows, and the warnings about them.

    A file's name or an image is proof. An id or a mask counts only if the truths agree too, since ids may start afresh
    in each data set, and two patients may have the same mask.

    Args:
        calibration: The calibration that is applied.
        cases: The cases that it is applied to.
        has_calibrated: Which of them have a fingerprint that the calibration knows.
        evidence: What measuring them showed.
    """
    rows = find_rows(has_calibrated).tolist()
    has_ids = cases.rows.case_ids is not None
    if evidence.has_files:
        proof = "names"
    elif not has_ids and (cases.rows.identity.image != BLANK).any():
        proof = "images"
    else:
        proof = "ids and truths" if has_ids else "masks and truths"
        rows = _confirm_by_truths(calibration, cases, rows)
    of_known_patients = {row for row, name in enumerate(cases.names) if name in evidence.of_calibrated_patients}
    other_scans = sorted(of_known_patients.difference(rows))

    problems = []
    if rows:
        problems.append(_describe_reuse(cases, rows, f"have the {proof} of cases that calibrated"))
    if other_scans:
        problems.append(_describe_reuse(cases, other_scans, "are other scans of patients who calibrated"))
    return sorted(rows + other_scans), problems


def _describe_reuse(cases: Cases, rows: list[int], finding: str) -> Problem:
    names = cases.names
    advice = " Leave them out of the test, whose coverage they make look right." if cases.truths else ""
    return Problem(
        f"{len(rows)} cases {finding}: {list_names([names[row] for row in rows])}. The promise is about new cases, and "
        f"does not hold for those.{advice}"
    )


def _confirm_by_truths(calibration: Calibration, cases: Cases, rows: list[int]) -> list[int]:
    """Keep those of the rows that have the truths of a calibration case with their fingerprint."""
    if not rows:
        return []
    known_fingerprints = calibration.fingerprints
    repeated_share = find_repeats(known_fingerprints[known_fingerprints != BLANK]).double().mean()
    if repeated_share > _MAX_REPEATED_SHARE:
        return []
    fingerprints = cases.as_new_cases().fingerprints
    truths = torch.stack(list(cases.truths.values()), dim=1)
    known_truths = torch.stack([calibration.scores[name].truth for name in cases.truths], dim=1)
    confirmed = []
    for row in rows:
        candidates = known_truths[known_fingerprints == fingerprints[row]]
        has_match = torch.isclose(candidates, truths[row], equal_nan=True).all(1).any()
        if has_match and truths[row].nan_to_num().any():  # two healthy patients have the same truths too
            confirmed.append(row)
    return confirmed

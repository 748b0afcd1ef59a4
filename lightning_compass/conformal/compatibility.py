"""Checking that plain predictions are of the kind that a calibration was made from.

The callback checks its own source, by the network's weights and behaviour. Plain predictions show less, but what they
do show must agree: a beta means nothing for spreads that were found in another way. The `Calibrator` calls these
checks. The main one is `conform_to_calibration`, once new cases have been measured.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch

from lightning_compass._wording import list_names
from lightning_compass.conformal.applying import check_outline_unit
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.measure.given.saved import check_same_labels
from lightning_compass.measure.measurements import Evidence, Measurements
from lightning_compass.measure.responses.directions import DirectionsByMetric
from lightning_compass.metrics.maps import BRIGHT
from lightning_compass.problems import Problem, ProblemError
from lightning_compass.settings import Settings, describe_differences
from lightning_compass.store.behaviour import Conventions
from lightning_compass.store.state import State


def check_needs_no_network(settings: Settings) -> None:
    """Refuse a layer or a response that only the callback can serve."""
    if settings.needs_network:
        what = f"layer={settings.layer!r}" if settings.layer is not None else f"response={settings.response!r}"
        raise ValueError(
            f"With {what} the intervals need the network itself, and plain predictions cannot stand for it. Use the "
            "callback, or a Calibrator of its own that is calibrated on such predictions."
        )


def check_usual_threshold(state: State) -> None:
    """Refuse a callback's calibration whose step binarises its logits at a threshold of its own."""
    has_own_threshold = state.behaviour is not None and state.behaviour.has_own_threshold
    if state.has_logits and has_own_threshold:
        raise ValueError(
            "The calibration is about a step that binarises its logits at a threshold of its own, and plain "
            "predictions cannot stand for that step. Use the callback, or a Calibrator that is calibrated on such "
            "predictions."
        )


def check_same_settings(measurements: Measurements, settings: Settings, directions: DirectionsByMetric) -> None:
    """Refuse measurements that were made under other settings, or with other probes and floors."""
    changed = describe_differences(measurements.made_with, settings.measuring_identity())
    if changed:
        raise ValueError(f"These Measurements were made under other settings ({changed}). Measure the cases again.")
    if _list_probes_and_floors(measurements.directions) != _list_probes_and_floors(directions):
        raise ValueError("These Measurements were made with other directions. Measure the cases again.")


def choose_conventions_for_new_cases(state: State, calibration: Calibration) -> Conventions:
    """Choose the conventions under which new cases are measured, to match what the calibration's cases had."""
    return replace(
        state.conventions,
        counts_members=state.conventions.counts_members and calibration.members != 0,
        outlines_in_pixels=any(scores.unit == "px" for scores in calibration.outlines.values()),
    )


def check_members(calibration: Calibration, members: int) -> None:
    """Refuse cases with another number of members than the calibration's, since fewer masks agree more often.

    A calibration that had no members does not read them, and so accepts any number.
    """
    if not calibration.members or members == calibration.members:
        return
    problem = Problem(
        f"The calibration was made with {calibration.members} member(s), which are other masks of each case, and "
        f"these cases have {members or 'none'}.",
        arrays="Give each Prediction the same networks' masks as its members=, or calibrate without them.",
        command="Give --members once for each of the same networks, or calibrate without it.",
    )
    raise ProblemError(problem)


def conform_to_calibration(measurements: Measurements, state: State, calibration: Calibration) -> Measurements:
    """Return the measurements as the calibration can use them, ignoring logits, members and images that it lacked.

    Raises:
        ValueError: The cases bring less than the calibration needs, or were measured in another way.
    """
    rows = measurements.rows
    evidence = measurements.evidence
    has_logits = not rows.lacks_logits.any()
    if state.has_logits and not has_logits:
        raise ValueError("The calibration was made with logits, and these cases have none. Measure them with theirs.")
    check_members(calibration, evidence.members)
    if _reduce_to_spread_rules(measurements.conventions) != _reduce_to_spread_rules(state.conventions):
        raise ValueError("The calibration is from an earlier release. Measure the cases with its own Calibrator.")
    if state.arrays is not None:
        check_same_labels(evidence.structures, "these files", state.arrays.structures, "the calibration's")

    is_outlined_alike = has_logits == state.has_logits
    for name, outline in rows.outlines.items():
        check_outline_unit(calibration, name, bool(outline.is_physical.all()))
        if calibration.outlines[name].unit == "px" and outline.is_physical.any():
            is_outlined_alike = False
    if rows.outlines and not is_outlined_alike:
        raise ValueError("These outlines were not measured as the calibration's were. Give test the predictions.")

    if not state.has_logits:
        rows = replace(rows, lacks_logits=torch.ones_like(rows.lacks_logits))
    problems = evidence.problems | set(_warn_of_new_labels(evidence, state))
    conventions = replace(
        measurements.conventions,
        counts_members=choose_conventions_for_new_cases(state, calibration).counts_members,
        uses_contrast=state.conventions.uses_contrast,
    )
    return replace(measurements, rows=rows, evidence=replace(evidence, problems=problems), conventions=conventions)


def _warn_of_new_labels(evidence: Evidence, state: State) -> Iterator[Problem]:
    """Warn of labels that the calibration's masks never held, which would otherwise go unmeasured in silence."""
    source = state.folder or state.arrays
    if source is None or source.seen_labels is None:
        return
    seen = set(source.seen_labels)
    measured = seen if state.folder is None else set().union(*state.folder.structures.values())
    if len(measured) == 1:
        seen.add(BRIGHT)  # a bright mask is read as the only structure
    new_labels = [str(label) for label in sorted(evidence.labels - seen)]
    if new_labels:
        files = [file for file, labels in evidence.labels_by_file.items() if not seen.issuperset(labels)]
        yield Problem(
            f"The masks hold the labels [{list_names(new_labels, 20)}], which the calibration's did not, so these are "
            f"not measured. Check that the same network made both. This concerns {list_names(files, 20)}."
        )


def _reduce_to_spread_rules(conventions: Conventions) -> Conventions:
    """Reset the conventions that may differ, so that the rest can be compared.

    Members, images and outlines are checked by what the cases had, and no spread rests on a mask's box.
    """
    return replace(
        conventions, counts_members=True, uses_contrast=True, outlines_in_pixels=False, trusts_every_box=False
    )


def _list_probes_and_floors(directions_by_metric: DirectionsByMetric) -> list[tuple[float, float]]:
    return [(directions.probe, directions.floor) for directions in directions_by_metric.values()]

"""New cases whose predicted structure is empty, or touches the scan's edge, where the calibration had few such cases.

The guarantee is an average over cases. It says next to nothing about a kind of case that hardly occurs in that average,
and these two kinds are often failures: nothing was segmented, or the scan ends inside the organ.
"""

from collections.abc import Iterator, Mapping

from torch import Tensor

from lightning_compass._wording import list_names
from lightning_compass.conformal.calibration import Calibration, StructureCounts
from lightning_compass.conformal.cases import Cases
from lightning_compass.measure.boundaries import EDGE_FACES, FACES
from lightning_compass.measure.rows import MetricRows, Rows, find_rows
from lightning_compass.metrics.size import Size
from lightning_compass.problems import Problem
from lightning_compass.settings import Settings

_RARE_SHARE = 0.05
"""The share of calibration cases under which a kind of case is rare."""
_MIN_CASES = 9
"""With fewer, nothing can be called rare."""
_MAX_NAMED = 50
"""The most cases that a warning lists."""


def count_odd_structures(cases: Cases) -> dict[str, StructureCounts]:
    """Count for each metric how often its structure is empty or at the edge, for a calibration to keep."""
    counts = {}
    for name, measurement in cases.rows.measurements.items():
        empty = int(_is_empty(measurement).sum())
        at_edge = int(_is_at_edge(measurement).sum())
        counts[name] = StructureCounts(len(cases.rows), empty, at_edge)
    return counts


def warn_of_odd_structures(calibration: Calibration, settings: Settings, cases: Cases) -> Iterator[Problem]:
    """Yield one warning for each of the two kinds that occurs, with the names of its cases."""
    empty, at_edge = find_odd_structures(calibration, settings, cases.rows)
    rare = f"That held for under {_RARE_SHARE:.0%} of the calibration cases, so the intervals may well miss for these."
    empty_cases = _name_cases(cases, empty)
    if empty_cases:
        yield Problem(
            f"The predicted structure is empty in {empty_cases}. {rare} Look at them: the segmentation may have "
            "failed, or the structure may lie outside the scan."
        )
    edge_cases = _name_cases(cases, at_edge)
    if edge_cases:
        yield Problem(
            f"The predicted structure touches the scan's edge in {edge_cases}. {rare} Look at them: an interval does "
            "not include a part that the edge cuts off."
        )


def find_odd_structures(
    calibration: Calibration, settings: Settings, rows: Rows
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """Mark the cases whose structure is empty, and those in which it is at the edge.

    Returns:
        Two dicts of boolean tensors, one for each kind. Each has only the metrics in whose calibration its kind was
        rare.
    """
    empty = {}
    at_edge = {}
    for name, measurement in rows.measurements.items():
        counts = calibration.structure_counts.get(name)
        if counts is not None:
            if _is_rare(counts.empty, counts.cases):
                empty[name] = _is_empty(measurement)
            if _is_rare(counts.at_edge, counts.cases):
                at_edge[name] = _is_at_edge(measurement)
        elif isinstance(settings.metrics[name], Size):  # an earlier release kept only the sizes
            sizes = calibration.scores[name].estimate
            if _is_rare(int((sizes == 0).sum()), len(sizes)):
                empty[name] = _is_empty(measurement)
    return empty, at_edge


def _is_empty(measurement: MetricRows) -> Tensor:
    return measurement.boundary[:, FACES] == 0


def _is_at_edge(measurement: MetricRows) -> Tensor:
    return measurement.boundary[:, EDGE_FACES] > 0


def _is_rare(count: int, cases: int) -> bool:
    """Whether a kind of case is rare, if ``count`` of the calibration's ``cases`` were of it.

    The new case counts too, as in a conformal p-value. A small set shows only what never happened in it.

    >>> _is_rare(0, 9), _is_rare(1, 20), _is_rare(1, 100)
    (True, False, True)
    """
    if count == 0:
        return cases >= _MIN_CASES
    return count + 1 < _RARE_SHARE * (cases + 1)


def _name_cases(cases: Cases, is_odd_by_metric: Mapping[str, Tensor]) -> str:
    """List the marked cases, as in ``2 of 9 cases: 'a' (liver), 'b' (liver, spleen)``. Return "" if there are none."""
    metrics_by_row: dict[int, list[str]] = {}
    for metric, is_odd in is_odd_by_metric.items():
        for row in find_rows(is_odd).tolist():
            metrics_by_row.setdefault(row, []).append(metric)
    if not metrics_by_row:
        return ""
    names = cases.names
    entries = []
    for row, metrics in sorted(metrics_by_row.items()):
        entry = repr(names[row])
        if len(cases.rows.measurements) > 1:
            entry += f" ({list_names(metrics)})"
        entries.append(entry)
    return f"{len(entries)} of {len(names)} cases: {list_names(entries, _MAX_NAMED)}"

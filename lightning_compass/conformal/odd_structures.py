"""New cases whose predicted structure is empty, or touches the scan's edge, where the calibration had few such cases.

The guarantee is an average over cases. It says next to nothing about a kind of case that hardly occurs in that average,
and these two kinds are often failures: nothing was segmented, or the scan ends inside the organ.
"""

from collections.abc import Iterator, Mapping

from torch import Tensor

from lightning_compass._wording import listed
from lightning_compass.conformal.calibration import Calibration, StructureCounts
from lightning_compass.conformal.cases import Cases
from lightning_compass.measure.boundaries import EDGE_FACES, FACES
from lightning_compass.measure.rows import Measurement, Rows, where
from lightning_compass.metrics.size import Size
from lightning_compass.problems import Problem
from lightning_compass.settings import Settings

_RARE = 0.05
"""The share of calibration cases under which a kind of case is rare."""
_FEWEST_CASES = 9
"""With fewer, nothing can be called rare."""
_MOST_NAMED = 50


def count_odd_structures(cases: Cases) -> dict[str, StructureCounts]:
    """What a calibration keeps of its own cases, for each metric."""
    counts = {}
    for name, measurement in cases.rows.measurements.items():
        empty = int(_is_empty(measurement).sum())
        at_edge = int(_is_at_edge(measurement).sum())
        counts[name] = StructureCounts(len(cases.rows), empty, at_edge)
    return counts


def odd_structures(calibration: Calibration, settings: Settings, cases: Cases) -> Iterator[Problem]:
    """One warning for each kind, with the names of its cases."""
    empty, at_edge = find_odd_structures(calibration, settings, cases.rows)
    rare = f"That held for under {_RARE:.0%} of the calibration cases, so the intervals may well miss for these."
    if named := _name_cases(cases, empty):
        yield Problem(
            f"The predicted structure is empty in {named}. {rare} Look at them: the segmentation may have failed, or "
            "the structure may lie outside the scan."
        )
    if named := _name_cases(cases, at_edge):
        yield Problem(
            f"The predicted structure touches the scan's edge in {named}. {rare} Look at them: an interval does not "
            "include a part that the edge cuts off."
        )


def find_odd_structures(
    calibration: Calibration, settings: Settings, rows: Rows
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """Which cases are empty, and which at the edge, for each metric in whose calibration that was rare."""
    empty, at_edge = {}, {}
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


def _is_empty(measurement: Measurement) -> Tensor:
    return measurement.boundary[:, FACES] == 0


def _is_at_edge(measurement: Measurement) -> Tensor:
    return measurement.boundary[:, EDGE_FACES] > 0


def _is_rare(count: int, cases: int) -> bool:
    """The new case counts too, as in a conformal p-value. A small set shows only what never happened in it."""
    if count == 0:
        return cases >= _FEWEST_CASES
    return count + 1 < _RARE * (cases + 1)


def _name_cases(cases: Cases, is_odd_by_metric: Mapping[str, Tensor]) -> str:
    """Such as ``2 cases: 'a' (liver), 'b' (liver, spleen)``; empty if there are none."""
    metrics_by_row: dict[int, list[str]] = {}
    for metric, is_odd in is_odd_by_metric.items():
        for row in where(is_odd).tolist():
            metrics_by_row.setdefault(row, []).append(metric)
    if not metrics_by_row:
        return ""
    names, has_several = cases.names, len(cases.rows.measurements) > 1
    named = []
    for row, metrics in sorted(metrics_by_row.items()):
        named.append(f"{names[row]!r} ({listed(metrics)})" if has_several else repr(names[row]))
    return f"{len(named)} of {len(names)} cases: {listed(named, _MOST_NAMED)}"

"""Writing the predicted lesions as a table that a spreadsheet opens safely, with a row for each lesion and metric."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning_compass.conformal.lesion_results import LesionIntervals
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.report.interval_table import VERDICT_COLUMNS, list_verdicts
from lightning_compass.report.numbers import round_off_noise
from lightning_compass.report.table_files import make_text_safe, write_table


def write_lesions(path: Path, lesions: LesionIntervals, thresholds: Mapping[str, float]) -> None:
    """Write the columns of `LesionIntervals.to_pandas`, and verdicts if a lesion's metric has a threshold."""
    columns = {heading: column.tolist() for heading, column in lesions.build_columns().items()}
    if any(f"{LESIONS}/{name}" in thresholds for name in lesions.intervals):
        columns |= _build_verdict_columns(lesions, thresholds)
    for bound in ("lower", "upper"):
        columns[bound] = list(map(round_off_noise, columns[bound], columns["estimate"]))

    rows = [list(columns)]
    for values in zip(*columns.values(), strict=True):
        rows.append([_as_cell(value, path) for value in values])
    write_table(path, rows)


def _build_verdict_columns(lesions: LesionIntervals, thresholds: Mapping[str, float]) -> dict[str, list[Any]]:
    """Return the `VERDICT_COLUMNS` in the table's order: by lesion, and within it by metric."""
    by_metric = []
    for name, interval in lesions.intervals.items():
        by_metric.append(list_verdicts(interval, thresholds.get(f"{LESIONS}/{name}")))

    threshold_column = []
    verdict_column = []
    for lesion in range(len(lesions)):
        for metric_thresholds, verdicts in by_metric:
            threshold_column.append(metric_thresholds[lesion])
            verdict_column.append(verdicts[lesion])
    return dict(zip(VERDICT_COLUMNS, (threshold_column, verdict_column), strict=True))


def _as_cell(value: Any, path: Path) -> Any:
    if isinstance(value, str):
        return make_text_safe(value, path)
    if isinstance(value, int):
        return value
    if math.isnan(value):
        return ""
    return round_off_noise(value)

"""The predicted lesions as a table that a spreadsheet opens safely."""

import math
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

from lightning_compass.conformal.lesion_results import LesionIntervals
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.report.interval_table import VERDICT_COLUMNS, list_verdicts
from lightning_compass.report.numbers import without_noise
from lightning_compass.report.table_files import safe_text, write_table


def write_lesions(path: Path, lesions: LesionIntervals, thresholds: Mapping[str, float]) -> None:
    """With the columns of `LesionIntervals.to_pandas`, and verdicts if a lesion's metric has a threshold."""
    columns = {heading: column.tolist() for heading, column in lesions.build_columns().items()}
    own_thresholds = [thresholds.get(f"{LESIONS}/{name}") for name in lesions.intervals]
    if any(threshold is not None for threshold in own_thresholds):
        by_metric = list(map(list_verdicts, lesions.intervals.values(), own_thresholds))
        for position, heading in enumerate(VERDICT_COLUMNS):
            by_lesion = zip(*(own[position] for own in by_metric), strict=True)
            columns[heading] = list(chain.from_iterable(by_lesion))
    for bound in ("lower", "upper"):
        columns[bound] = list(map(without_noise, columns[bound], columns["estimate"]))

    def as_cell(value: Any) -> Any:
        if isinstance(value, str):
            return safe_text(value, path)
        if isinstance(value, int):
            return value
        return "" if math.isnan(value) else without_noise(value)

    rows = zip(*columns.values(), strict=True)
    write_table(path, chain([list(columns)], ([as_cell(value) for value in row] for row in rows)))

"""The report's pictures of saved cases."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from lightning_compass.command.folder_calibrator import FolderCalibrator
from lightning_compass.conformal.results import Interval
from lightning_compass.files.mask_folder import MaskFolder
from lightning_compass.files.scans import read_scan
from lightning_compass.measure.given.grids import as_displayed, on_grid_of
from lightning_compass.problems import BadCase, Shell
from lightning_compass.report.cases import number
from lightning_compass.report.page import Figure
from lightning_compass.report.pictures import picture

_OF_EACH_KIND = 3


def figures_of(calibrator: FolderCalibrator, predictions: MaskFolder, table: Any) -> tuple[list[Figure], list[str]]:
    """Of the latest prediction, with a warning for each that could not be drawn."""
    if calibrator.case is not None:
        return [], ["The report has no pictures, since each of its cases is made of several scans."]
    found = calibrator.latest
    figures, warnings = [], []
    drawable = {name: found.intervals[name] for name in calibrator.settings.units}
    for row, metric, reason in _notable(drawable):
        name, interval = found.names[row], found.intervals[metric]
        try:
            image_path = predictions.image_path(name, calibrator.state.folder)
            scan, masks = calibrator.masks_of(name, predictions[name], table, metric)
            image = on_grid_of(read_scan(image_path).with_dims(len(scan.shape)), scan)
        except BadCase as error:
            warnings.append(f"The report has no picture of {name}: {error.problem.worded(Shell.COMMAND)}")
            continue
        shown = {kind: as_displayed(each, scan) for kind, each in masks.items()}
        steps = shown["own"].axes
        steps = np.ones(len(scan.shape)) if steps is None else np.linalg.norm(steps, axis=0)
        svg, where = picture(
            as_displayed(image, scan).pixels, {kind: each.pixels for kind, each in shown.items()}, steps
        )
        estimate, lower, upper = (
            number(float(each[row])) for each in (interval.estimate, interval.lower, interval.upper)
        )
        caption = f"{name}, {reason}. {metric}: {estimate} {interval.unit} ({lower} to {upper})"
        figures.append(Figure(svg, caption + f"; {where}" * bool(where)))
    return figures, warnings


def _notable(intervals: dict[str, Interval]) -> Iterator[tuple[int, str, str]]:
    """Cases, each with the metric to draw. Widths are set against the metric's usual one, since units differ."""
    names, first = list(intervals), next(iter(intervals.values()))
    assert first.typicality is not None
    widths = torch.stack([each.width / each.width.nanmedian() for each in intervals.values()]).nan_to_num(0)
    shares = torch.stack([each.width / each.estimate.abs() for each in intervals.values()]).nan_to_num(0, 0)
    oddness = torch.stack(
        [(each.estimate - each.estimate.nanmedian()).abs() / each.width for each in intervals.values()]
    )
    reason = "among the widest"
    if (widths.amax(0) <= 1 + 1e-9).all():  # every case has one width
        widths, reason = shares, "among the widest for its size"
    widest = widths.amax(0).argsort(descending=True, stable=True)[:_OF_EACH_KIND].tolist()
    yield from ((row, names[int(widths[:, row].argmax())], reason) for row in widest)
    for row in [row for row in first.typicality.argsort(stable=True).tolist() if row not in widest][:_OF_EACH_KIND]:
        yield row, names[int(oddness[:, row].nan_to_num(0).argmax())], f"typicality {first.typicality[row]:.2g}"

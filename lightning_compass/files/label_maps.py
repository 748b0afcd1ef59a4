"""A saved mask as whole labels, counted once."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from lightning_compass.files.headers import PICTURES
from lightning_compass.files.scans import BadFile, ending_of, read_scan
from lightning_compass.measure.given.scans import LabelScan, for_torch, label_counts
from lightning_compass.measure.truths.mask_values import Levels, structure_labels
from lightning_compass.measure.truths.masks import as_grey
from lightning_compass.metrics.maps import BRIGHT

_LOSSY, _HIGHEST_LABEL = (".jpg", ".jpeg", ".webp"), 2**16 - 1


def read_mask(path: Path, labels: Collection[int] = ()) -> LabelScan:
    """A picture that holds nothing but these ``labels`` has no grey edges."""
    scan = read_scan(path)
    pixels = as_grey(np.moveaxis(scan.pixels, -1, 0)) if scan.has_colours else scan.pixels
    if pixels is None:
        raise BadFile(f"{path} is in colour, which does not say what each label is. Save the labels as grey values.")
    try:
        levels = Levels.of(pixels)
    except ValueError as error:
        raise BadFile(f"{path} holds NaN or infinite values, so it is not a mask.") from error
    if ending_of(path) in PICTURES and not {*levels.values.tolist()} <= {0, *labels}:
        levels = _without_grey_edges(levels, is_lossy=ending_of(path) in _LOSSY)
    if levels.whole is None or levels.is_divided or levels.whole[0] < 0 or levels.whole[-1] > _HIGHEST_LABEL:
        raise BadFile(
            f"{path} holds {len(levels.values)} values from {levels.values[0]:g} to {levels.values[-1]:g}, so it is "
            "not a mask. Labels are whole numbers from 0; resize them by nearest neighbour."
        )
    counts = label_counts(levels)
    return LabelScan(replace(scan, pixels=for_torch(levels.pixels, int(levels.whole[-1])), has_colours=False), counts)


def _without_grey_edges(levels: Levels, is_lossy: bool) -> Levels:
    if is_lossy or (len(levels.values) > 2 and 0.9 * BRIGHT < levels.values[-1] <= BRIGHT):
        with suppress(ValueError):  # greys that fill regions are labels of their own
            return Levels.of(levels.where(structure_labels(levels, None)[0] == 1) * np.uint8(BRIGHT))
    return Levels.of((levels.pixels > 0) * np.uint8(BRIGHT)) if levels.values.tolist() == [0, 2**16 - 1] else levels

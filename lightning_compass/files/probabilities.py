"""Reading the probabilities that nnU-Net saves beside a mask, and lining them up with that mask.

They are in ``<case>.npz``, which has no geometry. nnU-Net keeps that in a pickle, which is never opened, since loading
one can run code. So the array's orientation is found by comparing it with the mask, which also shows whether the two
belong together. Whatever is amiss raises `NoLogits`, since the mask can still be measured alone.
"""

import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
import torch
from torch import Tensor

from lightning_compass.files.formats.endings import get_stem
from lightning_compass.measure.given.grids import from_ras
from lightning_compass.measure.given.saved import LabelMapPart, NoLogits
from lightning_compass.measure.given.scans import LabelScan, Scan
from lightning_compass.metrics.maps import SIGMOID, SOFTMAX, LogitMap
from lightning_compass.store.folder import LabelTable

_KEYS = ("probabilities", "softmax")
"""The names that the array may have in the archive, the preferred one first."""
_MAX_VALUES = 2**33
"""A larger array is refused before it is unpacked."""
_VOXELS_COMPARED = 4096
"""About so many of a mask's marked voxels are compared with the probabilities."""
_MIN_AGREEMENT = 0.75
"""The share of those whose labels the probabilities must give, to be taken for that mask's."""

_Comparison = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Takes some voxels' probabilities ``(voxels, channels)`` and labels ``(voxels,)``, and says which of them agree."""


def get_probabilities_path(mask: Path) -> Path:
    """Return the path at which a mask's probabilities would be."""
    return mask.with_name(f"{get_stem(mask)}.npz")


def attach_probabilities(
    part: LabelMapPart, table: LabelTable | None, labels_by_structure: list[list[int]]
) -> Iterator[LabelMapPart]:
    """Yield the part with its softmax or, if the network has a sigmoid for each region, a part for each structure.

    Args:
        part: A label map as it was read from its file, with the structures to measure.
        table: The labels of its folder, if they are known.
        labels_by_structure: The labels of each structure, in the order of any sigmoid channels. They are used only
            where there is no ``table``.

    Raises:
        NoLogits: If the probabilities are absent or damaged, or do not fit the mask.
    """
    path = get_probabilities_path(Path(part.mask.scan.path))
    if table is not None:
        labels_by_structure = list(table.structures.values())

    def has_sigmoids(channels: int) -> bool:
        has_regions = channels == 1 or (table is not None and table.has_regions)
        return has_regions and channels == len(labels_by_structure)

    def compare(probabilities: np.ndarray, voxel_labels: np.ndarray) -> np.ndarray:
        if not has_sigmoids(probabilities.shape[1]):
            return probabilities.argmax(1) == voxel_labels
        regions = []
        for labels in labels_by_structure:
            regions.append(np.isin(voxel_labels, labels) if labels else voxel_labels > 0)
        return ((probabilities > 0.5) == np.stack(regions, axis=1)).all(axis=1)

    is_reoriented = table is not None and table.is_reoriented
    values = _read_probabilities(part.mask.scan, compare, is_reoriented)
    channel_count = values.shape[1]
    if not has_sigmoids(channel_count):
        highest_label = max(max(labels, default=1) for labels in part.structures.values())
        if highest_label >= channel_count:
            raise NoLogits(f"{path} has too few channels for its mask's labels.")
        yield replace(part, logit_map=LogitMap(values, SOFTMAX))
        return
    for name, labels in part.structures.items():
        if labels not in labels_by_structure:
            raise NoLogits(f"{path} has no channel for {name!r}.")
        channel = labels_by_structure.index(labels)
        yield _build_region_part(part, name, values[:, channel][:, None])


def _build_region_part(part: LabelMapPart, name: str, probabilities: Tensor) -> LabelMapPart:
    """Give one structure a binary mask of its own, with its sigmoid's ``probabilities`` ``(1, 1, *spatial)``."""
    inside = part.pixels_of(name)
    mask = LabelScan(replace(part.mask.scan, pixels=inside.view(np.uint8)), {1: int(np.count_nonzero(inside))})
    return LabelMapPart(mask, {name: [1]}, LogitMap(probabilities, SIGMOID))


def _read_probabilities(mask: Scan, compare: _Comparison, is_reoriented: bool) -> Tensor:
    """Read a mask's probabilities as ``(1, channels, *the mask's shape)``.

    A reorienting reader of nnU-Net leaves the array in RAS, which its shape need not show. So the orientation that
    agrees better with the mask is taken. For an empty mask or a tie, only ``is_reoriented`` can tell.
    """
    path = get_probabilities_path(Path(mask.path))
    candidates = _list_orientations(_read_array(path, mask.shape).T, mask, is_reoriented)
    if not candidates:
        raise NoLogits(f"{path} has its axes in another order than nnU-Net's.")

    best = candidates[0]
    marked = np.flatnonzero(mask.pixels.T)
    if len(marked):
        step = (len(marked) // _VOXELS_COMPARED) | 1  # odd, and so never 0
        voxels = np.unravel_index(marked[::step], mask.shape, order="F")
        agreements = [float(compare(candidate[voxels], mask.pixels[voxels]).mean()) for candidate in candidates]
        if max(agreements) < _MIN_AGREEMENT:
            raise NoLogits(f"{path} agrees with only {max(agreements):.0%} of its mask.")
        best = candidates[int(np.argmax(agreements))]
    return torch.from_numpy(np.ascontiguousarray(np.moveaxis(best, -1, 0), dtype=np.float32))[None]


def _list_orientations(stored: np.ndarray, mask: Scan, is_reoriented: bool) -> list[np.ndarray]:
    """List the ways in which the array ``(x, y, z, channels)`` fits the mask's shape, the likelier one first."""
    is_volume = len(mask.shape) == 3
    if is_volume:
        candidates = [stored]
    else:
        candidates = [stored.reshape(*stored.shape[:2], -1)]  # nnU-Net gives a picture a third axis of size 1
    if mask.affine is not None and is_volume and stored.ndim == 4:
        candidates.append(from_ras(stored, mask))
    if is_reoriented:
        candidates.reverse()
    return [candidate for candidate in candidates if candidate.shape[:-1] == mask.shape]


def _read_array(path: Path, mask_shape: tuple[int, ...]) -> np.ndarray:
    """Read the probabilities as they are stored, ``(channels, z, y, x)``."""
    if not path.exists():
        raise NoLogits(f"{path} does not exist.")
    try:
        with zipfile.ZipFile(path) as archive:
            keys = [key for key in _KEYS if f"{key}.npy" in archive.namelist()]
            if not keys:
                raise NoLogits(f"{path} has no array named 'probabilities'.")
            with archive.open(f"{keys[0]}.npy") as file:
                _check_array_header(file, f"{keys[0]!r} in {path}", mask_shape)
                file.seek(0)
                values = np.lib.format.read_array(file, allow_pickle=False)
    except NoLogits:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have their own
        raise NoLogits(f"{path} is damaged ({error}).") from error
    if not -1e-3 <= values.min() <= values.max() <= 1 + 1e-3:
        raise NoLogits(f"{path} holds values outside 0 to 1.")
    return values


def _check_array_header(file: IO[bytes], source: str, mask_shape: tuple[int, ...]) -> None:
    """Refuse an array of the wrong shape or type before it is unpacked. ``source`` is what a message calls it."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if _sort_long_sides(shape[1:]) != _sort_long_sides(mask_shape) or np.prod(shape, dtype=float) > _MAX_VALUES:
        raise NoLogits(f"{source} has the shape {shape}, and its mask {mask_shape}.")
    if dtype.kind != "f":
        raise NoLogits(f"{source} holds {dtype}, and not probabilities.")


def _sort_long_sides(shape: tuple[int, ...]) -> list[int]:
    """Reduce a shape to what stays the same when its axes are reordered, or one of size 1 is added."""
    return sorted(size for size in shape if size != 1)

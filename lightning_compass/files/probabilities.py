"""The probabilities that nnU-Net saves beside a mask, lined up with that mask. Its pickle is never opened."""

import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lightning_compass.files.formats.endings import stem_of
from lightning_compass.measure.given.grids import from_ras
from lightning_compass.measure.given.saved import LabelMapPart, NoLogits
from lightning_compass.measure.given.scans import LabelScan, Scan
from lightning_compass.metrics.maps import SIGMOID, SOFTMAX, LogitMap
from lightning_compass.store.folder import LabelTable

_KEYS, _MOST_VALUES = ("probabilities", "softmax"), 2**33
_VOXELS_COMPARED, _LEAST_AGREEMENT = 4096, 0.75


def probabilities_of(mask: Path) -> Path:
    return mask.with_name(f"{stem_of(mask)}.npz")


def with_probabilities(part: LabelMapPart, table: LabelTable | None, known: list[list[int]]) -> Iterator[LabelMapPart]:
    """The part with its softmax, or a part for each of its structures with that region's sigmoid.

    ``known`` are the labels of each structure, for a folder that has no ``table``.
    """
    path = probabilities_of(Path(part.mask.scan.path))
    if table is not None:
        known = list(table.structures.values())

    def has_sigmoids(channels: int) -> bool:
        has_regions = channels == 1 or (table is not None and table.has_regions)
        return has_regions and channels == len(known)

    def agrees(chances: np.ndarray, labels: np.ndarray) -> np.ndarray:
        if not has_sigmoids(chances.shape[1]):
            return chances.argmax(1) == labels
        regions = [np.isin(labels, own) if own else labels > 0 for own in known]
        return ((chances > 0.5) == np.stack(regions, axis=1)).all(axis=1)

    values = _read_probabilities(part.mask.scan, agrees, table is not None and table.is_reoriented)
    if not has_sigmoids(values.shape[1]):
        if max(max(labels, default=1) for labels in part.structures.values()) >= values.shape[1]:
            raise NoLogits(f"{path} has too few channels for its mask's labels.")
        yield replace(part, logit_map=LogitMap(values, SOFTMAX))
        return
    for name, labels in part.structures.items():
        if labels not in known:
            raise NoLogits(f"{path} has no channel for {name!r}.")
        yield _region(part, name, values[:, known.index(labels)][:, None])


def _region(part: LabelMapPart, name: str, chances: Tensor) -> LabelMapPart:
    inside = part.pixels_of(name)
    mask = LabelScan(replace(part.mask.scan, pixels=inside.view(np.uint8)), {1: int(np.count_nonzero(inside))})
    return LabelMapPart(mask, {name: [1]}, LogitMap(chances, SIGMOID))


def _read_probabilities(
    mask: Scan, agrees: Callable[[np.ndarray, np.ndarray], np.ndarray], is_reoriented: bool
) -> Tensor:
    """As ``(1, channels, *the mask's shape)``.

    ``agrees`` takes some marked voxels' probabilities ``(voxels, channels)`` and labels. A reorienting reader leaves
    the array in RAS, which a shape need not show, so the way that agrees better is taken. For an empty mask only
    ``is_reoriented`` can tell.
    """
    path = probabilities_of(Path(mask.path))
    stored = _read_array(path, mask.shape).T
    ways = [stored if len(mask.shape) == 3 else stored.reshape(*stored.shape[:2], -1)]
    ways += [from_ras(stored, mask)] if mask.affine is not None and stored.ndim == 4 == len(mask.shape) + 1 else []
    ways = ways[::-1] if is_reoriented else ways
    if not (ways := [each for each in ways if each.shape[:-1] == mask.shape]):
        raise NoLogits(f"{path} has its axes in another order than nnU-Net's.")
    marked = np.flatnonzero(mask.pixels.T)
    if len(marked):
        places = np.unravel_index(marked[:: len(marked) // _VOXELS_COMPARED | 1], mask.shape, order="F")
        shares = [float(agrees(each[places], mask.pixels[places]).mean()) for each in ways]
        if max(shares) < _LEAST_AGREEMENT:
            raise NoLogits(f"{path} agrees with only {max(shares):.0%} of its mask.")
        ways = [ways[int(np.argmax(shares))]]
    return torch.from_numpy(np.ascontiguousarray(np.moveaxis(ways[0], -1, 0), dtype=np.float32))[None]


def _read_array(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    if not path.exists():
        raise NoLogits(f"{path} does not exist.")
    try:
        with zipfile.ZipFile(path) as archive:
            if (key := next((each for each in _KEYS if f"{each}.npy" in archive.namelist()), None)) is None:
                raise NoLogits(f"{path} has no array named 'probabilities'.")
            with archive.open(f"{key}.npy") as file:
                is_first = np.lib.format.read_magic(file) == (1, 0)
                read_header = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
                sizes, _, dtype = read_header(file)
                if _long_sides(sizes[1:]) != _long_sides(shape) or np.prod(sizes, dtype=float) > _MOST_VALUES:
                    raise NoLogits(f"{key!r} in {path} has the shape {sizes}, and its mask {shape}.")
                if dtype.kind != "f":
                    raise NoLogits(f"{key!r} in {path} holds {dtype}, and not probabilities.")
                file.seek(0)
                values = np.lib.format.read_array(file, allow_pickle=False)
    except NoLogits:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have their own
        raise NoLogits(f"{path} is damaged ({error}).") from error
    if not -1e-3 <= values.min() <= values.max() <= 1 + 1e-3:
        raise NoLogits(f"{path} holds values outside 0 to 1.")
    return values


def _long_sides(shape: tuple[int, ...]) -> list[int]:
    return sorted(size for size in shape if size != 1)

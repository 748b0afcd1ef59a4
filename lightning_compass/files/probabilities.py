"""The probabilities that nnU-Net saves beside a mask, lined up with that mask. Its pickle is never opened."""

import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lightning_compass.files.scans import stem_of
from lightning_compass.measure.given.grids import from_ras
from lightning_compass.measure.given.saved import NoScores
from lightning_compass.measure.given.scans import Scan

_KEYS, _MOST_VALUES = ("probabilities", "softmax"), 2**33
_VOXELS_COMPARED, _LEAST_AGREEMENT = 4096, 0.75


def probabilities_of(mask: Path) -> Path:
    return mask.with_name(f"{stem_of(mask)}.npz")


def read_probabilities(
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
        raise NoScores(f"{path} has its axes in another order than nnU-Net's.")
    marked = np.flatnonzero(mask.pixels.T)
    if len(marked):
        places = np.unravel_index(marked[:: len(marked) // _VOXELS_COMPARED | 1], mask.shape, order="F")
        shares = [float(agrees(each[places], mask.pixels[places]).mean()) for each in ways]
        if max(shares) < _LEAST_AGREEMENT:
            raise NoScores(f"{path} agrees with only {max(shares):.0%} of its mask.")
        ways = [ways[int(np.argmax(shares))]]
    return torch.from_numpy(np.ascontiguousarray(np.moveaxis(ways[0], -1, 0), dtype=np.float32))[None]


def _read_array(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    if not path.exists():
        raise NoScores(f"{path} does not exist.")
    try:
        with zipfile.ZipFile(path) as archive:
            if (key := next((each for each in _KEYS if f"{each}.npy" in archive.namelist()), None)) is None:
                raise NoScores(f"{path} has no array named 'probabilities'.")
            with archive.open(f"{key}.npy") as file:
                is_first = np.lib.format.read_magic(file) == (1, 0)
                read_header = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
                sizes, _, dtype = read_header(file)
                if _long_sides(sizes[1:]) != _long_sides(shape) or np.prod(sizes, dtype=float) > _MOST_VALUES:
                    raise NoScores(f"{key!r} in {path} has the shape {sizes}, and its mask {shape}.")
                if dtype.kind != "f":
                    raise NoScores(f"{key!r} in {path} holds {dtype}, and not probabilities.")
                file.seek(0)
                values = np.lib.format.read_array(file, allow_pickle=False)
    except NoScores:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have their own
        raise NoScores(f"{path} is damaged ({error}).") from error
    if not -1e-3 <= values.min() <= values.max() <= 1 + 1e-3:
        raise NoScores(f"{path} holds values outside 0 to 1.")
    return values


def _long_sides(shape: tuple[int, ...]) -> list[int]:
    return sorted(size for size in shape if size != 1)

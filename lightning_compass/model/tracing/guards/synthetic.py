"""Making up a case with the form of a real batch and nothing of its content.

The case is not stored, but made again from formulas that give the same values on every machine. Those formulas are
therefore part of the stored format: under others, no calibration's `Behaviour.outputs` would match.

A network may take more than an image, such as clicks and boxes. Those other *parts* are made up too, in the sizes that
they had in calibration. `find_doubtful_parts` and `lacks_a_part` say where that was not possible.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.trees import Path, replace_at_path
from lightning_compass.store.behaviour import ON_THE_GRID, Sizes, size_key

_CASE_NAME = "compass-self-check"
"""This takes the place of every string and file name."""
_EMPTY_SIZES = (None, [0])
"""The sizes of a part that is missing, and of a list with no items."""


def make_synthetic_case(
    batch: Batch, grid: Sequence[int], mean: Sequence[float], std: Sequence[float], sizes: Sizes
) -> tuple[Batch, Sizes]:
    """Make a batch of one made-up case.

    Args:
        batch: A real batch, which gives the form.
        grid: The spatial shape of the made-up image.
        mean: The centre of each of its channels.
        std: The scale of each of its channels.
        sizes: The sizes to give the parts beside the image. A prompt's may differ from case to case, as with a number
            of clicks. A part that is not named keeps the size that it has in ``batch``.

    Returns:
        The case, and the sizes that those parts have in it.
    """
    real_image = batch.main_tensor
    real_grid = tuple(real_image.shape[-len(grid) :])
    maker = _PartMaker(batch.main_path, real_grid, tuple(grid), sizes)
    values = maker.make(batch.rows(slice(1)).values, ())
    image = _make_image(real_image, grid, mean, std)
    case = Batch(replace_at_path(values, batch.main_path, image))
    return case.with_image_at(batch.main_path), maker.made_sizes


def _make_image(real_image: Tensor, grid: Sequence[int], mean: Sequence[float], std: Sequence[float]) -> Tensor:
    """Make an image of two overlaid patterns, with the axes and the dtype of the real one."""
    channels = len(mean)
    spatial_axes = [1] * len(grid)
    centre = torch.tensor(mean).view(1, -1, *spatial_axes)
    scale = torch.tensor(std).view(1, -1, *spatial_axes)
    strong_pattern = _make_blobs(channels, grid)
    weak_pattern = _make_blobs(channels, grid, phase=2).flip(-1)
    pixels = centre + 2.5 * scale * strong_pattern + 0.5 * scale * weak_pattern

    if real_image.ndim != pixels.ndim:  # it has no axis of channels
        pixels = pixels[:, 0]
    if not real_image.is_floating_point():
        lowest = 0 if real_image.dtype in (torch.uint8, torch.bool) else None
        highest = 255 if real_image.element_size() == 1 else 2**15 - 1
        pixels = pixels.round().clamp(lowest, highest)
    return _convert_like(real_image, pixels)


def _make_blobs(channels: int, grid: Sequence[int], phase: float = 0) -> Tensor:
    """Make a pattern ``(1, channels, *grid)`` within -1..1: islands that shrink across the map, with no symmetry.

    It is the product of one wave along each axis, which quickens and fades as it goes.
    """
    pattern = torch.ones(1, channels, *[1] * len(grid))
    channel_phases = phase + 0.9 * torch.arange(channels, dtype=torch.float64)[:, None]
    for axis, size in enumerate(grid):
        position = (torch.arange(size, dtype=torch.float64) + 0.5) / size
        angle = math.pi * (position + (2.1 + 0.3 * axis) * position**3) + channel_phases * (1 + axis) / 2
        wave = angle.sin() * (1 - 0.3 * position)
        wave_shape = [1] * len(grid)
        wave_shape[axis] = size
        pattern = pattern * wave.float().view(1, channels, *wave_shape)
    return pattern


class _PartMaker:
    """Makes up each part of a case but its image.

    Args:
        image_path: Where the case has its image.
        real_grid: The real image's spatial shape. A part that has it too is taken for a map, such as a mask.
        grid: The made-up image's spatial shape.
        sizes: The sizes that are wanted.

    Attributes:
        made_sizes: The sizes of the parts that have been made.
    """

    def __init__(self, image_path: Path, real_grid: tuple[int, ...], grid: tuple[int, ...], sizes: Sizes) -> None:
        self._image_path = tuple(image_path)
        self._real_grid = real_grid
        self._grid = grid
        self._sizes = sizes
        self.made_sizes: Sizes = {}

    def make(self, part: Any, path: Path) -> Any:
        """Return a made-up counterpart of the real ``part`` at this path, and of all that it holds."""
        if path == self._image_path:
            return part
        key = size_key(path)
        holds_image = self._leads_to_the_image(path)
        is_left_out = key in self._sizes and self._sizes[key] is None and not holds_image
        if part is None or is_left_out:
            self.made_sizes[key] = None
            return None
        if not holds_image:
            self.made_sizes[key] = []

        if isinstance(part, Tensor):
            return _convert_like(part, self._make_array(key, tuple(part.shape), part.is_floating_point()))
        if isinstance(part, np.ndarray) and part.dtype.kind in "biuf":
            return self._make_array(key, part.shape, part.dtype.kind == "f").numpy().astype(part.dtype)
        if isinstance(part, Mapping):
            return {name: self.make(item, (*path, name)) for name, item in part.items()}
        if isinstance(part, tuple) and hasattr(part, "_fields"):
            return type(part)(*(self.make(getattr(part, name), (*path, name)) for name in part._fields))
        if isinstance(part, list | tuple):
            items = list(part)
            if not holds_image:  # a list that holds the image is the batch's own layout, and stays
                items = self._resize_list(key, items)
            return type(part)([self.make(item, (*path, index)) for index, item in enumerate(items)])
        if isinstance(part, str):
            return _CASE_NAME
        if hasattr(part, "__fspath__"):
            return type(part)(_CASE_NAME)
        if isinstance(part, int | float):
            return type(part)(1)
        for name in getattr(part, "__dataclass_fields__", ()):
            part = replace_at_path(part, (name,), self.make(getattr(part, name), (*path, name)))
        return part

    def _leads_to_the_image(self, path: Path) -> bool:
        return self._image_path[: len(path)] == path

    def _resize_list(self, key: str, items: list[Any]) -> list[Any]:
        """Truncate a list to its wanted length, or pad it with its last item. It may hold one item for each click."""
        wanted = self._sizes.get(key)
        if items and wanted is not None and len(wanted) == 1:
            (length,) = wanted
            padding = [items[-1]] * (length - len(items))
            items = items[:length] + padding
        self.made_sizes[key] = [len(items)]
        return items

    def _make_array(self, key: str, real_shape: tuple[int, ...], is_float: bool) -> Tensor:
        """Make values that suit an array's size: a mask for a map, the identity for an affine, or plain numbers."""
        dims = len(self._grid)
        size = self._sizes.get(key)
        if size is None or len(size) != len(real_shape):
            size = list(real_shape)
            if real_shape[-dims:] == self._real_grid and len(real_shape) > dims:
                size[-dims:] = [ON_THE_GRID] * dims
        self.made_sizes[key] = size

        shape = tuple(size)
        if ON_THE_GRID in shape:
            mask = _make_blobs(1, self._grid, phase=1)[0, 0] > 0
            return mask.expand(*shape[:-dims], *self._grid).float()
        is_an_affine = len(shape) == 3 and shape[1] == shape[2] and shape[2] in (3, 4)
        if is_an_affine:
            return torch.eye(shape[1]).expand(shape)
        if is_float:
            return torch.linspace(0.25, 0.75, math.prod(shape)).view(shape)
        if len(shape) > 1:  # several whole numbers for a case may be its image's size
            return torch.full(shape, self._grid[0])
        return torch.full(shape, 1)


def _convert_like(real: Tensor, values: Tensor) -> Tensor:
    """Give made-up values the dtype and the device of a real tensor, and make them a ``MetaTensor`` if that is one."""
    values = values.to(real.dtype).to(real.device).contiguous()
    if not hasattr(real, "applied_operations") or not values.ndim:
        return values
    from monai.data import MetaTensor, list_data_collate

    return list_data_collate([MetaTensor(values[0], meta={"filename_or_obj": _CASE_NAME})])


def find_doubtful_parts(recorded: list[Sizes] | None, made: list[Sizes]) -> list[list[str]]:
    """Return the paths of the parts that calibration's case did not have, or may have had in another size.

    Args:
        recorded: The sizes in calibration, or ``None`` if an earlier release did not record them.
        made: The sizes in this loop. Both lists, and the result, have an entry for ``forward=`` or for each network.
    """
    doubtful = []
    if recorded is None:
        for sizes in made:
            doubtful.append([path for path, size in sizes.items() if size])
        return doubtful
    for before, now in zip(recorded, made, strict=False):
        doubtful.append([path for path, size in now.items() if path not in before or before[path] != size])
    return doubtful


def lacks_a_part(recorded: list[Sizes] | None, made: list[Sizes], mask_path: Sequence[object] | None) -> bool:
    """Whether a part that calibration's case had is missing or empty, so that there is nothing to rebuild it from.

    The true mask at ``mask_path`` does not count, nor what is named after it, since new cases have none. The other
    arguments are those of `find_doubtful_parts`.
    """
    if recorded is None:
        for sizes in made:
            if any(size in _EMPTY_SIZES for size in sizes.values()):
                return True
        return False
    for before, now in zip(recorded, made, strict=False):
        for path, size in before.items():
            if mask_path and path.startswith(size_key(mask_path)):
                continue
            if size not in _EMPTY_SIZES and now.get(path) in _EMPTY_SIZES:
                return True
    return False

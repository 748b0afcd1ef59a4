"""A made-up batch, and made-up scores, from formulas that give the same values on every machine."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.trees import Path, replaced_at
from lightning_compass.store.behaviour import ON_THE_GRID, Sizes, size_key

NAME = "compass-self-check"


def blobs(channels: int, shape: Sequence[int], phase: float = 0) -> Tensor:
    """``(1, channels, *shape)`` within -1..1: islands that shrink across the map, with no symmetry."""
    pattern = torch.ones(1, channels, *[1] * len(shape))
    turns = phase + 0.9 * torch.arange(channels, dtype=torch.float64)[:, None]
    for axis, size in enumerate(shape):
        place = (torch.arange(size, dtype=torch.float64) + 0.5) / size
        wave = (math.pi * (place + (2.1 + 0.3 * axis) * place**3) + turns * (1 + axis) / 2).sin() * (1 - 0.3 * place)
        pattern = pattern * wave.float().view(1, channels, *(size if each == axis else 1 for each in range(len(shape))))
    return pattern


def synthetic_batch(
    batch: Batch, shape: Sequence[int], mean: Sequence[float], spread: Sequence[float], sizes: Sizes
) -> tuple[Batch, Sizes]:
    """One case with the form of ``batch``, and nothing of its content.

    Args:
        batch: A real batch.
        shape, mean, spread: The made-up image's grid, and each channel's centre and scale.
        sizes: The sizes to give the parts beside the image. A prompt's may differ from case to case, as with a number
            of clicks. A part that is not named keeps the size that it has in ``batch``.

    Returns:
        The case, and the sizes that those parts have in it.
    """
    image = batch.main_tensor
    maker = _PartMaker(batch.main_path, tuple(image.shape[-len(shape) :]), tuple(shape), sizes)
    values = maker.make(batch.rows(slice(1)).values, ())
    centre, scale = (torch.tensor(each).view(1, -1, *[1] * len(shape)) for each in (mean, spread))
    pixels = centre + 2.5 * scale * blobs(len(mean), shape) + 0.5 * scale * blobs(len(mean), shape, 2).flip(-1)
    pixels = pixels if image.ndim == pixels.ndim else pixels[:, 0]
    if not image.is_floating_point():
        pixels = pixels.round().clamp(
            0 if image.dtype in (torch.uint8, torch.bool) else None, 255 if image.element_size() == 1 else 2**15 - 1
        )
    case = Batch(replaced_at(values, batch.main_path, _like(image, pixels)))
    return case.knowing_image(batch.main_path), maker.made_sizes


class _PartMaker:
    """Makes up each part of a case but its image, and notes the sizes in ``made_sizes``."""

    def __init__(self, image_path: Path, real_grid: tuple[int, ...], grid: tuple[int, ...], sizes: Sizes) -> None:
        self._image_path = tuple(image_path)
        self._real_grid = real_grid
        self._grid = grid
        self._sizes = sizes
        self.made_sizes: Sizes = {}

    def make(self, part: Any, path: Path) -> Any:
        if path == self._image_path:
            return part
        key = size_key(path)
        is_left_out = key in self._sizes and self._sizes[key] is None and not self._leads_to_the_image(path)
        if part is None or is_left_out:
            self.made_sizes[key] = None
            return None
        if not self._leads_to_the_image(path):
            self.made_sizes[key] = []
        if isinstance(part, Tensor):
            return _like(part, self._array(key, tuple(part.shape), part.is_floating_point()))
        if isinstance(part, np.ndarray) and part.dtype.kind in "biuf":
            return self._array(key, part.shape, part.dtype.kind == "f").numpy().astype(part.dtype)
        if isinstance(part, Mapping):
            return {name: self.make(item, (*path, name)) for name, item in part.items()}
        if isinstance(part, tuple) and hasattr(part, "_fields"):
            return type(part)(*(self.make(getattr(part, name), (*path, name)) for name in part._fields))
        if isinstance(part, list | tuple):
            items = self._resized(key, list(part), path)
            return type(part)([self.make(item, (*path, index)) for index, item in enumerate(items)])
        if isinstance(part, str):
            return NAME
        if hasattr(part, "__fspath__"):
            return type(part)(NAME)
        for name in getattr(part, "__dataclass_fields__", ()):
            part = replaced_at(part, (name,), self.make(getattr(part, name), (*path, name)))
        return type(part)(1) if isinstance(part, int | float) else part

    def _leads_to_the_image(self, path: Path) -> bool:
        return self._image_path[: len(path)] == path

    def _resized(self, key: str, items: list[Any], path: Path) -> list[Any]:
        """A list may hold one item a click. One that holds the image is the batch's own layout, and stays."""
        if self._leads_to_the_image(path):
            return items
        wanted = self._sizes.get(key)
        length = wanted[0] if wanted is not None and len(wanted) == 1 else len(items)
        items = (items + items[-1:] * length)[:length]  # cut short, or padded with the last item
        self.made_sizes[key] = [len(items)]
        return items

    def _array(self, key: str, real_shape: tuple[int, ...], is_float: bool) -> Tensor:
        dims = len(self._grid)
        size = self._sizes.get(key)
        if size is None or len(size) != len(real_shape):
            size = list(real_shape)
            if real_shape[-dims:] == self._real_grid and len(real_shape) > dims:
                size[-dims:] = [ON_THE_GRID] * dims
        self.made_sizes[key] = size

        shape = tuple(size)
        if ON_THE_GRID in shape:
            return (blobs(1, self._grid, 1)[0, 0] > 0).expand(*shape[:-dims], *self._grid).float()
        if len(shape) == 3 and shape[1] == shape[2] in (3, 4):  # an affine
            return torch.eye(shape[1]).expand(shape)
        if is_float:
            return torch.linspace(0.25, 0.75, math.prod(shape)).view(shape)
        return torch.full(shape, self._grid[0] if len(shape) > 1 else 1)


def _like(tensor: Tensor, values: Tensor) -> Tensor:
    values = values.to(tensor.dtype).to(tensor.device).contiguous()
    if not hasattr(tensor, "applied_operations"):
        return values
    from monai.data import MetaTensor, list_data_collate

    return list_data_collate([MetaTensor(values[0], meta={"filename_or_obj": NAME})]) if values.ndim else values

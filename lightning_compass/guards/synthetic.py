"""A made-up batch, and made-up scores, from formulas that give the same values on every machine."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.trees import replaced_at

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


def synthetic_batch(batch: Batch, shape: Sequence[int], mean: Sequence[float], spread: Sequence[float]) -> Batch:
    """One case with the form of ``batch``, and nothing of its content."""
    image = batch.main_tensor
    grid = tuple(image.shape[-len(shape) :])
    values = _made_up(batch.rows(slice(1)).values, grid, tuple(shape))
    centre, scale = (torch.tensor(each).view(1, -1, *[1] * len(shape)) for each in (mean, spread))
    pixels = centre + 2.5 * scale * blobs(len(mean), shape) + 0.5 * scale * blobs(len(mean), shape, 2).flip(-1)
    pixels = pixels if image.ndim == pixels.ndim else pixels[:, 0]
    if not image.is_floating_point():
        pixels = pixels.round().clamp(
            0 if image.dtype in (torch.uint8, torch.bool) else None, 255 if image.element_size() == 1 else 2**15 - 1
        )
    return Batch(replaced_at(values, batch.main_path, _like(image, pixels))).knowing_image(batch.main_path)


def _made_up(item: Any, grid: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    if isinstance(item, Tensor):
        return _like(item, _values(tuple(item.shape), item.is_floating_point(), grid, shape))
    if isinstance(item, np.ndarray) and item.dtype.kind in "biuf":
        return _values(item.shape, item.dtype.kind == "f", grid, shape).numpy().astype(item.dtype)
    if isinstance(item, Mapping):
        return {key: _made_up(each, grid, shape) for key, each in item.items()}
    if isinstance(item, list | tuple):
        items = [_made_up(each, grid, shape) for each in item]
        return type(item)(*items) if hasattr(item, "_fields") else type(item)(items)
    if isinstance(item, str) or hasattr(item, "__fspath__"):
        return type(item)(NAME) if not isinstance(item, str) else NAME
    if hasattr(item, "__dataclass_fields__"):
        for name in item.__dataclass_fields__:
            item = replaced_at(item, (name,), _made_up(getattr(item, name), grid, shape))
        return item
    return type(item)(1) if isinstance(item, int | float) else item


def _values(own: tuple[int, ...], is_float: bool, grid: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
    if own[-len(grid) :] == grid and len(own) > len(grid):
        return (blobs(1, shape, 1)[0, 0] > 0).expand(*own[: -len(grid)], *shape).float()
    if len(own) == 3 and own[1] == own[2] in (3, 4):
        return torch.eye(own[1]).expand(own)
    if is_float:
        return torch.linspace(0.25, 0.75, math.prod(own)).view(own)
    return torch.full(own, shape[0] if len(own) > 1 else 1)


def _like(tensor: Tensor, values: Tensor) -> Tensor:
    values = values.to(tensor.dtype).to(tensor.device).contiguous()
    if not hasattr(tensor, "applied_operations"):
        return values
    from monai.data import MetaTensor, list_data_collate

    return list_data_collate([MetaTensor(values[0], meta={"filename_or_obj": NAME})]) if values.ndim else values

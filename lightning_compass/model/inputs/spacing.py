"""Millimetres per pixel, from what the user or the files state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.measure.spacing import IMAGE_AFFINE, PixelSpacing, get_steps, to_triangular_axes
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.grid import Grid
from lightning_compass.model.inputs.affines import NoSpacing, affine_spacing
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.problems import Unreadable

_DEFAULT_KEY = "spacing"
_STATE_IT = "Give the metric spacing='<batch key>', spacing=(mm, mm, ...) or a function of the batch"


def prediction_spacing(metric: MaskMetric, batch: Batch, shape: Sequence[int], prediction: Any = None) -> PixelSpacing:
    """The spacing of a prediction of this ``shape``; ones if the metric needs none."""
    cases, axes = len(batch), metric.spatial_dims or len(shape)
    stated = metric.spacing
    if not metric.is_physical:
        return PixelSpacing(Grid.of_pixels(cases, axes).axes)
    if callable(stated):
        return PixelSpacing(_from_field(batch.read(stated), cases, shape, axes), "the spacing= function")
    if isinstance(stated, str | int):
        return PixelSpacing(_from_field(_named_field(batch, stated), cases, shape, axes), f"batch[{stated!r}]")
    if stated is not None:
        fixed = torch.tensor(stated, dtype=torch.float64).view(1, -1).expand(cases, -1)
        return PixelSpacing(_checked(fixed, cases, shape, axes), "the metric's spacing=")

    image = batch.main_tensor
    if _without_flat_axes(image.shape[2:]) == _without_flat_axes(shape) or image.shape[-len(shape) :] == tuple(shape):
        return _image_spacing(metric, batch, shape, axes)
    if _has_followed_its_grid(prediction, image) and (own := stated_spacing(prediction, shape, axes)) is not None:
        return PixelSpacing(own.expand(cases, -1, -1), "the prediction's affine")
    raise Unreadable(
        f"The image is {tuple(image.shape[-len(shape) :])} and the prediction {tuple(shape)}, so the image's spacing "
        "may not be the prediction's. Predict at the image's size, resample with MONAI's transforms (which keep the "
        "affine true), or give the metric the prediction's spacing=."
    )


def prediction_affine(batch: Batch, case: int, shape: Sequence[int], prediction: Any = None) -> np.ndarray | None:
    """That of one case's mask of this ``shape``, if the image or the prediction carries one."""
    image = batch.main_tensor
    if _has_followed_its_grid(prediction, image):  # it may have been flipped, and kept the image's shape
        holder = prediction
    elif tuple(image.shape[-len(shape) :]) == tuple(shape):
        holder = batch.holder_of(image)
    else:
        return None
    fields = holder if isinstance(holder, Mapping) else getattr(holder, "meta", {})
    if "affine" not in fields or np.shape(fields["affine"])[-2:] != (4, 4):
        return None
    affines = torch.as_tensor(fields["affine"]).cpu().double().reshape(-1, 4, 4)
    return affines[min(case, len(affines) - 1)].numpy()


def stated_spacing(holder: Any, shape: Sequence[int], axes: int) -> Tensor | None:
    try:
        spacing = affine_spacing(holder, shape, axes)
    except NoSpacing:
        return None
    return _checked(spacing, len(spacing), shape, axes)


def _image_spacing(metric: MaskMetric, batch: Batch, shape: Sequence[int], axes: int) -> PixelSpacing:
    cases, from_key = len(batch), None
    if batch.has(_DEFAULT_KEY):
        from_key = _from_field(batch.field(_DEFAULT_KEY, "the spacing"), cases, shape, axes)
    try:
        spacing = _checked(affine_spacing(batch.holder_of(batch.main_tensor), shape, axes), cases, shape, axes)
    except NoSpacing as reason:
        if from_key is not None:
            return PixelSpacing(from_key, f"batch[{_DEFAULT_KEY!r}]")
        thickness = ", with the slice thickness as its third number" if axes > len(shape) else ""
        raise ValueError(
            f"The unit {metric.unit} needs a pixel spacing, but the image {reason}, and the batch "
            f"({batch.describe()}) has no 'spacing'. {_STATE_IT}{thickness}; or measure in pixels."
        ) from None
    steps, lengths = get_steps(spacing), spacing.norm(dim=1)  # they differ in a tilted scan, and a key may hold either
    if from_key is not None and not any(
        torch.allclose(get_steps(from_key), each, rtol=1e-3) for each in (steps, lengths)
    ):
        raise ValueError(
            f"The image's affine gives the spacing {steps[0].tolist()}, and batch['spacing'] "
            f"{get_steps(from_key)[0].tolist()}. Give the metric spacing='spacing' to trust the key, or drop the key "
            "to trust the affine."
        )
    return PixelSpacing(spacing, IMAGE_AFFINE)


def _has_followed_its_grid(prediction: Any, image: Any) -> bool:
    """MONAI's transforms update the affine. After ``interpolate`` it is still the image's."""
    if not hasattr(prediction, "applied_operations") or not hasattr(image, "applied_operations"):
        return False
    size = prediction.affine.shape[-1]
    ours, theirs = (each.affine.cpu().double().reshape(-1, *each.affine.shape[-2:]) for each in (prediction, image))
    if size != theirs.shape[-1] or not torch.allclose(ours[0], theirs[0]):
        return True
    return _history_length(prediction) != _history_length(image)


def _history_length(tensor: Any) -> int:
    history = tensor.applied_operations
    return len(history[0]) if history and isinstance(history[0], list) else sum(isinstance(e, dict) for e in history)


def _without_flat_axes(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size > 1]


def _named_field(batch: Batch, key: str | int) -> Any:
    if isinstance(key, int):
        field = batch.field(key, "the spacing") if batch.has(key) else None
        is_target = batch.has(key) and len(batch.values) == 2 and key in (1, -1) and getattr(field, "ndim", 0) == 1
        if field is None or (isinstance(field, Tensor) and field.ndim > 2 and not _are_affines(field)) or is_target:
            raise ValueError(
                f"spacing={key} is a whole number, so it is read as an index, but batch[{key}] holds no spacing. For "
                f"{key} mm on every axis write spacing={key}.0; for a field, spacing=lambda batch: batch[...]."
            )
    return batch.field(key, "the spacing")


def _are_affines(field: Any) -> bool:
    return isinstance(field, Tensor | np.ndarray) and field.ndim == 3 and field.shape[1:] in ((3, 3), (4, 4))


def _from_field(field: Any, cases: int, shape: Sequence[int], axes: int) -> Tensor:
    if isinstance(field, Mapping) or (isinstance(field, Tensor) and field.ndim > 2 and not _are_affines(field)):
        try:
            return _checked(affine_spacing(field, shape, axes), cases, shape, axes)
        except (NoSpacing, KeyError) as reason:
            raise ValueError(f"spacing= names an image that {reason}. {_STATE_IT}.") from None
    if isinstance(field, list | tuple) and all(isinstance(axis, Tensor) for axis in field):
        field = torch.stack(list(field), dim=1)  # the default collate turns a tuple a case into a tensor an axis
    elif isinstance(field, int | float | tuple):
        field = [field] * cases
    spacing = (
        as_plain_tensor(field).cpu().double()
        if isinstance(field, Tensor)
        else torch.tensor(np.array(field, dtype=float))
    )
    if _are_affines(spacing):
        spacing = torch.tensor(np.stack([to_triangular_axes(affine[:-1, :-1][:, :axes].numpy()) for affine in spacing]))
    elif spacing.ndim > 2:
        spacing = spacing.flatten(1)
    return _checked(spacing[:, None] if spacing.ndim == 1 else spacing, cases, shape, axes)


def _checked(given: Tensor, cases: int, shape: Sequence[int], axes: int) -> Tensor:
    """From each case's steps, or its triangle."""
    spacing = get_steps(given) if given.ndim == 3 else given
    shapes = [(cases, axes)] if axes > len(shape) else [(cases, axes), (cases, 1)]
    if spacing.shape not in shapes or not (spacing.isfinite() & (spacing > 0)).all():
        other = "the last being the slice thickness" if axes > len(shape) else "or one for all axes"
        shown = spacing[:2].tolist() if spacing.ndim == 2 else f"of shape {tuple(spacing.shape)}"
        raise ValueError(
            f"The spacing must be {axes} positive numbers a case ({other}), but for {cases} case(s) it is {shown}. "
            "Correct it in the data set, or in spacing=."
        )
    return given if given.shape[1:] == (axes, axes) else spacing.expand(cases, axes).diag_embed()

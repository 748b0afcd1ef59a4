"""Finding the millimetres per pixel of a batch's predictions, from what the user or the files state.

The metric's own ``spacing=`` comes first. Without it, the image's affine or ``batch["spacing"]`` serves, as long as the
prediction lies on the image's grid. No spacing is ever assumed.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.measure.spacing import IMAGE_AFFINE, PixelSpacing, get_steps, to_triangular_axes
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.grid import Grid
from lightning_compass.model.inputs.affines import NoSpacing, read_affine_spacing
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.problems import Unreadable

_DEFAULT_KEY = "spacing"
_STATE_IT = "Give the metric spacing='<batch key>', spacing=(mm, mm, ...) or a function of the batch"


def find_prediction_spacing(
    metric: MaskMetric, batch: Batch, shape: Sequence[int], prediction: Any = None
) -> PixelSpacing:
    """Return the spacing of the batch's predictions, whose masks have this ``shape``. It is 1 if the metric needs none.

    ``prediction`` is the tensor that the step returned, which may carry an affine of its own.
    """
    cases = len(batch)
    axes = metric.spatial_dims or len(shape)
    stated = metric.spacing
    if not metric.is_physical:
        return PixelSpacing(Grid.of_pixels(cases, axes).axes)
    if callable(stated):
        return PixelSpacing(_parse_spacing(batch.read(stated), cases, shape, axes), "the spacing= function")
    if isinstance(stated, str | int):
        return PixelSpacing(_parse_spacing(_read_named_field(batch, stated), cases, shape, axes), f"batch[{stated!r}]")
    if stated is not None:
        fixed = torch.tensor(stated, dtype=torch.float64).view(1, -1).expand(cases, -1)
        return PixelSpacing(_to_checked_axes(fixed, cases, shape, axes), "the metric's spacing=")

    image = batch.main_tensor
    if _without_flat_axes(image.shape[2:]) == _without_flat_axes(shape) or image.shape[-len(shape) :] == tuple(shape):
        return _find_image_spacing(metric, batch, shape, axes)
    if _has_own_affine(prediction, image):
        spacing = read_stated_spacing(prediction, shape, axes)
        if spacing is not None:
            return PixelSpacing(spacing.expand(cases, -1, -1), "the prediction's affine")
    raise Unreadable(
        f"The image is {tuple(image.shape[-len(shape) :])} and the prediction {tuple(shape)}, so the image's spacing "
        "may not be the prediction's. Predict at the image's size, resample with MONAI's transforms (which keep the "
        "affine true), or give the metric the prediction's spacing=."
    )


def find_prediction_affine(batch: Batch, case: int, shape: Sequence[int], prediction: Any = None) -> np.ndarray | None:
    """Return the 4 x 4 affine of one case's mask of this ``shape``, if the image or the prediction carries one."""
    image = batch.main_tensor
    if _has_own_affine(prediction, image):  # it may have been flipped, and kept the image's shape
        holder = prediction
    elif tuple(image.shape[-len(shape) :]) == tuple(shape):
        holder = batch.find_holder(image)
    else:
        return None
    fields = holder if isinstance(holder, Mapping) else getattr(holder, "meta", {})
    if "affine" not in fields or np.shape(fields["affine"])[-2:] != (4, 4):
        return None
    affines = torch.as_tensor(fields["affine"]).cpu().double().reshape(-1, 4, 4)
    return affines[min(case, len(affines) - 1)].numpy()


def read_stated_spacing(holder: Any, shape: Sequence[int], axes: int) -> Tensor | None:
    """Return the spacing in the affine of ``holder``, or ``None`` if nobody stated one."""
    try:
        spacing = read_affine_spacing(holder, shape, axes)
    except NoSpacing:
        return None
    return _to_checked_axes(spacing, len(spacing), shape, axes)


def _find_image_spacing(metric: MaskMetric, batch: Batch, shape: Sequence[int], axes: int) -> PixelSpacing:
    """Return the spacing of the image's affine or of ``batch["spacing"]``. If both are there, they must agree."""
    cases = len(batch)
    from_key = None
    if batch.has(_DEFAULT_KEY):
        from_key = _parse_spacing(batch.field(_DEFAULT_KEY, "the spacing"), cases, shape, axes)
    try:
        from_affine = _to_checked_axes(
            read_affine_spacing(batch.find_holder(batch.main_tensor), shape, axes), cases, shape, axes
        )
    except NoSpacing as reason:
        if from_key is not None:
            return PixelSpacing(from_key, f"batch[{_DEFAULT_KEY!r}]")
        thickness = ", with the slice thickness as its third number" if axes > len(shape) else ""
        raise ValueError(
            f"The unit {metric.unit} needs a pixel spacing, but the image {reason}, and the batch "
            f"({batch.describe()}) has no 'spacing'. {_STATE_IT}{thickness}; or measure in pixels."
        ) from None

    if from_key is not None:
        _check_key_against_affine(get_steps(from_key), from_affine)
    return PixelSpacing(from_affine, IMAGE_AFFINE)


def _check_key_against_affine(key_steps: Tensor, from_affine: Tensor) -> None:
    # In a tilted scan the steps differ from the axes' lengths, and a key may hold either.
    steps = get_steps(from_affine)
    lengths = from_affine.norm(dim=1)
    if not torch.allclose(key_steps, steps, rtol=1e-3) and not torch.allclose(key_steps, lengths, rtol=1e-3):
        raise ValueError(
            f"The image's affine gives the spacing {steps[0].tolist()}, and batch['spacing'] "
            f"{key_steps[0].tolist()}. Give the metric spacing='spacing' to trust the key, or drop the key "
            "to trust the affine."
        )


def _has_own_affine(prediction: Any, image: Any) -> bool:
    """Say whether the prediction's affine is its own.

    MONAI's transforms update the affine, and note that they did. After ``interpolate`` it is still the image's.
    """
    if not hasattr(prediction, "applied_operations") or not hasattr(image, "applied_operations"):
        return False
    own_affine = _get_first_affine(prediction)
    image_affine = _get_first_affine(image)
    if own_affine.shape[-1] != image_affine.shape[-1] or not torch.allclose(own_affine, image_affine):
        return True
    return _count_transforms(prediction) != _count_transforms(image)


def _get_first_affine(tensor: Any) -> Tensor:
    return tensor.affine.cpu().double().reshape(-1, *tensor.affine.shape[-2:])[0]


def _count_transforms(tensor: Any) -> int:
    """Count the transforms that MONAI has applied to the first case."""
    history = tensor.applied_operations
    is_collated = history and isinstance(history[0], list)
    if is_collated:
        return len(history[0])
    return sum(isinstance(transform, dict) for transform in history)


def _without_flat_axes(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size > 1]


def _read_named_field(batch: Batch, key: str | int) -> Any:
    """Return the field that ``spacing=`` names. Whoever writes ``spacing=1`` may have meant 1 mm, and is told so."""
    if isinstance(key, int) and not _may_be_spacing_at(batch, key):
        raise ValueError(
            f"spacing={key} is a whole number, so it is read as an index, but batch[{key}] holds no spacing. For "
            f"{key} mm on every axis write spacing={key}.0; for a field, spacing=lambda batch: batch[...]."
        )
    return batch.field(key, "the spacing")


def _may_be_spacing_at(batch: Batch, index: int) -> bool:
    if not batch.has(index):
        return False
    field = batch.field(index, "the spacing")
    is_measured_truth = len(batch.values) == 2 and index in (1, -1) and getattr(field, "ndim", 0) == 1
    return field is not None and not _are_images(field) and not is_measured_truth


def _are_images(field: Any) -> bool:
    return isinstance(field, Tensor) and field.ndim > 2 and not _are_affines(field)


def _are_affines(field: Any) -> bool:
    return isinstance(field, Tensor | np.ndarray) and field.ndim == 3 and field.shape[1:] in ((3, 3), (4, 4))


def _parse_spacing(field: Any, cases: int, shape: Sequence[int], axes: int) -> Tensor:
    """Read a spacing from numbers, affines, or images that carry affines. Return it as ``(cases, axes, axes)``."""
    if isinstance(field, Mapping) or _are_images(field):
        try:
            return _to_checked_axes(read_affine_spacing(field, shape, axes), cases, shape, axes)
        except (NoSpacing, KeyError) as reason:
            raise ValueError(f"spacing= names an image that {reason}. {_STATE_IT}.") from None

    if isinstance(field, list | tuple) and all(isinstance(axis, Tensor) for axis in field):
        field = torch.stack(list(field), dim=1)  # the default collate turns each case's tuple into a tensor per axis
    elif isinstance(field, int | float | tuple):
        field = [field] * cases
    if isinstance(field, Tensor):
        spacing = as_plain_tensor(field).cpu().double()
    else:
        spacing = torch.tensor(np.array(field, dtype=float))

    if _are_affines(spacing):
        spacing = torch.tensor(np.stack([to_triangular_axes(affine[:-1, :-1][:, :axes].numpy()) for affine in spacing]))
    elif spacing.ndim > 2:
        spacing = spacing.flatten(1)
    elif spacing.ndim == 1:
        spacing = spacing[:, None]
    return _to_checked_axes(spacing, cases, shape, axes)


def _to_checked_axes(given: Tensor, cases: int, shape: Sequence[int], axes: int) -> Tensor:
    """Check each case's steps or triangular axes, and return them as ``(cases, axes, axes)``."""
    steps = get_steps(given) if given.ndim == 3 else given
    needs_thickness = axes > len(shape)
    if needs_thickness:
        allowed_shapes = [(cases, axes)]
        detail = "the last being the slice thickness"
    else:
        allowed_shapes = [(cases, axes), (cases, 1)]
        detail = "or one for all axes"

    if steps.shape not in allowed_shapes or not (steps.isfinite() & (steps > 0)).all():
        shown = steps[:2].tolist() if steps.ndim == 2 else f"of shape {tuple(steps.shape)}"
        raise ValueError(
            f"The spacing must be {axes} positive numbers a case ({detail}), but for {cases} case(s) it is {shown}. "
            "Correct it in the data set, or in spacing=."
        )
    if given.shape[1:] == (axes, axes):
        return given
    return steps.expand(cases, axes).diag_embed()

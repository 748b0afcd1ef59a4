"""Millimetres per pixel, from an affine or a batch key."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_compass.inputs.batches import Batch
from lightning_compass.metrics.base import MaskMetric

_DEFAULT_KEY = "spacing"


def logits_spacing(metric: MaskMetric, batch: Batch, shape: Sequence[int]) -> Tensor:
    """The spacing of each case's logits as ``(batch, dims)``; ones if the metric needs none."""
    cases, dims = len(batch), len(shape)
    if not metric.is_physical:
        return torch.ones(cases, dims, dtype=torch.float64)
    if isinstance(metric.spacing, str | int):
        return _from_field(batch.field(metric.spacing, "the spacing"), cases, dims)
    if metric.spacing is not None:
        return _checked(torch.tensor(metric.spacing, dtype=torch.float64).view(1, -1).expand(cases, -1), cases, dims)

    image = batch.main_tensor
    from_affine = affine_spacing(image, dims)
    from_key = _from_field(batch.field(_DEFAULT_KEY, "the spacing"), cases, dims) if batch.has(_DEFAULT_KEY) else None
    spacing = from_key if from_affine is None else from_affine
    if spacing is None:
        raise ValueError(
            f"The unit {metric.unit} needs a pixel spacing, but the image has no affine (an identity that no file "
            f"supplied does not count) and the batch ({batch.describe()}) has no 'spacing'. Give the metric "
            "spacing='<batch key>' or spacing=(mm, mm, ...), or measure in pixels."
        )
    if from_key is not None and not torch.allclose(from_key, spacing, rtol=1e-3):
        raise ValueError(
            f"The image's affine gives the spacing {spacing[0].tolist()}, and batch['spacing'] {from_key[0].tolist()}. "
            "Give the metric spacing='spacing' to trust the key, or drop the key to trust the affine."
        )
    if tuple(image.shape[-dims:]) != tuple(shape):
        raise ValueError(
            f"The image is {tuple(image.shape[-dims:])} and the logits {tuple(shape)}, so the image's spacing may not "
            "be theirs. Return logits of the image's size from forward=, or give the metric the logits' spacing=."
        )
    return spacing


def affine_spacing(tensor: Tensor, dims: int) -> Tensor | None:
    """The spacing of a ``MetaTensor`` that really has one. Its ``pixdim`` is not read: resampling leaves it stale."""
    meta = getattr(tensor, "meta", {})
    if "affine" not in meta:
        return None
    affine = torch.as_tensor(meta["affine"]).cpu().double()
    affine = affine.expand(len(tensor), *affine.shape[-2:])
    # MONAI gives a PNG, or a bare array, an identity affine, which transforms then scale.
    is_made_up = "filename_or_obj" in meta or bool((affine == torch.eye(affine.shape[-1])).all())
    if (is_made_up and "original_affine" not in meta) or affine.shape[-1] <= dims:
        return None
    # The diagonal of R is the length of each axis, less any shear, so its product is the pixel's true size.
    spacing = torch.linalg.qr(affine[:, :-1, :dims], mode="r").R.diagonal(dim1=1, dim2=2).abs()
    return _checked(spacing, len(tensor), dims)


def _from_field(field: Any, cases: int, dims: int) -> Tensor:
    if isinstance(field, list | tuple) and all(isinstance(axis, Tensor) for axis in field):
        field = torch.stack(list(field), dim=1)  # the default collate turns a tuple a case into a tensor an axis
    spacing = torch.as_tensor(field, dtype=torch.float64, device="cpu").as_subclass(Tensor)
    return _checked(spacing[:, None] if spacing.ndim == 1 else spacing, cases, dims)


def _checked(spacing: Tensor, cases: int, dims: int) -> Tensor:
    if spacing.shape not in ((cases, dims), (cases, 1)) or not (spacing.isfinite() & (spacing > 0)).all():
        raise ValueError(
            f"The spacing must be {dims} positive numbers a case (or one for all axes), but for {cases} case(s) it is "
            f"{spacing.tolist()}. Correct it in the data set."
        )
    return spacing.expand(cases, dims)

"""Checking the arrays of a user's `Prediction`, and making of them the maps that the metrics read."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass._tensors import plain
from lightning_compass.measure.given.scans import Scan
from lightning_compass.measure.spacing import triangle
from lightning_compass.metrics.maps import LOGITS, SIGMOID, SOFTMAX, LabelMap, LogitMap, label_map_of
from lightning_compass.prediction import Prediction
from lightning_compass.settings import Settings

_OVERSHOOT = 0.45
"""How far cubic interpolation can take probabilities beyond 0..1."""
_SOFTMAX_ROUNDING = 0.02


def as_tensor(array: Any, what: str) -> Tensor:
    """It shares the array's memory where torch can. ``what`` names it in an error."""
    if isinstance(array, Tensor):
        tensor = plain(array).detach()
        is_wide_unsigned = tensor.dtype in (torch.uint16, torch.uint32, torch.uint64)  # torch cannot compare those
        return tensor.long() if is_wide_unsigned else tensor
    values = np.asarray(array)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{what} must be a NumPy array or a tensor of numbers, but it is a {type(array).__name__}.")
    if values.dtype.kind == "u" and values.itemsize > 1:
        values = values.astype(np.int32 if values.itemsize == 2 else np.int64)
    if not (values.dtype.isnative and values.flags.writeable and min(values.strides, default=0) >= 0):
        values = values.astype(values.dtype.newbyteorder("="))
    return torch.from_numpy(values)


def maps_of(prediction: Prediction, settings: Settings) -> tuple[LogitMap | LabelMap, LogitMap | None]:
    """The mask and the scores, each with an axis for the one case."""
    logit_map = _scores_of(prediction, settings)
    if prediction.mask is not None:
        mask: LogitMap | LabelMap = _label_map_of(labels_of(prediction.mask, "Its mask"), logit_map, settings)
    else:
        assert logit_map is not None
        mask = logit_map
    return mask, logit_map


def members_of(prediction: Prediction, mask: LogitMap | LabelMap) -> tuple[Tensor, ...]:
    """Each as ``(1, 1, *spatial)``, on the mask's device."""
    members = [labels_of(member, "A member") for member in prediction.members]
    for member in members:
        if tuple(member.shape) != mask.shape:
            raise ValueError(f"A member has the shape {tuple(member.shape)}, and the prediction {mask.shape}.")
    return tuple(member.to(mask.values.device)[None, None] for member in members)


def labels_of(array: Any, what: str) -> Tensor:
    """A label map ``(*spatial)`` as booleans or integers."""
    labels = as_tensor(array, what)
    if labels.ndim not in (2, 3) or not labels.numel():
        raise ValueError(
            f"{what} has the shape {tuple(labels.shape)}, but a label map has two or three spatial axes and no others. "
            "Use Prediction.batch for several cases, and logits= or probabilities= for scores."
        )
    has_fractions = labels.is_floating_point() and bool((labels.frac() != 0).any())  # NaN and infinity count
    if has_fractions or (labels.dtype != torch.bool and bool(labels.min() < 0)):
        raise ValueError(
            f"{what} holds fractions, negative numbers or NaN, so it is not a label map. If these are scores, give "
            "them as Prediction(logits=...) or Prediction(probabilities=...), with the channels first."
        )
    if _is_one_hot(labels):
        raise ValueError(
            f"{what} has the shape {tuple(labels.shape)} and a channel for each class, and would be taken for a "
            "volume. Give the label map, which is mask.argmax(0)."
        )
    return labels.int() if labels.is_floating_point() else labels


def _is_one_hot(labels: Tensor) -> bool:
    """No scan has exactly one marked voxel in every line along its first axis. Most fail in the first line."""
    if labels.ndim != 3 or len(labels) < 2 or labels[:, 0, 0].count_nonzero() != 1:
        return False
    return bool((labels.count_nonzero(0) == 1).all()) and int(labels.max()) == 1


def image_of(array: Any, shape: tuple[int, ...]) -> Tensor:
    """As ``(1, channels, *spatial)``, for a mask of this shape."""
    image = as_tensor(array, "Its image")
    if tuple(image.shape) == shape:
        return image[None, None]
    if tuple(image.shape[1:]) != shape:
        raise ValueError(
            f"Its image has the shape {tuple(image.shape)}, and its mask {shape}. Give the image as (channels, "
            "*spatial), on the mask's grid."
        )
    return image[None]


def scan_of(prediction: Prediction, pixels: np.ndarray, what: str) -> Scan:
    """The ``pixels`` with the prediction's geometry. ``what`` names them in a message."""
    axes = None if prediction.spacing is None else axes_from_spacing(prediction.spacing, pixels.shape)
    if prediction.affine is None:
        return Scan(what, pixels, axes=axes)

    stated = _as_numbers(prediction.affine)
    sizes = [(4, 4)] if len(pixels.shape) == 3 else [(4, 4), (3, 3)]
    if stated.shape not in sizes or not np.isfinite(stated).all() or not np.linalg.det(stated[:-1, :-1]):
        raise ValueError(
            f"An affine must be an invertible 4 by 4 matrix, or 3 by 3 for a picture, but it is {stated.tolist()}. "
            "Correct it, or give spacing= in its place."
        )
    count = len(stated) - 1
    affine = np.eye(4)
    affine[:count, :count] = stated[:-1, :-1]
    affine[:count, 3] = stated[:-1, -1]
    steps = np.linalg.norm(stated[:-1, :-1], axis=0)
    if axes is not None and not np.allclose(axes.diagonal()[:count], steps[: len(axes)], rtol=1e-3):
        raise ValueError(
            f"The affine gives the spacing {steps.tolist()}, and spacing= {axes.diagonal().tolist()}. Give only the "
            "one that is right."
        )
    has_further_axis = axes is not None and len(axes) > count  # a thickness
    return Scan(what, pixels, affine, axes if has_further_axis else triangle(stated[:-1, :-1]))


def axes_from_spacing(spacing: Any, shape: tuple[int, ...]) -> np.ndarray:
    """As in `Grid`, from one number for all axes or one for each."""
    steps = _as_numbers(spacing).reshape(-1)
    steps = steps.repeat(len(shape)) if len(steps) == 1 else steps
    is_a_slice = shape[2:] in ((), (1,))
    if len(steps) not in ((2, 3) if is_a_slice else (3,)) or not (np.isfinite(steps) & (steps > 0)).all():
        raise ValueError(
            f"The spacing must be a positive number of millimetres for each axis of the shape {shape}, but it is "
            f"{steps.tolist()}. Correct it."
        )
    return np.diag(steps)


def _as_numbers(values: Any) -> np.ndarray:
    return np.asarray(plain(values).tolist() if isinstance(values, Tensor) else values, dtype=float)


def _scores_of(prediction: Prediction, settings: Settings) -> LogitMap | None:
    are_logits = prediction.logits is not None
    if not are_logits and prediction.probabilities is None:
        return None
    what = "Its logits" if are_logits else "Its probabilities"
    values = as_tensor(prediction.logits if are_logits else prediction.probabilities, what)
    if values.ndim not in (3, 4) or not values.numel():
        raise ValueError(
            f"{what} have the shape {tuple(values.shape)}, but one case's are (channels, *spatial), even with a single "
            "channel. Add that axis, or use Prediction.batch for several cases."
        )
    values = values[None] if values.is_floating_point() else values[None].float()
    lowest, highest = float(values.amin()), float(values.amax())
    if not -np.inf < lowest <= highest < np.inf:
        raise ValueError(f"{what} hold NaN or infinite values. Repair them, or leave the case out.")
    if are_logits:
        return LogitMap(values, LOGITS)
    if lowest < -_OVERSHOOT or highest > 1 + _OVERSHOOT:
        raise ValueError(f"{what} span {lowest:.3g} to {highest:.3g}. Scale them to 0..1, or give them as logits=.")
    if values.shape[1] == 1 or settings.is_multi_label:
        return LogitMap(values, SIGMOID)
    sum_to_one = (values.sum(1, dtype=torch.float32) - 1).abs().max() < _SOFTMAX_ROUNDING
    return LogitMap(values, SOFTMAX if sum_to_one else SIGMOID)


def _label_map_of(labels: Tensor, logit_map: LogitMap | None, settings: Settings) -> LabelMap:
    values = labels[None, None]
    if logit_map is None:
        return label_map_of(values, settings.highest_class)
    if logit_map.channels > 1 and settings.is_multi_label:
        raise ValueError(
            "One label map cannot hold channels that may overlap. Give the scores without the mask. If the masks are "
            "post-processed, put that into the scores: logits=logits.where(masks == (logits > 0), 20.0 * masks - 10)."
        )
    if tuple(labels.shape) != logit_map.shape:
        raise ValueError(
            f"Its mask has the shape {tuple(labels.shape)}, and its scores {tuple(logit_map.values.shape[1:])}. Give "
            "the scores as (channels, *spatial), and the mask on the same grid as (*spatial), with no channel axis."
        )
    if logit_map.channels > 2 and (highest := int(labels.max())) >= logit_map.channels:
        raise ValueError(
            f"Its mask holds the label {highest}, but its scores have only the classes 0 to {logit_map.channels - 1}. "
            "Number the labels as the channels are numbered."
        )
    return LabelMap(values.to(logit_map.values.device), logit_map.channels, is_binary=labels.dtype == torch.bool)

"""Checking the arrays of a `Prediction` in memory, and making from them the maps that the metrics read.

Nothing is guessed here: an array of the wrong shape or content is refused, with a message that says what to give. The
messages speak of "its mask" and so on, since the caller puts the case's name before them.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.measure.given.scans import Scan
from lightning_compass.measure.spacing import to_triangular_axes
from lightning_compass.metrics.maps import (
    LOGITS,
    SIGMOID,
    SOFTMAX,
    LabelMap,
    LogitMap,
    build_label_map,
    fits_probabilities,
    sums_to_one,
)
from lightning_compass.prediction import Prediction
from lightning_compass.settings import Settings


def as_tensor(array: Any, what: str) -> Tensor:
    """Return a user's array as a plain tensor, which shares its memory where torch can. ``what`` names it in errors."""
    if isinstance(array, Tensor):
        tensor = as_plain_tensor(array).detach()
        if tensor.dtype in (torch.uint16, torch.uint32, torch.uint64):  # torch cannot compare those
            return tensor.long()
        return tensor

    values = np.asarray(array)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{what} must be a NumPy array or a tensor of numbers, but it is a {type(array).__name__}.")
    if values.dtype.kind == "u" and values.itemsize > 1:
        values = values.astype(np.int32 if values.itemsize == 2 else np.int64)
    can_share_memory = values.dtype.isnative and values.flags.writeable and min(values.strides, default=0) >= 0
    if not can_share_memory:
        values = values.astype(values.dtype.newbyteorder("="))
    return torch.from_numpy(values)


def read_mask_and_logits(prediction: Prediction, settings: Settings) -> tuple[LogitMap | LabelMap, LogitMap | None]:
    """Check a prediction's mask and its logits or probabilities, and return them as a batch of one case.

    Returns:
        What the estimate is taken from, and the logits if there are any. With no mask, the first is the second.
    """
    logit_map = _read_logit_map(prediction, settings)
    if prediction.mask is None:
        assert logit_map is not None
        return logit_map, logit_map
    labels = _read_labels(prediction.mask, "Its mask")
    return _make_label_map(labels, logit_map, settings), logit_map


def read_member_arrays(prediction: Prediction, mask: LogitMap | LabelMap) -> tuple[Tensor, ...]:
    """Check a prediction's members, and return each as ``(1, 1, *spatial)`` on the mask's device."""
    members = [_read_labels(member, "A member") for member in prediction.members]
    for member in members:
        if tuple(member.shape) != mask.shape:
            raise ValueError(f"A member has the shape {tuple(member.shape)}, and the prediction {mask.shape}.")
    return tuple(member.to(mask.values.device)[None, None] for member in members)


def _read_labels(array: Any, what: str) -> Tensor:
    """Check that an array is a label map, and return it as booleans or integers ``(*spatial)``."""
    labels = as_tensor(array, what)
    if labels.ndim not in (2, 3) or not labels.numel():
        raise ValueError(
            f"{what} has the shape {tuple(labels.shape)}, but a label map has two or three spatial axes and no others. "
            "Use Prediction.batch for several cases, and logits= or probabilities= for a network's output."
        )
    has_fractions = labels.is_floating_point() and bool((labels.frac() != 0).any())  # NaN and infinity count
    if has_fractions or (labels.dtype != torch.bool and bool(labels.min() < 0)):
        raise ValueError(
            f"{what} holds fractions, negative numbers or NaN, so it is not a label map. Give a network's output as "
            "Prediction(logits=...) or Prediction(probabilities=...), with the channels first."
        )
    if _is_one_hot(labels):
        raise ValueError(
            f"{what} has the shape {tuple(labels.shape)} and a channel for each class, and would be taken for a "
            "volume. Give the label map, which is mask.argmax(0)."
        )
    return labels.int() if labels.is_floating_point() else labels


def _is_one_hot(labels: Tensor) -> bool:
    """Return whether an array of three axes is a one-hot picture, and not a volume.

    No scan has exactly one marked voxel in every line along its first axis. Most fail in the first line, which is
    therefore looked at first.
    """
    if labels.ndim != 3 or len(labels) < 2 or labels[:, 0, 0].count_nonzero() != 1:
        return False
    return bool((labels.count_nonzero(0) == 1).all()) and int(labels.max()) == 1


def read_image_array(array: Any, shape: tuple[int, ...]) -> Tensor:
    """Check that an image lies under a mask of this shape, and return it as ``(1, channels, *spatial)``."""
    image = as_tensor(array, "Its image")
    if tuple(image.shape) == shape:
        return image[None, None]
    if tuple(image.shape[1:]) != shape:
        raise ValueError(
            f"Its image has the shape {tuple(image.shape)}, and its mask {shape}. Give the image as (channels, "
            "*spatial), on the mask's grid."
        )
    return image[None]


def make_scan(prediction: Prediction, pixels: np.ndarray, what: str) -> Scan:
    """Give some pixels the spacing and the affine that a prediction states. ``what`` names them in messages."""
    spacing_axes = None
    if prediction.spacing is not None:
        spacing_axes = axes_from_spacing(prediction.spacing, pixels.shape)
    if prediction.affine is None:
        return Scan(what, pixels, axes=spacing_axes)

    stated = _read_affine(prediction.affine, pixels.ndim)
    dims = len(stated) - 1
    linear_part = stated[:-1, :-1]
    affine = np.eye(4)
    affine[:dims, :dims] = linear_part
    affine[:dims, 3] = stated[:-1, -1]
    if spacing_axes is not None:
        steps = np.linalg.norm(linear_part, axis=0)
        if not np.allclose(spacing_axes.diagonal()[:dims], steps[: len(spacing_axes)], rtol=1e-3):
            raise ValueError(
                f"The affine gives the spacing {steps.tolist()}, and spacing= {spacing_axes.diagonal().tolist()}. Give "
                "only the one that is right."
            )
        if len(spacing_axes) > dims:  # the spacing also has a slice's thickness
            return Scan(what, pixels, affine, spacing_axes)
    return Scan(what, pixels, affine, to_triangular_axes(linear_part))


def _read_affine(affine: Any, dims: int) -> np.ndarray:
    """Check a user's affine for a mask with so many axes, and return it as an array."""
    stated = _as_numbers(affine)
    accepted_shapes = [(4, 4)] if dims == 3 else [(4, 4), (3, 3)]
    if stated.shape not in accepted_shapes or not np.isfinite(stated).all() or np.linalg.det(stated[:-1, :-1]) == 0:
        raise ValueError(
            f"An affine must be an invertible 4 by 4 matrix, or 3 by 3 for a picture, but it is {stated.tolist()}. "
            "Correct it, or give spacing= in its place."
        )
    return stated


def axes_from_spacing(spacing: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Check a user's spacing, which is one number for all axes or one for each, and return it as axes of a `Grid`."""
    steps = _as_numbers(spacing).reshape(-1)
    if len(steps) == 1:
        steps = steps.repeat(len(shape))
    is_a_slice = shape[2:] in ((), (1,))
    has_right_length = len(steps) == 3 or (is_a_slice and len(steps) == 2)  # a slice may state its thickness
    if not has_right_length or not (np.isfinite(steps) & (steps > 0)).all():
        raise ValueError(
            f"The spacing must be a positive number of millimetres for each axis of the shape {shape}, but it is "
            f"{steps.tolist()}. Correct it."
        )
    return np.diag(steps)


def _as_numbers(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):  # which may be on a device
        values = as_plain_tensor(values).tolist()
    return np.asarray(values, dtype=float)


def _read_logit_map(prediction: Prediction, settings: Settings) -> LogitMap | None:
    """Check a prediction's logits or probabilities, if it has any, and tell a softmax from sigmoids."""
    if prediction.logits is not None:
        values = _read_channels(prediction.logits, "Its logits")
        _check_range(values, "Its logits", are_probabilities=False)
        return LogitMap(values, LOGITS)
    if prediction.probabilities is None:
        return None

    values = _read_channels(prediction.probabilities, "Its probabilities")
    _check_range(values, "Its probabilities", are_probabilities=True)
    if values.shape[1] == 1 or settings.is_multi_label:
        return LogitMap(values, SIGMOID)
    return LogitMap(values, SOFTMAX if sums_to_one(values) else SIGMOID)


def _read_channels(array: Any, what: str) -> Tensor:
    """Check the shape of logits or probabilities, and return them as floats ``(1, channels, *spatial)``."""
    values = as_tensor(array, what)
    if values.ndim not in (3, 4) or not values.numel():
        raise ValueError(
            f"{what} have the shape {tuple(values.shape)}, but one case's are (channels, *spatial), even with a single "
            "channel. Add that axis, or use Prediction.batch for several cases."
        )
    if not values.is_floating_point():
        values = values.float()
    return values[None]


def _check_range(values: Tensor, what: str, are_probabilities: bool) -> None:
    """Raise unless the values are finite and, if they are probabilities, about between 0 and 1."""
    lowest = float(values.amin())
    highest = float(values.amax())
    if not -np.inf < lowest <= highest < np.inf:  # NaN fails too
        raise ValueError(f"{what} hold NaN or infinite values. Repair them, or leave the case out.")
    if are_probabilities and not fits_probabilities(lowest, highest):
        raise ValueError(f"{what} span {lowest:.3g} to {highest:.3g}. Scale them to 0..1, or give them as logits=.")


def _make_label_map(labels: Tensor, logit_map: LogitMap | None, settings: Settings) -> LabelMap:
    """Wrap a case's labels as a `LabelMap`, and check that they agree with its logits if it has any."""
    values = labels[None, None]
    if logit_map is None:
        return build_label_map(values, settings.highest_class)
    if logit_map.channels > 1 and settings.is_multi_label:
        raise ValueError(
            "One label map cannot hold channels that may overlap. Give the logits without the mask. If the masks are "
            "post-processed, put that into the logits: logits=logits.where(masks == (logits > 0), 20.0 * masks - 10)."
        )
    if tuple(labels.shape) != logit_map.shape:
        raise ValueError(
            f"Its mask has the shape {tuple(labels.shape)}, and its logits {tuple(logit_map.values.shape[1:])}. Give "
            "the logits as (channels, *spatial), and the mask on the same grid as (*spatial), with no channel axis."
        )
    if logit_map.channels > 2:
        highest = int(labels.max())
        if highest >= logit_map.channels:
            raise ValueError(
                f"Its mask holds the label {highest}, but its logits have only the classes 0 to "
                f"{logit_map.channels - 1}. Number the labels as the channels are numbered."
            )
    return LabelMap(values.to(logit_map.values.device), logit_map.channels, is_binary=labels.dtype == torch.bool)

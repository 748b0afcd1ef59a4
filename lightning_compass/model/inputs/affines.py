"""The spacing in the affine of a ``MetaTensor`` or a TorchIO image, if a file or the user stated it."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass.files.formats.endings import PICTURES
from lightning_compass.measure.spacing import to_triangular_axes
from lightning_compass.model.inputs.file_units import axis_factors, nrrd_factors

_RESCALING = ("Zoom", "Affine", "Elastic", "Grid", "Resample")


class NoSpacing(Exception):
    """The affine gives no spacing. The message completes "The image ..."."""


def affine_spacing(holder: Any, shape: Sequence[int], axes: int) -> Tensor:
    """Each case's `to_triangular_axes`, in millimetres. ``pixdim`` is not read: resampling leaves it stale.

    Args:
        holder: A batch of ``MetaTensor``, or TorchIO's dict.
        shape: Its spatial shape.
        axes: As many as in ``shape``, or three for slices that need their thickness.
    """
    if isinstance(holder, Mapping):
        paths = holder.get("path") or [""] * len(holder["data"])
        affines = _array(holder["affine"])
        found = [_of_subject(affine, str(path), holder["data"]) for affine, path in zip(affines, paths, strict=True)]
        found = [each[:, :axes] if axes == 3 else _in_plane(each, holder["data"].shape[2:]) for each in found]
    else:
        meta = getattr(holder, "meta", {})
        if "affine" not in meta:
            raise NoSpacing("has no affine")
        is_collated = np.ndim(_array(meta["affine"])) == 3
        cases = range(len(holder) if is_collated else 1)
        metas = [_of_case(meta, case) if is_collated else _uncollated(meta) for case in cases]
        histories = holder.applied_operations if is_collated else [holder.applied_operations]
        histories = [each if isinstance(each, list) else [] for each in histories] or [[]] * len(metas)
        found = [_of_meta(*case, tuple(shape), axes) for case in zip(metas, histories, strict=False)]
        if len(found) != len(holder) or (is_collated and len(meta["affine"]) != len(holder)):
            raise NoSpacing(
                "has one affine for the whole batch, so it is not each case's own (load with monai.data.DataLoader, "
                "which keeps them all)"
            )
    return torch.tensor(np.stack([to_triangular_axes(each) for each in found]))


def lengths(columns: np.ndarray) -> np.ndarray:
    """The length of each axis less any shear, so that their product is the pixel's true size."""
    return to_triangular_axes(columns).diagonal()


def _of_subject(affine: np.ndarray, path: str, data: Tensor) -> np.ndarray:
    columns, suffix = affine[:3, :3], Path(path).suffix.lower()
    is_one = np.isclose(np.linalg.norm(columns, axis=0), 1) & (np.array(data.shape[2:] + (0,) * 3)[:3] != 1)
    if suffix in PICTURES or (not path and np.allclose(lengths(columns), 1)) or (suffix == ".dcm" and is_one.any()):
        raise NoSpacing("has only the placeholder affine that TorchIO gives a picture, a tensor or some DICOM files")
    factors = nrrd_factors(path, columns, {}) if suffix in (".nrrd", ".nhdr") else np.ones(3)
    if np.isnan(factors).any():
        raise NoSpacing("comes from a file that states no spacing in a known unit")
    return columns * factors


def _in_plane(columns: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    flat = [axis for axis, size in enumerate(shape) if size == 1]
    return np.delete(columns, flat[-1] if flat else 2, axis=1)


def _of_meta(meta: Mapping[str, Any], history: list[Any], shape: tuple[int, ...], axes: int) -> np.ndarray:
    """The affine's columns for the tensor's axes, in millimetres."""
    columns = meta["affine"][:-1, :-1]
    history = [step for step in history if step.get("do_transforms", True)]
    if "original_affine" not in meta:
        if "filename_or_obj" in meta or _began_as_placeholder(meta["affine"], history, shape):
            raise NoSpacing("has only the placeholder affine that MONAI gives a picture or a bare array")
        original, factors = columns, np.ones(len(columns))
    else:
        original = meta["original_affine"][:-1, :-1]
        factors = axis_factors(meta, original)
    if len(columns) < len(original):
        columns = _before_squeezing(columns, original)
    # Each of today's axes, in steps along the file's. Transforms may have turned, swapped and scaled them.
    steps = np.linalg.lstsq(original, columns[: len(original), : len(original)], rcond=None)[0]
    if len(shape) == 2 and len(columns.T) > 2 and columns.shape == meta["affine"][:-1, :-1].shape:
        steps = steps[:, _slice_axes(meta, history, shape, lengths(columns))]
    if len(steps.T) < axes:
        raise NoSpacing("has an affine with no third axis, which would give the slice's thickness")
    steps = steps[:, :axes]
    if (np.abs(steps[np.isnan(factors)]) > 1e-6).any():
        raise NoSpacing("comes from a file that does not state the spacing of each axis; its affine is a placeholder")
    return original * np.nan_to_num(factors) @ steps


def _began_as_placeholder(affine: np.ndarray, history: list[Any], shape: tuple[int, ...]) -> bool:
    if not history:
        return np.array_equal(affine, np.eye(len(affine)))
    size, after = abs(np.linalg.det(affine[:-1, :-1])), shape
    is_cubic = np.allclose(lengths(affine[:-1, :-1]), 1)
    for step in reversed(history):
        name, before = str(step.get("class")), tuple(step.get("orig_size", after))
        if (source := step.get("extra_info", {}).get("src_affine")) is not None:
            steps = lengths(_array(source)[:-1, :-1])
            size, is_cubic = steps.prod(), np.allclose(steps, 1)
        elif name == "Resize":
            size, is_cubic = size * np.prod(after) / np.prod(before), True
        elif any(word in name for word in _RESCALING):
            return True  # what it was before cannot be told
        after = before
    return bool(is_cubic and np.isclose(size, 1, rtol=1e-4))


def _before_squeezing(columns: np.ndarray, original: np.ndarray) -> np.ndarray:
    """``SqueezeDim`` drops a row of the affine too, which shortens the axes of an oblique scan."""
    kept = list(combinations(range(3), 2))
    for rows in kept:
        if np.allclose(columns, original[np.ix_(rows, rows)]):
            return original[:, [*rows, 3 - sum(rows)]]
    if np.count_nonzero(np.abs(original) > 1e-3 * np.abs(original).max()) > 3 or not np.linalg.det(columns):
        raise NoSpacing("is a squeezed slice of an oblique volume, so its affine no longer holds its spacing")
    return np.vstack([columns, np.zeros(2)])


def _slice_axes(meta: Mapping[str, Any], history: list[Any], shape: tuple[int, ...], steps: np.ndarray) -> list[int]:
    """The slice's two axes, then the one across it. Indexing a volume leaves the affine as it was."""
    volume = tuple(int(size) for size in meta.get("spatial_shape", ()))
    sizes = [tuple(step["orig_size"]) for step in history if "orig_size" in step]
    if len(volume) != 3 or volume[2] == 1 or int(np.nan_to_num(meta.get("original_channel_dim", 0))) == -1:
        return [0, 1, 2]
    when_cut = next((size for size in sizes if len(size) == 2), shape)
    pairs = list(combinations(range(3), 2))
    if all(size == volume for size in sizes if len(size) == 3) and np.allclose(
        meta["affine"][:3, 2], meta["original_affine"][:3, 2]
    ):
        pairs = [pair for pair in pairs if (volume[pair[0]], volume[pair[1]]) == when_cut] or pairs
    is_rescaled = any(size != shape for size in sizes if len(size) == 2)
    if not np.allclose(steps[pairs], steps[pairs][0], rtol=1e-3) or (is_rescaled and pairs[0] != (0, 1)):
        raise NoSpacing("is a slice of a volume, and its affine does not say along which axis it was cut")
    return [*pairs[0], 3 - sum(pairs[0])]


def _of_case(value: Any, case: int) -> Any:
    """One case's part of collated metadata, in which a list a case has become a list of columns."""
    if isinstance(value, Mapping):
        return {key: _of_case(item, case) for key, item in value.items()}
    if isinstance(value, Tensor | np.ndarray):
        return _array(value)[min(case, len(value) - 1)] if value.ndim and len(value) else _array(value)
    if isinstance(value, list | tuple) and value:
        is_column = not isinstance(value[0], Tensor | Mapping | list | tuple)
        return value[min(case, len(value) - 1)] if is_column else [_of_case(item, case) for item in value]
    return value


def _uncollated(meta: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _array(item) if isinstance(item, Tensor) else item for key, item in meta.items()}


def _array(value: Any) -> np.ndarray:
    return value.detach().cpu().double().numpy() if isinstance(value, Tensor) else np.asarray(value)

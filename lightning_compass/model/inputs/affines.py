"""Reading the pixel spacing from the affine of a MONAI ``MetaTensor`` or a TorchIO image.

Every such image has an affine, even if nobody stated one: loaders put 1 mm where a file says nothing. A volume in
millilitres from that placeholder would be plausible and wrong. So this module gives a spacing only if a file or the
user stated it, and raises `NoSpacing` otherwise.

Here *columns* are those of an affine's linear part. Each is the step in space from one pixel to the next along an axis.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass.files.formats.endings import PICTURES
from lightning_compass.measure.spacing import to_triangular_axes
from lightning_compass.model.inputs.file_units import find_axis_factors, find_nrrd_factors, has_channels_last

_RESCALING_TRANSFORMS = ("Zoom", "Affine", "Elastic", "Grid", "Resample")
"""Parts of the names of MONAI's transforms that change the spacing without noting what it was."""

_PLANES = list(combinations(range(3), 2))
"""The pairs of a volume's axes in which a slice can lie."""

History = list[dict[str, Any]]
"""The transforms that MONAI has applied to one case, oldest first."""


class NoSpacing(Exception):
    """The affine gives no spacing. The message completes "The image ..."."""


def read_affine_spacing(holder: Any, shape: Sequence[int], axes: int) -> Tensor:
    """Return each case's spacing in millimetres, as `to_triangular_axes` gives it: ``(cases, axes, axes)``.

    The header's ``pixdim`` is not read, since resampling leaves it stale.

    Args:
        holder: A batch of ``MetaTensor``, or TorchIO's dict.
        shape: Its spatial shape.
        axes: As many as in ``shape``, or three for slices that need their thickness.

    Raises:
        NoSpacing: If the affine is a placeholder, or no longer describes the tensor's axes.
    """
    if isinstance(holder, Mapping):
        columns_by_case = _read_torchio_batch(holder, axes)
    else:
        columns_by_case = _read_monai_batch(holder, tuple(shape), axes)
    return torch.tensor(np.stack([to_triangular_axes(columns) for columns in columns_by_case]))


def _measure_steps(columns: np.ndarray) -> np.ndarray:
    """Return the length of each axis less any shear, so that their product is the pixel's true size."""
    return to_triangular_axes(columns).diagonal()


def _read_torchio_batch(images: Mapping[str, Any], axes: int) -> list[np.ndarray]:
    """Return each case's columns. TorchIO keeps three axes even for a slice."""
    shape = images["data"].shape[2:]
    paths = images.get("path") or [""] * len(images["data"])
    columns_by_case = []
    for affine, path in zip(_to_array(images["affine"]), paths, strict=True):
        columns = _read_torchio_case(affine, str(path), shape)
        if axes != 3:
            columns = _drop_flat_axis(columns, shape)
        columns_by_case.append(columns)
    return columns_by_case


def _read_torchio_case(affine: np.ndarray, path: str, shape: Sequence[int]) -> np.ndarray:
    columns = affine[:3, :3]
    suffix = Path(path).suffix.lower()
    sizes = np.array([*shape, 0, 0, 0])[:3]
    has_step_of_one = np.isclose(np.linalg.norm(columns, axis=0), 1) & (sizes != 1)

    is_bare_tensor = not path and np.allclose(_measure_steps(columns), 1)
    is_dicom_without_spacing = suffix == ".dcm" and has_step_of_one.any()
    if suffix in PICTURES or is_bare_tensor or is_dicom_without_spacing:
        raise NoSpacing("has only the placeholder affine that TorchIO gives a picture, a tensor or some DICOM files")

    factors = np.ones(3)
    if suffix in (".nrrd", ".nhdr"):
        factors = find_nrrd_factors(path, columns, {})
    if np.isnan(factors).any():
        raise NoSpacing("comes from a file that states no spacing in a known unit")
    return columns * factors


def _drop_flat_axis(columns: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Leave out the last axis of size 1, or the third if there is none."""
    flat_axes = [axis for axis, size in enumerate(shape) if size == 1]
    across = flat_axes[-1] if flat_axes else 2
    return np.delete(columns, across, axis=1)


def _read_monai_batch(images: Any, shape: tuple[int, ...], axes: int) -> list[np.ndarray]:
    """Return each case's columns. Only MONAI's own loader collates the metadata of all cases."""
    meta = getattr(images, "meta", {})
    if "affine" not in meta:
        raise NoSpacing("has no affine")

    is_collated = np.ndim(_to_array(meta["affine"])) == 3
    if is_collated:
        metas = [_select_case(meta, case) for case in range(len(images))]
        histories = images.applied_operations or [[]] * len(metas)
    else:
        metas = [_convert_tensors(meta)]
        histories = [images.applied_operations]

    columns_by_case = []
    for case_meta, history in zip(metas, histories, strict=False):
        known_history = history if isinstance(history, list) else []
        columns_by_case.append(_read_monai_case(case_meta, known_history, shape, axes))

    if len(columns_by_case) != len(images) or (is_collated and len(meta["affine"]) != len(images)):
        raise NoSpacing(
            "has one affine for the whole batch, so it is not each case's own (load with monai.data.DataLoader, "
            "which keeps them all)"
        )
    return columns_by_case


def _read_monai_case(meta: Mapping[str, Any], history: History, shape: tuple[int, ...], axes: int) -> np.ndarray:
    """Return the affine's columns for the tensor's axes, in millimetres."""
    columns = meta["affine"][:-1, :-1]
    history = [transform for transform in history if transform.get("do_transforms", True)]
    if "original_affine" in meta:
        original = meta["original_affine"][:-1, :-1]
        factors = find_axis_factors(meta, original)
    elif "filename_or_obj" in meta or _began_as_placeholder(meta["affine"], history, shape):
        raise NoSpacing("has only the placeholder affine that MONAI gives a picture or a bare array")
    else:
        original = columns
        factors = np.ones(len(columns))

    was_squeezed = len(columns) < len(original)
    if was_squeezed:
        columns = _undo_squeezing(columns, original)

    # Each of the tensor's axes, in steps along the file's. Transforms may have turned, swapped and scaled them.
    steps = np.linalg.lstsq(original, columns[: len(original), : len(original)], rcond=None)[0]
    has_axes_of_volume = len(columns.T) > 2 and not was_squeezed
    if len(shape) == 2 and has_axes_of_volume:
        steps = steps[:, _find_slice_axes(meta, history, shape, _measure_steps(columns))]
    if len(steps.T) < axes:
        raise NoSpacing("has an affine with no third axis, which would give the slice's thickness")

    steps = steps[:, :axes]
    if (np.abs(steps[np.isnan(factors)]) > 1e-6).any():
        raise NoSpacing("comes from a file that does not state the spacing of each axis; its affine is a placeholder")
    return original * np.nan_to_num(factors) @ steps


def _began_as_placeholder(affine: np.ndarray, history: History, shape: tuple[int, ...]) -> bool:
    """Say whether a tensor that came from no file had pixels of size 1 before its transforms, which are undone here."""
    if not history:
        return np.array_equal(affine, np.eye(len(affine)))

    pixel_size = abs(np.linalg.det(affine[:-1, :-1]))
    has_equal_sides = np.allclose(_measure_steps(affine[:-1, :-1]), 1)
    shape_after = shape
    for transform in reversed(history):
        name = str(transform.get("class"))
        shape_before = tuple(transform.get("orig_size", shape_after))
        affine_before = transform.get("extra_info", {}).get("src_affine")
        if affine_before is not None:
            steps = _measure_steps(_to_array(affine_before)[:-1, :-1])
            pixel_size = steps.prod()
            has_equal_sides = np.allclose(steps, 1)
        elif name == "Resize":
            pixel_size = pixel_size * np.prod(shape_after) / np.prod(shape_before)
            has_equal_sides = True
        elif any(word in name for word in _RESCALING_TRANSFORMS):
            return True  # what it was before cannot be told
        shape_after = shape_before
    return bool(has_equal_sides and np.isclose(pixel_size, 1, rtol=1e-4))


def _undo_squeezing(columns: np.ndarray, original: np.ndarray) -> np.ndarray:
    """Restore the row that ``SqueezeDim`` drops from an affine, without which an oblique scan's axes are too short."""
    for plane in _PLANES:
        if np.allclose(columns, original[np.ix_(plane, plane)]):
            return original[:, _with_axis_across(plane)]

    is_oblique = np.count_nonzero(np.abs(original) > 1e-3 * np.abs(original).max()) > 3
    if is_oblique or not np.linalg.det(columns):
        raise NoSpacing("is a squeezed slice of an oblique volume, so its affine no longer holds its spacing")
    return np.vstack([columns, np.zeros(2)])


def _find_slice_axes(meta: Mapping[str, Any], history: History, shape: tuple[int, ...], steps: np.ndarray) -> list[int]:
    """Return a slice's two axes among its volume's, and then the one across it.

    Indexing a volume leaves the affine as it was, so the plane is told from the sizes. Where several planes remain,
    they must agree on the spacing.
    """
    volume_shape = tuple(int(size) for size in meta.get("spatial_shape", ()))
    earlier_shapes = [tuple(transform["orig_size"]) for transform in history if "orig_size" in transform]
    if len(volume_shape) != 3 or volume_shape[2] == 1 or has_channels_last(meta):
        return [0, 1, 2]

    shapes_as_slice = [earlier for earlier in earlier_shapes if len(earlier) == 2]
    shape_when_sliced = shapes_as_slice[0] if shapes_as_slice else shape
    kept_its_shape = all(earlier == volume_shape for earlier in earlier_shapes if len(earlier) == 3)
    planes = _PLANES
    if kept_its_shape and np.allclose(meta["affine"][:3, 2], meta["original_affine"][:3, 2]):
        matching = [plane for plane in planes if (volume_shape[plane[0]], volume_shape[plane[1]]) == shape_when_sliced]
        planes = matching or planes

    have_one_spacing = np.allclose(steps[planes], steps[planes][0], rtol=1e-3)
    was_resized = any(earlier != shape for earlier in shapes_as_slice)
    if not have_one_spacing or (was_resized and planes[0] != (0, 1)):
        raise NoSpacing("is a slice of a volume, and its affine does not say along which axis it was cut")
    return _with_axis_across(planes[0])


def _with_axis_across(plane: tuple[int, int]) -> list[int]:
    """Return a plane's two axes, followed by the remaining one of 0, 1 and 2."""
    return [*plane, 3 - sum(plane)]


def _select_case(value: Any, case: int) -> Any:
    """Return one case's part of collated metadata, in which each case's list has become a list of columns."""
    if isinstance(value, Mapping):
        return {key: _select_case(item, case) for key, item in value.items()}
    if isinstance(value, Tensor | np.ndarray):
        if not value.ndim or not len(value):
            return _to_array(value)
        return _to_array(value)[min(case, len(value) - 1)]
    if isinstance(value, list | tuple) and value:
        holds_columns = isinstance(value[0], Tensor | Mapping | list | tuple)
        if holds_columns:
            return [_select_case(item, case) for item in value]
        return value[min(case, len(value) - 1)]
    return value


def _convert_tensors(meta: Mapping[str, Any]) -> dict[str, Any]:
    """Return a single case's metadata with arrays in place of its tensors."""
    converted = dict(meta)
    for key, item in meta.items():
        if isinstance(item, Tensor):
            converted[key] = _to_array(item)
    return converted


def _to_array(value: Any) -> np.ndarray:
    if isinstance(value, Tensor):
        return value.detach().cpu().double().numpy()
    return np.asarray(value)

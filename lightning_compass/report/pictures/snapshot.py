"""The little that is kept of a case for its picture: a part of one slice, with the masks on it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from nibabel import orientations
from torch import Tensor

from lightning_compass.conformal.results import OutlineMasks
from lightning_compass.metrics.boxes import box_of
from lightning_compass.metrics.maps import LabelMap, ScoreMap
from lightning_compass.metrics.region import Region

OWN = "own"
_MOST_PIXELS = 512
_LEAST_SIDE = 64
_SAMPLED_SIDE = 64
_HEAD_TO_FOOT = 2


@dataclass(frozen=True)
class Snapshot:
    """Its tensors are on the CPU, share no memory with the case, and have x and y as their last axes.

    Attributes:
        image: ``(channels, x, y)``, with one channel or three colours.
        masks: The prediction under ``"own"``, and any ``"inner"`` and ``"outer"`` mask.
        steps: The width and the height of a pixel.
        slice_note: Which slice of a volume it is.
    """

    image: Tensor
    masks: dict[str, Tensor]
    steps: list[float]
    slice_note: str


@dataclass(frozen=True)
class Scene:
    """One case while it is at hand.

    Attributes:
        image: ``(channels, *spatial)``, on the mask's grid and on any device.
        mask: With this case alone.
        region: The structure to draw.
        outline: This case's inner and outer mask of that structure, if there are any.
        steps: The length of a pixel along each axis.
        affine: That of the mask, if it is known.
        has_x_first: A file's pictures have. An array's first axis runs down the page, as ``imshow`` draws it.
    """

    image: Tensor
    mask: ScoreMap | LabelMap
    region: Region
    outline: OutlineMasks | None
    steps: np.ndarray
    affine: np.ndarray | None
    has_x_first: bool


def take_snapshot(scene: Scene) -> Snapshot:
    """Of a volume it takes the slice with the most of the structure, turned as radiologists see it."""
    shape = scene.mask.shape
    directions = None
    if len(shape) == 3 and scene.affine is not None:
        directions = orientations.io_orientation(scene.affine)

    plane: list[slice | int] = [slice(None)] * len(shape)
    in_plane = list(range(len(shape)))
    slice_note = ""
    if len(shape) == 3:
        across = _choose_slice_axis(scene, directions)
        plane[across] = index = _choose_slice(scene, across)
        in_plane.remove(across)
        if shape[across] > 1:
            slice_note = f"slice {index + 1} of {shape[across]}"

    masks = {OWN: _mask_within(scene, plane)}
    if scene.outline is not None:  # first, so that the prediction's own line is drawn on top
        masks = {"outer": scene.outline.outer[0][tuple(plane)], "inner": scene.outline.inner[0][tuple(plane)]} | masks
    is_in_colour = len(scene.image) == 3 and not slice_note  # a volume's channels are sequences
    image = scene.image[(slice(3 if is_in_colour else 1), *plane)]

    shown = torch.stack(list(masks.values())).any(0) if masks[OWN].any() else masks[OWN]  # a failure is seen whole
    box = _choose_view(shown.numpy())
    steps = [float(scene.steps[axis]) * side.step for axis, side in zip(in_plane, box, strict=True)]
    swaps = not scene.has_x_first
    flipped: list[int] = []
    if directions is not None:  # the page's axes run towards the patient's left, back and feet
        swaps = bool(directions[in_plane[0], 0] > directions[in_plane[1], 0])
        flipped = [side - 2 for side, axis in enumerate(in_plane) if directions[axis, 1] > 0]

    def keep(values: Tensor, dtype: torch.dtype) -> Tensor:
        values = values[..., box[0], box[1]].detach().to("cpu", dtype, copy=True).flip(flipped)
        return values.transpose(-2, -1) if swaps else values

    kept_masks = {name: keep(mask, torch.bool) for name, mask in masks.items()}
    return Snapshot(keep(image, torch.float32), kept_masks, steps[::-1] if swaps else steps, slice_note)


def _choose_slice_axis(scene: Scene, directions: np.ndarray | None) -> int:
    """The axis of the thickest slices. Among equals it is that of axial slices, or else the last."""
    if 1 in scene.mask.shape:
        return scene.mask.shape.index(1)
    thickest = np.flatnonzero(scene.steps >= 0.999 * scene.steps.max()).tolist()
    axial = [axis for axis in thickest if directions is not None and directions[axis, 0] == _HEAD_TO_FOOT]
    return (axial or thickest)[-1]


def _choose_slice(scene: Scene, across: int) -> int:
    """A coarse sample of each slice is enough to compare them, unless it misses the structure altogether."""
    coarse: list[slice | int] = [slice(None, None, max(1, size // _SAMPLED_SIDE)) for size in scene.mask.shape]
    coarse[across] = slice(None)
    others = [axis for axis in range(3) if axis != across]
    for sample in (coarse, [slice(None)] * 3):
        sizes = _mask_within(scene, sample).sum(others)
        if sizes.any():
            return int(sizes.argmax())
    return scene.mask.shape[across] // 2


def _mask_within(scene: Scene, index: list) -> Tensor:
    """The structure in a part of the grid, so that no mask of the whole scan need be made."""
    part = replace(scene.mask, values=scene.mask.values[(slice(None), slice(None), *index)].detach())
    return part.mask(scene.region)[0].cpu()


def _choose_view(shown: np.ndarray) -> list[slice]:
    """The structure with as much again around it, in steps that leave no side longer than a page needs."""
    sides = [(0, size) for size in shown.shape]
    if (box := box_of(shown)) is not None:
        reach = max(_LEAST_SIDE // 2, *(side.stop - side.start for side in box))
        middles = [(side.start + side.stop) // 2 for side in box]
        sides = [
            (max(middle - reach, 0), min(middle + reach, size))
            for middle, size in zip(middles, shown.shape, strict=True)
        ]
    return [slice(start, stop, 1 + (stop - start - 1) // _MOST_PIXELS) for start, stop in sides]

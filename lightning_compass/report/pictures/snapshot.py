"""Keeping the little that a case's picture needs: a part of one slice, with the masks on it.

Copying from a GPU makes the loop wait. So a snapshot of tensors on a device stays there, uncropped, and all that are
left at the end of a pass come to the host together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from nibabel import orientations
from torch import Tensor

from lightning_compass.conformal.results import OutlineMasks
from lightning_compass.metrics.boxes import find_box
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.metrics.region import Region

OWN = "own"
"""The name of the predicted mask in a snapshot."""

# A picture's side in pixels. One that stays on a device is cropped only later, and so keeps more.
_MIN_SIDE = 64
_MAX_SIDE = 512
_MAX_SIDE_ON_A_DEVICE = 1024

_SAMPLED_SIDE = 64
"""About how many pixels along each side of a slice are looked at to find the best one."""

_HEAD_TO_FOOT = 2
"""That axis among nibabel's axes of the patient."""


@dataclass(frozen=True)
class Snapshot:
    """One slice of a case. Its tensors share no memory with the case, and have x and y as their last axes.

    Attributes:
        image: ``(channels, x, y)``, with one channel or three colours.
        masks: The prediction under ``"own"``, and any ``"inner"`` and ``"outer"`` mask.
        steps: The width and the height of a pixel.
        slice_index: Which of the case's slices it is.
        slice_count: How many the case has. A 2D image has one.
    """

    image: Tensor
    masks: dict[str, Tensor]
    steps: list[float]
    slice_index: Tensor
    slice_count: int

    @property
    def is_on_the_host(self) -> bool:
        return all(tensor.is_cpu for tensor in self.list_tensors())

    def list_tensors(self) -> list[Tensor]:
        return [self.image, self.slice_index, *self.masks.values()]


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
    mask: LogitMap | LabelMap
    region: Region
    outline: OutlineMasks | None
    steps: np.ndarray
    affine: np.ndarray | None
    has_x_first: bool


def take_snapshot(scene: Scene) -> Snapshot:
    """Take a case's snapshot. Of a volume it is the slice with the most of the structure, as radiologists see it."""
    shape = scene.mask.shape
    orientation = None
    across = None
    slice_index = torch.zeros(1, dtype=torch.int64)
    slice_count = 1
    if len(shape) == 3:
        if scene.affine is not None:
            orientation = orientations.io_orientation(scene.affine)
        across = _choose_slice_axis(scene, orientation)
        slice_index = _choose_slice(scene, across)
        slice_count = shape[across]
    in_plane = [axis for axis in range(len(shape)) if axis != across]

    masks = {}
    if scene.outline is not None:  # first, so that the prediction's own line is drawn on top
        masks["outer"] = _take_slice(scene.outline.outer[0], across, slice_index)
        masks["inner"] = _take_slice(scene.outline.inner[0], across, slice_index)
    masks[OWN] = _make_mask(scene, _take_slice(scene.mask.values, across, slice_index))
    is_in_colour = len(scene.image) == 3 and slice_count == 1  # a volume's channels are sequences
    channels = 3 if is_in_colour else 1
    image = _take_slice(scene.image[:channels], across, slice_index)

    steps = [float(scene.steps[axis]) for axis in in_plane]
    whole = Snapshot(image, masks, steps, slice_index, slice_count)
    if whole.is_on_the_host:
        part = _crop(whole, _choose_view(masks))
    else:
        part = _crop(whole, [_thin_out(0, size, _MAX_SIDE_ON_A_DEVICE) for size in image.shape[1:]])

    if orientation is None:
        return _turn(part, flipped=[], swaps=not scene.has_x_first)
    # The page's axes run towards the patient's left, back and feet.
    swaps = bool(orientation[in_plane[0], 0] > orientation[in_plane[1], 0])
    flipped = [side - 2 for side, axis in enumerate(in_plane) if orientation[axis, 1] > 0]
    return _turn(part, flipped, swaps)


def _take_slice(values: Tensor, across: int | None, index: Tensor) -> Tensor:
    """Take one slice across a spatial axis of a volume. A 2D image, for which ``across`` is ``None``, stays whole."""
    values = values.detach()
    if across is None:
        return values
    axis = across - 3  # counted from the end, since channels may come first
    if index.is_cpu:
        return values.select(axis, int(index))
    return values.index_select(axis, index.to(values.device)).squeeze(axis)  # reading the index would wait for the GPU


def bring_to_host(snapshots: Sequence[Snapshot]) -> list[Snapshot]:
    """Bring the snapshots that are on a device to the CPU in one transfer, and crop them as the others were."""
    on_device = []
    for snapshot in snapshots:
        on_device += [tensor for tensor in snapshot.list_tensors() if not tensor.is_cpu]
    if not on_device:
        return list(snapshots)
    joined = torch.cat([tensor.flatten().float().to(on_device[0].device) for tensor in on_device]).cpu()
    pieces = iter(joined.split([tensor.numel() for tensor in on_device]))

    def take_from_transfer(tensor: Tensor) -> Tensor:
        if tensor.is_cpu:
            return tensor
        return next(pieces).view(tensor.shape).to(tensor.dtype)

    on_host = []
    for snapshot in snapshots:
        if not snapshot.is_on_the_host:
            image, index, *masks = map(take_from_transfer, snapshot.list_tensors())
            named_masks = dict(zip(snapshot.masks, masks, strict=True))
            whole = Snapshot(image, named_masks, snapshot.steps, index.clone(), snapshot.slice_count)
            snapshot = _crop(whole, _choose_view(named_masks))
        on_host.append(snapshot)
    return on_host


def _crop(snapshot: Snapshot, box: list[slice]) -> Snapshot:
    """Copy a part of the snapshot. A view would not do, since the case's own memory may be used again."""
    image = snapshot.image[:, box[0], box[1]].to(torch.float32, copy=True)
    masks = {name: mask[box[0], box[1]].clone() for name, mask in snapshot.masks.items()}
    steps = [step * side.step for step, side in zip(snapshot.steps, box, strict=True)]
    return replace(snapshot, image=image, masks=masks, steps=steps)


def _turn(snapshot: Snapshot, flipped: list[int], swaps: bool) -> Snapshot:
    def turn(values: Tensor) -> Tensor:
        values = values.flip(flipped) if flipped else values
        return values.transpose(-2, -1) if swaps else values

    masks = {name: turn(mask) for name, mask in snapshot.masks.items()}
    steps = snapshot.steps[::-1] if swaps else snapshot.steps
    return replace(snapshot, image=turn(snapshot.image), masks=masks, steps=steps)


def _choose_slice_axis(scene: Scene, orientation: np.ndarray | None) -> int:
    """Choose the axis of the thickest slices. Among equals it is that of axial slices, or else the last."""
    if 1 in scene.mask.shape:
        return scene.mask.shape.index(1)
    thickest = np.flatnonzero(scene.steps >= 0.999 * scene.steps.max()).tolist()
    axial = [axis for axis in thickest if orientation is not None and orientation[axis, 0] == _HEAD_TO_FOOT]
    return (axial or thickest)[-1]


def _choose_slice(scene: Scene, across: int) -> Tensor:
    """Return the index of the slice with the most of the structure, on the mask's device. If empty, take the middle."""
    values = scene.mask.values.detach()
    count = scene.mask.shape[across]
    others = [axis for axis in range(3) if axis != across]
    if values.is_cpu:  # a coarse sample of each slice is much quicker, and enough unless it misses the structure
        coarse = [slice(None, None, max(1, size // _SAMPLED_SIDE)) for size in scene.mask.shape]
        coarse[across] = slice(None)
        sizes = _make_mask(scene, values[:, :, coarse[0], coarse[1], coarse[2]]).sum(others)
        if sizes.any():
            return sizes.argmax(0, keepdim=True)
    sizes = _make_mask(scene, values).sum(others)
    return torch.where(sizes.any(), sizes.argmax(0, keepdim=True), count // 2)


def _make_mask(scene: Scene, values: Tensor) -> Tensor:
    """Return the structure's mask in a part of the case's values, so that no mask of the whole scan need be made."""
    return replace(scene.mask, values=values).mask(scene.region)[0]


def _choose_view(masks: dict[str, Tensor]) -> list[slice]:
    """Frame the structure with as much again around it. An empty prediction may be a failure, and is shown whole."""
    shape = masks[OWN].shape
    box = find_box(torch.stack(list(masks.values())).any(0).numpy())
    if box is None or not masks[OWN].any():
        return [_thin_out(0, size, _MAX_SIDE) for size in shape]
    reach = max(_MIN_SIDE // 2, *(side.stop - side.start for side in box))
    view = []
    for side, size in zip(box, shape, strict=True):
        middle = (side.start + side.stop) // 2
        view.append(_thin_out(max(middle - reach, 0), min(middle + reach, size), _MAX_SIDE))
    return view


def _thin_out(start: int, stop: int, most: int) -> slice:
    """Return the slice from ``start`` to ``stop``, with a stride that leaves at most ``most`` pixels."""
    return slice(start, stop, 1 + (stop - start - 1) // most)

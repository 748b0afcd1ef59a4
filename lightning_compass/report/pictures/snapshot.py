"""The little that is kept of a case for its picture: a part of one slice, with the masks on it.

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
_MOST_PIXELS = 512
_MOST_PIXELS_ON_A_DEVICE = 1024
_LEAST_SIDE = 64
_SAMPLED_SIDE = 64
_HEAD_TO_FOOT = 2


@dataclass(frozen=True)
class Snapshot:
    """Its tensors share no memory with the case, and have x and y as their last axes.

    Attributes:
        image: ``(channels, x, y)``, with one channel or three colours.
        masks: The prediction under ``"own"``, and any ``"inner"`` and ``"outer"`` mask.
        steps: The width and the height of a pixel.
        slice_index: Which of the case's ``slice_count`` slices it is. A picture has one.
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
    """Of a volume it takes the slice with the most of the structure, turned as radiologists see it."""
    shape = scene.mask.shape
    directions = None
    if len(shape) == 3 and scene.affine is not None:
        directions = orientations.io_orientation(scene.affine)

    across = _choose_slice_axis(scene, directions) if len(shape) == 3 else None
    slice_index = torch.zeros(1, dtype=torch.int64) if across is None else _choose_slice(scene, across)
    slice_count = 1 if across is None else shape[across]
    in_plane = [axis for axis in range(len(shape)) if axis != across]

    def cut(values: Tensor) -> Tensor:
        if across is None:
            return values.detach()
        if slice_index.is_cpu:
            return values.detach().select(across - 3, int(slice_index))
        return values.detach().index_select(across - 3, slice_index.to(values.device)).squeeze(across - 3)

    masks = {}
    if scene.outline is not None:  # first, so that the prediction's own line is drawn on top
        masks = {"outer": cut(scene.outline.outer[0]), "inner": cut(scene.outline.inner[0])}
    masks[OWN] = _mask_of(scene, cut(scene.mask.values))
    is_in_colour = len(scene.image) == 3 and slice_count == 1  # a volume's channels are sequences
    image = cut(scene.image[: 3 if is_in_colour else 1])

    swaps = not scene.has_x_first
    flipped: list[int] = []
    if directions is not None:  # the page's axes run towards the patient's left, back and feet
        swaps = bool(directions[in_plane[0], 0] > directions[in_plane[1], 0])
        flipped = [side - 2 for side, axis in enumerate(in_plane) if directions[axis, 1] > 0]

    steps = [float(scene.steps[axis]) for axis in in_plane]
    whole = Snapshot(image, masks, steps, slice_index, slice_count)
    if whole.is_on_the_host:
        part = _cropped(whole, _choose_view(masks))
    else:
        part = _cropped(whole, [_sampled(0, size, _MOST_PIXELS_ON_A_DEVICE) for size in image.shape[1:]])
    return _turned(part, flipped, swaps)


def bring_to_host(snapshots: Sequence[Snapshot]) -> list[Snapshot]:
    """Those that are on a device come in one transfer, and are then cropped as the others were."""
    on_device = [tensor for snapshot in snapshots for tensor in snapshot.list_tensors() if not tensor.is_cpu]
    if not on_device:
        return list(snapshots)
    joined = torch.cat([tensor.flatten().float().to(on_device[0].device) for tensor in on_device]).cpu()
    pieces = iter(joined.split([tensor.numel() for tensor in on_device]))

    brought = []
    for snapshot in snapshots:
        if not snapshot.is_on_the_host:
            image, index, *masks = (
                tensor if tensor.is_cpu else next(pieces).view(tensor.shape).to(tensor.dtype)
                for tensor in snapshot.list_tensors()
            )
            named_masks = dict(zip(snapshot.masks, masks, strict=True))
            whole = Snapshot(image, named_masks, snapshot.steps, index.clone(), snapshot.slice_count)
            snapshot = _cropped(whole, _choose_view(named_masks))
        brought.append(snapshot)
    return brought


def _cropped(snapshot: Snapshot, box: list[slice]) -> Snapshot:
    """A copy, since the case's own memory may be used again."""
    image = snapshot.image[:, box[0], box[1]].to(torch.float32, copy=True)
    masks = {name: mask[box[0], box[1]].clone() for name, mask in snapshot.masks.items()}
    steps = [step * side.step for step, side in zip(snapshot.steps, box, strict=True)]
    return replace(snapshot, image=image, masks=masks, steps=steps)


def _turned(snapshot: Snapshot, flipped: list[int], swaps: bool) -> Snapshot:
    def turn(values: Tensor) -> Tensor:
        values = values.flip(flipped) if flipped else values
        return values.transpose(-2, -1) if swaps else values

    masks = {name: turn(mask) for name, mask in snapshot.masks.items()}
    steps = snapshot.steps[::-1] if swaps else snapshot.steps
    return replace(snapshot, image=turn(snapshot.image), masks=masks, steps=steps)


def _choose_slice_axis(scene: Scene, directions: np.ndarray | None) -> int:
    """The axis of the thickest slices. Among equals it is that of axial slices, or else the last."""
    if 1 in scene.mask.shape:
        return scene.mask.shape.index(1)
    thickest = np.flatnonzero(scene.steps >= 0.999 * scene.steps.max()).tolist()
    axial = [axis for axis in thickest if directions is not None and directions[axis, 0] == _HEAD_TO_FOOT]
    return (axial or thickest)[-1]


def _choose_slice(scene: Scene, across: int) -> Tensor:
    """Its index, on the mask's device. Of an empty mask it is the middle slice."""
    values, count = scene.mask.values.detach(), scene.mask.shape[across]
    others = [axis for axis in range(3) if axis != across]
    if values.is_cpu:  # a coarse sample of each slice is much quicker, and enough unless it misses the structure
        coarse = [slice(None, None, max(1, size // _SAMPLED_SIDE)) for size in scene.mask.shape]
        coarse[across] = slice(None)
        sizes = _mask_of(scene, values[:, :, coarse[0], coarse[1], coarse[2]]).sum(others)
        if sizes.any():
            return sizes.argmax(0, keepdim=True)
    sizes = _mask_of(scene, values).sum(others)
    return torch.where(sizes.any(), sizes.argmax(0, keepdim=True), count // 2)


def _mask_of(scene: Scene, values: Tensor) -> Tensor:
    """The structure in a part of the mask's values, so that no mask of the whole scan need be made."""
    return replace(scene.mask, values=values).mask(scene.region)[0]


def _choose_view(masks: dict[str, Tensor]) -> list[slice]:
    """The structure with as much again around it. An empty prediction may be a failure, and is seen whole."""
    shape = masks[OWN].shape
    box = find_box(torch.stack(list(masks.values())).any(0).numpy())
    if box is None or not masks[OWN].any():
        return [_sampled(0, size, _MOST_PIXELS) for size in shape]
    reach = max(_LEAST_SIDE // 2, *(side.stop - side.start for side in box))
    view = []
    for side, size in zip(box, shape, strict=True):
        middle = (side.start + side.stop) // 2
        view.append(_sampled(max(middle - reach, 0), min(middle + reach, size), _MOST_PIXELS))
    return view


def _sampled(start: int, stop: int, most: int) -> slice:
    return slice(start, stop, 1 + (stop - start - 1) // most)

"""Reading one true mask, in any of the forms in which people store them. What is ambiguous is refused.

Start at `read_mask`, which decides what the mask's channels are. It drops an alpha channel, and reduces grey that was
saved as RGB to one channel. What remains is either one channel, whose values ``mask_values.py`` interprets, or a plane
for each class. The result is a `TrueMask`, from which any region can be taken.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.truths.mask_encoding import (
    GIVE_LABEL_MAPS,
    IF_CHANNELS_ARE_READERS,
    USE_A_PLAIN_FORM,
    EncodingKind,
    ObservedEncoding,
    make_erased_structure_error,
    make_unclear_mask_error,
)
from lightning_compass.measure.truths.mask_values import IGNORED, MaskValues, read_class_labels, read_structure_labels
from lightning_compass.metrics.boxes import Cutout, LabelBoxes
from lightning_compass.metrics.maps import BRIGHT
from lightning_compass.metrics.region import Region
from lightning_compass.problems import Problem, Unreadable

_MAX_JPEG_COLOUR = 0.15
"""JPEG leaves the channels of a grey picture apart by up to this share of its brightest value."""
_MAX_UNCLAIMED_SHARE = 0.05
"""In a one-hot mask, interpolation leaves a few pixels with no class where classes meet. A mask that lacks the
background's channel leaves far more than this share."""


@dataclass
class TrueMask:
    """One case's true mask, once its encoding is understood.

    It has either ``mask_values`` and ``labels``, or ``planes``.

    Attributes:
        channels: The number of classes by which it was read.
        observed_encodings: What it showed of the data set's encoding.
        mask_values: For a mask of one channel, that channel with its distinct values.
        labels: The class of each of those values, or `IGNORED`.
        is_binary: Whether ``labels`` only tells one structure from the rest.
        planes: For a mask with a channel for each class, booleans ``(classes, *spatial)``.
        ignored_planes: With an ``ignore_index``, the pixels that each plane leaves unlabelled.
    """

    channels: int
    observed_encodings: list[ObservedEncoding] = field(default_factory=list)
    mask_values: MaskValues | None = None
    labels: np.ndarray | None = None
    is_binary: bool = False
    planes: np.ndarray | None = None
    ignored_planes: np.ndarray | None = None

    @staticmethod
    def from_labels(pixels: np.ndarray, counts: Mapping[int, int], ignore_index: int | None) -> "TrueMask":
        """Wrap a map that is known to hold labels. ``counts`` has the pixels of each label but the background."""
        present = sorted(counts)
        values = np.array([0, *present], dtype=float)
        background_size = pixels.size - sum(counts.values())
        sizes = np.array([background_size, *(counts[label] for label in present)])
        labels = np.where(values == ignore_index, IGNORED, values) if ignore_index else values
        channels = max(3, int(values[-1]) + 1)
        return TrueMask(
            channels, mask_values=MaskValues(pixels, values, sizes, values, is_divided=False), labels=labels
        )

    @property
    def shape(self) -> tuple[int, ...]:
        if self.mask_values is not None:
            return self.mask_values.pixels.shape
        assert self.planes is not None
        return self.planes.shape[1:]

    def count(self, region: Region) -> int:
        """Count the region's pixels. For a mask of one channel, that needs no pass over them."""
        if self.mask_values is None:
            return int(np.count_nonzero(self.mask(region)))
        return int(self.mask_values.counts[self.select_values(region)].sum())

    def mask(self, region: Region) -> np.ndarray:
        """Return the region's boolean mask."""
        if self.mask_values is not None:
            return self.mask_values.where(self.select_values(region))
        assert self.planes is not None
        if self.channels == 1:  # the planes are the background and the structure
            return self.planes[1]
        return np.max(self.planes[list(region.channels(self.channels))], 0)

    def find_ignored(self, region: Region) -> np.ndarray | None:
        """Return the pixels that say nothing about the region, or ``None``. An ``ignore_index`` of 0 is background."""
        if not region.ignore_index:
            return None
        if self.mask_values is not None and self.labels is not None:
            is_ignored = self.labels == IGNORED
            return self.mask_values.where(is_ignored) if is_ignored.any() else None
        assert self.ignored_planes is not None
        planes = [1] if self.channels == 1 else list(region.channels(self.channels))
        return np.max(self.ignored_planes[planes], 0)

    def make_cutout(self, region: Region) -> Cutout:
        """Return the region with its box. For integer labels, no mask of the whole scan is made."""
        if self.mask_values is None or self.mask_values.pixels.dtype.kind == "f":
            return Cutout.of(self.mask(region))
        return self._boxes.cutout([int(value) for value in self.mask_values.values[self.select_values(region)]])

    def select_values(self, region: Region) -> np.ndarray:
        """Return whether each distinct value of a one-channel mask belongs to the region."""
        assert self.labels is not None
        if self.is_binary:
            is_background = region.is_softmax(self.channels) and region.channels(self.channels) == (0,)
            return self.labels == (0 if is_background else 1)
        if region.classes is None:
            return self.labels > 0
        if len(region.classes) == 1:
            return self.labels == region.classes[0]
        return np.isin(self.labels, region.classes)

    @cached_property
    def _boxes(self) -> LabelBoxes:
        assert self.mask_values is not None
        return LabelBoxes(self.mask_values.pixels)


def masks_to_numpy(target: Tensor, channels: int, shape: Sequence[int]) -> np.ndarray:
    """Bring a batch of true masks to the CPU, as an array ``(cases, mask channels, *spatial)``.

    The masks may lack the axis of the channels, or have it last. ``channels`` and ``shape`` are the prediction's.
    """
    target = target.detach().cpu()
    if target.dtype in (torch.bfloat16, torch.float16):
        target = target.float()
    masks = target.numpy()
    shape = tuple(shape)
    if masks.ndim == len(shape) + 3 and masks.shape[2:] == (*shape, 1):  # TorchIO's 2D images have a third axis
        masks = masks[..., 0]
    if masks.ndim == len(shape) + 1:
        return masks[:, None]
    if masks.ndim != len(shape) + 2:
        raise Unreadable(
            Problem(
                f"A mask of shape {masks.shape[1:]} cannot match a prediction of {(channels, *shape)}.",
                callback=f"{USE_A_PLAIN_FORM} {IF_CHANNELS_ARE_READERS}",
                arrays=f"The prediction's spatial shape is {shape}. Give it and its truth as label maps of one shape, "
                "with no channel axis.",
            )
        )
    has_channels_last = masks.shape[2:] != shape and masks.shape[1:-1] == shape
    return np.moveaxis(masks, -1, 1) if has_channels_last else masks


def make_reading_key(region: Region, channels: int, has_open_classes: bool) -> tuple[object, ...]:
    """Make a key that is equal for regions which read a mask in the same way, so that it need be read only once."""
    names_a_later_class = has_open_classes and _find_highest_class(region) > 1
    return region.ignore_index, region.is_softmax(channels), _names_labels(region, channels), names_a_later_class


def read_mask_for_prediction(mask: np.ndarray, region: Region, channels: int, has_open_classes: bool) -> TrueMask:
    """Read a mask for a prediction with these ``channels``. With ``has_open_classes`` it may hold more classes."""
    if has_open_classes:
        channels = choose_class_count(mask, region, channels)
    return read_mask(mask, region, channels)


def read_mask(mask: np.ndarray, region: Region, channels: int) -> TrueMask:
    """Work out how one true mask is stored.

    Args:
        mask: ``(mask channels, *spatial)``.
        region: The structure that will be measured. Its activation and its ``ignore_index`` bear on the reading.
        channels: The number of the network's channels.

    Raises:
        UnclearMask: If the mask could mean several things.
    """
    observed_encodings = []
    # A multi-label mask with a channel for each of the network's is taken as it is: any planes could be meant.
    matches_multi_label = not region.is_softmax(channels) and len(mask) == channels
    if len(mask) > 1 and not matches_multi_label:
        mask, alpha_encoding = _drop_alpha(mask, channels)
        if alpha_encoding is not None:
            observed_encodings.append(alpha_encoding)
        if len(mask) == 3 and _is_grey(mask, is_exact=channels > 2):
            mask = mask[:1]

    if len(mask) == 1:
        return _read_one_channel(mask[0], region, channels, observed_encodings)
    return _read_planes(mask, region, channels, observed_encodings)


def _read_one_channel(
    pixels: np.ndarray, region: Region, channels: int, observed_encodings: list[ObservedEncoding]
) -> TrueMask:
    """Read a mask of one channel, as one structure or as class labels. ``observed_encodings`` is added to."""
    is_softmax = region.is_softmax(channels)
    if channels > 1 and not is_softmax and len(region.channels(channels)) > 1:
        raise make_unclear_mask_error(
            f"The network has {channels} independent channels but the mask has one, so it is unclear which label "
            "each channel predicts.",
            callback="Name the mask's channel in the metric, or return one for each from target=.",
            arrays="Name the mask's channel in the metric, or give truths with a channel for each.",
        )
    mask_values = MaskValues.of(pixels)
    is_binary = (channels <= 2 or not is_softmax) and not _names_labels(region, channels)
    if is_binary:
        labels, observed = read_structure_labels(mask_values, region.ignore_index)
    else:
        labels, observed = read_class_labels(mask_values, channels if channels > 1 else np.inf, region.ignore_index)
    if observed is not None:
        observed_encodings.append(observed)
    return TrueMask(channels, observed_encodings, mask_values=mask_values, labels=labels, is_binary=is_binary)


def _read_planes(
    mask: np.ndarray, region: Region, channels: int, observed_encodings: list[ObservedEncoding]
) -> TrueMask:
    """Read a mask that has a channel for each class. ``observed_encodings`` is added to."""
    is_background_and_structure = channels == 1 and len(mask) == 2
    if len(mask) != channels and not is_background_and_structure:
        cause = "in colour (RGB)" if len(mask) in (3, 4) else "neither labels nor one-hot"
        raise make_unclear_mask_error(
            f"The mask has {len(mask)} channels, which are not one grey image, and the network has {channels}: it is "
            f"{cause}.",
            callback=f"Let target= turn it into labels. {IF_CHANNELS_ARE_READERS}",
        )

    # Planes that may be an empty picture with alpha must not testify to how the data set is stored.
    may_be_alpha = any(observed.kind is EncodingKind.FULL_OR_ALPHA for observed in observed_encodings)
    ignore_index = region.ignore_index
    plane_list = []
    for pixels in mask:
        plane, observed = _read_plane(pixels, ignore_index)
        plane_list.append(plane)
        if observed is not None and not may_be_alpha:
            observed_encodings.append(observed)
    planes = np.stack(plane_list)
    ignored_planes = mask == ignore_index if ignore_index else None

    if region.is_softmax(channels) or channels == 1:
        _check_one_hot(planes, mask, may_be_unlabelled=ignore_index is not None)
        if ignored_planes is not None:  # a pixel with no class is unlabelled too
            ignored_planes = ignored_planes | ~planes.any(0)
        if not may_be_alpha and planes.any():
            observed_encodings.append(ObservedEncoding(EncodingKind.ONE_HOT))
    return TrueMask(channels, observed_encodings, planes=planes, ignored_planes=ignored_planes)


def choose_class_count(mask: np.ndarray, region: Region, least: int) -> int:
    """Choose the ``channels`` by which to read a mask, where no network says how many classes there are.

    A picture of one structure is read with two. A label map gets a class for each of its labels, and at least
    ``least``.
    """
    highest_named = _find_highest_class(region)
    just_enough = max(2, highest_named + 1)
    if len(mask) > 1:
        is_one_hot = len(mask) > highest_named and mask.max() <= 1 and mask.sum(0).max() <= 1
        return len(mask) if is_one_hot else just_enough
    mask_values = MaskValues.of(mask[0])
    if mask_values.whole is None or (highest_named <= 1 and mask_values.is_a_picture(region.ignore_index)):
        return just_enough
    highest_label = int(mask_values.whole[~mask_values.is_ignored(region.ignore_index)].max(initial=0))
    return max(least, 3, highest_label + 1)


def as_grey(mask: np.ndarray) -> np.ndarray | None:
    """Return the one grey image in a picture's channels, which come first, or ``None`` if it is in colour."""
    colours, _ = _drop_alpha(mask, channels=0)
    # A dim picture holds labels, whose channels must agree exactly.
    if len(colours) == 1 or _is_grey(colours, is_exact=colours.max() < BRIGHT // 2):
        return colours[0]
    return None


def check_ignore_index(region: Region, channels: int) -> None:
    """Raise if the region's ``ignore_index`` is one of its own labels."""
    if region.ignore_index is None:
        return
    if _names_labels(region, channels):
        labels = region.classes or ()
    elif region.is_softmax(channels):
        labels = region.channels(channels)
    else:
        labels = (1,)
    if region.ignore_index in labels:
        raise make_erased_structure_error(region.ignore_index)


def _find_highest_class(region: Region) -> int:
    return region.classes[-1] if region.classes else 0


def _names_labels(region: Region, channels: int) -> bool:
    """Return whether the prediction is one structure, which the region's ``classes`` find in a true mask of several."""
    return channels == 1 and region.classes is not None and region.classes[-1] > 1


def _read_plane(pixels: np.ndarray, ignore_index: int | None) -> tuple[np.ndarray, ObservedEncoding | None]:
    """Read one class's channel as a mask of one structure. A bright speck in it says nothing of the encoding."""
    if pixels.dtype == bool:
        return pixels, None
    mask_values = MaskValues.of(pixels)
    labels, observed = read_structure_labels(mask_values, ignore_index)
    plane = mask_values.where(labels == 1)
    if observed is not None and observed.kind is EncodingKind.SPECK and observed.value > observed.full_scale / 2:
        return plane, None
    return plane, observed


def _drop_alpha(mask: np.ndarray, channels: int) -> tuple[np.ndarray, ObservedEncoding | None]:
    """Drop the last of two or four channels if it is alpha: opaque everywhere, or opaque just on the structure.

    Returns:
        The remaining channels, and what the last one showed, if anything.
    """
    if len(mask) not in (2, 4):
        return mask, None
    colours = mask[:-1]
    alpha = mask[-1]
    could_be_one_hot = len(mask) == max(channels, 2)

    is_opaque = alpha.flat[0] > 0 and (alpha == alpha.flat[0]).all()
    if is_opaque:
        if could_be_one_hot and not colours.any():  # only the other masks can settle this one
            return mask, ObservedEncoding(EncodingKind.FULL_OR_ALPHA)
        return colours, ObservedEncoding(EncodingKind.ALPHA)

    follows_the_colours = np.array_equal(alpha > 0, (colours > 0).any(0))
    if follows_the_colours and (alpha.any() or not could_be_one_hot):
        return colours, ObservedEncoding(EncodingKind.ALPHA)
    if len(mask) == 4 and not could_be_one_hot:
        raise make_unclear_mask_error(
            "The mask has an alpha channel that is partly transparent, so the structure may be in it or in the "
            "colours.",
            callback=f"Let target= return the channel that holds it. {IF_CHANNELS_ARE_READERS}",
        )
    return mask, None


def _is_grey(mask: np.ndarray, is_exact: bool) -> bool:
    """Return whether the channels are one image. JPEG leaves them slightly apart, which labels cannot afford."""
    values = mask.astype(np.float32)
    tolerance = 0 if is_exact else _MAX_JPEG_COLOUR * values.max()
    return bool(np.ptp(values, axis=0).max() <= tolerance)


def _check_one_hot(planes: np.ndarray, stored: np.ndarray, may_be_unlabelled: bool) -> None:
    """Raise unless the planes give each pixel one class, apart from padding and a few pixels where classes meet.

    Args:
        planes: The boolean planes.
        stored: The channels as they were stored.
        may_be_unlabelled: Whether there is an ``ignore_index``, so that any pixel may have no class.
    """
    claims = planes.sum(0, dtype=np.int16)
    has_gaps = not may_be_unlabelled and (claims == 0).mean() > _MAX_UNCLAIMED_SHARE
    if has_gaps and stored.max() <= 1 and _is_padded(planes):
        has_gaps = False
    if has_gaps or (claims > 1).any():
        colour = "If it is in colour (RGB), let target= turn the colours into labels. " if len(planes) == 3 else ""
        raise make_unclear_mask_error(
            "The mask's channels overlap or leave pixels with no class, so they are not the classes of a softmax. For "
            "a multi-label network pass activation='sigmoid' to the metric; for unlabelled pixels set ignore_index.",
            callback=f"{colour}{IF_CHANNELS_ARE_READERS}",
            arrays=f"{GIVE_LABEL_MAPS} If it is a volume, the logits lack their first axis, that of the channels.",
        )


def _is_padded(planes: np.ndarray) -> bool:
    """Return whether the pixels with no class are padding, and not a background that has no channel.

    Padding leaves most of the image to the classes, or else it frames a box whose rim is mostly background.
    """
    from scipy import ndimage

    is_claimed = planes.max(0)
    if not is_claimed.any() or is_claimed.mean() > 0.5:
        return True
    box = is_claimed[ndimage.find_objects(is_claimed.view(np.uint8))[0]]
    fills_its_box = box.mean() > 0.95
    spans_the_image = any(side == size > 1 for side, size in zip(box.shape, is_claimed.shape, strict=True))
    if not (fills_its_box or spans_the_image):
        return False
    rim = ndimage.binary_dilation(~is_claimed) & is_claimed
    return bool(2 * np.count_nonzero(rim & planes[0]) > np.count_nonzero(rim))

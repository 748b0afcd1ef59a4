"""Reading one true mask, in the forms that people store them. What is ambiguous is refused."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.truths.mask_encoding import (
    GIVE_LABEL_MAPS,
    READERS,
    REMEDY,
    Form,
    ObservedEncoding,
    erased,
    unclear_mask,
)
from lightning_compass.measure.truths.mask_values import IGNORED, Levels, class_labels, structure_labels
from lightning_compass.metrics.boxes import Cutout, LabelBoxes
from lightning_compass.metrics.maps import BRIGHT
from lightning_compass.metrics.region import Region
from lightning_compass.problems import Problem, Unreadable


@dataclass
class TrueMask:
    """One case, as a label for each value of its ``levels``, or as boolean ``planes`` for the classes.

    ``void`` has the pixels that each plane leaves unlabelled.
    """

    channels: int
    observed_encodings: list[ObservedEncoding] = field(default_factory=list)
    levels: Levels | None = None
    labels: np.ndarray | None = None
    planes: np.ndarray | None = None
    is_binary: bool = False
    void: np.ndarray | None = None

    @staticmethod
    def of_labels(pixels: np.ndarray, counts: Mapping[int, int], ignore_index: int | None) -> "TrueMask":
        """For a map that is known to hold labels. ``counts`` has the pixels of each but the background."""
        values = np.array([0, *sorted(counts)], dtype=float)
        sizes = np.array([pixels.size - sum(counts.values()), *(counts[label] for label in sorted(counts))])
        labels = np.where(values == ignore_index, IGNORED, values) if ignore_index else values
        channels = max(3, int(values[-1]) + 1)
        return TrueMask(channels, levels=Levels(pixels, values, sizes, values, is_divided=False), labels=labels)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.levels.pixels.shape if self.levels else () if self.planes is None else self.planes.shape[1:]

    def count(self, region: Region) -> int:
        if self.levels is None:
            return int(np.count_nonzero(self.mask(region)))
        return int(self.levels.counts[self.chosen_levels(region)].sum())

    def mask(self, region: Region) -> np.ndarray:
        if self.levels is not None:
            return self.levels.where(self.chosen_levels(region))
        assert self.planes is not None
        return self.planes[1] if self.channels == 1 else np.max(self.planes[list(region.channels(self.channels))], 0)

    def ignored(self, region: Region) -> np.ndarray | None:
        """The pixels that say nothing about the region, if there are any. An ``ignore_index`` of 0 is background."""
        if not region.ignore_index:
            return None
        if self.levels is not None and self.labels is not None:
            return self.levels.where(is_void) if (is_void := self.labels == IGNORED).any() else None
        assert self.void is not None
        return np.max(self.void[[1] if self.channels == 1 else list(region.channels(self.channels))], 0)

    def cutout(self, region: Region) -> Cutout:
        if self.levels is None or self.levels.pixels.dtype.kind == "f":
            return Cutout.of(self.mask(region))
        return self._boxes.cutout([int(value) for value in self.levels.values[self.chosen_levels(region)]])

    @cached_property
    def _boxes(self) -> LabelBoxes:
        assert self.levels is not None
        return LabelBoxes(self.levels.pixels)

    def chosen_levels(self, region: Region) -> np.ndarray:
        """Which of the mask's values belong to the region."""
        assert self.labels is not None
        if self.is_binary:
            return self.labels == int(not region.is_softmax(self.channels) or region.channels(self.channels) != (0,))
        if region.classes is None:
            return self.labels > 0
        return self.labels == region.classes[0] if len(region.classes) == 1 else np.isin(self.labels, region.classes)


def on_host(target: Tensor, channels: int, shape: Sequence[int]) -> np.ndarray:
    """A batch of masks as ``(cases, mask channels, *spatial)``, for a prediction with these channels and shape."""
    target = target.detach().cpu()
    masks = (target.float() if target.dtype in (torch.bfloat16, torch.float16) else target).numpy()
    shape = tuple(shape)
    if masks.ndim == len(shape) + 3 and masks.shape[2:] == (*shape, 1):  # TorchIO's 2D images have a third axis
        masks = masks[..., 0]
    if masks.ndim == len(shape) + 1:
        return masks[:, None]
    if masks.ndim != len(shape) + 2:
        raise Unreadable(
            Problem(
                f"A mask of shape {masks.shape[1:]} cannot match a prediction of {(channels, *shape)}.",
                callback=f"{REMEDY} {READERS}",
                arrays=f"The prediction's spatial shape is {shape}. Give it and its truth as label maps of one shape, "
                "with no channel axis.",
            )
        )
    return np.moveaxis(masks, -1, 1) if masks.shape[2:] != shape and masks.shape[1:-1] == shape else masks


def reading_key(region: Region, channels: int, is_open: bool) -> tuple[object, ...]:
    """Regions with one key read a mask in the same way."""
    names_a_later_class = is_open and (region.classes or (0,))[-1] > 1
    return region.ignore_index, region.is_softmax(channels), _names_labels(region, channels), names_a_later_class


def read_mask_beside(mask: np.ndarray, region: Region, channels: int, is_open: bool) -> TrueMask:
    """`read_mask` for a prediction with these ``channels``. With ``is_open`` the mask may hold more classes."""
    return read_mask(mask, region, classes_in(mask, region, channels) if is_open else channels)


def read_mask(mask: np.ndarray, region: Region, channels: int) -> TrueMask:
    """``mask`` is ``(mask channels, *spatial)``, and ``channels`` the network's."""
    is_softmax, ignore_index = region.is_softmax(channels), region.ignore_index
    found = TrueMask(channels)
    if len(mask) > 1 and (channels == 1 or is_softmax or len(mask) != channels):
        mask = _without_alpha(mask, channels, found.observed_encodings)
        if len(mask) == 3 and _is_grey(mask, is_exact=channels > 2):
            mask = mask[:1]

    if len(mask) == 1:
        if channels > 1 and not is_softmax and len(region.channels(channels)) > 1:
            raise unclear_mask(
                f"The network has {channels} independent channels but the mask has one, so it is unclear which label "
                "each channel predicts.",
                callback="Name the mask's channel in the metric, or return one for each from target=.",
                arrays="Name the mask's channel in the metric, or give truths with a channel for each.",
            )
        found.levels = Levels.of(mask[0])
        found.is_binary = (channels <= 2 or not is_softmax) and not _names_labels(region, channels)
        if found.is_binary:
            found.labels, observed_encoding = structure_labels(found.levels, ignore_index)
        else:
            found.labels, observed_encoding = class_labels(
                found.levels, channels if channels > 1 else np.inf, ignore_index
            )
        found.observed_encodings += [observed_encoding] if observed_encoding else []
        return found

    if len(mask) != channels and (channels, len(mask)) != (1, 2):
        cause = "in colour (RGB)" if len(mask) in (3, 4) else "neither labels nor one-hot"
        raise unclear_mask(
            f"The mask has {len(mask)} channels, which are not one grey image, and the network has {channels}: it is "
            f"{cause}.",
            callback=f"Let target= turn it into labels. {READERS}",
        )
    planes, observed_encodings = zip(*(_plane(each, ignore_index) for each in mask), strict=True)
    found.planes = np.stack(planes)
    found.void = mask == ignore_index if ignore_index else None
    is_doubtful = any(observed_encoding.form is Form.FULL_OR_ALPHA for observed_encoding in found.observed_encodings)
    found.observed_encodings += [
        observed_encoding for observed_encoding in observed_encodings if observed_encoding and not is_doubtful
    ]
    if is_softmax or channels == 1:
        _check_one_hot(found.planes, mask, may_be_unlabelled=ignore_index is not None)
        found.void = None if found.void is None else found.void | ~found.planes.any(0)
        found.observed_encodings += [] if is_doubtful or not found.planes.any() else [ObservedEncoding(Form.ONE_HOT)]
    return found


def classes_in(mask: np.ndarray, region: Region, least: int) -> int:
    """The ``channels`` by which to read a mask, where no network says how many classes there are."""
    named = (region.classes or (0,))[-1]
    if len(mask) > 1:
        is_one_hot = len(mask) > named and mask.max() <= 1 and mask.sum(0).max() <= 1
        return len(mask) if is_one_hot else max(2, named + 1)
    levels = Levels.of(mask[0])
    if levels.whole is None or (named <= 1 and levels.is_a_picture(region.ignore_index)):
        return max(2, named + 1)
    return max(least, 3, int(levels.whole[~levels.is_ignored(region.ignore_index)].max(initial=0)) + 1)


def as_grey(mask: np.ndarray) -> np.ndarray | None:
    """The one image in a picture's channels, which come first; ``None`` if it is in colour."""
    colours = _without_alpha(mask, 0, [])
    return colours[0] if len(colours) == 1 or _is_grey(colours, is_exact=colours.max() < BRIGHT // 2) else None


def check_ignore_index(region: Region, channels: int) -> None:
    if region.ignore_index is None:
        return
    if _names_labels(region, channels):
        labels = region.classes or ()
    else:
        labels = region.channels(channels) if region.is_softmax(channels) else (1,)
    if region.ignore_index in labels:
        raise erased(region.ignore_index)


def _names_labels(region: Region, channels: int) -> bool:
    """Whether the step returns one structure, which ``classes`` finds in a mask of several."""
    return channels == 1 and region.classes is not None and region.classes[-1] > 1


def _plane(pixels: np.ndarray, ignore_index: int | None) -> tuple[np.ndarray, ObservedEncoding | None]:
    if pixels.dtype == bool:
        return pixels, None
    levels = Levels.of(pixels)
    labels, observed_encoding = structure_labels(levels, ignore_index)
    return (
        levels.where(labels == 1),
        None
        if observed_encoding
        and observed_encoding.form is Form.SPECK
        and observed_encoding.value > observed_encoding.full / 2
        else observed_encoding,
    )


def _without_alpha(mask: np.ndarray, channels: int, observed_encodings: list[ObservedEncoding]) -> np.ndarray:
    if len(mask) not in (2, 4):
        return mask
    colours, alpha = mask[:-1], mask[-1]
    could_be_one_hot = len(mask) == max(channels, 2)
    if alpha.flat[0] > 0 and (alpha == alpha.flat[0]).all():
        if could_be_one_hot and not colours.any():
            observed_encodings.append(ObservedEncoding(Form.FULL_OR_ALPHA))
            return mask
    elif not (np.array_equal(alpha > 0, (colours > 0).any(0)) and (alpha.any() or not could_be_one_hot)):
        if len(mask) == 4 and not could_be_one_hot:
            raise unclear_mask(
                "The mask has an alpha channel that is partly transparent, so the structure may be in it or in the "
                "colours.",
                callback=f"Let target= return the channel that holds it. {READERS}",
            )
        return mask
    observed_encodings.append(ObservedEncoding(Form.ALPHA))
    return colours


def _is_grey(mask: np.ndarray, is_exact: bool) -> bool:
    """Whether three channels are one image. JPEG leaves them slightly apart, which labels cannot afford."""
    values = mask.astype(np.float32)
    return bool(np.ptp(values, axis=0).max() <= (0 if is_exact else 0.15 * values.max()))


def _check_one_hot(planes: np.ndarray, stored: np.ndarray, may_be_unlabelled: bool) -> None:
    claims = planes.sum(0, dtype=np.int16)
    is_free = claims == 0
    # Interpolation leaves a few pixels unclaimed where classes meet; a missing background leaves most of them.
    has_gaps = not may_be_unlabelled and is_free.mean() > 0.05 and not (stored.max() <= 1 and _is_padded(planes))
    if has_gaps or (claims > 1).any():
        colour = "If it is in colour (RGB), let target= turn the colours into labels. " if len(planes) == 3 else ""
        raise unclear_mask(
            "The mask's channels overlap or leave pixels with no class, so they are not the classes of a softmax. For "
            "a multi-label network pass activation='sigmoid' to the metric; for unlabelled pixels set ignore_index.",
            callback=f"{colour}{READERS}",
            arrays=f"{GIVE_LABEL_MAPS} If it is a volume, the scores lack their first axis, that of the channels.",
        )


def _is_padded(planes: np.ndarray) -> bool:
    """Padding leaves most of the image, or frames a box whose rim is mostly background."""
    from scipy import ndimage

    is_claimed = planes.max(0)
    if not is_claimed.any():
        return True
    box = is_claimed[ndimage.find_objects(is_claimed.view(np.uint8))[0]]
    spans_the_image = any(a == b > 1 for a, b in zip(box.shape, is_claimed.shape, strict=True))
    if is_claimed.mean() > 0.5 or not (box.mean() > 0.95 or spans_the_image):
        return bool(is_claimed.mean() > 0.5)
    rim = ndimage.binary_dilation(~is_claimed) & is_claimed
    return bool(2 * np.count_nonzero(rim & planes[0]) > np.count_nonzero(rim))

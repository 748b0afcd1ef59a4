"""Copies of an image on which a good network would agree with itself."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class View:
    """A flip along some of the last axes, or a move of one voxel along them."""

    axes: tuple[int, ...]
    is_flip: bool

    def apply(self, image: Tensor) -> Tensor:
        return image.flip(self.axes) if self.is_flip else image.roll([1] * len(self.axes), self.axes)

    def undo(self, logits: Tensor) -> Tensor:
        return logits.flip(self.axes) if self.is_flip else logits.roll([-1] * len(self.axes), self.axes)


def views(dims: int) -> list[View]:
    """Volumes are moved, not flipped: anatomy has an orientation, and their networks are seldom trained on flips."""
    if dims == 2:
        return [View(axes, is_flip=True) for axes in ((-1,), (-2,), (-1, -2))]
    return [View((axis,), is_flip=False) for axis in (-1, -2, -3)]

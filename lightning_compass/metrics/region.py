"""Which pixels of the logits belong to a structure."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from numbers import Integral
from typing import Literal

import torch
from torch import Tensor

from lightning_compass.problems import Unreadable

Activation = Literal["softmax", "sigmoid"]
Classes = int | Sequence[int] | None


@dataclass(frozen=True)
class Region:
    """A union of classes. Logits are ``(batch, channels, *spatial)``; one channel always means a sigmoid."""

    classes: tuple[int, ...] | None
    activation: Activation
    ignore_index: int | None

    @classmethod
    def of(cls, classes: Classes, activation: Activation, ignore_index: int | None) -> "Region":
        if activation not in ("softmax", "sigmoid"):
            raise ValueError(f"activation={activation!r} is unknown. Use 'softmax', or 'sigmoid' for multi-label.")
        ignore_index = None if ignore_index is None else int(ignore_index)
        if classes is None:
            return cls(None, activation, ignore_index)
        listed = list(classes) if isinstance(classes, Sequence | set) else [classes]
        if not listed or not all(isinstance(each, Integral) and int(each) >= 0 for each in listed):
            raise ValueError(f"classes={classes!r} must be a channel index or several, such as 1 or (1, 2).")
        return cls(tuple(sorted({int(each) for each in listed})), activation, ignore_index)

    def is_softmax(self, channels: int) -> bool:
        return channels > 1 and self.activation == "softmax"

    def channels(self, total: int) -> tuple[int, ...]:
        """The region's channels among ``total``. By default that is everything but a softmax's background."""
        if self.classes is None:
            return tuple(range(int(self.is_softmax(total)), total))
        if total == 1 and self.classes in ((0,), (1,)):  # the only channel, or the label that it predicts
            return (0,)
        if self.classes[-1] >= total:
            raise Unreadable(f"classes={self.classes} does not fit logits with {total} channel(s); they count from 0.")
        if self.is_softmax(total) and len(self.classes) == total:
            raise ValueError(
                f"classes={self.classes} is every class of the softmax, so it is always the whole image. Leave out "
                "the background, or pass activation='sigmoid' if the channels are independent."
            )
        return self.classes

    def margin(self, logits: Tensor) -> Tensor:
        """Positive exactly on the region's pixels. Adding ``b`` to the region's channels adds ``b`` to it."""
        inside = self.channels(logits.shape[1])
        best = _best(logits, inside)
        if not self.is_softmax(logits.shape[1]):
            return best
        outside = [channel for channel in range(logits.shape[1]) if channel not in inside]
        margin = best - _best(logits, outside)
        if inside[0] > outside[-1] or (margin.is_cpu and margin.all()):
            return margin
        # argmax gives a tie to the lower channel, and ties are common in half precision.
        wins = torch.tensor([each in inside for each in range(logits.shape[1])], device=logits.device)
        return margin.masked_fill((margin == 0) & wins[logits.max(1).indices], torch.finfo(margin.dtype).tiny)

    def soft_mask(self, logits: Tensor) -> Tensor:
        """The region's probability, which serves the Jacobian only."""
        if self.is_softmax(logits.shape[1]):
            chances = logits.softmax(1)
            return reduce(torch.add, (chances[:, each] for each in self.channels(logits.shape[1])))
        return self.margin(logits).sigmoid()

    def perturbed(self, logits: Tensor, steps: Tensor) -> Tensor:
        """Add each case's step to the region's own channels: a softmax ignores a shift of all of them."""
        inside = self.channels(logits.shape[1])
        direction = logits.new_tensor([float(each in inside) for each in range(logits.shape[1])])
        shift = steps.to(logits.dtype).to(logits.device)[:, None] * direction
        return logits + shift.view(*shift.shape, *[1] * (logits.ndim - 2))


def _best(logits: Tensor, channels: Sequence[int]) -> Tensor:
    if len(channels) <= 4:
        return reduce(torch.maximum, (logits[:, channel] for channel in channels))
    runs = [[channel for _, channel in run] for _, run in groupby(enumerate(channels), lambda each: each[1] - each[0])]
    return reduce(torch.maximum, (logits[:, run[0] : run[-1] + 1].amax(1) for run in runs))

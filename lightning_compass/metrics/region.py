"""Saying which pixels of the logits belong to a structure, for a sigmoid and a softmax alike.

Both come down to one number for each pixel, the region's *margin*, which is positive exactly on its pixels. Under a
sigmoid it is the logit. Under a softmax it is the lead of the region's best class over the best of the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from numbers import Integral
from typing import Literal

import torch
from torch import Tensor

from lightning_compass.problems import Unreadable

Activation = Literal["softmax", "sigmoid"]
Classes = int | Sequence[int] | None


@dataclass(frozen=True)
class Region:
    """A union of classes. Logits are ``(cases, channels, *spatial)``, and one channel always means a sigmoid.

    Attributes:
        classes: Their numbers in rising order, or ``None`` for all but a softmax's background.
        activation: How several channels are read.
        ignore_index: The value of the unlabelled pixels in a true mask.
    """

    classes: tuple[int, ...] | None
    activation: Activation
    ignore_index: int | None

    @classmethod
    def of(cls, classes: Classes, activation: Activation, ignore_index: int | None) -> "Region":
        """Check a metric's arguments, and build their region."""
        if activation not in ("softmax", "sigmoid"):
            raise ValueError(f"activation={activation!r} is unknown. Use 'softmax', or 'sigmoid' for multi-label.")
        ignore_index = None if ignore_index is None else int(ignore_index)
        if classes is None:
            return cls(None, activation, ignore_index)
        numbers = list(classes) if isinstance(classes, Sequence | set) else [classes]
        if not numbers or not all(isinstance(number, Integral) and int(number) >= 0 for number in numbers):
            raise ValueError(f"classes={classes!r} must be a channel index or several, such as 1 or (1, 2).")
        return cls(tuple(sorted({int(number) for number in numbers})), activation, ignore_index)

    def is_softmax(self, channels: int) -> bool:
        return channels > 1 and self.activation == "softmax"

    def channels(self, total: int) -> tuple[int, ...]:
        """Return the region's channels among ``total``, or raise an error if the logits cannot hold it."""
        if self.classes is None:
            first = 1 if self.is_softmax(total) else 0
            return tuple(range(first, total))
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
        """Return the margin, ``(cases, *spatial)``. Adding ``b`` to the region's channels adds ``b`` to it."""
        inside = self.channels(logits.shape[1])
        best = _find_best_logit(logits, inside)
        if not self.is_softmax(logits.shape[1]):
            return best
        outside = [channel for channel in range(logits.shape[1]) if channel not in inside]
        margin = best - _find_best_logit(logits, outside)
        if inside[0] > outside[-1] or (margin.is_cpu and margin.all()):
            return margin
        # argmax gives a tie to the lower channel, and ties are common in half precision.
        wins = torch.tensor([channel in inside for channel in range(logits.shape[1])], device=logits.device)
        return margin.masked_fill((margin == 0) & wins[logits.max(1).indices], torch.finfo(margin.dtype).tiny)

    def soft_mask(self, logits: Tensor) -> Tensor:
        """Return the region's probability, which serves the Jacobian only."""
        if self.is_softmax(logits.shape[1]):
            probabilities = logits.softmax(1)
            return reduce(torch.add, (probabilities[:, channel] for channel in self.channels(logits.shape[1])))
        return self.margin(logits).sigmoid()

    def perturbed(self, logits: Tensor, steps: Tensor) -> Tensor:
        """Add each case's step to the region's own channels. Adding it to all would not change a softmax."""
        inside = self.channels(logits.shape[1])
        direction = logits.new_tensor([float(channel in inside) for channel in range(logits.shape[1])])
        offsets = steps.to(logits.dtype).to(logits.device)[:, None] * direction
        return logits + offsets.view(*offsets.shape, *[1] * (logits.ndim - 2))


def _find_best_logit(logits: Tensor, channels: Sequence[int]) -> Tensor:
    """Return the highest logit among these channels, without copying them out."""
    if len(channels) <= 4:
        return reduce(torch.maximum, (logits[:, channel] for channel in channels))
    # A run of neighbouring channels is a view, so one call serves all of it.
    runs: list[list[int]] = []
    for channel in channels:
        if runs and runs[-1][-1] == channel - 1:
            runs[-1].append(channel)
        else:
            runs.append([channel])
    return reduce(torch.maximum, (logits[:, run[0] : run[-1] + 1].amax(1) for run in runs))

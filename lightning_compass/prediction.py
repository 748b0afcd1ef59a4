"""Letting users state a prediction outright, so that nothing about it has to be guessed.

A `Prediction` only holds the user's arrays. `measure/given/arrays.py` checks them when the case is measured.
"""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray | Tensor


class Prediction:
    """What a network gave for one case, in NumPy arrays or tensors. Nothing in it is guessed.

    The arrays are not copied or changed. They are checked when the case is measured, so that an error can name it.

    Args:
        mask: A label map ``(*spatial)``, with 0 for the background. The estimate is taken from it. Without one, the
            logits are binarised: a single channel at a probability of one half, and several by an ``argmax``.
        logits: The network's output, ``(channels, *spatial)``. It tells hard cases from easy ones, which narrows the
            intervals.
        probabilities: The same after a sigmoid or a softmax, in place of the logits.
        members: Other label maps of the same case, from an ensemble or another network. Their disagreement tells
            hard cases from easy ones too.
        image: The image ``(channels, *spatial)``. Its contrast at the mask's boundary narrows the intervals, and an
            `Intensity` is measured on it. It also reveals duplicates, several readings of one case, and unusual cases.
        spacing: The millimetres per pixel along each axis. A slice may have its thickness as a third number.
        affine: The matrix from indices to millimetres, 4 by 4, or 3 by 3 for a picture. It gives the spacing too.

    Examples:
        >>> Prediction(np.zeros((64, 64, 20), dtype=np.uint8), spacing=(0.8, 0.8, 3.0))
        Prediction(mask=(64, 64, 20), spacing=(0.8, 0.8, 3.0))
    """

    def __init__(
        self,
        mask: Array | None = None,
        *,
        logits: Array | None = None,
        probabilities: Array | None = None,
        members: Sequence[Array] | Array = (),
        image: Array | None = None,
        spacing: float | Sequence[float] | Array | None = None,
        affine: Array | None = None,
    ) -> None:
        if mask is None and logits is None and probabilities is None:
            raise ValueError("A Prediction needs a mask, logits or probabilities.")
        if logits is not None and probabilities is not None:
            raise ValueError("A Prediction takes logits or probabilities, and not both. Drop one of them.")
        self.mask = mask
        self.logits = logits
        self.probabilities = probabilities
        self.members = tuple(members)
        self.image = image
        self.spacing = spacing
        self.affine = affine

    @staticmethod
    def batch(
        mask: Array | Sequence[Array] | None = None,
        *,
        logits: Array | Sequence[Array] | None = None,
        probabilities: Array | Sequence[Array] | None = None,
        members: Sequence[Array] = (),
        image: Array | Sequence[Array] | None = None,
        spacing: Any = None,
        affine: Array | Sequence[Array] | None = None,
    ) -> list["Prediction"]:
        """Make a prediction for each case of arrays whose first axis is the batch. Lists of arrays will do too.

        Args:
            mask: Label maps, ``(cases, *spatial)``.
            logits: ``(cases, channels, *spatial)``.
            probabilities: The same, in place of the logits.
            members: For each other network, its label maps ``(cases, *spatial)``.
            image: ``(cases, channels, *spatial)``.
            spacing: ``(cases, axes)``, or ``(axes,)`` for all cases.
            affine: A matrix for each case, or one for all.

        Examples:
            >>> Prediction.batch(logits=np.zeros((2, 1, 8, 8)), spacing=(0.5, 0.5))[0]
            Prediction(logits=(1, 8, 8), spacing=(0.5, 0.5))
        """
        if may_be_by_axis(spacing):
            raise ValueError(
                "spacing= is a list of tensors that may run over the cases or, as a DataLoader collates a tuple, over "
                "the axes. Give it as (cases, axes): torch.stack(spacing), or torch.stack(spacing, dim=1) if collated."
            )
        by_case: dict[str, Any] = {"mask": mask, "logits": logits, "probabilities": probabilities, "image": image}
        for_all: dict[str, Any] = {}
        # One spacing has one axis and one affine has two. With more, there is one for each case.
        for name, value, axes_for_all in (("spacing", spacing, 1), ("affine", affine, 2)):
            if _count_axes(value) > axes_for_all:
                by_case[name] = value
            else:
                for_all[name] = value
        by_case = {name: values for name, values in by_case.items() if values is not None}

        lengths = {name: len(values) for name, values in by_case.items()}
        lengths |= {f"members[{index}]": len(member) for index, member in enumerate(members)}
        if len(set(lengths.values())) > 1:
            raise ValueError(
                f"The arrays hold different numbers of cases, {lengths}. The first axis is the batch. A spacing that "
                "was collated from tuples needs torch.stack(spacing, dim=1)."
            )
        if not lengths:
            raise ValueError("A batch of predictions needs masks, logits or probabilities.")

        cases = max(lengths.values())
        if isinstance(spacing, Tensor) and spacing.shape == (cases,) and len(spacing.unique()) > 1:
            raise ValueError(
                f"spacing= is a tensor of {cases} numbers, which may be one for each case or one for each axis. Give "
                "it as (cases, axes), or as a tuple if it holds for all cases."
            )

        predictions = []
        for case in range(cases):
            arrays = {name: values[case] for name, values in by_case.items()}
            predictions.append(Prediction(**arrays, **for_all, members=[member[case] for member in members]))
        return predictions

    def to(self, device: torch.device | str) -> "Prediction":
        """Return the same prediction with its tensors on another device.

        Lightning calls this to move what ``predict`` returns to the CPU.

        Args:
            device: The device.
        """

        def move(array: Any) -> Any:
            return array.to(device) if isinstance(array, Tensor) else array

        other = copy(self)
        vars(other).update({name: move(value) for name, value in vars(self).items()})
        other.members = tuple(map(move, self.members))
        return other

    def __repr__(self) -> str:
        parts = []
        for name in ("mask", "logits", "probabilities", "image", "affine"):
            array = getattr(self, name)
            if array is not None:
                parts.append(f"{name}={tuple(np.shape(array))}")
        if self.members:
            parts.append(f"members={len(self.members)}")
        if self.spacing is not None:
            parts.append(f"spacing={self.spacing}")
        return f"Prediction({', '.join(parts)})"


def may_be_by_axis(spacing: Any) -> bool:
    """Whether a list of tensors could hold a spacing for each case or one number for each case of each axis.

    That is in doubt only if there are as many cases as axes, and the two readings differ.
    """
    if not isinstance(spacing, list | tuple) or not spacing:
        return False
    if not all(isinstance(item, Tensor) and item.shape == (len(spacing),) for item in spacing):
        return False
    table = torch.stack(list(spacing))
    return not torch.equal(table, table.T)


def _count_axes(value: Any) -> int:
    """Count the axes of an array or a nested list. Unlike ``np.ndim``, it takes a list of tensors on any device."""
    if isinstance(value, list | tuple) and value:
        return 1 + _count_axes(value[0])
    return getattr(value, "ndim", 0)

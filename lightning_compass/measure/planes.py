"""The plane in which a scan was acquired, which is where RECIST measures a diameter.

A plane is known by its slice axis: the axis of the array that runs across the slices.
"""

import numpy as np

_EQUAL_STEPS = 1.001
"""Steps whose ratio is smaller differ only by a header's rounding."""
_SQUARE_PIXELS = 1.05
"""Two steps whose ratio is smaller may be the sides of a pixel."""


def has_cubic_voxels(axes: np.ndarray) -> bool:
    """``axes`` has a column for one step along each axis."""
    steps = np.linalg.norm(axes, axis=0)
    return bool(steps.max() < _EQUAL_STEPS * steps.min())


def find_slice_axis(axes: np.ndarray, affine: np.ndarray | None = None) -> int:
    """The axis whose step differs from the other two. It need not be the thickest.

    Cubic voxels show no plane, so the axial one is taken, or without an ``affine`` that of the first two axes. If all
    three steps differ, the slices lie across the thickest.

    >>> find_slice_axis(np.diag([0.8, 0.8, 0.625])), find_slice_axis(np.diag([1.0, 4.0, 1.0]))
    (2, 1)
    """
    if has_cubic_voxels(axes):
        if affine is None:
            return 2
        towards_the_head = np.abs(affine[2, :3]) / np.linalg.norm(affine[:3, :3], axis=0)
        return int(towards_the_head.argmax())

    steps = np.linalg.norm(axes, axis=0)
    pixel_sides = [np.delete(steps, axis) for axis in range(3)]
    aspect_ratios = [sides.max() / sides.min() for sides in pixel_sides]
    if min(aspect_ratios) < _SQUARE_PIXELS:
        return int(np.argmin(aspect_ratios))
    return int(steps.argmax())

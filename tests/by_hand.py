"""The default spread of a size, worked out pixel by pixel and with no code of the package."""

from itertools import product

import numpy as np


def faces_of(mask):
    """Each face as its pixel inside and its pixel outside, which is ``None`` beyond the scan's edge."""
    mask = np.asarray(mask, dtype=bool)
    faces = []
    for inside, axis, step in product(map(tuple, np.argwhere(mask)), range(mask.ndim), (-1, 1)):
        outside = (*inside[:axis], inside[axis] + step, *inside[axis + 1 :])
        if not 0 <= outside[axis] < mask.shape[axis]:
            faces.append((inside, None))
        elif not mask[outside]:
            faces.append((inside, outside))
    return faces


def contrast_of(mask, image):
    pairs = [pair for pair in faces_of(mask) if pair[1] is not None]
    total = 0.0
    for channel in np.asarray(image, dtype=float) if pairs else ():
        inside, outside = (np.array([channel[pair[side]] for pair in pairs]) for side in (0, 1))
        if inside.mean() != outside.mean():
            total += (inside.mean() - outside.mean()) ** 2 / max(inside.var() + outside.var(), 1e-30)
    return min(total**0.5, 3)


def divisor_of(mask, image):
    return 1.0 if image is None else (contrast_of(mask, image) + 0.5) ** 0.5


def spread_of(mask, image=None, band=0):
    """In pixels. ``band`` is that side's, with the other side's share already in it."""
    fewest = 256 if np.ndim(mask) == 2 else 1536
    return (band + (len(faces_of(mask)) + fewest) ** 0.75) / divisor_of(mask, image)

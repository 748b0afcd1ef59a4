"""How much of a predicted structure lies where the mask says nothing."""

import numpy as np

_BORDER_SHARE, _THINNEST_BORDER, _BORDERS_IN_A_SIDE = 0.1, 3, 50


def unlabelled_share(predicted: np.ndarray, is_ignored: np.ndarray, labelled: np.ndarray) -> float:
    """A void border does not count. It lies close to the ``labelled`` structure, and leaves its core and every slice
    labelled."""
    from scipy import ndimage

    hidden = predicted & is_ignored
    if not hidden.any():
        return 0.0
    box = ndimage.find_objects(predicted.view(np.uint8))[0]
    inside, void = (np.pad(np.atleast_1d(each[box].squeeze()), 1) for each in (predicted, hidden))
    depth = ndimage.distance_transform_cdt(inside, "taxicab")
    if void[depth > depth.max() / 2].mean() <= _BORDER_SHARE:
        width = max(_THINNEST_BORDER, max(predicted.shape) // _BORDERS_IN_A_SIDE)
        hidden = hidden & (_in_void_slices(is_ignored) | ~ndimage.maximum_filter(labelled, 2 * width + 1))
    return np.count_nonzero(hidden) / np.count_nonzero(predicted)


def _in_void_slices(is_ignored: np.ndarray) -> np.ndarray:
    found, axes = np.zeros_like(is_ignored), set(range(is_ignored.ndim))
    for axis in axes:
        found |= is_ignored.all(tuple(axes - {axis}), keepdims=True)
    return found

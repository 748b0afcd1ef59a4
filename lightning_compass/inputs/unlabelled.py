"""How much of a predicted structure lies where the mask says nothing."""

import numpy as np

_BORDER_SHARE = 0.1


def unlabelled_share(predicted: np.ndarray, is_ignored: np.ndarray) -> float:
    """A void border does not count. It is told by leaving the structure's core labelled, and no slice void."""
    from scipy import ndimage

    hidden = predicted & is_ignored
    if not hidden.any():
        return 0.0
    box = ndimage.find_objects(predicted.view(np.uint8))[0]
    depth = ndimage.distance_transform_cdt(np.pad(predicted[box].squeeze(), 1), "taxicab")
    is_core = depth > depth.max() / 2
    if np.pad(hidden[box].squeeze(), 1)[is_core].mean() <= _BORDER_SHARE:
        hidden = hidden & _in_void_slices(is_ignored)
    return np.count_nonzero(hidden) / np.count_nonzero(predicted)


def _in_void_slices(is_ignored: np.ndarray) -> np.ndarray:
    found, axes = np.zeros_like(is_ignored), set(range(is_ignored.ndim))
    for axis in axes:
        found |= is_ignored.all(tuple(axes - {axis}), keepdims=True)
    return found

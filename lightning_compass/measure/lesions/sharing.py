"""Dividing a true mask among the predicted lesions, which gives each lesion its truth.

Each true component's pixels go to the nearest of the predicted lesions that overlap it. So a false lesion gets nothing,
a lesion that merges two true ones gets both, and a true one that was split is shared out. No threshold of overlap is
needed, and the shares and the missed components add up to the true mask.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lightning_compass.measure.lesions.components import Component, number_components
from lightning_compass.metrics.boxes import Box, find_box, join_boxes, offset_box, widen_box


@dataclass
class SharedTruth:
    """One scan's true mask, divided among its predicted lesions.

    Attributes:
        shares: Each lesion's part of it, or ``None`` if the lesion is false.
        detected_sizes: The number of pixels in each true component that some lesion overlaps.
        missed_sizes: The same for the components that none overlaps.
    """

    shares: list[Component | None]
    detected_sizes: list[int]
    missed_sizes: list[int]


def share_truth(
    numbered: np.ndarray, lesion_count: int, true_components: Iterable[Component], pixel_lengths: np.ndarray
) -> SharedTruth:
    """Divide the true components among the predicted lesions.

    Args:
        numbered: The scan with each predicted lesion's number in its pixels.
        lesion_count: How many predicted lesions there are.
        true_components: The components of the true mask, on the same grid.
        pixel_lengths: The length of a pixel along each axis, by which distances are measured.
    """
    pieces_by_lesion: list[list[Component]] = [[] for _ in range(lesion_count)]
    detected_sizes = []
    missed_sizes = []
    for component in true_components:
        numbers = np.unique(numbered[component.box][component.mask])
        numbers = numbers[numbers > 0]
        if len(numbers) == 0:
            missed_sizes.append(component.pixels)
            continue
        detected_sizes.append(component.pixels)
        pieces = [component] if len(numbers) == 1 else _divide(component, numbered, numbers, pixel_lengths)
        for number, piece in zip(numbers.tolist(), pieces, strict=True):
            pieces_by_lesion[number - 1].append(piece)
    return SharedTruth([_unite(pieces) for pieces in pieces_by_lesion], detected_sizes, missed_sizes)


def _divide(
    component: Component, numbered: np.ndarray, numbers: np.ndarray, pixel_lengths: np.ndarray
) -> Iterator[Component]:
    """Yield for each lesion with one of these rising ``numbers`` the true component's pixels that are nearest to it."""
    from scipy import ndimage

    box = _find_box_to_search(component, numbered, numbers, pixel_lengths)
    is_elsewhere = ~np.isin(numbered[box], numbers)
    nearest = ndimage.distance_transform_edt(is_elsewhere, pixel_lengths, return_distances=False, return_indices=True)

    is_true = number_components([component], box) > 0
    owners = np.zeros(is_true.shape, dtype=numbered.dtype)  # for each true pixel, 1 + an index in ``numbers``
    owners[is_true] = 1 + np.searchsorted(numbers, numbered[box][tuple(nearest[:, is_true])])
    for owner, inner_box in enumerate(ndimage.find_objects(owners), start=1):
        piece = owners[inner_box] == owner
        yield Component(offset_box(inner_box, box), piece, int(np.count_nonzero(piece)))


def _find_box_to_search(
    component: Component, numbered: np.ndarray, numbers: np.ndarray, pixel_lengths: np.ndarray
) -> Box:
    """Find a box that holds the component and all that may be nearest to it, and no more of a much larger lesion."""
    # The lesions overlap the component, so none is further from any of its pixels than its box is long.
    diagonal = np.linalg.norm(component.mask.shape * pixel_lengths)
    reach = widen_box(component.box, np.ceil(diagonal / pixel_lengths).astype(int).tolist(), numbered.shape)
    lesions_box = find_box(np.isin(numbered[reach], numbers))
    assert lesions_box is not None
    box = join_boxes([component.box, offset_box(lesions_box, reach)])
    assert box is not None
    return box


def _unite(pieces: Sequence[Component]) -> Component | None:
    """Join disjoint pieces into one component, which need not be connected. ``None`` if there are none."""
    box = join_boxes([piece.box for piece in pieces])
    if box is None:
        return None
    return Component(box, number_components(pieces, box) > 0, sum(piece.pixels for piece in pieces))

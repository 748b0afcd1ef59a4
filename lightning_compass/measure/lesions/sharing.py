"""What the truth of a predicted lesion is.

Each true component's pixels go to the nearest of the predicted lesions that overlap it. So a false lesion gets nothing,
a lesion that merges two true ones gets both, and a true one that was split is shared out. No threshold of overlap is
needed, and the shares and the missed components add up to the true mask.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lightning_compass.measure.lesions.components import Component, number_components
from lightning_compass.metrics.boxes import Box, box_around, box_of, moved, widened


@dataclass
class SharedTruth:
    """One scan's true mask, divided among its predicted lesions.

    Attributes:
        shares: Each lesion's part of it, or ``None`` if the lesion is false.
        detected_sizes, missed_sizes: In pixels, of the true components that some lesion overlaps, and that none does.
    """

    shares: list[Component | None]
    detected_sizes: list[int]
    missed_sizes: list[int]


def share_truth(
    numbered: np.ndarray, lesion_count: int, true_components: Iterable[Component], pixel_lengths: np.ndarray
) -> SharedTruth:
    """``numbered`` is the scan with each predicted lesion's number. Distances follow the ``pixel_lengths``."""
    pieces: list[list[Component]] = [[] for _ in range(lesion_count)]
    detected_sizes, missed_sizes = [], []
    for component in true_components:
        numbers = np.unique(numbered[component.box][component.mask])
        numbers = numbers[numbers > 0]
        if len(numbers) == 0:
            missed_sizes.append(component.pixels)
            continue
        detected_sizes.append(component.pixels)
        own_pieces = [component] if len(numbers) == 1 else _divide(component, numbered, numbers, pixel_lengths)
        for number, piece in zip(numbers.tolist(), own_pieces, strict=True):
            pieces[number - 1].append(piece)
    return SharedTruth([_unite(own_pieces) for own_pieces in pieces], detected_sizes, missed_sizes)


def _divide(
    component: Component, numbered: np.ndarray, numbers: np.ndarray, pixel_lengths: np.ndarray
) -> Iterator[Component]:
    """For each of the lesions with these rising ``numbers``, the true component's pixels that are nearest to it."""
    from scipy import ndimage

    box = _box_to_search(component, numbered, numbers, pixel_lengths)
    is_elsewhere = ~np.isin(numbered[box], numbers)
    nearest = ndimage.distance_transform_edt(is_elsewhere, pixel_lengths, return_distances=False, return_indices=True)

    is_true = number_components([component], box) > 0
    owners = np.zeros(is_true.shape, dtype=numbered.dtype)  # each true pixel's place among the numbers, from 1
    owners[is_true] = 1 + np.searchsorted(numbers, numbered[box][tuple(nearest[:, is_true])])
    for place, inner_box in enumerate(ndimage.find_objects(owners), start=1):
        piece = owners[inner_box] == place
        yield Component(moved(inner_box, box), piece, int(np.count_nonzero(piece)))


def _box_to_search(component: Component, numbered: np.ndarray, numbers: np.ndarray, pixel_lengths: np.ndarray) -> Box:
    """It holds the component and all that may be nearest to it, and no more of a lesion that is much larger."""
    # The lesions overlap the component, so none is further from any of its pixels than its box is long.
    diagonal = np.linalg.norm(component.mask.shape * pixel_lengths)
    reach = widened(component.box, np.ceil(diagonal / pixel_lengths).astype(int).tolist(), numbered.shape)
    of_lesions = box_of(np.isin(numbered[reach], numbers))
    assert of_lesions is not None
    box = box_around([component.box, moved(of_lesions, reach)])
    assert box is not None
    return box


def _unite(pieces: Sequence[Component]) -> Component | None:
    box = box_around([piece.box for piece in pieces])
    if box is None:
        return None
    return Component(box, number_components(pieces, box) > 0, sum(piece.pixels for piece in pieces))

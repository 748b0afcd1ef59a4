"""What the truth of a predicted lesion is.

Each true component's pixels go to the nearest of the predicted lesions that overlap it. So a false lesion gets nothing,
a lesion that merges two true ones gets both, and a true one that was split is shared out. No threshold of overlap is
needed, and the shares and the missed components add up to the true mask.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lightning_compass.measure.lesions.components import Component, number_components
from lightning_compass.metrics.boxes import box_around, moved, whole_box


@dataclass
class SharedTruth:
    """``shares`` has each predicted lesion's true pixels, or ``None`` if it is false.

    ``found`` and ``missed`` have the pixels of each true component that some lesion overlaps, and that none does.
    """

    shares: list[Component | None]
    found: list[int]
    missed: list[int]


def share_truth(
    lesions: Sequence[Component], true_components: Iterable[Component], shape: Sequence[int], steps: np.ndarray
) -> SharedTruth:
    """``steps`` are a pixel's lengths along the axes of the ``shape``, by which distances are measured."""
    numbered = number_components(lesions, whole_box(shape))
    pieces: list[list[Component]] = [[] for _ in lesions]
    found, missed = [], []
    for component in true_components:
        numbers = np.unique(numbered[component.box][component.mask])
        numbers = numbers[numbers > 0].tolist()
        if not numbers:
            missed.append(component.pixels)
            continue
        found.append(component.pixels)
        overlapping = [lesions[number - 1] for number in numbers]
        for number, piece in zip(numbers, _divide(component, overlapping, steps), strict=True):
            pieces[number - 1].append(piece)
    return SharedTruth([_unite(own_pieces) for own_pieces in pieces], found, missed)


def _divide(component: Component, lesions: Sequence[Component], steps: np.ndarray) -> Iterator[Component]:
    """For each of the lesions that overlap a true component, the pixels of it to which that lesion is the nearest."""
    if len(lesions) == 1:
        yield component
        return
    from scipy import ndimage

    box = box_around([component.box, *(lesion.box for lesion in lesions)])
    assert box is not None
    numbered = number_components(lesions, box)
    nearest = ndimage.distance_transform_edt(numbered == 0, steps, return_distances=False, return_indices=True)
    owners = np.where(number_components([component], box), numbered[tuple(nearest)], 0)
    for number, inner_box in enumerate(ndimage.find_objects(owners), start=1):
        piece = owners[inner_box] == number
        yield Component(moved(inner_box, box), piece, int(np.count_nonzero(piece)))


def _unite(pieces: Sequence[Component]) -> Component | None:
    box = box_around([piece.box for piece in pieces])
    if box is None:
        return None
    return Component(box, number_components(pieces, box) > 0, sum(piece.pixels for piece in pieces))

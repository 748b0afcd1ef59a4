"""Scans with several lesions, and their truths by brute force."""

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from lightning_compass import Calibrator, Lesions


def spots(count, seed=0, shape=(24, 24), most=4):
    """Each scan's logits ``(1, *spatial)`` and true mask. Some lesions are merged, split, false or missed."""
    random = np.random.default_rng(seed)
    grid = np.stack(np.indices(shape), -1)
    logits, masks = [], []
    for _ in range(count):
        true, predicted = np.full(shape, -9.0), np.full(shape, -9.0)
        for _ in range(random.integers(1, most + 1)):
            depth = random.uniform(1.5, 3.5) - np.linalg.norm(grid - random.uniform(0, shape), axis=-1)
            fate = random.random()
            if fate > 0.1:
                true = np.maximum(true, depth)
            if fate < 0.9:
                predicted = np.maximum(predicted, depth + random.normal(0, 0.4))
        logits.append(3 * predicted + random.normal(0, 0.5, shape))
        masks.append(true > 0)
    return np.float32(logits)[:, None], np.array(masks)


def masks_of(count, seed=0, **options):
    """The predicted masks and the true ones, as two lists."""
    logits, masks = spots(count, seed, **options)
    return list(logits[:, 0] > 0), list(masks)


def parts(mask, min_size=1, connectivity=None):
    """Each one's indices, by falling size and then by centre."""
    numbered, count = ndimage.label(mask, ndimage.generate_binary_structure(mask.ndim, connectivity or mask.ndim))
    found = [np.argwhere(numbered == number) for number in range(1, count + 1)]
    return sorted((part for part in found if len(part) >= min_size), key=lambda part: (-len(part), *part.mean(0)))


def shared_by_hand(predicted, true, min_size=1, connectivity=None, spacing=1.0):
    """The least and the most true pixels that each lesion can get, which differ by ties, and the missed count."""
    lesions = parts(predicted, min_size, connectivity)
    least, most, missed = np.zeros(len(lesions)), np.zeros(len(lesions)), 0
    for component in parts(true, 1, connectivity):
        distances = np.array([cdist(lesion * spacing, component * spacing).min(0) for lesion in lesions])
        overlaps = np.array([own.min() == 0 for own in distances], dtype=bool)
        if not overlaps.any():
            missed += len(component) >= min_size
            continue
        distances[~overlaps] = np.inf
        is_nearest = np.isclose(distances, distances.min(0))
        most += is_nearest.sum(1)
        least += (is_nearest & (is_nearest.sum(0) == 1)).sum(1)
    return least, most, missed


def evaluated(predictions, truths, lesions=None, metric=None, table=None, **arguments):
    """The table of lesions with their truths, and each case's count of missed ones."""
    calibrator = Calibrator(metric, 0.5, lesions=lesions or Lesions(), **arguments)
    calibrator.calibrate(predictions, truths, table).test(predictions, truths, table)
    return calibrator.evaluation["lesions"].to_pandas(), calibrator.evaluation["missed_lesions"].truth.tolist()


def drawn(*rows):
    return np.array([[letter == "#" for letter in row] for row in rows])

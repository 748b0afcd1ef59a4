"""The time that a scan's lesions take, over that of labelling its components with SciPy."""

import argparse
import warnings
from functools import partial

import numpy as np
from compare_tables import markdown
from scipy import ndimage
from timing import time_ratios

from lightning_compass import Calibrator, CompassWarning, Diameter, Lesions, Prediction, Volume

SHAPE = (512, 512, 200)


def scan_with(lesions: int, radii: tuple[int, int] = (3, 10), shape: tuple[int, ...] = SHAPE) -> np.ndarray:
    """Balls at random places on a lattice, so that none touches another."""
    random, mask = np.random.default_rng(0), np.zeros(shape, dtype=np.uint8)
    step = 2 * radii[1] + 2
    cells = [size // step for size in shape]
    distance = np.linalg.norm(np.indices((step,) * 3) - radii[1], axis=0)
    for cell in random.choice(np.prod(cells), lesions, replace=False):
        box = tuple(slice(step * index, step * (index + 1)) for index in np.unravel_index(cell, cells))
        mask[box] = distance <= random.uniform(*radii)
    return mask


def confluent_scan(satellites: int) -> tuple[np.ndarray, np.ndarray]:
    """One lesion that spans the scan, with small ones beside it, and a truth that joins each of those to it."""
    mask, truth = np.zeros(SHAPE, dtype=np.uint8), np.zeros(SHAPE, dtype=np.uint8)
    mask[20:-20, 20:-20, 10:12] = mask[20:23, 20:23, 10:-10] = 1
    for index in range(satellites):
        row, column = (30 + 15 * place for place in divmod(index, 30))
        mask[row : row + 3, column : column + 3, 14:17] = 1
        truth[row : row + 3, column : column + 3, 10:17] = 1
    return mask, truth


def calibrated(lesions: Lesions | None, has_logits: bool = False) -> Calibrator:
    masks = [scan_with(count, shape=(66, 66, 66)) for count in range(1, 13)]
    predictions = [Prediction(logits=logits_of(mask)) for mask in masks] if has_logits else masks
    return Calibrator(lesions=lesions).calibrate(predictions, [np.roll(mask, 1, 0) for mask in masks])


def logits_of(mask: np.ndarray) -> np.ndarray:
    return np.where(mask, np.float32(5), np.float32(-5))[None]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore", CompassWarning)
    plain, sizes = calibrated(None), calibrated(Lesions())
    diameters = calibrated(Lesions({"volume": Volume(), "diameter": Diameter()}))
    plain_logits, logit_sizes = calibrated(None, has_logits=True), calibrated(Lesions(), has_logits=True)

    scans = {f"{count:,} lesions": partial(scan_with, count) for count in (200, 800, 3200)}
    scans["30,000 specks"] = partial(scan_with, 30_000, (0, 1))
    columns = {}
    for title, make in scans.items():
        mask = make()
        truth, scored = np.roll(mask, 1, 0), Prediction(logits=logits_of(mask))
        runs = {
            "`predict` without `lesions=`": partial(plain.predict, [mask]),
            "`predict`": partial(sizes.predict, [mask]),
            "`predict`, with diameters": partial(diameters.predict, [mask]),
            "`test`": partial(sizes.test, [mask], [truth]),
            "`predict` from logits, without `lesions=`": partial(plain_logits.predict, [scored]),
            "`predict` from logits": partial(logit_sizes.predict, [scored]),
        }
        labelling = partial(ndimage.label, mask, np.ones((3, 3, 3)))
        columns[title] = time_ratios(labelling, list(runs.values()), repeats)
    print(
        markdown(["Over labelling", *columns], [list(row) for row in zip(runs, *columns.values(), strict=True)]), "\n"
    )

    rows = []
    for satellites in (200, 800):
        mask, truth = confluent_scan(satellites)
        labelling = partial(ndimage.label, mask, np.ones((3, 3, 3)))
        rows.append([str(satellites), *time_ratios(labelling, [partial(sizes.test, [mask], [truth])], repeats)])
    print(markdown(["Small lesions that share true ones with a huge one", "`test`"], rows))


if __name__ == "__main__":
    main()

"""What the report costs: opening that of a large study in Chromium, and choosing its pictures while predicting."""

import os
import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from timing import seconds, time_ratios

from lightning_compass import Area, Calibrator, CompassWarning, Dice, Prediction
from lightning_compass.report.pictures.gallery import Gallery

ROUNDS = 5
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
RANDOM = np.random.default_rng(0)


def strips(count: int, structures: int) -> tuple[list[np.ndarray], list[dict[str, float]]]:
    """Label maps with a strip of each structure, and their measured truths."""
    masks, truths = [], []
    for _ in range(count):
        lengths = RANDOM.integers(20, 100, structures)
        labels = (np.arange(110) < lengths[:, None]) * np.arange(1, structures + 1)[:, None]
        masks.append(np.pad(labels, 1).astype(np.uint8))
        truths.append({f"part {label}": size * RANDOM.normal(1, 0.1) for label, size in enumerate(lengths, start=1)})
    return masks, truths


def write_page(path: Path, cases: int, structures: int) -> None:
    """Of a study that tests and predicts so many cases, from five sites."""
    calibrator = Calibrator({f"part {label}": Area(label) for label in range(1, structures + 1)})
    calibrator.calibrate(*strips(100, structures))
    measured = calibrator.measure(*strips(cases, structures), table={"site": np.arange(cases) % 5})
    calibrator.test(measured)
    calibrator.predict(measured)
    calibrator.report(path, by="site")


def open_page(path: Path) -> None:
    """From starting the browser to a picture of its window, for which it must have laid the page out."""
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --window-size=1280,900"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    places = [f"--user-data-dir={path.parent / 'profile'}", f"--screenshot={path.with_suffix('.png')}"]
    subprocess.run([str(CHROMIUM), *flags.split(), *places, path.as_uri()], capture_output=True, check=True)


def opening(root: Path) -> None:
    studies = {"small": (20, 1), "2,000 cases and 117 structures": (2000, 117), "4,000 cases, all listed": (4000, 1)}
    pages = {name: root / f"{index}.html" for index, name in enumerate(studies)}
    for name, study in studies.items():
        write_page(pages[name], *study)
    small = partial(open_page, pages.pop("small"))
    small()  # the first start makes the profile
    for name, page in pages.items():
        (ratio,) = time_ratios(small, [partial(open_page, page)], ROUNDS)
        size = f"{page.stat().st_size / 1e6:.1f} MB, {seconds(partial(open_page, page)):.1f} s"
        print(f"| Opening the page of {name} ({size}), over that of 20 cases | {ratio} |")


def choosing_pictures(shape: tuple[int, ...], count: int, with_dice: bool = False) -> None:
    grid = np.stack(np.meshgrid(*(np.linspace(-1, 1, size, dtype=np.float32) for size in shape), indexing="ij"))
    logits = [20 * (RANDOM.uniform(0.4, 0.7) - np.linalg.norm(grid, axis=0)[None]) for _ in range(count)]
    cases = [Prediction(logits=own, image=own) for own in logits]
    calibrator = Calibrator({"area": Area(), "dice": Dice()} if with_dice else None)
    calibrator.calibrate(cases, [own[0] > RANDOM.normal(0, 0.3) for own in logits])

    def without_pictures() -> None:
        with patch.object(Gallery, "offer", lambda *_: None):
            calibrator.predict(cases)

    (ratio,) = time_ratios(without_pictures, [partial(calibrator.predict, cases)], ROUNDS)
    what = f"{' x '.join(map(str, shape))} with images{' and a Dice bound' if with_dice else ''}"
    print(f"| `Calibrator.predict` on {count} cases of {what}, over keeping no pictures | {ratio} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", CompassWarning)
    print("| Measure | Ratio |\n| --- | --- |")
    if CHROMIUM is not None:
        with tempfile.TemporaryDirectory() as folder:
            opening(Path(folder))
    choosing_pictures((256, 256), 200)
    choosing_pictures((256, 256), 200, with_dice=True)
    choosing_pictures((192, 192, 96), 20)

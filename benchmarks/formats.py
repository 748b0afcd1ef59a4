"""The time to read a mask in each format, over the time that the format's own library takes for its pixels."""

import argparse
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import highdicom
import nibabel
import nrrd
import numpy as np
import SimpleITK
import tifffile
from folders import body
from PIL import Image
from timing import time_ratios

from lightning_compass import read_masks
from lightning_compass.files.scans import read_layers

AFFINE = np.diag([1.5, 1.5, 1.5, 1])


def by_nibabel(path: Path) -> np.ndarray:
    return np.asanyarray(nibabel.load(path, mmap=False).dataobj)


def by_simpleitk(path: Path) -> np.ndarray:
    return SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(str(path)))


def by_pynrrd(path: Path) -> np.ndarray:
    return nrrd.read(str(path))[0]


def by_tifffile(path: Path) -> np.ndarray:
    return tifffile.imread(path)


def by_highdicom(path: Path) -> np.ndarray:
    return highdicom.seg.segread(path).get_volume().array


def by_pillow(path: Path) -> np.ndarray:
    return np.asarray(Image.open(path))


def write_files(folder: Path) -> list[tuple[Path, Callable[[Path], Any]]]:
    """One body in each format, with that format's plain reader."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    import image_files

    labels = np.asfortranarray(body(300, seed=0))
    for name in ("body.nii.gz", "body.nii"):
        nibabel.save(nibabel.Nifti1Image(labels, AFFINE), folder / name)
    nibabel.save(nibabel.MGHImage(labels, AFFINE), folder / "body.mgz")
    for name in ("body.nrrd", "body.mha"):
        image_files.with_simpleitk(folder / name, labels, AFFINE)
    image_files.nnunet_tiff(folder / "body.tif", labels, AFFINE)
    image_files.dicom_seg(folder / "body.dcm", {f"organ {n}": labels % 5 == n for n in range(1, 5)}, AFFINE)
    Image.fromarray(np.kron(labels[:, :, 150], np.ones((8, 8), np.uint8))).save(folder / "body.png")
    readers = [
        ("body.nii.gz", by_nibabel),
        ("body.nii", by_nibabel),
        ("body.mgz", by_nibabel),
        ("body.nrrd", by_pynrrd),
        ("body.nrrd", by_simpleitk),
        ("body.mha", by_simpleitk),
        ("body.tif", by_tifffile),
        ("body.dcm", by_highdicom),
        ("body.png", by_pillow),
    ]
    return [(folder / name, reader) for name, reader in readers]


def as_label_map(path: Path) -> np.ndarray:
    """With the listing, the checks, and the count of each label, which is all that a volume needs."""
    return read_masks(path)["body"].mask


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=15)
    repeats = parser.parse_args().repeats
    with tempfile.TemporaryDirectory() as scratch:
        for path, plain_reader in write_files(Path(scratch)):
            runs = [partial(read_layers, path), partial(as_label_map, path)]
            for run in runs:  # so that no import is timed
                run()
            ratios = time_ratios(partial(plain_reader, path), runs, repeats)
            library = plain_reader.__name__.removeprefix("by_")
            print(f"| `{path.name.removeprefix('body')}` | {library} | {' | '.join(ratios)} |")


if __name__ == "__main__":
    main()

"""Bring a downloaded 2D data set to the form that the benchmarks read: 128 x 128, with a seeded split.

The download is a folder with images/ and masks/ (Kvasir-SEG, or HAM10000 and TN3K arranged so), or a folder of such
folders, whose names become the groups (EBHI-Seg).
"""

import argparse
import csv
import sys
from pathlib import Path

import numpy as np
from PIL import Image

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
from image_folder import find_pairs, read_pair, subfolder


def prepare(download: Path, folder: Path, train_share: float) -> int:
    if not download.is_dir():
        raise ValueError(f"{download} is not a folder. Unpack the download, and give its folder.")
    if folder.exists() and any(folder.iterdir()):
        raise ValueError(f"{folder} is not empty. Give a new folder, so that no trained network loses its split.")
    groups = {"": download}
    if subfolder(download, "images", "image") is None:
        inner = (each for each in sorted(download.iterdir()) if each.is_dir() and subfolder(each, "images", "image"))
        groups = {each.name.lower().replace(" ", "-"): each for each in inner}
    cases = [(group, pair) for group, place in groups.items() for pair in find_pairs(place)]
    if not cases:
        raise ValueError(f"{download} holds no images/ and masks/ with matching names, directly or one level down.")
    pictures = [read_pair(*pair, 128) for _, pair in cases]
    is_train = np.random.default_rng(0).permutation(len(cases)) < round(train_share * len(cases))

    for part in ("images", "masks"):
        (folder / part).mkdir(parents=True)
    with open(folder / "cases.csv", "w", encoding="utf-8", newline="") as file:
        table = csv.writer(file)
        table.writerow(["id", "split", "group"])
        for (group, (path, _)), (image, mask), trains in zip(cases, pictures, is_train, strict=True):
            name = f"{group}_{path.stem}" if group else path.stem
            Image.fromarray(image).save(folder / "images" / f"{name}.png")
            Image.fromarray(mask.astype(np.uint8) * 255).save(folder / "masks" / f"{name}.png")
            table.writerow([name, "train" if trains else "heldout", group])
    return len(cases)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("download", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--train-share", type=float, default=0.6)
    arguments = parser.parse_args()
    try:
        print(
            f"Wrote {prepare(arguments.download, arguments.folder, arguments.train_share)} cases to {arguments.folder}"
        )
    except ValueError as error:
        sys.exit(str(error))

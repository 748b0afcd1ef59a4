"""Write a small made-up study, on which the manual's tutorials and guides run.

    python examples/sample_data.py study

The scans show bright lesions on a noisy background. The "network" only blurs a scan and thresholds it, so it needs no
training, and makes larger errors on blurred lesions, as a real one does.
"""

import argparse
import csv
from pathlib import Path

import nibabel
import numpy as np
import torch
from scipy import ndimage

SPLITS = {"calibration": 60, "test": 40, "new": 8}
SCAN_SHAPE = (32, 32, 24)
AFFINE = np.diag([1.5, 1.5, 2.0, 1.0])
PICTURES = 208
PICTURE_SHAPE = (48, 48)
GAIN = 12.0
"""The network's logit is this times the blurred image less one half."""


def make_case(shape: tuple[int, ...], random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return an image and its true mask, which has one large lesion and often a small one."""
    grid = np.moveaxis(np.indices(shape), 0, -1)
    size = np.array(shape)
    radii = size * random.uniform(0.15, 0.25) * random.uniform(0.85, 1.15, len(shape))
    mask = np.linalg.norm((grid - 0.4 * size) / radii, axis=-1) < 1
    if random.random() < 0.5:
        mask |= np.linalg.norm(grid - 0.79 * size, axis=-1) < random.uniform(2.4, 3.4)

    blur = random.uniform(0.3, 1.3)
    brightness = 1.1 + 0.1 * blur * random.standard_normal()
    image = brightness * ndimage.gaussian_filter(mask.astype(float), blur) + 0.15 * random.standard_normal(shape)
    return image.astype(np.float32), mask.astype(np.uint8)


def compute_logits(image: np.ndarray, window: int = 3) -> np.ndarray:
    return GAIN * (ndimage.uniform_filter(image, window, mode="constant") - 0.5)


def write_scans(folder: Path, random: np.random.Generator) -> None:
    """Write each split's scans, true masks and two networks' predictions, and one table about all cases."""
    rows = []
    for split, count in SPLITS.items():
        for _ in range(count):
            name = f"scan_{len(rows):03d}"
            image, mask = make_case(SCAN_SHAPE, random)
            arrays = {
                "images": image,
                "predictions": (compute_logits(image) > 0).astype(np.uint8),
                "second_network": (compute_logits(image, window=5) > 0).astype(np.uint8),
            }
            if split != "new":
                arrays["labels"] = mask
            for part, array in arrays.items():
                (folder / split / part).mkdir(parents=True, exist_ok=True)
                nibabel.save(nibabel.Nifti1Image(array, AFFINE), folder / split / part / f"{name}.nii.gz")

            millilitres = mask.sum() * np.linalg.det(AFFINE) / 1000
            rows.append(
                {
                    "case": name,
                    "site": ("north", "south")[len(rows) % 2],
                    "weight": round(random.uniform(50, 100)),
                    "reported_volume": round(millilitres * random.normal(1, 0.05), 2),
                }
            )

    with (folder / "cases.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def write_network(path: Path) -> None:
    """Write the weights of a ``Conv3d(1, 1, 3, padding=1)`` that does what `compute_logits` does."""
    torch.save({"weight": torch.full((1, 1, 3, 3, 3), GAIN / 27), "bias": torch.tensor([-GAIN / 2])}, path)


def write_pictures(path: Path, random: np.random.Generator) -> None:
    """Write 2D images, logits and true masks as arrays."""
    cases = [make_case(PICTURE_SHAPE, random) for _ in range(PICTURES)]
    images = np.stack([image for image, _ in cases])
    masks = np.stack([mask for _, mask in cases])
    logits = np.stack([compute_logits(image) for image in images])
    np.savez(path, images=images[:, None], logits=logits[:, None], masks=masks)


def write_study(folder: Path) -> None:
    random = np.random.default_rng(0)
    folder.mkdir(parents=True)
    write_scans(folder, random)
    write_network(folder / "network.pt")
    write_pictures(folder / "pictures.npz", random)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Write a small made-up study for the manual's examples.")
    parser.add_argument("folder", type=Path, help="a folder that does not exist yet")
    folder = parser.parse_args(arguments).folder
    if folder.exists():
        parser.error(f"{folder} exists already. Name a new folder.")
    write_study(folder)


if __name__ == "__main__":
    main()

"""Prepared data sets: a folder with images/, masks/ and cases.csv (id, split, group)."""

import os
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import DataLoader

from lightning_compass.files.tables import read_table

DATA_ROOT = Path(os.environ.get("COMPASS_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
VOLUME_SHAPE = (48, 64, 48)


@dataclass
class Cases:
    images: Tensor
    masks: Tensor
    groups: list[str]

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> dict[str, Tensor | str]:
        return {"image": self.images[index], "label": self.masks[index], "group": self.groups[index]}

    def loader(self, batch_size: int | None = None, shuffle: bool = False) -> DataLoader:
        return DataLoader(self, batch_size or (16 if self.images.ndim == 4 else 2), shuffle=shuffle)


def read_cases(folder: Path, split: str, most: int | None = None) -> Cases:
    """The cases of one split; with ``most``, a seeded sample of them."""
    rows = [row for row in read_case_list(folder / "cases.csv") if row["split"] == split]
    if not rows:
        raise ValueError(f"{folder / 'cases.csv'} lists no {split} case. Run benchmarks/prepare.py again.")
    if most is not None:
        rows = [rows[index] for index in np.random.default_rng(0).permutation(len(rows))[:most]]
    images, masks = (
        {path.name.removesuffix(".gz").rsplit(".", 1)[0]: path for path in (folder / part).iterdir()}
        for part in ("images", "masks")
    )
    if missing := [row["id"] for row in rows if row["id"] not in images or row["id"] not in masks]:
        raise ValueError(f"{folder} lacks the image or the mask of {missing[:3]}. Run benchmarks/prepare.py again.")
    pairs = [_read_pair(images[row["id"]], masks[row["id"]]) for row in rows]
    return Cases(*(torch.stack(part) for part in zip(*pairs, strict=True)), [row["group"] for row in rows])


def read_scans(folder: Path, split: str) -> list[dict]:
    """Z-scored volumes of their own sizes, with their row of cases.csv."""
    scans = []
    for row in (row for row in read_case_list(folder / "cases.csv") if row["split"] == split):
        paths = (folder / part / f"{row['id']}.nii.gz" for part in ("images", "masks"))
        volume, labels = (torch.from_numpy(nibabel.load(path).get_fdata(dtype=np.float32)) for path in paths)
        scans.append(row | {"image": ((volume - volume.mean()) / volume.std())[None], "label": labels[None].byte()})
    return scans


def read_case_list(path: Path) -> list[dict[str, str]]:
    """The rows of cases.csv, also after a spreadsheet has saved it."""
    table = read_table(path, ["id"])
    rows = [{"split": "", "group": ""} | {name: row.cells[name] for name in table.columns} for row in table.rows]
    rows = [row | {"split": row["split"].lower()} for row in rows]
    if wrong := [row for row in rows if not row.get("id") or row["split"] not in ("train", "heldout")]:
        raise ValueError(f"{path}: the row {wrong[0]} needs an id, and the split must be 'train' or 'heldout'.")
    if len({row["id"] for row in rows}) < len(rows):
        raise ValueError(f"{path} lists a case twice. Keep one row for each id.")
    return rows


def _read_pair(image: Path, mask: Path) -> tuple[Tensor, Tensor]:
    if ".nii" not in image.name:
        pixels, labels = np.array(Image.open(image).convert("RGB")), np.array(Image.open(mask).convert("L"))
        return torch.from_numpy(pixels).permute(2, 0, 1).contiguous() / 255, torch.from_numpy(labels > 127)[None]
    volume, labels = (torch.from_numpy(nibabel.load(path).get_fdata(dtype=np.float32)) for path in (image, mask))
    spare = [full - size for full, size in zip(VOLUME_SHAPE, volume.shape, strict=True)]
    padding = [side for extra in reversed(spare) for side in (extra // 2, extra - extra // 2)]
    return pad((volume - volume.mean()) / volume.std(), padding)[None], pad(labels, padding)[None].byte()

"""Each network's logits for its held-out cases, for studies that need no layer. They are cached outside git."""

from pathlib import Path

import nibabel
import numpy as np
import torch
from networks import LGG_INFERER, trained
from public_data import read_case_list, read_cases, read_scans
from torch import Tensor

CACHE = Path(__file__).parents[1] / "outputs" / "logits"
NETWORKS = {
    "Kvasir U-Net": ("kvasir", "unet"),
    "Kvasir SegResNet": ("kvasir", "segresnet"),
    "EBHI U-Net": ("ebhi", "unet"),
    "EBHI SegResNet": ("ebhi", "segresnet"),
    "ACDC left ventricle": ("acdc", "unet"),
    "LGG": ("lgg", "unet"),
    "LIDC": ("lidc", "unet"),
}
Case = dict[str, Tensor]
"""A batch of one: the logits under ``"image"``, its ``"label"``, and the scan's first channel as ``"raw"``."""


def held_out(data: Path, name: str) -> list[Case]:
    folder, architecture = NETWORKS[name]
    if not (path := CACHE / f"{folder}-{architecture}.pt").exists():
        with torch.no_grad():
            found = _run(data / folder, architecture)
        CACHE.mkdir(parents=True, exist_ok=True)
        keys = "image", "label", "raw"
        torch.save([{key: each[None].clone() for key, each in zip(keys, case, strict=True)} for case in found], path)
    return torch.load(path, weights_only=True)


def _run(folder: Path, architecture: str) -> list[tuple[Tensor, Tensor, Tensor]]:
    net = trained(folder, architecture)

    def by_slice(image: Tensor) -> Tensor:
        return net(image.movedim(-1, 0)).movedim(0, -1)

    if folder.name == "lidc":
        names = [row["id"] for row in read_case_list(folder / "cases.csv") if row["split"] == "heldout"]
        pairs = [[_read(folder / part / f"{name}.nii.gz") for part in ("images", "masks")] for name in names]
        return [(by_slice(image / 255), mask > 0, image) for image, mask in pairs]
    if folder.name == "acdc":  # one volume a patient, so that the cases are independent
        scans = [each for each in read_scans(folder, "heldout") if each["phase"] == "ed"]
        return [(_margin(by_slice(each["image"])), each["label"] == 3, each["image"]) for each in scans]
    if folder.name == "lgg":
        scans = read_scans(folder, "heldout")
        return [(_margin(LGG_INFERER(each["image"][None], net)[0]), each["label"] > 0, each["image"]) for each in scans]
    cases = read_cases(folder, "heldout", 600)
    return list(zip(torch.cat([*map(net, cases.images.split(16))]), cases.masks, cases.images[:, :1], strict=True))


def _read(path: Path) -> Tensor:
    return torch.from_numpy(nibabel.load(path).get_fdata(dtype=np.float32))[None]


def _margin(logits: Tensor) -> Tensor:
    """Of the last class."""
    return logits[-1:] - logits[:-1].amax(0)

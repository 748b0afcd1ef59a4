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
FURTHER_STRUCTURES = {
    "ACDC right ventricle": ("acdc", "unet"),
    "ACDC myocardium": ("acdc", "unet"),
    "Anterior hippocampus": ("hippocampus", "unet"),
    "Posterior hippocampus": ("hippocampus", "unet"),
}
_LABELS = {"ACDC left ventricle": 3, "ACDC myocardium": 2, "Posterior hippocampus": 2}
"""Every other structure has the label 1."""
Case = dict[str, Tensor]
"""A batch of one: the structure's logits as ``"image"``, its ``"label"``, the ``"scan"``, and its first channel as
``"raw"``."""


def held_out(data: Path, name: str) -> list[Case]:
    folder, architecture = (NETWORKS | FURTHER_STRUCTURES)[name]
    if not (path := CACHE / f"{name}.pt").exists():
        with torch.no_grad():
            found = _run(data / folder, architecture, _LABELS.get(name, 1))
        CACHE.mkdir(parents=True, exist_ok=True)
        keys = "image", "label", "scan"
        torch.save([{key: each[None].clone() for key, each in zip(keys, case, strict=True)} for case in found], path)
    return [case | {"raw": case["scan"][:, :1]} for case in torch.load(path, weights_only=True)]


def _run(folder: Path, architecture: str, label: int) -> list[tuple[Tensor, Tensor, Tensor]]:
    net = trained(folder, architecture)

    def by_slice(image: Tensor) -> Tensor:
        return net(image.movedim(-1, 0)).movedim(0, -1)

    if folder.name == "lidc":
        names = [row["id"] for row in read_case_list(folder / "cases.csv") if row["split"] == "heldout"]
        pairs = [[_read(folder / part / f"{name}.nii.gz") for part in ("images", "masks")] for name in names]
        return [(by_slice(image / 255), mask > 0, image) for image, mask in pairs]
    if folder.name == "acdc":  # one volume a patient, so that the cases are independent
        scans = [each for each in read_scans(folder, "heldout") if each["phase"] == "ed"]
        return [(_margin(by_slice(each["image"]), label), each["label"] == label, each["image"]) for each in scans]
    if folder.name == "lgg":
        scans = read_scans(folder, "heldout")
        logits = [LGG_INFERER(each["image"][None], net)[0] for each in scans]
        return [(_margin(own, 1), each["label"] > 0, each["image"]) for own, each in zip(logits, scans, strict=True)]
    cases = read_cases(folder, "heldout", 600)
    logits, masks = torch.cat([*map(net, cases.images.split(16))]), cases.masks
    if folder.name == "hippocampus":
        logits, masks = [_margin(own, label) for own in logits], masks == label
    return list(zip(logits, masks, cases.images, strict=True))


def _read(path: Path) -> Tensor:
    return torch.from_numpy(nibabel.load(path).get_fdata(dtype=np.float32))[None]


def _margin(logits: Tensor, label: int) -> Tensor:
    """By how much one class leads all the others."""
    others = torch.cat([logits[:label], logits[label + 1 :]])
    return logits[label : label + 1] - others.amax(0)

"""Volumes with intervals from the probability maps that nnU-Net saves, with no network and no Trainer.

`nnUNetv2_predict --save_probabilities` writes <case>.npz, and beside it <case>.nii.gz, whose header gives the spacing.
Cases with a label in the labels folder calibrate; they must have been held out of training. The rest are predicted.
"""

import argparse
from pathlib import Path

import nibabel
import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from lightning_compass import CompassCallback, IntervalWriter, Volume

MILLIMETRES = {"meter": 1000.0, "micron": 1e-3}


class SavedMaps(Dataset):
    def __init__(self, maps: list[Path], labels: Path | None = None) -> None:
        self.maps, self.labels = maps, labels

    def __len__(self) -> int:
        return len(self.maps)

    def __getitem__(self, index: int) -> dict[str, torch.Tensor]:
        path = self.maps[index]
        scan = nibabel.load(path.with_name(f"{path.stem}.nii.gz"))
        # nnU-Net keeps SimpleITK's order of axes, which is the reverse of nibabel's.
        chances = torch.from_numpy(np.load(path)["probabilities"]).float().permute(0, 3, 2, 1)
        if chances.shape[1:] != scan.shape:
            raise ValueError(
                f"{path} holds {tuple(chances.shape[1:])}, and its NIfTI file {scan.shape}. Predict again."
            )
        spacing = torch.tensor(scan.header.get_zooms()[:3]) * MILLIMETRES.get(scan.header.get_xyzt_units()[0], 1.0)
        case = {"image": chances, "spacing": spacing}
        if self.labels is not None:
            case["label"] = torch.from_numpy(
                nibabel.load(self.labels / f"{path.stem}.nii.gz").get_fdata(dtype=np.float32)
            )
        return case


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("predictions", type=Path)
    parser.add_argument("labels", type=Path)
    parser.add_argument("--out", type=Path, default=Path("outputs/volumes.csv"))
    arguments = parser.parse_args()
    maps = sorted(arguments.predictions.glob("*.npz"))
    labelled = [path for path in maps if (arguments.labels / f"{path.stem}.nii.gz").exists()]
    new = [path for path in maps if path not in labelled]
    if not labelled or not new:
        parser.error(f"Found {len(labelled)} .npz files with a label and {len(new)} without. Both kinds are needed.")

    classes, model = len(np.load(maps[0])["probabilities"]), torch.nn.Identity()
    compass = CompassCallback(metric=Volume.per_class(classes, unit="mL"), output="probabilities")
    compass.calibrate(model, DataLoader(SavedMaps(labelled, arguments.labels)))
    IntervalWriter(arguments.out).write(compass.predict(model, DataLoader(SavedMaps(new))), [path.stem for path in new])
    print(f"{compass.summary()}\nSaved {arguments.out}")


if __name__ == "__main__":
    main()

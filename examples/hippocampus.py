"""Anterior, posterior and total hippocampus volume in mm³, from a trained 3D U-Net, on one or more processes.

The folder holds images/ and masks/ (NIfTI, Medical Segmentation Decathlon task 4), cases.csv and unet.pt.
"""

import argparse
from pathlib import Path

import lightning
import torch
from monai import transforms
from monai.data import DataLoader, Dataset
from monai.networks.nets import UNet
from nifti_folder import heldout_rows, mean_coverage

from lightning_compass import CompassCallback, IntervalWriter, Volume

CALIBRATION_CASES = 100


class Segmenter(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = UNet(3, 1, 3, (16, 32, 64), (2, 2), num_res_units=2)

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        return self.net(image)

    def predict_step(self, batch: dict, batch_idx: int) -> torch.Tensor:
        return self(batch["image"]).argmax(1)

    validation_step = predict_step


def loader(rows: list[dict]) -> DataLoader:
    keys = ("image", "label")
    steps = [
        transforms.LoadImaged(keys, ensure_channel_first=True),
        transforms.NormalizeIntensityd("image"),
        transforms.SpatialPadd(keys, (48, 64, 48)),
    ]
    return DataLoader(Dataset(rows, transforms.Compose(steps)), batch_size=2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("outputs/hippocampus.csv"))
    arguments = parser.parse_args()
    rows = heldout_rows(arguments.data)
    rows = [rows[index] for index in torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]

    model = Segmenter()
    model.net.load_state_dict(torch.load(arguments.data / "unet.pt", weights_only=True))
    structures = {"anterior": 1, "posterior": 2, "total": (1, 2)}
    compass = CompassCallback(metric={name: Volume(classes, unit="mm3") for name, classes in structures.items()})
    trainer = lightning.Trainer(
        callbacks=[compass, IntervalWriter(arguments.out)],
        devices=arguments.devices,
        logger=False,
        enable_progress_bar=False,
    )

    trainer.validate(model, loader(rows), verbose=False)
    for name, scores in compass.scores.items():
        trainer.print(f"{name}: mean coverage over 100 splits {mean_coverage(scores, CALIBRATION_CASES):.3f}")

    trainer.validate(model, loader(rows[:CALIBRATION_CASES]), verbose=False)
    trainer.predict(model, loader(rows[CALIBRATION_CASES:]), return_predictions=False)
    trainer.print(f"{compass.summary()}\nSaved {arguments.out}")


if __name__ == "__main__":
    main()

"""Brain tumour volume from an ordinary MONAI module, with its own sliding window and largest component.

The callback needs no argument: it measures what predict_step returns. The folder holds images/ and masks/ (NIfTI,
TCGA-LGG), cases.csv and unet.pt.
"""

import argparse
from pathlib import Path

import lightning
import torch
from monai import transforms
from monai.data import DataLoader, Dataset, decollate_batch
from monai.inferers import sliding_window_inference
from monai.metrics import DiceMetric
from monai.networks.nets import UNet
from nifti_folder import heldout_rows, mean_coverage

from lightning_compass import CompassCallback, join_intervals

CALIBRATION_CASES = 49


class Segmenter(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = UNet(3, 1, 2, (16, 32, 64, 96), (2, 2, (2, 2, 1)), num_res_units=2, norm="batch")
        self.post = transforms.Compose(
            [transforms.AsDiscrete(argmax=True), transforms.KeepLargestConnectedComponent(applied_labels=[1])]
        )
        self.dice = DiceMetric()

    def predict_step(self, batch: dict, batch_idx: int) -> list[torch.Tensor]:
        logits = sliding_window_inference(batch["image"], (48, 48, 16), 4, self.net, overlap=0.25, mode="gaussian")
        return [self.post(each) for each in decollate_batch(logits)]

    def validation_step(self, batch: dict, batch_idx: int) -> None:
        self.dice(self.predict_step(batch, batch_idx), decollate_batch(batch["label"]))


def loader(rows: list[dict]) -> DataLoader:
    steps = [
        transforms.LoadImaged(("image", "label"), ensure_channel_first=True),
        transforms.NormalizeIntensityd("image"),
    ]
    return DataLoader(Dataset(rows, transforms.Compose(steps)), batch_size=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    folder = parser.parse_args().data
    rows = heldout_rows(folder)
    rows = [rows[index] for index in torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    model, compass = Segmenter(), CompassCallback()
    model.net.load_state_dict(torch.load(folder / "unet.pt", weights_only=True))
    trainer = lightning.Trainer(callbacks=[compass], devices=1, logger=False, enable_progress_bar=False)

    trainer.validate(model, loader(rows), verbose=False)
    print(f"volume: mean coverage over 100 splits {mean_coverage(compass.scores['volume'], CALIBRATION_CASES):.3f}")

    trainer.validate(model, loader(rows[:CALIBRATION_CASES]), verbose=False)
    batches = trainer.predict(model, loader(rows[CALIBRATION_CASES:]))
    volume = join_intervals(batches)["volume"]
    returned = [int(batch["prediction"][0].sum()) for batch in batches]
    print(compass.summary())
    for row, size, *numbers in zip(
        rows[CALIBRATION_CASES:], returned, volume.estimate, volume.lower, volume.upper, strict=True
    ):
        print("{}: mask {} voxels, estimate {:.0f} ({:.0f} to {:.0f})".format(row["id"], size, *numbers))
    equal = int((volume.estimate == torch.tensor(returned)).sum())
    print(f"Estimates that equal the returned mask's volume: {equal} of {len(returned)}")


if __name__ == "__main__":
    main()

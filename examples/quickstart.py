"""Train a small U-Net, calibrate it, and print intervals for the lesions' areas.

With no argument the lesions are generated. With a folder that holds images/ and masks/, they are yours.
"""

import argparse
import logging
import sys
import warnings
from pathlib import Path

import lightning
import numpy as np
import torch
from image_folder import find_pairs, read_pair
from monai.losses import DiceCELoss
from monai.networks.nets import UNet
from torch.nn.functional import interpolate
from torch.utils.data import DataLoader, Dataset, TensorDataset, random_split

from lightning_compass import Area, CompassCallback, IntervalWriter, Outline, join_intervals
from lightning_compass.plots import plot_case

SIZE = 96


class Segmenter(lightning.LightningModule):
    """An ordinary LightningModule, which knows nothing of the callback."""

    def __init__(self) -> None:
        super().__init__()
        self.net = UNet(2, 3, 1, (16, 32, 64), (2, 2), num_res_units=1, norm="batch")
        self.loss = DiceCELoss(sigmoid=True)

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        return self.net(image)

    def training_step(self, batch: list[torch.Tensor], batch_idx: int) -> torch.Tensor:
        return self.loss(self(batch[0]), batch[1])

    def validation_step(self, batch: list[torch.Tensor], batch_idx: int) -> torch.Tensor:
        return self.loss(self(batch[0]), batch[1])

    test_step = validation_step

    def predict_step(self, batch: list[torch.Tensor], batch_idx: int) -> torch.Tensor:
        return self(batch[0])

    def configure_optimizers(self) -> dict:
        optimizer = torch.optim.AdamW(self.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-2, total_steps=self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def generated_lesions(cases: int = 3000) -> TensorDataset:
    """Dark blobs on mottled skin. Some have sharp edges and some fade out, so some areas are surer than others."""

    def smooth_noise(cells: int) -> torch.Tensor:
        return interpolate(torch.randn(cases, 1, cells, cells), size=SIZE, mode="bicubic")

    def uniform(low: float, high: float) -> torch.Tensor:
        return low + (high - low) * torch.rand(cases, 1, 1, 1)

    axis = torch.linspace(-1, 1, SIZE)
    distance = ((axis[:, None] - uniform(-0.3, 0.3)) ** 2 + (axis - uniform(-0.3, 0.3)) ** 2).sqrt()
    depth = uniform(0.2, 0.55) - distance + 0.06 * smooth_noise(6)
    blur = 0.01 + 0.14 * uniform(0, 1) ** 2
    lesion = ((depth + 0.5 * blur * smooth_noise(3)) / blur).sigmoid()
    skin, pigment = (torch.tensor(colour).view(3, 1, 1) for colour in ((0.87, 0.68, 0.58), (0.42, 0.26, 0.2)))
    images = torch.lerp(skin, pigment, lesion) + 0.03 * smooth_noise(12) + 0.03 * torch.randn(cases, 3, SIZE, SIZE)
    return TensorDataset(images.clamp(0, 1), (depth > 0).float())


def folder_lesions(folder: Path) -> tuple[TensorDataset, list[str]]:
    pairs = find_pairs(folder)
    if len(pairs) < 4:
        raise ValueError(
            f"{folder} has {len(pairs)} image(s) with a mask. The demo needs 4, and 100 or more to be useful."
        )
    images, masks = (
        torch.from_numpy(np.stack(part)) for part in zip(*(read_pair(*pair, SIZE) for pair in pairs), strict=True)
    )
    return TensorDataset(images.permute(0, 3, 1, 2).contiguous() / 255, masks[:, None].float()), [
        image.name for image, _ in pairs
    ]


def loaders(lesions: Dataset, names: list[str]) -> list[DataLoader]:
    """Training, calibration and test cases, as (image, mask, name)."""
    parts = random_split([(*lesions[index], name) for index, name in enumerate(names)], [0.5, 0.25, 0.25])
    return [DataLoader(part, batch_size=16, shuffle=part is parts[0]) for part in parts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="a folder with images/ and masks/")
    parser.add_argument("--out", type=Path, default=Path("outputs/demo"))
    parser.add_argument("--steps", type=int, default=600, help="training steps")
    arguments = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning[.]")
    torch.manual_seed(0)
    try:
        lesions, names = folder_lesions(arguments.data) if arguments.data else (generated_lesions(), [])
    except ValueError as error:
        sys.exit(str(error))
    names = names or [f"lesion_{index:03}" for index in range(len(lesions))]
    train_loader, calibration_loader, test_loader = loaders(lesions, names)

    model = Segmenter()
    compass = CompassCallback(layer="auto", metric=Area(), alpha=0.1, outline=Outline())
    trainer = lightning.Trainer(
        callbacks=[compass, IntervalWriter(arguments.out / "intervals.csv", id_key=2)],
        max_steps=arguments.steps,
        devices=1,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=sys.stdout.isatty(),
    )
    print(
        f"Training on {len(train_loader.dataset)} images at {SIZE} x {SIZE}; areas are in pixels of that size.",
        flush=True,
    )
    trainer.fit(model, train_loader)
    trainer.validate(model, calibration_loader, verbose=False)
    logged = trainer.test(model, test_loader, verbose=False)[0]
    batches = trainer.predict(model, test_loader)

    print(compass.summary())
    area, truth = join_intervals(batches)["area"], compass.evaluation["area"].truth
    for case in range(min(5, len(truth))):
        bounds = f"{area.lower[case]:5.0f} to {area.upper[case]:5.0f}"
        print(f"area {area.estimate[case]:5.0f} px, 90% interval {bounds}, truth {truth[case]:5.0f}")
    coverage, width, split_cp = (logged[f"compass/area/{key}"] for key in ("coverage", "width", "split_cp_width"))
    print(f"{len(truth)} test cases: coverage {coverage:.1%}, width {width:.0f} px (split conformal: {split_cp:.0f})")

    images, masks, _ = next(iter(test_loader))
    first = batches[0]["intervals"]["area"]
    widest, outline = int(first.width.argmax()), batches[0]["outline"]
    figure = plot_case(images, batches[0]["prediction"], first, widest, masks=masks, outline=outline)
    compass.report(arguments.out / "report.html", ids=[name for *_, name in test_loader.dataset])
    figure.savefig(arguments.out / "case.png", dpi=90)
    print(f"Saved case.png, intervals.csv and report.html in {arguments.out}")


if __name__ == "__main__":
    main()

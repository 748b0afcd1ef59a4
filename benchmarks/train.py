"""Train one of the benchmarks' networks on a prepared data set, and save it there as <architecture>.pt."""

import argparse
from pathlib import Path
from typing import Any

import lightning
import torch
from monai.losses import DiceCELoss, DiceLoss, TverskyLoss
from networks import Segmenter, build, quiet_trainer
from public_data import read_cases
from torch import Tensor, nn

_TRIAD_FALSE_POSITIVE_WEIGHTS = (0.8, 0.5, 0.2)


class Learner(Segmenter):
    def __init__(self, net: nn.Module, architecture: str, dims: int = 2) -> None:
        super().__init__(net)
        self.architecture, self.dims = architecture, dims

    def training_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        image, mask = batch["image"], batch["label"].float()
        if self.dims == 3:
            return DiceCELoss(to_onehot_y=True, softmax=True)(self(image), mask)
        axes = [axis for axis in (2, 3) if torch.rand(()) < 0.5]
        logits, mask = self(image.flip(axes)), mask.flip(axes)
        if self.architecture != "unet_triad":
            return (DiceLoss if self.architecture == "unet" else DiceCELoss)(sigmoid=True)(logits, mask)
        losses = (TverskyLoss(sigmoid=True, alpha=weight, beta=1 - weight) for weight in _TRIAD_FALSE_POSITIVE_WEIGHTS)
        return sum(loss(head, mask) for loss, head in zip(losses, logits.split(1, dim=1), strict=True))

    def configure_optimizers(self) -> dict[str, Any]:
        optimizer = torch.optim.AdamW(self.parameters())
        peak, steps = 6e-3 if self.dims == 3 else 3e-3, int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, peak, total_steps=steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def train(folder: Path, architecture: str, epochs: int) -> Path:
    path = folder / f"{architecture}.pt"
    if path.exists():
        raise SystemExit(f"{path} exists. Move it away to train a new one.")
    lightning.seed_everything(0, verbose=False)
    cases = read_cases(folder, "train")
    dims = cases.images.ndim - 2
    learner = Learner(build(architecture, dims), architecture, dims)
    loader = cases.loader(8 if architecture == "segresnet" else None, shuffle=True)
    quiet_trainer(max_epochs=epochs, enable_progress_bar=True).fit(learner, loader)
    torch.save(learner.net.state_dict(), path)
    return path


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("architecture", choices=("unet", "unet_triad", "segresnet"))
    parser.add_argument("--epochs", type=int, default=40)
    arguments = parser.parse_args()
    print(f"Saved {train(arguments.folder, arguments.architecture, arguments.epochs)}")

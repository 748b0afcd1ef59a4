"""The benchmarks' networks, in an ordinary LightningModule."""

import logging
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from monai.inferers import SlidingWindowInferer
from monai.networks.nets import SegResNet, UNet
from torch import Tensor, nn

LGG_INFERER = SlidingWindowInferer((48, 48, 16), sw_batch_size=4, overlap=0.25, mode="gaussian")


def build(architecture: str, dims: int = 2) -> nn.Module:
    if architecture == "acdc":
        return UNet(2, 1, 4, (16, 32, 64, 128), (2, 2, 2), num_res_units=2)
    if architecture in ("lidc", "acdc_fold"):
        return UNet(
            2, 1, 1 if architecture == "lidc" else 4, (16, 32, 64, 128), (2, 2, 2), num_res_units=2, norm="batch"
        )
    if architecture == "lgg":
        return UNet(3, 1, 2, (16, 32, 64, 96), (2, 2, (2, 2, 1)), num_res_units=2, norm="batch")
    if dims == 3:
        return UNet(3, 1, 3, (16, 32, 64), (2, 2), num_res_units=2)
    if architecture == "segresnet":
        return SegResNet(2, 8, 3, 1, blocks_down=(1, 2, 2, 4), blocks_up=(1, 1, 1), norm="batch")
    outputs = {"unet": 1, "unet_triad": 3}[architecture]
    return UNet(2, 3, outputs, (32, 64, 128, 256), (2, 2, 2), num_res_units=2, norm="batch", dropout=0.1)


def trained(folder: Path, architecture: str) -> nn.Module:
    weights = torch.load(folder / f"{architecture}.pt", weights_only=True)
    dims = max(each.ndim for each in weights.values()) - 2
    net = build(folder.name if folder.name in ("acdc", "lgg", "lidc") else architecture, dims)
    net.load_state_dict(weights)
    return net.eval()


class Segmenter(lightning.LightningModule):
    """Its evaluation steps do nothing but the forward pass, which is the strictest baseline for speed."""

    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net = net

    def forward(self, image: Tensor) -> Tensor:
        return self.net(image)

    def predict_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        return self(batch["image"])

    def validation_step(self, batch: dict[str, Any], batch_idx: int) -> None:
        self.predict_step(batch, batch_idx)

    test_step = validation_step


class WindowedSegmenter(Segmenter):
    def predict_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        return LGG_INFERER(batch["image"], self.net).argmax(1)


class Ensemble(Segmenter):
    """The mean probability of a data set's three networks. The triad's middle head is its prediction."""

    def __init__(self, folder: Path) -> None:
        super().__init__(trained(folder, "unet"))
        self.second, self.third = trained(folder, "segresnet"), trained(folder, "unet_triad")

    def predict_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        image = batch["image"]
        members = self.net(image), self.second(image), self.third(image)[:, 1:2]
        return torch.stack(members).sigmoid().mean(0) > 0.5


def quiet_trainer(*callbacks: lightning.Callback, **options: Any) -> lightning.Trainer:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning[.]")
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return lightning.Trainer(callbacks=list(callbacks), **({"devices": 1} | quiet | options))

"""The benchmarks' networks, in an ordinary LightningModule."""

import logging
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from monai.networks.nets import SegResNet, UNet
from torch import Tensor, nn


def build(architecture: str, dims: int = 2) -> nn.Module:
    if dims == 3:
        return UNet(3, 1, 3, (16, 32, 64), (2, 2), num_res_units=2)
    if architecture == "segresnet":
        return SegResNet(2, 8, 3, 1, blocks_down=(1, 2, 2, 4), blocks_up=(1, 1, 1), norm="batch")
    outputs = {"unet": 1, "unet_triad": 3}[architecture]
    return UNet(2, 3, outputs, (32, 64, 128, 256), (2, 2, 2), num_res_units=2, norm="batch", dropout=0.1)


def trained(folder: Path, architecture: str) -> nn.Module:
    weights = torch.load(folder / f"{architecture}.pt", weights_only=True)
    net = build(architecture, dims=max(each.ndim for each in weights.values()) - 2)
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


def quiet_trainer(*callbacks: lightning.Callback, **options: Any) -> lightning.Trainer:
    logging.getLogger("lightning.pytorch.utilities").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning[.]")
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return lightning.Trainer(callbacks=list(callbacks), **({"devices": 1} | quiet | options))

"""Short codes by which weights and images are recognised."""

import hashlib
import zlib

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from lightning_compass.inputs.trees import plain

_VALUES_READ = 8192
BLANK = 0
"""The fingerprint of a constant image, which says nothing about the case."""


def weights_fingerprint(module: nn.Module) -> str:
    """A hash of the parameters and saved buffers. Names are left out, since wrappers change them."""
    metrics = tuple(f"{name}." for name, each in module.named_modules() if isinstance(each, Metric))
    digest = hashlib.sha1(usedforsecurity=False)
    for name, tensor in module.state_dict().items():
        if isinstance(tensor, Tensor) and tensor.is_floating_point() and not name.startswith(metrics):
            digest.update(plain(tensor).detach().to("cpu", torch.float32).contiguous().numpy().data)
    return digest.hexdigest()


def image_fingerprints(images: Tensor) -> Tensor:
    """One non-negative integer a case."""
    rows = plain(images).detach().reshape(len(images), -1)
    # An odd step does not fall on the same column of every row.
    values = rows[:, :: rows.shape[1] // _VALUES_READ | 1].to("cpu", torch.float32).contiguous().numpy()
    codes = [BLANK if row.min() == row.max() else zlib.adler32(row) >> 1 << 32 | zlib.crc32(row) for row in values]
    return torch.tensor(codes, dtype=torch.int64)

"""Saved logits with their truths, for the tests of what counts as a truth."""

import torch
from torch import nn
from toys import (
    loader,
)

from lightning_compass import (
    CompassCallback,
    Volume,
)

SAME = nn.Identity()


BY_PATIENT = {"case": "patient", "metric": Volume()}


def balls(count, shape=(20, 20)):
    """Noisy logits of round structures, and each pixel's depth, which is positive inside."""
    grid = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, size) for size in shape], indexing="ij"))
    ones = [1] * len(shape)
    depth = 0.45 + 0.3 * torch.rand(count, *ones) - (grid - 0.2 * torch.rand(count, len(shape), *ones)).norm(dim=1)
    return (20 * depth + 0.3 * torch.randn_like(depth) + 0.5 * torch.randn(count, *ones))[:, None], depth


def table(size=4, **columns):
    return loader([dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)], size)


def fitted(cases, **arguments):
    (compass := CompassCallback(**arguments)).calibrate(SAME, cases)
    return compass


def slices(patients=12, depth=5):
    logits, inside = balls(patients, (depth + 2, 20, 20))
    logits, masks = logits[:, 0, 1:-1].flatten(0, 1)[:, None], (inside > 0)[:, 1:-1].flatten(0, 1)
    return {"image": logits, "label": masks, "patient": [f"p{row // depth}" for row in range(len(masks))]}

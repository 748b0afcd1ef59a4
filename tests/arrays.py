"""Small cases in arrays, for the tests of `Calibrator`."""

import numpy as np
import torch

from lightning_compass import Prediction


def discs(count, seed=0, size=16, dims=2, noise=0.03):
    """Each case's logits ``(1, *spatial)`` and true mask. ``noise`` is how far the predicted radius is off."""
    random = np.random.default_rng(seed)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, size)] * dims, indexing="ij"), -1)
    logits, masks = [], []
    for _ in range(count):
        depth = random.uniform(0.4, 0.75) - np.linalg.norm(grid - random.uniform(-0.2, 0.2, dims), axis=-1)
        logits.append(20 * (depth + noise * random.normal()) + 0.3 * random.normal(size=depth.shape))
        masks.append(depth > 0)
    return np.float32(logits)[:, None], np.array(masks)


def scored(logits, **parts):
    return Prediction.batch(logits=logits, **parts)


def pixels(masks):
    return torch.from_numpy(np.asarray(masks).reshape(len(masks), -1).sum(1)).double()


def named(values, prefix="case"):
    return {f"{prefix}{index}": each for index, each in enumerate(values)}

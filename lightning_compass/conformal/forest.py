"""Evaluating a stored LightGBM model. LightGBM trusts its text, so a damaged one would crash the process."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np


@dataclass(frozen=True)
class Forest:
    """``(trees, nodes)`` arrays. A negative child is the complement of a leaf's index."""

    features: np.ndarray
    thresholds: np.ndarray
    children: np.ndarray
    leaves: np.ndarray

    def predict(self, rows: np.ndarray) -> np.ndarray:
        """Each row's raw score."""
        trees = np.arange(len(self.leaves))
        nodes = np.zeros((len(rows), len(trees)), dtype=int)
        while (nodes >= 0).any():
            inner = nodes.clip(min=0)
            goes_right = np.take_along_axis(rows, self.features[trees, inner], 1) > self.thresholds[trees, inner]
            nodes = np.where(nodes >= 0, self.children[trees, inner, goes_right.astype(int)], nodes)
        return self.leaves[trees, ~nodes].cumsum(1)[:, -1]


@lru_cache(maxsize=20)
def forest_of(text: str) -> Forest:
    """Raises ``ValueError`` or ``KeyError`` unless every path ends in a finite leaf."""
    blocks = text.split("end of trees")[0].split("\nTree=")[1:]
    trees = [dict(line.split("=", 1) for line in block.splitlines() if "=" in line) for block in blocks]
    size = max(len(tree["leaf_value"].split()) for tree in trees)
    features, thresholds = np.zeros((len(trees), size), dtype=int), np.zeros((len(trees), size))
    children, leaves = np.full((len(trees), size, 2), -1), np.zeros((len(trees), size))
    for index, tree in enumerate(trees):
        values = np.array(tree["leaf_value"].split(), dtype=float)
        splits = len(values) - 1
        leaves[index, : len(values)] = values
        if splits:
            features[index, :splits] = tree["split_feature"].split()
            thresholds[index, :splits] = tree["threshold"].split()
            children[index, :splits] = np.array([tree[f"{side}_child"].split() for side in ("left", "right")], int).T
    goes_down = (children > np.arange(size)[:, None]) | (children < 0)
    if not (goes_down & (children < size) & (~children < size)).all() or features.min() < 0:
        raise ValueError("a tree has a branch that leads nowhere")
    if not np.isfinite(leaves).all() or np.isnan(thresholds).any():
        raise ValueError("a tree holds NaN")
    return Forest(features, thresholds, children, leaves)

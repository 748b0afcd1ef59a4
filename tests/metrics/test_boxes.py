"""Working in a structure's box gives what the whole array gives."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from lightning_compass import Count, Diameter, Intensity, Surface
from lightning_compass.measure.outline_ranks import RanksByDistance
from lightning_compass.metrics.boxes import Cutout, LabelBoxes, separate_boxes
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.tally import count_pairs


def scattered(random, shape, parts=4):
    """Small boxes with the labels 1 to 3, of which some touch the edge."""
    labels = np.zeros(shape, np.uint8, order=random.choice(["C", "F"]))
    for _ in range(parts):
        starts = random.integers(0, shape)
        labels[tuple(slice(start, start + random.integers(1, 9)) for start in starts)] = random.integers(1, 4)
    return labels


@pytest.mark.parametrize("seed", range(12))
def test_metrics_of_a_cutout(seed):
    random = np.random.default_rng(seed)
    labels = scattered(random, (60, 50, 1 if seed == 0 else 40), 6)
    grid = Grid(torch.tensor([[0.5, 1, 3]]).double().diag_embed(), torch.rand(1, *labels.shape))
    for chosen in ([1], [2, 3], [7], [0], None):
        mask, cutout = np.isin(labels, chosen or [1, 2, 3]), LabelBoxes(labels).cutout(chosen)
        assert np.array_equal(cutout.whole(), mask)
        assert cutout.count() == mask.sum() == sum(mask[box].sum() for box in separate_boxes([cutout]))
        for metric in (Count(), Diameter(unit="mm"), Intensity(), Surface())[: 1 if chosen == [0] else None]:
            expected = metric.measure([torch.from_numpy(mask)[None]], grid)
            torch.testing.assert_close(metric.measure_cutout(cutout, grid), expected, equal_nan=True)


@pytest.mark.parametrize("seed", range(20))
def test_outlines_of_scattered_parts_have_the_distances_of_the_whole_scan(seed):
    random = np.random.default_rng(seed)
    shape = (120, 90) if seed % 2 else (70, 50, 40)
    own, steps = scattered(random, shape) > 0, random.uniform(0.5, 3, len(shape))
    truth = np.roll(own, 2, 0) | (scattered(random, shape, 2) > 0)
    outside, inside = (ndimage.distance_transform_edt(each, steps).astype(np.float32) for each in (~own, own))
    ranks = RanksByDistance(Cutout.of(own), steps)
    for tolerance in (0, 0.1):
        allowed = int(tolerance * truth.sum())
        wrong = [np.sort([*each, *[0] * (allowed + 1)]) for each in (inside[own & ~truth], outside[truth & ~own])]
        betas = ranks.compute_scores(Cutout.of(truth), tolerance)
        assert list(betas) == [each[-allowed - 1] for each in wrong]
        inner, outer = ranks.draw_masks(*betas)
        assert np.array_equal(inner, inside > betas[0])
        assert np.array_equal(outer, outside <= betas[1])


def test_pair_counts_across_chunks_and_memory_orders():
    random = np.random.default_rng(0)
    first, second = np.asfortranarray(scattered(random, (130, 130, 70), 300)), scattered(random, (130, 130, 70), 300)
    values, matrix = count_pairs(first, 2.5 * second.astype(np.float32), 2.5 * np.arange(4))
    assert values.tolist() == [0, 1, 2, 3]
    assert matrix.ravel().tolist() == np.bincount((4 * first + second).ravel(), minlength=16).tolist()

"""Logits, sigmoids and softmaxes are told apart whatever the first batch shows."""

import pytest
import torch
from torch import nn
from torch.nn.functional import interpolate
from toys import CALIBRATION, Model, Scale, areas, calibrated, stacked, tolerating

from lightning_compass import Area

IMAGES = stacked(CALIBRATION)


def estimates(net, images, labels=None, **arguments):
    labels = stacked(CALIBRATION, "label") if labels is None else labels
    cases = [{"image": image, "label": label} for image, label in zip(images, labels, strict=True)]
    with tolerating():
        return calibrated(Model(net), cases, batch_size=1, **arguments).scores["area"].estimate


def with_first(images, first):
    return torch.cat([first.expand_as(images[:1]), images[1:]])


@pytest.mark.parametrize("first", [0.0, 0.3])
def test_saved_probabilities_may_begin_with_an_empty_map(first):
    maps = with_first((4 * IMAGES).sigmoid(), torch.tensor(first))
    assert torch.equal(estimates(nn.Identity(), maps), areas(maps > 0.5))


def test_saved_logits_may_begin_with_an_empty_map():
    maps = with_first(4 * IMAGES, torch.tensor(0.0))
    assert torch.equal(estimates(nn.Identity(), maps), areas(maps > 0))


def test_overshoot_does_not_make_logits():
    maps = interpolate((40 * IMAGES[..., ::4, ::4]).sigmoid(), size=16, mode="bicubic")
    assert maps[0].min() < -0.05 or maps[0].max() > 1.05
    assert torch.equal(estimates(nn.Identity(), maps), areas(maps > 0.5))


def test_a_convolutions_output_is_logits_even_within_0_and_1():
    net, images = nn.Conv2d(1, 1, 1, bias=False), with_first(IMAGES, torch.rand(1, 1, 16, 16))
    net.weight.data.fill_(1)
    assert torch.equal(estimates(net, images), areas(images > 0))


def test_a_contradiction_names_the_argument_and_what_is_stated_wins():
    images = with_first(IMAGES, torch.rand(1, 1, 16, 16))
    with pytest.raises(ValueError, match=r"read as probabilities.*output='logits'"):
        estimates(Scale(1.0), images)
    assert torch.equal(estimates(Scale(1.0), images, output="logits"), areas(images > 0))
    net = nn.Conv2d(1, 1, 1, bias=False)
    net.weight.data.fill_(1)
    assert torch.equal(estimates(net, IMAGES.sigmoid(), output="probabilities"), areas(IMAGES > 0))


def test_sigmoid_channels_that_sum_to_one_are_not_a_softmax():
    maps, labels = torch.cat([-IMAGES, IMAGES], 1).sigmoid(), stacked(CALIBRATION, "label").repeat(1, 2, 1, 1)
    assert torch.equal(estimates(nn.Identity(), maps, labels, metric=Area(1, activation="sigmoid")), areas(IMAGES > 0))

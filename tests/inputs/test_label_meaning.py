"""Masks and scores that would be misread: other label values, numbered instances, sigmoid maps."""

import pytest
import torch
from labelled import balls, fitted, table
from toys import (
    areas,
)

from lightning_compass import (
    Area,
    CompassWarning,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*times as wide")


def test_labels_that_are_not_channels_get_the_line_that_maps_them():
    logits, depth = balls(12)
    labels = (depth > 0).long() + (depth > 0.2) + (depth > 0.3)
    scores = torch.cat([-logits, 0.1 * logits, logits - 3.6, 2 * logits - 9.6], 1)
    cases = table(image=scores, label=torch.tensor([0, 1, 2, 4])[labels])
    with pytest.raises(ValueError, match="map each label") as caught:
        fitted(cases, metric=Area(3))
    target = eval(str(caught.value).split("target=")[1].rstrip(".").replace("...", "'label'"))
    assert torch.equal(fitted(cases, metric=Area(3), target=target).scores["area"].truth, areas(labels == 3))


@pytest.mark.parametrize(("count", "width"), [(200, 1), (200, 2), (255, 3), (380, 2), (900, 2)])
@pytest.mark.parametrize("scale", [1, 255])
def test_numbered_instances_are_not_grey_edges(count, width, scale):
    ids = torch.zeros(30 * 30)
    ids[torch.randperm(900)[:count]] = torch.arange(1.0, count + 1)
    ids = ids.view(30, 30).repeat_interleave(width, 1) / (scale if count < 256 else 1)
    with pytest.raises(ValueError, match="numbered instances"):
        fitted(table(image=[10 * (ids[None] > 0) - 5.5], label=[ids]))


def test_probabilities_that_do_not_sum_to_one_are_no_softmax():
    logits, depth = balls(12)
    cases = table(image=torch.cat([logits - 6, logits, logits - 3], 1).sigmoid(), label=areas(depth > 0))
    with pytest.warns(CompassWarning) as caught:
        fitted(cases, metric=Area(1))
    assert any("activation='sigmoid'" in str(each.message) for each in caught)
    assert torch.equal(fitted(cases, metric=Area(1, activation="sigmoid")).scores["area"].estimate, areas(logits > 0))


def test_numbered_fibres_are_not_grey_edges():
    ids = (torch.arange(1.0, 226).view(15, 1, 15, 1) * torch.eye(6).view(1, 6, 1, 6)).view(90, 90)
    with pytest.raises(ValueError, match="numbered instances"):
        fitted(table(image=[10 * (ids[None] > 0) - 5.5], label=[ids]))


def test_the_line_that_maps_labels_keeps_the_ignored():
    logits, depth = balls(12)
    labels = 4 * (depth > 0).long()
    labels[:, 0] = 255
    metric = Area(ignore_index=255)
    three = table(image=torch.cat([-logits, logits - 99, logits], 1), label=labels)
    with pytest.raises(ValueError, match="map each label") as caught:
        fitted(three, metric=metric)
    target = eval(str(caught.value).split("target=")[1].rstrip(".").replace("...", "'label'"))
    assert torch.equal(fitted(three, metric=metric, target=target).scores["area"].truth, areas(labels == 4))

"""The sweep over all classes against one argmax for each shift."""

import pytest
import torch
from toys import Model, Scale, assert_same, calibrated, lesions, predicted, stacked, tolerating

from lightning_compass import Area, Volume
from lightning_compass.metrics import maps
from lightning_compass.metrics.counting import count_regions
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.metrics.region import Region


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("chunk", [200, 2**19])
def test_counts_equal_brute_force(chunk, seed, monkeypatch):
    monkeypatch.setattr(maps, "_CHUNK_VALUES_ON_CPU", chunk)
    torch.manual_seed(seed)
    logits = (2 * torch.randn(3, 7, 9, 6, 5)).round()[:, :, 1:]  # with ties, and not contiguous
    classes = [(0,), (1,), (3,), (6,), (2, 5), (1, 2, 3, 4, 6)]
    probes = torch.randint(0, 3, (3, len(classes))) * 0.75
    regions = [Region.of(each, "softmax", None) for each in classes]
    found = count_regions(LogitMap(logits), regions, probes.double())
    for row, sign in enumerate((0, -1, 1)):
        for column, inside in enumerate(classes):
            shifted = logits.clone()
            shifted[:, list(inside)] += sign * probes[:, column].view(-1, 1, 1, 1, 1)
            assert torch.equal(
                found[row, :, column], torch.isin(shifted.argmax(1), torch.tensor(inside)).sum((1, 2, 3))
            )
    assert torch.equal(LabelMap(logits.argmax(1, keepdim=True), 7).counts(regions), found[0])


@pytest.mark.parametrize(("kind", "dims"), [(Area, 2), (Volume, 3)])
def test_a_metric_for_each_class_equals_a_callback_for_each(kind, dims):
    logits = torch.cat([stacked(lesions(12, seed, 8, dims)) for seed in range(6)], dim=1)
    cases = [{"image": each, "label": (each + 0.3 * torch.randn_like(each)).argmax(0)} for each in logits]
    model, metrics = Model(Scale()), kind.per_class(6)
    with tolerating():
        together = predicted(calibrated(model, cases, metric=metrics), model, cases)
        assert list(together) == [f"{kind.name}_{each}" for each in range(1, 6)]
        for name, metric in metrics.items():
            assert_same(
                predicted(calibrated(model, cases, metric={name: metric}), model, cases), {name: together[name]}, rtol=0
            )


def test_per_class_needs_a_name_for_each_channel():
    assert [each.regions[0].classes for each in Area.per_class(["a", "b"], activation="sigmoid").values()] == [
        (0,),
        (1,),
    ]
    with pytest.raises(ValueError, match="different name for each channel"):
        Area.per_class(["a", "b", "b"])

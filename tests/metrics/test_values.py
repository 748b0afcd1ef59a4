"""Estimates and truths against counting by hand."""

import pytest
import torch
from toys import (
    CALIBRATION,
    LAYER,
    RESPONSES,
    Model,
    Scale,
    areas,
    assert_same,
    calibrated,
    lesions,
    loader,
    predicted,
    stacked,
    tolerating,
    trainer,
)

from lightning_compass import Area, CompassCallback, CustomMetric, Ratio, Volume


def three_classes(count=20, dims=2):
    """Logits that are rounded, so that they tie, with labels that they roughly predict."""
    logits = torch.cat([stacked(lesions(count, seed, 8, dims)) for seed in range(3)], dim=1)
    labels = (logits + 0.3 * torch.randn_like(logits)).argmax(1)
    return [{"image": image.round(decimals=1), "label": label} for image, label in zip(logits, labels, strict=True)]


def longest_diameter(mask):
    points = mask.nonzero().double()
    return torch.cdist(points, points).max() if len(points) else 0


@pytest.mark.parametrize(("kind", "dims", "unit"), [(Area, 2, "px"), (Volume, 3, "voxels")])
@pytest.mark.parametrize("classes", [(0,), (1,), (2,), (1, 2), (0, 2)])
def test_a_softmax_size_counts_the_argmax(kind, dims, unit, classes):
    cases = three_classes(dims=dims)
    with tolerating():
        (scores,) = calibrated(Model(Scale()), cases, metric=kind(classes)).scores.values()
    assert torch.equal(scores.estimate, areas(torch.isin(stacked(cases).argmax(1), torch.tensor(classes))))
    assert scores.unit == unit


def test_a_multi_label_union_counts_each_pixel_once():
    cases = [case | {"label": case["image"] > 0.1} for case in three_classes()]
    scores = calibrated(Model(Scale()), cases, metric=Area((0, 2), activation="sigmoid")).scores["area"]
    assert torch.equal(scores.estimate, areas((stacked(cases)[:, [0, 2]] > 0).any(1)))


def test_a_softmax_of_two_channels_equals_a_sigmoid():
    doubled = [case | {"image": torch.cat([0 * case["image"], case["image"]])} for case in CALIBRATION]
    for response in ("linear", "endpoint"):
        one, two = (calibrated(Model(Scale()), cases, response=response) for cases in (CALIBRATION, doubled))
        assert_same(two.scores, one.scores)


@pytest.mark.parametrize("response", RESPONSES)
def test_a_ratio_is_measured_and_covered(response):
    cases, model = three_classes(39), Model(Scale())
    with tolerating():
        compass = calibrated(model, cases, metric=Ratio(2, (1, 2)), response=response)
        ratio = predicted(compass, model, cases)["ratio"]
    labels, truth = stacked(cases).argmax(1), stacked(cases, "label")
    assert torch.equal(ratio.estimate, areas(labels == 2) / areas(labels > 0).clamp(min=1))
    assert ratio.covers(areas(truth == 2) / areas(truth > 0).clamp(min=1)).sum() >= 36
    assert 0 <= ratio.lower.min() < ratio.upper.max() <= 1
    assert ratio.width.mean() < 0.5


@pytest.mark.parametrize("layer", [None, LAYER])
@pytest.mark.parametrize("response", RESPONSES)
def test_a_metric_with_no_gradient_is_covered(layer, response):
    model, metric = Model(), CustomMetric(longest_diameter, unit="px")
    with tolerating():
        compass = calibrated(model, layer=layer, metric=metric, response=response, alpha=0.2)
        interval = predicted(compass, model, CALIBRATION)["longest_diameter"]
    truth = torch.tensor([float(longest_diameter(case["label"][0])) for case in CALIBRATION], dtype=torch.float64)
    assert torch.equal(compass.scores["longest_diameter"].truth, truth)
    assert interval.covers(truth).sum() >= 32
    assert interval.width.mean() < 15


def test_several_metrics_share_one_pass_and_equal_their_own_callbacks():
    cases, model, calls = three_classes(), Model(Scale()), []
    metrics = {"one": Area(1), "both": Area((1, 2)), "share": Ratio(1, (1, 2))}
    model.net.register_forward_hook(lambda *_: calls.append(len(_[2])))
    with tolerating():
        together = calibrated(model, cases, metric=metrics).scores
        assert [rows for rows in calls if rows > 1] == [8, 8, 8, 8, 4, 4]
        for name, metric in metrics.items():
            assert_same(calibrated(model, cases, metric={name: metric}).scores, {name: together[name]})


@pytest.mark.parametrize("response", RESPONSES)
def test_an_empty_or_full_prediction_gets_an_interval_with_room(response):
    model = Model(Scale())
    cases = [{"image": sign * (0.01 + 0.1 * torch.rand(1, 16, 16))} for sign in (-1, 1)]
    with tolerating():
        area = predicted(calibrated(model, response=response), model, cases)["area"]
    assert area.estimate.tolist() == [area.lower[0], area.upper[1]] == [0, 256]
    assert (area.width > 0).all()


def test_large_counts_are_exact_in_half_precision():
    case = {"image": torch.full((1, 300, 300), 2.0), "label": torch.ones(1, 300, 300), "size": 12_345.0}
    case["image"][0, 0, 0] = -2
    compass = CompassCallback(alpha=0.5, target=lambda batch: batch["size"])
    with tolerating():
        trainer(compass, precision="bf16-true").validate(Model(Scale()), loader([case]), verbose=False)
    assert (compass.scores["area"].estimate, compass.scores["area"].truth) == (89_999, 12_345)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Area(unit="mL"), "Choose from px, mm2"),
        (lambda: Area(spacing=(1, 1)), "Give a unit too"),
        (lambda: Area(-1), "channel index"),
        (lambda: Area(activation="relu"), "Use 'softmax'"),
        (lambda: Ratio(1, 1), "same region"),
        (lambda: Area(5), "does not fit logits with 3"),
        (lambda: Area((0, 1, 2)), "every class of the softmax"),
        (lambda: Volume(), "Area takes"),
        (lambda: CustomMetric(lambda mask: float("nan"), unit="px"), "empty and full masks"),
    ],
)
def test_a_bad_metric_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        calibrated(Model(Scale()), three_classes(), metric=make())

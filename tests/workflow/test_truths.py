"""Truths as studies have them: missing, partial, from tables and from several readers."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from toys import (
    CALIBRATION,
    LAYER,
    NEW,
    TRAIN,
    Model,
    Scale,
    areas,
    assert_same,
    calibrated,
    lesions,
    loader,
    predicted,
    trainer,
)

from lightning_compass import (
    Area,
    CompassCallback,
    CompassWarning,
    Derived,
    Guarantee,
    Volume,
    conformal_quantile,
    join_intervals,
)

SAME = nn.Identity()
pytestmark = pytest.mark.filterwarnings("ignore:.*times as wide")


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


WAYS_TO_LACK = {
    "None": lambda b: [None if lacks else mask for mask, lacks in zip(b["label"], b["lacks"], strict=True)],
    "NaN": lambda b: [np.nan if lacks else mask for mask, lacks in zip(b["label"], b["lacks"], strict=True)],
    "a NaN mask": lambda b: b["label"].masked_fill(b["lacks"].view(-1, 1, 1, 1), torch.nan),
    "ignored": lambda b: b["label"].masked_fill(b["lacks"].view(-1, 1, 1, 1), 255),
    "a NaN number": lambda b: areas(b["label"]).masked_fill(b["lacks"], torch.nan),
    "None for a number": lambda b: [
        None if b["lacks"][at] else float(each) for at, each in enumerate(areas(b["label"]))
    ],
}


def lacking(cases):
    return [case | {"lacks": index % 4 == 0 or 8 <= index < 16} for index, case in enumerate(cases)]


@pytest.mark.parametrize("way", WAYS_TO_LACK)
@pytest.mark.parametrize("response", ["linear", "endpoint"])
def test_a_case_with_no_truth_leaves_calibration_and_test(way, response):
    cases, options = lacking(CALIBRATION), {"metric": Area(ignore_index=255), "response": response}
    known = [case for case in cases if not case["lacks"]]
    compass, expected = (
        calibrated(Model(), cases, target=WAYS_TO_LACK[way], **options),
        calibrated(Model(), known, **options),
    )
    assert_same(compass.scores, expected.scores, rtol=1e-4)
    assert f"n = {len(known)}," in compass.summary()
    found, right = (
        trainer(each).test(Model(), loader(own), verbose=False) for each, own in ((compass, cases), (expected, known))
    )
    assert found[0] == pytest.approx(right[0], rel=1e-4)
    assert torch.equal(compass.evaluation["area"].truth, expected.evaluation["area"].truth)


@pytest.mark.parametrize("joint", [False, True])
def test_each_metric_has_its_own_cases_and_a_joint_promise_those_with_all(joint):
    logits, depth = balls(60)
    masks, place = torch.stack([depth > 0, depth > 0.15], 1).long(), torch.arange(60)
    whole = table(image=(scores := torch.cat([logits, logits - 3], 1)), label=masks.clone())
    masks[place % 3 == 0, 0], masks[place % 4 == 0, 1] = 9, 9
    metrics = {name: Area(at, activation="sigmoid", ignore_index=9) for at, name in enumerate("ab")}
    options = {"metric": metrics | {"gap": Derived(lambda a, b: a - b)}, "guarantee": Guarantee(joint=joint)}
    compass, every = fitted(table(image=scores, label=masks), **options), fitted(whole, **options).scores
    has = {"a": place % 3 > 0, "b": place % 4 > 0, "gap": (place % 3 > 0) & (place % 4 > 0)}
    worst = torch.stack([each.symmetric for each in every.values()]).amax(0)
    compass.save("partial.json")
    (loaded := CompassCallback(**options)).load("partial.json")
    for name, known in has.items():
        assert torch.equal(compass.scores[name].truth, every[name].truth[known])
        right = conformal_quantile(worst[has["gap"]] if joint else every[name].symmetric[known], 0.1)
        assert compass.beta[name] == loaded.beta[name] == right
    assert re.findall(r"n = (\d+) cases with", compass.summary()) == (["30"] * 3 if joint else ["40", "45", "30"])


def test_a_metric_with_too_few_truths_gets_the_whole_range_and_no_truth_at_all_is_an_error():
    logits, depth = balls(20)
    cases, metrics = table(image=logits, label=depth > 0), {"a": Area(), "b": Area()}
    with pytest.warns(CompassWarning, match="truth for 'b'.* 0 calibration cases"):
        compass = fitted(cases, metric=metrics, target=lambda batch: {"a": batch["label"], "b": None})
    assert (compass.predict(SAME, cases)["b"].width == 400).all()
    assert np.isnan(compass.test(SAME, cases)["compass/b/coverage"])
    assert "n = 0 cases" in compass.summary()
    with pytest.raises(ValueError, match="No calibration case has a truth"):
        fitted(cases, target=lambda batch: None)


def test_a_layer_is_chosen_on_the_cases_that_have_a_truth():
    compass = CompassCallback("auto", target=WAYS_TO_LACK["None"])
    compass.fit_directions(Model(), loader(lacking(TRAIN)), val_loader=loader(lacking(CALIBRATION)))
    assert any(each.width is not None and each.width > 0 for each in compass.ranking)


@pytest.mark.parametrize("part", [np.s_[..., 1::2], np.s_[..., 1::4], np.s_[:, 12:], np.s_[:, 4:14, 4:14, 4:14]])
def test_ignored_pixels_over_the_structure_are_told(part):
    logits, depth = balls(12, (20, 18, 16))
    masks = (depth > 0).long()
    masks[part] = 9
    with pytest.warns(CompassWarning) as caught:
        fitted(table(image=logits, label=masks), metric=Volume(ignore_index=9))
    assert any("Ignored pixels cover much" in str(each.message) for each in caught)


@pytest.mark.parametrize("shape", [(20, 20), (20, 18, 16)])
def test_a_void_border_is_not(shape):
    logits, depth = balls(12, shape)
    masks = (depth > 0).long().masked_fill(depth.abs() < 0.1, 255)
    metric = (Area if len(shape) == 2 else Volume)(ignore_index=255)
    (scores,) = fitted(table(image=logits, label=masks), metric=metric).scores.values()
    assert torch.equal(scores.truth, areas(masks == 1))


def test_zeros_beside_large_estimates_are_named_but_ids_are_not_stored():
    logits, depth = balls(40)
    masks, ids = (depth > 0) & (torch.arange(40) % 8 > 0).view(-1, 1, 1), [f"name{each}" for each in range(40)]
    with pytest.warns(CompassWarning, match="5 of 40 cases have a truth of 0.*items 0, 8, 16, 24, 32"):
        fitted(table(image=logits, label=masks))
    with pytest.warns(CompassWarning, match="'name0', 'name8', 'name16'"):
        fitted(table(image=logits, label=masks, id=ids), case="id").save("stored.json")
    assert "name8" not in Path("stored.json").read_text()
    logits[:24], masks = logits[:24] - 30 * (torch.arange(24) > 1).view(-1, 1, 1, 1), depth > 0
    masks[:24] = False  # healthy, and two of them with a false finding
    assert (fitted(table(image=logits, label=masks)).scores["area"].truth == 0).sum() == 24


def slices(patients=12, depth=5):
    logits, inside = balls(patients, (depth + 2, 20, 20))
    logits, masks = logits[:, 0, 1:-1].flatten(0, 1)[:, None], (inside > 0)[:, 1:-1].flatten(0, 1)
    return {"image": logits, "label": masks, "patient": [f"p{row // depth}" for row in range(len(masks))]}


BY_PATIENT = {"case": "patient", "metric": Volume()}


def test_a_patients_measured_number_may_repeat_on_its_slices_or_be_shared_among_them():
    rows = slices()
    expected = fitted(table(**rows), **BY_PATIENT).scores
    repeated = expected["volume"].truth.repeat_interleave(5)
    for numbers in (repeated, repeated.masked_fill(torch.arange(60) % 5 > 0, torch.nan), areas(rows["label"])):
        assert_same(fitted(table(**rows, ml=numbers), target=lambda b: b["ml"], **BY_PATIENT).scores, expected)
    repeated[7] += 1
    with pytest.raises(ValueError, match="the case 'p1' differ"):
        fitted(table(**rows, ml=repeated), target=lambda b: b["ml"], **BY_PATIENT)


def test_a_derived_metrics_own_truth_counts_and_a_stray_key_is_told():
    rows, reported = slices(), torch.arange(12.0, dtype=torch.float64) + 500
    reported[3] = torch.nan
    cases, metrics = table(**rows, twice=reported.repeat_interleave(5)), {"a": Volume(), "b": Derived(lambda a: 2 * a)}
    with pytest.warns(CompassWarning, match=r"\['c'\], which name no metric"):
        compass = fitted(
            cases, case="patient", metric=metrics, target=lambda b: {"a": b["label"], "b": b["twice"], "c": None}
        )
    assert torch.equal(compass.scores["b"].truth, reported[~reported.isnan()])
    assert len(compass.scores["a"].truth) == 12


def read_thrice(count, shape=(20, 20), margins=(-0.1, 0, 0.1)):
    logits, depth = balls(count, shape)
    masks = torch.stack([depth > each for each in margins], 1).flatten(0, 1)
    return {"image": logits.repeat_interleave(3, 0), "label": masks, "patient": torch.arange(3 * count) // 3}


@pytest.mark.parametrize("case", [None, "patient"])
def test_one_reader_calibrates_whatever_the_order_and_each_as_often(case):
    rows = read_thrice(150, (8, 8, 8))
    compass, order = fitted(table(7, **rows), case=case), torch.randperm(450)
    shuffled = fitted(table(32, **{key: each[order] for key, each in rows.items()}), case=case)
    truth = compass.scores["volume"].truth
    assert torch.equal(truth.sort().values, shuffled.scores["volume"].truth.sort().values)
    is_picked = areas(rows["label"]).view(150, 3) == truth[:, None]
    assert is_picked.any(1).all()
    assert ((is_picked.sum(0) - 50).abs() < 20).all()
    assert "n = 150" in compass.summary()
    assert "a random reader" in compass.summary()
    estimate = compass.predict(SAME, table(32, **rows))["volume"].estimate
    assert torch.equal(estimate, areas(rows["image"] > 0)[:: 3 if case else 1])
    compass.test(SAME, table(32, **rows))
    assert torch.equal(compass.evaluation["volume"].truth, truth)


def test_readers_who_agree_weigh_more():
    rows = read_thrice(150, margins=(0, 0, 0.1))
    assert 80 < (fitted(table(32, **rows)).scores["area"].truth == areas(rows["label"])[::3]).sum() < 120


def test_one_image_with_two_prompts_is_two_cases():
    class Prompted(Model):
        def predict_step(self, batch, batch_idx):
            return self(batch["image"]) + batch["size"].view(-1, 1, 1, 1)

    cases = [case | {"size": size} for case in CALIBRATION[:10] for size in (0, 1)]
    cases = [
        case | {"label": case["label"].roll(1, -1).maximum(case["label"]) if case["size"] else case["label"]}
        for case in cases
    ]
    assert len(calibrated(Prompted(), cases).scores["area"].truth) == 20


@pytest.mark.parametrize("readers", [2, 3, 4])
def test_a_channel_for_each_reader_gets_the_lines_that_settle_it(readers):
    logits, depth = balls(12)
    masks = depth[:, None] > 0.05 * torch.randn(12, readers, 1, 1)
    with pytest.raises(ValueError, match="reader") as caught:
        fitted(cases := table(image=logits, label=masks))
    lines = re.findall(r"target=(lambda batch: .*?) for (?:their|one)", str(caught.value))
    for line, right in zip(lines, (2 * masks.sum(1) >= readers, masks[:, 0]), strict=True):
        target = eval(line.replace("...", "'label'"))
        assert torch.equal(fitted(cases, target=target).scores["area"].truth, areas(right))


@pytest.mark.parametrize(
    ("ids", "message"),
    [(["a", " "], "blank id"), (["a", "<NA>"], "blank id"), (torch.tensor([20240101.0, 20240102.0]), "last digits")],
)
def test_ids_that_would_join_patients_are_refused(ids, message):
    logits, depth = balls(2)
    with pytest.raises(ValueError, match=message):
        fitted(table(image=logits, label=depth > 0, patient=ids), **BY_PATIENT)


def test_a_slice_listed_twice_counts_once():
    rows, twice = slices(), [*range(60), 2, 31]
    doubled = table(**{key: [each[at] for at in twice] for key, each in rows.items()})
    with pytest.warns(CompassWarning, match="2 rows.*repeat others"):
        compass = fitted(doubled, **BY_PATIENT)
    found = compass.predict(SAME, doubled)
    expected = fitted(table(**rows), **BY_PATIENT)
    assert_same(compass.scores, expected.scores)
    assert_same(found, expected.predict(SAME, table(**rows)))


def test_different_scans_of_a_patient_are_added_up_with_a_notice(notices):
    logits, depth = balls(20, (8, 8, 8))
    compass = fitted(table(image=logits, label=depth > 0, patient=torch.arange(20) // 2), case="patient")
    assert torch.equal(compass.scores["volume"].truth, areas(depth > 0).view(10, 2).sum(1))
    assert "added up" in notices.text


@pytest.mark.parametrize(("size", "shuffle", "whole"), [(7, False, 11), (11, False, 11), (59, True, 11)])
def test_a_patient_that_drop_last_cuts_does_not_calibrate(size, shuffle, whole):
    rows = table(**slices()).dataset
    expected = fitted(loader(rows), **BY_PATIENT).scores["volume"].truth
    cases = loader(rows, size, drop_last=True, shuffle=shuffle)
    if size == 11:  # the last patient is left out whole, which harms no other
        truth = fitted(cases, **BY_PATIENT).scores["volume"].truth
    else:
        with pytest.warns(CompassWarning, match="left 1 case"):
            truth = fitted(cases, **BY_PATIENT).scores["volume"].truth
    assert len(truth) == whole
    assert torch.isin(truth, expected).all()


@pytest.mark.parametrize("layer", [None, LAYER])
def test_a_patient_that_a_limit_cuts_gets_no_interval(layer):
    old, new = ([case | {"patient": index // 3} for index, case in enumerate(each)] for each in (CALIBRATION, NEW))
    compass = calibrated(Model(), old, layer=layer, **BY_PATIENT)
    whole = predicted(compass, Model(), new)["volume"]
    with pytest.warns(CompassWarning, match="left 1 case"):
        cut = join_intervals(trainer(compass, limit_predict_batches=2).predict(Model(), loader(new, 4)))["volume"]
    assert cut.case_ids == ["0", "1", "2"]
    torch.testing.assert_close(cut.upper[:2], whole.upper[:2])
    assert torch.stack([cut.estimate[2], cut.lower[2], cut.upper[2]]).isnan().all()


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


def test_a_thick_void_beside_the_core_is_told_and_a_speck_in_the_void_is_no_harm():
    logits, depth = balls(12, (64, 64))
    masks = (depth > 0).long()
    masks[:, :28, 2:] = 9
    logits[0], logits[0, 0, 5, 5] = -5, 5
    with pytest.warns(CompassWarning, match="Ignored pixels cover much"):
        fitted(table(image=logits, label=masks), metric=Area(ignore_index=9))


def test_prompts_for_twin_organs_are_not_readers():
    logits, depth = balls(12)
    image, left = torch.cat([logits, logits], -1), torch.arange(40) < 20
    rows = [
        {"image": each, "box": side.expand(1, 20, 40), "label": torch.cat([inside > edge] * 2, -1) & side}
        for each, inside in zip(image, depth, strict=True)
        for side, edge in ((left, 0), (~left, 0.05))
    ]

    class Prompted(Model):
        def predict_step(self, batch, batch_idx):
            return torch.where(batch["box"], self(batch["image"]), -9.0)

    compass = calibrated(Prompted(Scale()), rows, target=lambda batch: batch["label"])
    assert len(compass.scores["area"].truth) == 24


def test_rows_of_one_image_may_each_bring_another_metrics_truth():
    logits, depth = balls(20)
    truth, is_first = areas(depth > 0), torch.arange(40) < 20
    a, b = (truth.repeat(2).masked_fill(lacks, torch.nan) for lacks in (is_first, ~is_first))
    cases = table(image=logits.repeat(2, 1, 1, 1), a=a, b=b)
    with pytest.warns(CompassWarning, match="repeat others"):
        compass = fitted(cases, metric={"a": Area(), "b": Area()}, target=lambda batch: {k: batch[k] for k in "ab"})
    assert all(torch.equal(each.truth, truth) for each in compass.scores.values())


def test_a_derived_truth_is_picked_like_a_mask_and_must_be_in_every_batch():
    rows = read_thrice(20, margins=(0, 0, 0)) | {"read": 2 * torch.rand(60) + 200}
    options = {"metric": {"a": Area(), "b": Derived(lambda a: 2 * a)}}
    found = [
        fitted(table(**each), target=lambda b: {"a": b["label"], "b": b["read"]}, **options).scores["b"].truth
        for each in (rows, {key: column.flip(0) for key, column in rows.items()})
    ]
    assert torch.equal(found[0], found[1].flip(0))
    with pytest.raises(ValueError, match="some batches only"):
        fitted(
            table(**rows), target=lambda b: {"a": b["label"]} | ({"b": b["read"]} if b["patient"][0] else {}), **options
        )


def test_a_limit_is_noticed_when_the_rows_come_by_visit():
    old = [case | {"patient": index // 3} for index, case in enumerate(CALIBRATION)]
    new = [case | {"patient": index % 50} for index, case in enumerate(lesions(100, 5))]
    compass = calibrated(Model(), old, **BY_PATIENT)
    with pytest.warns(CompassWarning, match="left 4 case"):
        assert predicted(compass, Model(), new, 4, limit_predict_batches=1)["volume"].estimate.isnan().all()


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

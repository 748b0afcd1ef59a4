"""One image in several rows: readers, prompts, and truths of different metrics."""

import re

import pytest
import torch
from labelled import SAME, balls, fitted, table
from toys import (
    CALIBRATION,
    Model,
    Scale,
    allows_a_poor_fifth,
    areas,
    calibrated,
    reuses_calibration_cases,
)

from lightning_compass import (
    Area,
    CompassWarning,
    Derived,
    Guarantee,
    Volume,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*times as wide")


def read_thrice(count, shape=(20, 20), margins=(-0.1, 0, 0.1)):
    logits, depth = balls(count, shape)
    masks = torch.stack([depth > each for each in margins], 1).flatten(0, 1)
    return {"image": logits.repeat_interleave(3, 0), "label": masks, "patient": torch.arange(3 * count) // 3}


@pytest.mark.parametrize("case", [None, "patient"])
@reuses_calibration_cases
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


@allows_a_poor_fifth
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


def read_by_slice(patients=30):
    """Two organs on four slices, and three readers whose habits differ by organ."""
    logits, depth = balls(4 * patients)
    slips = 0.02 * torch.randn(len(depth), 3, 1, 1)
    first, second = depth[:, None] > slips, depth[:, None] > torch.tensor([-0.2, 0, 0.2]).view(3, 1, 1)
    return {
        "image": logits.repeat_interleave(3, 0),
        "first": first.flatten(0, 1),
        "second": second.flatten(0, 1),
        "patient": torch.arange(12 * patients) // 12,
    }


def both(batch):
    return {name: batch[name] for name in ("first", "second")}


def test_a_readers_habit_does_not_average_out_over_slices_for_a_later_metric():
    rows = read_by_slice()
    compass = fitted(table(32, **rows), case="patient", metric={"first": Volume(), "second": Volume()}, target=both)
    by_reader = areas(rows["second"]).view(30, 4, 3).sum(1)
    assert (by_reader == compass.scores["second"].truth[:, None]).any(1).all()


@pytest.mark.parametrize("is_joint", [False, True])
def test_truths_pieced_from_several_readers_are_told_where_they_are_combined(is_joint):
    metrics = {"first": Volume(), "second": Volume()} | ({} if is_joint else {"gap": Derived(lambda first: first / 2)})
    options = {"case": "patient", "metric": metrics, "target": both, "guarantee": Guarantee(joint=is_joint)}
    with pytest.warns(CompassWarning, match="disagreement in (the joint promise|'gap')"):
        fitted(table(32, **read_by_slice()), **options)

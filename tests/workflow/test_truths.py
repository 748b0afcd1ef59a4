"""Truths that are missing, partial or from tables."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from labelled import BY_PATIENT, SAME, balls, fitted, slices, table
from toys import (
    CALIBRATION,
    TRAIN,
    Model,
    areas,
    assert_same,
    calibrated,
    loader,
    reuses_calibration_cases,
    trainer,
)

from lightning_compass import (
    Area,
    CompassCallback,
    CompassWarning,
    CustomMetric,
    Derived,
    Diameter,
    Guarantee,
    Ratio,
    Volume,
    conformal_quantile,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*times as wide")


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
@reuses_calibration_cases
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


@reuses_calibration_cases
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


def test_a_thick_void_beside_the_core_is_told_and_a_speck_in_the_void_is_no_harm():
    logits, depth = balls(12, (64, 64))
    masks = (depth > 0).long()
    masks[:, :28, 2:] = 9
    logits[0], logits[0, 0, 5, 5] = -5, 5
    with pytest.warns(CompassWarning, match="Ignored pixels cover much"):
        fitted(table(image=logits, label=masks), metric=Area(ignore_index=9))


def test_some_patients_may_have_masks_and_others_a_number():
    rows = slices()
    expected = fitted(table(**rows), **BY_PATIENT).scores
    cases = table(5, **rows, ml=expected["volume"].truth.repeat_interleave(5))
    found = fitted(cases, target=lambda b: b["ml" if b["patient"][0] < "p4" else "label"], **BY_PATIENT)
    assert_same(found.scores, expected)


def test_a_derived_metrics_truth_in_another_unit_is_told():
    logits, depth = balls(20)
    metrics = {"a": Area(), "percent": Derived(lambda a: a / 4)}
    with pytest.warns(CompassWarning, match="'percent' are on different scales"):
        fitted(
            table(image=logits, label=depth > 0),
            metric=metrics,
            target=lambda b: {"a": b["label"], "percent": areas(b["label"]) / 400},
        )


def test_zeros_are_told_for_a_diameter_too_and_a_shuffled_order_is_not_taken_for_the_data_sets():
    logits, depth = balls(40)
    cases = table(image=logits, label=(depth > 0) & (torch.arange(40) % 8 > 0).view(-1, 1, 1)).dataset
    with pytest.warns(CompassWarning, match=r"truth of 0 for 'diameter'.*\(in the order of loading\)"):
        fitted(loader(cases, shuffle=True), metric=Diameter())


def test_ignored_pixels_over_a_ratios_denominator_are_told():
    logits, depth = balls(12)
    masks = (depth > 0).long() + (depth > 0.3)
    masks[:, ::2][masks[:, ::2] == 1] = 9
    scores = torch.cat([0 * logits, logits, 2 * logits - 6], 1)
    with pytest.warns(CompassWarning, match="Ignored pixels cover much"):
        fitted(table(image=scores, label=masks), metric=Ratio(2, [1, 2], ignore_index=9))


def test_a_function_need_not_take_a_mask_that_is_wholly_ignored():
    logits, depth = balls(12)
    masks = (depth > 0).long()
    masks[3] = 255
    metric = CustomMetric(lambda mask: mask.nonzero()[:, 0].max(), unit="px", ignore_index=255)
    assert len(fitted(table(image=logits, label=masks), metric={"last": metric}).scores["last"].truth) == 11


def test_the_missing_value_of_pandas_is_missing():
    pandas, (logits, depth) = pytest.importorskip("pandas"), balls(16)
    compass = fitted(
        table(image=logits, label=depth > 0), target=lambda b: [pandas.NA, *areas(b["label"])[1:].tolist()]
    )
    assert torch.equal(compass.scores["area"].truth, areas(depth > 0)[torch.arange(16) % 4 > 0])

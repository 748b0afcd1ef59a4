"""One interval a patient, and metrics derived from others."""

import csv
import math
import random
from pathlib import Path

import pytest
import torch
from monai.inferers import SliceInferer
from toys import (
    CALIBRATION,
    LAYER,
    TRAIN,
    Model,
    allows_odd_structures,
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

from lightning_compass import (
    Area,
    CompassCallback,
    CompassWarning,
    CustomMetric,
    Derived,
    Guarantee,
    IntervalWriter,
    Ratio,
    Shift,
    Volume,
    conformal_quantile,
    join_intervals,
)


def scans(count, seed, **fields):
    return [
        case | {"patient": f"p{seed}-{index}"} | fields for index, case in enumerate(lesions(count, seed, 8, dims=3))
    ]


def slices(volumes, is_shuffled=True):
    rows = [case | {key: case[key][..., depth] for key in ("image", "label")} for case in volumes for depth in range(8)]
    return random.Random(0).sample(rows, len(rows)) if is_shuffled else rows


def visits(count, seed):
    second = [
        late | {"patient": early["patient"]}
        for early, late in zip(scans(count, seed), scans(count, seed + 100), strict=True)
    ]
    return scans(count, seed, visit=1) + [case | {"visit": 2} for case in second]


OLD, NEW = scans(24, 1), scans(11, 2)
CHANGE = {
    "before": Volume(where={"visit": 1}),
    "after": Volume(where={"visit": 2}),
    "change": Derived(lambda before, after: after - before, unit="voxels"),
}


class OnVolumes(Model):
    def predict_step(self, batch, batch_idx):
        return SliceInferer(spatial_dim=2, roi_size=(8, 8), sw_batch_size=8)(batch["image"], self)


def by_patient(old, new, metric=None, **arguments):
    model, compass = Model(), CompassCallback(metric=metric or Volume(), case="patient", **arguments)
    with tolerating():
        trainer(compass).validate(model, loader(old, 50), verbose=False)
        return compass, join_intervals(trainer(compass).predict(model, loader(new, 7)))


@pytest.mark.parametrize("metric", [Volume(), Volume(unit="mL", spacing=(0.5, 0.5, 3))])
def test_shuffled_slices_give_the_values_of_whole_volumes_and_about_their_widths(metric):
    compass, found = by_patient(slices(OLD), slices(NEW), metric)
    with tolerating():
        whole = calibrated(OnVolumes(), OLD, metric=metric)
        expected = predicted(whole, OnVolumes(), NEW)["volume"]
    torch.testing.assert_close(found["volume"].estimate, expected.estimate)
    torch.testing.assert_close(compass.scores["volume"].truth, whole.scores["volume"].truth)
    # Slices have no faces between them, so the two spreads are not the same.
    assert float(found["volume"].width.mean() / expected.width.mean()) == pytest.approx(1, abs=0.15)
    assert found["volume"].case_ids == [case["patient"] for case in NEW]
    assert "n = 24 cases by 'patient'" in compass.summary()


def test_rows_may_come_from_several_loaders_and_none_counts_twice():
    rows, compass = slices(OLD), CompassCallback(metric=Volume(), case="patient")
    with tolerating(), pytest.warns(CompassWarning, match="192 rows .* repeat"):
        trainer(compass).validate(Model(), [loader(rows, 50)] * 2, verbose=False)
    assert torch.equal(compass.scores["volume"].truth, areas(stacked(OLD, "label")))
    with tolerating():
        trainer(compass).validate(Model(), [loader(rows[:77]), loader(rows[77:])], verbose=False)
    assert torch.equal(compass.scores["volume"].truth, areas(stacked(OLD, "label")))


def test_a_batch_holds_no_interval_and_the_patients_come_by_every_other_way():
    compass, found = by_patient(slices(OLD), slices(NEW))
    run = trainer(IntervalWriter("out.csv"), compass)
    with pytest.raises(KeyError, match="join_intervals"):
        run.predict(Model(), loader(slices(NEW)))[0]["intervals"]["volume"]
    with open("out.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    volume = found["volume"]
    assert [row["case"] for row in rows] == volume.case_ids
    assert [float(row["upper"]) for row in rows] == pytest.approx(volume.upper.tolist(), rel=1e-10)
    logged = run.test(Model(), loader(slices(NEW)), verbose=False)[0]
    assert logged["compass/volume/width"] == pytest.approx(float(volume.width.mean()))
    assert compass.evaluation["volume"].interval.case_ids == volume.case_ids
    assert torch.equal(compass.evaluation["volume"].truth, areas(stacked(NEW, "label")))
    compass.save("state.json")
    (loaded := CompassCallback(metric=Volume(), case="patient")).load("state.json")
    assert_same(loaded.predict(Model(), loader(slices(NEW))), found)
    assert_same(compass.predicted, found)
    assert len(volume.typicality) == 11
    assert "p1-" not in Path("state.json").read_text()


def test_a_change_between_visits_is_a_metric_of_its_own():
    old = visits(24, 1)
    compass, found = by_patient(slices(old), slices(old), CHANGE)
    sizes = areas(stacked(old, "label"))
    assert torch.equal(compass.scores["change"].truth, sizes[24:] - sizes[:24])
    assert torch.equal(found["change"].estimate, found["after"].estimate - found["before"].estimate)
    assert found["change"].covers(sizes[24:] - sizes[:24]).sum() == 23
    assert found["change"].width.mean() < (found["before"].width + found["after"].width).mean()


@pytest.mark.parametrize("n", [9, 30])
def test_coverage_over_resplits_of_patients_is_exact(n):
    compass = by_patient(slices(visits(120, 3)), slices(visits(2, 4)), CHANGE)[0]
    for scores in compass.scores.values():
        shuffles = (scores.symmetric[torch.randperm(120)] for _ in range(1500))
        shares = torch.stack([(each[n:] <= conformal_quantile(each[:n], 0.1)).double().mean() for each in shuffles])
        assert shares.mean() == pytest.approx(
            math.ceil(0.9 * (n + 1)) / (n + 1), abs=4 * float(shares.std()) / 1500**0.5
        )


def test_a_case_with_no_matching_row_is_named():
    with pytest.raises(ValueError, match=r"'p1-23' has no row with \{'visit': \['2'\]\} for the metric 'after'"):
        by_patient(slices(visits(24, 1)[:-1]), [], CHANGE)


def test_groups_joint_coverage_and_confidence_count_patients():
    old = [case | {"site": int(case["patient"].split("-")[1]) % 2} for case in visits(40, 1)]
    guarantee = Guarantee("site", joint=True, confidence=0.6)
    compass, found = by_patient(slices(old), slices(old), CHANGE, guarantee=guarantee, alpha=0.2)
    covered = torch.stack([found[name].covers(each.truth) for name, each in compass.scores.items()]).all(0)
    assert (covered[::2].sum(), covered[1::2].sum()) == (18, 18)
    with pytest.raises(ValueError, match="'p1-0' differ in the group"):
        by_patient(slices([case | {"site": case["visit"]} for case in old], False), [], CHANGE, guarantee=guarantee)


def test_weights_go_by_patient():
    old = [case | {"kind": index % 2} for index, case in enumerate(OLD)]
    compass = by_patient(slices(old), slices(old), shift=Shift({0: 1, 1: 3}, key="kind"), alpha=0.3)[0]
    assert compass.adapt(Model(), loader(slices(old))).effective_sample_size == pytest.approx(24 / 1.25)


@pytest.mark.parametrize("layer", [None, LAYER, "auto"])
def test_a_patient_in_training_and_calibration_warns(layer):
    model, compass = Model(), CompassCallback(layer, Volume(), case="patient")
    run = trainer(compass)
    run.fit(model, loader(slices(scans(5, 7))))
    with tolerating():
        run.validate(model, loader(slices(OLD), 50), verbose=False)
        with pytest.warns(CompassWarning, match="includes training data"):
            run.validate(model, loader(slices([*OLD, NEW[0] | {"patient": "p7-3"}]), 50), verbose=False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"response": "endpoint"}, "cannot serve case="),
        ({"layer": LAYER, "shift": Shift("jacobian")}, "cannot serve case="),
        ({"metric": Ratio(1, (1, 2))}, "does not add up.*Derived"),
        ({"metric": CustomMetric(torch.sum, unit="px")}, "does not add up"),
        ({"metric": CHANGE, "case": None}, "needs the callback's case="),
        ({"metric": {"a": Area(), "b": Derived(lambda c: c)}}, r"must name other metrics.*\['c'\]"),
        ({"metric": {"a": Area(), "b": Derived(lambda c: c), "c": Derived(lambda b: b)}}, "depend on each other"),
    ],
)
def test_what_cannot_work_across_rows_is_refused_at_once(arguments, message):
    with pytest.raises(ValueError, match=message):
        CompassCallback(**({"case": "patient"} | arguments))


def test_slices_need_a_thickness_for_a_physical_volume():
    rows = [row | {"spacing": torch.tensor([0.5, 0.5])} for row in slices(OLD)]
    with pytest.raises(ValueError, match="slice thickness"):
        by_patient(rows, rows, Volume(unit="mL"))


def test_a_linear_function_of_one_metric_has_nearly_its_interval():
    metrics = {"area": Area(), "twice": Derived(lambda area: 2 * area, unit="px", limits=(0, 512))}
    found = predicted(calibrated(Model(), metric=metrics, layer=LAYER, train=TRAIN), Model())
    assert torch.equal(found["twice"].estimate, 2 * found["area"].estimate)
    torch.testing.assert_close(found["twice"].width, 2 * found["area"].width, rtol=0.1, atol=0)


@pytest.mark.parametrize("function", [lambda area: 100 * area / area, lambda area: 100 * float(area) / float(area)])
@allows_odd_structures
def test_a_zero_denominator_gives_the_whole_range(function):
    compass = CompassCallback(metric={"area": Area(), "share": Derived(function, limits=(0, 100))})
    compass.calibrate(Model(), loader([case for case in CALIBRATION if case["label"].sum() > 20]))
    with pytest.warns(CompassWarning, match="'share' is undefined for 1 case"):
        share = compass.predict(Model(), loader([{"image": torch.full((1, 16, 16), -3.0)}]))["share"]
    assert (bool(share.estimate.isnan()), float(share.lower), float(share.upper)) == (True, 0, 100)


def test_values_outside_the_limits_are_cut_and_truths_there_are_never_covered():
    metrics = {"area": Area(), "capped": Derived(lambda area: area, limits=(0, 180))}
    with (
        tolerating(),
        pytest.warns(CompassWarning, match="true values of 'capped' are undefined or outside its limits"),
    ):
        compass = calibrated(Model(), metric=metrics)
    scores = compass.scores["capped"]
    assert torch.equal(scores.symmetric.isinf(), scores.truth > 180)
    assert torch.equal(scores.estimate, compass.scores["area"].estimate.clamp(max=180))

"""The warnings of kinds of case that are covered too seldom, and how often each is a false alarm."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_compass import Area, Calibrator, CompassWarning, Count, Dice, Guarantee, Prediction
from lightning_compass.conformal.uneven_coverage import CoveredCases, warn_of_poor_fifths


def blob(size, is_at_edge=False):
    """So many pixels, in rows of 16."""
    mask = np.pad((np.arange(256) < size).reshape(16, 16), 8)
    return np.roll(mask, -8, axis=1) if is_at_edge else mask


def warnings_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CompassWarning)
        action()
    return " ".join(str(warning.message) for warning in caught)


def calibrated(sizes, truths, at_edge=0, **arguments):
    masks = [blob(size, case < at_edge) for case, size in enumerate(sizes)]
    return Calibrator(**arguments).calibrate(masks, truths)


SIZES = np.arange(100, 200)
TRUTHS = SIZES + np.random.default_rng(0).normal(size=100)


def test_a_rare_empty_or_cut_structure_is_named_in_a_warning_and_in_the_report():
    calibrator = calibrated(SIZES, TRUTHS)
    calibrator.save("state.json")
    calibrator = Calibrator.load("state.json")
    told = warnings_of(lambda: calibrator.predict({"failed": blob(0), "fine": blob(150), "cut": blob(150, True)}))
    assert "is empty in 1 of 3 cases: 'failed'." in told
    assert "edge in 1 of 3 cases: 'cut'." in told
    calibrator.report("report.html")
    assert "touches the scan&#x27;s edge" in Path("report.html").read_text("utf-8")


@pytest.mark.parametrize(("count", "is_rare"), [(4, True), (5, False)])
def test_rare_is_under_one_in_twenty(count, is_rare):
    sizes = np.where(np.arange(100) >= 100 - count, 0, SIZES)
    calibrator = calibrated(sizes, sizes + abs(TRUTHS - SIZES), at_edge=count)
    assert ("is empty" in warnings_of(lambda: calibrator.predict([blob(0)]))) is is_rare
    assert ("edge" in warnings_of(lambda: calibrator.predict([blob(150, True)]))) is is_rare


def test_the_edge_of_a_cropped_mask_is_not_the_scans():
    affine = np.diag([1.0, 1, 2, 1])
    whole = [Prediction(np.pad(np.ones((6, 6, 6 + case), bool), 8), affine=affine) for case in range(10)]
    calibrator = Calibrator().calibrate(whole, [36 * (6 + case) + case % 3 for case in range(10)])
    assert not warnings_of(lambda: calibrator.predict([Prediction(np.ones((6, 6, 9), bool), affine=affine)]))


@pytest.mark.parametrize("share", [0.01, 0.04, 0.1])
@pytest.mark.parametrize("kind", ["is empty", "edge"])
def test_under_one_ordinary_case_in_twenty_is_named(share, kind):
    random, calibrator = np.random.default_rng(0), Calibrator()
    is_odd = np.arange(400) < 400 * share
    sizes = random.integers(100, 200, 400) * ~(is_odd & (kind == "is empty"))
    masks = [blob(size, odd) for size, odd in zip(sizes, is_odd, strict=True)]
    measured = calibrator.measure(masks, sizes + random.random(400))
    named = 0
    for order in (random.permutation(400) for _ in range(40)):
        told = warnings_of(lambda order=order: calibrator.calibrate(measured[order[:60]]).predict(measured[order[60:]]))
        named += sum(map(int, re.findall(rf"{kind} in (\d+) of", told)))
    assert named / (40 * 340) < 0.03


def test_a_poor_fifth_is_a_warning_that_size_bins_end():
    truths = np.where(SIZES >= 191, SIZES + 60, TRUTHS)
    with pytest.warns(CompassWarning, match=r"11 of the 20 calibration cases in the highest fifth .*size_bins"):
        calibrator = calibrated(SIZES, truths)
    calibrator.report("report.html")
    assert re.search(r"worst fifth by size.*>55.0%<", Path("report.html").read_text("utf-8"))
    assert not warnings_of(lambda: calibrated(SIZES, truths, guarantee=Guarantee(size_bins=[180])))


def test_a_poor_fifth_in_a_test_is_a_warning():
    calibrator = calibrated(SIZES, TRUTHS)
    told = warnings_of(lambda: calibrator.test([blob(size) for size in SIZES], SIZES + 50.0 * (SIZES < 110)))
    assert "10 of the 20 test cases in the lowest fifth by size (100 to 119 px)" in told


@pytest.mark.parametrize(("cases", "metrics"), [(50, 1), (100, 1), (100, 20), (400, 1)])
def test_even_coverage_is_called_uneven_at_most_once_in_a_hundred(cases, metrics):
    generator, rounds = torch.Generator().manual_seed(0), 1000 // metrics**0.5

    def draw():
        return CoveredCases(torch.rand(cases, generator=generator), torch.rand(cases, generator=generator) < 0.9, "px")

    alarms = [
        any(warn_of_poor_fifths({str(at): draw() for at in range(metrics)}, 0.1, Guarantee(), "test"))
        for _ in range(int(rounds))
    ]
    assert np.mean(alarms) <= 0.01


@pytest.mark.parametrize("metric", [Area(), Dice()])
def test_no_width_from_mostly_healthy_cases_is_a_warning(metric):
    sizes = [0] * 57 + [100, 120, 140]
    truths = [blob(1.2 * size) for size in sizes]
    with pytest.warns(CompassWarning, match="no width, since most calibration cases are healthy: at least 57 of 60"):
        calibrator = calibrated(sizes, truths, metric=metric)
    assert calibrator.predict([blob(110)])[metric.name].width.item() == 0


def test_a_bin_for_the_empty_cases_ends_that_warning():
    sizes = np.array([0] * 140 + list(range(100, 110)))
    calibrator = calibrated(sizes, 1.2 * sizes, guarantee=Guarantee(size_bins=[0.001]))
    assert calibrator.predict([blob(105)])["area"].covers([126]).all()


def test_counts_that_are_exact_for_lesions_too_may_have_no_width():
    sizes = [0] * 40 + list(range(100, 120))
    assert not warnings_of(lambda: calibrated(sizes, [blob(1.2 * size) for size in sizes], metric=Count()))


def test_neither_no_width_nor_a_zero_bound_is_said_of_intervals_that_have_width():
    random, calibrator = np.random.default_rng(0), Calibrator({"area": Area(), "dice": Dice()})
    sizes = random.integers(100, 200, 300) * (random.random(300) < 0.15)
    truths = [blob(0 if random.random() < 0.4 else size + 9 * (size > 0)) for size in sizes]
    measured, seen = calibrator.measure([blob(size) for size in sizes], truths), set()
    for _ in range(60):
        told = warnings_of(lambda: calibrator.calibrate(measured[random.permutation(300)[:40]]))
        warnings_of(lambda: calibrator.predict([blob(150)]))
        found = calibrator.predicted
        states = found["area"].width.item() == 0, found["dice"].lower.item() == 0
        assert ("no width" in told, "Every lower bound" in told) == states
        seen.add(states)
    assert len(seen) == 3


def test_the_warning_of_unlike_cases_cites_its_evidence():
    calibrator = calibrated(SIZES, TRUTHS)
    as_a_set = warnings_of(lambda: calibrator.predict([blob(115 + case % 8) for case in range(40)]))
    assert "(a permutation test tells" in as_a_set
    assert "of 'area' spans 116.8 to 120.2 px, and that of the calibration's 124.8 to 174.2 px" in as_a_set
    far_out = warnings_of(lambda: calibrator.predict([blob(10 + case) for case in range(10)]))
    assert "most unusual cases of both sets, 10 are new ones, where chance gives about" in far_out


def test_a_bound_on_dice_that_the_healthy_cases_keep_is_a_warning_until_they_have_a_bin():
    sizes = [0] * 80 + list(range(100, 120))
    truths = [blob(size * (1 + size % 17 / 20)) for size in sizes]
    metrics = {"area": Area(), "dice": Dice()}
    assert "holds for only 11 of the 20" in warnings_of(lambda: calibrated(sizes, truths, metric=metrics))
    assert not warnings_of(lambda: calibrated(sizes, truths, metric=metrics, guarantee=Guarantee(size_bins=[0.001])))

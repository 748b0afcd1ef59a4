"""Whether a whole interval lies above or below a threshold."""

import math

import numpy as np
import pandas
import pytest
import torch
from arrays import discs, pixels, scored
from toys import allows_odd_structures

from lightning_compass import Area, Calibrator, Interval, Perimeter


def interval_of(*rows):
    return Interval(*torch.tensor(rows, dtype=torch.float64).T, "mL", 0.1)


def test_a_tie_and_a_nan_are_unclear():
    nan, inf = math.nan, math.inf
    cases = {
        (40, 31, inf): "above",
        (20, -inf, 29): "below",
        (30, 29, 31): "unclear",
        (35, 30, 40): "unclear",
        (25, 20, 30): "unclear",
        (25, 20, 29.999999999999996): "unclear",
        (nan, 31, 100): "unclear",
        (40, 31, nan): "unclear",
        (nan, nan, nan): "unclear",
    }
    interval = interval_of(*cases)
    assert interval.verdict(30) == list(cases.values())
    assert set(interval.verdict(nan)) == {"unclear"}
    assert interval_of((0, 0, 0), (1, 1e-30, 2)).verdict(0) == ["unclear", "above"]


@pytest.mark.parametrize("form", [list, np.array, torch.tensor, pandas.Series])
def test_each_case_may_have_its_own_threshold(form):
    interval = interval_of(*[(5, 4, 6)] * 3)
    assert interval.verdict(form([3.0, 7.0, math.nan])) == ["above", "below", "unclear"]
    with pytest.raises(ValueError, match="there are 3 cases"):
        interval.verdict(form([3.0]))


@pytest.mark.parametrize("threshold", [None, "5", {"volume": 5}])
def test_what_is_no_number_is_refused(threshold):
    with pytest.raises(TypeError, match="must be a number"):
        interval_of((5, 4, 6)).verdict(threshold)


@allows_odd_structures
def test_a_test_counts_the_decided_and_the_wrong_and_only_a_miss_can_be_wrong():
    (logits, masks), (new_logits, new_masks) = discs(60, noise=0.1), discs(200, seed=1, noise=0.1)
    calibrator = Calibrator(alpha=0.4).calibrate(scored(logits), masks)
    calibrator.test(scored(new_logits), new_masks)
    interval, truth = calibrator.evaluation["area"].interval, pixels(new_masks)
    above, below = interval.lower > 55, interval.upper < 55
    wrong = (above & (truth <= 55)) | (below & (truth >= 55))
    assert wrong.any()
    assert not interval.covers(truth)[wrong].any()
    summary = calibrator.summary(threshold=55)
    assert (
        f"{(above | below).sum()} of 200 cases were decided ({above.sum()} above and {below.sum()} below), and "
        f"{wrong.sum()} of them wrongly"
    ) in summary
    assert "at most 40%, over all cases. That is not the rate among the decided ones" in summary
    assert "verdict" not in calibrator.summary()


def test_one_threshold_cannot_serve_two_units():
    logits, masks = discs(40)
    calibrator = Calibrator({"area": Area(unit="mm2", spacing=1.0), "edge": Perimeter()}).calibrate(
        scored(logits), masks
    )
    with pytest.raises(RuntimeError, match="Call calibrate, and then test"):
        calibrator.summary(threshold={"area": 50})
    new_logits, new_masks = discs(20, seed=1)
    calibrator.test(scored(new_logits), new_masks)
    with pytest.raises(ValueError, match=r"different units.*threshold=\{'area': 30\}"):
        calibrator.summary(threshold=50)
    with pytest.raises(ValueError, match=r"'size', which is not measured\. The metrics are area, edge"):
        calibrator.summary(threshold={"size": 50})
    assert calibrator.summary(threshold={"Edge": 25}).count("At the threshold") == 1

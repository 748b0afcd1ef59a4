"""The statistics, through `Calibrator`, against closed forms and over many splits."""

import math
import warnings

import numpy as np
import pytest
import torch
from arrays import discs, named, pixels, scored
from by_hand import spread_of
from crepes import ConformalRegressor
from toys import (
    allows_a_poor_fifth,
    allows_odd_structures,
    assert_same,
    count_up_to,
    reuses_calibration_cases,
    tolerating,
)

from lightning_compass import (
    Area,
    Calibrator,
    CompassWarning,
    CustomMetric,
    Derived,
    Guarantee,
    Intensity,
    Prediction,
    Shift,
    cohort_mean,
)

pytestmark = [pytest.mark.filterwarnings("ignore:.*times as wide"), allows_odd_structures]

LOGITS, MASKS = discs(400)
PREDICTIONS = scored(LOGITS)
TABLE = {"site": ["north", "south"] * 200}


def test_masks_alone_agree_with_crepes():
    estimates, truths = pixels(LOGITS > 0).numpy(), pixels(MASKS).numpy() + np.linspace(0, 0.5, 400)
    area = Calibrator(alpha=0.125).calibrate(LOGITS[:150, 0] > 0, truths[:150]).predict(LOGITS[150:, 0] > 0)["area"]
    spreads = np.array([spread_of(mask) for mask in LOGITS[:, 0] > 0])
    regressor = ConformalRegressor().fit((truths - estimates)[:150], sigmas=spreads[:150])
    theirs = regressor.predict_int(estimates[150:], sigmas=spreads[150:], confidence=0.875, y_min=0)
    np.testing.assert_allclose(torch.stack([area.lower, area.upper], 1), theirs)


@pytest.mark.parametrize(("alpha", "expected"), [(0.1, 0.9), ((0.05, 0.15), 0.8), ((None, 0.2), 0.8)])
@allows_a_poor_fifth
def test_coverage_over_resplits_is_the_promised_one(alpha, expected):
    calibrator, random = Calibrator(alpha=alpha), np.random.default_rng(0)
    measured, coverages = calibrator.measure(PREDICTIONS, MASKS), []
    with tolerating("significantly fewer", "are unlike", "times as wide"):
        for _ in range(60):
            order = random.permutation(400)
            coverages.append(
                calibrator.calibrate(measured[order[:99]]).test(measured[order[99:]])["compass/area/coverage"]
            )
    assert np.mean(coverages) == pytest.approx(expected, abs=0.015)


@reuses_calibration_cases
def test_size_bins_go_by_the_estimate():
    calibrator = Calibrator(guarantee=Guarantee(size_bins=[45, 70])).calibrate(PREDICTIONS, MASKS)
    logged, scores = calibrator.test(PREDICTIONS, MASKS), calibrator.scores["area"]
    bins = torch.bucketize(scores.estimate, torch.tensor([45, 70]), right=True)
    for index, name in enumerate(("size_below_45", "size_45_to_70", "size_from_70")):
        own = scores.symmetric[bins == index]
        covered = count_up_to(math.ceil(0.9 * (len(own) + 1) - 1e-9), own)
        assert logged[f"compass/area/coverage/{name}"] == pytest.approx(covered / len(own))


@allows_a_poor_fifth
@reuses_calibration_cases
def test_joint_coverage_and_confidence_reach_the_log():
    truths = [{"own": mask, "other": logits[0] > 1} for logits, mask in zip(LOGITS[:199], MASKS, strict=False)]
    calibrator = Calibrator({"own": Area(), "other": Area()}, guarantee=Guarantee(joint=True))
    logged = calibrator.calibrate(PREDICTIONS[:199], truths).test(PREDICTIONS[:199], truths)
    covered = count_up_to(180, torch.maximum(*(each.symmetric for each in calibrator.scores.values())))
    assert logged["compass/joint_coverage"] == pytest.approx(covered / 199)
    calibrator = Calibrator(guarantee=Guarantee(confidence=0.95)).calibrate(PREDICTIONS[:200], MASKS[:200])
    covered = count_up_to(188, calibrator.scores["area"].symmetric)
    assert calibrator.test(PREDICTIONS[:200], MASKS[:200])["compass/area/coverage"] == pytest.approx(covered / 200)


def test_small_and_unseen_groups_get_the_whole_range():
    calibrator = Calibrator(guarantee=Guarantee("kind"))
    with pytest.warns(CompassWarning, match="5 calibration cases in the group 'hard'"):
        calibrator.calibrate(PREDICTIONS[:45], MASKS[:45], {"kind": ["easy"] * 40 + ["hard"] * 5})
    with pytest.warns(CompassWarning, match="0 calibration cases in the group 'new'"):
        area = calibrator.predict(PREDICTIONS[50:53], {"kind": ["easy", "hard", "new"]})["area"]
    assert (area.width == 256).tolist() == [False, True, True]


def test_equal_weights_change_nothing():
    calibrator = Calibrator(alpha=0.45, shift=Shift(lambda features: torch.full([len(features)], 0.1)))
    unweighted = calibrator.calibrate(PREDICTIONS[:99], MASKS[:99]).predict(PREDICTIONS[99:104])
    assert calibrator.adapt(PREDICTIONS[99:104]).effective_sample_size == pytest.approx(99)
    assert_same(calibrator.predict(PREDICTIONS[99:104]), unweighted, rtol=0)


def test_a_class_that_calibration_never_saw_gets_the_whole_range():
    calibrator = Calibrator(shift=Shift("class", "site")).calibrate(PREDICTIONS, MASKS, TABLE)
    table = {"site": ["north"] * 30 + ["rare"]}
    calibrator.adapt(PREDICTIONS[:31], table)
    assert (calibrator.predict(PREDICTIONS[:31], table)["area"].width == 256).nonzero().tolist() == [[30]]


def test_a_derived_metric_reads_a_column_and_a_gap_in_it_is_no_miss():
    psa = np.linspace(2, 20, 60)
    psa[3] = np.nan
    calibrator = Calibrator({"area": Area(), "density": Derived(lambda area, psa: psa / area)})
    calibrator.calibrate(named(PREDICTIONS[:60]), named(MASKS[:60]), {"case": list(named(psa))[::-1], "psa": psa[::-1]})
    scores, is_known = calibrator.scores["density"], ~np.isnan(psa)
    np.testing.assert_allclose(scores.truth, (psa / pixels(MASKS[:60]).numpy())[is_known])
    np.testing.assert_allclose(scores.estimate, (psa / pixels(LOGITS[:60] > 0).numpy())[is_known])
    with pytest.raises(ValueError, match="column 'psa'"):
        calibrator.predict(PREDICTIONS[60:62])


def test_slices_add_up_to_patients_and_positions_pick_whole_ones():
    table = {"patient": [f"p{row % 40}" for row in range(120)]}
    calibrator = Calibrator(Area(), case="patient")
    measured = calibrator.measure(PREDICTIONS[:120], MASKS[:120], table)
    assert len(measured) == 40
    assert measured[[10, 2]].names == ["p2", "p10"]
    truths = pixels(MASKS[:120]).view(3, 40).sum(0)
    assert torch.equal(calibrator.calibrate(measured[list(range(5, 35))]).scores["area"].truth, truths[5:35])
    with pytest.raises(ValueError, match="added up twice"):
        measured[[1, 1]]


def readings(count, seed, with_images):
    """Two readers agree on the faint lesions, whose errors are the large ones, and differ a little on the others."""
    logits, masks = discs(count, seed, noise=0.01)
    is_faint = np.random.default_rng(seed).random(count) < 0.3
    logits, others = logits - 2 * is_faint[:, None, None, None], masks.copy()
    others[:, 0, 0] = ~is_faint
    predictions = scored(logits.repeat(2, 0), image=logits.repeat(2, 0) if with_images else None)
    return predictions, np.stack([masks, others], 1).reshape(-1, 16, 16), {"reader": ["first", "second"] * count}


@pytest.mark.parametrize("with_images", [True, False])
@allows_a_poor_fifth
def test_a_reading_that_agrees_with_another_readers_counts_in_its_own_group(with_images):
    calibrator = Calibrator(guarantee=Guarantee("reader")).calibrate(*readings(150, 0, with_images))
    assert "for second (n = 150)" in calibrator.summary()
    assert calibrator.test(*readings(300, 1, with_images))["compass/area/coverage/second"] > 0.83  # 2.5 sd under 0.9


@pytest.mark.parametrize("with_images", [True, False])
def test_the_cohorts_mean_counts_a_case_once_however_often_it_was_read(with_images):
    def mean_with(readers):
        def rows(part):
            logits = LOGITS[part].repeat(readers, 0)
            table = {"reader": list(range(readers)) * len(LOGITS[part])}
            return scored(logits, image=logits if with_images else None), table

        (old, old_table), new = rows(slice(50)), rows(slice(50, 120))
        truths = pixels(MASKS[:50]).repeat_interleave(readers) + torch.arange(readers).repeat(50) - (readers - 1) / 2
        calibrator = Calibrator(guarantee=Guarantee("reader")).calibrate(old, truths, old_table)
        area = calibrator.predict(*new)["area"]
        return {"mean": cohort_mean(calibrator.scores["area"], area), "first": area}

    four, one = mean_with(4), mean_with(1)
    assert_same({"": four["mean"]}, {"": one["mean"]})
    assert torch.equal(four["first"].typicality[::4], one["first"].typicality)


def population(seed):
    """Four in ten have no lesion."""
    logits, masks = discs(100, seed)
    is_healthy = np.random.default_rng(seed).random(100) < 0.4
    logits[is_healthy] = np.random.default_rng(seed).normal(-5, 0.3, logits[is_healthy].shape)
    masks[is_healthy] = False
    return scored(logits, image=logits), masks


@pytest.mark.parametrize("truths", ["masks", "numbers"])
def test_cases_that_lack_the_structure_stay_in_the_reference(truths):
    predictions, masks = population(0)
    if truths == "masks":
        Calibrator(Intensity()).calibrate(predictions, masks).save("state.json")
    else:
        Calibrator().calibrate(predictions, [mask.sum() or None for mask in masks]).save("state.json")
    calibrator = Calibrator.load("state.json")
    for seed in range(1, 6):
        (interval,) = calibrator.predict(population(seed)[0]).values()  # an alarm would be an error here
        assert (interval.typicality <= 0.05).double().mean() < 0.15
    assert calibrator.shift_p_value(population(1)[0]) > 0.01


def test_cases_that_were_merely_not_labelled_are_no_reference():
    brighter = scored(LOGITS[60:160], image=LOGITS[60:160] + 30)
    calibrator = Calibrator().calibrate(
        scored(LOGITS[:60], image=LOGITS[:60]) + brighter[:60], [*MASKS[:60], *[None] * 60]
    )
    with pytest.warns(CompassWarning, match="are unlike.*call adapt on them"):
        calibrator.predict(brighter[60:])


def test_copies_with_images_count_once():
    predictions = scored(LOGITS[:3], image=LOGITS[:3]) * 10
    with pytest.warns(CompassWarning) as caught:
        calibrator = Calibrator().calibrate(predictions, [*MASKS[:3]] * 10)
    assert "27 rows of the calibration data repeat others" in str(caught[0].message)
    assert "n = 3," in calibrator.summary()


def test_copies_without_images_stay_with_a_warning_that_names_them_and_empty_ones_get_none():
    with pytest.warns(CompassWarning, match="27 of 30 .* identical .* 'case3', 'case4'"):
        calibrator = Calibrator().calibrate(named(list(LOGITS[:3, 0] > 0) * 10), named([*MASKS[:3]] * 10))
    assert "n = 30," in calibrator.summary()
    calibrator.save("state.json")
    with open("state.json") as file:
        assert "case3" not in file.read()
    empty = [np.zeros((16, 16), bool)] * 10
    assert "n = 30," in Calibrator().calibrate([*(LOGITS[:20, 0] > 0), *empty], [*MASKS[:20], *empty]).summary()


@pytest.mark.filterwarnings("ignore:These members disagree")
def test_members_widen_the_cases_on_which_they_disagree_and_must_keep_coming():
    def with_members(rows, shift):
        return scored(LOGITS[rows], members=[LOGITS[rows, 0] > shift, LOGITS[rows, 0] > -shift])

    calibrator = Calibrator().calibrate(with_members(slice(50), 1), MASKS[:50])
    agreeing, disagreeing = (calibrator.predict(with_members(slice(50, 55), shift))["area"] for shift in (0, 3))
    assert (disagreeing.width > agreeing.width).all()
    with pytest.raises(ValueError, match="members"):
        calibrator.predict(PREDICTIONS[50:55])
    calibrator.calibrate(PREDICTIONS[:50], MASKS[:50])
    assert_same(calibrator.predict(with_members(slice(50, 55), 3)), calibrator.predict(PREDICTIONS[50:55]))


def test_a_post_processed_mask_gives_the_estimate_and_its_scores_the_spread():
    masks = LOGITS[:, 0] > 1
    calibrator = Calibrator().calibrate(Prediction.batch(masks[:50], logits=LOGITS[:50]), MASKS[:50])
    area = calibrator.predict(Prediction.batch(masks[50:60], logits=LOGITS[50:60]))["area"]
    assert torch.equal(area.estimate, pixels(masks[50:60]))
    assert area.width.std() > 0


def test_a_raised_warning_loses_nothing():
    calibrator = Calibrator()
    with warnings.catch_warnings():
        warnings.simplefilter("error", CompassWarning)
        with pytest.raises(CompassWarning, match="5 calibration cases"):
            calibrator.calibrate(PREDICTIONS[:5], MASKS[:5])
    assert (calibrator.predict(PREDICTIONS[5:7])["area"].width == 256).all()


def test_no_split_parts_the_readings_of_one_image():
    calibrator = Calibrator(guarantee=Guarantee("reader"))
    measured = calibrator.measure(*readings(40, 0, with_images=True))
    assert len(measured) == 40
    assert measured[[30, 2]].names == ["60", "4"]
    assert "for second (n = 20)" in calibrator.calibrate(measured[:20]).summary()


def test_a_joint_promise_on_masks_alone_says_when_one_unit_swamps_another():
    metrics = {"large": CustomMetric(lambda mask: 100.0 * mask.sum(), unit=""), "small": Area()}
    with pytest.warns(CompassWarning, match=r"joint intervals of 'small' .* divided by 2"):
        Calibrator(metrics, guarantee=Guarantee(joint=True)).calibrate(LOGITS[:60, 0] > 0, MASKS[:60])


def test_the_summary_has_each_groups_margin_and_an_interval_takes_plain_truths():
    masks, table = LOGITS[:60, 0] > 0, {"site": TABLE["site"][:60]}
    truths = pixels(masks).numpy() + np.array([3, 7] * 30)
    metric = {"area": CustomMetric(lambda mask: mask.sum(), unit="px")}  # its mask says nothing of its error
    calibrator = Calibrator(metric, guarantee=Guarantee("site")).calibrate(masks, truths, table)
    assert "margin 3 for north, 7 for south" in calibrator.summary()
    area = calibrator.predict(masks, table)["area"]
    assert area.covers(truths - 0.5).all()
    assert not area.covers(list(truths + 0.5)).any()

"""The bound on each mask's Dice score."""

import numpy as np
import pytest
import torch
from arrays import discs, pixels
from by_hand import faces_of
from monai.metrics import compute_dice
from stating import grown
from toys import (
    CALIBRATION,
    LAYER,
    NEW,
    Model,
    assert_same,
    calibrated,
    loader,
    logged_in_test,
    predicted,
    stacked,
    tolerating,
)

from lightning_compass import (
    Area,
    Calibrator,
    CompassCallback,
    CompassWarning,
    Derived,
    Dice,
    Guarantee,
    Prediction,
    cohort_mean,
)

pytestmark = pytest.mark.filterwarnings("ignore:The predicted structure")

LOGITS, MASKS = map(torch.from_numpy, discs(300))
PREDICTED = LOGITS[:, 0] > 0


def true_dice(masks, truths):
    masks, truths = (each.reshape(len(each), 1, 16, 16).float() for each in (masks, truths))
    return compute_dice(masks, truths, ignore_empty=False)[:, 0].double()


def bound_by_hand(rank):
    doubt = torch.tensor([(len(faces_of(mask)) / 10 + 1) / (int(mask.sum()) + 1) for mask in PREDICTED])
    dice = true_dice(PREDICTED, MASKS)
    beta = ((1 - dice) / dice / doubt)[:99].sort().values[rank - 1]
    return 1 / (1 + beta * doubt[99:].double())


@pytest.mark.parametrize(("alpha", "rank", "stated"), [(0.1, 90, 0.1), ((0.05, 0.2), 95, 0.05)])
def test_the_bound_and_the_estimate_equal_the_formula(alpha, rank, stated):
    calibrator = Calibrator(Dice(), alpha).calibrate(PREDICTED[:99], MASKS[:99])
    torch.testing.assert_close(calibrator.scores["dice"].truth, true_dice(PREDICTED, MASKS)[:99], atol=1e-6, rtol=0)
    found = calibrator.predict(PREDICTED[99:])
    torch.testing.assert_close(found["dice"].lower, bound_by_hand(rank), atol=1e-5, rtol=0)
    torch.testing.assert_close(found["dice"].estimate, bound_by_hand(50), atol=1e-5, rtol=0)
    assert (found["dice"].upper == 1).all()
    assert set(found.to_pandas()["alpha"]) == {stated}
    calibrator.report("report.html")
    calibrator.save("state.json")
    assert_same(Calibrator.load("state.json").predict(PREDICTED[99:]), found)


def test_coverage_over_resplits_is_the_promised_one():
    calibrator = Calibrator(Dice())
    measured = calibrator.measure(Prediction.batch(logits=LOGITS), MASKS)
    coverages = []
    with tolerating("are unlike", "significantly"):
        for seed in range(100):
            order = np.random.default_rng(seed).permutation(300)
            logged = calibrator.calibrate(measured[order[:99]]).test(measured[order[99:]])
            coverages.append(logged["compass/dice/coverage"])
    assert np.mean(coverages) == pytest.approx(0.9, abs=0.012)


@pytest.mark.parametrize("missed", [1, 3, 1000])
def test_a_case_whose_score_is_beta_is_covered(missed):
    mask = np.pad(np.ones((200, 200), dtype=bool), 2)
    truth = mask.copy()
    truth.flat[np.flatnonzero(mask)[:missed]] = False
    with tolerating("identical"):
        calibrator = Calibrator(Dice()).calibrate([mask] * 9, [truth] * 9)
    assert calibrator.test([mask], [truth])["compass/dice/coverage"] == 1


def test_two_empty_masks_have_a_score_of_one_and_a_missed_structure_zero():
    masks, truths = PREDICTED[:40].clone(), MASKS[:40].clone()
    masks[:2], truths[0] = False, 0
    scores = Calibrator(Dice()).calibrate(masks, truths).scores["dice"]
    assert scores.truth[:2].tolist() == [1, 0]
    assert scores.lower[:2].tolist() == [0, float("inf")]


def test_the_truth_may_be_the_score_itself():
    from_numbers = Calibrator(Dice()).calibrate(PREDICTED[:50], true_dice(PREDICTED, MASKS)[:50])
    assert_same(from_numbers.scores, Calibrator(Dice()).calibrate(PREDICTED[:50], MASKS[:50]).scores, rtol=1e-4)
    with pytest.warns(CompassWarning, match="no Dice scores"), tolerating("Every lower bound"):
        Calibrator(Dice()).calibrate(PREDICTED[:50], pixels(MASKS[:50]))


def test_what_lies_outside_a_cropped_prediction_counts_as_missed():
    truth = np.zeros((20, 20, 20), dtype=np.uint8)
    truth[4:16, 4:12, 4:12] = 1
    whole, moved = np.diag([2.0, 1, 1, 1]), np.diag([2.0, 1, 1, 1])
    moved[:3, 3] = 8, 4, 4
    cropped = Prediction(np.ones((6, 8, 8), dtype=np.uint8), affine=moved)
    with tolerating("at least 9"):
        calibrator = Calibrator(Dice()).calibrate([cropped], [Prediction(truth, affine=whole)])
    assert calibrator.scores["dice"].truth.item() == pytest.approx(2 / 3)


def test_where_too_many_masks_fail_every_bound_is_zero_and_a_warning_says_so():
    masks = PREDICTED[:50].clone()
    masks[:6] = False
    with pytest.warns(CompassWarning, match="Every lower bound .* is 0, since 6 of 50"):
        calibrator = Calibrator(Dice()).calibrate(masks, MASKS[:50])
    found = calibrator.predict(PREDICTED[50:55])["dice"]
    assert not found.lower.any()
    assert (found.estimate > 0.5).all()
    masks[4:] = PREDICTED[4:50]
    assert Calibrator(Dice()).calibrate(masks, MASKS[:50]).predict(PREDICTED[50:55])["dice"].lower.all()


def test_stronger_promises_move_the_bound_and_not_the_estimate():
    metrics = {"area": Area(), "dice": Dice()}
    plain, strong = (
        Calibrator(metrics, guarantee=guarantee).calibrate(Prediction.batch(logits=LOGITS[:99]), MASKS[:99])
        for guarantee in (None, Guarantee(joint=True, confidence=0.9))
    )
    plain, strong = (each.predict(Prediction.batch(logits=LOGITS[99:]))["dice"] for each in (plain, strong))
    assert torch.equal(plain.estimate, strong.estimate)
    assert (strong.lower < plain.lower).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"metric": Dice(), "guarantee": Guarantee(size_bins=[0.5])}, "Put an area or a volume first"),
        ({"metric": {"dice": Dice(), "loss": Derived(lambda dice: 1 - dice)}}, "Derive from the other"),
        ({"metric": Dice(), "case": "patient"}, "over the slices"),
        ({"metric": Dice(), "response": "endpoint"}, "response='linear'"),
    ],
)
def test_what_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        CompassCallback(**arguments)


def test_a_cohorts_mean_is_refused_and_a_report_leaves_it_out():
    calibrator = Calibrator({"area": Area(), "dice": Dice()}).calibrate(PREDICTED[:99], MASKS[:99])
    found = calibrator.predict(PREDICTED[99:])
    with pytest.raises(ValueError, match="Dice score's estimate"):
        cohort_mean(calibrator.scores["dice"], found["dice"])
    calibrator.report("report.html", cohort=True)
    with open("report.html", encoding="utf-8") as page:
        means = page.read().split("The cohort's mean")[1].split("<h2>")[0]
    assert "area" in means
    assert "dice" not in means


@pytest.mark.parametrize("layer", [None, LAYER, "auto"])
def test_through_a_trainer(layer):
    model = Model()
    with tolerating(), tolerating("Every lower bound"):
        compass = calibrated(model, metric={"area": Area(), "dice": Dice()}, layer=layer, alpha=0.2)
        found, logged = predicted(compass, model)["dice"], logged_in_test(compass, model, NEW)
    old, new = (true_dice(model.eval()(stacked(cases)) > 0, stacked(cases, "label")) for cases in (CALIBRATION, NEW))
    torch.testing.assert_close(compass.scores["dice"].truth, old, atol=1e-6, rtol=0)
    assert ((found.lower > 0) & (found.lower < found.estimate)).all()
    assert logged["compass/dice/coverage"] == pytest.approx(float(found.covers(new).double().mean()))


def test_where_picks_the_row_whatever_the_others_truths():
    table = {"patient": [row // 2 for row in range(60)], "phase": ["es", "ed"] * 30}
    truths = [mask if row % 2 else None for row, mask in enumerate(MASKS[:60])]
    calibrator = Calibrator(Dice(where={"phase": "ed"}), case="patient").calibrate(PREDICTED[:60], truths, table)
    torch.testing.assert_close(calibrator.scores["dice"].truth, true_dice(PREDICTED, MASKS)[1:60:2], atol=1e-6, rtol=0)


def test_a_step_that_comes_to_write_is_judged_at_its_cut_in_all_batches():
    class Saving(Model):
        def predict_step(self, batch, batch_idx):
            masks = grown(self(batch["image"]) > 0)
            if batch_idx == 3:
                np.save("masks.npy", masks.numpy())
            return masks

    with tolerating(""):
        compass = calibrated(Saving(), metric=Dice())
    at_cut = true_dice(Model().eval()(stacked(CALIBRATION)) > 0, stacked(CALIBRATION, "label"))
    torch.testing.assert_close(compass.scores["dice"].truth, at_cut, atol=1e-6, rtol=0)


def test_a_sweep_leaves_it_out():
    assert list(CompassCallback(metric={"area": Area(), "dice": Dice()}).sweep(Model(), loader(NEW))) == ["area"]
    with pytest.raises(ValueError, match="no curve"):
        CompassCallback(metric=Dice()).sweep(Model(), loader(NEW))


def test_a_joint_promise_is_blamed_when_failed_masks_widen_the_area():
    masks = PREDICTED[:50].clone()
    masks[:6] = masks[:6] & ~MASKS[:6]
    calibrator = Calibrator({"area": Area(), "dice": Dice()}, guarantee=Guarantee(joint=True))
    with tolerating(""):
        summary = calibrator.calibrate(masks, MASKS[:50]).summary()
    assert "joint promise" in summary
    assert "no perturbation reaches" not in summary


def test_a_true_mask_that_cannot_be_laid_over_its_prediction_is_left_out_with_a_warning():
    here, elsewhere = np.diag([2.0, 1, 1, 1]), np.diag([2.0, 1, 1, 1])
    elsewhere[:3, 3] = 500
    masks = [np.pad(np.ones((4, 4, 4 + case), dtype=np.uint8), 6) for case in range(10)]
    truths = [Prediction(np.roll(mask, 1, 0), affine=here) for mask in masks[1:]]
    truths.insert(0, Prediction(masks[0], affine=elsewhere))
    with pytest.warns(CompassWarning, match="1 true masks cannot be laid over"):
        calibrator = Calibrator(Dice()).calibrate([Prediction(mask, affine=here) for mask in masks], truths)
    assert calibrator.scores["dice"].truth.tolist() == [0.75] * 9

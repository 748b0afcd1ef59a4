"""The lesions' guarantee, and what a `Calibrator` does with them."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import torch
from spots import evaluated, masks_of, parts, shared_by_hand, spots
from test_report import text_of
from toys import reuses_calibration_cases, tolerating

from lightning_compass import (
    Area,
    Calibrator,
    CompassWarning,
    Count,
    Diameter,
    Guarantee,
    Intensity,
    Lesions,
    Prediction,
    Shift,
    Volume,
    conformal_quantile,
)
from lightning_compass.conformal.quantiles import hierarchical_quantile

OLD, NEW = masks_of(40), masks_of(12, seed=1)
BOTH = Lesions({"size": Area(), "across": Diameter()}, min_size=2)


@pytest.fixture(autouse=True)
def _with_odd_toys():
    with tolerating():
        yield


def quantile_by_hand(scores_by_case, alpha):
    cases = [scores for scores in scores_by_case if len(scores)]
    for candidate in sorted(np.concatenate(cases)):
        mass = sum(Fraction(int((scores <= candidate).sum()), len(scores) * (len(cases) + 1)) for scores in cases)
        if mass >= 1 - Fraction(str(alpha)):
            return candidate
    return np.inf


@pytest.mark.parametrize("alpha", [0.05, 0.1, 0.25, 0.45])
def test_the_hierarchical_quantile_equals_brute_force(alpha):
    random = np.random.default_rng(0)
    for cases in (1, 3, 8, 9, 19, 39):
        scores = [random.integers(0, 30, random.choice([1, 3, 7, 10])).astype(float) for _ in range(cases)]
        case_of = torch.repeat_interleave(torch.tensor([len(own) for own in scores]))
        found = hierarchical_quantile(torch.tensor(np.concatenate(scores)), 5 * case_of, alpha)
        assert found == quantile_by_hand(scores, alpha)


def test_with_one_item_a_case_it_is_the_conformal_quantile():
    for count in (0, 8, 9, 99):
        scores = torch.rand(count, dtype=torch.float64)
        for alpha in (0.1, 0.45):
            assert hierarchical_quantile(scores, torch.arange(count), alpha) == conformal_quantile(scores, alpha)


def uneven_scans(count):
    """A scan with one or two lesions is far off. One with thirty has small errors, which its lesions share."""
    random, predicted, truths = np.random.default_rng(0), [], []
    for _ in range(count):
        lesions = random.choice([0, 1, 2, 30], p=[0.1, 0.45, 0.2, 0.25])
        lengths = random.integers(60, 120, lesions)
        errors = random.normal(0, 2) + random.normal(0, 1 if lesions == 30 else 20, lesions)
        for masks, own in ((predicted, lengths), (truths, lengths + errors.round())):
            masks.append(np.zeros((60, 200), dtype=bool))
            masks[-1][: 2 * lesions : 2] = np.arange(200) < own[:, None]
    return predicted, truths


@pytest.mark.filterwarnings("ignore::lightning_compass.CompassWarning")
@pytest.mark.parametrize("alpha", [0.2, (0.1, 0.1)])
def test_a_random_lesion_of_a_new_scan_is_covered_at_the_rate_and_hardly_more(alpha):
    calibrator = Calibrator(alpha=alpha, lesions=Lesions())
    measured = calibrator.measure(*uneven_scans(300))
    coverage, pooled = [], []
    for seed in range(60):
        order = np.random.default_rng(seed).permutation(300)
        calibrator.calibrate(measured[order[:100]]).test(measured[order[:100]])
        old = calibrator.evaluation["lesions"].to_pandas()
        coverage.append(calibrator.test(measured[order[100:]])["compass/lesions/area/coverage"])
        new = calibrator.evaluation["lesions"].to_pandas()
        margin = conformal_quantile(torch.tensor((old.truth - old.estimate).abs().tolist()), 0.2)
        pooled.append(((new.truth - new.estimate).abs() <= margin).groupby(new.case).mean().mean())
    assert 0.785 < np.mean(coverage) < 0.8 + 2 / 90 + 0.015
    assert np.mean(pooled) < 0.6  # so these scans do tell the two methods apart


def spreads_by_hand(logits):
    """Each lesion's, downwards and upwards. These scans are so small that no band is cut off."""
    mask, spreads = logits > 0, []
    for part in parts(mask):
        own = np.zeros_like(mask)
        own[tuple(part.T)] = True
        faces = sum(np.count_nonzero(np.diff(np.pad(own, 1), axis=axis)) for axis in range(mask.ndim))
        down = (logits[own] <= 2).sum()
        grown = next(other for other in parts(own | (~mask & (logits > -2))) if own[tuple(other.T)].any())
        up = len(grown) - len(part)
        floor = faces + (64 if mask.ndim == 2 else 384)
        spreads.append([floor + 0.75 * down + 0.25 * up, floor + 0.75 * up + 0.25 * down])
    return np.reshape(spreads, (-1, 2))


@pytest.mark.parametrize("shape", [(16, 16), (10, 10, 8)])
@reuses_calibration_cases
def test_the_bounds_equal_those_by_hand(shape):
    logits, truths = spots(30, shape=shape)
    table, _ = evaluated(Prediction.batch(logits=logits), truths)
    spreads = np.concatenate([spreads_by_hand(own[0]) for own in logits])
    error = (table.truth - table.estimate).to_numpy()
    scores = np.maximum(-error / spreads[:, 0], error / spreads[:, 1])
    beta = quantile_by_hand([scores[table.case == case] for case in table.case.unique()], 0.5)
    assert table.lower.tolist() == pytest.approx(np.maximum(table.estimate - beta * spreads[:, 0], 0).tolist())
    assert table.upper.tolist() == pytest.approx((table.estimate + beta * spreads[:, 1]).tolist())


def test_a_test_averages_within_scans_and_then_across_them():
    calibrator = Calibrator(alpha=0.3, lesions=BOTH).calibrate(*OLD)
    logged, table = calibrator.test(*NEW), calibrator.evaluation["lesions"].to_pandas()

    def mean(values):
        return pytest.approx(values.groupby(table.case).mean().mean())

    for name, rows in table.groupby("metric"):
        missed_by = (rows.lower - rows.truth).clip(lower=0) + (rows.truth - rows.upper).clip(lower=0)
        assert logged[f"compass/lesions/{name}/coverage"] == mean(missed_by == 0) != (missed_by == 0).mean()
        assert logged[f"compass/lesions/{name}/width"] == mean(rows.upper - rows.lower)
        assert logged[f"compass/lesions/{name}/interval_score"] == mean(rows.upper - rows.lower + missed_by * 2 / 0.3)
    assert 0 < logged["compass/lesions/false_share"] == mean(table.truth == 0)
    counts = [(shared_by_hand(mask, true, 2)[2], len(parts(true, 2))) for mask, true in zip(*NEW, strict=True)]
    shares = [missed / count for missed, count in counts if count]
    assert 0 < logged["compass/lesions/missed_share"] == pytest.approx(np.mean(shares))


@pytest.mark.parametrize(("alpha", "rate"), [(0.1, 0.1), (0.5, 0.5), ((0.4, 0.03), 0.03)])
def test_missed_lesions_are_bounded_over_all_scans(alpha, rate):
    predicted = [mask & (index % 5 > 0) for index, mask in enumerate(OLD[0])]  # some have no lesion at all
    counts = torch.tensor([float(shared_by_hand(mask, true)[2]) for mask, true in zip(predicted, OLD[1], strict=True)])
    with tolerating("only cases with a predicted one"):
        missed = (
            Calibrator(alpha=alpha, lesions=Lesions()).calibrate(predicted, OLD[1]).predict(NEW[0])["missed_lesions"]
        )
    assert missed.estimate.tolist() == missed.lower.tolist() == [0] * 12
    assert missed.upper.tolist() == [conformal_quantile(counts, rate)] * 12


def test_a_network_that_misses_nothing_gets_no_warning_about_it():
    grown = [np.pad(true, 1)[:-2, 1:-1] | true for true in OLD[1]]
    calibrator = Calibrator(lesions=Lesions()).calibrate(grown, OLD[1])
    assert "missed_lesions, which the mask does not touch: at most 0\n" in calibrator.summary()
    assert (
        "a randomly chosen predicted lesion of a new scan that has one, and not about the share" in calibrator.summary()
    )


def test_the_whole_cases_intervals_are_as_without_lesions():
    plain, found = (Calibrator(lesions=lesions).calibrate(*OLD).predict(NEW[0]) for lesions in (None, BOTH))
    assert list(found) == ["area", "missed_lesions", "lesions"]
    pd.testing.assert_frame_equal(found.to_pandas().query("metric == 'area'").reset_index(drop=True), plain.to_pandas())
    table = found["lesions"].to_pandas()
    assert list(table) == ["case", "lesion", "metric", "estimate", "lower", "upper", "unit", "i", "j"]
    assert table.metric.tolist() == ["size", "across"] * len(found["lesions"])


def table_of(calibrator, predictions=NEW[0], table=None):
    return calibrator.predict(predictions, table)["lesions"].to_pandas()


def test_scans_with_no_lesion_give_an_empty_table_with_its_columns():
    calibrator = Calibrator(lesions=BOTH).calibrate(*OLD)
    table = table_of(calibrator, [np.zeros((24, 24), dtype=bool)])
    assert table.empty
    assert list(table) == list(table_of(calibrator))
    logged = calibrator.test([np.zeros((24, 24), dtype=bool)], [OLD[1][0]])
    assert np.isnan(logged["compass/lesions/size/coverage"])
    assert logged["compass/lesions/missed_share"] == 1


def test_alpha_can_change_and_a_file_holds_everything():
    lesions = Lesions({"z": Area(unit="mm2", spacing=(2, 3)), "a": Diameter()}, min_size="12 mm2", connectivity=4)
    calibrator = Calibrator(alpha=0.1, lesions=lesions).calibrate(*OLD)
    calibrator.save("state.json")
    loaded = Calibrator.load("state.json")
    pd.testing.assert_frame_equal(table_of(loaded), table_of(calibrator))
    loaded.alpha = (0.2, None)
    pd.testing.assert_frame_equal(
        table_of(loaded), table_of(Calibrator(alpha=(0.2, None), lesions=lesions).calibrate(*OLD))
    )
    assert np.isinf(table_of(loaded).upper).all()
    loaded.lesions = Lesions(lesions.metric, min_size=5)
    with pytest.raises(RuntimeError, match=r"other settings \(lesions"):
        loaded.predict(NEW[0])


def test_each_group_has_its_own_lesions():
    sites = {"site": ["a", "b"] * 20}
    calibrator = Calibrator(alpha=0.2, guarantee=Guarantee("site"), lesions=BOTH).calibrate(*OLD, sites)
    for start, site in enumerate("ab"):
        alone = Calibrator(alpha=0.2, lesions=BOTH).calibrate(OLD[0][start::2], OLD[1][start::2])
        pd.testing.assert_frame_equal(table_of(calibrator, table={"site": [site] * 12}), table_of(alone))
        logged = calibrator.test(*NEW, {"site": [site] * 6 + ["ba"[start]] * 6})
        expected = alone.test(NEW[0][:6], NEW[1][:6])["compass/lesions/size/width"]
        assert logged[f"compass/lesions/size/width/{site}"] == pytest.approx(expected)
    with pytest.warns(CompassWarning, match="in the group 'c'"):
        assert np.isinf(table_of(calibrator, table={"site": ["c"] * 12}).upper).all()


@reuses_calibration_cases
def test_with_case_the_patient_is_the_unit():
    predicted, truths = masks_of(31, shape=(10, 10, 8))
    patients = [f"p{min(index, 10)}" for index in range(31)]  # the last has most of the scans
    truths[3] = None
    table, missed = evaluated(predicted, truths, table={"patient": patients}, case="patient")
    by_scan, missed_by_scan = evaluated(predicted, truths)
    assert table.scan.tolist() == by_scan.case.tolist()
    assert table.lesion.tolist() == by_scan.lesion.tolist()
    assert missed == [*missed_by_scan[:9], sum(missed_by_scan[9:])]

    known = table.dropna(subset="truth")
    assert set(table.case) - set(known.case) == {"p3"}
    floors = np.concatenate([spreads_by_hand(np.where(mask, 9, -9))[:, 0] for mask in predicted])[known.index]
    scores = (known.truth - known.estimate).abs() / floors
    beta = quantile_by_hand([own.to_numpy() for _, own in scores.groupby(known.case)], 0.5)
    assert known.upper.tolist() == pytest.approx((known.estimate + beta * floors).tolist())


def test_an_image_with_two_readers_counts_once_with_one_readers_lesions():
    images = np.random.default_rng(0).random((40, 24, 24))
    cases = [Prediction(mask, image=image) for mask, image in zip(OLD[0], images, strict=True)]
    second = [np.zeros_like(true) for true in OLD[1]]
    with tolerating("a truth of 0"):
        calibrator = Calibrator(lesions=Lesions()).calibrate(cases + cases, OLD[1] + second)
    chosen = [true * (size > 0) for true, size in zip(OLD[1], calibrator.scores["area"].truth.tolist(), strict=True)]
    assert 10 < sum(true.any() for true in chosen) < 30
    with tolerating("a truth of 0"):
        expected = Calibrator(lesions=Lesions()).calibrate(cases, chosen)
    pd.testing.assert_frame_equal(table_of(calibrator), table_of(expected))


def test_a_repeated_case_counts_once():
    cases = [Prediction(mask, image=mask + np.float32(index)) for index, mask in enumerate(OLD[0])]
    with pytest.warns(CompassWarning, match="repeat others"):
        repeated = Calibrator(lesions=Lesions()).calibrate(cases + cases[:1] * 30, OLD[1] + OLD[1][:1] * 30)
    pd.testing.assert_frame_equal(table_of(repeated), table_of(Calibrator(lesions=Lesions()).calibrate(cases, OLD[1])))


def test_too_few_scans_with_a_lesion_are_named():
    predicted = [mask & (index < 5) for index, mask in enumerate(OLD[0])]
    with pytest.warns(CompassWarning, match="only cases with a predicted one count. There are 5 calibration cases"):
        calibrator = Calibrator(lesions=Lesions()).calibrate(predicted, OLD[1])
    assert np.isinf(table_of(calibrator).upper).all()


def test_a_test_warns_where_the_total_is_right_and_the_lesions_are_not():
    calibrator = Calibrator(lesions=Lesions()).calibrate(OLD[1], [np.roll(true, 1, 0) for true in OLD[1]])
    truths = masks_of(60, seed=5)[1]
    with pytest.warns(CompassWarning) as warned:
        assert calibrator.test(truths, [true[::-1, ::-1] for true in truths])["compass/area/coverage"] == 1
    assert any("share of its lesions, their intervals for 'area' cover" in str(own.message) for own in warned)


def test_a_mapping_of_truths_has_the_mask_under_lesions():
    truths = [{"area": float(true.sum()), "lesions": true} for true in OLD[1]]
    found = Calibrator(lesions=Lesions()).calibrate(OLD[0], truths)
    pd.testing.assert_frame_equal(table_of(found), table_of(Calibrator(lesions=Lesions()).calibrate(*OLD)))
    with pytest.raises(ValueError, match="lesions= needs true masks"):
        found.calibrate(OLD[0], [float(true.sum()) for true in OLD[1]])
    with pytest.raises(ValueError, match="under the key 'lesions'"):
        Calibrator({"a": Area(), "b": Count()}, lesions=Lesions()).calibrate(OLD[0], [{"a": 3.0}] * 40)


def test_a_mapping_may_lack_the_lesions_or_have_them_alone():
    expected = table_of(Calibrator(lesions=Lesions()).calibrate(OLD[0][:30], OLD[1][:30]))
    truths = [{"area": true} for true in OLD[1][:30]] + [{"area": float(true.sum())} for true in OLD[1][30:]]
    pd.testing.assert_frame_equal(table_of(Calibrator(lesions=Lesions()).calibrate(OLD[0], truths)), expected)
    with pytest.warns(CompassWarning, match="a truth for 'area': There are 0"):
        alone = Calibrator(lesions=Lesions()).calibrate(OLD[0][:30], [{"lesions": true} for true in OLD[1][:30]])
    pd.testing.assert_frame_equal(table_of(alone), expected)


def test_readers_with_one_total_are_told_apart_whichever_comes_first():
    cases = [Prediction(mask, image=mask + np.float32(index)) for index, mask in enumerate(OLD[0])]
    second = [np.roll(true, 2, 0) for true in OLD[1]]
    first, last = (
        Calibrator(alpha=0.5, lesions=Lesions()).calibrate(cases * 2, own) for own in (OLD[1] + second, second + OLD[1])
    )
    assert first.beta == last.beta
    assert (
        first.beta["lesions/area"]
        != Calibrator(alpha=0.5, lesions=Lesions()).calibrate(cases, OLD[1]).beta["lesions/area"]
    )


def test_a_bin_for_empty_masks_is_no_cause_for_a_warning_and_a_group_with_new_lesions_is():
    predicted = [mask & (index % 3 > 0) for index, mask in enumerate(OLD[0])]
    calibrator = Calibrator(guarantee=Guarantee(size_bins=[0.5]), lesions=Lesions()).calibrate(predicted, OLD[1])
    assert np.isfinite(table_of(calibrator).upper).all()
    assert (
        f"calibrations on {sum(mask.any() for mask in predicted)} such cases for size_from_0.5" in calibrator.summary()
    )

    sites = {"site": ["b" if index % 3 else "a" for index in range(40)]}
    calibrator = Calibrator(guarantee=Guarantee("site"), lesions=Lesions()).calibrate(predicted, OLD[1], sites)
    with pytest.warns(CompassWarning, match="groups 'a' had a predicted lesion"):
        assert np.isinf(table_of(calibrator, table={"site": ["a"] * 12}).upper).all()


@pytest.mark.parametrize("spoil", [lambda true: true[::-1, ::-1], np.zeros_like], ids=["turned", "another label"])
def test_lesions_that_hardly_match_get_a_warning(spoil):
    truths = [{"area": float(true.sum()), "lesions": spoil(true)} for true in OLD[1]]
    with pytest.warns(CompassWarning, match="lesions hardly match"):
        Calibrator(lesions=Lesions()).calibrate(OLD[0], truths)


def test_the_summary_names_the_class_and_a_spacing_that_only_the_lesions_use():
    lesions = Lesions(Area(unit="mm2", spacing=(2, 3)))
    summary = Calibrator(Area(1), lesions=lesions).calibrate(*OLD).summary()
    assert "lesions of class 1: " in summary
    assert "2 x 3 mm" in summary
    with pytest.raises(ValueError, match="mm² of min_size needs a pixel spacing"):
        Calibrator(lesions=Lesions(min_size="3 mm2")).calibrate(*OLD)


def test_the_report_lists_each_cases_lesions_as_text():
    calibrator = Calibrator(lesions=Lesions({"<i>size": Area()})).calibrate(*OLD)
    logged = calibrator.test(*NEW)
    coverage = logged["compass/lesions/<i>size/coverage"]
    first = table_of(calibrator, {"<b>one": NEW[0][0], "two": NEW[0][1]}).iloc[0]
    calibrator.report("page.html")
    assert (
        f"<b>one 1 {first.estimate:.1f} {first.lower:.1f} {first.upper:.1f} {first.i:.0f}, {first.j:.0f}" in text_of()
    )
    assert f"{coverage:.1%} none" in text_of().split("lesions/<i>size")[1][:20]
    assert "For the lesions, the promise is about a randomly chosen predicted lesion" in text_of()
    assert "may not be there" in text_of()
    assert f"of the true ones {logged['compass/lesions/missed_share']:.1%} were missed" in text_of()

    specks = np.zeros((24, 24), dtype=bool)
    specks[::2, ::2] = True
    calibrator.predict([specks])
    calibrator.report("page.html", ids=["renamed"])
    assert "50 of 144" in text_of()
    assert "renamed 50 1.0" in text_of()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"guarantee": Guarantee(joint=True)}, "Drop joint"),
        ({"guarantee": Guarantee(confidence=0.9)}, "Drop confidence"),
        ({"shift": Shift("class", key="site")}, "no guarantee under weights"),
        ({"metric": {"lesions": Count()}}, "no metric can be named 'lesions'"),
        ({"metric": {"a": Area(1), "b": Area(2)}}, r"unclear which has the lesions.*Lesions\(Volume\(2\)\)"),
        ({"metric": Lesions()}, "Pass it as lesions="),
        ({"lesions": True}, "lesions must be a Lesions"),
    ],
)
def test_what_cannot_be_promised_is_refused_at_once(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Calibrator(**{"lesions": Lesions()} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"metric": Intensity()}, "Area.*Volume.*Diameter"),
        ({"metric": {}}, "Area.*Volume.*Diameter"),
        ({"metric": {"a/b": Area()}}, "without '/'"),
        ({"metric": {"a": Area(2), "b": Diameter()}}, "different structures"),
        ({"metric": Area(where={"visit": 1})}, "no where="),
        ({"min_size": "big"}, "min_size"),
        ({"connectivity": 5}, "connectivity"),
    ],
)
def test_bad_lesions_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Lesions(**arguments)


def test_weights_and_the_wrong_dimensions_are_refused():
    with pytest.raises(ValueError, match=r"weights.*adapt"):
        Calibrator(lesions=Lesions()).calibrate(*OLD).adapt(NEW[0])
    with pytest.raises(ValueError, match="'lesions/volume' cannot read"):
        Calibrator(lesions=Lesions(Volume())).calibrate(*OLD)
    with pytest.raises(ValueError, match="'min_size' cannot read"):
        Calibrator(lesions=Lesions(min_size="3 mm3")).calibrate(*OLD)


@pytest.mark.parametrize(("metric", "own"), [(None, None), (Area(), None), (Volume(), None), (Volume(), Area())])
def test_slices_are_refused(metric, own):
    with pytest.raises(ValueError, match="cannot serve slices"):
        Calibrator(metric, case="patient", lesions=Lesions(own)).calibrate(*OLD, {"patient": [*range(20)] * 2})


@reuses_calibration_cases
def test_a_patients_pictures_are_taken_once_the_user_says_that_they_are_whole():
    table, _ = evaluated(*OLD, Lesions(Area()), table={"patient": [*range(20)] * 2}, case="patient")
    assert len(table) == sum(len(parts(mask)) for mask in OLD[0])
    calibrator = Calibrator(case="patient", lesions=Lesions(Area())).calibrate(*OLD, {"patient": [*range(20)] * 2})
    assert "each mask is taken for a whole picture" in calibrator.summary()

"""What the summary says after a test."""

import re
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch
from arrays import discs, named, pixels, scored
from scipy.stats import binomtest
from spots import masks_of
from toys import CALIBRATION, NEW, Model, calibrated, loader, logged_in_test, tolerating, trainer

import lightning_compass
from lightning_compass import Area, Calibrator, CompassWarning, Derived, Dice, Guarantee, Lesions, Prediction, Shift

(LOGITS, MASKS), (NEW_LOGITS, NEW_MASKS) = discs(80), discs(60, seed=1)
SITES = {"site": ["north", "south", "south", "south"] * 20}
NEW_SITES = {"site": ["north", "south"] * 30, "Scanner": [1.5, 3.0, None] * 20}


def after_a_test(metric=None, **arguments):
    calibrator = Calibrator(metric, **arguments).calibrate(scored(LOGITS), MASKS, SITES)
    with tolerating():
        calibrator.test(scored(NEW_LOGITS), NEW_MASKS, NEW_SITES)
    return calibrator


def coverage_line(is_covered):
    covered, cases = int(is_covered.sum()), len(is_covered)
    lower, upper = binomtest(covered, cases).proportion_ci(method="exact")
    return f"coverage {covered / cases:.1%} ({covered} of {cases}), exact 95% limits {lower:.1%} to {upper:.1%}"


def test_the_summary_has_the_tests_figures():
    calibrator = after_a_test(alpha=0.2)
    interval, truth = calibrator.evaluation["area"].interval, pixels(NEW_MASKS)
    is_covered, errors = (interval.lower <= truth) & (truth <= interval.upper), (interval.estimate - truth).numpy()
    summary = calibrator.summary()
    assert f"area (px): {coverage_line(is_covered)}" in summary
    assert f"in {(truth < interval.lower).sum()} and above it in {(truth > interval.upper).sum()}" in summary
    assert f"bias {errors.mean():.4g} " in summary
    assert f"to {errors.mean() + 1.96 * errors.std(ddof=1):.4g}\n" in summary
    smallest = interval.estimate.argsort(stable=True)[:12]
    assert f"{coverage_line(is_covered[smallest])}, mean width {interval.width[smallest].mean():.4g}" in summary
    methods = summary.partition("methods")[2]
    for part in (
        "80% conformal",
        "on 80 labelled cases",
        "of 60 test cases",
        lightning_compass.__version__,
        "2509.22240",
    ):
        assert part in methods
    assert "COMPASS test" not in calibrator.calibrate(scored(LOGITS), MASKS).summary()


def test_a_biased_network_shows_its_bias_and_its_side():
    random = np.random.default_rng(0)
    truths = pixels(LOGITS > 0) + random.normal(8, 5, 80), pixels(NEW_LOGITS > 0) + random.normal(8, 5, 60)
    calibrator = Calibrator(alpha=0.3).calibrate(scored(LOGITS), truths[0])
    calibrator.test(scored(NEW_LOGITS), truths[1])
    summary = calibrator.summary()
    assert re.search(r"below the interval in 0 and above it in \d\d.* set alpha=\(0.15, 0.15\)", summary)
    assert float(re.search(r"bias (\S+)", summary)[1]) == pytest.approx(-8, abs=1.5)


@pytest.mark.filterwarnings("ignore::lightning_compass.CompassWarning")
def test_the_finding_allows_for_the_luck_of_a_small_calibration_and_still_sees_a_shift():
    random = np.random.default_rng(0)
    logits, _ = discs(320, size=8)
    truths = pixels(logits > 0) + random.normal(0, 3, 320)
    calibrator = Calibrator()
    measured = calibrator.measure(scored(logits), truths)
    blamed, blamed_by_a_binomial = [], []
    for _ in range(60):
        order = random.permutation(320)
        coverage = calibrator.calibrate(measured[order[:19]]).test(measured[order[19:]])["compass/area/coverage"]
        blamed.append("does not agree" in calibrator.summary())
        blamed_by_a_binomial.append(binomtest(round(301 * coverage), 301, 0.9, alternative="less").pvalue < 0.025)
    assert sum(blamed) <= 5 < sum(blamed_by_a_binomial)
    calibrator.calibrate(measured[:200]).test(scored(logits[200:]), truths[200:] + 4)
    assert "does not agree with the promise of 90%" in calibrator.summary()


@pytest.mark.parametrize(
    ("metric", "arguments"),
    [
        (None, {"alpha": 0.13}),
        (None, {"alpha": (0.02, 0.08)}),
        (None, {"alpha": (None, 0.1)}),
        (None, {"guarantee": Guarantee(group="site", confidence=0.8)}),
        ({"area": Area(), "dice": Dice()}, {"guarantee": Guarantee(joint=True)}),
        (None, {"shift": Shift({"north": 0.5, "south": 0.5}, key="site")}),
    ],
)
@pytest.mark.filterwarnings("ignore::lightning_compass.CompassWarning")
def test_each_point_of_the_curve_is_the_coverage_of_a_test_at_that_alpha(metric, arguments):
    calibrator = Calibrator(metric, **arguments).calibrate(scored(LOGITS), MASKS, SITES)
    measured = calibrator.measure(scored(NEW_LOGITS), NEW_MASKS, NEW_SITES)
    if "shift" in arguments:
        calibrator.adapt(measured)
    calibrator.test(measured)
    alpha, curves = calibrator.alpha, {name: own.coverage_curve for name, own in calibrator.evaluation.items()}
    assert len(curves["area"]) >= 7
    for point, (promised, _) in enumerate(curves["area"]):
        rate = round(1 - promised, 9)
        is_pair = isinstance(alpha, tuple)
        calibrator.alpha = tuple(side and round(side * rate / 0.1, 9) for side in alpha) if is_pair else rate
        logged = calibrator.test(measured)
        for name, curve in curves.items():
            assert curve[point][1] == pytest.approx(logged[f"compass/{name}/coverage"])


def test_any_column_divides_the_test_whatever_the_calibrations_groups():
    calibrator = after_a_test(alpha=0.3)
    evaluation = calibrator.evaluation["area"]
    is_covered = evaluation.interval.covers(evaluation.truth)
    summary = calibrator.summary(by=["site", "scanner"])
    assert f"south: {coverage_line(is_covered[1::2])}" in summary
    assert f"3: {coverage_line(is_covered[1::3])}" in summary
    assert f"(no value): {coverage_line(is_covered[2::3])}" in summary
    by_site = calibrator.summary(by="site")
    for values in (NEW_SITES["site"], pandas.Series(NEW_SITES["site"]), dict(enumerate(NEW_SITES["site"]))):
        assert calibrator.summary(by={"site": values}) == by_site
    assert "(31 other values): coverage" in calibrator.summary(by={"date": range(60)})
    grouped = after_a_test(guarantee=Guarantee(group="site"))
    assert grouped.summary(by="site") == grouped.summary()
    assert "by site:" in grouped.summary()


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("sex", "only the columns site, Scanner"),
        ({"sex": ["f", "m"]}, "each of the 60 tested cases"),
        ({"sex": {"anna": "f"}}, "the tested cases are called 0, 1, 2"),
        (list(range(60)), "under a heading"),
    ],
)
def test_a_column_that_does_not_fit_is_refused(by, message):
    with pytest.raises((ValueError, TypeError), match=message):
        after_a_test().summary(by=by)


def test_the_column_follows_its_cases_through_a_split_and_into_patients():
    table = {"patient": [index // 2 for index in range(80)], "day": [1, 2] * 40, "ward": list("aabbbb" * 14)[:80]}
    calibrator = Calibrator(Area(), alpha=0.3, case="patient")
    measured = calibrator.measure(scored(LOGITS), MASKS, table)
    with tolerating():
        calibrator.calibrate(measured[:20]).test(measured[list(range(39, 19, -1))])
    evaluation = calibrator.evaluation["area"]
    in_a = torch.tensor([int(patient) % 3 == 0 for patient in evaluation.interval.case_ids])
    summary = calibrator.summary(by=["ward", "day"])
    assert f" a: {coverage_line(evaluation.interval.covers(evaluation.truth)[in_a])}" in summary
    assert "(several values): coverage" in summary


def test_the_table_has_each_truth_and_whether_it_was_covered():
    calibrator = Calibrator(alpha=0.4).calibrate(scored(LOGITS), MASKS)
    calibrator.test(named(scored(NEW_LOGITS)), named([None, *NEW_MASKS[1:]]))
    table = calibrator.evaluation.to_pandas()
    assert table.case.tolist() == [f"case{index}" for index in range(1, 60)]
    assert table.truth.tolist() == pixels(NEW_MASKS[1:]).tolist()
    assert table.covered.tolist() == table.truth.between(table.lower, table.upper).tolist()
    assert 0 < table.covered.sum() < 59


def test_lesions_have_no_exact_limits_and_count_each_case_once():
    calibrator = Calibrator(lesions=Lesions()).calibrate(*masks_of(60))
    with tolerating():
        logged = calibrator.test(*masks_of(40, seed=1))
    lines = (
        calibrator.summary(threshold={"lesions/area": 10}).partition("lesions/area (px): ")[2].partition("methods")[0]
    )
    assert lines.startswith(f"coverage {logged['compass/lesions/area/coverage']:.1%}")
    assert f"90%: {logged['compass/lesions/area/coverage']:.1%}" in lines
    assert "lesions were decided" in lines
    assert "95% limits" not in lines


def test_several_readings_of_one_image_have_limits_only_within_each_reader():
    def readings(logits, masks):
        cases = scored(logits, image=logits)
        return (
            [*cases, *cases],
            [*pixels(masks), *pixels(masks) + 2],
            {"reader": ["a"] * len(cases) + ["b"] * len(cases)},
        )

    with tolerating():
        calibrator = Calibrator(guarantee=Guarantee(group="reader")).calibrate(*readings(LOGITS, MASKS))
        calibrator.test(*readings(NEW_LOGITS, NEW_MASKS))
    summary = calibrator.summary()
    assert re.search(r"area \(px\): coverage \S+ \(\d+ of 120\)\n", summary)
    assert re.search(r" b: coverage \S+ \(\d+ of 60\), exact 95% limits", summary)
    assert "not independent" in summary


def test_a_column_of_patients_that_shows_some_twice_leaves_limits_only_within_each_visit():
    calibrator = Calibrator().calibrate(scored(LOGITS), MASKS)
    with tolerating():
        calibrator.test(scored(NEW_LOGITS), NEW_MASKS, {"Patient ID": np.arange(60) // 2, "visit": [1, 2] * 30})
    summary = calibrator.summary(by="visit")
    assert re.search(r"area \(px\): coverage \S+ \(\d+ of 60\)\n", summary)
    assert re.search(r" 2: coverage \S+ \(\d+ of 30\), exact 95% limits", summary)


def test_an_undefined_truth_is_a_miss_on_neither_side():
    metrics = {"area": Area(), "share": Derived(lambda area: area / area * area)}
    calibrator = Calibrator(metrics).calibrate(scored(LOGITS), MASKS)
    with tolerating():
        calibrator.test(scored(NEW_LOGITS), [0 * NEW_MASKS[0], *NEW_MASKS[1:]])
    assert "It was undefined in 1," in calibrator.summary()


def test_a_changed_alpha_leaves_the_test_its_own_promise():
    calibrator = after_a_test()
    calibrator.alpha = 0.2
    assert re.search(r"promised coverage 90.0%\n.*have changed since this test", calibrator.summary())
    assert "We computed 90%" in calibrator.summary()


@pytest.mark.parametrize(("sign", "has_images"), [("images", True), ("masks and truths", False)])
def test_a_test_warns_of_cases_that_calibrated(sign, has_images):
    cases, new = (scored(logits, image=logits if has_images else None) for logits in (LOGITS, NEW_LOGITS))
    calibrator = Calibrator().calibrate(cases, MASKS)
    with tolerating(), pytest.warns(CompassWarning, match=f"3 cases have the {sign} of cases that calibrated: 60, 61"):
        calibrator.test([*new, *cases[:3]], [*NEW_MASKS, *MASKS[:3]])
    assert "no independent check" in calibrator.summary()
    assert "3 were of patients who had also calibrated" in calibrator.summary()


def test_an_equal_mask_with_another_truth_is_another_patient():
    cases = [Prediction(np.pad(np.ones((side, side), bool), (1, 40 - side))) for side in range(10, 40)]
    calibrator = Calibrator().calibrate(cases, [side**2 + side % 7 for side in range(10, 40)])
    calibrator.test(cases, [side**2 + side % 7 - 0.5 for side in range(10, 40)])
    assert "calibrated:" not in calibrator.summary()


@pytest.mark.parametrize("response", ["linear", "endpoint"])
def test_the_callback_validates_after_trainer_test(response):
    with tolerating():
        compass = calibrated(Model(), response=response)
        logged = logged_in_test(compass, Model())
    evaluation = compass.evaluation["area"]
    is_covered = evaluation.interval.covers(evaluation.truth)
    summary = compass.summary(by={"half": ["a"] * 6 + ["b"] * 7}, threshold=80)
    assert f"area (px): {coverage_line(is_covered)}" in summary
    assert f" a: {coverage_line(is_covered[:6])}" in summary
    assert f"split conformal prediction's: mean width {logged['compass/area/split_cp_width']:.4g}" in summary
    assert (f"90%: {logged['compass/area/coverage']:.1%}" in summary) == (response == "linear")
    assert ("no coverage at other values of alpha" in summary) == (response == "endpoint")
    with tolerating(), pytest.warns(CompassWarning, match="2 cases have the images of cases that calibrated"):
        compass.test(Model(), loader([*NEW, *CALIBRATION[:2]]))


def with_errors(logits, errors):
    """Truths for metrics that are all the area, with a column of errors for each."""
    return [
        {f"m{at}": area + error for at, error in enumerate(row)}
        for area, row in zip(pixels(logits > 0), errors, strict=True)
    ]


def test_a_joint_promise_is_judged_by_all_metrics_at_once():
    random = np.random.default_rng(0)
    calibrator = Calibrator({f"m{at}": Area() for at in range(6)}, guarantee=Guarantee(joint=True))
    with tolerating():
        calibrator.calibrate(scored(LOGITS), with_errors(LOGITS, random.normal(size=(80, 6))))
        calibrator.test(scored(NEW_LOGITS), with_errors(NEW_LOGITS, random.normal(size=(60, 6))))
    assert re.search(r"all metrics at once: coverage .* exact .*\n +That agrees", calibrator.summary())
    assert calibrator.summary().count("19 of 20") == 1

    errors = np.zeros((60, 6))
    errors[range(30), np.arange(30) % 6] = 30  # each metric misses five cases of its own
    with tolerating(), pytest.warns(CompassWarning, match="All intervals at once cover 30 of 60"):
        calibrator.test(scored(NEW_LOGITS), with_errors(NEW_LOGITS, errors))
    summary = calibrator.summary()
    assert f"at once: {coverage_line(errors.sum(1) == 0)}\n    That does not agree" in summary
    assert "That agrees" not in summary
    assert "at once held their true values in 30 of 60 test cases" in summary.partition("methods")[2]
    calibrator.report("page.html")
    assert 'class="warning">All intervals at once held' in Path("page.html").read_text("utf-8")


def test_a_group_that_fails_is_named_though_the_whole_agrees():
    calibrator = Calibrator(guarantee=Guarantee(group="site")).calibrate(scored(LOGITS), MASKS, SITES)
    truths = pixels(NEW_LOGITS > 0) + 40 * (torch.arange(60) < 5)
    with tolerating():
        calibrator.test(scored(NEW_LOGITS), truths, {"site": ["north"] * 5 + ["south"] * 55})
    assert re.search(r"That agrees .* it was not kept for north \(0.0%\)\.", calibrator.summary())
    assert "lower than chance explains in north" in calibrator.summary()
    assert "not kept" not in after_a_test(guarantee=Guarantee(group="site")).summary()


@pytest.mark.parametrize("joint", [False, True])
def test_a_group_that_fails_is_named_for_each_of_many_metrics_and_in_the_methods(joint):
    calibrator = Calibrator({f"m{at}": Area() for at in range(5)}, guarantee=Guarantee(group="site", joint=joint))
    errors = np.zeros((60, 5))
    errors[:5] = 40
    with tolerating():
        calibrator.calibrate(scored(LOGITS), MASKS, SITES)
        calibrator.test(scored(NEW_LOGITS), with_errors(NEW_LOGITS, errors), {"site": ["north"] * 5 + ["south"] * 55})
    figures, _, methods = calibrator.summary().partition("methods")
    assert figures.count("not kept for north") == 5 + joint
    assert "For 5 of them, it was lower than chance explains in some of the groups (north)." in methods


def test_a_coverage_under_the_range_never_agrees_with_it():
    calibrator = Calibrator(alpha=0.5, guarantee=Guarantee(confidence=0.999999)).calibrate(scored(LOGITS), MASKS)
    with tolerating():
        calibrator.test(scored(NEW_LOGITS), pixels(NEW_LOGITS > 0) + 40 * (torch.arange(60) % 2))
    assert "keeps the promise of 50%, but is lower than this calibration should give" in calibrator.summary()


def test_under_weights_nothing_is_called_exact_that_is_not():
    calibrator = Calibrator(shift=Shift({"north": 0.5, "south": 0.5}, key="site")).calibrate(
        scored(LOGITS), MASKS, SITES
    )
    with tolerating():
        calibrator.adapt(scored(NEW_LOGITS), NEW_SITES)
        calibrator.test(scored(NEW_LOGITS), NEW_MASKS, NEW_SITES)
    summary = calibrator.summary(threshold=60)
    for words in ("would find about", "a wrong verdict is about 10%", "the guarantee is approximate"):
        assert words in summary


def test_the_methods_give_a_dice_bound_its_own_promise():
    methods = after_a_test({"area": Area(), "dice": Dice()}, alpha=(0.02, 0.08)).summary().partition("methods")[2]
    assert "90% conformal prediction intervals for area (px), and 98% conformal lower bounds" in methods


def test_one_repeated_mask_does_not_hide_the_cases_that_calibrated():
    calibrator = Calibrator().calibrate(scored(LOGITS[[0, *range(80)]]), MASKS[[1, *range(80)]])
    with tolerating(), pytest.warns(CompassWarning, match="80 cases have the masks and truths"):
        calibrator.test(scored(LOGITS), MASKS)


def test_a_reader_who_is_picked_at_random_is_no_subset():
    cases = scored(NEW_LOGITS, image=NEW_LOGITS)
    calibrator = Calibrator().calibrate(scored(LOGITS, image=LOGITS), MASKS)
    with tolerating():
        calibrator.test(cases * 2, [*pixels(NEW_MASKS), *pixels(NEW_MASKS) + 1], {"reader": ["a"] * 60 + ["b"] * 60})
    assert re.search(r"by reader:\n +\(several values\): coverage \S+ \(\d+ of 60\)", calibrator.summary(by="reader"))


def test_values_are_never_given_to_cases_by_an_order_that_is_not_theirs():
    with tolerating():
        compass = calibrated(Model())
        trainer(compass).test(Model(), loader(NEW, shuffle=True), verbose=False)
    for values in (["a"] * 13, dict.fromkeys(range(13), "a")):
        with pytest.raises(ValueError, match="shuffle=False"):
            compass.summary(by={"site": values})
    compass.report("page.html")
    assert "order of loading" in Path("page.html").read_text("utf-8")

    calibrator = after_a_test()
    filtered = pandas.Series(NEW_SITES["site"], index=range(1, 120, 2))
    assert calibrator.summary(by={"site": filtered}) == calibrator.summary(by="site")
    backwards = pandas.Series(NEW_SITES["site"])[::-1]
    with pytest.raises(ValueError, match="not in the cases' order"):
        calibrator.summary(by={"site": backwards})
    with pytest.raises(ValueError, match="not in the cases' order"):
        calibrator.evaluation["area"].interval.verdict(pandas.Series(range(60))[::-1])
    with tolerating():
        calibrator = Calibrator(case="id").calibrate(scored(LOGITS), MASKS, {"id": range(80)})
        calibrator.test(scored(NEW_LOGITS), NEW_MASKS, {"id": range(160, 100, -1)})
    with pytest.raises(ValueError, match="takes no list"):
        calibrator.summary(by={"site": NEW_SITES["site"]})


def test_several_loaders_are_told_apart():
    with tolerating():
        compass = calibrated(Model())
        logged = trainer(compass).test(Model(), [loader(NEW[:6]), loader(NEW[6:])], verbose=False)[0]
    assert f"1: coverage {logged['compass/area/coverage/dataloader_idx_1']:.1%}" in compass.summary()
    compass.report("page.html")
    assert re.search(r"<figcaption>\d of loader 1,", Path("page.html").read_text("utf-8"))
    assert compass.evaluation.to_pandas().case.is_unique

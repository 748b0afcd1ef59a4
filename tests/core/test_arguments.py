"""What `Calibrator` takes, what it holds, and how it refuses the rest."""

import pickle
import sys
import weakref

import numpy as np
import pandas
import pytest
import torch
from arrays import discs, named, pixels, scored
from stored_formats import FIXTURES, callbacks, cases, dims_of, model
from toys import LAYER, Model, assert_same, calibrated, loader, tolerating

from lightning_compass import (
    Area,
    Calibrator,
    Count,
    CustomMetric,
    Derived,
    Diameter,
    Guarantee,
    Intensity,
    Outline,
    Prediction,
    Shift,
    Volume,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*times as wide")

LOGITS, MASKS = discs(30)
LABELS, PREDICTIONS = LOGITS[:, 0] > 0, scored(LOGITS)
NAMES = list(named(MASKS))
SITES = ["north"] * 14 + ["south"] * 16


def scores_of(*arguments, **settings):
    return Calibrator(**settings).calibrate(*arguments).scores


@pytest.mark.parametrize(
    "convert",
    [
        torch.from_numpy,
        lambda masks: masks.astype(np.uint16),
        lambda masks: masks.astype(">i4"),
        lambda masks: masks.astype(np.float32),
        lambda masks: 255 * masks.astype(np.uint8),
        lambda masks: masks[:, ::-1],
        np.asfortranarray,
        lambda masks: np.broadcast_to(masks, masks.shape),
        lambda masks: (Prediction(mask) for mask in masks),
        named,
    ],
)
def test_masks_of_any_type_and_layout_give_the_same_scores_and_stay_as_they_were(convert):
    metrics, before = {"area": Area(), "diameter": Diameter()}, LABELS.copy()
    assert_same(scores_of(convert(LABELS), convert(MASKS), metric=metrics), scores_of(LABELS, MASKS, metric=metrics))
    assert np.array_equal(LABELS, before)


def test_logits_probabilities_and_a_softmax_are_read_alike():
    expected = scores_of(PREDICTIONS, MASKS)
    chances = torch.from_numpy(LOGITS).double().sigmoid().requires_grad_()
    assert_same(scores_of(Prediction.batch(probabilities=chances), MASKS), expected, rtol=1e-4)
    assert_same(scores_of(scored(np.concatenate([0 * LOGITS, LOGITS], 1)), MASKS), expected)


@pytest.mark.parametrize(
    "truths",
    [
        pixels(MASKS),
        pixels(MASKS).tolist(),
        [{"area": mask} for mask in MASKS],
        MASKS[:, None],
        dict(reversed(named(MASKS).items())) | {"other": MASKS[0]},
        pandas.Series(pixels(MASKS).numpy(), NAMES)[::-1],
    ],
)
def test_truths_in_any_form(truths):
    assert_same(scores_of(named(PREDICTIONS), truths), scores_of(PREDICTIONS, MASKS))


FRAME = pandas.DataFrame({"scan": [*NAMES, "extra"], "site": [*SITES, None]})[::-1]


@pytest.mark.parametrize("table", [FRAME, FRAME.set_index("scan"), FRAME.to_dict("list"), pandas.concat([FRAME] * 2)])
def test_named_cases_are_joined_to_the_table(table):
    expected = Calibrator(guarantee=Guarantee("site")).calibrate(PREDICTIONS, MASKS, {"site": SITES})
    found = Calibrator(guarantee=Guarantee("site")).calibrate(named(PREDICTIONS), named(MASKS), table)
    intervals = found.predict(named(PREDICTIONS), table)
    assert_same(intervals, expected.predict(PREDICTIONS, pandas.DataFrame({"site": SITES}, index=range(30, 0, -1))))
    assert intervals["area"].case_ids == intervals.to_pandas()["case"].tolist() == NAMES


def test_spacings_and_affines():
    turned = np.array([[0, -2.0, 0, 5], [0.5, 0, 0, 1], [0, 0, 3, 0], [0, 0, 0, 1]])
    counts = pixels(MASKS)
    for geometry in ({"spacing": (0.5, 2)}, {"spacing": 1.0}, {"affine": turned}, {"spacing": torch.ones(30, 2)}):
        scores = scores_of(Prediction.batch(LABELS, **geometry), MASKS, metric=Area(unit="mm2"))
        torch.testing.assert_close(scores["area"].truth, counts)
    table = {"patient": np.arange(30) // 2, "steps": [(0.5, 2, 3)] * 30}
    for metric in (Volume(unit="mm3"), Volume(unit="mm3", spacing="steps")):
        scores = scores_of(Prediction.batch(LABELS, affine=turned), MASKS, table, metric=metric, case="patient")
        torch.testing.assert_close(scores["volume"].truth, 3 * counts.view(15, 2).sum(1))


def test_a_truth_that_is_turned_and_finer_is_measured_on_its_own_grid():
    logits, masks = discs(12, size=10, dims=3)
    predictions = Prediction.batch(logits[:, 0] > 0, affine=np.diag([2.0, 2, 2, 1]))
    finer = np.array([[-1.0, 0, 0, 18.5], [0, 2, 0, 0], [0, 0, 2, 0], [0, 0, 0, 1]])
    calibrator = Calibrator(Volume(unit="mm3"))
    expected = calibrator.calibrate(predictions, masks).summary()
    truths = Prediction.batch(masks.repeat(2, 1)[:, ::-1], affine=finer)
    assert calibrator.calibrate(predictions, truths).summary() == expected


def replaced(values, item, at=7):
    return named([*values[:at], item, *values[at + 1 :]])


@pytest.mark.parametrize(
    ("prediction", "cause"),
    [
        (Prediction(LABELS[7, 1:], logits=LOGITS[7]), r"shape \(15, 16\), and its logits \(1, 16, 16\)"),
        (Prediction(logits=LOGITS[7, 0]), "even with a single channel"),
        (Prediction(logits=LOGITS[7] * np.nan), "NaN"),
        (Prediction(probabilities=LOGITS[7]), "give them as logits"),
        (Prediction(logits=LOGITS[7], image=LOGITS[7, :, 1:]), "on the mask's grid"),
        (Prediction(logits=LOGITS[7], members=[LABELS[7, 1:]]), "A member has the shape"),
        (Prediction(logits=LOGITS[7], spacing=(1, -1)), "positive number"),
        (Prediction(logits=LOGITS[7], affine=np.zeros((4, 4))), "invertible"),
        (Prediction(logits=LOGITS[7], affine=np.eye(4), spacing=2), "only the one that is right"),
        (Prediction(logits=LOGITS[7, :, 1:]), "not comparable"),
        (Prediction(logits=np.ones((1, 16, 16, 4))), "Area takes"),
        (Prediction(logits=LOGITS[7], image=LOGITS[7]), "an image"),
        (Prediction(5 * LABELS[7], logits=LOGITS[7].repeat(3, 0)), "label 5"),
        (LABELS[7], "do not both have logits"),
        (LOGITS[7, 0], "not a label map"),
        (LABELS[7, 0], "two or three spatial axes"),
        ("case7.nii", "It is a str"),
        (np.stack([~LABELS[7], LABELS[7]]), "argmax"),
    ],
)
def test_a_bad_prediction_is_named(prediction, cause):
    with pytest.raises(ValueError, match=f"'case7'.*{cause}") as caught:
        scores_of(replaced(PREDICTIONS, prediction), named(MASKS))
    assert "target=" not in str(caught.value)
    assert "forward=" not in str(caught.value)


@pytest.mark.parametrize(
    ("truth", "cause"),
    [
        (MASKS[7] * np.arange(16), "several labels"),
        (np.stack([MASKS[7]] * 5), "5 channels"),
        (np.inf, "infinities"),
        ("12", "it is a str"),
        ([1.0, 2.0], "2 numbers"),
        ({"aera": 12}, "name no metric"),
        (Prediction(logits=LOGITS[7]), "must have a mask"),
    ],
)
def test_a_bad_truth_is_named(truth, cause):
    with pytest.raises(ValueError, match=f"'case7'.*{cause}") as caught:
        scores_of(named(PREDICTIONS), replaced(MASKS, truth))
    assert "target=" not in str(caught.value)


BY_SITE = {"guarantee": Guarantee("site")}


@pytest.mark.parametrize(
    ("arguments", "settings", "cause"),
    [
        ((LABELS, MASKS, {"site": SITES[:28]}), BY_SITE, "28 rows, so there is none for the case 28"),
        ((LABELS, MASKS, {"site": SITES * 2}), {}, "60 rows, but there are 30 predictions"),
        ((LABELS, MASKS, {"site": [*SITES[:29], None]}), BY_SITE, "case 29.*'site' in the table is None"),
        ((LABELS, MASKS, {"centre": SITES}), BY_SITE, r"column 'site'.*\['centre'\]"),
        ((LABELS, MASKS), BY_SITE, "Pass table="),
        ((LABELS, MASKS, {"site": SITES, "age": [1]}), BY_SITE, "different lengths"),
        ((LABELS, MASKS), {"shift": Shift("class", "site")}, "column 'site'"),
        ((named(LABELS), MASKS, {"site": SITES}), BY_SITE, "No column .* names, 'case0'"),
        ((named(LABELS), MASKS, FRAME[:-1]), BY_SITE, "no row for the case 'case0'"),
        (
            (named(LABELS), MASKS, {"case": NAMES * 2, "site": SITES + SITES[::-1]}),
            BY_SITE,
            "rows for the case 'case0'",
        ),
        ((named(LABELS), MASKS, {"a": NAMES, "b": NAMES[::-1], "site": SITES}), BY_SITE, "in different rows"),
        ((LABELS, MASKS[:29]), {}, "the case 29 has none"),
        ((LABELS[:29], MASKS), {}, "the case 29 has no prediction"),
        ((named(LABELS), named(MASKS, "scan")), {}, "No name is in both"),
        ((LABELS, named(MASKS)), {}, "the predictions have none"),
        (([], []), {}, "no predictions"),
        ((LABELS, [None] * 30), {}, "No calibration case has a truth.*Give the true masks"),
        ((LABELS, MASKS), {"metric": Area(unit="mm2")}, "needs a pixel spacing.*case 0"),
        ((LABELS, MASKS), {"metric": Intensity()}, "case 0.*image="),
        ((LABELS, [2.5] * 30), {"metric": Count()}, "case 0.*cannot be 2.5"),
        ((LABELS, pixels(MASKS)), {"outline": Outline()}, "case 0.*needs true masks"),
    ],
)
def test_arguments_that_do_not_fit_are_refused_and_the_calibration_stays(arguments, settings, cause):
    calibrator = Calibrator().calibrate(LABELS, MASKS)
    beta, before = calibrator.beta, dict(vars(calibrator))
    vars(calibrator).update(settings)
    with pytest.raises(ValueError, match=cause):
        calibrator.calibrate(*arguments)
    vars(calibrator).update({key: before[key] for key in settings})
    assert calibrator.beta == beta


@pytest.mark.parametrize(
    ("predictions", "truths", "table", "cause"),
    [
        (30, 29, 30, "the case 29 has none"),
        (29, 30, 29, "the case 29 has no prediction"),
        (30, 30, 29, "none for the case 29"),
        (29, 29, 30, "the last is the case 28"),
    ],
)
def test_generators_of_uneven_lengths_are_refused_too(predictions, truths, table, cause):
    with pytest.raises(ValueError, match=cause):
        scores_of(iter(LABELS[:predictions]), iter(MASKS[:truths]), {"site": SITES[:table]})


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("predictions", "labels"), "read_masks"),
        ((PREDICTIONS[0], MASKS), "Give a list"),
        ((PREDICTIONS,), "truths are missing"),
        ((PREDICTIONS, FRAME), "whole DataFrame"),
        ((PREDICTIONS, MASKS, "cases.csv"), "DataFrame or a dict"),
    ],
)
def test_arguments_of_the_wrong_kind(arguments, cause):
    with pytest.raises(TypeError, match=cause):
        scores_of(*arguments)


def test_a_prediction_and_a_batch_refuse_what_contradicts_itself():
    with pytest.raises(ValueError, match="needs a mask"):
        Prediction(image=LOGITS[0])
    with pytest.raises(ValueError, match="not both"):
        Prediction(logits=LOGITS[0], probabilities=LOGITS[0])
    with pytest.raises(ValueError, match="different numbers of cases"):
        Prediction.batch(LABELS, logits=LOGITS[1:])


def test_it_holds_one_case_at_a_time():
    alive, most = weakref.WeakValueDictionary(), []

    def tracked(key, array):
        alive[key] = own = array.copy()
        return own

    def predictions():
        for row in range(30):
            most.append(len(alive))
            yield Prediction(tracked((row, 0), LABELS[row]), logits=tracked((row, 1), LOGITS[row]))

    calibrator = Calibrator({"area": Area(), "parts": Count()}, outline=Outline())
    calibrator.calibrate(predictions(), (tracked(row, mask) for row, mask in enumerate(MASKS)))
    assert max(most) == len(alive) == 0


def test_measurements_stand_for_the_arguments_under_any_promise():
    table = {"site": SITES}
    measured = pickle.loads(pickle.dumps(Calibrator(**BY_SITE).measure(PREDICTIONS, MASKS, table)))
    settings = {"alpha": 0.3, "guarantee": Guarantee("site", joint=True)}
    found = Calibrator(**settings).calibrate(measured[np.arange(30) % 3 > 0])
    old = [row for row in range(30) if row % 3]
    expected = Calibrator(**settings).calibrate(
        [PREDICTIONS[row] for row in old], MASKS[old], {"site": np.array(SITES)[old]}
    )
    assert_same(found.predict(measured[::3]), expected.predict(PREDICTIONS[::3], {"site": SITES[::3]}), rtol=0)
    assert found.test(measured[::3]) == expected.test(PREDICTIONS[::3], MASKS[::3], {"site": SITES[::3]})
    assert found.predict(measured[[3, -1]]).to_pandas()["case"].tolist() == ["3", "29"]


@pytest.mark.parametrize(
    "other",
    [{"metric": Diameter()}, {"case": "site"}, BY_SITE, {"outline": Outline()}, {"shift": Shift("class", "site")}],
)
def test_measurements_of_other_settings_are_refused(other):
    with pytest.raises(ValueError, match="other settings"):
        Calibrator(**other).calibrate(Calibrator().measure(PREDICTIONS, MASKS))


def test_measurements_refuse_what_they_cannot_do():
    measured = Calibrator().measure(PREDICTIONS)
    with pytest.raises(ValueError, match="have no truths"):
        Calibrator().calibrate(measured)
    with pytest.raises(TypeError, match="Pass them alone"):
        Calibrator().calibrate(PREDICTIONS, MASKS).predict(measured, {"site": SITES})
    with pytest.raises(TypeError, match="list of positions"):
        measured[3]
    with pytest.raises(IndexError):
        measured[[30]]


def test_scores_are_needed_if_they_calibrated_and_are_dropped_if_they_did_not():
    with_scores, without = (Calibrator().calibrate(each, MASKS) for each in (PREDICTIONS, LABELS))
    with pytest.raises(ValueError, match="'case0' has no logits"):
        with_scores.predict(named(LABELS))
    with pytest.raises(ValueError, match="these cases have none"):
        with_scores.predict(with_scores.measure(LABELS))
    for new in (PREDICTIONS, without.measure(PREDICTIONS)):
        assert_same(without.predict(new), without.predict(LABELS), rtol=0)


def test_images_on_one_side_alone_change_no_interval_but_cannot_serve_weights():
    with_images = scored(LOGITS, image=LOGITS)
    calibrators = [Calibrator().calibrate(each, MASKS) for each in (PREDICTIONS, with_images)]
    expected = calibrators[0].predict(PREDICTIONS)
    for found in (calibrators[0].predict(with_images), calibrators[1].predict(PREDICTIONS)):
        assert_same(found, expected, rtol=0)
        assert torch.equal(found["area"].typicality, expected["area"].typicality)
    with pytest.raises(ValueError, match="its image="):
        calibrators[1].adapt(PREDICTIONS)


def test_load_asks_for_a_metric_of_the_users_own_class():
    class Footprint(Area):
        name = "footprint"

    calibrator = Calibrator(Footprint()).calibrate(PREDICTIONS, MASKS)
    calibrator.save("state.json")
    with pytest.raises(ValueError, match=r"'footprint'.*metric="):
        Calibrator.load("state.json")
    assert Calibrator.load("state.json", metric=Footprint()).beta == calibrator.beta


def test_a_function_written_for_numpy_is_told_that_it_gets_a_tensor():
    with pytest.raises(ValueError, match=r"AttributeError.*mask\.numpy\(\)"):
        Calibrator(CustomMetric(lambda mask: mask.astype(float).sum(), unit="px")).calibrate(PREDICTIONS, MASKS)


def test_the_summary_says_when_its_beta_is_a_median_over_groups():
    grouped = Calibrator(alpha=0.2, guarantee=Guarantee("site")).calibrate(PREDICTIONS, MASKS, {"site": SITES})
    assert "median beta" in grouped.summary()
    assert "median beta" not in Calibrator().calibrate(PREDICTIONS, MASKS).summary()


def test_load_restores_every_setting_but_functions():
    def width(mask):
        return mask.any(0).sum()

    functions = {"width": CustomMetric(width, unit="px"), "twice": Derived(lambda area: 2 * area)}
    metrics = {
        "area": Area(1, unit="cm2", spacing=(0.5, 2.0), ignore_index=9),
        "parts": Count(min_size="0.5 mm2", connectivity=4, spacing=2.0),
        "across": Diameter(unit="mm", spacing="steps", in_plane=True),
        "brightest": Intensity(statistic="max", unit="SUV", channel=0),
    }
    guarantee = Guarantee("site", [0.01], joint=True, confidence=0.5)
    calibrator = Calibrator(metrics | functions, (0.2, 0.3), guarantee=guarantee, outline=Outline(1, 0.1))
    predictions, table = scored(LOGITS, image=LOGITS, spacing=7), {"site": SITES, "steps": [0.3] * 30}
    calibrator.calibrate(predictions, MASKS, table).save("state.json")
    with pytest.raises(ValueError, match=r"own function for 'width', 'twice'.*metric="):
        Calibrator.load("state.json")
    with pytest.raises(RuntimeError, match="other settings"):
        Calibrator.load("state.json", metric=functions | {"twice": Derived(lambda area: 3 * area)})
    loaded = Calibrator.load("state.json", metric=functions)
    assert (loaded.alpha, loaded.guarantee, loaded.outline) == (calibrator.alpha, guarantee, calibrator.outline)
    assert loaded.predict(predictions, table).to_pandas().equals(calibrator.predict(predictions, table).to_pandas())


@pytest.mark.parametrize("version", [1, 2, 3, 4])
@pytest.mark.parametrize("name", ["logits", "class_weights", "latent_weights"])
def test_the_callbacks_files_of_every_version_serve_plain_predictions(name, version):
    path, new, compass = FIXTURES / f"format_{version}" / f"{name}.json", cases(200, 6), callbacks()[name]
    compass.load(path)
    images = torch.stack([case["image"] for case in new])
    with tolerating():
        expected = compass.predict(model(dims_of(name)), loader(new))
        table = {"site": [case["site"] for case in new]}
        assert_same(Calibrator.load(path).predict(scored(model()(images), image=images), table), expected)


class OwnThreshold(Model):
    def predict_step(self, batch, batch_idx):
        return self(batch["image"]).sigmoid() > 0.3


@pytest.mark.parametrize(
    ("kind", "arguments", "cause"),
    [
        (Model, {"layer": LAYER}, "need the network"),
        *((Model, {"response": response}, "need the network") for response in ("tta", "endpoint", "envelope")),
        (OwnThreshold, {}, "threshold of its own"),
    ],
)
def test_a_calibration_that_needs_the_network_refuses_plain_predictions(kind, arguments, cause):
    with tolerating():
        compass = calibrated(kind(), **arguments)
        compass.save("state.json")
        for calibrator in (compass.calibrator, Calibrator.load("state.json")):
            assert calibrator.beta == compass.beta
            with pytest.raises(ValueError, match=cause):
                calibrator.predict(PREDICTIONS)


def test_what_is_asked_too_early_says_what_to_call():
    for ask in (lambda each: each.predict(LABELS), lambda each: each.beta, lambda each: each.save("state.json")):
        with pytest.raises(RuntimeError, match=r"Call (its )?calibrate first"):
            ask(Calibrator())


def test_to_pandas_names_what_to_install(monkeypatch):
    intervals = Calibrator().calibrate(LABELS, MASKS).predict(LABELS)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        intervals.to_pandas()


NUMBERED = dict(sorted((str(number), LABELS[number - 1]) for number in range(1, 31)))
FRAME = pandas.DataFrame({"case": range(1, 31), "area": pixels(MASKS).numpy()})


def test_a_series_is_matched_by_ids_that_are_numbers_and_row_numbers_are_not_taken_for_them():
    truths = scores_of(NUMBERED, FRAME.set_index("case")["area"])["area"].truth
    assert truths.tolist() == [FRAME["area"][int(name) - 1] for name in NUMBERED]
    for unclear in (FRAME["area"], FRAME["area"][::-1]):
        with pytest.raises(ValueError, match=r"to_dict.*to_list"):
            scores_of(NUMBERED, unclear)


@pytest.mark.parametrize("column", ["case", "Scan ID"])
def test_a_name_that_is_a_number_is_not_looked_up_among_the_weights(column):
    table = {column: range(1, 31), "weight": range(51, 81)}
    calibrator = Calibrator({"area": Area(), "per_kg": Derived(lambda area, weight: area / weight)})
    calibrator.calibrate(NUMBERED, {name: MASKS[int(name) - 1] for name in NUMBERED}, table)
    with pytest.raises(ValueError, match="'64'"):
        calibrator.predict({"64": LABELS[0]}, table)


def test_a_mask_in_a_mapping_is_never_measured_with_another_spacing_than_its_own():
    predictions = Prediction.batch(LABELS, spacing=(2, 2))
    alike = [{"area": each} for each in Prediction.batch(MASKS, spacing=(2, 2))]
    assert torch.equal(scores_of(predictions, alike, metric=Area(unit="mm2"))["area"].truth, 4 * pixels(MASKS))
    alike[7] = {"area": Prediction(MASKS[7], spacing=(1.3, 1.3))}
    with pytest.raises(ValueError, match=r"case 7 .* another grid"):
        scores_of(predictions, alike, metric=Area(unit="mm2"))


@pytest.mark.parametrize(("spacing", "cause"), [("pixl", "column 'pixl'"), (lambda batch: 0.5, "no batches")])
def test_a_metrics_spacing_is_never_passed_over(spacing, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        scores_of(
            Prediction.batch(LABELS, spacing=1), MASKS, {"pixel": [0.5] * 30}, metric=Area(unit="mm2", spacing=spacing)
        )

"""Each feature gives the same intervals through arrays, the callback and, where it has a flag, the command."""

import re
import shutil
from pathlib import Path

import lightning
import numpy as np
import pandas
import pytest
import torch
from saved import as_nnunet, balls, describe, labels_of, run, save, softmax_of
from toys import assert_same, loader, trainer

from lightning_compass import (
    Calibrator,
    CompassCallback,
    Count,
    CustomMetric,
    Derived,
    Diameter,
    Dice,
    Guarantee,
    Intensity,
    IntervalWriter,
    Outline,
    Prediction,
    Ratio,
    Shift,
    Surface,
    Volume,
    cohort_mean,
    join_intervals,
    read_masks,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*times as wide")

SPACING = (0.5, 1.0, 4.0)
OLD, NEW = range(44), range(44, 68)


def case_at(index, true, guess):
    return {
        "name": f"case_{index:02}",
        "scores": softmax_of(guess),
        "label": labels_of(true),
        "image": (100 * true + 10 * guess).astype(np.float32)[None],
        "site": ("north", "south")[index // 2 % 2],
        "patient": f"p{index // 2}",
        "visit": 1 + index % 2,
        "ratio": 1.0 + index % 3,
        "depth": guess,
    }


CASES = [case_at(index, *depths) for index, depths in enumerate(balls(68, (14, 12, 10)).values())]


def core():
    return Volume(2, unit="mL")


def both():
    return {"shell": Volume(1, unit="mL"), "core": core()}


def height(mask):
    return mask.any(0).any(0).sum()


SHAPES = {"volume": core(), "diameter": Diameter(2, unit="mm"), "surface": Surface(2, unit="mm2"), "count": Count(2)}
VISITS = {name: Volume(2, unit="mL", where={"visit": visit}) for name, visit in (("before", 1), ("after", 2))}
# The arguments in Python, and the command's flags.
FEATURES = {
    "one metric": ({"metric": {"core": core()}}, "--structures core"),
    "several": ({"metric": both(), "alpha": 0.2}, "--alpha 0,2"),
    "shapes": (
        {"metric": {f"core_{name}": each for name, each in SHAPES.items()}},
        f"--structures core --measure {','.join(SHAPES)}",
    ),
    "intensity": ({"metric": {"core": Intensity(2)}}, "--structures core --measure intensity"),
    "two rates": ({"metric": both(), "alpha": (0.05, 0.15)}, "--alpha 0,05:0.15"),
    "one side": ({"metric": both(), "alpha": (None, 0.1)}, "--alpha :0.1"),
    "groups": ({"metric": both(), "guarantee": Guarantee("site")}, "--group site"),
    "size bins": (
        {"metric": both(), "alpha": 0.2, "guarantee": Guarantee(size_bins=[0.15])},
        "--alpha 0.2 --size-bins 0.15",
    ),
    "joint": ({"metric": both(), "guarantee": Guarantee(joint=True)}, "--joint"),
    "confidence": ({"metric": both(), "guarantee": Guarantee(confidence=0.9)}, "--confidence 0.9"),
    "dice": ({"metric": {"core_volume": core(), "core_dice": Dice(2)}}, "--structures core --measure volume,dice"),
    "the default metric": ({}, None),
    "ratio and custom": ({"metric": {"ratio": Ratio(2, (1, 2)), "height": CustomMetric(height, unit="px")}}, None),
    "derived": ({"metric": both() | {"sum": Derived(lambda shell, core: shell + core, unit="mL")}}, None),
    "patients and visits": (
        {"metric": VISITS | {"change": Derived(lambda before, after: after - before)}, "case": "patient"},
        None,
    ),
}


class Saved(lightning.LightningModule):
    """Its network hands on the scores that lie in the batch."""

    def __init__(self):
        super().__init__()
        self.net = torch.nn.Identity()

    def validation_step(self, batch, index):
        pass

    test_step = validation_step


def batches(rows, cases=CASES):
    keys = ("name", "image", "label", "scores", "site", "patient", "visit", "ratio")
    return loader([{key: cases[row][key] for key in keys} | {"spacing": np.array(SPACING)} for row in rows], 7)


def callback(**arguments):
    return CompassCallback(
        forward=lambda module, batch: module.net(batch["scores"]), output="probabilities", **arguments
    )


def through_the_callback(arguments, cases=CASES, **options):
    compass = callback(**arguments, **options)
    loops = trainer(compass)
    loops.validate(Saved(), batches(OLD, cases), verbose=False)
    logged = loops.test(Saved(), batches(NEW, cases), verbose=False)[0]
    return compass, logged, join_intervals(loops.predict(Saved(), batches(NEW, cases)))


def arrays(rows, cases=CASES):
    """The predictions, the truths and the table."""
    own = [cases[row] for row in rows]
    predictions = [Prediction(probabilities=case["scores"], image=case["image"], spacing=SPACING) for case in own]
    table = {key: [case[key] for case in own] for key in ("site", "patient", "visit", "ratio")}
    return predictions, [case["label"] for case in own], table


def through_arrays(arguments, cases=CASES):
    calibrator = Calibrator(**arguments).calibrate(*arrays(OLD, cases))
    predictions, truths, table = arrays(NEW, cases)
    return calibrator, calibrator.test(predictions, truths, table), calibrator.predict(predictions, table)


@pytest.fixture(scope="module")
def _folders_once(tmp_path_factory):
    root, affine = tmp_path_factory.mktemp("study"), np.diag([*SPACING, 1])
    for folder, rows in (("old", OLD), ("new", NEW)):
        describe(root / folder)
        for case in (CASES[row] for row in rows):
            save(root / folder / f"{case['name']}.nii", labels_of(case["depth"]), affine)
            np.savez(root / folder / f"{case['name']}.npz", probabilities=as_nnunet(case["depth"]))
            save(root / "labels" / f"{case['name']}.nii", case["label"], affine)
            save(root / "images" / f"{case['name']}.nii", case["image"][0], affine)
    table = {"Case": [case["name"] for case in CASES]}
    table |= {key.title(): [case[key] for case in CASES] for key in ("site", "patient", "visit")}
    pandas.DataFrame(table)[::-1].to_csv(root / "cases.csv", index=False)
    return root


@pytest.fixture
def _folders(_folders_once):
    shutil.copytree(_folders_once, ".", dirs_exist_ok=True)


VALIDATION = "^ +(That|ICC|Of the misses|promised and)"


def lines_with(pattern, summary):
    """Without the remedy that each way in words for itself, and the doubt of repeated patients that a table raises."""
    lines = [line for line in summary.splitlines() if re.search(pattern, line)]
    return [line.partition(" To bound")[0].replace("find about", "find") for line in lines]


def assert_table_holds(intervals, path="table.csv"):
    written, expected = pandas.read_csv(path).fillna({"unit": ""}), intervals.to_pandas()
    columns = ["metric", "estimate", "lower", "upper", "unit", "alpha"]
    pandas.testing.assert_frame_equal(written[columns], expected[columns], rtol=1e-6, check_dtype=False)


@pytest.mark.usefixtures("_folders")
@pytest.mark.parametrize("feature", FEATURES)
def test_the_same_intervals(feature):
    arguments, flags = FEATURES[feature]
    compass, logged, expected = through_the_callback(arguments)
    calibrator, tested, found = through_arrays(arguments)
    assert all(each.width.isfinite().all() or feature == "one side" for each in found.values())
    assert_same(found, expected)
    assert_same(calibrator.scores, compass.scores)
    assert tested == pytest.approx(logged, rel=1e-5)
    for name, interval in found.items():
        assert torch.equal(interval.typicality, expected[name].typicality)
    dice_lines = lines_with("mean Dice", compass.summary().partition("COMPASS test")[0])
    assert dice_lines
    assert dice_lines == lines_with("mean Dice", calibrator.summary().partition("COMPASS test")[0])
    validation = lines_with(VALIDATION, compass.summary())
    assert validation == lines_with(VALIDATION, calibrator.summary())
    if flags is None:
        return

    summary = run(f"calibrate old labels --out state.json --table cases.csv --images images {flags}").out
    run("predict state.json new --out table.csv --table cases.csv --images images")
    assert_table_holds(found)
    printed = run("test state.json new labels --table cases.csv --images images").out
    assert dice_lines == lines_with("mean Dice", summary)
    assert sorted(validation) == sorted(lines_with(VALIDATION, printed))
    for name, interval in found.items():
        title = f"{name} ({interval.unit})" if interval.unit else name
        assert f"{title}: coverage {tested[f'compass/{name}/coverage']:.1%}" in printed
    from_the_commands_file = Calibrator.load("state.json").predict(
        read_masks("new", images="images"), pandas.read_csv("cases.csv")
    )
    assert_same(from_the_commands_file, found)


@pytest.mark.usefixtures("_folders")
@pytest.mark.parametrize("feature", ["several", "shapes", "intensity", "groups", "size bins", "joint", "confidence"])
@pytest.mark.parametrize("source", ["arrays", "folders"])
def test_the_command_opens_a_calibrators_file(feature, source):
    calibrator, _, expected = through_arrays(FEATURES[feature][0])
    if source == "folders":
        calibrator.calibrate(read_masks("old", images="images"), read_masks("labels"), pandas.read_csv("cases.csv"))
    calibrator.save("state.json")
    run("predict state.json new --out table.csv --table cases.csv --images images --report page.html")
    assert_table_holds(expected)
    assert Path("page.html").read_text("utf-8").count("<svg") == 6


@pytest.mark.usefixtures("_folders")
def test_the_command_joins_a_calibrators_patients_and_refuses_its_functions():
    calibrator, tested, expected = through_arrays({"metric": VISITS, "case": "patient"})
    calibrator.save("state.json")
    assert "--table" in run("predict state.json new --out table.csv", status=2).err
    run("predict state.json new --out table.csv --table cases.csv --images images")
    assert_table_holds(expected)
    assert pandas.read_csv("table.csv")["case"].tolist() == expected.to_pandas()["case"].tolist()
    printed = run("test state.json new labels --table cases.csv --images images").out
    assert f"after (mL): coverage {tested['compass/after/coverage']:.1%}" in printed
    through_arrays(FEATURES["derived"][0])[0].save("state.json")
    assert "Calibrator.load" in run("predict state.json new --out table.csv", status=2).err


@pytest.mark.usefixtures("_folders")
def test_masks_alone():
    labels = [case["scores"].argmax(0) for case in CASES]
    predictions = Prediction.batch(labels, image=[case["image"] for case in CASES], spacing=SPACING)
    calibrator = Calibrator(both()).calibrate(predictions[: len(OLD)], [CASES[row]["label"] for row in OLD])
    found = calibrator.predict(predictions[len(OLD) :])
    compass = CompassCallback(
        metric=both(), forward=lambda _, batch: batch["scores"].numpy().argmax(1), output="labels"
    )
    trainer(compass).validate(Saved(), batches(OLD), verbose=False)
    assert_same(compass.predict(Saved(), batches(NEW)), found)
    run("calibrate old labels --out state.json --masks-only --images images")
    run("predict state.json new --out table.csv --images images")
    assert_table_holds(found)
    through_arrays({"metric": both()})[0].save("state.json")
    run("predict state.json new --out table.csv --masks-only --images images")
    assert_table_holds(found)


@pytest.mark.usefixtures("_folders")
def test_outlines():
    arguments = {"metric": {"core": core()}, "outline": Outline(2), "guarantee": Guarantee("site")}
    compass, logged, _ = through_the_callback(arguments)
    calibrator, tested, found = through_arrays(arguments)
    assert tested == pytest.approx(logged, rel=1e-5)
    assert "compass/outline/outer_size/north" in tested
    expected = compass.predict(Saved(), batches(NEW))["outline"]
    assert (expected.outer != expected.inner).any()
    run("calibrate old labels --out state.json --structures core --group site --table cases.csv")
    run("predict state.json new --out table.csv --table cases.csv --outlines by_command")
    calibrator.save("own.json")
    run("predict own.json new --out table.csv --table cases.csv --outlines by_calibrator")
    for side in ("inner", "outer"):
        assert torch.equal(getattr(found["outline"], side), getattr(expected, side))
        for folder in ("by_command", "by_calibrator"):
            written = [each.mask > 0 for name, each in read_masks(folder).items() if name.endswith(side)]
            assert np.array_equal(written, getattr(expected, side))


@pytest.mark.filterwarnings("ignore:.*overlap too little")
@pytest.mark.parametrize(
    "shift",
    [Shift(), Shift("class", "site"), Shift({"north": 1, "south": 3}, "site"), Shift(lambda ratio: ratio, "ratio")],
)
def test_weights(shift):
    arguments = {"metric": core(), "shift": shift, "alpha": 0.2}
    compass, calibrator = through_the_callback(arguments)[0], through_arrays(arguments)[0]
    predictions, _, table = arrays(NEW[2:])
    assert calibrator.shift_p_value(predictions, table) == compass.shift_p_value(Saved(), batches(NEW[2:]))
    assert vars(calibrator.adapt(predictions, table)) == pytest.approx(vars(compass.adapt(Saved(), batches(NEW[2:]))))
    expected = compass.predict(Saved(), batches(NEW[2:]))
    assert_same(calibrator.predict(predictions, table), expected)
    calibrator.save("state.json")
    loaded = Calibrator.load("state.json", shift=shift if shift.kind == "function" else None)
    assert_same(loaded.predict(predictions, table), expected)


@pytest.mark.usefixtures("_folders")
def test_missing_truths():
    cases = [case | {"label": np.full_like(case["label"], 9)} if at % 5 == 0 else case for at, case in enumerate(CASES)]
    _, logged, expected = through_the_callback({"metric": {"core": Volume(2, unit="mL", ignore_index=9)}}, cases)
    cases = [case | {"label": None} if at % 5 == 0 else case for at, case in enumerate(CASES)]
    _, tested, found = through_arrays({"metric": {"core": core()}}, cases)
    assert_same(found, expected)
    assert tested == pytest.approx(logged, rel=1e-5)
    for case in CASES[::5]:
        Path(f"labels/{case['name']}.nii").unlink()
    run("calibrate old labels --out state.json --structures core --images images")
    run("predict state.json new --out table.csv --images images")
    assert_table_holds(found)


@pytest.mark.filterwarnings("ignore:.*repeat others")
@pytest.mark.parametrize("guarantee", [None, Guarantee("visit")])
def test_duplicates_and_readers(guarantee):
    """Each image comes twice. For a third of them the second reader draws another mask."""
    cases = [CASES[at // 2] | {"visit": 1 + at % 2} for at in range(len(CASES))]
    cases[1::6] = [case | {"label": np.minimum(case["label"] * 2, 2)} for case in cases[1::6]]
    arguments = {"metric": core(), "guarantee": guarantee, "alpha": 0.4}
    compass, logged, expected = through_the_callback(arguments, cases)
    calibrator, tested, found = through_arrays(arguments, cases)
    assert f"n = {len(OLD) // (1 if guarantee else 2)}," in calibrator.summary()
    assert_same(calibrator.scores, compass.scores)
    assert_same(found, expected)
    assert tested == pytest.approx(logged, rel=1e-5)


@pytest.mark.usefixtures("_folders")
def test_the_cohorts_mean_and_the_report():
    arguments = {"metric": {"core": core()}}
    (compass, _, expected), (calibrator, _, found) = through_the_callback(arguments), through_arrays(arguments)
    mean = cohort_mean(calibrator.scores["core"], found["core"])
    assert_same({"": mean}, {"": cohort_mean(compass.scores["core"], expected["core"])})
    run("calibrate old labels --out state.json --structures core")
    assert f"core: {float(mean.estimate):.4g} mL" in run("predict state.json new --out table.csv --cohort").out
    compass.report("callback.html", cohort=True)
    calibrator.report("arrays.html", cohort=True)
    pages = [Path(name).read_text("utf-8") for name in ("callback.html", "arrays.html")]
    pages = [page.partition("<h2>Calibration</h2>")[2].partition("</p>")[2] for page in pages]
    assert "The cohort's mean" in pages[0]
    assert pages[0] == pages[1]


def test_to_pandas_is_the_csv_file_whatever_predicted():
    compass = through_the_callback({"metric": both(), "alpha": (0.05, 0.1)})[0]
    returned = trainer(compass, IntervalWriter("table.csv")).predict(Saved(), batches(NEW))
    written = pandas.read_csv("table.csv", dtype={"case": str})
    predictions, _, table = arrays(NEW)
    for intervals in (
        join_intervals(returned),
        compass.predicted,
        compass.predict(Saved(), batches(NEW)),
        compass.calibrator.predict(predictions, table),
    ):
        assert isinstance(intervals, dict)
        pandas.testing.assert_frame_equal(intervals.to_pandas(), written)
    pandas.testing.assert_frame_equal(returned[1]["intervals"].to_pandas(), written[14:28].reset_index(drop=True))


def test_the_callbacks_calibrator_is_its_own_and_its_file_opens_with_no_settings():
    arguments = {"metric": SHAPES | {"ratio": Ratio(2, None)}, "guarantee": Guarantee("site", joint=True), "alpha": 0.3}
    compass, _, expected = through_the_callback(arguments)
    predictions, _, table = arrays(NEW)
    compass.save("state.json")
    assert_same(Calibrator.load("state.json").predict(predictions, table), expected)
    compass.calibrator.alpha = 0.2
    assert compass.alpha == 0.2
    assert compass.calibrator.summary() == compass.summary()
    assert_same(compass.calibrator.predict(predictions, table), compass.predict(Saved(), batches(NEW)))


def test_a_calibration_with_no_fingerprint_of_weights_does_not_serve_the_callback():
    through_arrays({"metric": core()})[0].save("state.json")
    compass = callback(metric=core())
    with pytest.raises(ValueError, match="no fingerprint"):
        compass.load("state.json")
    compass.calibrator.calibrate(*arrays(OLD))
    with pytest.raises(ValueError, match="no fingerprint"):
        trainer(compass).predict(Saved(), batches(NEW))
    trainer(compass).validate(Saved(), batches(OLD), verbose=False)
    assert "what forward= returns" in compass.summary()

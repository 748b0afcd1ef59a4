"""Folders as predictions and truths in Python."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest
from saved import (
    AFFINE,
    ML,
    as_nnunet,
    balls,
    calibrate,
    column,
    describe,
    labels_of,
    predict,
    save,
    sizes,
    softmax_of,
    study,
)
from toys import assert_same, tolerating

from lightning_compass import Calibrator, CompassWarning, Prediction, Volume, read_masks

pytestmark = pytest.mark.filterwarnings("ignore:.*names of cases that calibrated", "ignore:.*times as wide")


def core():
    return Calibrator({"core": Volume(2, unit="mL")})


def test_it_is_a_lazy_mapping_of_predictions():
    cases = study(probabilities=as_nnunet)
    Path("predictions/case_05.nii.gz").write_bytes(b"damaged")
    masks = read_masks("predictions")
    assert list(masks) == list(cases)
    case = masks["case_03"]
    assert isinstance(case, Prediction)
    assert np.array_equal(case.mask, labels_of(cases["case_03"][1]))
    assert np.array_equal(case.probabilities, softmax_of(cases["case_03"][1]))
    assert np.allclose(case.affine, AFFINE)
    assert read_masks("predictions", masks_only=True)["case_03"].probabilities is None
    with pytest.raises(ValueError, match=r"case_05\.nii\.gz is damaged"):
        core().calibrate(masks, read_masks("labels"))


def test_a_change_to_a_saved_prediction_is_refused_and_a_new_one_made_from_it_is_the_same():
    study(probabilities=as_nnunet)
    masks = read_masks("predictions")
    with pytest.raises(AttributeError, match="Make a new one"):
        masks["case_00"].mask = None
    with pytest.raises(ValueError, match="read-only"):
        masks["case_00"].mask[0] = 0
    copies = {
        name: Prediction(each.mask, probabilities=each.probabilities, affine=each.affine, spacing=each.spacing)
        for name, each in masks.items()
    }
    calibrator = core().calibrate(masks, read_masks("labels"))
    assert "2 predictions have no label: case_12, case_13" in calibrator.summary()
    assert_same(calibrator.predict(copies), calibrator.predict(masks), rtol=0)


def by_structure(cases):
    for name, depths in cases.items():
        for folder, depth in zip(("labels", "predictions"), depths, strict=True):
            for label, structure in enumerate(("shell", "core"), 1):
                save(f"{folder}/{name}/{structure}.nii.gz", labels_of(depth) == label)
    return cases


def test_files_for_each_structure_are_numbered_as_the_user_says():
    cases = by_structure(balls())
    with pytest.raises(ValueError, match=r"structures=\['core', 'shell'\]"):
        core().calibrate(read_masks("predictions"), read_masks("labels"))
    folders = [read_masks(folder, structures=["shell", "core"]) for folder in ("predictions", "labels")]
    calibrator = core().calibrate(*folders)
    assert calibrator.predict(folders[0])["core"].estimate.tolist() == pytest.approx([*sizes(cases).values()])
    with pytest.raises(ValueError, match="another structure would be measured"):
        calibrator.predict(read_masks("predictions", structures=["core", "shell"]))
    calibrator.save("state.json")
    predict()
    assert column("core") == pytest.approx(sizes(cases))
    shutil.copy("predictions/case_01/core.nii.gz", "predictions/case_01/shell.nii.gz")
    with pytest.raises(ValueError, match=r"case_01.*overlaps"):
        calibrator.predict(folders[0])


def test_named_labels_are_numbered_anew_and_folders_that_number_them_differently_are_refused():
    cases = study()
    describe("labels", {"background": 0, "core": 1, "shell": 2})
    for name, (true, _) in cases.items():
        save(f"labels/{name}.nii.gz", np.uint8([0, 2, 1])[labels_of(true)])
    with pytest.raises(ValueError, match=r"'shell' has the labels \[2\].*structures="):
        core().calibrate(read_masks("predictions"), read_masks("labels"))
    folders = [read_masks(folder, structures=["Shell", "core"]) for folder in ("predictions", "labels")]
    assert core().calibrate(*folders).scores["core"].truth.tolist() == pytest.approx([*sizes(cases, side=0).values()])
    with pytest.raises(ValueError, match="Choose from shell, core"):
        read_masks("predictions", structures=["liver"])


def regions(depth):
    return 1 / (1 + np.exp(-20 * np.stack([depth.T, depth.T - 0.2], dtype=np.float32)))


@pytest.mark.parametrize("layout", ["by structure", "regions"])
def test_the_commands_file_finds_its_structures_in_any_layout_and_refuses_what_cannot_hold_them(layout):
    if layout == "regions":
        cases = study(labels={"background": 0, "whole": [1, 2], "core": 2}, probabilities=regions)
    else:
        cases = by_structure(balls())
    calibrate(), predict()
    loaded = Calibrator.load("state.json")
    found = loaded.predict(read_masks("predictions"))
    pandas.testing.assert_frame_equal(found.to_pandas(), pandas.read_csv("table.csv"))
    assert loaded.test(read_masks("predictions"), read_masks("labels"))["compass/core/coverage"] == 1
    depth = cases["case_00"][1]
    with pytest.raises(ValueError, match=r"Give it read_masks"):
        loaded.predict([Prediction(probabilities=softmax_of(depth), affine=AFFINE)])


def test_the_commands_file_takes_label_maps_in_memory():
    cases = study()
    calibrate()
    loaded = Calibrator.load("state.json")
    predictions = {name: Prediction(labels_of(guess), affine=AFFINE) for name, (_, guess) in cases.items()}
    assert_same(loaded.predict(predictions), loaded.predict(read_masks("predictions")), rtol=0)
    loaded.test(predictions, {name: labels_of(true) for name, (true, _) in cases.items()})
    assert loaded.evaluation["core"].truth.tolist() == pytest.approx([*sizes(cases, side=0).values()])


def test_nnunets_ignore_label_is_no_structure():
    cases = study(labels={"background": 0, "shell": 1, "core": 2, "ignore": 3})
    shutil.copy("predictions/dataset.json", "labels")
    for name, (true, _) in cases.items():
        save(f"labels/{name}.nii.gz", np.where(true < -1, 3, labels_of(true)).astype("u1"))
    scores = Calibrator(Volume(unit="mL")).calibrate(read_masks("predictions"), read_masks("labels")).scores
    assert scores["volume"].truth.tolist() == pytest.approx([ML * (true > 0).sum() for true, _ in cases.values()])


def test_only_the_same_file_is_a_duplicate():
    study()
    for index in range(3):
        for folder in ("predictions", "labels"):
            os.symlink(f"case_0{index}.nii.gz", f"{folder}/link_{index}.nii.gz")
            shutil.copy(f"{folder}/case_0{index}.nii.gz", f"{folder}/copy_{index}.nii.gz")
    with pytest.warns(CompassWarning) as caught:
        summary = core().calibrate(read_masks("predictions"), read_masks("labels")).summary()
    assert len(caught) == 2
    for text in (summary, calibrate().out):
        assert "n = 15," in text
        assert "3 rows of the calibration data repeat others" in text
        assert "identical prediction and truth to an earlier case: 'copy_0', 'copy_1', 'copy_2'." in text


def test_a_patient_in_two_folds_is_refused():
    describe("result")
    for index, (name, (true, guess)) in enumerate(balls(20).items()):
        save(f"result/fold_{index % 2}/validation/{name}.nii.gz", labels_of(guess))
        save(f"labels/{name}.nii.gz", labels_of(true))
    masks = read_masks("result")
    assert "2 folds pooled" in core().calibrate(masks, read_masks("labels")).summary()
    table = {"case": list(masks), "patient": np.arange(20) // 2}
    with pytest.raises(ValueError, match="'0' of fold 1 is in fold 0"):
        Calibrator(case="patient").calibrate(masks, read_masks("labels"), table)


def test_another_structure_under_the_same_label_is_refused():
    study()
    cores, shells = (read_masks("predictions", structures=[name]) for name in ("core", "shell"))
    truths = dict.fromkeys(cores, 100.0)
    with pytest.raises(ValueError, match="'shell', and in an earlier case 'core'"):
        Calibrator().calibrate({**cores, "case_05": shells["case_05"]}, truths)
    calibrator = Calibrator().calibrate(cores, sizes(balls(), side=0, unit=1))
    with pytest.raises(ValueError, match="'shell', and in the calibration's 'core'"):
        calibrator.predict(shells)


def test_a_file_that_has_lost_its_header_gets_a_warning():
    cases = study()
    core().calibrate(read_masks("predictions"), read_masks("labels")).save("state.json")
    save("new/bare.nii.gz", labels_of(cases["case_00"][1]), np.eye(4))
    with pytest.warns(CompassWarning, match="bare.nii.gz has the 1 mm"):
        Calibrator.load("state.json").predict(read_masks("new"))


def test_a_bright_true_array_is_the_commands_one_structure():
    cases = balls()
    for name, (true, predicted) in cases.items():
        save(f"predictions/{name}.nii.gz", predicted > 0)
        save(f"labels/{name}.nii.gz", true > 0)
    calibrate()
    calibrator = Calibrator.load("state.json")
    calibrator.test(read_masks("predictions"), {name: np.uint8(255) * (true > 0) for name, (true, _) in cases.items()})
    assert calibrator.evaluation["foreground"].truth.tolist() == pytest.approx([*sizes(cases, [1, 2], 0).values()])


def test_the_command_gives_no_interval_for_a_part_of_a_patient():
    cases = study(balls(26))
    table = pandas.DataFrame({"case": list(cases), "patient": [f"p{row // 2}" for row in range(26)]})
    table.to_csv("cases.csv", index=False)
    with tolerating():
        Calibrator(core().metric, case="patient").calibrate(
            read_masks("predictions"), read_masks("labels"), table
        ).save("state.json")
    Path("predictions/case_03.nii.gz").write_bytes(b"damaged")
    assert "All scans of 'p1' are left out" in predict("--table cases.csv", status=1).err
    assert list(column("core")) == [f"p{number}" for number in range(13) if number != 1]

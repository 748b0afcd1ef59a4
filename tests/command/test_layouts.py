"""Which entries of a folder are cases, and how a path pattern states that."""

import json
import os
import re
import shutil
from pathlib import Path

import image_files as files
import nibabel
import numpy as np
import pandas
import pydicom
import pytest
from PIL import Image
from saved import (
    AFFINE,
    balls,
    calibrate,
    column,
    describe,
    labels_of,
    predict,
    run,
    save,
    sizes,
    stored,
    study,
    truths,
)

from lightning_compass import Calibrator, CompassWarning, Guarantee, Volume, read_masks

BIDS = "sub-{patient}/ses-{visit}/anat/*_dseg.nii.gz"
MASK = labels_of(balls()["case_00"][1])


def tree(predicted, true, count=14):
    """Each path has ``{at}``, or a ``{patient}`` with two of ``{visit}``."""
    cases = balls(count)
    for at, depths in enumerate(cases.values()):
        for path, depth in zip((true, predicted), depths, strict=True):
            save(path.format(at=at, patient=f"{at // 2:02}", visit=at % 2), labels_of(depth))
    return cases


def bids(count=14):
    path = "sub-{patient}/ses-{visit}/anat/sub-{patient}_ses-{visit}_dseg.nii.gz"
    return tree(f"predictions/{path}", f"labels/{path}", count)


def touch(path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text("text")


@pytest.mark.parametrize(
    ("entry", "make"),
    [
        ("case_20.mnc", touch),
        ("other.mnc", touch),
        ("other.nii.gz.part", touch),
        ("case_20.npz", touch),
        ("case_20.nii.gz.part", touch),
        ("case_20.hdr", touch),
        ("case_20.nii.gz", lambda path: os.symlink("absent", path)),
        ("case_20", os.mkdir),
        ("case_20", lambda path: save(f"{path}/core.nii.gz", MASK > 1)),
        ("contours.dcm", lambda path: files.other_dicom(path, pydicom.uid.RTStructureSetStorage)),
        ("1.2.3", lambda path: files.dicom_seg(path, {"core": MASK > 1}, np.eye(4))),
    ],
)
def test_a_case_that_cannot_be_read_is_named_and_fails(entry, make):
    study(), calibrate()
    make(f"predictions/{entry}")
    assert f"error: predictions/{entry}" in predict(status=1).err
    assert len(column("core")) == 14


@pytest.mark.parametrize(
    ("entry", "make"),
    [
        ("README.txt", touch),
        ("case_20.log", touch),
        ("class_weights.npy", touch),
        ("case_00_uncertainty.npz", touch),
        ("logs", lambda path: touch(f"{path}/run.log")),
        ("figures", lambda path: [touch(f"{path}/a.{ending}") for ending in ("png", "jpg")]),
        ("old", lambda path: save(f"{path}/case_00.nii.gz", MASK)),
        ("case_00.png", lambda path: Image.new("RGB", (9, 9), "red").save(path)),
        ("overview.png", lambda path: Image.new("RGB", (9, 9), "red").save(path)),
        ("case_00.mgz", lambda path: nibabel.save(nibabel.MGHImage(0 * MASK, AFFINE), path)),
    ],
)
def test_a_stray_entry_is_only_mentioned(entry, make):
    cases = study()
    make(f"predictions/{entry}")
    for done in (calibrate(), predict(), run("test state.json predictions labels")):
        assert f"note: not read in predictions: {entry}." in done.out
    assert column("core") == pytest.approx(sizes(cases))


def test_known_companions_need_no_word_and_other_formats_are_cases():
    study()
    for name in ("plans.json", "summary.json", "case_00.pkl", "preview_total.png", ".DS_Store", "Thumbs.db"):
        touch(f"predictions/{name}")
    nibabel.save(nibabel.Nifti1Pair(MASK, AFFINE), "predictions/case_20.img")
    nibabel.save(nibabel.MGHImage(MASK, AFFINE), "predictions/case_21.mgz")
    files.with_simpleitk("predictions/case_22.mhd", MASK, np.diag([0.5, 1, 4, 1]))
    assert "not read" not in calibrate().out + predict("--outlines outlines").out
    assert [column("core")[f"case_{at}"] for at in (20, 21, 22)] == pytest.approx([column("core")["case_00"]] * 3)
    assert nibabel.load("outlines/case_21_core_outer.nii.gz").affine == pytest.approx(AFFINE, abs=1e-5)


def test_a_scans_folder_without_masks_fails_as_a_prediction_and_is_a_missing_truth_as_a_label():
    for name, depths in balls().items():
        for folder, depth in zip(("labels", "predictions"), depths, strict=True):
            save(f"{folder}/{name}/core.nii.gz", depth > 0.2)
    Path("labels/case_03/core.nii.gz").unlink()
    touch("predictions/logs/run.log")
    out = calibrate().out
    assert "1 predictions have no label: case_03" in out
    assert "not read in predictions: logs." in out
    Path("predictions/failed").mkdir(), touch("predictions/case_20/statistics.json")
    for error in (calibrate(status=1).err, predict(status=1).err):
        assert "predictions/failed is empty" in error
        assert "predictions/case_20 has no mask" in error
    with pytest.warns(CompassWarning, match="2 cases are left out"):
        assert len(read_masks("predictions")) == 14


def test_a_label_that_cannot_be_read_fails():
    study()
    touch("labels/case_12.mnc")
    assert "labels/case_12.mnc" in calibrate(status=1).err


def test_a_name_that_is_not_utf_8_gets_its_row():
    cases = study()
    calibrate()
    try:
        os.rename(b"predictions/case_00.nii.gz", b"predictions/case_\xfc.nii.gz")
    except OSError:
        pytest.skip("this file system takes only UTF-8")
    Path("predictions/dataset.json").unlink()
    predict("--report page.html")
    assert column("core")["case_ü"] == pytest.approx(sizes(cases)["case_00"])


@pytest.mark.parametrize("inside", ["", "/postprocessed"])
def test_an_ensemble_of_configurations_pools_their_folds(inside):
    ensemble = f"results/ensembles/ensemble___T__P__2d___T__P__3d___0_1{inside}"
    tree(f"{ensemble}/case{{at}}.nii.gz", "labels/case{at}.nii.gz")
    assert "the promise is approximate" in calibrate(predictions=ensemble).out
    tree("results/T__P__2d/fold_{visit}/validation/case{at}.nii.gz", "labels/case{at}.nii.gz")
    assert "2 folds pooled" in calibrate(predictions=ensemble).out


@pytest.mark.parametrize(
    ("source", "is_told"),
    [("/raw/Dataset004/imagesTr/", True), ([["D:\\raw\\imagesTr\\a_0000.nii.gz"]], True), ("/raw/imagesTs", False)],
)
def test_predictions_of_nnunets_training_cases_are_told(source, is_told):
    study()
    arguments = {"list_of_lists_or_source_folder": source}
    Path("predictions/predict_from_raw_data_args.json").write_text(json.dumps(arguments))
    assert ("imagesTr" in calibrate().out) == is_told


def test_a_pattern_or_one_file_does_not_hide_nnunets_folds():
    describe("result")
    tree("result/fold_{visit}/validation/case{at}.nii.gz", "labels/case{at}.nii.gz")
    out = calibrate(predictions="result/fold_*/validation/{case}.nii.gz").out
    assert "2 folds pooled" in out
    assert "core" in out
    Path("result/fold_1").rename("result/fold_all")
    for path in ("result/fold_*/validation/{case}.nii.gz", "result/fold_all/validation/case1.nii.gz"):
        assert "were trained on" in calibrate(predictions=path, status=2).err


def test_a_bids_tree_is_read_by_the_pattern_that_the_error_proposes():
    cases = bids(26)
    for at in range(26):
        save(f"predictions/sub-{at // 2:02}/ses-{at % 2}/anat/sub-{at // 2:02}_ses-{at % 2}_T1w.nii.gz", MASK + at)
    pattern = re.search('"predictions/(.*?)" \\(26 cases', calibrate(status=2).err)[1]
    out = calibrate(predictions=f"predictions/{pattern}", labels=f"labels/{BIDS}").out
    assert truths("label_2") == pytest.approx([*sizes(cases, side=0).values()])
    assert "26 scans of 13 patients" in out
    assert "not read" not in out

    images = f"predictions/{BIDS.replace('dseg', 'T1w')}"
    options = f"--patients patient --measure intensity --structures core=2 --images {images}"
    assert "n = 13" in calibrate(options, f"labels/{BIDS}", f"predictions/{BIDS}").out
    predict("--report page.html", f"predictions/{BIDS}")
    assert "<figure" in Path("page.html").read_text()
    mean = (MASK[cases["case_03"][1] > 0.2] + 3).mean()
    assert column("core")["01_1"] == pytest.approx(mean)


def test_a_session_without_its_mask_fails():
    bids()
    calibrate(predictions=f"predictions/{BIDS}", labels=f"labels/{BIDS}")
    next(Path("predictions/sub-03/ses-1/anat").iterdir()).unlink()
    touch("predictions/participants.tsv")
    done = predict(predictions=f"predictions/{BIDS}", status=1)
    assert "predictions/sub-03/ses-1 has no anat/*_dseg.nii.gz" in done.err
    assert "not read in predictions: participants.tsv" in done.out


@pytest.mark.parametrize(
    "pattern",
    [
        "sub-*/ses-*/anat/*_dseg.nii.gz",
        "*/*/anat/sub-{patient}_ses-{visit}_dseg.nii.gz",
        "**/sub-{patient}_ses-{visit}_dseg.nii.gz",
        "**/sub-{patient}/ses-{visit}/anat/*.nii.gz",
    ],
)
def test_a_lost_session_fails_however_the_pattern_reaches_it(pattern):
    bids()
    calibrate(predictions=f"predictions/{BIDS}", labels=f"labels/{BIDS}")
    assert "not read" not in predict(predictions=f"predictions/{pattern}").out
    next(Path("predictions/sub-03/ses-1/anat").iterdir()).unlink()
    assert "predictions/sub-03/ses-1 has no" in predict(predictions=f"predictions/{pattern}", status=1).err
    assert len(column("label_1")) == 13


@pytest.mark.parametrize("name", ["9_seg.nii", "9_seg.nii.gz.part", "9_seg.mnc"])
def test_a_file_that_fits_a_pattern_but_for_its_ending_fails_at_any_depth(name):
    tree("predictions/{patient}/{visit}_seg.nii.gz", "labels/{patient}_{visit}.nii.gz")
    pattern = "predictions/{patient}/{visit}_seg.nii.gz"
    calibrate(predictions=pattern)
    save("predictions/03/other.nii", MASK), touch("predictions/03/0_seg.npz")
    shutil.copy("predictions/03/other.nii", f"predictions/03/{name}")
    done = predict(predictions=pattern, status=1)
    assert f"error: predictions/03/{name}" in done.err
    assert "not read in predictions: 03/other.nii." in done.out


def test_a_lost_case_needs_no_group_and_costs_no_other_its_row():
    bids(26)
    Path("sites.csv").write_text("patient,site\n" + "".join(f"{at},{at % 2}\n" for at in range(13)))
    for options in ("--group visit", "--group site --table sites.csv"):
        calibrate(options, f"labels/{BIDS}", f"predictions/{BIDS}")
        Path("predictions/sub-99").mkdir()
        assert "sub-99 has no" in predict("--table sites.csv", f"predictions/{BIDS}", status=1).err
        assert len(column("label_1")) == 26
        Path("predictions/sub-99").rmdir()


def test_cases_need_no_numbers_in_their_names_to_be_missed():
    study(), calibrate()
    save("flat/north.nii.gz", MASK), save("flat/south.nii.gz", MASK)
    files.imagej_tiff("flat/east.tif", MASK, AFFINE)
    assert list(read_masks("flat")) == ["east", "north", "south"]
    for path in ("north/core", "north/shell", "south/core", "south/shell", "east/ct"):
        save(f"nested/{path}.nii.gz", MASK > 1)
    for path in ("nested", "nested/{case}/core.nii.gz"):
        assert "error: nested/east has no" in predict(predictions=path, status=1).err


@pytest.mark.parametrize("path", ["case{at}/masks/x{at}.nii.gz", "case{at}/1.{at}.5/2.{at}/1-1.nii.gz"])
def test_a_proposed_pattern_has_no_more_fields_than_tell_the_cases_apart(path):
    cases = tree("predictions/case{at}.nii.gz", f"labels/{path}")
    if "masks" in path:
        tree(*["labels/case{at}/images/x{at}.nii.gz"] * 2)
    calibrate(labels=re.search('"(.*?)"', calibrate(status=2).err)[1])
    assert truths("label_2") == pytest.approx([*sizes(cases, side=0).values()])


def test_files_that_repeat_their_folders_name_get_a_pattern():
    cases = tree("predictions/B-{at}-000.nii.gz", "labels/B-{at}-000/B-{at}-000-seg.nii.gz")
    for kind in ("t1c", "t1n", "t2f", "t2w"):
        tree(*[f"labels/B-{{at}}-000/B-{{at}}-000-{kind}.nii.gz"] * 2)
    calibrate(labels=re.search('"(.*?)"', calibrate(status=2).err)[1])
    assert truths("label_2") == pytest.approx([*sizes(cases, side=0).values()])


def test_a_label_map_in_each_cases_folder_is_read_by_the_pattern_that_the_error_proposes():
    cases = tree("predictions/case_{at}.nii.gz", "labels/case_{at}/segmentation.nii.gz")
    tree("labels/case_{at}/imaging.nii.gz", "labels/case_{at}/imaging.nii.gz")
    pattern = re.search('"(.*?)"', calibrate("--structures shell=1,core=2", status=2).err)[1]
    assert pattern == "labels/{case}/segmentation.nii.gz"
    calibrate("--structures shell=1,core=2", labels=pattern)
    assert truths("core") == pytest.approx([*sizes(cases, side=0).values()])


def test_names_that_differ_by_their_prefixes_and_suffixes_get_two_patterns():
    cases = tree("predictions/pred_{at}.nii.gz", "labels/{at}_gt.nii")
    predictions, labels = re.findall('"(.*?)"', calibrate(status=2).err)
    calibrate(predictions=predictions, labels=labels)
    assert truths("label_2") == pytest.approx([*sizes(cases, side=0).values()])


def test_predictions_and_labels_may_share_a_folder_and_order_their_fields_differently():
    cases = tree("all/{patient}_{visit}_seg.nii.gz", "all/{visit}-{patient}-truth.nii.gz")
    patterns = {"predictions": "all/{patient}_{visit}_seg.nii.gz", "labels": "all/{visit}-{patient}-truth.nii.gz"}
    calibrate("--structures core=2", **patterns)
    right = [*sizes(cases, side=0).values()]
    assert truths("core") == pytest.approx(right)
    calibrator = Calibrator(Volume(2, unit="mL")).calibrate(*map(read_masks, patterns.values()))
    assert calibrator.scores["volume"].truth.tolist() == pytest.approx(right)


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("d/{a}/{b}.nii", ["x_p_q", "x_r", "y_y"]),
        ("d/{a}/{a}.nii", ["y"]),
        ("d/**/{b}.nii", ["p_q", "r", "s", "y"]),
        ("d/x/*.nii", ["p_q", "r"]),
        ("d/x/{case}", ["p_q", "r"]),
        ("d/x/r.nii", ["r"]),
        ("d/{odd}[1]", ["s"]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*cases are left out")
def test_what_a_pattern_matches(pattern, names):
    for path in ("x/p_q", "x/r", "y/y", "{odd}[1]/deeper/s"):
        save(f"d/{path}.nii", MASK)
    if "odd" in pattern:
        pattern += "/deeper/{case}.nii"
    assert list(read_masks(pattern)) == names


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("d/{case}/*.nii", "are both the case 'x'"),
        ("d/x/{a}_{b}.nii", "in two ways"),
        ("d/{case/*.nii", "a brace"),
        ("d/{case}.nrrd", r'No mask fits.*"d/x/\{case\}\.nii"'),
    ],
)
def test_a_pattern_that_does_not_settle_the_cases_is_refused(pattern, cause):
    save("d/x/p_q_r.nii", MASK), save("d/x/s.nii", MASK)
    with pytest.raises(ValueError, match=cause):
        read_masks(pattern)


def test_one_file_is_an_input():
    cases = study()
    for name in cases:
        save(f"images/{name}.nii", MASK + 1.5)
    calibrate("--measure volume,intensity-max --images images")
    save("elsewhere.nii", 0 * MASK + 7)
    predict("--images elsewhere.nii", "predictions/case_13.nii.gz")
    assert column("core_volume") == pytest.approx({"case_13": sizes(cases)["case_13"]})
    assert column("core_intensity-max") == {"case_13": 7}
    assert "taken for cases" in predict("--outlines predictions", "predictions/case_13.nii.gz", status=2).err
    shutil.copy("labels/case_00.nii.gz", "truth.nii.gz")
    assert "n = 1" in run("test state.json predictions/case_00.nii.gz truth.nii.gz").out


def test_a_patterns_fields_are_columns_and_a_table_is_joined_on_them():
    bids(26)
    folders = [read_masks(f"{folder}/{BIDS}") for folder in ("predictions", "labels")]

    def groups(group, table=None):
        calibrator = Calibrator(Volume(2), 0.2, guarantee=Guarantee(group=group))
        calibrator.calibrate(*folders, table).save("state.json")
        return dict(stored().calibration.group_sizes)

    assert groups("visit") == {"0": 13, "1": 13}
    predict(predictions=f"predictions/{BIDS}")
    by_scan = pandas.DataFrame(
        {"visit": np.arange(26) % 2, "patient": np.arange(26) // 2, "site": [*"A" * 9, *"B" * 17]}
    )
    assert groups("site", by_scan[::-1]) == {"A": 9, "B": 17}
    assert groups("site", {"case": list(folders[0]), "site": by_scan["site"]}) == {"A": 9, "B": 17}
    assert groups("site", by_scan[::2].drop(columns="visit")) == {"A": 10, "B": 16}
    with pytest.raises(ValueError, match="no row with"):
        groups("site", by_scan[1:])
    whole_patients = Calibrator(Volume(2), case="patient").calibrate(*folders)
    assert len(whole_patients.scores["volume"].truth) == 13

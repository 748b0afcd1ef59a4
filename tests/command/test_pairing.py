"""Laying labels, images and probabilities beside their predictions: by name, by unit and by place."""

import json
import shutil
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
from PIL import Image
from saved import (
    AFFINE,
    as_nnunet,
    balls,
    calibrate,
    column,
    describe,
    labels_of,
    predict,
    save,
    sizes,
    stored,
    study,
    truths,
)


def test_slicers_segments_are_matched_by_name_in_whatever_order_they_were_drawn():
    cases = study()
    shutil.rmtree("labels"), Path("labels").mkdir()
    for index, (name, (true, _)) in enumerate(cases.items()):
        shell, core = (1, 2) if index % 2 else (2, 1)
        header = {"space": "RAS", "space directions": AFFINE[:3, :3].T, "space origin": AFFINE[:3, 3]}
        for at, (structure, label) in enumerate({"Shell": shell, "Core": core}.items()):
            header |= {f"Segment{at}_Name": structure, f"Segment{at}_LabelValue": label}
        nrrd.write(f"labels/{name}.seg.nrrd", np.uint8([0, shell, core])[labels_of(true)], header)
    calibrate()
    assert truths("core") == pytest.approx([*sizes(cases, side=0).values()])


def test_the_labels_names_count_when_the_predictions_have_none_and_ignore_is_no_structure():
    cases = study(labels=None)
    describe("labels", {"background": 0, "core": 1, "shell": 2, "ignore": 3})
    for name, (true, _) in cases.items():
        save(f"labels/{name}.nii.gz", np.where(true < -1, 3, np.uint8([0, 2, 1])[labels_of(true)]).astype("u1"))
    calibrate("--structures shell=1,core=2")
    assert truths("core") == pytest.approx([*sizes(cases, side=0).values()])
    calibrate()
    assert [*stored().calibration.scores] == ["label_1", "label_2"]


def test_a_thin_label_of_a_picture_is_no_grey_edge():
    def write(path, labels):
        Image.fromarray(np.uint8([0, 128, 255])[labels]).save(path)

    cases = study(balls(shape=(16, 16)), write, ".png", {"background": 0, "shell": 128, "core": 255})
    calibrate(), predict()
    assert column("shell") == sizes(cases, 1, unit=1)


def test_an_empty_masks_probabilities_are_turned_back_as_its_reader_says():
    cases = study(probabilities=lambda depth: as_nnunet(depth[::-1]))
    described = json.loads((path := Path("predictions/dataset.json")).read_text())
    path.write_text(json.dumps(described | {"overwrite_image_reader_writer": "NibabelIOWithReorient"}))
    faint = (depth := cases["case_13"][1]) - depth.max() - 1e-3
    save("predictions/case_13.nii.gz", labels_of(faint))
    np.savez("predictions/case_13.npz", probabilities=as_nnunet(faint[::-1]))
    calibrate(), predict("--outlines outlines")
    assert nibabel.load("outlines/case_13_shell_outer.nii.gz").get_fdata().flat[faint.argmax()]


def test_an_image_that_misses_a_part_of_the_structure_is_named():
    for name in study():
        save(f"images/{name}.nii.gz", np.full((20, 16, 7 if name == "case_03" else 12), 100.0))
    assert "case_03.nii.gz covers only a part" in calibrate("--measure intensity --images images", status=1).err


def test_a_label_of_another_shape_needs_a_header_unless_1_mm_fits():
    cases = study(write=lambda path, labels: save(path, labels, np.diag([1.0, 1, 2, 1])))
    save("labels/case_00.nii.gz", labels_of(cases["case_00"][0]).repeat(2, 2), np.eye(4))
    save("labels/case_01.nii.gz", labels_of(cases["case_01"][0]).T, np.eye(4))
    assert "case_01.nii.gz has the 1 mm" in calibrate(status=1).err
    assert truths("core")[0] == pytest.approx(sizes(cases, side=0)["case_00"])


def test_labels_in_microns_lie_over_predictions_in_millimetres():
    cases = study()
    calibrate()
    right = stored().calibration.outlines["core"].upper
    for name, (true, _) in list(cases.items())[:12]:
        image = nibabel.Nifti1Image(labels_of(true), np.diag([1000, 1000, 1000, 1]) @ AFFINE)
        image.header.set_xyzt_units("micron")
        nibabel.save(image, f"labels/{name}.nii.gz")
    calibrate()
    assert stored().calibration.outlines["core"].upper.tolist() == right.tolist()


def test_a_copy_of_the_labels_is_not_taken_for_a_perfect_network():
    study()
    assert "equals its truth" not in calibrate().out
    shutil.copytree("labels", "copy")
    assert "Every estimate equals its truth" in calibrate(predictions="copy").out


def test_a_scans_folder_may_hold_a_preview_but_the_outlines_may_not_pass_for_a_scan():
    cases = balls()
    for name, depths in cases.items():
        for folder, depth in zip(("labels", "predictions"), depths, strict=True):
            save(f"{folder}/{name}/core.nii.gz", depth > 0.2)
        Image.new("RGB", (8, 8), "red").save(f"predictions/{name}/preview_total.png")
    calibrate(), predict()
    assert column("core") == pytest.approx(sizes(cases))
    assert "would be taken for cases" in predict("--outlines predictions/outlines", status=2).err


def test_a_column_named_label_may_hold_a_diagnosis():
    cases = study(write=lambda path, labels: save(path, labels == 2), labels=None)
    right = sizes(cases, side=0)
    Path("values.csv").write_text("case,label,volume\n" + "".join(f"{k},benign,{v:.4f}\n" for k, v in right.items()))
    calibrate(labels="values.csv")
    assert truths("foreground") == pytest.approx([*right.values()])

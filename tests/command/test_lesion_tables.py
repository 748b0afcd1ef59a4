"""The command's flags for lesions."""

import re
import shlex
from pathlib import Path

import image_files as files
import nibabel
import numpy as np
import pandas as pd
import pytest
from manual import blocks
from PIL import Image
from saved import AFFINE, ML, as_nnunet, calibrate, column, describe, predict, run, save, study
from spots import masks_of, parts
from test_report import text_of
from toys import tolerating

from lightning_compass import Calibrator, Diameter, Lesions, Volume, read_masks

PREDICTED, TRUE = masks_of(16, shape=(14, 12, 8))
WITH_LESIONS = "--structures lesion=any --lesions --alpha 0.2"


def graded_study(write=save, ending=".nii.gz", predicted=PREDICTED, truths=TRUE):
    """The true masks give each scan's lesions a grade, and the network only marks them."""
    for folder in ("predictions", "labels"):
        Path(folder).mkdir()
    for index, (mask, true) in enumerate(zip(predicted, truths, strict=True)):
        write(f"predictions/case{index}{ending}", mask.astype(np.uint8))
        write(f"labels/case{index}{ending}", np.uint8(true * (2 + index % 3)))


def test_the_table_and_the_test_equal_the_cores():
    graded_study()
    summary = calibrate(f"{WITH_LESIONS} --min-size 0,006mL --measure count,diameter").out
    assert "parts of at least 0.006 mL" in summary
    assert (
        "not about the share of a table's rows" in predict("--lesions lesions.csv --workers 2 --report page.html").out
    )

    lesions = Lesions({"volume": Volume(unit="mL"), "diameter": Diameter(unit="mm")}, min_size=3)
    with tolerating(""):
        calibrator = Calibrator(alpha=0.2, lesions=lesions).calibrate(read_masks("predictions"), read_masks("labels"))
        expected = calibrator.predict({f"case{at}": read_masks("predictions")[f"case{at}"] for at in range(16)})
        logged = calibrator.test(read_masks("predictions"), read_masks("labels"))
        loaded = Calibrator.load("state.json").predict(read_masks("predictions"))
    table = pd.read_csv("lesions.csv")
    pd.testing.assert_frame_equal(table, expected["lesions"].to_pandas(), check_dtype=False)
    assert len(loaded["lesions"]) == len(table) / 2
    sizes = [ML * len(part) for mask in PREDICTED for part in parts(mask, 3)]
    assert table.query("metric == 'volume'").estimate.tolist() == pytest.approx(sizes)
    centres = nibabel.affines.apply_affine(AFFINE, table[["i", "j", "k"]])
    assert table[["x_mm", "y_mm", "z_mm"]].to_numpy() == pytest.approx(centres, abs=1e-5)
    assert list(column("missed_lesions", "upper").values()) == expected["missed_lesions"].upper.tolist()
    assert "Lesion volume (mL) Lower Upper diameter (mm)" in text_of()

    printed = run("test state.json predictions labels").out
    assert f"volume (mL): coverage {logged['compass/lesions/volume/coverage']:.1%}" in printed
    assert f"false: {logged['compass/lesions/false_share']:.1%}" in printed
    assert f"missed: {logged['compass/lesions/missed_share']:.1%}" in printed


def with_affine(write):
    return lambda path, labels: write(path, labels, AFFINE * np.eye(4))


@pytest.mark.parametrize("has_many", [False, True])
@pytest.mark.parametrize(
    ("ending", "write"),
    [
        (".nii.gz", save),
        (".nrrd", with_affine(files.with_simpleitk)),
        (".mha", with_affine(files.with_simpleitk)),
        (".tif", lambda path, labels: files.imagej_tiff(path, labels, np.diag([0.5, 1, 4, 1]))),
        (".png", lambda path, labels: Image.fromarray(labels).save(path)),
    ],
)
def test_the_numbered_map_matches_the_table_in_every_format(ending, write, has_many):
    shape = (40, 36) if ending == ".png" else (16, 14, 12)
    predicted, truths = masks_of(6, shape=shape)
    if has_many:  # more than a byte can number
        predicted[0] = np.zeros(shape, dtype=bool)
        predicted[0][(slice(None, None, 2),) * len(shape)] = True
    graded_study(write, ending, predicted, truths)
    calibrate(WITH_LESIONS)
    predict("--lesions lesions.tsv --lesion-maps maps")
    rows = pd.read_csv("lesions.tsv", sep="\t").query("case == 'case0'")
    numbered, own = read_masks("maps")["case0_lesion_numbers"], read_masks("predictions")["case0"]
    assert np.array_equal(numbered.mask > 0, own.mask > 0)
    assert np.array_equal(numbered.affine, own.affine)
    assert (len(rows) > 255) == has_many
    centres = [np.argwhere(numbered.mask == number).mean(0) for number in rows.lesion]
    assert rows[list("ijk"[: len(shape)])].to_numpy() == pytest.approx(np.array(centres))


def test_probabilities_narrow_and_masks_only_does_without_them():
    study(probabilities=as_nnunet)
    tables = {}
    for flags in (("", ""), ("", "--masks-only"), ("--masks-only", "")):
        calibrate(f"--structures core --lesions {flags[0]}")
        predict(f"--lesions lesions.csv {flags[1]}")
        tables[flags] = pd.read_csv("lesions.csv")
    pd.testing.assert_frame_equal(tables["", "--masks-only"], tables["--masks-only", ""])
    assert tables["", ""].estimate.tolist() == pytest.approx(list(column("core").values()))
    assert not tables["", ""].upper.equals(tables["--masks-only", ""].upper)


def test_true_masks_may_number_the_structure_in_their_own_way():
    describe("predictions", {"background": 0, "liver": 1, "lesions": 2})
    describe("labels", {"background": 0, "lesions": 1, "liver": 2})
    for index, mask in enumerate(PREDICTED):
        save(f"predictions/case{index}.nii.gz", np.uint8(1 + mask))
        save(f"labels/case{index}.nii.gz", np.uint8(2 - mask))
    calibrate("--structures lesions --lesions")
    predict("--lesions lesions.csv")
    table = pd.read_csv("lesions.csv")
    assert table.upper.tolist() == pytest.approx([ML * len(part) for mask in PREDICTED for part in parts(mask)])
    assert column("lesions_volume")  # the name "lesions" is taken


@pytest.mark.parametrize("name", ["lesions.csv", "lesions.xlsx"])
def test_names_stay_text_and_only_a_table_of_lesions_is_replaced(name):
    graded_study()
    calibrate(WITH_LESIONS)
    Path("predictions/case0.nii.gz").rename("predictions/=1+1.nii.gz")
    predict(f"--lesions {name}")
    predict(f"--lesions {name}")
    table = pd.read_csv(name) if name.endswith("csv") else pd.read_excel(name)
    assert ("'=1+1" if name.endswith("csv") else "=1+1") in set(table.case)
    Path("table.csv").rename("mine.csv")
    assert "no table of lesions" in predict("--lesions mine.csv", status=2).err
    assert "two outputs" in predict("--lesions table.csv", status=2).err
    assert "would be taken for cases" in predict("--lesion-maps predictions", status=2).err
    assert not Path("table.csv").exists()


def test_a_report_with_pictures_and_a_cohort_leaves_the_missed_count_out_of_those():
    graded_study()
    calibrate(WITH_LESIONS)
    Path("new").mkdir()
    for index, mask in enumerate(masks_of(8, seed=1, shape=(14, 12, 8))[0]):
        save(f"new/new{index}.nii.gz", mask)
        save(f"images/new{index}.nii.gz", np.float32(mask))
    printed = predict("--cohort --report page.html --images images", predictions="new").out
    assert "  lesion: " in printed
    assert "missed_lesions" not in printed
    assert "Dice" not in printed
    captions = re.findall("<figcaption>(.*?)</figcaption>", Path("page.html").read_text("utf-8"))
    assert len(captions) >= 6
    assert all(". lesion: " in caption for caption in captions)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--lesions", "needs one structure.*--structures lesion=any"),
        ("--structures cells=objects --lesions", "--structures cells=any"),
        ("--min-size 3", "Pass --lesions too"),
        (f"{WITH_LESIONS} --min-size big", "--min-size cannot be read"),
        (f"{WITH_LESIONS} --min-size 1,000", "thousands or decimals"),
        (f"{WITH_LESIONS} --min-size 0.5", "Give a unit"),
        (f"{WITH_LESIONS} --min-size 3mm2", "must be a volume"),
        (f"{WITH_LESIONS} --joint", "Drop joint"),
        (f"{WITH_LESIONS} --confidence 0.9", "Drop confidence"),
    ],
)
def test_calibrate_refuses(flags, message):
    graded_study()
    assert re.search(message, calibrate(flags, status=2).err)
    assert not Path("state.json").exists()


def test_a_table_of_truths_a_plain_calibration_and_a_later_joint_promise_are_refused():
    graded_study()
    Path("volumes.csv").write_text("case,volume (mL)\n" + "".join(f"case{at},{at}\n" for at in range(16)))
    assert "Lesions need the true masks" in calibrate(WITH_LESIONS, labels="volumes.csv", status=2).err
    calibrate("--structures lesion=any")
    assert "Calibrate again with --lesions" in predict("--lesions lesions.csv", status=2).err
    calibrate(WITH_LESIONS)
    assert "Drop joint" in predict("--joint", status=2).err


@pytest.mark.slow
def test_the_manuals_two_commands_on_real_prostate_lesions(data_root):
    for index, path in enumerate(sorted((data_root / "picai" / "lesions").iterdir())[:60]):
        for folder, target in {"predictions": path, "labels": path.parents[1] / "lesion_labels" / path.name}.items():
            link = Path(folder if index < 50 else f"new_{folder}", path.name)
            link.parent.mkdir(exist_ok=True)
            link.symlink_to(target.resolve())
    commands = blocks("guides/lesions.md", "sh")[0].replace("study/calibration/", "").replace("study/new/", "new_")
    lines = commands.replace("\\\n", "").splitlines()
    assert len(lines) == 2
    for line in lines:
        run(shlex.join(shlex.split(line)[1:]))
    expected = []
    for path in sorted(Path("new_predictions").iterdir()):
        scan = nibabel.load(path)
        voxel = abs(np.linalg.det(scan.affine))
        expected += [voxel * len(part) / 1000 for part in parts(np.asarray(scan.dataobj) > 0, 10 / voxel)]
    assert pd.read_csv("lesions.csv").query("metric == 'volume'").estimate.tolist() == pytest.approx(expected, 1e-4)

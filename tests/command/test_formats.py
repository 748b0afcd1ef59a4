"""Each kind of image file, whole and damaged."""

import gzip
import subprocess
import sys
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
from PIL import Image
from saved import ML, balls, calibrate, column, labels_of, predict, run, save, sizes, study
from toys import Model, calibrated

from lightning_compass import CompassCallback


def with_itk(path, labels):
    image = SimpleITK.GetImageFromArray(labels.T.astype(np.int16))
    image.SetSpacing((0.5, 1, 4))
    SimpleITK.WriteImage(image, path)


def as_frames(path, labels):
    first, *others = map(Image.fromarray, labels.T)
    first.save(path, save_all=True, append_images=others)


def in_microns(path, labels):
    image = nibabel.Nifti1Image(labels[..., None].astype(">f4"), np.diag([500, 1000, 4000, 1]))
    image.header.set_xyzt_units("micron")
    nibabel.save(image, path)


@pytest.mark.parametrize(
    ("ending", "write", "unit"),
    [
        (".nrrd", with_itk, "mL"),
        (".mha", with_itk, "mL"),
        (".nii", in_microns, "mL"),
        (".nrrd", lambda path, labels: nrrd.write(path, labels, {"spacings": [0.5, 1, 4]}), "mL"),
        (".nrrd", nrrd.write, "voxels"),
        (".tif", as_frames, "voxels"),
        (".nii.gz", lambda path, labels: save(path, labels, None), "voxels"),
    ],
)
def test_volumes(ending, write, unit):
    cases = study(write=write, ending=ending)
    assert ("state no spacing" in calibrate().out) == (unit == "voxels")
    predict()
    assert column("core") == pytest.approx(sizes(cases, unit=ML if unit == "mL" else 1))
    assert column("core", "unit")["case_00"] == unit


@pytest.mark.parametrize(
    ("mode", "ending"), [("1", "png"), ("L", "png"), ("RGBA", "png"), ("L", "tif"), ("RGB", "jpg")]
)
def test_bright_pictures_are_one_structure(mode, ending):
    cases = balls(shape=(64, 48))
    Path("predictions").mkdir(), Path("labels").mkdir()
    for name, (true, guess) in cases.items():
        Image.fromarray(guess > 0).convert(mode).save(f"predictions/{name}.{ending}", quality=90)
        Image.fromarray((true > 0).astype(np.uint8)).save(f"labels/{name}.png")
    calibrate(), predict()
    assert column("foreground") == sizes(cases, [1, 2], unit=1)
    assert column("foreground", "unit")["case_00"] == "px"


def test_pictures_with_nnunets_probabilities():
    from saved import softmax_of

    def write(path, labels):
        Image.fromarray(labels).save(path)

    cases = study(balls(shape=(40, 40)), write, ".png", probabilities=lambda depth: softmax_of(depth)[:, None])
    assert "spreads from their probabilities" in calibrate().out
    predict()
    assert column("core") == sizes(cases, unit=1)


def claim_too_much(path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((30000, 30000, 30000))
    header.set_data_offset(352)
    path.write_bytes(gzip.compress(header.binaryblock + bytes(100)))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-60]), "damaged"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-8] + bytes(4) + path.read_bytes()[-4:]), "CRC"),
        (claim_too_much, "the limit is 1,073,741,824"),
        (lambda path: save(path, np.random.rand(4, 4, 4)), "not a mask"),
        (lambda path: save(path, np.full((4, 4, 4), 7, "u1")), "name no structure"),
        (lambda path: save(path, np.ones((4, 4, 4, 2), "u1")), "not one 2D or 3D image"),
        (lambda path: save(path, np.ones((4, 4), "u1")), "the other cases are 3D"),
        (lambda path: save(path, np.ones((4, 4, 4), "u1"), None), "states no spacing"),
    ],
)
def test_a_bad_file_is_named_and_the_others_are_written(damage, cause):
    study()
    damage(Path("predictions/case_01.nii.gz"))
    for done in (calibrate(status=1), predict(status=1)):
        assert cause in next(line for line in done.err.splitlines() if "case_01.nii.gz" in line)
    assert len(column("core")) == 13


def test_a_missing_reader_stops_the_command(monkeypatch):
    study(write=with_itk, ending=".mha")
    for module in ("SimpleITK", "itk"):
        monkeypatch.setitem(sys.modules, module, None)
    assert "pip install SimpleITK" in calibrate(status=2).err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("calibrate absent labels --out new.json", "absent does not exist"),
        ("calibrate empty labels --out new.json", "holds no masks"),
        ("calibrate labels labels --out new.json", "both the predictions and the labels"),
        ("calibrate predictions others --out new.json", "No name is in both"),
        ("calibrate predictions labels --out labels", "cannot be written"),
        ("calibrate predictions labels --out predictions/dataset.json", "would replace"),
        ("calibrate predictions labels --out new.json --alpha 90", "miss rate"),
        ("calibrate predictions labels --out new.json --measure girth", "Choose from volume"),
        ("calibrate predictions labels --out new.json --structures liver", "Choose from shell, core"),
        ("calibrate predictions labels --out new.json --patients absent.csv", "absent.csv"),
        ("predict state.json predictions --out state.json", "would replace"),
        ("predict state.json predictions --out labels/case_00.nii.gz", "would replace"),
        ("calibrate predictions labels --out new.json --structures core=1+2", "a new name"),
        ("predict state.json predictions --out values.csv", "would replace"),
        ("predict state.json predictions --out table.csv --report table.csv", "two outputs"),
        ("predict state.json predictions --out table.csv --outlines predictions", "a folder of their own"),
        ("predict predictions state.json --out table.csv", "is not a file"),
        ("predict predictions/dataset.json predictions --out table.csv", "damaged"),
    ],
)
def test_a_mistake_is_refused_and_harms_no_file(line, cause):
    cases = study()
    save("others/scan.nii.gz", labels_of(cases["case_00"][0]))
    Path("empty").mkdir()
    Path("values.csv").write_text("case,core\ncase_00,5\n")
    calibrate()
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    assert cause in run(line, status=2).err
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before


def test_the_callback_and_the_command_refuse_each_others_files():
    study()
    calibrate()
    with pytest.raises(ValueError, match="lightning-compass predict"):
        CompassCallback().load("state.json")
    calibrated(Model()).save("state.json")
    assert "saved by the callback" in predict(status=2).err


def test_advice_for_python_is_left_out():
    cases = study()
    for name in cases:
        save(f"labels/{name}.nii.gz", np.zeros((20, 16, 12), "u1"))
    out = calibrate().out
    assert "are empty. Check that predictions and labels belong together" in out
    assert "target=" not in out


def test_as_a_module_it_keeps_names_as_text_and_draws_no_bar():
    study({f"={name}": each for name, each in balls().items()})
    calibrate()
    line = [sys.executable, "-m", "lightning_compass", "predict", "state.json", "predictions", "--out", "table.csv"]
    assert b"\r" not in subprocess.run(line, capture_output=True, check=True).stderr.replace(b"\r\n", b"")
    assert "'=case_00" in column("core")

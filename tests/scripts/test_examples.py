import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from image_folder import find_pairs, read_pair
from networks import trained
from PIL import Image
from public_data import read_scans

EXAMPLES = Path(__file__).parents[2] / "examples"
DISC = np.hypot(*np.mgrid[-20:20, -20:20]) < 12


def run_example(name, *arguments):
    local = {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    local |= {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    command = [sys.executable, EXAMPLES / name, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | local, capture_output=True, text=True, timeout=900)


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def save(path, pixels):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.asarray(pixels, dtype=np.uint8)).save(path)


@pytest.fixture
def folder():
    forms = {"a.PNG": "A.png", "b.jpg": "b.JPG", "c.Tiff": "c_mask.bmp", "d.jpeg": "d.gif"}
    for scale, (image, mask) in enumerate(forms.items(), start=1):
        disc = np.kron(DISC, np.ones((scale, scale)))
        save(f"data/Images/{image}", 200 * disc)
        save(f"data/masks/{mask}", disc * (1 if scale == 1 else 255))
    save("data/Images/alone.png", DISC)
    for litter in ("._a.PNG", ".DS_Store", "Thumbs.db"):
        Path("data/Images", litter).write_bytes(b"\0")
    return Path("data")


def test_the_folder_reader_takes_what_downloads_hold(folder):
    with pytest.warns(UserWarning, match="No mask .* for alone.png"):
        pairs = find_pairs(folder)
    assert [image.name for image, _ in pairs] == ["a.PNG", "b.jpg", "c.Tiff", "d.jpeg"]
    for pair in pairs:
        image, mask = read_pair(*pair, 40)
        assert image.shape == (40, 40, 3)
        assert np.array_equal(mask, DISC)


@pytest.mark.parametrize(
    ("mask", "message"), [(DISC[:20], "same shape"), (DISC + 2 * DISC.T[::-1], "holds the labels")]
)
def test_the_folder_reader_refuses_a_doubtful_mask(mask, message):
    save("image.png", DISC)
    save("mask.png", mask)
    with pytest.raises(ValueError, match=message):
        read_pair(Path("image.png"), Path("mask.png"), 16)


@pytest.mark.slow
def test_the_demo_prints_and_saves_its_results():
    done = run_example("quickstart.py", "--steps", 20)
    assert done.returncode == 0, done.stderr
    assert "750 test cases: coverage" in done.stdout
    assert len(rows_of("outputs/demo/intervals.csv")) == 750
    assert Image.open("outputs/demo/case.png").width > 300
    assert "lesion_" in Path("outputs/demo/report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_demo_reads_a_folder(folder):
    done = run_example("quickstart.py", folder, "--steps", 2)
    assert done.returncode == 0, done.stderr
    assert "alone.png" in done.stderr
    assert "needs at least 9" in done.stdout
    assert rows_of("outputs/demo/intervals.csv")[0]["case"] in ("a.PNG", "b.jpg", "c.Tiff", "d.jpeg")


@pytest.mark.slow
def test_the_hippocampus_is_covered_on_one_and_two_processes(data_root):
    for devices in (1, 2):
        done = run_example("hippocampus.py", data_root / "hippocampus", "--devices", devices, "--out", f"{devices}.csv")
        assert done.returncode == 0, done.stderr
        coverages = [float(line.split()[-1]) for line in done.stdout.splitlines() if "mean coverage" in line]
        assert coverages == pytest.approx([0.9] * 3, abs=0.015)
    assert len(rows_of("1.csv")) == 3 * 80
    assert rows_of("1.csv")[0]["unit"] == "mm³"
    assert rows_of("1.csv") == rows_of("2.csv")


@pytest.mark.slow
def test_every_estimate_of_a_monai_module_is_its_masks_volume(data_root):
    done = run_example("brain_tumour.py", data_root / "lgg")
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split("\n")[0].split()[-1]) == pytest.approx(0.9, abs=0.015)
    assert done.stdout.endswith("21 of 21\n")


@pytest.mark.slow
def test_the_ejection_fraction_is_covered_and_sharper_than_split_conformal_prediction(data_root):
    done = run_example("ejection_fraction.py", data_root / "acdc")
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    assert [float(line.split()[-1]) for line in lines[:3]] == pytest.approx([0.9] * 3, abs=0.015)
    ours, theirs, score = map(float, re.findall(r"\d+\.\d+", lines[3]))
    assert ours <= theirs
    assert score <= 0.9
    assert len([line for line in lines if re.match(r"patient\d+: ed .*, es .*, ef ", line)]) == 26


@pytest.mark.slow
def test_the_ejection_fraction_from_folders_is_that_of_the_masks(data_root):
    folder, volumes = data_root / "acdc", {}
    net, rows = trained(folder, "unet"), read_scans(folder, "heldout")
    shutil.copy(folder / "cases.csv", "cases.csv")
    shutil.copytree(folder / "masks", "labels")
    calibrating = sorted({row["patient"] for row in rows})[::2]
    for row in rows:
        with torch.no_grad():
            mask = net(row["image"].movedim(-1, 0)).argmax(1).movedim(0, -1).byte().numpy()
        path = Path("predictions" if row["patient"] in calibrating else "new", f"{row['id']}.nii.gz")
        path.parent.mkdir(exist_ok=True)
        true_file = nibabel.load(Path("labels", path.name))
        nibabel.save(nibabel.Nifti1Image(mask, true_file.affine, true_file.header), path)
        volumes.setdefault(row["patient"], {})[row["phase"]] = np.array([(mask == 3).sum(), (row["label"] == 3).sum()])

    done = run_example("ejection_fraction_from_masks.py")
    assert done.returncode == 0, done.stderr
    found = [row for row in rows_of("intervals.csv") if row["metric"] == "ef"]
    assert len(found) == len(volumes) - len(calibrating)
    covered = []
    for row in found:
        estimate, truth = 100 * (1 - volumes[row["case"]]["es"] / volumes[row["case"]]["ed"])
        assert float(row["estimate"]) == pytest.approx(np.clip(estimate, 0, 100))
        covered.append(float(row["lower"]) <= truth <= float(row["upper"]))
    assert np.mean(covered) > 0.75


@pytest.mark.slow
def test_the_psa_study_lists_the_patients_whose_whole_interval_lies_above(data_root):
    assert len((EXAMPLES / "psa_density.py").read_text("utf-8").splitlines()) < 30
    done = run_example("psa_density.py", data_root / "picai")
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    for part in ("by center:", "RUMC: coverage", "That agrees with the promise", "cases were decided"):
        assert part in done.stdout
    assert "volume (mL): coverage 91.5% (130 of 142)" in done.stdout
    assert "Bland-Altman plot" in Path("psa_density.html").read_text("utf-8")

    listed = done.stdout.splitlines()[-1].partition(": ")[2].split()
    assert len(listed) == len(set(listed)) > 15
    first_rows = {row["patient_id"]: row for row in reversed(rows_of(data_root / "picai" / "marksheet.csv"))}
    are_right = []
    for row in map(first_rows.get, listed):
        mask = nibabel.load(data_root / "picai" / "gland" / f"{row['patient_id']}_{row['study_id']}.nii.gz")
        millilitres = np.count_nonzero(mask.dataobj) * np.prod(mask.header.get_zooms()) / 1000
        assert float(row["psa"]) / millilitres > 0.15
        if row["prostate_volume"]:
            are_right.append(float(row["psa"]) / float(row["prostate_volume"]) > 0.15)
    assert np.mean(are_right) > 0.9

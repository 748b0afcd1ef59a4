"""``--images``, ``--members`` and ``--measure dice``."""

import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from by_hand import spread_of
from PIL import Image
from saved import AFFINE, ML, balls, calibrate, column, describe, labels_of, predict, run, save, study

from lightning_compass import Calibrator, CompassWarning, Prediction, Volume, read_masks
from lightning_compass.conformal.drift import do_distributions_differ

CASES = balls(26)
OPTIONS = "--structures core --no-outlines"
NOISE = np.random.default_rng(0).normal(size=(20, 16, 12))
IMAGES = {
    name: (true + 0.02 * (1 + at) * NOISE).astype(np.float32) for at, (name, (true, _)) in enumerate(CASES.items())
}
SECOND = {name: labels_of((true + guess) / 2 + 0.1 * NOISE) for name, (true, guess) in CASES.items()}


@pytest.fixture(autouse=True)
def _folders():
    study(CASES)
    describe("second")
    for name in CASES:
        save(f"images/{name}_0000.nii.gz", IMAGES[name])
        save(f"second/{name}.nii.gz", SECOND[name])


def uppers(metric="core"):
    return column(metric, "upper")


def turn(path):
    nibabel.save(nibabel.load(path).as_reoriented([[2, -1], [0, 1], [1, -1]]), path)


def test_the_intervals_follow_the_rule():
    assert (
        "the image's contrast and the disagreement of 1 member"
        in calibrate(f"{OPTIONS} --images images --members second").out
    )
    predict("--images images --members second")
    errors, ups, downs = [], [], []
    for name, (true, guess) in CASES.items():
        own, other = labels_of(guess) == 2, SECOND[name] == 2
        lost, gained = 2 * (own & ~other).sum(), 2 * (other & ~own).sum()
        ups.append(spread_of(own, IMAGES[name][None], 0.75 * gained + 0.25 * lost))
        downs.append(spread_of(own, IMAGES[name][None], 0.75 * lost + 0.25 * gained))
        errors.append(int((labels_of(true) == 2).sum()) - int(own.sum()))
    beta = np.sort(np.maximum(np.divide(errors, ups), -np.divide(errors, downs))[:24])[22]
    margins = np.subtract([*uppers().values()], [*column("core").values()])
    assert margins == pytest.approx(beta * np.array(ups) * ML)


def test_turned_images_and_members_give_the_same():
    calibrate(f"{OPTIONS} --images images --members second")
    predict("--images images --members second")
    expected = uppers()
    for path in [*Path("images").iterdir(), *Path("second").glob("*.nii.gz")]:
        turn(path)
    assert "note" not in predict("--images images --members second --workers 2").out
    assert uppers() == pytest.approx(expected)


def test_each_case_without_a_usable_image_gets_the_calibration_without_images():
    calibrate(OPTIONS)
    predict()
    without = uppers()
    calibrate(f"{OPTIONS} --images images")
    predict("--images images")
    with_images = uppers()
    assert "--images" in predict().out  # and the calibration's own folder is not searched
    assert uppers() == pytest.approx(without)

    Path("images/case_01_0000.nii.gz").unlink()
    Path("images/case_02_0000.nii.gz").write_bytes(b"damaged")
    save("images/case_03_0000.nii.gz", IMAGES["case_03"][::2], AFFINE @ np.diag([2, 1, 1, 1]))
    lacking = ["case_01", "case_02", "case_03"]
    assert ", ".join(lacking) in predict("--images images").out
    assert all(abs(with_images[name] - without[name]) > 1e-6 for name in lacking)
    assert uppers() == pytest.approx(with_images | {name: without[name] for name in lacking})

    assert "do without the images, since 3 cases" in calibrate(f"{OPTIONS} --images images").out
    predict("--images images")
    assert uppers() == pytest.approx(without)


@pytest.mark.filterwarnings("ignore:.*times as wide")
def test_colour_pictures_give_their_channels():
    masks = {name: labels_of(guess)[..., 6] > 0 for name, (_, guess) in CASES.items()}
    colours = {name: (99 + 40 * image[..., 5:8]).clip(0, 255).astype(np.uint8) for name, image in IMAGES.items()}
    for folder, pictures in (("flat", masks), ("photos", colours)):
        Path(folder).mkdir()
        for name, pixels in pictures.items():
            Image.fromarray(pixels).save(f"{folder}/{name}.png")
    truths = {name: mask.sum() + 1 for name, mask in masks.items()}
    scores = Calibrator().calibrate(read_masks("flat", images="photos"), truths).scores["area"]
    expected = [spread_of(masks[name], np.moveaxis(colours[name], -1, 0)) for name in CASES]
    assert (1 / scores.upper).tolist() == pytest.approx(expected)


def test_images_of_another_kind_are_a_warning():
    calibrate(f"{OPTIONS} --images images")
    assert "another contrast" not in predict("--images images").err
    assert "another contrast" in predict("--images predictions").err


def test_a_copy_of_the_predictions_as_a_member_is_a_warning():
    calibrate(f"{OPTIONS} --members second")
    assert "members disagree" not in predict("--members second").err
    shutil.copytree("predictions", "copy")
    assert "the middle half spans 0 to 0" in predict("--members copy").err


def test_alike_contrasts_or_members_are_told_apart_at_most_once_in_a_hundred():
    generator = torch.Generator().manual_seed(0)
    assert sum(do_distributions_differ(*torch.rand(130, generator=generator).split([100, 30])) for _ in range(500)) <= 5


def test_cases_that_lack_the_members_are_refused():
    calibrate(f"{OPTIONS} --members second")
    assert "Give --members once for each" in predict(status=2).err
    assert "Give --members" in run("test state.json predictions labels", status=2).err
    assert not list(Path().glob("*.csv"))
    with pytest.raises(ValueError, match="made with 1 member"):
        Calibrator.load("state.json").predict(read_masks("predictions"))
    Path("second/case_04.nii.gz").unlink()
    assert "no mask of 'case_04'" in predict("--members second", status=1).err
    assert len(uppers()) == len(CASES) - 1


def test_members_that_the_calibration_lacks_are_not_used():
    calibrate(OPTIONS)
    predict()
    expected = uppers()
    assert "--members is not used" in predict("--members second").err
    assert uppers() == expected


@pytest.mark.parametrize(
    ("members", "message"),
    [("labels", "both the labels"), ("predictions", "both the predictions"), ("second --members second/", "twice")],
)
def test_a_member_must_be_another_networks(members, message):
    assert message in calibrate(f"{OPTIONS} --members {members}", status=2).err


@pytest.mark.parametrize("layout", ["numbered otherwise", "a file for each"])
def test_members_are_matched_by_their_structures_names(layout):
    calibrate("--no-outlines --members second")
    predict("--members second")
    expected = uppers(), uppers("shell")
    shutil.rmtree("second")
    for name, labels in SECOND.items():
        if layout == "a file for each":
            save(f"second/{name}/shell.nii.gz", (labels == 1).astype(np.uint8))
            save(f"second/{name}/core.nii.gz", (labels == 2).astype(np.uint8))
        else:
            describe("second", {"background": 0, "core": 1, "shell": 2})
            save(f"second/{name}.nii.gz", np.uint8([0, 2, 1])[labels])
    predict("--members second")
    assert (uppers(), uppers("shell")) == expected


def test_read_masks_gives_what_arrays_give():
    saved = read_masks("predictions", images="images", members=["second"])
    arrays = {
        name: Prediction(case.mask, members=case.members, image=case.image, affine=case.affine)
        for name, case in saved.items()
    }
    found = [Calibrator(Volume(2)).calibrate(each, read_masks("labels")).scores["volume"] for each in (saved, arrays)]
    torch.testing.assert_close(found[0].symmetric, found[1].symmetric)
    with pytest.raises(TypeError, match="list of folders"):
        read_masks("predictions", members="second")


def test_dice_beside_the_volume():
    assert "Dice score's lower bound" in calibrate(f"{OPTIONS} --measure volume,dice").out
    done = predict("--cohort --report page.html")
    assert "A Dice score has no such mean" in done.out
    assert set(uppers("core_dice").values()) == {1}
    lower = column("core_dice", "lower")
    covered = 0
    for name, depths in list(CASES.items())[:24]:
        true, own = (labels_of(depth) == 2 for depth in depths)
        covered += 2 * (true & own).sum() / (true.sum() + own.sum()) >= lower[name] - 1e-9
    assert covered == 23
    with pytest.warns(CompassWarning, match="names of cases"):
        assert Calibrator.load("state.json").predict(read_masks("predictions"))[
            "core_dice"
        ].lower.tolist() == pytest.approx([*lower.values()])


def test_dice_needs_true_masks_and_takes_no_size_bins():
    Path("values.csv").write_text("case,core\n" + "".join(f"{name},0.9\n" for name in CASES))
    assert "needs the true masks" in calibrate("--measure dice", labels="values.csv", status=2).err
    assert "Put an area or a volume first" in calibrate("--measure dice,volume --size-bins 1", status=2).err

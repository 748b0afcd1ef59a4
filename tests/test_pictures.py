"""The report's pictures, from the callback, from arrays and from folders."""

import base64
import gc
import io
import pickle
import re
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from arrays import discs, named, scored
from PIL import Image
from saved import calibrate, predict, run, save, study
from toys import Model, assert_same, calibrated, lesions, logged_in_test, predicted, tolerating

from lightning_compass import Area, Calibrator, Derived, Dice, Outline, Prediction, Shift, Volume, read_masks
from lightning_compass.report.pictures import gallery

LOGITS, MASKS = discs(40)


@pytest.fixture(autouse=True)
def _without_warnings_about_odd_cases():
    with tolerating():
        yield


def pictures_of(reporter=None, **options):
    """By each picture's caption, its pixels and its lines."""
    if reporter is not None:
        reporter.report("page.html", **options)
    found = {}
    page = Path("page.html").read_text("utf-8")
    for svg, caption in re.findall("<figure>(<svg.*?)<figcaption>(.*?)</figcaption>", page):
        png = base64.b64decode(re.search('base64,(.*?)"', svg)[1])
        found[caption] = np.array(Image.open(io.BytesIO(png))), dict(re.findall('class="(.*?)" d="(.*?)"', svg))
    return found


def cases_in(pictures, reason=""):
    return [caption.partition(",")[0] for caption in pictures if reason in caption]


def extent_of(line):
    """The left, top, right and bottom."""
    points = np.array(re.findall(r"([\d.]+),([\d.]+)", line), dtype=float)
    return [*points.min(0), *points.max(0)]


def test_a_picture_is_the_cases_own_image_as_imshow_draws_it():
    mask = np.zeros((20, 30), bool)
    mask[3:7, 10:22] = True
    calibrator = Calibrator().calibrate(LOGITS[:, 0] > 0, MASKS)
    calibrator.predict([Prediction(mask, image=np.stack([mask, 0 * mask, ~mask]).astype(np.float32))])
    ((pixels, lines),) = pictures_of(calibrator).values()
    assert np.array_equal(pixels[..., 0] == 255, mask)
    assert np.array_equal(pixels[..., 2] == 255, ~mask)
    assert extent_of(lines["own"]) == [10, 3, 22, 7]


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
@pytest.mark.parametrize("flipped", [(), (0,), (1, 2)])
def test_a_volume_shows_its_fullest_axial_slice_as_radiologists_see_it_however_it_is_stored(order, flipped):
    mask = np.zeros((20, 16, 9), np.uint8)  # towards the right, the front and the head
    mask[14:18, 11:14, 6] = mask[15, 12, 2:8] = 1
    affine = np.diag([1.0, 2, 2, 1])
    affine[:, flipped] *= -1
    stored = np.flip(mask, flipped).transpose(order).copy()
    logits, masks = discs(20, dims=3, size=8)
    calibrator = Calibrator(Volume()).calibrate(logits[:, 0] > 0, masks)
    calibrator.predict([Prediction(stored, image=np.uint16(stored[None]), affine=affine[:, [*order, 3]])])
    ((caption, (pixels, lines)),) = pictures_of(calibrator).items()
    assert f"slice {3 if 2 in flipped else 7} of 9" in caption
    assert np.array_equal(pixels > 0, mask[::-1, ::-1, 6].T)  # the patient's right is on the left, and the front on top
    assert extent_of(lines["own"]) == [2, 4, 6, 10]


def test_of_a_stream_it_keeps_the_few_that_matter_and_no_array():
    calibrator = Calibrator({"area": Area(), "dice": Dice()}).calibrate(scored(LOGITS, image=LOGITS), MASKS)
    logits, alive = discs(200, seed=1)[0], []
    logits[150] = -5

    def stream():
        for own in logits:
            alive.append(weakref.ref(image := own.copy()))
            yield Prediction(logits=own, image=image)

    found = calibrator.predict(stream())
    gc.collect()
    assert not any(image() is not None for image in alive)
    pictures = pictures_of(calibrator)
    assert len(pictures) == 10
    assert cases_in(pictures, "has a warning") == ["150"]
    others = [row for row in found["dice"].lower.argsort().tolist() if row != 150]
    assert cases_in(pictures, "lowest Dice") == list(map(str, others[:3]))
    typicality = found["area"].typicality.clone()
    typicality[list(map(int, cases_in(pictures)[:4]))] = 1
    assert torch.equal(typicality[list(map(int, cases_in(pictures, "unusual")))], typicality.sort().values[:6])
    assert pictures_of(pickle.loads(pickle.dumps(calibrator))).keys() == pictures.keys()


def test_a_buffer_that_is_used_again_does_not_change_a_picture():
    calibrator = Calibrator().calibrate(scored(LOGITS), MASKS)
    image = LOGITS[0].copy()
    calibrator.predict([Prediction(logits=LOGITS[0], image=image)])
    ((before, _),) = pictures_of(calibrator).values()
    image[:] = 0
    assert np.array_equal(next(iter(pictures_of(calibrator).values()))[0], before)


def test_the_callbacks_pictures_do_not_depend_on_the_batches_and_have_the_outlines():
    compass, cases = calibrated(Model(), outline=Outline()), lesions(40, seed=5)
    logged_in_test(compass, Model(), cases)
    of_the_test = pictures_of(compass)
    assert len(of_the_test) >= 6
    for batch_size in (1, 7, 40):
        predicted(compass, Model(), cases, batch_size)
        assert list(pictures_of(compass)) == list(of_the_test)
    for caption, (pixels, lines) in pictures_of(compass, ids=[f"{row} of 40" for row in range(40)]).items():
        image = cases[int(caption.split()[0])]["image"][0]
        assert torch.corrcoef(torch.stack([image.flatten(), torch.from_numpy(pixels).flatten()]))[0, 1] > 0.99
        assert list(lines) == ["outer", "inner", "own"]


def test_there_are_none_without_images_or_for_patients_made_of_slices():
    new = discs(12, seed=1)[0]
    calibrator = Calibrator().calibrate(scored(LOGITS), MASKS)
    calibrator.predict(scored(new))
    assert not pictures_of(calibrator)
    calibrator = Calibrator(case="patient").calibrate(scored(LOGITS), MASKS, {"patient": np.arange(40) // 2})
    calibrator.predict(scored(new, image=new), {"patient": 100 + np.arange(12) // 2})
    assert not pictures_of(calibrator)


def test_a_function_of_weights_sees_only_whole_sets():
    def standardised(ages):
        return torch.exp(0.1 * (ages - ages.mean()) / ages.std())  # NaN for one case

    metrics = {"area": Area(), "dice": Dice()}
    calibrator = Calibrator(metrics, shift=Shift(standardised, key="age"))
    calibrator.calibrate(scored(LOGITS, image=LOGITS), MASKS, {"age": np.arange(40.0)})
    new, ages = scored(logits := discs(12, seed=1)[0], image=logits), {"age": np.arange(12.0)}
    calibrator.adapt(new, ages)
    calibrator.predict(new, ages)
    assert len(pictures_of(calibrator)) == 9


def test_a_picture_that_fails_costs_no_interval(monkeypatch):
    calibrator, new = Calibrator().calibrate(scored(LOGITS), MASKS), discs(5, seed=1)[0]
    expected = calibrator.predict(scored(new, image=new))
    monkeypatch.setattr(gallery, "take_snapshot", lambda scene: 1 / 0)
    monkeypatch.setattr(gallery, "notice", (notices := []).append)
    assert_same(calibrator.predict(scored(new, image=new)), expected)
    assert len(notices) == 1
    assert not pictures_of(calibrator)


def test_a_derived_metric_has_no_structure_and_is_not_drawn():
    metrics = {"radius": Derived(lambda area: (area / 3.14) ** 0.5), "area": Area()}
    calibrator = Calibrator(metrics).calibrate(scored(LOGITS), MASKS)
    new = discs(12, seed=1)[0]
    calibrator.predict(named(scored(new, image=new)))
    assert [". area: " in caption for caption in pictures_of(calibrator)] == [True] * 6


def test_the_command_and_read_masks_show_the_same_pictures():
    for name, (true, _) in study().items():
        save(f"images/{name}.nii.gz", true)
    calibrate("--no-outlines")
    predict("--report page.html --images images")
    by_command = pictures_of()
    run("test state.json predictions labels --report page.html --images images")
    assert len(pictures_of()) == 6
    calibrator = Calibrator.load("state.json")
    with tolerating("cases that calibrated"):
        calibrator.predict(read_masks("predictions", images="images"))
    in_python = pictures_of(calibrator)
    assert len(by_command) == 6
    assert list(in_python) == list(by_command)
    for caption, (pixels, lines) in in_python.items():
        assert np.array_equal(pixels, by_command[caption][0])
        assert extent_of(lines["own"]) == pytest.approx(extent_of(by_command[caption][1]["own"]))

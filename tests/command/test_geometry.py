"""Planes of acquisition, masks that are cropped, and volumes of one slice."""

import json
import shutil
from itertools import permutations
from pathlib import Path

import image_files as files
import nibabel
import numpy as np
import pytest
import torch
from monai.data import DataLoader, MetaTensor
from saved import ML, calibrate, column, predict, save, truths
from toys import tolerating

from lightning_compass import Area, Calibrator, CompassCallback, CompassWarning, Diameter, Prediction, read_masks
from lightning_compass.store.storage import seal


def rod(steps, length=40, width=10):
    """Upright in RAS, in a box of 24 by 24 by 48 mm."""
    shape = [round(side / step) for side, step in zip((24, 24, 48), steps, strict=True)]
    x, y, z = (
        (index - (size - 1) / 2) * step for index, size, step in zip(np.indices(shape), shape, steps, strict=True)
    )
    return (np.hypot(x, y) < width / 2) & (np.abs(z) < length / 2), np.diag([*steps, 1.0])


def turned(mask, affine, order):
    return mask.transpose(order), affine[:, [*order, 3]]


def by_calibrator(mask, affine, unit):
    calibrator = Calibrator(Diameter(unit=unit, in_plane=True), alpha=0.5)
    scores = calibrator.calibrate([Prediction(mask, affine=affine)], [mask]).scores["diameter"]
    return scores.estimate.item(), scores.truth.item()


def by_callback(mask, affine, unit, **route):
    image = MetaTensor(torch.tensor(2.0 * mask - 1)[None], affine=torch.tensor(affine))
    loader = DataLoader([{"image": image, "label": torch.tensor(mask)[None]}])
    compass = CompassCallback(metric=Diameter(unit=unit, in_plane=True), alpha=0.5, **route)
    compass.calibrate(torch.nn.Identity(), loader)
    return compass.scores["diameter"].estimate.item(), compass.scores["diameter"].truth.item()


def by_segment(mask, affine, unit):
    return by_callback(mask, affine, unit, segment=lambda module, batch: [Prediction(mask, affine=affine)])


@pytest.mark.parametrize("way", [by_calibrator, by_callback, by_segment])
@pytest.mark.parametrize(
    ("steps", "right"),
    [
        ((0.8, 0.8, 2), 10),
        ((0.8, 0.8, 0.6), 10),
        ((1.2, 1.2, 1.2), 10),
        ((1, 4, 1), 40),
        ((0.5, 1, 1), 40),
        ((0.6, 1, 3), 10),
    ],
)
def test_an_in_plane_diameter_lies_in_the_plane_of_acquisition_however_the_axes_are_ordered(way, steps, right):
    for order in permutations(range(3)):
        with tolerating():
            assert way(*turned(*rod(steps), order), "mm") == pytest.approx((right, right), abs=1.3)


def test_a_diameter_in_pixels_lies_in_that_plane_too():
    with tolerating():
        assert by_calibrator(*turned(*rod((1, 1, 3)), (2, 0, 1)), "px") == pytest.approx((10, 10), abs=1)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_crop_that_is_one_voxel_wide_keeps_its_plane(axis):
    plate = np.moveaxis(np.ones((1, 3, 15), bool), 0, axis)
    with tolerating():
        cropped, whole = (by_calibrator(mask, np.diag([1.0, 1, 3, 1]), "mm") for mask in (plate, np.pad(plate, 6)))
    assert cropped == whole == (3, 3)


def test_a_truth_is_measured_in_its_predictions_plane_and_that_is_told():
    for index in range(12):
        save(f"predictions/{index}.nii", *rod((1, 1, 1), 28 + index))
        save(f"labels/{index}.nii", *turned(*rod((1, 4, 1), 28 + index), (1, 2, 0)))
    assert "lie in another plane" in calibrate("--measure diameter-in-plane --no-outlines").out
    assert truths("foreground") == pytest.approx([11] * 12, abs=1.3)


def test_a_calibration_of_an_earlier_release_keeps_its_plane():
    stored = json.loads((Path(__file__).parents[1] / "fixtures/format_3/folds/command_masks_alone.json").read_text())
    identities = json.loads(stored["calibration"]["made_with"]["metric"])
    for identity in identities.values():
        identity |= {"kind": "diameter", "unit": "mm", "in_plane": True}
    stored["calibration"]["made_with"]["metric"] = json.dumps(identities, sort_keys=True)
    stored["folder"]["measures"] = ["diameter-in-plane"]
    fields = {key: value for key, value in stored.items() if key not in ("format", "sha256")}
    Path("state.json").write_text(json.dumps({"format": stored["format"], **seal(fields)}))
    save("new/thin.nii", *rod((0.8, 0.8, 0.6)))
    for _ in range(2):  # as it is, and after it has been saved in today's format
        predict(predictions="new")
        assert column("shell")["thin"] == pytest.approx(40, abs=1.3)
        Calibrator.load("state.json").save("state.json")


def cube(side):
    return np.pad(np.ones((side,) * 3, np.uint8), (8, 24 - side))


@pytest.mark.parametrize("margin", [0, 1, 3, 4, 5])
def test_a_cropped_mask_has_the_bounds_of_the_whole_one(margin):
    affine = np.diag([2.0, 2, 2, 1])
    for index in range(12):
        save(f"predictions/{index}.nii", cube(2 + index % 3), affine)
        save(f"labels/{index}.nii", cube(10 + index // 2), affine)
    calibrate("--no-outlines")
    box = (slice(8 - margin, 11 + margin),) * 3
    moved = affine @ nibabel.affines.from_matvec(np.eye(3), [8 - margin] * 3)
    save("new/whole.nii", cube(3), affine), save("new/box.nii", cube(3)[box], moved)
    files.slicer("new/slicer.seg.nrrd", {"Segment_1": cube(3)[:14, :14, :14] > 0}, affine)
    predict(predictions="new")
    upper = column("foreground", "upper")
    assert upper["box"] == upper["slicer"] == upper["whole"] > 0.008 * 14**3


def test_a_whole_scan_still_bounds_an_infinite_interval():
    for index in range(3):
        save(f"predictions/{index}.nii", cube(2 + index)), save(f"labels/{index}.nii", cube(4 + 2 * index))
    calibrate("--no-outlines"), predict()
    assert column("foreground", "upper")["0"] == pytest.approx(32**3 * ML)


def test_cropped_predictions_calibrate_as_whole_ones_do_and_their_outlines_get_a_warning():
    affine = np.diag([2.0, 2, 2, 1])
    for index in range(12):
        side = 2 + index % 3
        save(f"predictions/{index}.nii", cube(side), affine), save(f"labels/{index}.nii", cube(4 + index), affine)
        moved = affine @ nibabel.affines.from_matvec(np.eye(3), [8] * 3)
        save(f"cropped/{index}.nii", np.ones((side,) * 3, np.uint8), moved)
    calibrate(), predict()
    right = column("foreground", "upper")
    calibrate(predictions="cropped")
    assert "cannot reach beyond their box" in predict("--outlines outlines", "cropped").err
    assert column("foreground", "upper") == right


def squares(shape_of, steps):
    for index in range(12):
        for folder, side in (("predictions", 5 + index), ("labels", 5 + index + index % 3)):
            square = np.pad(np.ones((side, side), np.uint8), (6, 26 - side))
            save(f"{folder}/{index}.nii", square.reshape(shape_of), np.diag([*steps, 1]))


@pytest.mark.parametrize("axis", range(3))
def test_a_single_slice_has_an_area_whichever_its_flat_axis(axis):
    squares(np.insert([32, 32], axis, 1), np.insert([0.5, 2.0], axis, 7))
    calibrate("--measure area"), predict("--outlines outlines")
    assert [*column("foreground").values()] == pytest.approx([(5 + index) ** 2 for index in range(12)])
    assert nibabel.load("outlines/0_foreground_outer.nii.gz").shape[axis] == 1


def test_nnunets_stand_in_for_a_pictures_spacing_is_none():
    squares((32, 32, 1), (1, 1, 999))
    assert "state no spacing" in calibrate().out
    predict()
    assert column("foreground", "unit")["0"] == "px"
    shutil.rmtree("labels")
    with pytest.warns(CompassWarning, match="1, 1 and 999"):
        Calibrator(Area(unit="mm2")).calibrate(read_masks("predictions"), [30.0 + index**2 for index in range(12)])


def test_a_tiff_stack_of_1_mm_counts_among_others_and_its_outlines_keep_the_spacing():
    for index in range(12):
        for folder, side in (("predictions", 5 + index), ("labels", 5 + index + index % 3)):
            Path(folder).mkdir(exist_ok=True)
            files.nnunet_tiff(f"{folder}/{index}.tif", cube(side), np.diag([1, 1, 1 + index % 2, 1]))
    assert "n = 12" in calibrate().out
    predict("--outlines outlines")
    assert [*column("foreground").values()] == pytest.approx([(5 + at) ** 3 * (1 + at % 2) / 1000 for at in range(12)])
    assert read_masks("outlines")["1_foreground_outer"].spacing == pytest.approx((1, 1, 2))

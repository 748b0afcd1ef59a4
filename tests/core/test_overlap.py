"""The mean Dice in the summary, and the warning about masks that hardly overlap."""

import json
import re

import numpy as np
import pytest
import torch
from arrays import discs, scored
from saved import calibrate, describe, labels_of, save, study
from scipy import ndimage
from toys import CALIBRATION, Model, calibrated, tolerating

from lightning_compass import Area, Calibrator, CompassWarning, Count, Prediction, Volume, read_masks


def printed_dice(summary):
    return [float(each) for each in re.findall(r"mean Dice ([\d.]+)", summary)]


def mean_dice(predicted, true):
    sizes = predicted.sum((1, 2)) + true.sum((1, 2))
    return np.mean(2 * (predicted & true).sum((1, 2))[sizes > 0] / sizes[sizes > 0])


@pytest.mark.parametrize("form", ["logits", "labels", "one-hot truths"])
@pytest.mark.parametrize("classes", [[1], [1, 2, (1, 3), None]])
def test_the_summary_has_the_mean_dice_of_each_structure(classes, form):
    random = np.random.default_rng(0)
    field = ndimage.gaussian_filter(random.normal(size=(20, 4, 12, 12)), (0, 0, 2, 2))
    logits, truths = field + 0.03 * random.normal(size=field.shape), field.argmax(1)
    logits[0, 0], truths[0] = 9, 0  # both empty, so it has no Dice score
    labels = logits.argmax(1)
    if form != "one-hot truths":
        truths[:, :1] = 9
    given = np.moveaxis(np.eye(4)[truths], -1, 1) if form == "one-hot truths" else truths
    metrics = {str(index): Area(each, ignore_index=9) for index, each in enumerate(classes)}
    with tolerating("times as wide", "Ignored pixels"):
        summary = Calibrator(metrics).calibrate(labels if form == "labels" else scored(logits), given).summary()
    structures = [each or (1, 2, 3) for each in classes]
    expected = [mean_dice(np.isin(labels, each) & (truths != 9), np.isin(truths, each)) for each in structures]
    assert printed_dice(summary) == pytest.approx(expected, abs=6e-4)


def test_a_patients_dice_is_that_of_all_its_slices_and_numbers_have_none():
    logits, masks = discs(60, noise=0.15)
    table = {"patient": np.arange(60) // 3}
    summary = Calibrator(Volume(), case="patient").calibrate(logits[:, 0] > 0, masks, table).summary()
    expected = mean_dice((logits > 0).reshape(20, -1, 16), masks.reshape(20, -1, 16))
    assert printed_dice(summary) == pytest.approx([expected], abs=6e-4)
    assert "Dice" not in Calibrator().calibrate(logits[:, 0] > 0, masks.sum((1, 2))).summary()


def test_swapped_labels_of_twin_organs_are_told_in_every_shell():
    logits, masks = discs(12)
    predicted, true = (np.concatenate([each, 2 * each], 2).astype(np.uint8) for each in (logits[:, 0] > 0, masks))
    with pytest.warns(CompassWarning, match="'left' hardly overlap.*labels and axes"):
        Calibrator({"left": Area(1)}).calibrate(predicted, true[:, :, ::-1])

    describe("predictions", {"background": 0, "left": 1, "right": 2})
    for index in range(12):
        save(f"predictions/{index}.nii.gz", predicted[index])
        save(f"labels/{index}.nii.gz", true[index, :, ::-1])
    assert re.search("'left', 'right' hardly overlap.*number the structures alike", calibrate().out)

    is_left = torch.arange(16) < 8
    cases = [
        {"image": case["image"].masked_fill(~is_left, -3), "label": (case["label"] * is_left).flip(-1)}
        for case in CALIBRATION
    ]
    with pytest.warns(CompassWarning, match="'area' hardly overlap.*target="):
        calibrated(Model(), cases)


def test_a_network_that_misses_most_lesions_is_not():
    logits, masks = discs(40)
    predicted = np.pad(logits[:, 0] > 0, ((0, 0), (0, 16), (0, 0)))
    true = np.pad(masks, ((0, 0), (0, 16), (0, 0)))
    true[:28] = true[:28, ::-1]
    assert printed_dice(Calibrator().calibrate(predicted, true).summary())[0] < 0.3


def test_a_saved_label_in_another_orientation_is_compared_in_place():
    cases = study()
    expected = printed_dice(calibrate().out)
    for name, (true, _) in list(cases.items())[:12]:
        truth = read_masks("labels")[name]
        flip = np.array([[-1, 0, 0, 19], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
        save(f"labels/{name}.nii.gz", labels_of(true)[::-1], truth.affine @ flip)
    assert printed_dice(calibrate().out) == expected
    summary = (
        Calibrator(Volume.per_class(3, unit="mL")).calibrate(read_masks("predictions"), read_masks("labels")).summary()
    )
    assert printed_dice(summary) == expected


def test_it_is_nnunets_own_dice(data_root):
    result = data_root / "nnunet" / "hippocampus" / "fold_0"
    calibrator = Calibrator(Volume.per_class(3)).calibrate(
        read_masks(result), read_masks(data_root / "hippocampus/masks")
    )
    own = json.loads((result / "validation" / "summary.json").read_text())["mean"]
    assert printed_dice(calibrator.summary()) == pytest.approx([own[label]["Dice"] for label in "12"], abs=6e-4)


@pytest.mark.slow
def test_picais_poor_lesions_stay_quiet(data_root):
    labels = read_masks(data_root / "picai" / "lesion_labels")
    truths = {name: Prediction(each.mask > 0, affine=each.affine) for name, each in list(labels.items())[:40]}
    summary = Calibrator(Count()).calibrate(read_masks(data_root / "picai" / "lesions"), truths).summary()
    assert 0.3 < printed_dice(summary)[0] < 0.6
    assert "hardly overlap" not in summary

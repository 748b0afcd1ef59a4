"""The encoding is the data set's: known label maps in many forms give the known truths or a named error."""

import nibabel
import numpy as np
import pytest
import torch
from monai import transforms
from PIL import Image
from scipy import ndimage
from torch.nn.functional import one_hot, pad
from toys import CALIBRATION, Model, Scale, areas, calibrated, lesions, stacked, tolerating

from lightning_compass import Area, CompassWarning

seeds = pytest.mark.parametrize("seed", range(3))


def label_maps(seed):
    """Background, a structure and its core. The first case is empty, and the second has no core."""
    cases = lesions(12, seed, size=24)
    labels = (stacked(cases, "label") * (1 + (ndimage.uniform_filter(stacked(cases), (1, 1, 5, 5)) > 0.9))).long()
    labels[0], labels[1] = 0, labels[1].clamp(max=1)
    labels[1, 0, 8:14, 8:14] = labels[2, 0, 4:16, 4:16] = 1
    labels[2, 0, 8:13, 8:13] = 2
    return labels


def truths(masks, channels=1, response="linear", **metric):
    """The same for any order and batch size, or the same error."""
    found = []
    for order, batch_size in ((torch.arange(len(masks)), 1), (torch.arange(len(masks)).flip(0), 5)):
        shape = masks.shape[1:3] if masks.shape[-1] <= 4 else masks.shape[-2:]
        cases = [{"image": torch.randn(channels, *shape), "label": masks[row]} for row in order]
        with tolerating(), tolerating("a truth of 0", "Ignored pixels"):  # the images are noise
            compass = calibrated(Model(Scale()), cases, batch_size=batch_size, metric=Area(**metric), response=response)
        found.append(compass.scores["area"].truth[order])
    assert torch.equal(*found)
    return found[0]


def through_file(masks, name, mode=None):
    def saved(mask):
        Image.fromarray(mask[0].byte().numpy()).convert(mode).save(name)
        return transforms.LoadImage(ensure_channel_first=True, reader="PILReader", reverse_indexing=False)(name)

    return torch.stack([saved(mask).as_tensor() for mask in masks])


def through_nifti(masks):
    def saved(mask):
        file = nibabel.Nifti1Image(mask.double().numpy(), np.eye(4))
        file.set_data_dtype(np.int16)
        nibabel.save(file, "mask.nii")
        return torch.tensor(nibabel.load("mask.nii").get_fdata())

    return torch.stack([saved(mask) for mask in masks])


INTEGERS = [torch.uint8, torch.int8, torch.int16, torch.uint16, torch.int32, torch.uint32, torch.int64, torch.uint64]
LABEL_FORMS = {
    **{str(dtype): lambda labels, dtype=dtype: labels.to(dtype) for dtype in INTEGERS},
    "divided by 255": lambda labels: labels / 255,
    "a rounding away": lambda labels: labels * 0.9999999 + 1e-6,
    "rescaled by nibabel": through_nifti,
    "TIFF": lambda labels: through_file(labels, "mask.tif"),
    "RGBA": lambda labels: through_file(labels, "mask.png", "RGBA"),
    "grey and alpha": lambda labels: through_file(labels, "mask.png", "LA"),
}
BINARY_FORMS = LABEL_FORMS | {
    "dim palette": lambda masks: 38 * masks,
    "dim palette, divided": lambda masks: 38 * masks / 255,
    "bright RGBA, divided": lambda masks: through_file(255 * masks, "mask.png", "RGBA") / 255,
    "RGBA, channels last": lambda masks: through_file(255 * masks, "mask.png", "RGBA").movedim(1, -1),
    "transparent background": lambda masks: 255 * masks.repeat(1, 4, 1, 1),
}


@seeds
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("form", BINARY_FORMS)
def test_one_structure(form, channels, seed):
    masks = label_maps(seed).clamp(max=1)
    assert torch.equal(truths(BINARY_FORMS[form](masks), channels), areas(masks))


@seeds
@pytest.mark.parametrize("channels", [3, 4])
@pytest.mark.parametrize("form", LABEL_FORMS)
def test_several_classes(form, channels, seed):
    labels = label_maps(seed)
    assert torch.equal(truths(LABEL_FORMS[form](labels), channels, classes=2), areas(labels == 2))


def numbered(labels):
    masks = labels.clone()
    for mask in masks:
        mask[0] = torch.tensor(ndimage.label(mask[0] > 0)[0])
    masks[3, 0, :4, :4], masks[3, 0, -4:, -4:] = 1, 2
    return masks


def many_instances(labels):
    return (1 + torch.arange(24)[:, None] // 3 * 24 + torch.arange(24) // 3 * 3).expand_as(labels)


def with_no_data(labels, tiles):
    masks = labels.clamp(max=1)
    masks[tiles, :, :6] = 255
    return masks


@seeds
@pytest.mark.parametrize(
    ("form", "channels", "message"),
    [
        (lambda labels: labels / 255, 1, "several labels"),
        (lambda labels: torch.tensor([0, 127, 255])[labels], 1, "unclear"),
        (lambda labels: torch.tensor([255, 128, 0])[labels] / 255, 1, "unclear"),
        (numbered, 1, "numbered instances"),
        (many_instances, 1, "numbered instances"),
        (lambda labels: with_no_data(labels, [0]), 1, "contradict.*ignore_index"),
        (lambda labels: with_no_data(labels, [0]) / 255, 1, "contradict.*ignore_index"),
        (lambda labels: with_no_data(labels, [2]), 1, "ignore_index"),
        (lambda labels: 255 * one_hot(labels[:, 0], 4).movedim(-1, 1)[:, 1:], 3, "colour"),
        (lambda labels: one_hot(labels[:, 0], 4).movedim(-1, 1)[:, 1:].float(), 3, "colour"),
        (lambda labels: 128 * one_hot(labels[:, 0], 4).movedim(-1, 1)[:, 1:], 1, "colour"),
    ],
)
def test_what_is_ambiguous_is_named(form, channels, message, seed):
    with pytest.raises(ValueError, match=message):
        truths(form(label_maps(seed)), channels)


@seeds
@pytest.mark.parametrize("tiles", [[0], [2], slice(None)])
def test_a_no_data_value_is_left_out_once_named(tiles, seed):
    masks = with_no_data(label_maps(seed), tiles)
    assert torch.equal(truths(masks, ignore_index=255), areas(masks == 1))
    assert torch.equal(truths(masks, 2, classes=0, ignore_index=255), areas(masks == 0))
    assert torch.equal(truths(masks, 3, classes=0, ignore_index=255), areas(masks == 0))


@pytest.mark.parametrize("response", ["linear", "endpoint"])
def test_a_faint_speck_is_empty_among_bright_masks_and_a_structure_among_dim_ones(response):
    masks = label_maps(0).clamp(max=1)
    speck = torch.zeros_like(masks)
    speck[0, 0, 3, 3] = 38
    assert torch.equal(truths(255 * masks + speck, response=response), areas(masks))
    assert torch.equal(truths(38 * masks + speck, response=response), areas(masks + (speck > 0)))


@pytest.mark.parametrize(
    ("scale", "channels", "metric"),
    [(255, 1, {"ignore_index": 255}), (1, 1, {"ignore_index": 1}), (1, 3, {"classes": 2, "ignore_index": 2})],
)
def test_an_ignore_index_that_erases_the_structure_is_refused(scale, channels, metric):
    with pytest.raises(ValueError, match="would erase it"):
        truths(scale * label_maps(0).clamp(max=1), channels, **metric)


@seeds
@pytest.mark.parametrize("channels", [2, 3])
@pytest.mark.parametrize("margins", [(4, 0, 0, 0), (3, 3, 3, 3)])
def test_one_hot_masks_may_be_padded_with_zeros(margins, channels, seed):
    labels = label_maps(seed).clamp(max=channels - 1)
    planes = pad(one_hot(labels[:, 0], channels).movedim(-1, 1).float(), margins)
    assert torch.equal(truths(planes, channels), areas(labels > 0))


def test_one_mask_serves_one_named_sigmoid_channel():
    masks = label_maps(0).clamp(max=1)
    assert torch.equal(truths(masks, 3, classes=2, activation="sigmoid"), areas(masks))
    with pytest.raises(ValueError, match="independent channels but the mask has one"):
        truths(masks, 3, activation="sigmoid")


MASKS = stacked(CALIBRATION, "label")


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (0 * MASKS, "are empty.*classes="),
        (1 + 0 * MASKS, "fill the whole image"),
        (areas(MASKS) / 100, "different scales.*unit"),
        (1 - MASKS, "may be inverted"),
        (MASKS.roll(1, 0), "unrelated.*paired"),
    ],
)
def test_a_result_that_a_person_would_doubt_is_named(labels, message):
    cases = [case | {"label": label} for case, label in zip(CALIBRATION, labels, strict=True)]
    with tolerating("times as wide"), pytest.warns(CompassWarning, match=message):
        calibrated(Model(), cases)

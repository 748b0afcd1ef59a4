import io

import numpy as np
import pytest
import torch
from PIL import Image
from torch.nn.functional import avg_pool2d, one_hot
from toys import CALIBRATION, Model, Scale, areas, assert_same, calibrated, stacked, tolerating

from lightning_compass import Area, CompassWarning

MASKS = stacked(CALIBRATION, "label")
LABELS = (MASKS + MASKS * (stacked(CALIBRATION) > 1)).long()


def scores_for(masks, channels=1, **metric):
    images = stacked(CALIBRATION) * torch.tensor([1.0] if channels == 1 else range(channels)).view(-1, 1, 1)
    cases = [{"image": image, "label": mask} for image, mask in zip(images, masks, strict=True)]
    with tolerating():
        return calibrated(Model(Scale()), cases, metric=Area(**metric)).scores


def through_jpeg(masks):
    def saved(mask):
        file = io.BytesIO()
        Image.fromarray((255 * mask[0]).byte().numpy()).convert("RGB").save(file, "JPEG", quality=90)
        return torch.from_numpy(np.array(Image.open(file))).permute(2, 0, 1)

    return torch.stack([saved(mask) for mask in masks])


def grey_edged(masks):
    return 255 * (0.6 * masks + 0.4 * avg_pool2d(masks, 3, 1, 1, count_include_pad=False))


BINARY_FORMS = {
    "bool": lambda masks: masks.bool(),
    "int64": lambda masks: masks.long(),
    "float16": lambda masks: masks.half(),
    "0/255": lambda masks: (255 * masks).byte(),
    "0/255 float": lambda masks: 255 * masks,
    "0/65535": lambda masks: (65535 * masks).int(),
    "0/1 divided by 255": lambda masks: masks / 255,
    "no channel axis": lambda masks: masks[:, 0],
    "RGB": lambda masks: (255 * masks).byte().repeat(1, 3, 1, 1),
    "RGB, channels last": lambda masks: (255 * masks).byte().repeat(1, 3, 1, 1).movedim(1, -1),
    "JPEG": through_jpeg,
    "JPEG, scaled to 1": lambda masks: through_jpeg(masks) / 255,
    "grey edges": grey_edged,
    "one-hot": lambda masks: torch.cat([1 - masks, masks], dim=1),
}


@pytest.mark.parametrize("form", BINARY_FORMS)
def test_every_form_of_a_binary_mask_gives_the_clean_result(form):
    masks = MASKS.clone()
    masks[0], masks[1] = 0, 1
    found = scores_for(BINARY_FORMS[form](masks))
    assert torch.equal(found["area"].truth, areas(masks))
    assert_same(found, scores_for(masks))


@pytest.mark.parametrize(("classes", "inside"), [(1, [1]), (2, [2]), ((1, 2), [1, 2]), (None, [1, 2]), (0, [0])])
@pytest.mark.parametrize(
    "form",
    [
        lambda labels: labels,
        lambda labels: labels[:, 0].byte(),
        lambda labels: labels.float(),
        lambda labels: labels.repeat(1, 3, 1, 1),
        lambda labels: one_hot(labels[:, 0], 3).movedim(-1, 1),
        lambda labels: one_hot(labels[:, 0], 3).bool(),
    ],
)
def test_label_maps_and_one_hot_masks_agree(form, classes, inside):
    truth = scores_for(form(LABELS), 3, classes=classes)["area"].truth
    assert torch.equal(truth, areas(torch.isin(LABELS, torch.tensor(inside))))


def test_multi_label_channels_may_overlap():
    planes = torch.cat([LABELS >= 1, LABELS == 2, LABELS == 0], dim=1)
    assert torch.equal(scores_for(planes, 3, classes=(0, 1), activation="sigmoid")["area"].truth, areas(MASKS))
    with pytest.raises(ValueError, match="activation='sigmoid'"):
        scores_for(planes, 3, classes=1)


@pytest.mark.parametrize("ignored", [255, -1, -100])
@pytest.mark.parametrize("channels", [1, 3])
def test_ignored_pixels_are_outside_the_structure(ignored, channels):
    labels = (MASKS if channels == 1 else LABELS).long().clone()
    labels[..., :2] = ignored
    with pytest.warns(CompassWarning, match="Ignored pixels cover"):
        truth = scores_for(labels, channels, ignore_index=ignored)["area"].truth
    assert torch.equal(truth, areas(labels[..., 2:] > 0))
    with pytest.raises(ValueError, match="ignore_index"):
        scores_for(labels, channels)


@pytest.mark.parametrize(
    ("masks", "channels", "message"),
    [
        (LABELS, 1, "neither 0/1 nor 0/255"),
        (torch.tensor([0, 128, 255])[LABELS], 1, "besides 0 and 255"),
        (LABELS * 2, 3, "the classes are 0 to 2"),
        (LABELS * 0.75, 3, "nearest neighbour"),
        (torch.cat([MASKS, 0 * MASKS, 1 - MASKS], 1), 1, "not one grey image"),
        (MASKS[..., :8], 1, "not comparable"),
        (MASKS.index_fill(3, torch.tensor(0), torch.nan), 1, "NaN"),
    ],
)
def test_ambiguous_masks_are_refused(masks, channels, message):
    with pytest.raises(ValueError, match=message):
        scores_for(masks, channels)


@pytest.mark.parametrize("form", [lambda sizes: sizes, lambda sizes: sizes[:, None].float(), torch.Tensor.long])
def test_a_measured_number_can_replace_the_mask(form):
    assert_same(scores_for(form(areas(MASKS))), scores_for(MASKS))


def test_an_impossible_measurement_scores_infinity():
    sizes = areas(MASKS)
    sizes[3] = 257
    with pytest.warns(match="1 true values of 'area' lie outside"):
        assert scores_for(sizes)["area"].symmetric.isinf().nonzero().tolist() == [[3]]


def test_the_masks_of_the_original_downloads_are_not_overcounted(data_root):
    paths = [each for each in (data_root / "originals").rglob("*.*") if each.parent.name in ("masks", "label")]
    assert len(paths) > 5
    for path in paths:
        mask = torch.from_numpy(np.array(Image.open(path).convert("RGB"))).permute(2, 0, 1)
        case = {"image": torch.randn(1, *mask.shape[1:]), "label": mask}
        with tolerating():
            truth = calibrated(Model(Scale()), [case], alpha=0.5).scores["area"].truth
        assert float(truth) == pytest.approx(float(mask[0].sum()) / 255, rel=0.01)

"""Steps whose prediction has other axes or another grid than the network's input."""

import pytest
import torch
from monai import transforms
from monai.data import DataLoader, MetaTensor, decollate_batch
from monai.inferers import SliceInferer
from stepping import Stepping, layers, returned_sizes
from torch import nn
from torch.nn.functional import interpolate
from toys import (
    CALIBRATION,
    LAYER,
    TRAIN,
    Model,
    assert_same,
    calibrated,
    lesions,
    loader,
    tolerating,
    trainer,
)

from lightning_compass import Area, CompassCallback, CompassWarning, join_intervals


def slices_as_batch(module, image):
    return (module(image.movedim(-1, 1).flatten(0, 1)) > 0).unflatten(0, (len(image), -1)).movedim(1, -1)


@pytest.mark.parametrize("layer", [None, LAYER, "auto"])
@pytest.mark.parametrize(
    "step",
    [
        lambda m, x: SliceInferer(spatial_dim=2, roi_size=(16, 16), sw_batch_size=5)(x, m) > 0,
        lambda m, x: torch.stack([m(each) > 0 for each in x.unbind(-1)], -1),
        slices_as_batch,
    ],
)
def test_a_network_trained_on_slices_predicts_volumes(step, layer):
    model, compass = Stepping(lambda m, x, b: step(m, x)), CompassCallback(layer, alpha=0.3)
    volumes, run = lesions(6, seed=5, dims=3), trainer(compass)
    run.fit(model, loader(TRAIN))
    with tolerating():
        run.validate(model, loader(volumes, 2), verbose=False)
    batches = run.predict(model, loader(volumes, 1))
    volume = join_intervals(batches)["volume"]
    assert (volume.unit, volume.estimate.tolist()) == ("voxels", returned_sizes(batches).tolist())
    assert volume.covers(compass.scores["volume"].truth).sum() == 5


def test_area_on_volumes_is_refused_at_the_first_step():
    run = trainer(CompassCallback(metric=Area()), max_epochs=3)
    with pytest.raises(ValueError, match="Area takes"):
        run.fit(Model(nn.Conv3d(1, 1, 1)), loader(lesions(16, dims=3)))
    assert run.global_step == 1


def test_tta_changes_the_image_whatever_its_key():
    class Keyed(Model):
        def predict_step(self, batch, batch_idx):
            return self(batch["scan"])

    def keyed(cases):
        return [{"outline": case["label"], "scan": case["image"]} for case in cases]

    found = calibrated(Keyed(), keyed(CALIBRATION), response="tta", target=lambda batch: batch["outline"])
    assert_same(found.scores, calibrated(Model(), response="tta").scores)


def test_a_mask_on_another_grid_is_measured_only_if_the_truth_is_there_too():
    model = Stepping(lambda m, x, b: interpolate(m(x), scale_factor=2) > 0)
    with pytest.warns(CompassWarning, match=r"not comparable.*grid that the step returns"):
        assert_same(calibrated(model).scores, calibrated(Model()).scores)
    cases = [case | {"label": interpolate(case["label"][None], scale_factor=2)[0]} for case in CALIBRATION]
    assert torch.equal(
        calibrated(model, cases).scores["area"].estimate, 4 * calibrated(Model()).scores["area"].estimate
    )
    cases = [case | {"image": MetaTensor(case["image"], 0.5 * torch.eye(4))} for case in cases]
    with pytest.raises(ValueError, match="may not be the prediction's"):
        trainer(CompassCallback(metric=Area(unit="mm2"))).validate(model, DataLoader(cases, batch_size=4))


@layers
@pytest.mark.parametrize("batch_size", [1, 3])
def test_a_prediction_inverted_to_each_scans_own_space_is_measured_there(batch_size, layer):
    resize = transforms.Resized(["image", "label"], (16, 16), mode=["bilinear", "nearest"])
    invert = transforms.Invertd("pred", resize, "image")

    def step(module, image, batch):
        cases = decollate_batch({"image": image, "pred": (module(image) > 0).float()})
        return [invert(case)["pred"] for case in cases]

    sizes, affine = [16 + 4 * (index % 3) for index in range(12)], torch.diag(torch.tensor([0.5, 0.7, 1, 1]))
    scans = [lesions(1, 20 + index, size)[0] for index, size in enumerate(sizes)]
    cases = DataLoader(
        [resize({key: MetaTensor(each, affine) for key, each in scan.items()}) for scan in scans], batch_size=batch_size
    )
    model, compass = Stepping(step), CompassCallback(layer, Area(unit="mm2"))
    compass.fit_directions(model, loader(TRAIN))
    trainer(compass).validate(model, cases, verbose=False)
    batches = trainer(compass).predict(model, cases)
    masks = [mask for each in batches for mask in each["prediction"]]
    assert [mask.shape[-1] for mask in masks] == sizes
    expected = torch.tensor([0.35 * float(mask.sum()) for mask in masks], dtype=torch.float64)
    torch.testing.assert_close(join_intervals(batches)["area"].estimate, expected, rtol=1e-5, atol=0)
    truth = torch.tensor([0.35 * float(scan["label"].sum()) for scan in scans], dtype=torch.float64)
    torch.testing.assert_close(compass.scores["area"].truth, truth, rtol=0.3, atol=3)

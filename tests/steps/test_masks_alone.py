"""A prediction that is a label map, with no scores."""

import pytest
import torch
from by_hand import spread_of
from torch import nn
from toys import CALIBRATION, NEW, Model, areas, loader, reuses_calibration_cases, stacked, tolerating, trainer

from lightning_compass import Area, CompassCallback, Diameter


def saved(cases, form):
    return [case | {"image": form(case["image"] > 0.3)} for case in cases]


@pytest.mark.parametrize(
    "form", [torch.Tensor.bool, torch.Tensor.long, torch.Tensor.float, lambda mask: 255 * mask.byte()]
)
def test_the_interval_follows_the_masks_boundary(form):
    compass = CompassCallback()
    compass.calibrate(nn.Identity(), loader(saved(CALIBRATION, form)))
    area = compass.predict(nn.Identity(), loader(saved(NEW, form)))["area"]
    errors = (areas(stacked(CALIBRATION) > 0.3) - areas(stacked(CALIBRATION, "label"))).abs()
    # The network's input is the mask itself.
    old, new = ([spread_of(mask[0], mask) for mask in stacked(cases) > 0.3] for cases in (CALIBRATION, NEW))
    margin = (errors / torch.tensor(old)).sort().values[35] * torch.tensor(new)
    assert torch.equal(area.estimate, areas(stacked(NEW) > 0.3))
    torch.testing.assert_close(area.upper, area.estimate + margin)
    assert "masks alone" in compass.summary()


class Sealed(Model):
    def predict_step(self, batch, batch_idx, dataloader_idx=0):
        image = batch["image"].numpy()
        return torch.from_numpy((image > 0.3).astype("i8") + (image > 0.8))


@reuses_calibration_cases
def test_a_sealed_models_labels_through_a_trainer():
    cases = [case | {"label": case["label"] * (1 + (case["image"] > 0.9))} for case in CALIBRATION]
    compass = CompassCallback(metric={"core": Area(2), "across": Diameter((1, 2))})
    with tolerating():
        trainer(compass).validate(Sealed(nn.Identity()), loader(cases), verbose=False)
        logged = trainer(compass).test(Sealed(nn.Identity()), loader(cases), verbose=False)[0]
    assert torch.equal(compass.scores["core"].estimate, areas(stacked(cases) > 0.8))
    for name in ("core", "across"):
        assert logged[f"compass/{name}/coverage"] >= 36 / 39 - 1e-6


def test_scores_are_refused_after_labels():
    compass = CompassCallback()
    compass.calibrate(nn.Identity(), loader(saved(CALIBRATION, torch.Tensor.float)))
    with pytest.raises(ValueError, match="read as a label map"):
        compass.predict(nn.Identity(), loader(NEW))
    with pytest.raises(ValueError, match="no logits to perturb"):
        CompassCallback(response="tta", output="labels")

"""Each recipe of the manual, run as it is printed, against masks that are made here in another way."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from monai.data import DataLoader, MetaTensor
from stating import Quiet, as_lists, of_many_sizes
from stepping import largest
from torch import nn
from torch.nn.functional import pad
from toys import CALIBRATION, Model, Scale, lesions, loader, tolerating, trainer

from lightning_compass import CompassCallback, Prediction, Volume

PAGE = (Path(__file__).parents[2] / "docs" / "guides" / "own-module.md").read_text("utf-8")


def recipe(title, **names):
    """The arguments that it defines."""
    names |= {"Prediction": Prediction, "torch": torch}
    exec(re.search(rf"### {title}\n.*?```python\n(.*?)```", PAGE, re.DOTALL)[1], names)
    return {name: names[name] for name in ("segment", "target") if name in names}


def check(module, cases, masks, pixel=1.0, **arguments):
    """The estimates are those of the masks, and on the calibration's own cases the intervals cover as promised."""
    compass = CompassCallback(alpha=0.2, **arguments)
    with tolerating():
        if compass.layer:
            compass.fit_directions(module, cases)
    with tolerating("training data", "times as wide", "not monotone"):
        trainer(compass).validate(module, cases, verbose=False)
        trainer(compass).predict(module, cases)
    ((found, scores),) = zip(compass.predicted.values(), compass.scores.values(), strict=True)
    assert found.estimate.tolist() == pytest.approx([pixel * int(mask.sum()) for mask in masks])
    assert len({*(found.upper - found.lower).tolist()}) > len(masks) / 2
    assert ((found.lower <= scores.truth) & (scores.truth <= found.upper)).double().mean() >= 0.8
    return compass


def two_classes(weight, bias=0.0, dims=2):
    layer = (nn.Conv2d if dims == 2 else nn.Conv3d)(1, 2, 1)
    layer.weight.data = torch.tensor([0.0, weight]).view_as(layer.weight)
    layer.bias.data = torch.tensor([0.0, bias])
    return layer


@pytest.mark.parametrize("layer", [None, "net.0"])
def test_sliding_windows_with_post_processing(layer):
    # The lesion lies where two windows meet.
    scans = [{key: pad(case[key], (90, 0)) for key in ("image", "label")} for case in lesions(10, size=12, dims=3)]
    affine = torch.diag(torch.tensor([0.5, 2.0, 3.0, 1.0]))
    cases = DataLoader([case | {"image": MetaTensor(case["image"], affine)} for case in scans], batch_size=2)
    masks = [largest(case["image"][0].numpy() > 0.25, np.ones((3, 3, 3))) for case in scans]
    module = Quiet(nn.Sequential(two_classes(4, -1, dims=3), nn.Identity()))
    check(
        module,
        cases,
        masks,
        0.003,
        layer=layer,
        metric=Volume(unit="mL"),
        **recipe("Sliding windows with post-processing"),
    )


def inside(box):
    mask = torch.zeros(16, 16, dtype=torch.bool)
    mask[box[0] : box[2], box[1] : box[3]] = True
    return mask


@pytest.mark.parametrize("layer", [None, "net.middle"])
def test_a_promptable_network(layer):
    class Prompted(Quiet):
        def forward(self, image, boxes):
            outside = torch.stack([~inside(box) for box in boxes])[:, None]
            return self.net(image[None]) - 50 * outside

    boxes = torch.tensor([[0, 0, 9, 16], [7, 0, 16, 12], [4, 4, 16, 16]])
    cases = [case | {"boxes": boxes[: 1 + index % 3]} for index, case in enumerate(CALIBRATION)]
    regions = [torch.stack([*map(inside, case["boxes"])]).any(0) for case in cases]
    cases = [case | {"label": case["label"] * region} for case, region in zip(cases, regions, strict=True)]
    masks = [(Model().eval()(case["image"][None]) > 0) & region for case, region in zip(cases, regions, strict=True)]
    check(Prompted(), loader(cases, 2, collate_fn=as_lists), masks, layer=layer, **recipe("A promptable network"))


def test_a_network_of_queries():
    class Queries(Quiet):
        def forward(self, image):
            scores = self.net(image)
            classes = torch.tensor([[-30.0, 30.0], [30.0, -30.0], [-30.0, 30.0]]).expand(len(image), -1, -1)
            return {"pred_logits": classes, "pred_masks": torch.cat([-scores, scores, scores + 9], 1)}

    masks = [Model().eval()(case["image"][None]) > 0 for case in CALIBRATION]
    check(Queries(), loader(CALIBRATION), masks, **recipe("A network of queries"))


def test_a_list_of_images():
    def collate(cases):
        halves = [torch.cat([case["label"].triu(), case["label"].tril()]).bool() for case in cases]
        return [case["image"] for case in cases], [{"masks": masks} for masks in halves]

    cases = of_many_sizes(21, 1)
    masks = [case["image"] > 0 for case in cases]
    compass = check(Quiet(Scale()), loader(cases, 4, collate_fn=collate), masks, **recipe("A list of images"))
    assert compass.scores["area"].truth.tolist() == [int(case["label"].sum()) for case in cases]


def test_an_ensemble():
    def ensemble(gap):
        module = Quiet(nn.Identity())
        module.networks = nn.ModuleList([two_classes(4, -1 - gap), two_classes(4, -1 + gap)])
        return module

    masks = [case["image"] > 0.25 for case in CALIBRATION]
    compass = check(ensemble(0.5), loader(CALIBRATION), masks, **recipe("An ensemble"))
    assert compass.calibrator._state.calibration.members > 1


def test_a_model_outside_torch():
    class Session:
        def run(self, outputs, inputs):
            return [4 * inputs["image"] - 1]

    arguments = recipe("A model outside torch", session=Session())
    masks = [case["image"] > 0.25 for case in CALIBRATION]
    expected = check(Quiet(nn.Identity()), loader(CALIBRATION), masks, **arguments).predicted["area"]
    compass = CompassCallback(alpha=0.2, **arguments)
    with tolerating():
        compass.calibrate(nn.Module(), loader(CALIBRATION))
    assert torch.equal(compass.predict(nn.Module(), loader(CALIBRATION))["area"].upper, expected.upper)

"""Which of a step's outputs is measured, and what a batch may be."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import ndimage
from stepping import STEPS, Stepping
from stored_formats import cases as formula_cases
from stored_formats import model as three_classes
from torch.utils.data import default_collate
from toys import (
    CALIBRATION,
    NEW,
    Model,
    areas,
    assert_same,
    calibrated,
    loader,
    predicted,
    stacked,
    tolerating,
    trainer,
)

from lightning_compass import Area, CompassCallback, CompassWarning, Guarantee, join_intervals


def unsure(logits):
    return (logits.sigmoid() - 0.5).abs() < 0.25


def spread(module, image):
    return torch.stack([module(image), module(image + 0.1)]).std(0)


BESIDE = {
    "unsure pixels": lambda m, x, z: {"prediction": z.sigmoid(), "doubtful": unsure(z)},
    "unsure pixels under no key": lambda m, x, z: (z, unsure(z)),
    "a mask of uncertainty": lambda m, x, z: {"logits": z, "uncertainty_mask": (z > -1) & (z < 1)},
    "a band called a mask": lambda m, x, z: {"probs": (p := z.sigmoid()), "review_mask": (p > 0.3) & (p < 0.7)},
    "pixels of low confidence": lambda m, x, z: {"pred_prob": z.sigmoid(), "low_confidence_mask": unsure(z)},
    "colours": lambda m, x, z: (z > 0, torch.tensor([[0, 0, 0], [255, 0, 0]], dtype=torch.uint8)[(z[:, 0] > 0).long()]),
    "a later mask": lambda m, x, z: {"pred": z.sigmoid(), "confident": z > 2},
    "features first": lambda m, x, z: {"features": m.net.first(x), "result": z},
    "a deviation first": lambda m, x, z: (spread(m, x), z),
    "an entropy first": lambda m, x, z: (-z.sigmoid() * z.sigmoid().log(), z),
    "bytes from NumPy": lambda m, x, z: (z.sigmoid().detach().numpy() * 255).round().astype(np.uint8),
    "percentages from NumPy": lambda m, x, z: np.ceil(z.sigmoid().detach().numpy() * 100).astype(int),
    "numbered instances": lambda m, x, z: np.stack(
        [ndimage.label(each > 0.5)[0] for each in z.sigmoid().detach().numpy()]
    ),
}


@pytest.mark.parametrize("name", BESIDE)
def test_the_prediction_is_found(name):
    model = Stepping(lambda m, x, b: BESIDE[name](m, x, m(x)))
    assert_same(predicted(calibrated(model), model), predicted(calibrated(Model()), Model()), rtol=0.02)


def test_a_mask_wins_over_probabilities_whose_key_says_mask():
    model = Stepping(lambda m, x, b: {"mask_probs": (p := m(x).sigmoid()), "lesion": p > 0.3})
    assert_same(calibrated(model).scores, calibrated(Stepping(lambda m, x, b: m(x).sigmoid() > 0.3)).scores)


def assigned(labels):
    found = torch.zeros_like(labels)
    for each in (1, 2):
        found[labels == each] = each
    return found


@pytest.mark.parametrize("renumber", [assigned, lambda labels: torch.maximum((labels == 1) * 1, (labels == 2) * 2)])
def test_labels_that_are_filled_in_class_by_class_stay_labels(renumber):
    model, cases = Stepping(lambda m, x, b: renumber(m(x).argmax(1))), formula_cases(20, 6)
    model.net = three_classes().net
    with tolerating():
        compass = calibrated(model, cases, metric=Area(2), alpha=0.3)
    assert torch.equal(compass.scores["area"].estimate, areas(model.eval()(stacked(cases)).argmax(1) == 2))


@pytest.mark.parametrize("batch_size", [2, 3])
def test_a_list_by_class_is_no_list_by_case(batch_size):
    model = Stepping(lambda m, x, b: [each > 0.4 for each in m(x).softmax(1).unbind(1)])
    model.net = three_classes().net
    with tolerating(), pytest.warns(CompassWarning, match="several masks"):
        calibrated(model, formula_cases(20, 6), batch_size=batch_size, metric=Area(2), alpha=0.3)


def test_a_layers_input_beside_its_output_is_no_prediction():
    def step(module, image, batch):
        first = module.net.first(image)
        return first, module.net.last(module.net.middle(first)) + module.net.skip(first)

    assert_same(calibrated(Stepping(step)).scores, calibrated(Model()).scores)


def test_a_telling_key_wins_over_a_mask_that_may_have_been_meant_with_a_warning():
    with pytest.warns(CompassWarning, match=r"logits, cleaned.*about 'logits'.*key 'prediction'"):
        compass = calibrated(Stepping(lambda m, x, b: {"logits": (z := m(x)), "cleaned": z > 1}))
    assert_same(compass.scores, calibrated(Model()).scores)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda m, x, b: m.net.first(x), "returns the features of 'net.first'"),
        (lambda m, x, b: {"embedding": m.net.first(x)}, "returns the features"),
        (lambda m, x, b: {"std": m(x).abs()}, r"returns 'std' \(8, 1, 16, 16\).*key 'prediction'"),
    ],
)
def test_features_or_a_deviation_alone_fall_back_with_a_warning(step, message):
    model = Stepping(step)
    model.validation_step = lambda batch, batch_idx: model(batch["image"])
    with pytest.warns(CompassWarning, match=f"{message}.*segment="):
        assert_same(calibrated(model).scores, calibrated(Model()).scores)


@dataclass
class Fields:
    image: torch.Tensor
    label: torch.Tensor
    site: list


class Movable:
    def __init__(self, image, label, site):
        self.image, self.label, self.site = image, label, site

    def to(self, *arguments, **options):
        return type(self)(self.image.to(*arguments, **options), self.label.to(*arguments, **options), self.site)


class Slotted:
    __slots__ = ("image", "label", "site")
    __init__, to = Movable.__init__, Movable.to


@pytest.mark.parametrize("kind", [Fields, Movable, Slotted])
def test_a_batch_may_be_any_object_that_lightning_can_move(kind):
    class Reading(Model):
        def predict_step(self, batch, batch_idx):
            assert len(batch.site) == len(batch.image)
            return self(batch.image)

    def batches(cases):
        return loader(cases, collate_fn=lambda items: kind(**default_collate(items), site=["a"] * len(items)))

    run = trainer(compass := CompassCallback(response="tta", guarantee=Guarantee("site")))
    run.validate(Reading(), batches(CALIBRATION), verbose=False)
    expected = predicted(calibrated(Model(), response="tta"), Model())
    assert_same(join_intervals(run.predict(Reading(), batches(NEW))), expected)
    assert "not checked" not in compass.summary()


@pytest.mark.parametrize("clicks", [lambda index: 1 + index % 3, lambda index: 4])
def test_a_list_of_prompts_follows_its_cases(clicks):
    def prompted(module, image, batch):
        return module(image + torch.stack([each.mean() for each in batch["clicks"]]).view(-1, 1, 1, 1))

    def collate(items):
        return default_collate([each[0] for each in items]) | {"clicks": [each[1] for each in items]}

    cases, scores = [(case, torch.randn(clicks(index), 2) / 4) for index, case in enumerate(CALIBRATION[:12])], []
    for size in (1, 4):
        with tolerating():
            (compass := CompassCallback(response="tta")).calibrate(
                Stepping(prompted), loader(cases, size, collate_fn=collate)
            )
        scores.append(compass.scores)
        assert "not checked" not in compass.summary()
    assert_same(*scores, rtol=0.02)


def test_a_later_mask_with_a_longer_key_is_told_and_the_summary_names_the_key():
    def step(module, image, batch):
        mask = module(image) > 0
        return {"mask": mask, "mask_clean": mask & mask.roll(1, -1)}

    with pytest.warns(CompassWarning, match="mask, mask_clean"):
        assert "returns under 'mask'" in calibrated(Stepping(step)).summary()


def test_a_mask_from_an_unregistered_network_is_not_denied():
    hidden = [Model().net.eval()]
    with pytest.warns(CompassWarning, match="no mask in it was seen to come from the module's own submodules"):
        calibrated(Stepping(lambda module, image, batch: {"prediction": hidden[0](image) > 0}))


@pytest.mark.parametrize(("step", "is_seen"), [("cut in numpy", False), ("array", True)])
def test_a_threshold_outside_torch_is_listed_as_not_checked(step, is_seen):
    assert ("not checked: the threshold" not in calibrated(Stepping(STEPS[step][0])).summary()) == is_seen

"""Modules, outputs and batches in other forms, each against the clean case."""

from collections import namedtuple

import lightning
import pytest
import torch
from monai.data import DataLoader, MetaTensor
from monai.inferers import SlidingWindowInferer
from monai.networks.nets import DynUNet
from torch import nn
from torch.nn.functional import avg_pool2d
from torch.utils.checkpoint import checkpoint
from toys import (
    CALIBRATION,
    LAYER,
    NEW,
    TRAIN,
    Model,
    Scale,
    areas,
    assert_same,
    calibrated,
    count_up_to,
    lesions,
    loader,
    predicted,
    stacked,
    tolerating,
    trained_net,
    trainer,
)

from lightning_compass import Area, CompassCallback, CompassWarning, Volume, join_intervals

Heads = namedtuple("Heads", "logits score")
layers = pytest.mark.parametrize("layer", [None, LAYER])


def result(model, change=lambda case: case, **arguments):
    train, calibration, new = ([change(case) for case in cases] for cases in (TRAIN, CALIBRATION, NEW))
    return predicted(calibrated(model, calibration, train, **arguments), model, new)


def ending_with(change):
    class Changed(Model):
        def forward(self, image):
            return change(self.net(image))

    return Changed()


@layers
@pytest.mark.parametrize(
    "change",
    [
        lambda logits: (logits, logits.mean((2, 3))),
        lambda logits: Heads(logits, logits.mean()),
        lambda logits: [logits, avg_pool2d(logits, 2)],
        lambda logits: [avg_pool2d(logits, 2), logits],
        lambda logits: {"aux": -logits, "out": logits},
        lambda logits: {"anything": logits, "loss": logits.sum()},
        lambda logits: logits[:, 0],
        lambda logits: logits.movedim(1, -1),
        lambda logits: logits > 0,
        lambda logits: (logits > 0).float(),
    ],
)
def test_the_logits_are_found_in_any_output(change, layer):
    assert_same(result(ending_with(change), layer=layer), result(Model(), layer=layer))


@layers
@pytest.mark.parametrize("change", [torch.sigmoid, lambda logits: torch.cat([0 * logits, logits], 1).softmax(1)])
def test_probabilities_are_recognised(change, layer):
    found = result(ending_with(lambda logits: change(logits / 2)), layer=layer)
    assert_same(found, result(ending_with(lambda logits: logits / 2), layer=layer), rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda logits: {"a": logits, "b": -logits}, "Cannot tell which"),
        (lambda logits: (logits.repeat(1, 5, 1, 1), logits), "Cannot tell which"),
        (lambda logits: torch.stack([logits, logits], 1), "cannot read logits"),
    ],
)
def test_an_ambiguous_output_asks_for_forward(change, message):
    with pytest.raises(ValueError, match=f"{message}.*segment="):
        calibrated(Model(), forward=lambda module, batch: change(module(batch["image"])))


@layers
@pytest.mark.parametrize(
    "change",
    [
        lambda case: (case["image"], case["label"]),
        lambda case: (case["image"], case["label"], "name", 3),
        lambda case: {"img": case["image"], "mask": case["label"], "id": "name"},
        lambda case: {key: MetaTensor(value) for key, value in case.items()},
    ],
)
def test_the_usual_batches_need_no_help(change, layer):
    class Any(Model):
        def predict_step(self, batch, batch_idx):
            return self(next(iter(batch.values() if isinstance(batch, dict) else batch)))

    assert_same(result(Any(), change, layer=layer), result(Model(), layer=layer))


@layers
def test_other_batches_take_forward_and_target(layer):
    class Other(Model):
        def predict_step(self, batch, batch_idx):
            return self(batch["scan"])

    def renamed(case):
        return {"scan": case["image"], "outline": case["label"]}

    arguments = {"layer": layer, "forward": lambda module, batch: module(batch["scan"])}
    found = result(Other(), renamed, layer=layer, target=lambda batch: batch["outline"])
    assert_same(found, result(Model(), layer=layer))
    with pytest.raises(ValueError, match=r"no mask.*target="):
        result(Other(), renamed, **arguments)
    found = result(Other(), renamed, target=lambda batch: batch["outline"], **arguments)
    assert_same(found, result(Model(), layer=layer))


class Bare(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net, self.loss = trained_net(), nn.BCEWithLogitsLoss()

    def validation_step(self, batch, batch_idx):
        return self.loss(self.net(batch["image"]), batch["label"])


class NoForward(Bare):
    def predict_step(self, batch, batch_idx):
        return self.net(batch["image"])


@layers
def test_a_module_with_no_forward(layer):
    assert_same(result(NoForward(), layer=layer), result(Model(), layer=layer))
    model = Bare()
    model.teacher = trained_net()
    assert_same(result(model, layer=layer), result(Model(), layer=layer))
    assert "forward" not in vars(model)


@layers
def test_a_module_with_no_predict_step(layer):
    class NoPredictStep(Bare):
        def forward(self, image):
            return self.net(image)

    model = NoPredictStep()
    compass = calibrated(model, layer=layer)
    for cases in (NEW, list(stacked(NEW))):
        assert_same(predicted(compass, model, cases), result(Model(), layer=layer))
    second = calibrated(model, layer=layer, metric={"second": Area()})
    both = join_intervals(trainer(compass, second).predict(model, loader(NEW)))
    assert_same(both, predicted(compass, model) | predicted(second, model))


@pytest.mark.parametrize(("layer", "is_reentrant"), [(LAYER, False), ("net.first", False), ("net.first", True)])
def test_activation_checkpointing(layer, is_reentrant):
    class Checkpointed(Model):
        def forward(self, image):
            def tail(first):
                return self.net.last(self.net.middle(first)) + self.net.skip(first)

            return checkpoint(tail, self.net.first(image), use_reentrant=is_reentrant)

    model, arguments = Checkpointed(), {"layer": layer, "n_components": 2, "metric": {"a": Area(), "b": Area()}}
    with tolerating():
        assert_same(result(model, **arguments), result(Model(), **arguments))
    assert all(each.grad is None for each in model.parameters())


@pytest.mark.parametrize("layer", [None, "auto"])
def test_a_torchscript_network_is_shifted_at_its_logits(layer):
    compass = calibrated(model := Model(torch.jit.script(trained_net())), layer=layer)
    area = predicted(compass, model, CALIBRATION)["area"]
    assert "layer = logits" in compass.summary()
    assert torch.equal(area.estimate, areas(trained_net().eval()(stacked(CALIBRATION)) > 0))
    assert area.covers(areas(stacked(CALIBRATION, "label"))).sum() >= 36


@layers
def test_integer_images_reach_the_network_as_integers(layer):
    class Scaling(Model):
        def validation_step(self, batch, batch_idx):
            pass

        def forward(self, image):
            return self.net(image if image.is_floating_point() else image / 32 - 4)

    def as_bytes(cases):
        return [case | {"image": ((case["image"] + 4) * 32).clamp(0, 255).byte()} for case in cases]

    def as_floats(cases):
        return [case | {"image": case["image"] / 32 - 4} for case in as_bytes(cases)]

    found, expected = (
        predicted(calibrated(Scaling(), form(CALIBRATION), form(TRAIN), layer=layer), Scaling(), form(NEW))
        for form in (as_bytes, as_floats)
    )
    assert_same(found, expected)


def preprocessed(module, batch):
    return module.net(2 * batch["image"] - 0.3)


@layers
@pytest.mark.parametrize("is_in_place", [False, True])
def test_a_step_that_preprocesses_is_followed(layer, is_in_place):
    class Preprocessing(Model):
        def predict_step(self, batch, batch_idx):
            return self.net(batch["image"].mul_(2).sub_(0.3)) if is_in_place else preprocessed(self, batch)

    with pytest.warns(CompassWarning, match="its preprocessing was none, and is some"), tolerating("are unlike"):
        predicted(calibrated(Model(), layer=layer), Preprocessing())
    expected = result(Model(), lambda case: case | {"image": 2 * case["image"] - 0.3}, layer=layer)
    assert_same(result(Preprocessing(), layer=layer, forward=preprocessed), expected)
    assert_same(result(Preprocessing(), layer=layer), expected)


@layers
@pytest.mark.parametrize(
    "step",
    [
        lambda module, batch: None,
        lambda module, batch: module(batch["image"]).sigmoid_(),
        lambda module, batch: (module(batch["image"].flip(-1)), module(batch["image"])),
        lambda module, batch: (module(batch["image"]), batch["label"].zero_(), batch["image"].zero_()),
    ],
)
def test_what_else_the_step_does_changes_nothing(step, layer):
    model = Model()
    model.validation_step = lambda batch, batch_idx: step(model, batch)
    assert_same(result(model, layer=layer), result(Model(), layer=layer))


def test_dropout_left_on_is_refused():
    class MonteCarlo(Model):
        def on_validation_model_eval(self):
            self.eval().net.middle.train()

    with pytest.raises(ValueError, match=r"net.middle.1.*training mode"):
        calibrated(MonteCarlo(), layer=LAYER)


def test_sizes_may_differ_between_cases():
    cases = [lesions(1, seed, size=12 + seed)[0] for seed in range(10, 29)]
    model = Model(Scale())
    area = predicted(calibrated(model, cases, batch_size=1), model, cases, batch_size=1)["area"]
    assert area.covers(torch.stack([case["label"].sum() for case in cases])).sum() == 18


@pytest.mark.parametrize("layer", ["net.upsamples.1", "auto"])
def test_deep_supervision_trained_on_patches_and_run_by_sliding_window(layer):
    inferer = SlidingWindowInferer((16, 16, 16), sw_batch_size=3, overlap=0.25)

    class Volumes(Model):
        def training_step(self, batch, batch_idx):
            heads = self(batch["image"]).unbind(1)
            return sum(nn.functional.binary_cross_entropy_with_logits(each, batch["label"]) for each in heads)

        def predict_step(self, batch, batch_idx):
            return inferer(batch["image"], self)

    model = Volumes(DynUNet(3, 1, 1, [3] * 3, [1, 2, 2], [2] * 2, filters=[4, 4, 8], deep_supervision=True))
    volumes = [{key: MetaTensor(value) for key, value in case.items()} for case in lesions(5, 5, size=20, dims=3)]
    compass = CompassCallback(layer, Volume(), 0.34, forward=lambda module, batch: inferer(batch["image"], module))
    run = trainer(compass, max_epochs=3)
    run.fit(model, loader(lesions(8, dims=3), 2))
    with tolerating():
        run.validate(model, DataLoader(volumes, batch_size=2), verbose=False)
    batches = run.predict(model, DataLoader(volumes, batch_size=1))
    volume = join_intervals(batches)["volume"]
    assert torch.equal(volume.estimate, areas(torch.cat([each["prediction"].as_tensor() for each in batches]) > 0))
    covered = volume.covers(areas(stacked(volumes, "label").as_tensor()))
    assert covered.sum() == count_up_to(4, compass.scores["volume"].symmetric)

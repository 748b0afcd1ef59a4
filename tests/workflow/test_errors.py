import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from torch import nn
from torch.utils.data import Dataset, Subset, SubsetRandomSampler
from toys import CALIBRATION, LAYER, NEW, TRAIN, Model, Net, calibrated, loader, predicted, trainer

from lightning_compass import Area, CompassCallback, CompassWarning, Shift


@pytest.mark.parametrize("alpha", [0, 1, -0.1, 90, float("nan"), "0.1", None, (0.6, 0.5), (None, None), (0.1,) * 3])
def test_a_bad_alpha_is_refused_at_once(alpha):
    with pytest.raises(ValueError, match=r"out of range.*0.1 for 90%"):
        CompassCallback(alpha=alpha)
    with pytest.raises(ValueError, match="out of range"):
        CompassCallback().alpha = alpha


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"response": "quadratic"}, "Choose from 'linear'"),
        ({"layer": nn.ReLU()}, "named_modules"),
        ({"metric": Area}, "metric must be Area()"),
        ({"metric": len}, "CustomMetric"),
        ({"metric": {"a/b": Area()}}, "without '/'"),
        ({"layer": LAYER, "n_components": 0}, "at least 1"),
        ({"n_components": 2}, "Name a layer"),
        ({"target": "label"}, "target must be a Callable"),
        ({"shift": Shift("jacobian")}, "need a layer"),
    ],
)
def test_bad_arguments_are_refused_at_once(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CompassCallback(**arguments)


@pytest.mark.parametrize("name", ["middle", "net.midle"])
@pytest.mark.parametrize("stage", ["fit", "validate"])
def test_an_unknown_layer_brings_suggestions_before_any_training(name, stage):
    run = trainer(CompassCallback(name))
    with pytest.raises(ValueError, match=r"Did you mean 'net.middle'"):
        getattr(run, stage)(Model(), loader(TRAIN))
    assert run.global_step == 0


def test_a_layer_that_never_runs_is_named_after_one_step():
    with pytest.raises(CompassWarning, match="never runs"):
        (run := trainer(CompassCallback("net.unused"))).fit(Model(), loader(TRAIN))
    assert run.global_step == 1


def odd_net():
    net = Net()
    net.blocks = nn.ModuleList([nn.ReLU()])
    net.first[1] = nn.InstanceNorm2d(4)
    return net


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"layer": "net.unused"}, "never runs"),
        ({"layer": "net.blocks"}, "container that never runs.*net.blocks.0"),
        ({"layer": "net.side"}, "does not affect the logits"),
        ({"layer": "net.first.0"}, "normalisation after it cancels"),
        ({"layer": LAYER, "n_components": 7}, "6 at most"),
    ],
)
def test_a_useless_layer_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        calibrated(Model(odd_net()), **arguments)


def test_a_failure_at_the_end_of_fit_says_that_training_is_kept():
    with pytest.raises(ValueError, match=r"Training itself has finished.*fit_directions"):
        trainer(CompassCallback("net.side")).fit(Model(), loader(TRAIN))


def test_steps_out_of_order_name_the_missing_one():
    with pytest.raises(RuntimeError, match=r"not calibrated. Call trainer.validate"):
        predicted(CompassCallback(), Model())
    with pytest.raises(RuntimeError, match=r"needs directions.*fit_directions"):
        trainer(CompassCallback(LAYER)).validate(Model(), loader(CALIBRATION))
    with pytest.raises(RuntimeError, match="nothing to save"):
        CompassCallback().save("state.json")


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_nan_in_the_logits_is_refused(value):
    model, broken = Model(), [*NEW, NEW[0] | {"image": torch.full((1, 16, 16), value)}]
    with pytest.raises(ValueError, match="logits hold NaN"):
        calibrated(model, broken)
    with pytest.raises(ValueError, match="logits hold NaN"):
        predicted(calibrated(model), model, broken)


def test_batch_statistics_are_refused():
    net = Net()
    net.first[1] = nn.BatchNorm2d(4, track_running_stats=False)
    with pytest.raises(ValueError, match="depends on its batch"):
        calibrated(Model(net))


class Augmented(Dataset):
    def __len__(self):
        return len(CALIBRATION)

    def __getitem__(self, index):
        return CALIBRATION[index] | {"image": CALIBRATION[index]["image"] + 0.01 * torch.rand(1)}


@pytest.mark.parametrize("layer", [None, LAYER])
def test_calibrating_on_the_training_data_warns(layer):
    model, compass = Model(), CompassCallback(layer)
    trainer(compass).fit(model, loader(TRAIN))
    with pytest.warns(CompassWarning, match="includes training data"):
        trainer(compass).validate(model, loader(CALIBRATION + TRAIN[:2]), verbose=False)


def test_augmented_training_data_is_known_by_its_data_set():
    model, dataset, run = Model(), Augmented(), trainer(CompassCallback(LAYER))
    run.fit(model, loader(dataset, sampler=SubsetRandomSampler(range(15))))
    run.validate(model, loader(Subset(dataset, range(15, 39))), verbose=False)
    with pytest.warns(CompassWarning, match="includes training data"):
        run.validate(model, loader(Subset(dataset, range(10, 39))), verbose=False)


@pytest.mark.parametrize("selects", [True, False])
def test_calibrating_on_the_data_that_picked_the_model_warns(selects, recwarn):
    model, compass = Model(), CompassCallback()
    model.validation_step = lambda batch, batch_idx: model.log("loss", model.training_step(batch, 0), batch_size=1)
    run = trainer(compass, *([EarlyStopping("loss")] if selects else []))
    run.fit(model, loader(TRAIN), loader(CALIBRATION))
    run.validate(model, loader(CALIBRATION), verbose=False)
    assert any("picked the checkpoint" in str(each.message) for each in recwarn) == selects

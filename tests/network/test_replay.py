"""The replay against full passes with an ordinary forward hook."""

import lightning
import pytest
import torch
from monai.inferers import sliding_window_inference
from monai.networks.nets import DynUNet, SegResNet, SwinUNETR, UNet
from torch import nn
from toys import (
    CALIBRATION,
    LAYER,
    Model,
    Net,
    areas,
    assert_same,
    calibrated,
    lesions,
    loader,
    patches_left,
    predicted,
    stacked,
    tolerating,
)

from lightning_compass import Area, CompassCallback, Volume
from lightning_compass.model.network import calls
from lightning_compass.model.network.recording import Recording
from lightning_compass.model.tracing import runner


class InPlace(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Conv2d(1, 4, 3, padding=1), nn.Conv2d(4, 4, 3, padding=1)
        self.act, self.last = nn.ReLU(inplace=True), nn.Conv2d(4, 1, 1)

    def forward(self, image):
        image *= 2
        skip = self.act(self.first(image))
        features = self.second(skip)
        features += skip
        return self.last(self.act(features) + skip).mul_(3)


class Tokens(nn.Module):
    def __init__(self, is_flat):
        super().__init__()
        self.is_flat, self.embed, self.mix, self.last = is_flat, nn.Linear(1, 16), nn.Linear(16, 16), nn.Linear(16, 1)

    def forward(self, image):
        tokens = image.movedim(1, -1).flatten(1, 2) if self.is_flat else image.movedim(1, -1)
        return self.last(self.mix(self.embed(tokens)).tanh()).view(image.shape)


def dynunet(dims):
    return DynUNet(dims, 1, 1, [3] * 4, [1, 2, 2, 2], [2] * 3, filters=[4, 4, 8, 8], deep_supervision=True)


NETWORKS = {
    "UNet": (lambda dims: UNet(dims, 1, 1, (4, 8, 8), (2, 2), num_res_units=2, norm="batch"), 16),
    "SegResNet": (lambda dims: SegResNet(dims, 16, 1, 1, blocks_down=(1, 1, 1), blocks_up=(1, 1)), 16),
    "SwinUNETR": (lambda dims: SwinUNETR(1, 1, feature_size=12, depths=(1, 1, 1, 1), spatial_dims=dims), 64),
    "DynUNet": (dynunet, 16),
    "in place": (lambda dims: InPlace(), 16),
    "channels last": (lambda dims: Tokens(is_flat=False), 16),
    "tokens": (lambda dims: Tokens(is_flat=True), 16),
}
LAYERS = [
    ("UNet", 2, "model.1", 1),
    ("UNet", 2, "model.1.submodule.1", 1),
    ("UNet", 2, "model.0", 1),
    ("UNet", 3, "model.1", 1),
    ("SegResNet", 2, "up_layers.0", 1),
    ("SegResNet", 2, "down_layers.1.1.conv1", 1),
    ("SegResNet", 3, "up_layers.1", 1),
    ("SwinUNETR", 2, "decoder2", 1),
    ("SwinUNETR", 2, "swinViT.layers1.0.blocks.0", -1),
    pytest.param("SwinUNETR", 3, "decoder1", 1, marks=pytest.mark.slow),
    ("DynUNet", 2, "upsamples.1", 1),
    ("DynUNet", 2, "bottleneck", 1),
    ("DynUNet", 3, "upsamples.2", 1),
    ("in place", 2, "first", 1),
    ("in place", 2, "second", 1),
    ("channels last", 2, "mix", -1),
    ("tokens", 2, "mix", -1),
]


@torch.no_grad()
def hooked_sizes(run, layer, directions, step, images):
    def shift(_, inputs, output):
        shape = [1] * output.ndim
        shape[directions.channel_axis] = -1
        return output + step * directions.components[0].view(shape)

    with layer.register_forward_hook(shift):
        return areas(run(images.clone()) > 0)


def centred(net, images):
    """A random network, with a bias that puts its decision boundary through the images."""
    last = [each for each in net.modules() if each._parameters.get("bias") is not None and len(each.bias) == 1]
    head = net.output_block.conv.conv if isinstance(net, DynUNet) else last[-1]
    head.bias.data -= net.eval()(images.clone()).median().detach()
    return net


@pytest.mark.parametrize(("name", "dims", "layer", "channel_axis"), LAYERS)
def test_the_replay_equals_full_passes(name, dims, layer, channel_axis, notices):
    build, size = NETWORKS[name]
    cases = lesions(1 if size**dims > 1e5 else 3, size=size, dims=dims)
    model = Model(centred(build(dims), stacked(cases)))
    compass = CompassCallback(f"net.{layer}", Area() if dims == 2 else Volume())
    compass.fit_directions(model, loader(cases, 2))
    (directions,) = compass.directions.values()
    assert directions.channel_axis == channel_axis

    (curves,) = compass.sweep(model, loader(cases, 2)).values()
    assert "full passes" not in notices.text
    assert (curves.values[:, 0] != curves.values[:, -1]).any()
    for column in (2, 9, 11, 14, 20):
        step = float(curves.steps[column])
        expected = hooked_sizes(model, model.net.get_submodule(layer), directions, step, stacked(cases))
        torch.testing.assert_close(curves.values[:, column], expected, rtol=1e-4, atol=1)
    assert not patches_left(model)


@pytest.mark.parametrize("response", ["linear", "endpoint"])
@pytest.mark.parametrize(("name", "dims", "layer", "channel_axis"), [LAYERS[index] for index in (0, 4, 7, 10, 14)])
@pytest.mark.slow
def test_fast_and_plain_paths_give_the_same_intervals(name, dims, layer, channel_axis, response, monkeypatch):
    build, size = NETWORKS[name]
    cases = lesions(9, size=size)
    model = Model(centred(build(dims), stacked(cases)))

    def run():
        with tolerating():
            compass = calibrated(model, cases[:5], cases[5:7], layer=f"net.{layer}", response=response, alpha=0.5)
            return predicted(compass, model, cases[7:])

    fast = run()
    monkeypatch.setattr(runner, "plan_replay", lambda *_: None)
    assert_same(fast, run(), rtol=0.004)


@pytest.mark.parametrize("response", ["linear", "endpoint", "envelope"])
def test_what_precedes_the_layer_runs_once_a_batch(response):
    model, cases = Model(), []
    compass = calibrated(model, layer=LAYER, response=response)
    model.net.first[0].register_forward_hook(lambda _, inputs, output: cases.append(len(output)))
    predicted(compass, model, CALIBRATION)
    assert [each for each in cases if each > 1] == [8, 8, 8, 8, 7]
    assert cases.count(1) <= 7  # once a loop: the checks of the replay, the pipeline and the batch


def test_outputs_that_the_replay_never_reads_are_not_kept(monkeypatch):
    model, kept = Model(UNet(2, 1, 1, (4, 8, 8), (2, 2), num_res_units=2, norm="batch")), []
    replay = Recording.replay

    def note(self, *arguments):
        kept.append([entry.output.untyped_storage().nbytes() for entry in self.entries])
        return replay(self, *arguments)

    monkeypatch.setattr(Recording, "replay", note)
    with tolerating():
        calibrated(model, layer="net.model.1")
    assert [4, 4, 8 * 16 * 16 * 4] in kept  # two placeholders, and the one-channel map that follows the layer


def test_a_network_that_cannot_be_replayed_gets_full_passes_and_a_notice(notices):
    class Accumulating(nn.Module):
        def forward(self, features, total):
            total.copy_(features.mean(1, keepdim=True))
            return features

    class Hidden(Net):
        def __init__(self):
            super().__init__()
            self.accumulate = Accumulating()

        def forward(self, image):
            total = torch.zeros_like(image)
            return self.last(self.middle(self.accumulate(self.first(image), total))) + total + image

    model, compass = Model(Hidden()).eval(), CompassCallback(LAYER)
    compass.fit_directions(model, loader(CALIBRATION))
    curves = compass.sweep(model, loader(CALIBRATION))["area"]
    assert "uses full passes" in notices.text
    step, directions = float(curves.steps[14]), compass.directions["area"]
    assert torch.equal(
        curves.values[:, 14], hooked_sizes(model, model.net.middle, directions, step, stacked(CALIBRATION))
    )


@pytest.mark.parametrize("view_of", [lambda image: image.data, torch.Tensor.numpy], ids=["data", "numpy"])
def test_each_replay_gets_a_fresh_input_since_torch_does_not_count_every_write(view_of):
    class Rescaling(Net):
        def forward(self, image):
            view_of(image)[...] *= 2
            return self.last(self.middle(self.first(image))) + image

    model, compass = Model(Rescaling()).eval(), CompassCallback(LAYER)
    compass.fit_directions(model, loader(CALIBRATION))
    curves = compass.sweep(model, loader(CALIBRATION))["area"]
    step, directions = float(curves.steps[14]), compass.directions["area"]
    expected = hooked_sizes(model, model.net.middle, directions, step, stacked(CALIBRATION))
    assert torch.equal(curves.values[:, 14], expected)


ONCE_A_LOOP = 3 * 9
"""Two cases by themselves, and the synthetic case."""


def windowed(module, batch):
    return sliding_window_inference(batch["image"], (16, 16), 3, module, overlap=0.25, mode="gaussian")


class Windowed(Model):
    def predict_step(self, batch, batch_idx):
        return windowed(self, batch)


@pytest.mark.parametrize("budget", [calls.MEMORY_BUDGET, pytest.param(3_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("n_components", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_sliding_windows_are_shifted_like_full_passes(budget, n_components, monkeypatch):
    monkeypatch.setattr(calls, "MEMORY_BUDGET", budget)
    model, cases = Windowed().eval(), lesions(9, seed=4, size=36)
    arguments = {"layer": LAYER, "forward": windowed, "response": "endpoint", "n_components": n_components}
    with tolerating():
        compass = calibrated(model, cases, batch_size=2, **arguments)
        assert_same(compass.scores, calibrated(model, cases, batch_size=1, **arguments).scores)
        area = predicted(compass, model, cases, batch_size=4)["area"]
    assert area.covers(areas(stacked(cases, "label"))).all()
    if n_components == 1:
        arguments = model.net.middle, compass.directions["area"], compass.beta["area"], stacked(cases)
        assert torch.equal(area.upper, hooked_sizes(lambda image: windowed(model, {"image": image}), *arguments))


def test_with_no_predict_step_each_window_runs_once(monkeypatch):
    class NoPredictStep(Windowed):
        predict_step = lightning.LightningModule.predict_step

        def validation_step(self, batch, batch_idx):
            windowed(self, batch)

    monkeypatch.setattr(calls, "MEMORY_BUDGET", 3_000)
    model, cases, windows = NoPredictStep().eval(), lesions(9, size=36), []
    with tolerating():
        compass = calibrated(model, cases, forward=windowed)
    model.net.first.register_forward_hook(lambda _, inputs, output: windows.append(len(output)))
    assert_same(predicted(compass, model, cases), predicted(compass, Windowed(), cases))
    assert sum(windows) == 9 * 3 * 3 + ONCE_A_LOOP


def test_with_the_inferer_in_forward_each_window_runs_once(monkeypatch):
    class Inferring(Model):
        def forward(self, image):
            return windowed(self.net, {"image": image})

    monkeypatch.setattr(calls, "MEMORY_BUDGET", 3_000)
    model, cases, windows = Inferring().eval(), lesions(9, size=36), []
    with tolerating():
        compass = calibrated(model, cases)
    model.net.first.register_forward_hook(lambda _, inputs, output: windows.append(len(output)))
    predicted(compass, model, cases)
    assert sum(windows) == 9 * 3 * 3 + ONCE_A_LOOP

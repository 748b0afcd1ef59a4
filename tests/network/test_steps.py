"""Whatever the user's predict_step does, the estimate is the size of the mask that it returns."""

import copy

import lightning
import numpy as np
import pytest
import torch
from monai import transforms
from monai.data import DataLoader, MetaTensor, decollate_batch
from monai.inferers import SliceInferer, SlidingWindowInferer, sliding_window_inference
from monai.metrics import DiceMetric
from scipy import ndimage
from torch import nn
from torch.nn.functional import avg_pool2d, interpolate, one_hot
from torchmetrics import MeanMetric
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
    patches_left,
    predicted,
    stacked,
    tolerating,
    trained_net,
    trainer,
)

from lightning_compass import Area, CompassCallback, CompassWarning, join_intervals

layers = pytest.mark.parametrize("layer", [None, LAYER])


class Stepping(Model):
    def __init__(self, step):
        super().__init__()
        self.step, self.other = step, trained_net()
        self.other.last.bias.data += 1

    def predict_step(self, batch, batch_idx):
        return self.step(self, batch["image"], batch)

    def with_other_last(self):
        self.net.last = self.other.last
        return self


def two(module, image):
    logits = module.net(image)
    return torch.cat([-logits / 2, logits / 2], 1)


def largest(mask):
    parts, count = ndimage.label(mask)
    return parts == 1 + np.bincount(parts.ravel(), minlength=2)[1:].argmax() if count else np.zeros_like(mask, bool)


def in_place(module, image, batch):
    chances = module(image).sigmoid_()
    chances[chances > 0.3] = 1
    chances[chances <= 0.3] = 0
    return chances


def accumulated(module, image, batch):
    total = torch.zeros_like(image)
    for axes in ((), (2,), (3,)):
        total += module(image.flip(axes)).flip(axes).sigmoid() / 3
    return total > 0.5


def by_parts(module, image, batch):
    first = module.net.first(image)
    return module.net.last(module.net.middle(first)) + module.net.skip(first) > 0.5


def windows(module, image):
    return sliding_window_inference(image, (12, 12), 3, module, overlap=0.5, mode="gaussian")


POST = transforms.Compose(
    [
        transforms.Activations(softmax=True),
        transforms.AsDiscrete(argmax=True),
        transforms.KeepLargestConnectedComponent([1]),
    ]
)
ONE_HOT = transforms.AsDiscrete(argmax=True, to_onehot=2)
# Each step, and how a person would get the masks from what it returns.
STEPS = {
    "logits": (lambda m, x, b: m(2 * x - 0.2), lambda out: out > 0),
    "probabilities": (lambda m, x, b: m(image=x).sigmoid(), lambda out: out > 0.5),
    "softmax": (lambda m, x, b: two(m, x).softmax(1), lambda out: out.argmax(1)),
    "labels": (lambda m, x, b: two(m, x).argmax(1), None),
    "max": (lambda m, x, b: torch.max(two(m, x), dim=1, keepdim=True)[1].float(), None),
    "one-hot": (lambda m, x, b: one_hot(two(m, x).argmax(1), 2).movedim(-1, 1), lambda out: out[:, 1]),
    "threshold": (lambda m, x, b: (m(x).sigmoid() >= 0.3).byte() * 255, lambda out: out > 0),
    "one channel of a softmax": (lambda m, x, b: two(m, x).softmax(1)[:, 1] > 0.7, None),
    "channel against channel": (lambda m, x, b: (z := two(m, x))[:, 1] > z[:, 0], None),
    "rounded": (lambda m, x, b: m(x).sigmoid().round(), None),
    "bytes": (lambda m, x, b: (255 * m(x).sigmoid()).byte(), lambda out: out > 127),
    "in place": (in_place, None),
    "array": (lambda m, x, b: (m(x) > 1).cpu().numpy(), None),
    "cut in numpy": (lambda m, x, b: (m(x).sigmoid().detach().numpy() > 0.3).astype(np.uint8), None),
    "largest in scipy": (lambda m, x, b: np.stack([largest(each) for each in (m(x)[:, 0] > 0).numpy()]), None),
    "decollated": (lambda m, x, b: [POST(each) for each in decollate_batch(two(m, x))], torch.stack),
    "decollated one-hot": (lambda m, x, b: [ONE_HOT(each) for each in two(m, x)], lambda out: torch.stack(out)[:, 1]),
    "a dict a case": (
        lambda m, x, b: [{"image": image, "pred": each > 1} for image, each in zip(x, m(x), strict=True)],
        lambda out: torch.stack([each["pred"] for each in out]),
    ),
    "beside image and label": (lambda m, x, b: (x > 0, b.get("label"), m(x) > 1, x), lambda out: out[2]),
    "beside a label in numpy": (
        lambda m, x, b: {"mask": (x.numpy() > 0).astype(int), "ours": (m(x).detach().numpy() > 1).astype(int)},
        lambda out: out["ours"],
    ),
    "beside logits": (lambda m, x, b: {"logits": (z := m(x)), "binary": z > 1}, lambda out: out["binary"]),
    "last head": (lambda m, x, b: [m.other(x), m(x)][-1] > 0, None),
    "parts": (by_parts, None),
    "flips": (accumulated, None),
    "ensemble": (lambda m, x, b: torch.stack([m(x), m.other(x)]).mean(0), lambda out: out > 0),
    "majority": (lambda m, x, b: sum((z > 0).int() for z in (m(x), m.other(x), m(x.flip(2)).flip(2))) >= 2, None),
    "windows": (lambda m, x, b: windows(m, x) > 0.5, None),
    "resized and back": (
        lambda m, x, b: interpolate(m(interpolate(x, size=20)).sigmoid(), size=16, mode="bicubic"),
        lambda out: out > 0.5,
    ),
    "mask resized back": (lambda m, x, b: interpolate((m(interpolate(x, size=20)) > 0).float(), size=16), None),
    "gated": (lambda m, x, b: ((z := m(x)) > 0) & (z.mean((2, 3), keepdim=True) > -3), None),
}


def returned_sizes(batches, read=None):
    outputs = [each.get("prediction", each) for each in batches]
    return torch.cat([areas(torch.as_tensor((read or (lambda out: out))(each))) for each in outputs])


@pytest.mark.parametrize("layer", [None, LAYER, "auto"])
@pytest.mark.parametrize("name", STEPS)
def test_the_estimate_is_the_returned_masks(name, layer):
    step, read = STEPS[name]
    model = Stepping(step)
    with tolerating("times as wide"):
        compass = calibrated(model, layer=layer)
        batches = trainer(compass).predict(model, loader(CALIBRATION))
        alone = predicted(compass, model, [{"image": case["image"]} for case in CALIBRATION[:3]], batch_size=1)["area"]
    area, scores = join_intervals(batches)["area"], compass.scores["area"]
    assert "what predict_step returns" in compass.summary()
    assert torch.equal(area.estimate, returned_sizes(batches, read))
    assert torch.equal(area.estimate, scores.estimate)
    assert area.covers(scores.truth).sum() == count_up_to(36, scores.symmetric)
    assert len(area.width.unique()) > 10
    torch.testing.assert_close(alone.upper, area.upper[:3], rtol=0.02, atol=0)
    assert not patches_left(model)


@layers
@pytest.mark.parametrize(
    "name", ["labels", "max", "one-hot", "channel against channel", "rounded", "decollated one-hot"]
)
def test_a_cut_of_the_logits_has_the_intervals_of_the_logits(name, layer):
    found, expected = (predicted(calibrated(each, layer=layer), each) for each in (Stepping(STEPS[name][0]), Model()))
    assert_same(found, expected, rtol=0.02)


@layers
def test_a_threshold_has_the_intervals_of_logits_moved_by_it(layer):
    cut, moved = Stepping(lambda m, x, b: m(x).sigmoid() > 0.25), Stepping(lambda m, x, b: m(x) + np.log(3))
    assert_same(*(predicted(calibrated(each, layer=layer), each) for each in (cut, moved)), rtol=0.02)


@pytest.mark.parametrize("response", ["endpoint", "envelope"])
@layers
def test_curves_run_the_post_processing(layer, response):
    model = Stepping(STEPS["largest in scipy"][0]).eval()
    with tolerating():
        compass = calibrated(model, layer=layer, response=response)
    curves, directions = compass.sweep(model, loader(NEW))["area"], compass.directions.get("area")
    step, where = float(curves.steps[15]), model.net.middle if layer else model.net
    shift = step * directions.components[0].view(1, -1, 1, 1) if layer else step
    with torch.no_grad(), where.register_forward_hook(lambda *call: call[2] + shift):
        expected = areas(torch.from_numpy(model.predict_step({"image": stacked(NEW)}, 0)))
    assert torch.equal(curves.values[:, 15], expected)
    with tolerating():
        assert predicted(compass, model, CALIBRATION)["area"].covers(compass.scores["area"].truth).sum() >= 33


@layers
def test_linear_does_not_repeat_the_post_processing_or_the_network(layer):
    counts = {"post": 0, "first": 0}

    def step(module, image, batch):
        mask = module(image) > 0
        counts["post"] += len(mask) > 1
        return mask

    model = Stepping(step)
    compass = calibrated(model, layer=layer)
    model.net.first[0].register_forward_hook(lambda *call: counts.update(first=counts["first"] + (len(call[2]) > 1)))
    counts["post"] = 0
    predicted(compass, model, CALIBRATION)
    assert counts == {"post": 5, "first": 5}
    trainer(compass).validate(model, loader(CALIBRATION), verbose=False)
    assert counts == {"post": 15, "first": 10}


@pytest.mark.parametrize("name", ["flips", "ensemble", "majority"])
def test_members_that_disagree_widen_the_spread(name):
    model, images, beta = Stepping(STEPS[name][0]).eval(), stacked(NEW), 2.0**-10
    masks = {
        "flips": [model(images.flip(axes)).flip(axes) for axes in ((), (2,), (3,))],
        "ensemble": [model(images), model.other(images)],
        "majority": [model(images), model.other(images), model(images.flip(2)).flip(2)],
    }[name]
    merged = {"flips": torch.stack(masks).sigmoid().mean(0).logit(), "ensemble": sum(masks) / 2, "majority": masks[0]}[
        name
    ]
    found, plain = (
        CompassCallback().intervals_at(module, loader([{"image": each} for each in inputs.detach()]), [beta])["area"]
        for module, inputs in ((model, images), (Model(Scale(1.0)), merged))
    )
    gained = sum(areas((each > 0) & (merged <= 0)) for each in masks) / len(masks)
    extra = (found.upper[:, 0] - found.estimate - plain.upper[:, 0] + plain.estimate) / beta
    assert gained.any()
    torch.testing.assert_close(extra[found.upper[:, 0] < 256], 2 * gained[found.upper[:, 0] < 256], atol=1.01, rtol=0)


def test_calibration_leaves_attributes_metrics_and_logs_alone(notices):
    class Recording(Model):
        def __init__(self):
            super().__init__()
            self.outputs, self.calls, self.mean, self.dice = {"all": []}, 0, MeanMetric(), DiceMetric()
            self.register_buffer("seen", torch.zeros((), dtype=torch.long))

        def validation_step(self, batch, batch_idx):
            self.log("loss", self.training_step(batch, batch_idx), batch_size=1)

        test_step = validation_step

        def predict_step(self, batch, batch_idx):
            assert self.trainer.predicting
            mask = self(batch["image"]) > 0
            self.outputs["all"].append(mask)
            self.calls, self.last = self.calls + 1, mask
            self.seen += 1
            self.mean.update(mask.sum())
            self.dice(mask, mask)
            self.log("size", mask.sum().float())
            return mask

    model, compass = Recording(), CompassCallback()
    for stage in ("validate", "validate", "test"):
        logged = getattr(trainer(compass), stage)(model, loader(CALIBRATION), verbose=False)[0]
        assert [key for key in logged if not key.startswith("compass")] == ["loss"]
    assert (model.outputs, model.calls, int(model.seen), int(model.mean.weight), len(model.dice)) == (
        {"all": []},
        0,
        0,
        0,
        0,
    )
    assert not hasattr(model, "last")
    assert len({each.created for each in notices.records if "run your predict_step" in each.message}) == 1


def test_what_validation_keeps_is_not_written_to():
    class Keeping(Stepping):
        def validation_step(self, batch, batch_idx):
            kept.append(self(batch["image"]))

    model, kept = Keeping(in_place), []
    calibrated(model)
    torch.testing.assert_close(torch.cat(kept), model.eval()(stacked(CALIBRATION)), atol=1e-4, rtol=0)


@pytest.mark.parametrize("how", ["copy", "data", "module", "attribute"])
@layers
def test_a_call_is_not_reused_if_the_step_changes_the_network(how, layer):
    def step(module, image, batch):
        last = module.net.last
        old, data = copy.deepcopy(last.state_dict()), last.bias.data
        if how == "copy":
            last.load_state_dict(module.other.last.state_dict())
        elif how == "data":
            last.bias.data = module.other.last.bias.data.clone()
        elif how == "module":
            module.net.last = module.other.last
        else:
            last.padding_mode = "reflect"
        mask = module(image) > 0
        module.net.last, last.bias.data, last.padding_mode = last, data, "zeros"
        last.load_state_dict(old)
        return mask

    model = Stepping(step)
    model.validation_step = lambda batch, batch_idx: model(batch["image"])
    before = copy.deepcopy(model.state_dict())
    compass = calibrated(model, layer=layer)
    assert torch.equal(
        compass.scores["area"].estimate, returned_sizes(trainer(compass).predict(model, loader(CALIBRATION)))
    )
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    if how != "attribute":
        swapped = calibrated(Stepping(lambda module, image, batch: module(image) > 0).with_other_last(), layer=layer)
        torch.testing.assert_close(compass.scores["area"].symmetric, swapped.scores["area"].symmetric)


@pytest.mark.parametrize("response", ["linear", "endpoint", "tta"])
def test_a_file_that_the_step_writes_holds_the_real_prediction(response):
    class Saving(Model):
        def predict_step(self, batch, batch_idx):
            logits = self(batch["image"])
            np.save(f"{batch_idx}.npy", logits.detach().numpy())
            return logits

    model = Saving()
    with tolerating():
        batches = trainer(calibrated(model, layer=LAYER, response=response)).predict(model, loader(NEW))
    assert all(np.array_equal(np.load(f"{index}.npy"), each["prediction"]) for index, each in enumerate(batches))


class TakesImages(Model):
    cut = 0

    def validation_step(self, batch, batch_idx):
        self(batch["image"])

    def predict_step(self, image, batch_idx):
        return self(image) > self.cut


@layers
def test_a_step_that_cannot_take_a_calibration_batch_is_checked_in_predict(layer, notices):
    model = TakesImages()
    compass = calibrated(model, layer=layer)
    assert "cannot take a calibration batch" in notices.text
    assert_same(predicted(compass, model, list(stacked(NEW))), predicted(calibrated(Model(), layer=layer), Model()))
    model.cut = 1
    with pytest.raises(RuntimeError, match=r"returns another mask.*Make predict_step take"):
        predicted(compass, model, list(stacked(NEW)))


@pytest.mark.parametrize("step", [lambda m, x, b: None, lambda m, x, b: (m(x).sum(), x > 0, x.numpy() * 2)])
def test_a_step_that_returns_no_prediction_gets_the_networks(step):
    assert_same(predicted(calibrated(Stepping(step)), Stepping(step)), predicted(calibrated(Model()), Model()))


def test_of_two_masks_the_named_one_is_taken_or_the_choice_is_told():
    def step(names):
        return lambda m, x, b: dict(zip(names, ((z := m(x)) > 0, z > 1), strict=True))

    assert_same(calibrated(Stepping(step(["pred", "sure"]))).scores, calibrated(Model()).scores)
    with pytest.warns(CompassWarning, match=r"several masks.*'b'.*key 'prediction'"):
        calibrated(Stepping(step("ab")))


class Validating(lightning.LightningModule):
    """It has no predict_step and no forward."""

    def __init__(self, step, net=None):
        super().__init__()
        self.net, self.step = net or trained_net(), step

    def validation_step(self, batch, batch_idx):
        image, label = batch["image"], batch["label"]
        self.log("error", (self.step(self, image, batch).mean() - label.mean()).abs(), batch_size=1)


class Prompted(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = trained_net()

    def forward(self, image, prompt, scale=1):
        return self.inner(scale * image) + prompt.view(-1, 1, 1, 1)


@pytest.mark.parametrize("layer", [None, "net.inner.middle", "auto"])
def test_the_call_of_validation_step_keeps_its_arguments(layer):
    def prompted(cases):
        return [case | {"prompt": torch.tensor([index % 3 / 2])} for index, case in enumerate(cases)]

    model = Validating(lambda m, x, b: m.net(x - 0.1, prompt=b["prompt"], scale=2), Prompted())
    compass = calibrated(model, prompted(CALIBRATION), prompted(TRAIN), layer=layer)
    new = [{key: value for key, value in case.items() if key != "label"} for case in prompted(NEW)]
    batches = trainer(compass).predict(model, loader(new))
    expected = model.net.eval()(stacked(new) - 0.1, stacked(new, "prompt"), 2)
    torch.testing.assert_close(torch.cat([each["prediction"] for each in batches]), expected)
    assert torch.equal(join_intervals(batches)["area"].estimate, areas(expected > 0))


@layers
def test_small_logits_are_scaled_up(layer):
    class Small(Model):
        predict_step = lightning.LightningModule.predict_step

        def forward(self, image):
            return {"logits": avg_pool2d(self.net(image), 4)}

        def validation_step(self, batch, batch_idx):
            self(batch["image"])

    def scaled_up(module, image, batch):
        return interpolate(avg_pool2d(module(image), 4), size=16, mode="bilinear")

    found, expected = (predicted(calibrated(each, layer=layer), each) for each in (Small(), Stepping(scaled_up)))
    assert_same(found, expected)


@layers
def test_a_sliding_window_in_validation_step_needs_the_line_in_the_error(layer):
    model = Validating(lambda m, x, b: sliding_window_inference(x, (12, 12), 3, m.net))
    with pytest.raises(ValueError, match="sliding window") as caught:
        calibrated(model, layer=layer)
    inferer = eval(str(caught.value).split("inferer=")[1], {"monai": __import__("monai")})
    assert isinstance(inferer, SlidingWindowInferer)
    compass = calibrated(model, layer=layer, inferer=inferer)
    assert torch.equal(predicted(compass, model)["area"].estimate, areas(inferer(stacked(NEW), model.net.eval()) > 0))


def test_that_error_comes_before_training():
    model = Validating(lambda m, x, b: sliding_window_inference(x, (12, 12), 3, m.net))
    model.training_step, model.configure_optimizers = lambda batch, index: None, lambda: None
    run = trainer(CompassCallback())
    with pytest.raises(ValueError, match="inferer="):
        run.fit(model, loader(TRAIN), loader(NEW))
    assert run.global_step == 0


def test_a_sliding_window_inside_forward_needs_nothing():
    class Inferring(Validating):
        def forward(self, image):
            return windows(self.net, image)

    model = Inferring(lambda m, x, b: m(x))
    assert torch.equal(predicted(calibrated(model), model)["area"].estimate, areas(model.eval()(stacked(NEW)) > 0))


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


def test_a_mask_on_another_grid_is_refused_unless_the_truth_is_there_too():
    model = Stepping(lambda m, x, b: interpolate(m(x), scale_factor=2) > 0)
    with pytest.raises(ValueError, match=r"not comparable.*grid that the step returns"):
        calibrated(model)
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

"""Where the automatic route has to guess, it says so and offers segment=. Ordinary steps stay quiet."""

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import BasePredictionWriter
from stating import Quiet, logits
from stepping import Stepping
from torch import nn
from torch.nn.functional import avg_pool2d, binary_cross_entropy_with_logits
from toys import CALIBRATION, NEW, Model, areas, calibrated, loader, predicted, stacked, tolerating, trainer

from lightning_compass import CompassCallback, CompassWarning, IntervalWriter


class Heads(nn.Module):
    def __init__(self, outputs):
        super().__init__()
        self.net, self.outputs = Model().net, outputs

    def forward(self, image):
        return self.outputs(self.net(image))


def validating(outputs, use):
    class Validating(Quiet):
        def validation_step(self, batch, batch_idx):
            use(self(batch["image"]), batch["label"])

    return Validating(Heads(outputs))


def nothing(outputs, label):
    pass


SEVERAL = {
    "two maps": (lambda z: (z, z - 1), nothing),
    "two maps and a loss": (
        lambda z: (z, z - 1),
        lambda out, label: binary_cross_entropy_with_logits(out[0] * 1, label),
    ),
    "queries": (lambda z: {"pred_logits": z[:, 0, :2, :3], "pred_masks": torch.cat([-z, z], 1)}, nothing),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_a_choice_among_outputs_with_no_threshold_is_told(name):
    with pytest.warns(CompassWarning, match=r"several outputs.*no threshold.*segment=lambda"):
        calibrated(validating(*SEVERAL[name]))


PLAIN = {
    "a threshold": (lambda z: (z, z - 1), lambda out, label: out[0] > 0),
    "a threshold on the other": (lambda z: (z, z - 1), lambda out, label: out[1] > 0),
    "deep supervision": (lambda z: [z, avg_pool2d(z, 2), avg_pool2d(z, 4)], nothing),
    "a class beside the mask": (lambda z: (z, z.mean((2, 3)).repeat(1, 3)), nothing),
    "a key that says": (lambda z: {"out": z, "aux": z - 1}, nothing),
    "distances with their threshold": (lambda z: z + 50, lambda out, label: out > 50),
}


@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_reading_is_quiet(name):
    with tolerating("times as wide"):
        assert "segment=" not in calibrated(validating(*PLAIN[name])).summary()


def test_values_that_are_never_negative_are_not_read_as_logits_in_silence():
    distances = Stepping(lambda module, image, batch: module(image) + 50)
    with tolerating():
        with pytest.warns(CompassWarning, match=r"never negative.*segment=lambda"):
            calibrated(distances)
        assert "never negative" not in calibrated(distances, output="logits").summary()


def test_logits_that_are_negative_in_some_case_are_quiet():
    full = [case | {"image": case["image"] * 0.01 + 5, "label": case["label"] * 0 + 1} for case in NEW[:8]]
    assert Model().eval()(stacked(full)).min() > 0
    with tolerating():
        compass = calibrated(Model(), full + CALIBRATION)
        predicted(compass, Model(), full)
    assert "never negative" not in compass.summary()


class Prompted(lightning.LightningModule):
    """Gives a mask for each of a case's prompts, which are strips of the image."""

    def __init__(self):
        super().__init__()
        self.encoder, self.decoder = Model().net, nn.Conv2d(1, 1, 1)
        nn.init.ones_(self.decoder.weight)
        nn.init.zeros_(self.decoder.bias)

    def forward(self, images, prompts):
        pairs = zip(self.encoder(images), prompts, strict=True)
        return [self.decoder(features[None] - 50 * (1 - own[:, None])) for features, own in pairs]


class PromptedValidation(Prompted):
    def validation_step(self, batch, batch_idx):
        return [scores > 0 for scores in self(*batch[:2])]


class PromptedPrediction(Prompted):
    def predict_step(self, batch, batch_idx):
        return [scores[:, 0] > 0 for scores in self(*batch[:2])]


def prompted(counts, batch_size):
    def strips(count):
        return torch.stack([(torch.arange(16) * count // 16 == strip).expand(16, 16) for strip in range(count)]).float()

    def collate(cases):
        images, prompts, masks = zip(*cases, strict=True)
        return torch.stack(images), prompts, torch.stack(masks)

    cases = [
        (case["image"], strips(counts[at % len(counts)]), case["label"]) for at, case in enumerate(CALIBRATION[:36])
    ]
    return loader(cases, batch_size, collate_fn=collate)


def calibrated_with_prompts(module, counts, batch_size):
    compass = CompassCallback(target=lambda batch: batch[2])
    compass.calibrate(module, prompted(counts, batch_size))
    return compass


@pytest.mark.parametrize("kind", [PromptedValidation, PromptedPrediction])
def test_one_prompt_for_each_case_gives_its_own_number_quietly(kind):
    compass = calibrated_with_prompts(kind(), (1,), 2)
    assert torch.equal(compass.scores["area"].estimate, areas(Model().eval()(stacked(CALIBRATION[:36])) > 0))


@pytest.mark.parametrize(
    ("kind", "counts", "batch_size"),
    [
        *[
            (kind, counts, 2)
            for kind in (PromptedValidation, PromptedPrediction)
            for counts in [(2,), (1, 2), (1, 1, 2, 2)]
        ],
        (PromptedPrediction, (2,), 1),
        (PromptedPrediction, (3, 1, 2), 3),
    ],
)
def test_several_prompts_for_a_case_are_warned_of(kind, counts, batch_size):
    with tolerating("."), pytest.warns(CompassWarning, match="which case.*segment="):
        calibrated_with_prompts(kind(), counts, batch_size)


@pytest.mark.parametrize(("counts", "batch_size"), [((2,), 1), ((3, 1, 2), 3)])
def test_prompts_that_cannot_be_read_are_refused_with_the_remedy(counts, batch_size):
    with pytest.raises(ValueError, match="segment="):
        calibrated_with_prompts(PromptedValidation(), counts, batch_size)


@pytest.mark.parametrize(
    "threshold",
    [
        lambda z: (z.sigmoid() + 0.5).floor(),
        lambda z: (z.sigmoid() + 0.5).long(),
        lambda z: z.relu().sign() * 255,
        lambda z: torch.heaviside(z, torch.zeros(1)),
        lambda z: torch.cat([z, -z], 1).argmin(1),
    ],
)
def test_a_mask_that_was_made_in_an_unknown_way_is_reported_as_masks_alone(threshold):
    with tolerating():
        compass = calibrated(Stepping(lambda module, image, batch: threshold(module(image))))
    assert "masks alone" in compass.summary()
    assert torch.equal(compass.scores["area"].estimate, areas(Model().eval()(stacked(CALIBRATION)) > 0))


@pytest.mark.parametrize("scale", [50, 100, 255])
def test_probabilities_in_whole_numbers_are_no_mask(scale):
    with tolerating():
        compass = calibrated(Stepping(lambda module, image, batch: (module(image).sigmoid() * scale).byte()))
    assert "masks alone" not in compass.summary()


class Writer(BasePredictionWriter):
    def write_on_batch_end(self, trainer, module, prediction, *rest):
        prediction.sigmoid()


@pytest.mark.parametrize("segment", [None, logits])
def test_a_writer_that_fails_on_our_dict_is_told_of_attach(segment):
    compass = calibrated(Model(), segment=segment)
    with pytest.warns(CompassWarning, match="write_on_batch_end failed.*attach=False"), pytest.raises(AttributeError):
        trainer(compass, Writer()).predict(Model(), loader(NEW))
    with pytest.raises(AttributeError) as caught:  # as warnings are errors here
        trainer(compass, Writer()).predict(Model(), loader(NEW))
    assert "attach=False" in caught.value.__notes__[0]
    compass.attach = False
    trainer(compass, Writer()).predict(Model(), loader(NEW))


def test_an_error_of_the_step_itself_is_not_put_down_to_attach():
    class Failing(Model):
        def predict_step(self, batch, batch_idx):
            raise KeyError("image")

    with pytest.raises(KeyError) as caught:
        predicted(calibrated(Failing(), segment=logits), Failing())
    assert not hasattr(caught.value, "__notes__")


@pytest.mark.parametrize("hook", ["on_validation_epoch_end", "on_validation_end"])
@pytest.mark.parametrize("segment", [None, logits])
def test_a_buffer_that_changed_during_validate_is_named_also_in_a_later_program(segment, hook):
    model = Model()
    model.register_buffer("level", torch.tensor(0.0))
    setattr(model, hook, lambda: model.level.add_(0.5))
    with tolerating("If segment= reads"):
        calibrated(model, segment=segment, calibration_file="calibration.json")
        with pytest.raises(RuntimeError, match=r"buffer 'level' changed during validate.*compass\.calibrate"):
            predicted(CompassCallback(segment=segment, calibration_file="calibration.json"), model)


@pytest.mark.parametrize(("dtype", "persistent"), [(torch.float32, False), (torch.int64, True)])
def test_with_segment_a_changed_buffer_that_has_no_fingerprint_is_warned_of(dtype, persistent):
    model = Model()
    model.register_buffer("level", torch.zeros((), dtype=dtype), persistent)
    model.on_validation_epoch_end = lambda: model.level.add_(1)
    with pytest.warns(CompassWarning, match="invalid. The buffer 'level' changed during validate"):
        calibrated(model, segment=logits, calibration_file="calibration.json")
    with pytest.warns(CompassWarning, match="invalid. The buffer 'level' changed during validate"):
        predicted(CompassCallback(segment=logits, calibration_file="calibration.json"), model)


def test_an_error_of_our_own_writer_is_not_put_down_to_attach():
    with pytest.raises((KeyError, ValueError), match="absent") as caught:
        trainer(calibrated(Model(), segment=logits), IntervalWriter("table.csv", "absent")).predict(
            Model(), loader(NEW)
        )
    assert not hasattr(caught.value, "__notes__")


def test_logits_beside_their_own_probabilities_are_no_choice():
    def step(module, image, batch):
        scores = module(image)
        return scores, scores.sigmoid()

    compass = calibrated(Stepping(step))
    assert torch.equal(compass.scores["area"].estimate, areas(Model().eval()(stacked(CALIBRATION)) > 0))

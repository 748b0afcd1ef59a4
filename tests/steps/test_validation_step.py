"""With no predict_step, the pipeline is validation_step as far as its cut."""

import lightning
import pytest
import torch
from monai import transforms
from monai.data import decollate_batch
from monai.inferers import SlidingWindowInferer
from monai.losses import DiceLoss, FocalLoss
from monai.metrics import DiceMetric
from stepping import Stepping, layers
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from torchmetrics.classification import BinaryJaccardIndex
from torchmetrics.functional.classification import binary_f1_score
from toys import (
    CALIBRATION,
    NEW,
    Model,
    areas,
    assert_same,
    calibrated,
    lesions,
    loader,
    predicted,
    reuses_calibration_cases,
    stacked,
    tolerating,
    trained_net,
    trainer,
)

from lightning_compass import CompassWarning

WINDOWS = SlidingWindowInferer((12, 12), 3, overlap=0.5, mode="gaussian")
UNLABELLED = [{"image": case["image"]} for case in NEW]


class Validating(lightning.LightningModule):
    def __init__(self, scores, judge=lambda module, scores, label: None):
        super().__init__()
        self.net, self.scores, self.judge, self.jaccard = trained_net(), scores, judge, BinaryJaccardIndex()

    def validation_step(self, batch, batch_idx):
        self.judge(self, self.scores(self, batch["image"], batch), batch["label"])

    test_step = validation_step


def as_monais_tutorial(module, logits, label):
    DiceLoss(sigmoid=True)(logits, label)
    cut = transforms.Compose([transforms.Activations(sigmoid=True), transforms.AsDiscrete(threshold=0.5)])
    DiceMetric()([cut(each) for each in decollate_batch(logits)], decollate_batch(label))


def soft_dice(module, logits, label):
    chances = logits.sigmoid()
    return ((1 - chances) ** 2 * label).sum() + (chances.flatten(1) * label.flatten(1)).sum()


def two_flips(module, image, batch):
    return (WINDOWS(image, module.net) + WINDOWS(image.flip(-1), module.net).flip(-1)) / 2


SCORES = {
    "one call": lambda m, x, b: m.net(x),
    "prepared": lambda m, x, b: m.net(2 * x - 0.1),
    "flipped windows": two_flips,
}
JUDGES = {
    "nothing": lambda m, z, y: None,
    "a loss": lambda m, z, y: binary_cross_entropy_with_logits(z, y),
    "a loss module": lambda m, z, y: FocalLoss()(z, y),
    "a loss by hand": soft_dice,
    "MONAI's tutorial": as_monais_tutorial,
    "torchmetrics": lambda m, z, y: m.jaccard(z, y.long()),
    "torchmetrics' function": lambda m, z, y: binary_f1_score(z.sigmoid(), y.long()),
}


@pytest.mark.parametrize("judge", JUDGES)
@pytest.mark.parametrize("scores", SCORES)
def test_whatever_judges_the_scores_they_are_the_prediction(scores, judge):
    model, same = Validating(SCORES[scores], JUDGES[judge]), Stepping(SCORES[scores])
    with tolerating():
        compass, expected = calibrated(model, CALIBRATION[:16]), calibrated(same, CALIBRATION[:16])
    assert_same(compass.scores, expected.scores, rtol=1e-4)
    assert_same(predicted(compass, model, UNLABELLED), predicted(expected, same), rtol=1e-4)


@layers
@pytest.mark.parametrize("has_trainer", [True, False])
def test_its_threshold_counts_and_predict_still_returns_the_logits(layer, has_trainer):
    model = Validating(SCORES["one call"], lambda m, z, y: ((z.sigmoid() > 0.3) == y).float().mean())
    compass = calibrated(model, layer=layer)
    if not has_trainer:
        compass.calibrate(model, loader(CALIBRATION))
    same = Stepping(lambda m, x, b: m(x).sigmoid() > 0.3)
    assert "validation_step as far as its threshold at 0.3" in compass.summary()
    assert_same(predicted(compass, model, UNLABELLED), predicted(calibrated(same, layer=layer), same), rtol=0.02)
    (batch,) = trainer(compass).predict(model, loader(UNLABELLED, 13))
    torch.testing.assert_close(batch["prediction"], model.net.eval()(stacked(NEW)))


@pytest.mark.parametrize("batch_size", [1, 3])
@pytest.mark.parametrize(
    "judge",
    [
        lambda m, z, y: (z.sigmoid().view(-1) > 0.3) == y.view(-1),
        lambda m, z, y: (z.sigmoid().flatten(1) > 0.3) == y.flatten(1),
        lambda m, z, y: BinaryJaccardIndex(0.3)(z.sigmoid(), y.long()),
    ],
)
def test_the_threshold_of_flattened_scores_counts(judge, batch_size):
    model = Validating(SCORES["one call"], judge)
    found = predicted(calibrated(model, batch_size=batch_size), model, UNLABELLED)["area"]
    assert torch.equal(found.estimate, areas(model.net.eval()(stacked(NEW)).sigmoid() > 0.3))


@pytest.mark.parametrize("scores", SCORES)
@reuses_calibration_cases
def test_calibration_and_test_add_no_pass(scores):
    model, rows = Validating(SCORES[scores], as_monais_tutorial), []
    model.net.first.register_forward_hook(lambda _, inputs, output: rows.append(len(output)))
    trainer().validate(model, loader(CALIBRATION, 1), verbose=False)
    plain, compass = sum(rows), calibrated(model, batch_size=1)
    assert sum(rows) - 2 * plain == 1  # the synthetic case
    assert trainer(compass).test(model, loader(CALIBRATION, 1), verbose=False)[0]["compass/area/coverage"] > 0.9


@pytest.mark.parametrize("batch_size", [1, 2])
def test_slices_that_run_as_a_batch(batch_size):
    def slices(module, image, batch):
        logits = module.net(image.movedim(-1, 1).flatten(0, 1))
        return torch.cat([0 * logits, logits], 1).unflatten(0, (len(image), -1)).movedim(1, -1)

    model = Validating(slices, lambda m, z, y: cross_entropy(z, y[:, 0].long()))
    volumes = [{key: each[..., :5] for key, each in case.items()} for case in lesions(10, 5, dims=3)]
    with tolerating():
        found = predicted(calibrated(model, volumes, batch_size=batch_size), model, volumes)["volume"]
    assert torch.equal(found.estimate, areas(slices(model.eval(), stacked(volumes), None).argmax(1)))


def test_a_blank_mask_has_the_real_ones_type_and_axes():
    class TakesLabels(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = trained_net()

        def forward(self, image, labels):
            logits = torch.cat([0 * (one := self.inner(image)), one], 1)
            return cross_entropy(logits, labels), logits

    model = Validating(lambda m, x, b: m.net(x, labels=b["label"]))
    model.net = TakesLabels()
    compass = calibrated(model, [case | {"label": case["label"][0].long()} for case in CALIBRATION])
    expected = areas(trained_net().eval()(stacked(NEW)) > 0)
    assert torch.equal(predicted(compass, model, UNLABELLED)["area"].estimate, expected)


def boxed(module, image, batch):
    logits, rows = torch.full_like(image, -9), batch["label"].amax((0, 1, 3)).nonzero()
    logits[:, :, rows.min() : rows.max() + 1] = module.net(image)[:, :, rows.min() : rows.max() + 1]
    return logits


@pytest.mark.parametrize(
    "scores", [lambda m, x, b: m.net(x + b["label"].amax(3, keepdim=True)), boxed], ids=["prompt", "crop"]
)
def test_a_step_that_predicts_with_the_truth_is_refused_even_after_empty_masks(scores):
    cases = [case | {"label": case["label"] * (index > 1 or scores is boxed)} for index, case in enumerate(CALIBRATION)]
    with pytest.raises(ValueError, match=r"uses the truth to predict.*segment="):
        calibrated(Validating(scores, JUDGES["a loss"]), cases, batch_size=1)


def test_reading_the_mask_early_for_something_else_is_fine():
    model = Validating(lambda m, x, b: (b["label"].float().mean(), two_flips(m, x + 0.01 * torch.randn(()), b))[1])
    assert "validation_step" in calibrated(model).summary()


@pytest.mark.parametrize("scores", [two_flips, lambda m, x, b: SlidingWindowInferer((12, 12), 3)(x, m.net)])
def test_an_inferer_that_gives_other_scores_than_the_step_is_used_with_a_warning(scores):
    with pytest.warns(CompassWarning, match="inferer= gives other logits"):
        compass = calibrated(model := Validating(scores), inferer=WINDOWS)
    expected = areas(WINDOWS(stacked(CALIBRATION), model.net.eval()) > 0)
    assert torch.equal(compass.scores["area"].estimate, expected)
    assert torch.equal(predicted(compass, model, CALIBRATION)["area"].estimate, expected)


class WithNoPredictStep(Model):
    predict_step = lightning.LightningModule.predict_step


def test_a_step_that_tries_several_thresholds_is_told_which_counts():
    class Trying(WithNoPredictStep):
        def validation_step(self, batch, batch_idx):
            chances = self(batch["image"]).sigmoid()
            return [((chances > level) * batch["label"]).sum() for level in (0.3, 0.5, 0.7)]

    with pytest.warns(CompassWarning, match="several thresholds, and the intervals are about 0.3"):
        calibrated(Trying())


def test_a_step_that_skips_empty_masks_is_told_so():
    class Skipping(WithNoPredictStep):
        def validation_step(self, batch, batch_idx):
            return (self(batch["image"] - 0.1) - batch["label"]).mean() if batch["label"].any() else None

    with pytest.raises(ValueError, match="With a blank mask validation_step skips the case, so"):
        calibrated(Skipping())

"""What segment= cannot do is refused by name, and the checks that need no trace still hold."""

import pytest
import torch
from monai.inferers import SimpleInferer
from stating import Quiet, as_lists, logits, one_by_one, post_processed, with_bias, with_image
from torch.utils.checkpoint import checkpoint
from toys import (
    CALIBRATION,
    LAYER,
    NEW,
    TRAIN,
    Model,
    areas,
    assert_same,
    calibrated,
    lesions,
    loader,
    predicted,
    stacked,
    tolerating,
    trainer,
)

from lightning_compass import Area, CompassCallback, CompassWarning, CustomMetric, Intensity, Prediction


def masks_alone(module, batch):
    return Prediction.batch(module(batch["image"])[:, 0] > 0)


def returning(make):
    return lambda module, batch: make(module(batch["image"]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"forward": logits}, "forward= would not be used"),
        ({"inferer": SimpleInferer()}, "inferer= would not be used"),
        ({"output": "logits"}, "output= would not be used"),
        ({"response": "tta"}, "'tta' flips the image.*members="),
        ({"segment": 3}, "segment must be a Callable"),
        ({"segment": "stating.absent"}, "'stating.absent' cannot be imported"),
    ],
)
def test_settings_are_refused_at_once(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CompassCallback(**{"segment": logits} | arguments)


NO_GRADIENT = "need the gradient.*layer=None"
REFUSED = {
    "a tensor": ({"segment": returning(lambda z: z)}, "returned a Tensor.*Prediction.batch"),
    "tensors": ({"segment": returning(list)}, "returned a list of Tensor"),
    "nothing": ({"segment": returning(lambda z: None)}, "returned None"),
    "too few": ({"segment": returning(lambda z: Prediction.batch(logits=z[:3]))}, r"returned 3 Prediction"),
    "NaN": ({"segment": returning(lambda z: Prediction.batch(logits=z / 0))}, "index 0 of what segment= returned.*NaN"),
    "no spacing": ({"metric": Area(unit="mm2")}, "a Prediction states none.*spacing="),
    "no image": ({"metric": Intensity()}, "Give each Prediction its image="),
    "masks at a layer": ({"segment": masks_alone, "layer": LAYER}, "masks alone.*logits="),
    "masks with auto": ({"segment": masks_alone, "layer": "auto"}, "masks alone.*logits="),
    "masks with endpoint": ({"segment": masks_alone, "response": "endpoint"}, "masks alone.*logits="),
    "post-processing at the logits": ({"segment": post_processed, "response": "envelope"}, "last layer as layer="),
    "an unused layer": ({"layer": "net.unused"}, "'net.unused' never runs"),
    "a side branch": ({"layer": "net.side"}, "does not affect the logits"),
    "detach": ({"segment": returning(lambda z: Prediction.batch(logits=z.detach())), "layer": LAYER}, NO_GRADIENT),
    "numpy": ({"segment": returning(lambda z: Prediction.batch(logits=z.numpy())), "layer": LAYER}, NO_GRADIENT),
    "inference mode": ({"segment": torch.inference_mode()(logits), "layer": "auto"}, NO_GRADIENT),
    "a reentrant checkpoint": (
        {
            "segment": returning(lambda z: Prediction.batch(logits=checkpoint(torch.tanh, z, use_reentrant=True))),
            "layer": LAYER,
        },
        NO_GRADIENT,
    ),
}


@pytest.mark.filterwarnings("ignore:None of the inputs")
@pytest.mark.parametrize("name", REFUSED)
def test_the_cause_is_named_and_nothing_that_was_passed_is_advised(name):
    arguments, message = REFUSED[name]
    model = Quiet()
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        calibrated(model, **{"segment": logits} | arguments)
    assert not any(advice in str(caught.value).lower() for advice in ("forward=", "pass segment=", "output="))
    assert all(
        weight.grad is None or torch.equal(weight.grad, other.grad)
        for weight, other in zip(model.parameters(), Quiet().parameters(), strict=True)
    )
    assert torch.is_grad_enabled()


@pytest.mark.parametrize("name", ["a tensor", "masks with auto", "an unused layer", "detach"])
def test_fit_refuses_before_its_first_step(name):
    arguments, message = REFUSED[name]
    run = trainer(CompassCallback(**{"segment": logits, "layer": LAYER} | arguments))
    with pytest.raises((ValueError, TypeError), match=message):
        run.fit(Quiet(), loader(TRAIN))
    assert run.global_step == 0


def test_auto_takes_a_layer_where_the_logits_cannot_be_shifted():
    with tolerating():
        compass = calibrated(Quiet(), layer="auto", response="endpoint", segment=post_processed)
    assert None not in [each.layer for each in compass.ranking]


@pytest.mark.parametrize("other", [with_image, masks_alone])
def test_new_cases_must_bring_the_calibrations_parts(other):
    compass = calibrated(Quiet(), segment=logits)
    compass.segment = other
    with pytest.raises(ValueError, match=r"after others with logits with 1 channel.*same parts"):
        predicted(compass, Quiet())


def test_the_weights_and_a_custom_metric_are_checked_and_the_summary_says_that_the_function_is_not():
    model = Quiet()
    compass = calibrated(model, metric=CustomMetric(lambda mask: mask.sum(), unit="px"), segment=logits)
    assert "measures what segment= returns" in compass.summary()
    assert "not checked: whether segment= stays the same function" in compass.summary()
    compass.predict(model, loader(NEW))
    model.net.last.bias.data += 0.1
    with pytest.raises(RuntimeError, match="other weights"):
        compass.predict(model, loader(NEW))
    compass.metric = CustomMetric(lambda mask: mask.sum() * (mask.sum() > 20), unit="px")
    with pytest.raises(RuntimeError, match="gives other values"):
        compass.predict(with_bias(0), loader(NEW))


@pytest.mark.parametrize(("saved", "loading"), [(logits, None), (None, logits)])
def test_one_routes_calibration_does_not_serve_the_other(saved, loading):
    calibrated(Model(), segment=saved).save("state.json")
    with pytest.raises(RuntimeError, match=r"other settings \(segment"):
        CompassCallback(segment=loading).load("state.json")


def as_pair(cases):
    return [case["image"] for case in cases], [case["label"] for case in cases]


BATCHES = {
    "dicts": (None, logits),
    "tuples": (lambda cases: [*map(torch.stack, as_pair(cases))], lambda m, b: logits(m, {"image": b[0]})),
    "lists by key": (as_lists, one_by_one),
    "a pair of lists": (as_pair, lambda m, b: one_by_one(m, {"image": b[0]})),
    "a list of cases": (list, lambda m, b: one_by_one(m, as_lists(b))),
}
batches = pytest.mark.parametrize("form", BATCHES)


@batches
def test_training_cases_are_recognised_in_the_calibration(form):
    collate, segment = BATCHES[form]

    class Training(Quiet):
        def training_step(self, batch, batch_idx):
            return torch.stack([prediction.logits for prediction in segment(self, batch)]).mean() * 0

    model, run = Training(), trainer(CompassCallback(segment=segment))
    run.fit(model, loader(TRAIN, 2, collate_fn=collate))
    with tolerating():
        run.validate(model, loader(CALIBRATION, 2, collate_fn=collate), verbose=False)
        with pytest.warns(CompassWarning, match="includes training data"):
            run.validate(model, loader(CALIBRATION + TRAIN[:1], 5, collate_fn=collate), verbose=False)


@batches
@pytest.mark.parametrize("batch_size", [1, 2, 7])
def test_duplicates_count_once(form, batch_size):
    collate, segment = BATCHES[form]
    compass = CompassCallback(segment=segment)
    with pytest.warns(CompassWarning, match="duplicate"):
        compass.calibrate(Quiet(), loader(CALIBRATION + CALIBRATION[3:8], batch_size, collate_fn=collate))
    assert f"n = {len(CALIBRATION)}," in compass.summary()


def test_an_atlas_that_all_cases_share_makes_no_duplicates_and_no_leak():
    atlas = torch.randn(1, 16, 16)
    model, compass = Quiet(), CompassCallback(segment=logits)
    train, calibration = ([{"atlas": atlas} | case for case in cases] for cases in (TRAIN, CALIBRATION))
    trainer(compass).fit(model, loader(train))
    compass.calibrate(model, loader(calibration))
    assert f"n = {len(CALIBRATION)}," in compass.summary()


def test_the_cases_that_chose_the_layer_are_recognised(notices):
    validation = lesions(60, 7)
    compass = CompassCallback("auto", segment=logits)
    compass.fit_directions(Quiet(), loader(TRAIN), val_loader=loader(validation))
    with tolerating():
        compass.calibrate(Quiet(), loader(validation, 5))
    assert "among those that chose the layer" in notices.text


def test_a_spacing_that_could_run_either_way_is_refused():
    steps = [torch.tensor([0.5, 0.7]), torch.tensor([2.0, 3.0])]
    with pytest.raises(ValueError, match=r"torch.stack\(spacing, dim=1\)"):
        Prediction.batch(logits=torch.zeros(2, 1, 4, 4), spacing=steps)


def test_a_spacing_that_may_run_over_the_cases_or_the_axes_is_refused():
    cases = [case | {"image": [case["image"]] * 2, "spacing": (1.0 + at, 0.5)} for at, case in enumerate(CALIBRATION)]
    compass = CompassCallback(
        metric=Area(unit="mm2", spacing="spacing"),
        segment=lambda module, batch: Prediction.batch(logits=module(batch["image"][0])),
    )
    with pytest.raises(ValueError, match=r"batch\['spacing'\] is a list of tensors.*\(cases, axes\)"):
        compass.calibrate(Quiet(), loader(cases, 2))
    with pytest.raises(ValueError, match="one for each case or one for each axis"):
        Prediction.batch(logits=torch.zeros(2, 1, 8, 8), spacing=torch.tensor([0.5, 2.0]))


def test_a_case_that_segment_leaves_out_of_a_prediction_is_warned_of():
    compass = calibrated(Quiet(), segment=logits)
    compass.segment = lambda module, batch: logits(module, batch)[1:]
    with pytest.warns(CompassWarning, match="fewer Predictions than the loader put items"):
        trainer(compass).predict(Quiet(), loader(NEW[:6], 3))


@pytest.mark.parametrize("persistent", [False, True])
def test_a_sparse_buffer_is_no_obstacle(persistent):
    model = Quiet()
    model.register_buffer("neighbours", torch.eye(4).to_sparse(), persistent)
    expected = predicted(calibrated(Quiet(), segment=logits), Quiet())
    assert_same(predicted(calibrated(model, segment=logits), model), expected)


def test_an_error_in_segment_keeps_its_type_and_says_how_it_was_called():
    model = Model()
    with pytest.raises(TypeError) as caught:
        calibrated(model, segment=model.predict_step)
    assert "segment(module, batch)" in caught.value.__notes__[0]


def test_one_prediction_for_a_whole_batch_is_told_of_prediction_batch():
    with pytest.raises(ValueError, match=r"returned 1 Prediction.*Prediction\.batch"):
        calibrated(Quiet(), segment=returning(lambda z: Prediction(logits=z)))


def test_the_advice_for_post_processed_channels_that_overlap_gives_the_masks_areas():
    def outputs(module, image):
        scores = torch.cat([module(image), module(image) - 2], 1)
        return scores, torch.max_pool2d((scores > 0).float(), 3, 1, 1) > 0

    def as_advised(module, batch):
        scores, masks = outputs(module, batch["image"])
        return Prediction.batch(logits=scores.where(masks == (scores > 0), 20.0 * masks - 10))

    def beside(module, batch):
        scores, masks = outputs(module, batch["image"])
        return Prediction.batch(masks, logits=scores)

    arguments = {"metric": Area(classes=1, activation="sigmoid"), "target": lambda batch: batch["label"].sum((1, 2, 3))}
    with pytest.raises(ValueError, match=r"may overlap.*logits\.where\(masks == \(logits > 0\), 20.0 \* masks - 10\)"):
        calibrated(Quiet(), segment=beside, **arguments)
    with tolerating():
        compass = calibrated(Quiet(), segment=as_advised, **arguments)
    masks = outputs(Quiet().eval(), stacked(CALIBRATION))[1]
    assert torch.equal(compass.scores["area"].estimate, areas(masks[:, 1:]))

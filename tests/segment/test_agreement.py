"""segment= against the automatic route, against cases taken one at a time, and against sums worked out by hand."""

import numpy as np
import pytest
import torch
from networks import Segmenter, trained
from public_data import read_cases
from stating import (
    Quiet,
    as_lists,
    grown,
    logits,
    of_many_sizes,
    one_by_one,
    post_processed,
    windows,
    with_bias,
    with_image,
)
from stepping import Stepping
from torch import nn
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
    logged_in_test,
    predicted,
    stacked,
    tolerating,
    trainer,
)

from lightning_compass import (
    Area,
    Calibrator,
    CompassCallback,
    Count,
    Derived,
    Diameter,
    Guarantee,
    Intensity,
    Outline,
    Prediction,
    Shift,
    Volume,
)

SETTINGS = [
    {},
    {"response": "endpoint"},
    {"response": "envelope"},
    {"layer": LAYER},
    {"layer": LAYER, "n_components": 2},
    {"layer": LAYER, "response": "endpoint"},
    {"layer": LAYER, "response": "envelope", "n_components": 2},
    {"layer": "auto"},
    {"layer": "auto", "response": "endpoint"},
    {"metric": {"across": Diameter(), "parts": Count(), "mean": Intensity()}, "alpha": 0.3},
]


@pytest.fixture(autouse=True)
def _toy_networks():
    with tolerating():
        yield


@pytest.mark.parametrize("arguments", SETTINGS)
def test_it_gives_the_automatic_routes_intervals(arguments):
    stated = calibrated(Quiet(), segment=with_image, **arguments)
    automatic = calibrated(Model(), **arguments)
    found, expected = predicted(stated, Quiet()), predicted(automatic, Model())
    assert_same(found, expected, rtol=1e-3)
    assert [each.layer for each in stated.ranking] == [each.layer for each in automatic.ranking]
    for name in expected:
        assert torch.equal(found[name].typicality, expected[name].typicality)
    assert logged_in_test(stated, Quiet()) == pytest.approx(logged_in_test(automatic, Model()), rel=1e-3, nan_ok=True)


@pytest.mark.parametrize("arguments", [{}, {"layer": LAYER}, {"layer": LAYER, "response": "endpoint"}], ids=str)
def test_post_processing_is_measured_and_repeated_for_each_shift(arguments):
    model = Stepping(lambda module, image, batch: grown(module(image) > 0))
    found = predicted(calibrated(Quiet(), segment=post_processed, **arguments), Quiet())
    assert torch.equal(found["area"].estimate, areas(grown(Model().eval()(stacked(NEW)) > 0)))
    assert_same(found, predicted(calibrated(model, **arguments), model), rtol=1e-3)


def test_a_mask_that_is_only_the_threshold_of_its_scores_serves_endpoint():
    def segment(module, batch):
        scores = module(batch["image"])
        return Prediction.batch(scores[:, 0] > 0, logits=scores)

    found = calibrated(Quiet(), segment=segment, response="endpoint").scores
    assert_same(found, calibrated(Model(), response="endpoint").scores)


def test_the_directions_are_the_principal_components_of_the_summed_jacobians():
    net, rows = Model().eval().net, []
    for case in TRAIN:
        first = net.first(case["image"][None])
        features = net.middle(first).detach().requires_grad_()
        area = (net.last(features) + net.skip(first)).sigmoid().sum()
        rows.append(torch.autograd.grad(area, features)[0].sum((0, 2, 3)))
    expected = torch.linalg.svd(torch.stack(rows))[2][:2]

    compass = CompassCallback(LAYER, n_components=2, segment=logits)
    compass.fit_directions(Quiet(), loader(TRAIN))
    cosines = (compass.directions["area"].components * expected).sum(1).abs()
    torch.testing.assert_close(cosines, torch.ones(2), atol=1e-3, rtol=0)


def in_reverse(module, image):
    return module(image.flip(0)).flip(0)


def with_flips(module, image):
    return (module(image) + module(image.flip(-1)).flip(-1)) / 2


@pytest.mark.parametrize("arguments", [{"response": "endpoint"}, {"n_components": 2}], ids=str)
@pytest.mark.parametrize("run", [windows, in_reverse, with_flips])
def test_each_case_gets_its_own_shift_whatever_the_layers_rows_are(run, arguments):
    def results(batch_size):
        compass = CompassCallback(
            LAYER,
            alpha=0.3,
            segment=lambda module, batch: Prediction.batch(logits=run(module, batch["image"])),
            **arguments,
        )
        compass.fit_directions(Quiet(), loader(TRAIN[:12], batch_size))
        compass.calibrate(Quiet(), loader(CALIBRATION[:8], batch_size))
        return compass.predict(Quiet(), loader(NEW[:4], batch_size))

    assert_same(results(4), results(1), rtol=1e-3)


def test_a_case_keeps_its_own_typicality_if_the_layer_meets_the_cases_in_another_order():
    def segment(module, batch):
        return Prediction.batch(logits=in_reverse(module, batch["image"]))

    compass = calibrated(Quiet(), layer=LAYER, segment=segment)
    together, alone = (compass.predict(Quiet(), loader(NEW[:4], size))["area"].typicality for size in (4, 1))
    assert len(together.unique()) > 1
    assert torch.equal(together, alone)


@pytest.mark.parametrize(
    "arguments", [{}, {"layer": LAYER, "n_components": 2}, {"layer": LAYER, "response": "endpoint"}], ids=str
)
def test_cases_may_differ_in_size(arguments):
    train, calibration, new = of_many_sizes(12, 1), of_many_sizes(12, 2), of_many_sizes(6, 3)
    stated = CompassCallback(alpha=0.3, segment=one_by_one, **arguments)
    automatic = CompassCallback(alpha=0.3, **arguments)
    found = []
    for compass, options in ((stated, {"batch_size": 3, "collate_fn": as_lists}), (automatic, {"batch_size": 1})):
        if compass.layer:
            compass.fit_directions(Model(), loader(train, **options))
        compass.calibrate(Model(), loader(calibration, **options))
        found.append(compass.predict(Model(), loader(new, **options)))
    assert_same(*found, rtol=1e-3)


@pytest.mark.parametrize(
    ("layer", "shift"), [(None, Shift()), (LAYER, Shift()), (LAYER, Shift("jacobian")), (None, Shift("class", "site"))]
)
def test_weights_are_the_automatic_routes(layer, shift):
    calibration = [case | {"site": index % 2} for index, case in enumerate(lesions(80, 5))]
    new = [
        case | {"image": case["image"] + 0.1, "site": int(index % 3 > 0)} for index, case in enumerate(lesions(60, 6))
    ]
    found = []
    for segment in (with_image, None):
        compass = calibrated(Model(), calibration, layer=layer, shift=shift, alpha=0.3, segment=segment)
        report = compass.adapt(Model(), loader(new))
        assert report.effective_sample_size < 80
        found.append(compass.predict(Model(), loader(new)))
    assert_same(*found, rtol=1e-3)


@pytest.mark.parametrize("collate", [None, as_lists, list])
def test_patients_and_groups_are_read_from_any_batch(collate):
    def rows(cases):
        return [
            case | {"patient": f"p{at // 3}", "site": at // 3 % 2, "steps": np.array([0.5, 1 + at // 3, 2.0])}
            for at, case in enumerate(cases)
        ]

    def segment(module, batch):
        return one_by_one(module, as_lists(batch) if collate is list else batch)

    metric = {"size": Volume(unit="mL", spacing="steps"), "twice": Derived(lambda size: 2 * size)}
    found = []
    for function, collate_fn in ((segment, collate), (None, None)):
        compass = CompassCallback(
            metric=metric, alpha=0.4, case="patient", guarantee=Guarantee("site"), segment=function
        )
        trainer(compass).validate(Quiet(), loader(rows(CALIBRATION), 3, collate_fn=collate_fn), verbose=False)
        trainer(compass).predict(Quiet(), loader(rows(NEW[:12]), 5, collate_fn=collate_fn))
        found.append(compass.predicted)
    assert found[0]["size"].case_ids == ["p0", "p1", "p2", "p3"]
    assert_same(*found, rtol=1e-5)


def test_outlines_are_the_automatic_routes():
    found = [
        calibrated(Model(), outline=Outline(), segment=segment).predict(Model(), loader(NEW))["outline"]
        for segment in (logits, None)
    ]
    assert torch.equal(found[0].inner, found[1].inner)
    assert torch.equal(found[0].outer, found[1].outer)


@pytest.mark.parametrize("parts", ["mask", "mask probabilities image", "logits members"])
def test_it_gives_what_a_calibrator_gives_for_the_same_predictions(parts):
    def segment(module, batch):
        scores = module(batch["image"]).detach()
        given = {
            "mask": (scores[:, 0] > 0.5).numpy(),
            "logits": scores,
            "probabilities": scores.sigmoid().numpy(),
            "members": [scores[:, 0] > 1, scores[:, 0] > -1],
            "image": batch["image"],
        }
        return Prediction.batch(**{key: given[key] for key in parts.split()}, spacing=(0.5, 2.0))

    def predictions(cases):
        return segment(Model().eval(), {"image": stacked(cases)})

    calibrator = Calibrator(Area(unit="mm2")).calibrate(predictions(CALIBRATION), stacked(CALIBRATION, "label")[:, 0])
    compass = calibrated(Quiet(), metric=Area(unit="mm2"), segment=segment)
    assert_same(predicted(compass, Quiet()), calibrator.predict(predictions(NEW)), rtol=1e-5)
    assert_same(compass.calibrator.predict(predictions(NEW)), calibrator.predict(predictions(NEW)), rtol=1e-5)


def test_folds_serve_an_ensemble_of_their_networks():
    def segment(module, batch):
        if not isinstance(module, nn.ModuleList):
            return with_image(module, batch)
        scores = torch.stack([fold(batch["image"]) for fold in module])
        return Prediction.batch(logits=scores.mean(0), members=scores[:, :, 0] > 0, image=batch["image"])

    folds = [(with_bias(0), loader(CALIBRATION[:20])), (with_bias(0.2), loader(CALIBRATION[20:]))]
    stated, automatic = CompassCallback(segment=segment), CompassCallback()
    stated.calibrate_folds(folds)
    automatic.calibrate_folds(folds)
    assert_same(stated.scores, automatic.scores)
    found = stated.predict(nn.ModuleList(module for module, _ in folds), loader(NEW))["area"]
    assert torch.equal(found.estimate, areas(with_bias(0.1).eval()(stacked(NEW)) > 0))
    with pytest.raises(RuntimeError, match="other weights"):
        stated.predict(with_bias(0.1), loader(NEW))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "network", "arguments"),
    [
        ("kvasir", "unet", {}),
        ("kvasir", "unet", {"layer": "net.model.1"}),
        ("kvasir", "segresnet", {"layer": "auto"}),
        ("ebhi", "segresnet", {"response": "endpoint"}),
        ("hippocampus", "unet", {"layer": "net.model.1", "metric": Volume.per_class(3)}),
    ],
)
def test_the_routes_agree_on_real_networks(data_root, name, network, arguments):
    module = Segmenter(trained(data_root / name, network))
    count = 16 if name == "hippocampus" else 48
    train, heldout = (read_cases(data_root / name, split, count) for split in ("train", "heldout"))
    found = []
    for segment in (with_image, None):
        compass = CompassCallback(alpha=0.2, segment=segment, **arguments)
        if compass.layer:
            compass.fit_directions(module, train.loader())
        compass.calibrate(module, heldout.loader())
        with tolerating("calibration"):
            found.append(compass.predict(module, heldout.loader()))
    assert_same(*found, rtol=2e-3)

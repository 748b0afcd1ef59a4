"""A result belongs to its case: neither the batch's size nor its order changes it."""

import numpy as np
import pytest
import torch
from monai import transforms
from monai.data import decollate_batch
from stepping import STEPS, Stepping, two, windows
from stored_formats import cases as formula_cases
from stored_formats import model as three_classes
from toys import CALIBRATION, LAYER, TRAIN, loader, tolerating

from lightning_compass import Area, CompassCallback

CUT = transforms.Compose([transforms.Activations(sigmoid=True), transforms.AsDiscrete(threshold=0.5)])


def hysteresis(logits):
    sure, possible = logits > 1, logits > -0.5
    return sure | (possible & torch.max_pool2d(sure.float(), 3, 1, 1).bool())


def filled_in(module, image, batch):
    masks = torch.zeros(image.shape, dtype=torch.bool)
    for row in reversed(range(len(image))):
        masks[row] = module(image[row : row + 1])[0] > 0.5
    return masks


BY_CASE = {
    "decollated ensemble": lambda m, x, b: [CUT(each) for each in decollate_batch((m(x) + m.other(x)) / 2)],
    "an ensemble a case": lambda m, x, b: torch.cat([m(each) + m.other(each) > 0 for each in x.split(1)]),
    "hysteresis": lambda m, x, b: hysteresis(m(x)),
    "hysteresis a case": lambda m, x, b: torch.cat([hysteresis(each) for each in m(x).split(1)]),
    "own threshold": lambda m, x, b: torch.stack([each > 0.41 * each.max() for each in m(x).sigmoid()]),
    "own threshold as a number": lambda m, x, b: [each > 0.41 * float(each.max()) for each in m(x).sigmoid()],
    "own thresholds at once": lambda m, x, b: (p := m(x).sigmoid()) > 0.41 * p.amax((2, 3), keepdim=True),
    "filled in backwards": filled_in,
    "an array a case": lambda m, x, b: [each.detach().numpy() > 0.5 for each in m(x)],
    "decollated windows": lambda m, x, b: [CUT(each) for each in decollate_batch(windows(m, x))],
    "flips in one batch": lambda m, x, b: [
        (first + second.flip(-1)).argmax(0)
        for first, second in zip(*two(m, torch.cat([x, x.flip(-1)])).chunk(2), strict=True)
    ],
    "cut again if large": lambda m, x, b: [
        each > 0 if (each > 0).sum() > 60 else torch.zeros(1, 16, 16, dtype=torch.bool) for each in m(x)
    ],
    "blank if small": lambda m, x, b: [each if each.sum() > 60 else torch.zeros(1, 16, 16) for each in m(x) > 0],
}
OF_THREE_CLASSES = {
    "argmax": lambda m, x, b: m(x).argmax(1),
    "argmax a case": lambda m, x, b: [each.argmax(0) for each in m(x)],
    "a class at a time": lambda m, x, b: torch.stack([each > 0.4 for each in m(x).softmax(1).unbind(1)], 1),
    "a class of a case at a time": lambda m, x, b: [
        torch.stack([each > 0.4 for each in case]) for case in m(x).softmax(1)
    ],
    "three members' votes": lambda m, x, b: torch.stack([m(x + add).argmax(1) for add in (0, 0.02, -0.02)]).median(0)[
        0
    ],
}


def assert_independent(model, cases, train, sizes, **arguments):
    compass, results = CompassCallback(alpha=0.3, **arguments), []
    if compass.layer:
        compass.fit_directions(model, loader(train))
    for size in sizes:
        order = np.random.default_rng(size).permutation(len(cases))
        shuffled = loader([cases[each] for each in order], size)
        with tolerating():
            compass.calibrate(model, shuffled)
            found = compass.predict(model, shuffled)
        parts = [
            (each.estimate, compass.scores[name].symmetric, each.lower, each.upper) for name, each in found.items()
        ]
        results.append(torch.stack([part[order.argsort()] for metric in parts for part in metric]))
    for each in results[1:]:
        # A convolution rounds differently at another batch size, which may flip a pixel at a probe.
        assert torch.isclose(each, results[0], rtol=1e-4).double().mean() > 0.9
        torch.testing.assert_close(each, results[0], rtol=0.1, atol=1)


@pytest.mark.parametrize("layer", [None, pytest.param(LAYER, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", [*STEPS, *BY_CASE])
def test_one_structure(name, layer):
    model = Stepping(BY_CASE.get(name) or STEPS[name][0])
    assert_independent(model, CALIBRATION[:6], TRAIN[:8], (1, 2, 3), layer=layer)


@pytest.mark.parametrize("name", ["decollated ensemble", "own threshold", "decollated windows"])
@pytest.mark.parametrize("response", ["tta", "endpoint"])
def test_other_responses(name, response):
    assert_independent(Stepping(BY_CASE[name]), CALIBRATION[:4], TRAIN[:8], (1, 2), response=response)


@pytest.mark.parametrize("layer", [None, "net.1"])
@pytest.mark.parametrize("name", OF_THREE_CLASSES)
def test_as_many_cases_as_classes(name, layer):
    model = Stepping(OF_THREE_CLASSES[name])
    model.net = three_classes().net
    cases, train = formula_cases(20, 6), formula_cases(0, 8)
    assert_independent(model, cases, train, (1, 2, 3), layer=layer, metric=Area.per_class(3))


def test_a_decollated_ensemble_has_its_members_spread():
    def width(step):
        compass = CompassCallback()
        return compass.intervals_at(Stepping(step), loader(CALIBRATION[:8], 4), [0.01])["area"].width

    merged = width(lambda m, x, b: m(x) + m.other(x) > 0)
    assert torch.equal(width(lambda m, x, b: [each > 0 for each in m(x) + m.other(x)]), merged)
    assert merged.sum() > width(lambda m, x, b: 2 * m(x) + 1 > 0).sum()

"""One calibration from the folds of a cross-validation."""

import gc
import weakref

import pytest
import torch
from torch import nn
from toys import LAYER, NEW, Model, Scale, areas, calibrated, lesions, loader, predicted, stacked, tolerating

from lightning_compass import CompassCallback

FACTORS, FOLDS = (3.0, 4.0, 5.0), [lesions(13, seed=10 + fold) for fold in range(3)]


class Ensemble(nn.Module):
    def __init__(self, factors=FACTORS):
        super().__init__()
        self.members = nn.ModuleList(map(Scale, factors))

    def forward(self, image):
        return torch.stack([member(image) for member in self.members]).mean(0)


def pooled(folds=FOLDS, factors=FACTORS, **arguments):
    compass = CompassCallback(**arguments)
    with tolerating():
        compass.calibrate_folds(
            (Model(Scale(each)), loader(cases)) for each, cases in zip(factors, folds, strict=False)
        )
    return compass


def test_the_scores_are_each_folds_own():
    with tolerating():
        own = [calibrated(Model(Scale(each)), cases).scores["area"] for each, cases in zip(FACTORS, FOLDS, strict=True)]
    compass = pooled()
    torch.testing.assert_close(compass.scores["area"].symmetric, torch.cat([each.symmetric for each in own]))
    assert "3 folds pooled: the promise is approximate" in compass.summary()
    assert "coverage across folds" in compass.summary()


def test_it_serves_each_member_and_their_mean_and_no_other(tmp_path):
    pooled().save("state.json")
    (compass := CompassCallback()).load("state.json")
    with tolerating():
        middle, mean = (predicted(compass, Model(net))["area"] for net in (Scale(4.0), Ensemble()))
        bare = compass.predict(Ensemble(), loader(NEW))["area"]
    assert torch.equal(mean.estimate, areas(stacked(NEW) > 0))
    torch.testing.assert_close([mean.upper, bare.upper], [middle.upper] * 2)  # no disagreement is added
    for net in (Scale(4.5), Ensemble((3.0, 4.5))):
        with pytest.raises(RuntimeError, match="other weights"), tolerating():
            predicted(compass, Model(net))


def test_only_one_network_is_alive_at_a_time():
    alive = []

    def folds():
        for factor, cases in zip(FACTORS, FOLDS, strict=True):
            gc.collect()
            assert not any(each() for each in alive)
            held = [Model(Scale(factor))]
            alive.append(weakref.ref(held[0].net))
            yield held.pop(), loader(cases)

    with tolerating():
        CompassCallback().calibrate_folds(folds())
    assert len(alive) == 3


def with_patients(*firsts):
    return [
        [case | {"patient": first + at} for at, case in enumerate(cases)]
        for first, cases in zip(firsts, FOLDS, strict=False)
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": [FOLDS[0], FOLDS[1] + FOLDS[0][:1]]}, "item 13 of fold 1 is in fold 0"),
        ({"folds": with_patients(0, 12), "case": "patient"}, "'12' of fold 1 is in fold 0"),
        ({"folds": [with_patients(first)[0] for first in (0, 50)], "case": "patient"}, "'50' of fold 1"),
        ({"factors": (3.0, 3.0)}, "same weights"),
        ({"folds": FOLDS[:1]}, "two or more"),
        ({"layer": LAYER}, "at the logits"),
    ],
)
def test_what_cannot_be_pooled_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pooled(**arguments)

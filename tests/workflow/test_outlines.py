"""The inner and the outer mask."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch import nn
from toys import (
    CALIBRATION,
    LAYER,
    NEW,
    Model,
    Scale,
    calibrated,
    lesions,
    loader,
    logged_in_test,
    reuses_calibration_cases,
    stacked,
    tolerating,
    trainer,
)

from lightning_compass import Area, CompassCallback, CompassWarning, Guarantee, IntervalWriter, Outline, Volume, plots
from lightning_compass.measure.outline_ranks import rank_pixels
from lightning_compass.metrics.boxes import Cutout

SAME = nn.Identity()


def holds(outline, cases, tolerance=0.05):
    """For each case, whether the inner mask does, and the outer."""
    truth = stacked(cases, "label")[:, 0] > 0
    false, missed = (each.flatten(1).sum(1) for each in (outline.inner & ~truth, truth & ~outline.outer))
    return torch.stack([false, missed]) <= tolerance * truth.flatten(1).sum(1).double() + 1e-9


@pytest.mark.parametrize("has_logits", [True, False])
@pytest.mark.parametrize("shape", [(24, 20), (14, 12, 6), (48, 40, 20)])
def test_a_mask_holds_exactly_from_its_score_on(shape, has_logits):
    random = np.random.default_rng(0)
    for tolerance in (0, 0.05, 0.3):
        field, error = (ndimage.gaussian_filter(random.normal(size=shape), 2) for _ in range(2))
        margin = (field + error / 2) / field.std() - 0.5
        truth, own = field > 0.5 * field.std(), ndimage.binary_closing(margin > 0)
        ranks = rank_pixels(
            Cutout.of(own), random.uniform(0.5, 3, len(shape)), torch.tensor(margin) if has_logits else None
        )
        scores = np.array(ranks.compute_scores(Cutout.of(truth), tolerance))
        for betas in (scores, scores * (1 - 1e-6), 2 * scores, 0 * scores):
            inner, outer = ranks.draw_masks(*betas.tolist())
            assert (inner <= own).all()
            assert (own <= outer).all()
            wrong = np.array([(inner & ~truth).sum(), (truth & ~outer).sum()])
            assert (wrong <= tolerance * truth.sum() + 1e-9).tolist() == (betas >= scores).tolist()


class Cleaning(Model):
    def predict_step(self, batch, batch_idx, dataloader_idx=0):
        return torch.max_pool2d((self(batch["image"]) > 0.5).float(), 3, 1, 1)


@pytest.mark.parametrize("options", [{}, {"layer": LAYER}, {"layer": "auto"}, {"response": "envelope"}])
@pytest.mark.parametrize("kind", [Model, Cleaning])
@reuses_calibration_cases
def test_the_calibration_cases_are_covered_at_the_conformal_rank(kind, options):
    with tolerating():
        compass = calibrated(kind(), outline=Outline(), **options)
        (batch,) = trainer(compass).predict(kind(), loader(CALIBRATION, 39))
        logged = logged_in_test(compass, kind(), CALIBRATION)
    outline, own = batch["outline"], batch["prediction"][:, 0] > 0
    assert torch.equal(outline.mask, own)
    assert (outline.inner <= own).all()
    assert (own <= outline.outer).all()
    covered, true_size = holds(outline, CALIBRATION).sum(1).tolist(), stacked(CALIBRATION, "label").sum()
    assert covered[0] == 36
    assert covered[1] == 36 or torch.equal(outline.outer, own)
    for side, count in zip(("inner", "outer"), covered, strict=True):
        assert logged[f"compass/outline/{side}_coverage"] == pytest.approx(count / 39)
        assert logged[f"compass/outline/{side}_size"] == pytest.approx(getattr(outline, side).sum() / true_size)


def test_it_is_saved_and_follows_alpha_groups_and_the_data_sets_order():
    cases = [case | {"site": index % 2} for index, case in enumerate(lesions(38, seed=5))]
    options = {"outline": Outline(tolerance=0.1), "guarantee": Guarantee(group="site")}
    with tolerating():
        calibrated(Model(), cases, **options).save("state.json")
        (compass := CompassCallback(**options)).load("state.json")
        compass.alpha = (0.1, 0.2)
        found = compass.predict(Model(), loader(cases, 5))
        assert holds(found["outline"], cases, 0.1).view(2, 19, 2).sum(1).tolist() == [[18, 18], [16, 16]]
        IntervalWriter("table.csv").write(found)
        compass.alpha = (None, 0.2)
        assert not compass.predict(Model(), loader(cases))["outline"].inner.any()
        (without := CompassCallback(guarantee=Guarantee(group="site"))).load("state.json")
        assert "outline" not in without.predict(Model(), loader(cases))


def test_masks_alone_are_dilated_in_millimetres():
    def scan(radius):
        return torch.tensor(
            ndimage.distance_transform_edt(np.pad([[[0]]], 10, constant_values=1), (1, 1, 3)) <= radius
        )[None]

    cases = [
        {"image": scan(0).roll(at, 1), "label": scan(6).roll(at, 1), "spacing": torch.tensor([1.0, 1, 3])}
        for at in range(-4, 5)
    ]
    compass = CompassCallback(outline=Outline(tolerance=0))
    with tolerating(""):
        compass.calibrate(SAME, loader(cases))
        assert torch.equal(compass.predict(SAME, loader(cases[4:5]))["outline"].outer, scan(6))
        with pytest.raises(ValueError, match="calibrated in millimetres"):
            compass.predict(SAME, loader([{"image": scan(0)}]))


@reuses_calibration_cases
def test_cases_of_several_shapes_a_class_and_a_missing_mask():
    def case(each, size):
        image = each["image"][:, :size]
        labels = (each["label"] * (1 + (each["image"] > 1)))[:, :size]
        return {"image": torch.cat([0 * image, image - 0.3, 2 * image - 1.2])[None], "label": labels[None]}

    cases = [case(each, 12 + index % 2) for index, each in enumerate(CALIBRATION)]
    cases[0]["label"] = torch.full_like(cases[0]["label"], math.nan)
    compass = CompassCallback(metric=Area.per_class(3), outline=Outline(2))
    with tolerating():
        compass.calibrate(SAME, cases)
        found = compass.predict(SAME, cases[:2])
        assert compass.test(SAME, cases)["compass/outline/outer_coverage"] >= 36 / 38
    assert [each.shape for each in found["outline"].outer] == [(12, 16), (13, 16)]
    assert torch.equal(found["outline"].mask[1], cases[1]["image"][0].argmax(0) == 2)


def test_the_plot_draws_them():
    with tolerating():
        batch = trainer(calibrated(Cleaning(), outline=Outline())).predict(Cleaning(), loader(NEW))[0]
    figure = plots.plot_case(
        stacked(NEW),
        batch["prediction"],
        batch["intervals"]["area"],
        1,
        masks=stacked(NEW, "label"),
        outline=batch["outline"],
    )
    assert [each.get_text() for each in figure.axes[0].get_legend().texts] == [
        "prediction",
        "inner mask",
        "outer mask",
        "truth",
    ]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"outline": Outline(tolerance=5)}, "share from 0"),
        (lambda: {"outline": Outline(), "case": "patient", "metric": Volume()}, "outline= cannot serve case="),
        (lambda: {"outline": Outline(), "target": lambda batch: batch["label"].sum((1, 2, 3))}, "needs true masks"),
        (lambda: {"outline": Outline(), "metric": {"outline": Area()}}, "no metric can be named"),
    ],
)
def test_what_cannot_have_an_outline_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        calibrated(Model(Scale()), **make())


@pytest.mark.parametrize("stored", [None, Outline(tolerance=0.1)])
def test_a_calibration_for_another_outline_is_refused(stored):
    calibrated(Model(), outline=stored).save("state.json")
    with pytest.raises(RuntimeError, match=r"outline: .*, not classes=None, tolerance=0.05"):
        CompassCallback(outline=Outline()).load("state.json")


@pytest.mark.parametrize("turn", [lambda each: each.flip(-1), lambda each: each.flip(-2).transpose(-1, -2)])
def test_a_mask_that_is_turned_back_keeps_its_logits(turn):
    class Turning(Model):
        def predict_step(self, batch, batch_idx, dataloader_idx=0):
            return turn(self(batch["image"]) > 0)

    with tolerating():
        right = calibrated(Model(), outline=Outline()).predict(Model(), loader(NEW))["outline"]
        compass = calibrated(
            Turning(), [case | {"label": turn(case["label"])} for case in CALIBRATION], outline=Outline()
        )
        found = compass.predict(Turning(), loader(NEW))["outline"]
    assert torch.equal(found.inner, turn(right.inner))
    assert torch.equal(found.outer, turn(right.outer))


def test_ignored_pixels_are_not_false():
    cases = [case | {"label": (case["image"] > 0).long().index_fill(2, torch.tensor([7]), 255)} for case in CALIBRATION]
    with tolerating(""):
        compass = calibrated(Model(Scale()), cases, metric=Area(ignore_index=255), outline=Outline())
        outline = compass.predict(Model(Scale()), loader(NEW))["outline"]
    assert torch.equal(outline.inner, outline.mask)


def test_masks_of_the_right_size_in_the_wrong_place_sound_an_alarm():
    compass = calibrated(Model(), outline=Outline())
    with tolerating("inner masks"), pytest.warns(CompassWarning, match="outer masks cover"):
        compass.test(Model(), loader([case | {"label": case["label"].flip(-1)} for case in lesions(40, seed=9)]))

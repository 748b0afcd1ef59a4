"""Lesions through a real Trainer, which must agree with the core on the same logits."""

import csv

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from monai.data import DataLoader, MetaTensor
from monai.transforms import Flip, Orientation
from spots import parts, spots
from toys import LAYER, NEW, Model, Scale, calibrated, loader, logged_in_test, predicted, tolerating, trainer

from lightning_compass import (
    Area,
    Calibrator,
    CompassCallback,
    Diameter,
    IntervalWriter,
    Lesions,
    Prediction,
    Volume,
    is_measuring,
    join_intervals,
)

LESIONS = Lesions({"size": Area(), "across": Diameter()}, min_size=2)
OLD_SPOTS, NEW_SPOTS = spots(30), spots(11, seed=1)


@pytest.fixture(autouse=True)
def _with_odd_toys():
    with tolerating():
        yield


def as_cases(logits, masks):
    pairs = zip(torch.from_numpy(logits), torch.from_numpy(masks), strict=True)
    return [{"image": image, "label": mask[None].float()} for image, mask in pairs]


def assert_same_lesions(found, expected):
    pd.testing.assert_frame_equal(found["lesions"].to_pandas(), expected["lesions"].to_pandas())
    assert found["missed_lesions"].upper.tolist() == expected["missed_lesions"].upper.tolist()


def core():
    return Calibrator(lesions=LESIONS).calibrate(Prediction.batch(logits=OLD_SPOTS[0]), OLD_SPOTS[1])


@pytest.mark.parametrize(
    "arguments",
    [{}, {"response": "endpoint"}, {"segment": lambda module, batch: Prediction.batch(logits=module(batch["image"]))}],
    ids=["steps", "endpoint", "segment"],
)
def test_the_callback_gives_the_cores_lesions(arguments):
    model, new, calibrator = Model(Scale(1.0)), as_cases(*NEW_SPOTS), core()
    compass = calibrated(model, as_cases(*OLD_SPOTS), lesions=LESIONS, **arguments)
    expected = calibrator.predict(Prediction.batch(logits=NEW_SPOTS[0]))
    assert_same_lesions(predicted(compass, model, new, batch_size=4), expected)
    assert_same_lesions(compass.predicted, expected)
    assert_same_lesions(compass.predict(model, loader(new, 3)), expected)

    logged = logged_in_test(compass, model, new)
    expected = calibrator.test(Prediction.batch(logits=NEW_SPOTS[0]), NEW_SPOTS[1])
    keys = [key for key in expected if "lesions" in key]
    assert len(keys) == 17
    assert [logged[key] for key in keys] == pytest.approx([expected[key] for key in keys], rel=1e-5)


def test_validate_logs_beta_and_a_checkpoint_a_writer_and_a_logger_take_the_lesions():
    model, new = Model(Scale(1.0)), loader(as_cases(*NEW_SPOTS))
    run = trainer(CompassCallback(lesions=LESIONS), logger=TensorBoardLogger("logs"))
    assert run.validate(model, loader(as_cases(*OLD_SPOTS)), verbose=False)[0]["compass/lesions/size/beta"] > 0
    run.test(model, new, verbose=False)
    run.save_checkpoint("model.ckpt")

    compass = CompassCallback(lesions=LESIONS, attach=False)
    trainer(compass, IntervalWriter("table.csv")).predict(model, new, ckpt_path="model.ckpt")
    assert_same_lesions(compass.predicted, core().predict(Prediction.batch(logits=NEW_SPOTS[0])))
    with open("table.csv", encoding="utf-8-sig") as file:
        assert [row["metric"] for row in csv.DictReader(file)] == ["area", "missed_lesions"] * 11
    with pytest.raises(RuntimeError, match=r"other settings \(lesions"):
        trainer(CompassCallback()).predict(model, new, ckpt_path="model.ckpt")


@pytest.mark.parametrize("layer", [LAYER, "auto"])
def test_a_layer_changes_nothing_about_the_lesions(layer):
    model = Model()
    found, expected = (predicted(calibrated(model, layer=own, lesions=Lesions()), model, NEW) for own in (layer, None))
    assert_same_lesions(found, expected)


class Growing(Model):
    def predict_step(self, batch, batch_idx):
        return torch.max_pool2d((self(batch["image"]) > 0).float(), 3, 1, 1)


def test_the_lesions_are_those_of_the_post_processed_mask():
    model, new = Growing(Scale(1.0)), as_cases(*NEW_SPOTS)
    table = predicted(calibrated(model, as_cases(*OLD_SPOTS), lesions=Lesions()), model, new)["lesions"].to_pandas()
    masks = model.predict_step({"image": torch.from_numpy(NEW_SPOTS[0])}, 0)[:, 0].numpy() > 0
    assert table.estimate.tolist() == [len(part) for mask in masks for part in parts(mask)]


class Resizing(Model):
    side = 24

    def predict_step(self, batch, batch_idx):
        return torch.nn.functional.interpolate((self(batch["image"]) > 0).float(), self.side)


@pytest.mark.parametrize(("old_side", "new_side"), [(24, 48), (48, 24)])
def test_lesions_whose_scores_lie_on_another_grid_get_the_intervals_of_masks_alone(old_side, new_side):
    def resized(masks, side):
        return masks.repeat(side // 24, -1).repeat(side // 24, -2)

    model, (logits, masks) = Resizing(Scale(1.0)), OLD_SPOTS
    model.side = old_side
    compass = calibrated(model, as_cases(logits, resized(masks, old_side)), lesions=Lesions())
    alone = Calibrator(lesions=Lesions()).calibrate(resized(logits[:, 0] > 0, old_side), resized(masks, old_side))
    model.side = new_side
    found = predicted(compass, model, as_cases(*NEW_SPOTS))
    assert_same_lesions(found, alone.predict(resized(NEW_SPOTS[0][:, 0] > 0, new_side)))


def test_several_loaders_are_told_apart():
    model, new = Model(Scale(1.0)), as_cases(*NEW_SPOTS)
    compass = calibrated(model, as_cases(*OLD_SPOTS), lesions=Lesions())
    batches = trainer(compass).predict(model, [loader(new[:5]), loader(new[5:])])
    assert_same_lesions(join_intervals(batches), compass.predicted)
    table = compass.predicted["lesions"].to_pandas()
    assert (table.loader == 0).sum() == sum(len(parts(logits[0] > 0)) for logits in NEW_SPOTS[0][:5]) < len(table)


class Resuming(Model):
    def predict_step(self, batch, batch_idx):
        return None if batch_idx == 1 and not is_measuring() else self(batch["image"])


@pytest.mark.filterwarnings("ignore:predict returned None")
def test_a_skipped_case_has_no_lesions_and_no_bound():
    model, new = Resuming(Scale(1.0)), as_cases(*NEW_SPOTS)
    found = predicted(calibrated(model, as_cases(*OLD_SPOTS), lesions=LESIONS), model, new, batch_size=4)
    expected = core().predict(Prediction.batch(logits=NEW_SPOTS[0]))["lesions"].to_pandas()
    kept = expected[~expected.case.isin(list("4567"))].reset_index(drop=True)
    pd.testing.assert_frame_equal(found["lesions"].to_pandas(), kept)
    assert found["missed_lesions"].upper.isnan().nonzero().flatten().tolist() == [4, 5, 6, 7]


def test_a_patients_scans_are_joined_when_the_loop_ends():
    logits, masks = spots(24, shape=(10, 10, 8))
    cases = [case | {"patient": f"p{index % 12}"} for index, case in enumerate(as_cases(logits, masks))]
    model, table = Model(Scale(1.0)), {"patient": [case["patient"] for case in cases]}
    compass = calibrated(model, cases, case="patient", alpha=0.3, lesions=Lesions())
    calibrator = Calibrator(alpha=0.3, case="patient", lesions=Lesions())
    calibrator.calibrate(Prediction.batch(logits=logits), masks, table)
    assert_same_lesions(predicted(compass, model, cases, 5), calibrator.predict(Prediction.batch(logits=logits), table))


def test_slices_and_two_callbacks_with_lesions_are_refused():
    cases = [case | {"patient": index // 3} for index, case in enumerate(as_cases(*OLD_SPOTS))]
    with pytest.raises(ValueError, match="cannot serve slices"):
        calibrated(Model(Scale()), cases, metric=Volume(), case="patient", lesions=Lesions())
    callbacks = [CompassCallback(metric={name: Area()}, lesions=Lesions()) for name in "ab"]
    with pytest.raises(ValueError, match="Two CompassCallbacks have lesions="):
        trainer(*callbacks).validate(Model(Scale()), loader(cases))


class Flipping(Model):
    """As inverting an orientation does, it turns the mask and keeps its affine true."""

    def predict_step(self, batch, batch_idx):
        return Flip(0)((self(batch["image"]) > 0)[0].float())[None]


@pytest.mark.parametrize("kind", [Model, Flipping])
def test_the_centre_in_millimetres_follows_the_masks_own_affine(kind):
    logits, masks = spots(12, shape=(10, 10, 8))
    affine = torch.tensor([[-2.0, 0, 0, 5], [0, 1, 0, 6], [0, 0, 3, 7], [0, 0, 0, 1]])
    cases = [
        {
            "image": MetaTensor(case["image"], affine),
            "label": case["label"].flip(1) if kind is Flipping else case["label"],
        }
        for case in as_cases(logits, masks)
    ]
    model, run = kind(Scale(1.0)), trainer(CompassCallback(alpha=0.5, lesions=Lesions()))
    run.validate(model, DataLoader(cases), verbose=False)
    table = join_intervals(run.predict(model, DataLoader(cases)))["lesions"].to_pandas()
    centres = np.array([part.mean(0) for own in logits for part in parts(own[0] > 0)])
    expected = sorted((centres * [-2, 1, 3] + [5, 6, 7]).round(6).tolist())
    assert sorted(table[["x_mm", "y_mm", "z_mm"]].to_numpy().round(6).tolist()) == expected


class Reorienting(Model):
    def predict_step(self, batch, batch_idx):
        return Orientation("SAR")((self(batch["image"]) > 0)[0].float())[None]


def test_the_axial_plane_follows_the_masks_own_affine_too():
    image = torch.full((1, 12, 12, 12), -3.0)
    image[0, 2:5, 2:3, 1:11] = 3  # three voxels across in the axial plane, and ten from head to foot
    affine = torch.diag(torch.tensor([2.0, 2, 2, 1]))
    case = {"image": MetaTensor(image, affine), "label": (image > 0).float().permute(0, 3, 2, 1)}
    diameter = Diameter(unit="mm", in_plane=True)
    compass, model = CompassCallback(metric=diameter, alpha=0.5, lesions=Lesions(diameter)), Reorienting(Scale(1.0))
    trainer(compass).validate(model, DataLoader([case]), verbose=False)
    found = compass.predict(model, DataLoader([case]))
    assert found["diameter"].estimate.tolist() == found["lesions"].to_pandas().estimate.tolist() == [6]

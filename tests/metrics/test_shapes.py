"""Diameters, boundaries, counts and intensities, against published values and brute force."""

import math
import sys
import tracemalloc
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
import torch
from lightning.pytorch.cli import LightningCLI
from monai.data import MetaTensor, list_data_collate
from public_data import DATA_ROOT
from scipy import ndimage
from scipy.spatial.distance import pdist
from skimage.measure import marching_cubes, mesh_surface_area, regionprops
from torch import nn
from toys import (
    CALIBRATION,
    LAYER,
    NEW,
    QUIET,
    RESPONSES,
    TRAIN,
    Model,
    Scale,
    assert_same,
    calibrated,
    lesions,
    loader,
    predicted,
    reuses_calibration_cases,
    stacked,
    tolerating,
)

from lightning_compass import (
    CompassCallback,
    CompassWarning,
    Count,
    CustomMetric,
    Derived,
    Diameter,
    Guarantee,
    Intensity,
    Perimeter,
    Surface,
    Volume,
)

SAME = nn.Identity()
SHEARED = np.array([[0.7, 0.1, 0, 0], [-0.1, 0.8, 1.1, 0], [0, 0.3, 2.5, 0], [0, 0, 0, 1]])


def measured(metrics, masks, affine=None, **fields):
    """The estimates of a network that predicts these masks. They are the truths too."""
    rows = [{"image": 8 * torch.tensor(np.array(mask))[None].float() - 4, **fields} for mask in masks]
    for row in rows:
        row["label"] = row["image"] > 0
        row["image"] = row["image"] if affine is None else MetaTensor(row["image"], affine=torch.tensor(affine))
    compass = CompassCallback(metric=dict(enumerate_names(metrics)))
    with tolerating(""):
        compass.calibrate(SAME, loader(rows, 3, collate_fn=list_data_collate))
    for scores in compass.scores.values():
        torch.testing.assert_close(scores.estimate, scores.truth)
    return [each.estimate.numpy() for each in compass.scores.values()]


def enumerate_names(metrics):
    return ((f"metric_{index}", metric) for index, metric in enumerate(metrics))


def blobs(count, shape):
    fields = np.random.default_rng(len(shape)).normal(size=(count, *shape))
    return [(smooth := ndimage.gaussian_filter(each, 1.2)) > 0.8 * smooth.std() for each in fields]


@pytest.mark.skipif(not (DATA_ROOT / "shapes").exists(), reason="needs the public data")
def test_the_published_values():
    shapes = [Volume(unit="mm3"), Surface(unit="mm2"), Diameter(unit="mm"), Diameter(unit="mm", in_plane=True)]
    image, mask = (nibabel.load(DATA_ROOT / "shapes" / f"phantom_{each}.nii.gz") for each in ("image", "mask"))
    inside = [Intensity(statistic=each, image="raw") for each in ("mean", "median", "max")]
    found = measured(shapes[:3] + inside, [mask.get_fdata() > 0], mask.affine, raw=torch.tensor(image.get_fdata()))
    assert np.ravel(found) == pytest.approx([592, 388.07, 13.115, 2.149, 1, 6], rel=1e-3)
    lung, header = nrrd.read(DATA_ROOT / "shapes" / "lung1.nrrd")
    found = measured(shapes, [lung > 0], nibabel.affines.from_matvec(header["space directions"].T))
    assert np.ravel(found) == pytest.approx([1361.2, 782.24, 21.345, 16.627], rel=1e-3)


def test_a_tilted_scan_against_its_whole_mesh():
    masks, axes = blobs(8, (14, 12, 9)), SHEARED[:3, :3]
    metrics = Diameter(unit="mm"), Diameter(unit="cm", in_plane=True), Surface(unit="mm2")
    for mask, *found in zip(masks, *measured(metrics, masks, SHEARED), strict=True):
        parts = ndimage.label(mask, np.ones((3, 3, 3)))[0]
        points = marching_cubes(np.pad(parts == 1 + np.bincount(parts[mask])[1:].argmax(), 1), 0.5)[0]
        in_plane = max(pdist(points[points[:, 2] == z] @ axes.T).max(initial=0) for z in np.unique(points[:, 2]))
        vertices, faces = marching_cubes(np.pad(mask, 1), 0.5, method="lorensen")[:2]
        right = pdist(points @ axes.T).max(), in_plane / 10, mesh_surface_area(vertices @ axes.T, faces)
        assert found == pytest.approx(right)


def test_slices_lie_across_the_thickest_axis_or_the_last():
    mask = np.zeros((9, 9, 9), bool)
    mask[1:8, 4, 4] = True
    metrics = [Diameter(unit="mm", in_plane=True, spacing=each) for each in ((5, 1, 1), (1, 1, 1), (1, 1, 5))]
    assert np.ravel(measured([*metrics, Diameter(in_plane=True)], [mask])).tolist() == [1, 7, 7, 7]


@pytest.mark.parametrize("step", [0.002, 1.5])
def test_a_pictures_flat_third_axis_has_no_length(step):
    mask = np.zeros((30, 30, 1), bool)
    mask[10:14, 2:27] = True
    metrics = [Diameter(unit="mm", in_plane=each) for each in (False, True)]
    found = measured(metrics, [mask], np.diag([step, step, 1, 1]))
    assert np.ravel(found) == pytest.approx([step * math.hypot(25, 3)] * 2)


def test_a_tilted_scans_spacing_key_may_hold_the_lengths_of_its_steps():
    masks, lengths = blobs(2, (8, 8, 8)), torch.tensor(np.linalg.norm(SHEARED[:3, :3], axis=0))
    (found,) = measured([Volume(unit="mm3")], masks, SHEARED, spacing=lengths)
    assert found == pytest.approx(np.sum(masks, (1, 2, 3)) * np.linalg.det(SHEARED))


@pytest.mark.parametrize("flat_axis", [False, True])
def test_a_frames_perimeter_has_its_hole(flat_axis):
    mask = np.zeros((12, 14), bool)
    mask[:8, 2:12], mask[2:5, 4:8] = True, False
    (found,) = measured([Perimeter(unit="mm", spacing=(0.5, 2.0))], [mask[..., None] if flat_axis else mask])
    assert found == pytest.approx(2 * (7 + 2) * 0.5 + 2 * (9 + 3) * 2 + 8 * math.hypot(0.25, 1))


@pytest.mark.parametrize(("connectivity", "axes"), [(None, 3), (6, 1), (18, 2), (26, 3), (1, 1)])
def test_a_count_follows_its_connectivity_and_least_size(connectivity, axes):
    masks = np.random.default_rng(0).random((4, 10, 10, 8)) > 0.9
    sizes = [np.bincount(ndimage.label(m, ndimage.generate_binary_structure(3, axes))[0][m])[1:] for m in masks]
    metrics = [Count(connectivity=connectivity, min_size=each) for each in (1, 2, "0.003 mL")]
    voxel = np.linalg.det(SHEARED)
    right = [[(each * scale >= least).sum() for each in sizes] for scale, least in ((1, 1), (1, 2), (voxel, 3))]
    assert np.array_equal(measured(metrics, masks, SHEARED), right)


def test_a_flooded_mask_needs_memory_in_proportion():
    mask = np.linalg.norm(np.indices((700, 700)) - 350, axis=0) < 349
    tracemalloc.start()
    ((found,),) = measured([Diameter()], [mask])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == pytest.approx(699, abs=1)
    assert peak < 100 * mask.size


KINDS = {"diameter": Diameter(), "perimeter": Perimeter(), "count": Count(), "intensity": Intensity()}


@pytest.mark.parametrize("layer", [None, LAYER, "auto"])
@pytest.mark.parametrize("response", RESPONSES)
@reuses_calibration_cases
def test_a_truth_is_covered_exactly_when_its_score_is_at_most_beta(layer, response):
    with tolerating():
        compass = calibrated(Model(), CALIBRATION[:20], TRAIN[:16], 20, layer=layer, metric=KINDS, response=response)
        compass.test(Model(), loader(CALIBRATION[:20], 20))
    for name, each in compass.evaluation.items():
        assert torch.equal(each.interval.covers(each.truth), compass.scores[name].symmetric <= compass.beta[name])
    count = compass.evaluation["count"].interval
    assert not torch.stack([count.lower, count.upper]).nan_to_num(0, 0).frac().any()


def test_a_cases_interval_does_not_depend_on_its_batch_or_on_other_calibration_cases():
    metrics = KINDS | {"own": CustomMetric(lambda mask: mask.any(1).sum(), unit="px")}
    with tolerating():
        compass = calibrated(Model(Scale()), metric=metrics)
        fewer = calibrated(Model(Scale()), CALIBRATION[:20], batch_size=3, metric=metrics)
    for name, scores in fewer.scores.items():
        assert torch.equal(scores.symmetric, compass.scores[name].symmetric[: len(scores.truth)])
    assert "8 neighbours in 2D" in compass.summary()


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("statistic", ["mean", "median", "max", "sum"])
def test_an_empty_mask_has_no_intensity(statistic, response):
    cases = [case | {"ct": (300 * case["image"] + 40).short()} for case in lesions(24, 4) if case["label"].any()]
    cases[0] = cases[0] | {"image": -1 - cases[0]["image"].abs()}
    cases[1] = cases[1] | {"label": 0 * cases[1]["label"]}
    metric = Intensity(statistic=statistic, image="ct", unit="HU")
    with tolerating():
        compass = calibrated(Model(Scale()), cases, metric=metric, response=response)
        found = predicted(compass, Model(Scale()), cases)["intensity"]
    of, scores = getattr(np, statistic), compass.scores["intensity"]
    right = [of(case["ct"][case["label"] > 0].double().numpy()) for case in (cases[0], *cases[2:])]
    assert scores.truth.tolist() == pytest.approx(right)
    assert scores.symmetric[0] == 0
    assert found.estimate[0].isnan()
    assert found.lower[0] <= cases[0]["ct"].min() <= cases[0]["ct"].max() <= found.upper[0]
    assert found.estimate[2] == pytest.approx(of(cases[2]["ct"][cases[2]["image"] > 0].double().numpy()))
    assert found.typicality.isfinite().all()


def test_a_sum_of_intensities_adds_up_over_slices_some_of_which_are_empty():
    rows = [case | {"patient": index // 3} for index, case in enumerate(CALIBRATION)]
    rows[0] = rows[0] | {"image": -1 - rows[0]["image"].abs(), "label": 0 * rows[0]["label"]}
    with tolerating():
        scores = calibrated(Model(Scale()), rows, metric=Intensity(statistic="sum"), case="patient").scores["intensity"]
    image = stacked(rows).double().view(13, -1)
    torch.testing.assert_close(scores.estimate, image.clamp(min=0).sum(1))
    torch.testing.assert_close(scores.truth, (image * stacked(rows, "label").view(13, -1)).sum(1))


@pytest.mark.parametrize(
    ("change", "unit", "warns"),
    [
        (lambda x: (x - x.mean()) / x.std(), "SUV", True),
        (torch.sigmoid, "HU", True),
        (torch.sigmoid, "a.u.", False),
        (lambda x: (255 * (x - x.min()) / (x.max() - x.min())).round(), "HU", True),
        (lambda x: 300 * x, "HU", False),
        (lambda x: (2 * x).exp() / 2 + 1, "SUV", False),
        (lambda x: x.sigmoid() / 400, "mm2/s", False),
    ],
)
def test_a_normalised_image_with_a_physical_unit_warns(change, unit, warns, recwarn):
    cases = [case | {"raw": change(case["image"])} for case in CALIBRATION]
    calibrated(Model(), cases, metric=Intensity(image="raw", unit=unit))
    assert any("looks normalised" in str(each.message) for each in recwarn) == warns


def test_a_layer_is_chosen_without_the_spacing_and_the_image_that_training_lacks():
    metrics = {"across": Diameter(unit="mm"), "parts": Count(min_size="1 mm2"), "mean": Intensity(image="raw")}
    metrics["ratio"] = Derived(lambda across, parts: across / (parts + 1))
    old, new = (
        [case | {"spacing": 0.5, "raw": 9 * case["image"], "site": at % 2} for at, case in enumerate(each)]
        for each in (CALIBRATION, NEW)
    )
    options = {"layer": "auto", "metric": metrics, "guarantee": Guarantee(group="site"), "alpha": 0.2}
    with tolerating():
        (compass := calibrated(Model(), old, **options)).save("state.json")
        (loaded := CompassCallback(**options)).load("state.json")
        assert_same(predicted(loaded, Model(), new), predicted(compass, Model(), new))
    with pytest.raises(RuntimeError, match="other settings"):
        CompassCallback(**options | {"metric": metrics | {"parts": Count(min_size="2 mm2")}}).load("state.json")


def test_lightning_cli_builds_them(monkeypatch):
    arguments = {"Diameter": "in_plane: true", "Count": "min_size: 3 mm3", "Intensity": "image: ct", "Surface": ""}
    metrics = (f"{k}: {{class_path: lightning_compass.{k}, init_args: {{{v}}}}}" for k, v in arguments.items())
    callback = f"{{class_path: lightning_compass.CompassCallback, init_args: {{metric: {{{', '.join(metrics)}}}}}}}"
    Path("config.yaml").write_text(f"trainer: {{callbacks: [{callback}]}}")
    monkeypatch.setattr(sys, "argv", ["cli"])
    cli = LightningCLI(Model, run=False, args=["--config", "config.yaml"], trainer_defaults=QUIET)
    found = cli.trainer.callbacks[0].metric
    assert (found["Diameter"].in_plane, found["Count"].size_unit, found["Intensity"].image) == (True, "mm³", "ct")


def eccentricity(mask):
    return regionprops(mask.numpy().astype(int))[0].eccentricity


@pytest.mark.parametrize("layer", [None, LAYER])
@pytest.mark.parametrize("response", RESPONSES)
def test_a_function_fails_only_on_a_real_mask_and_the_case_is_named(layer, response):
    with torch.no_grad():
        cases = [each for each in CALIBRATION if each["label"].any() and Model().eval()(each["image"][None]).max() > 0]
    options = {"metric": CustomMetric(eccentricity, unit="", limits=(0, 1)), "layer": layer, "response": response}
    with tolerating():
        assert len(calibrated(Model(), cases[:12], **options).scores["eccentricity"].truth) == 12
        cases[9] = cases[9] | {"label": 0 * cases[9]["label"]}
        with pytest.raises(ValueError, match=r"true mask of the case number 9.*IndexError.*is empty"):
            calibrated(Model(), cases[:12], **options)


def test_a_function_gets_the_image_and_then_the_spacing_and_may_write_to_them():
    def mass(mask, image, spacing):
        return image.mul_(mask).abs().sum() * spacing.prod()

    with tolerating():
        compass = calibrated(Model(Scale()), metric=CustomMetric(mass, unit="g", image=True, spacing=0.5))
    right = stacked(CALIBRATION).clamp(min=0).flatten(1).sum(1).double() / 4
    torch.testing.assert_close(compass.scores["mass"].estimate, right, rtol=1e-5, atol=0)


def test_step_lengths_cannot_describe_a_sheared_grid():
    def scans(affine):
        rows = [case | {"image": MetaTensor(case["image"], affine=affine)} for case in lesions(10, 1, 8, 3)]
        return loader(rows, collate_fn=list_data_collate)

    compass = CompassCallback(metric=CustomMetric(lambda mask, steps: mask.sum() * steps[0], unit="mm", spacing=True))
    turned = np.linalg.qr(SHEARED)[0] @ np.diag([0.7, 0.8, 2.5, 1])
    with tolerating():
        compass.calibrate(SAME, scans(torch.tensor(turned)))
        with pytest.warns(CompassWarning, match="sheared"):
            compass.predict(SAME, scans(torch.tensor(SHEARED)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"metric": Diameter(unit="mm2")}, "Choose from px, mm"),
        (lambda: {"metric": Surface()}, "Surface and Volume take"),
        (lambda: {"metric": Count(connectivity=5)}, "4 or 8 in 2D"),
        (lambda: {"metric": Count(min_size="3 mm")}, "has no unit 'mm'"),
        (lambda: {"metric": Count(min_size=3, spacing=0.5)}, "Give it a unit"),
        (lambda: {"metric": Count(), "target": lambda batch: batch["image"].flatten(1).mean(1)}, "whole-number"),
        (lambda: {"metric": Intensity(statistic="mode")}, "Choose from"),
        (lambda: {"metric": Intensity(image="absent")}, "has no 'absent'"),
        (lambda: {"metric": Intensity(image="colour")}, "channel="),
        (lambda: {"metric": Intensity(image="small")}, "mask's grid"),
        (lambda: {"metric": Diameter(), "case": "patient"}, "whole structure in one row"),
    ],
)
def test_what_cannot_be_measured_is_refused(make, message):
    cases = [case | {"colour": torch.rand(3, 16, 16), "small": torch.rand(1, 8, 8)} for case in NEW]
    with pytest.raises(ValueError, match=message):
        calibrated(Model(), cases, **make())


def test_a_function_may_fail_on_rows_whose_value_is_not_needed():
    cases = [each for each in CALIBRATION if each["label"].any() and each["image"].max() > 0][:12]
    empty = {"image": -torch.ones(1, 16, 16), "label": torch.zeros(1, 16, 16)}
    rows = [
        row | {"patient": i, "phase": phase} for i, case in enumerate(cases) for phase, row in enumerate([case, empty])
    ]
    with tolerating():
        metric = CustomMetric(eccentricity, unit="", limits=(0, 1), where={"phase": 0})
        assert len(calibrated(Model(Scale()), rows, metric=metric, case="patient").scores["eccentricity"].truth) == 12
        metric = CustomMetric(lambda mask, image: eccentricity(mask), unit="", image="raw")
        compass = CompassCallback("auto", metric)
        compass.fit_directions(Model(), loader([*TRAIN, empty]))
    assert compass.ranking


def test_a_changed_function_of_a_later_channel_is_refused():
    def metric(statistic):
        return CustomMetric(lambda mask, image: statistic(image[2] * mask), unit="", image="colour")

    cases = [case | {"colour": torch.rand(3, 16, 16)} for case in NEW]
    with tolerating():
        calibrated(Model(), cases, metric=metric(torch.sum)).save("state.json")
    with pytest.raises(RuntimeError, match="other settings"):
        CompassCallback(metric=metric(torch.max)).load("state.json")


def test_one_faint_scan_does_not_look_normalised_and_holes_are_not_zeros():
    cases = [case | {"ct": 300 + 50 * case["image"]} for case in NEW]
    cases[3]["ct"] = cases[3]["image"]
    cases[4]["ct"][0, 0, 0], cases[4]["image"] = math.nan, -torch.ones(1, 16, 16)
    with tolerating():
        compass = calibrated(Model(Scale()), cases, batch_size=1, metric=Intensity(image="ct", unit="HU"))
        assert predicted(compass, Model(Scale()), cases)["intensity"].lower[4] > 100


def test_the_steps_own_fault_is_told_when_its_fallback_fails_too():
    class Enlarging(Model):
        def predict_step(self, batch, batch_idx):
            return nn.functional.interpolate((self(batch["image"]) > 0).float(), size=32)

    cases = [case | {"raw": torch.rand(1, 32, 32), "spacing": torch.ones(2)} for case in CALIBRATION]
    with pytest.raises(ValueError, match="the image's spacing may not be the prediction's"):
        calibrated(Enlarging(), cases, metric={"a": Intensity(image="raw"), "b": Diameter(unit="mm")})

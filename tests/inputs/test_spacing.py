import nibabel
import numpy as np
import pytest
import torch
from monai import transforms
from monai.data import DataLoader, Dataset, MetaTensor
from PIL import Image
from toys import CALIBRATION, RESPONSES, Model, Scale, areas, lesions, stacked, tolerating, trainer

from lightning_compass import Area, CompassCallback, CustomMetric, Volume, join_intervals

SPACINGS = 0.5 + torch.rand(39, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
SIZES = areas(stacked(CALIBRATION, "label")) * SPACINGS.prod(1)


def affine(*spacing):
    return torch.tensor([*[*spacing, 1, 1][:3], 1], dtype=torch.float64).diag()


def with_spacing(change):
    return [case | change(case, spacing.tolist()) for case, spacing in zip(CALIBRATION, SPACINGS, strict=True)]


def calibrate(cases, metric, batch_size=8, **arguments):
    compass = CompassCallback(metric=metric, **arguments)
    with tolerating():
        trainer(compass).validate(Model(Scale()), DataLoader(cases, batch_size=batch_size), verbose=False)
    return compass


ROTATION = torch.tensor([[0.6, -0.8, 0, 5], [0.8, 0.6, 0, 7], [0, 0, 1, 0], [0, 0, 0, 1]], dtype=torch.float64)
SOURCES = {
    "affine": lambda case, spacing: {"image": MetaTensor(case["image"], affine(*spacing))},
    "oblique affine": lambda case, spacing: {"image": MetaTensor(case["image"], ROTATION @ affine(*spacing))},
    "tensor": lambda case, spacing: {"spacing": torch.tensor(spacing, dtype=torch.float64)},
    "tuple": lambda case, spacing: {"spacing": tuple(spacing)},
    "array": lambda case, spacing: {"spacing": np.array(spacing)},
}


@pytest.mark.parametrize("batch_size", [2, 8])
@pytest.mark.parametrize("source", SOURCES)
def test_each_case_has_its_own_spacing(source, batch_size):
    scores = calibrate(with_spacing(SOURCES[source]), Area(unit="mm2"), batch_size).scores["area"]
    torch.testing.assert_close(scores.truth, SIZES)
    torch.testing.assert_close(scores.estimate, areas(stacked(CALIBRATION) > 0) * SPACINGS.prod(1))
    assert scores.unit == "mm²"


@pytest.mark.parametrize("response", RESPONSES)
def test_a_unit_only_rescales_the_intervals(response):
    cases = with_spacing(SOURCES["affine"])
    compass = calibrate(cases, {"px": Area(), "cm": Area(unit="cm2")}, response=response)
    found = join_intervals(trainer(compass).predict(Model(Scale()), DataLoader(cases, batch_size=8)))
    torch.testing.assert_close(found["cm"].upper, found["px"].upper * SPACINGS.prod(1) / 100)
    torch.testing.assert_close(found["cm"].lower, found["px"].lower * SPACINGS.prod(1) / 100)


def test_spacing_comes_from_a_named_key_or_a_constant():
    cases = with_spacing(lambda case, spacing: {"pixel": spacing[0]})
    counts = areas(stacked(CALIBRATION, "label"))
    by_key, fixed = (calibrate(cases, Area(unit="mm2", spacing=each)).scores["area"] for each in ("pixel", (0.5, 3)))
    torch.testing.assert_close(by_key.truth, counts * SPACINGS[:, 0] ** 2)
    torch.testing.assert_close(fixed.truth, counts * 1.5)


def test_a_custom_metric_gets_the_spacing():
    metric = CustomMetric(lambda mask, spacing: mask.sum() * spacing.prod(), unit="mm²", spacing=True)
    torch.testing.assert_close(calibrate(with_spacing(SOURCES["affine"]), metric).scores["custom"].truth, SIZES)


@pytest.mark.parametrize(("resampled", "voxel"), [(None, 1.0), ((2.0, 2.0, 2.0), 8.0)])
def test_a_file_gives_its_spacing_also_after_resampling(tmp_path, resampled, voxel):
    files = []
    for index, case in enumerate(lesions(10, dims=3)):
        files.append({key: tmp_path / f"{key}{index}.nii" for key in case})
        for key, path in files[-1].items():
            nibabel.save(nibabel.Nifti1Image(case[key][0].numpy(), np.eye(4)), path)
    steps = [transforms.LoadImaged(["image", "label"], ensure_channel_first=True)]
    steps += [transforms.Spacingd(["image", "label"], resampled, mode="nearest")] if resampled else []
    cases = Dataset(files, transforms.Compose(steps))
    expected = torch.tensor([float(case["label"].sum()) * voxel / 1000 for case in cases], dtype=torch.float64)
    torch.testing.assert_close(calibrate(cases, Volume(unit="mL")).scores["volume"].truth, expected)


def test_a_mask_of_another_size_needs_its_own_spacing():
    def finer_mask(case, spacing):
        mask = case["label"].repeat_interleave(2, 1).repeat_interleave(2, 2)
        return SOURCES["affine"](case, spacing) | {"label": MetaTensor(mask, affine(spacing[0] / 2, spacing[1] / 2))}

    cases = with_spacing(finer_mask)
    torch.testing.assert_close(calibrate(cases, Area(unit="mm2")).scores["area"].truth, SIZES)
    with pytest.raises(ValueError, match="not comparable"):
        calibrate(cases, Area())
    with pytest.raises(ValueError, match="not comparable"):
        calibrate([case | {"label": case["label"].as_tensor()} for case in cases], Area(unit="mm2"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda case, spacing: {}, "needs a pixel spacing"),
        (lambda case, spacing: {"image": MetaTensor(case["image"])}, "needs a pixel spacing"),
        (lambda case, spacing: {"spacing": (0.0, 1.0)}, "2 positive numbers"),
        (lambda case, spacing: {"spacing": (1.0, 1.0, 1.0)}, "2 positive numbers"),
        (lambda case, spacing: SOURCES["affine"](case, spacing) | {"spacing": (9.0, 9.0)}, "trust the key"),
    ],
)
def test_a_missing_or_doubtful_spacing_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        calibrate(with_spacing(change), Area(unit="mm2"))


def test_a_resized_picture_has_no_spacing(tmp_path):
    Image.fromarray(np.eye(20, dtype=np.uint8) * 255).save(tmp_path / "scan.png")
    image = transforms.Resize((16, 16))(transforms.LoadImage(ensure_channel_first=True)(tmp_path / "scan.png"))
    with pytest.raises(ValueError, match="needs a pixel spacing"):
        calibrate([{"image": image, "label": CALIBRATION[0]["label"]}], Area(unit="mm2"))


def test_spacing_may_be_a_function_of_the_batch():
    cases = with_spacing(
        lambda case, spacing: {"header": {"microns": 1000 * torch.tensor(spacing, dtype=torch.float64)}}
    )
    metric = Area(unit="mm2", spacing=lambda batch: batch["header"]["microns"] / 1000)
    torch.testing.assert_close(calibrate(cases, metric).scores["area"].truth, SIZES)


@pytest.mark.parametrize("form", [dict, lambda case: tuple(case.values())])
def test_a_whole_number_as_spacing_is_explained(form):
    with pytest.raises(ValueError, match=r"read as an index.*spacing=1\.0"):
        calibrate([form(case) for case in CALIBRATION], Area(unit="mm2", spacing=1))


@pytest.mark.parametrize(("unit", "pixel"), [("m2", 100), ("ha", 0.01), ("km2", 1e-4)])
def test_land_units(unit, pixel):
    truth = calibrate(CALIBRATION, Area(unit=unit, spacing=10_000.0)).scores["area"].truth
    torch.testing.assert_close(truth, pixel * areas(stacked(CALIBRATION, "label")))

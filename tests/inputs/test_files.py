"""One known label map and spacing, written in many forms and read by the real readers.

Each gives the known value or a named error, and never another number.
"""

from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import torch
import torchio
from monai import transforms
from monai.data import DataLoader, Dataset
from PIL import Image
from toys import Model, Scale, tolerating, trainer

from lightning_compass import Area, CompassCallback, CompassWarning, Volume

KEYS = ("image", "label")
seeds = pytest.mark.parametrize("seed", range(3))
pytestmark = pytest.mark.filterwarnings("ignore:.*(PydicomReader|builtin type|TorchIO)")


def known(seed, dims=3):
    """A box of ones well inside its image, and a spacing in millimetres."""
    random = np.random.default_rng(seed)
    mask = np.zeros((12, 14, 10)[:dims], np.uint8)
    mask[tuple(slice(random.integers(2, 4), random.integers(6, 9)) for _ in range(dims))] = 1
    return mask, random.uniform(0.2, 3, dims).round(2)


def loaded(path, *steps, reader=None, label=None, **fields):
    load = transforms.LoadImaged(KEYS, reader=reader, ensure_channel_first=True)
    return DataLoader(Dataset([{"image": path, "label": label or path} | fields], transforms.Compose([load, *steps])))


def calibrated(loader, metric, **arguments):
    compass = CompassCallback(metric=metric, alpha=0.5, output="probabilities", **arguments)
    model = Model(Scale(1.0))
    model.predict_step = None
    model.validation_step = lambda batch, batch_idx: None
    with tolerating():
        trainer(compass).validate(model, loader, verbose=False)
    return compass


def truth(loader, metric, **arguments):
    (scores,) = calibrated(loader, metric, **arguments).scores.values()
    torch.testing.assert_close(scores.estimate, scores.truth, rtol=0.2, atol=0)
    return pytest.approx(float(scores.truth[0]), rel=1e-4)


def nifti(mask, spacing, unit="mm", name="scan.nii", rotation=None):
    affine = np.diag([*spacing, 1.0])
    affine[:3, :3] = affine[:3, :3] if rotation is None else rotation @ affine[:3, :3]
    file = nibabel.Nifti1Image(mask, affine)
    file.header.set_xyzt_units(unit, "sec")
    nibabel.save(file, name)
    return name


def dicom(pixels, name="scan.dcm", kind=pydicom.uid.CTImageStorage, **tags):
    file = pydicom.Dataset()
    file.SOPClassUID, file.SOPInstanceUID, file.SeriesInstanceUID = kind, pydicom.uid.generate_uid(), "1.2.3"
    file.set_pixel_data(pixels, "MONOCHROME2", 8)
    file.update(tags)
    file.save_as(name, enforce_file_format=True)
    return name


def placed(depth=0.0):
    return {"ImagePositionPatient": [0, 0, depth], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}


TURN = np.array([[0.6, 0, -0.8], [0, 1, 0], [0.8, 0, 0.6]])
KEEP_THE_SIZE = {
    "none": [],
    "flipped and padded": [transforms.Flipd(KEYS, 0), transforms.SpatialPadd(KEYS, 16)],
    "turned": [transforms.Rotate90d(KEYS)],
    "enlarged": [transforms.Resized(KEYS, (24, 28, 10), mode="nearest")],
}


@seeds
@pytest.mark.parametrize("steps", KEEP_THE_SIZE)
@pytest.mark.parametrize("reader", ["NibabelReader", "ITKReader"])
@pytest.mark.parametrize(("unit", "worth"), [("mm", 1), ("unknown", 1), ("micron", 1e-3), ("meter", 1e3)])
def test_nifti_units(unit, worth, reader, steps, seed):
    mask, spacing = known(seed)
    path = nifti(mask, spacing / worth, unit, rotation=TURN if seed else None)
    assert mask.sum() * spacing.prod() == truth(loaded(path, *KEEP_THE_SIZE[steps], reader=reader), Volume(unit="mm3"))


@seeds
@pytest.mark.parametrize("reader", ["NrrdReader", "ITKReader", "TorchIO"])
@pytest.mark.parametrize(("unit", "worth"), [(None, 1), ("mm", 1), ("microns", 1e-3), ("cm", 10), ("furlong", None)])
def test_nrrd_units(unit, worth, reader, seed):
    mask, spacing = known(seed)
    header = {
        "space": "left-posterior-superior",
        "space directions": np.diag(spacing / (worth or 1)),
        "space origin": [0] * 3,
    }
    nrrd.write("scan.nrrd", mask, header | ({"space units": [unit] * 3} if unit else {}))
    loader = subjects("scan.nrrd") if reader == "TorchIO" else loaded("scan.nrrd", reader=reader)
    if worth is None:
        with pytest.raises(ValueError, match="needs a pixel spacing"):
            truth(loader, Volume(unit="mm3"))
    else:
        assert mask.sum() * spacing.prod() == truth(loader, Volume(unit="mm3"))


@pytest.mark.parametrize("reader", ["NibabelReader", "ITKReader"])
def test_a_real_millimetre_is_accepted_and_a_header_with_none_is_not(reader):
    mask = known(0)[0]
    assert mask.sum() == truth(loaded(nifti(mask, (1, 1, 1), "unknown"), reader=reader), Volume(unit="mm3"))
    nibabel.save(nibabel.Nifti1Image(mask, None), "bare.nii")
    nrrd.write("bare.nrrd", mask)
    for path in ("bare.nii", "bare.nrrd")[: 1 + (reader == "ITKReader")]:
        with pytest.raises(ValueError, match="placeholder"):
            truth(loaded(path, reader=reader), Volume(unit="mm3"))


@seeds
@pytest.mark.parametrize("reader", ["PydicomReader", "ITKReader"])
@pytest.mark.parametrize("has_position", [True, False])
def test_a_dicom_picture_has_its_own_pixel_spacing_or_none(has_position, reader, seed):
    mask, spacing = known(seed, dims=2)
    kind, tags = pydicom.uid.DigitalXRayImageStorageForPresentation, placed() if has_position else {}
    path = dicom(mask, kind=kind, PixelSpacing=list(spacing), **tags)
    assert mask.sum() * spacing.prod() == truth(loaded(path, reader=reader), Area(unit="mm2"))
    with pytest.raises(ValueError, match="placeholder"):
        truth(loaded(dicom(mask, kind=kind, **tags), reader=reader), Area(unit="mm2"))
    assert mask.sum() / 4 == truth(loaded("scan.dcm", reader=reader, spacing=0.5), Area(unit="mm2"))


@pytest.mark.parametrize("reader", ["PydicomReader", "ITKReader"])
@pytest.mark.parametrize("spacing", [(0.5, 0.7, 2.5), (1, 1, 1)])
def test_a_dicom_series(spacing, reader):
    mask = known(0)[0]
    Path("series").mkdir()
    for index in range(mask.shape[2]):
        dicom(
            mask[..., index].copy(),
            f"series/{index}.dcm",
            PixelSpacing=list(spacing[:2]),
            InstanceNumber=index,
            **placed(index * spacing[2]),
        )
    assert mask.sum() * np.prod(spacing) == truth(loaded("series", reader=reader), Volume(unit="mm3"))


@pytest.mark.parametrize("reader", ["PydicomReader", "ITKReader"])
def test_frames_are_not_given_a_millimetre(reader):
    mask, kind = known(0)[0], pydicom.uid.MultiFrameGrayscaleByteSecondaryCaptureImageStorage
    path = dicom(mask, kind=kind, PixelSpacing=[0.5, 0.5], SliceThickness=3, **placed())
    with pytest.raises(ValueError, match=r"placeholder.*spacing="):
        truth(loaded(path, reader=reader), Volume(unit="mm3"))
    assert mask.sum() * 0.75 == truth(loaded(path, reader=reader), Volume(unit="mm3", spacing=(0.5, 0.5, 3)))


@pytest.mark.parametrize("reader", ["PILReader", "ITKReader"])
@pytest.mark.parametrize(("name", "options"), [("a.png", {}), ("a.tif", {}), ("a.tif", {"dpi": (72, 72)})])
def test_a_picture_has_no_spacing(name, options, reader):
    mask = known(0, dims=2)[0]
    Image.fromarray(mask).save(name, **options)
    with pytest.raises(ValueError, match="placeholder"):
        truth(loaded(name, transforms.Flipd(KEYS, 0), reader=reader), Area(unit="mm2"))
    assert mask.sum() == truth(loaded(name, reader=reader), Area())


def test_a_microscopes_tiff_has_one():
    mask = known(0, dims=2)[0]
    Image.fromarray(mask).save("a.tif", resolution_unit=3, resolution=20_000)
    assert mask.sum() / 4 == truth(loaded("a.tif", reader="ITKReader"), Area(unit="um2"))


@pytest.mark.parametrize(
    "step",
    [
        *(each[0] for each in KEEP_THE_SIZE.values() if each),
        transforms.SpatialCropd(KEYS, roi_start=(1, 1, 1), roi_end=(10, 10, 10)),
        transforms.Spacingd(KEYS, (0.5, 0.5, 0.5), mode="nearest"),
        transforms.Zoomd(KEYS, 1.2, mode="nearest"),
        transforms.Orientationd(KEYS, "LPS"),
    ],
)
def test_a_bare_array_has_no_spacing_after_any_transform(step):
    loader = DataLoader(Dataset([dict.fromkeys(KEYS, known(0)[0][None].astype(np.float32))], step))
    with pytest.raises(ValueError, match="placeholder"):
        truth(loader, Volume(unit="mm3"))


@seeds
@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("is_squeezed", [False, True])
def test_a_slice_has_the_spacing_of_its_own_axes(is_squeezed, axis, seed):
    mask, spacing = known(seed)
    start, end = [5 * (each == axis) for each in range(3)], [6 if each == axis else 20 for each in range(3)]
    squeeze = [transforms.SpatialCropd(KEYS, roi_start=start, roi_end=end), transforms.SqueezeDimd(KEYS, axis + 1)]
    steps = squeeze if is_squeezed else [transforms.Lambdad(KEYS, lambda volume: volume.select(axis + 1, 5))]
    loader = loaded(nifti(mask, spacing, rotation=TURN if seed else None), *steps)
    assert mask.take(5, axis).sum() * spacing.prod() / spacing[axis] == truth(loader, Area(unit="mm2"))


def test_a_slice_of_a_cube_does_not_say_its_axis():
    loader = loaded(nifti(known(0)[0][:10, :10], (3, 0.5, 0.5)), transforms.Lambdad(KEYS, lambda volume: volume[:, 5]))
    with pytest.raises(ValueError, match=r"along which axis.*spacing="):
        truth(loader, Area(unit="mm2"))


def test_one_affine_for_a_batch_is_noticed():
    cases = [each for spacing in (1, 2) for each in loaded(nifti(known(0)[0], [spacing] * 3)).dataset]

    def stack(cases):
        return {key: torch.stack([case[key] for case in cases]) for key in KEYS}

    with pytest.raises(ValueError, match="not each case's own"):
        truth(torch.utils.data.DataLoader(cases, 2, collate_fn=stack), Volume(unit="mm3"))


def test_an_image_and_a_mask_that_disagree():
    mask, spacing = known(0)
    image, metric = nifti(mask, spacing), Volume(unit="mm3")
    with pytest.raises(ValueError, match=r"and the mask's.*spacing="):
        truth(loaded(image, label=nifti(mask, 2 * spacing, name="mask.nii")), metric)
    trusted = Volume(unit="mm3", spacing="label")
    assert 8 * mask.sum() * spacing.prod() == truth(loaded(image, label="mask.nii"), trusted)
    with pytest.warns(CompassWarning, match="masks have a 1 mm spacing"):
        assert mask.sum() * spacing.prod() == truth(
            loaded(image, label=nifti(mask, (1, 1, 1), name="mask.nii")), metric
        )


def subjects(source, transform=None, **options):
    arguments = {"path": source} if isinstance(source, str) else {"tensor": source}
    subject = torchio.Subject(
        flair=torchio.ScalarImage(**arguments, **options), tumour=torchio.LabelMap(**arguments, **options)
    )
    return torchio.SubjectsLoader(torchio.SubjectsDataset([subject], transform))


@seeds
def test_torchio_needs_no_argument(seed):
    mask, spacing = known(seed)
    expected, metric = mask.sum() * spacing.prod() / 1000, Volume(unit="mL")
    assert expected == truth(subjects(nifti(mask, 1000 * spacing, "micron"), torchio.Pad(2)), metric)
    assert expected == truth(subjects(torch.tensor(mask[None]), affine=np.diag([*spacing, 1])), metric)
    with pytest.raises(ValueError, match="placeholder"):
        truth(subjects(torch.tensor(mask[None]), torchio.Pad(2)), metric)


def test_the_summary_says_where_the_spacing_came_from():
    mask, load = known(0)[0], transforms.LoadImaged(KEYS, ensure_channel_first=True)
    files = [dict.fromkeys(KEYS, nifti(mask, (0.5, 0.5, depth), name=f"{depth}.nii")) for depth in (2, 3)]
    summary = calibrated(DataLoader(Dataset(files, load), batch_size=2), Volume(unit="mL")).summary()
    assert "spacing from the image's affine: 0.5 x 0.5 x 2 to 0.5 x 0.5 x 3 mm" in summary

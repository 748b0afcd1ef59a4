"""What each format's reader makes of a file: its values, its size and its place."""

import gzip
import io
import struct
import sys
import zlib
from itertools import permutations, product
from pathlib import Path

import image_files as files
import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK
import tifffile
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation

from lightning_compass import Calibrator, CompassWarning, Volume, read_masks
from lightning_compass.files.scans import read_scan

WHOLE = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8"]
EVERY_TYPE = [*WHOLE, "f4", "f8"]
STEPS = np.diag([0.5, 0.8, 3, 1])
LPS = ["space: LPS", "space origin: (0,0,0)"]
# The ending, the writer, the types that the format has, and whether it can state a place.
FORMATS = {
    "NIfTI": (".nii.gz", files.with_nibabel(nibabel.Nifti1Image), [*EVERY_TYPE, ">i2"], True),
    "NIfTI-2": (".nii", files.with_nibabel(nibabel.Nifti2Image), EVERY_TYPE, True),
    "NIfTI by ITK": (".nii.gz", files.with_simpleitk, EVERY_TYPE, True),
    "NIfTI pair": (".img", files.with_nibabel(nibabel.Nifti1Pair), EVERY_TYPE, True),
    "Analyze": (".img", files.with_nibabel(nibabel.AnalyzeImage), ["u1", "i2", "i4", "f4", "f8"], False),
    "SPM's Analyze": (".img", files.with_nibabel(nibabel.Spm2AnalyzeImage), ["u1", "i2", "f4"], True),
    "FreeSurfer": (".mgz", files.with_nibabel(nibabel.MGHImage), ["u1", "i2", "i4", "f4"], True),
    "NRRD by ITK": (".nrrd", files.with_simpleitk, EVERY_TYPE, True),
    "detached NRRD": (".nhdr", files.with_simpleitk, EVERY_TYPE, True),
    "NRRD in RAS": (".nrrd", files.with_pynrrd("right-anterior-superior", (1, 1, 1)), [*EVERY_TYPE, ">i2"], True),
    "NRRD in LAS": (".nrrd", files.with_pynrrd("LAS", (-1, 1, 1)), EVERY_TYPE, True),
    "NRRD in LPS": (".nrrd", files.with_pynrrd("LPS", (-1, -1, 1)), EVERY_TYPE, True),
    "Slicer": (".seg.nrrd", lambda path, labels, at: files.slicer(path, {"a": labels > 0}, at), ["u1"], True),
    "MetaImage": (".mha", files.with_simpleitk, EVERY_TYPE, True),
    "detached MetaImage": (".mhd", files.with_simpleitk, EVERY_TYPE, True),
    "DICOM SEG": (".dcm", lambda path, labels, at: files.dicom_seg(path, {"a": labels > 0}, at), ["u1"], True),
    "OME-TIFF": (".ome.tif", files.ome_tiff, ["?", "u1", "u2", "i4", "f4"], False),
    "ImageJ": (".tif", files.imagej_tiff, ["u1", "u2", "f4"], False),
    "nnU-Net's TIFF": (".tif", files.nnunet_tiff, ["?", *EVERY_TYPE], False),
}


def orientations(random):
    """All 48 ways to order and flip three axes, every other one tilted, with steps and an origin of their own."""
    for count, (order, signs) in enumerate(product(permutations(range(3)), product((1, -1), repeat=3))):
        tilt = Rotation.from_rotvec(random.normal(0, 0.2, 3) * (count % 2)).as_matrix()
        steps = tilt @ np.eye(3)[:, order] * signs * random.uniform(0.4, 3, 3)
        yield nibabel.affines.from_matvec(steps, random.uniform(-80, 80, 3))


def centre(mask, affine):
    return nibabel.affines.apply_affine(affine, np.argwhere(mask).mean(0))


def block(shape=(9, 7, 5)):
    labels = np.zeros(shape, np.uint8)
    labels[(slice(1, 4), *[slice(2, 4)] * (len(shape) - 1))] = 1
    return labels


def only_case(path):
    (case,) = read_masks(path).values()
    return case


def hide(monkeypatch, *modules):
    for module in modules:
        monkeypatch.setitem(sys.modules, module, None)


@pytest.mark.parametrize("name", FORMATS)
def test_one_volume_has_its_size_and_place_in_every_format_type_and_orientation(name):
    ending, write, types, has_a_place = FORMATS[name]
    random = np.random.default_rng(7)
    mask = np.pad(random.random((6, 5, 3)) < 0.5, ((1, 2), (0, 2), (2, 0)))
    for affine, dtype in product(orientations(random), types):
        write(f"scan{ending}", mask.astype(dtype), affine)
        case = only_case(f"scan{ending}")
        assert case.mask.sum() * np.prod(case.spacing) == pytest.approx(mask.sum() * abs(np.linalg.det(affine)), 1e-4)
        if has_a_place:
            assert centre(case.mask, case.affine) == pytest.approx(centre(mask, affine), abs=1e-2)
        else:
            assert case.affine is None
            assert np.array_equal(case.mask, mask)


@pytest.mark.parametrize(
    ("ending", "absent"),
    [
        (".nrrd", ["nrrd"]),
        (".nrrd", ["SimpleITK", "itk"]),
        pytest.param(".mha", ["SimpleITK"], marks=pytest.mark.slow),
    ],
)
def test_any_one_of_a_formats_libraries_will_do(monkeypatch, ending, absent):
    affine = list(orientations(np.random.default_rng(0)))[17]
    files.with_simpleitk(f"scan{ending}", block(), affine)
    files.slicer("both.seg.nrrd", {"large": block() >= 0, "small": block() > 0}, affine)
    hide(monkeypatch, *absent)
    for case in (only_case(f"scan{ending}"), read_masks("both.seg.nrrd", structures=["small"])["both"]):
        assert np.array_equal(case.mask, block())
        assert case.affine == pytest.approx(affine)


@pytest.mark.parametrize(
    ("name", "absent", "command"),
    [
        ("NRRD by ITK", ["nrrd", "SimpleITK"], "pip install pynrrd"),
        ("MetaImage", ["SimpleITK", "itk"], "pip install SimpleITK"),
        ("DICOM SEG", ["highdicom"], "pip install highdicom"),
        ("DICOM SEG", ["highdicom", "pydicom"], "pip install highdicom"),
    ],
)
def test_a_missing_library_is_named_with_its_install_command(monkeypatch, name, absent, command):
    ending, write, *_ = FORMATS[name]
    write(f"scan{ending}", block(), STEPS)
    hide(monkeypatch, *absent)
    with pytest.raises(ImportError, match=command):
        _ = only_case(f"scan{ending}").mask


@pytest.mark.parametrize("absent", [[], ["nrrd"]])
@pytest.mark.parametrize(("unit", "encoding"), [("\u00b5m", "utf-8"), ("\u03bcm", "utf-8"), ("\u00b5m", "latin-1")])
def test_micrometres_stay_micrometres(monkeypatch, absent, unit, encoding):
    hide(monkeypatch, *absent)
    units = f'"{unit}" ' * 3
    directions = "space directions: (50,0,0) (0,50,0) (0,0,80)"
    files.nrrd_by_hand("a.nrrd", block(), *LPS, directions, f"space units: {units}", encoding=encoding)
    files.nrrd_by_hand("b.nrrd", block(), "spacings: 50 50 80", f"units: {units}", encoding=encoding)
    for path in ("a.nrrd", "b.nrrd"):
        assert only_case(path).spacing == pytest.approx((0.05, 0.05, 0.08))


def test_a_picture_may_lie_in_a_space_of_three_dimensions():
    files.nrrd_by_hand("a.nrrd", block((9, 7)), *LPS, "space directions: (0.5,0,0) (0,0,2)")
    assert only_case("a.nrrd").spacing == pytest.approx((0.5, 2))


def test_a_metaimage_has_its_own_spacing_whatever_dicom_tags_it_carries():
    image = SimpleITK.GetImageFromArray(block().T)
    image.SetMetaData("0028|0030", "0.7\\0.7")
    SimpleITK.WriteImage(image, "a.mha")
    assert only_case("a.mha").spacing == (1, 1, 1)


def two_of(axis):
    return np.stack([block()] * 2, axis=axis)


def animation(path):
    first, second = (Image.fromarray(255 * np.roll(block((9, 7)), shift)) for shift in (0, 1))
    first.save(path, save_all=True, append_images=[second])


def two_ome_images(path):
    with tifffile.TiffWriter(path, ome=True) as tiff:
        for _ in range(2):
            tiff.write(block((9, 7)))


@pytest.mark.parametrize(
    ("path", "write"),
    [
        ("a.nii", lambda path: nibabel.save(nibabel.Nifti1Image(two_of(3), STEPS), path)),
        ("a.nii", lambda path: nibabel.save(nibabel.Nifti1Image(block()[:, :, None], STEPS), path)),
        ("a.mgz", lambda path: nibabel.save(nibabel.MGHImage(two_of(3), STEPS), path)),
        ("a.nrrd", lambda path: files.nrrd_by_hand(path, two_of(3))),
        ("a.nrrd", lambda path: files.nrrd_by_hand(path, block(), "kinds: domain domain time")),
        ("a.nrrd", lambda path: files.nrrd_by_hand(path, block(), *LPS, "space directions: none (1,0,0) (0,1,0)")),
        ("a.mha", lambda path: SimpleITK.WriteImage(SimpleITK.GetImageFromArray(block(), isVector=True), path)),
        ("a.mha", lambda path: SimpleITK.WriteImage(SimpleITK.GetImageFromArray(two_of(0), isVector=False), path)),
        ("a.tif", lambda path: tifffile.imwrite(path, two_of(0), ome=True, metadata={"axes": "TZYX"})),
        ("a.tif", lambda path: tifffile.imwrite(path, block(), ome=True, metadata={"axes": "TYX"})),
        ("a.tif", lambda path: tifffile.imwrite(path, block(), imagej=True, metadata={"axes": "CYX"})),
        ("a.tif", lambda path: tifffile.imwrite(path, two_of(0))),
        ("a.tif", two_ome_images),
        ("a.gif", animation),
        ("a.png", animation),
    ],
)
def test_time_points_and_channels_are_never_slices(path, write):
    write(path)
    with pytest.raises(ValueError, match="not one 2D or 3D image"):
        _ = only_case(path).mask


def page_by_page(path, stack):
    for page in stack:
        tifffile.imwrite(path, page, append=True)


def pillow_pages(compression):
    def write(path, stack):
        first, *others = map(Image.fromarray, stack)
        first.save(path, save_all=True, append_images=others, compression=compression)

    return write


@pytest.mark.parametrize(
    "write",
    [
        lambda path, stack: tifffile.imwrite(path, stack > 0),
        lambda path, stack: tifffile.imwrite(path, stack, photometric="miniswhite"),
        lambda path, stack: tifffile.imwrite(path, stack, imagej=True, truncate=True, metadata={"axes": "ZYX"}),
        lambda path, stack: tifffile.imwrite(path, stack[None, :, None], ome=True, metadata={"axes": "TZCYX"}),
        lambda path, stack: tifffile.imwrite(path, stack[None]),
        lambda path, stack: tifffile.imwrite(path, stack[..., None]),
        lambda path, stack: tifffile.imwrite(path, stack[None, :, None]),
        page_by_page,
        pillow_pages("tiff_lzw"),
        lambda path, stack: pillow_pages("group4")(path, stack > 0),
    ],
)
def test_a_stack_is_its_slices_however_they_are_stored(write):
    write("a.tif", block().T)
    assert np.array_equal(only_case("a.tif").mask, block())


def paletted(indices, *colours):
    image = Image.fromarray(indices.astype(np.uint8)).convert("P")
    image.putpalette([value for colour in colours for value in colour])
    return image


@pytest.mark.parametrize("ending", ["png", "gif", "bmp", "tif"])
def test_a_palette_holds_labels_unless_it_only_saves_space(ending):
    mask, black, white = block((9, 7)), (0, 0, 0), (255, 255, 255)
    paletted(1 - mask, white, black).save(f"white_first.{ending}")
    assert np.array_equal(only_case(f"white_first.{ending}").mask.T, mask)
    paletted(2 * mask, black, (128, 0, 0), (0, 128, 0)).save(f"labels.{ending}", optimize=False)
    assert np.array_equal(only_case(f"labels.{ending}").mask.T, 2 * mask)
    for middle in ((128, 128, 128), (255, 0, 0)):
        labels = mask + np.roll(mask, 1, 0)
        paletted(labels, white, middle, black).save(f"on_white.{ending}", optimize=False)
        assert np.array_equal(only_case(f"on_white.{ending}").mask.T, labels)
    paletted(mask, white, black).save(f"black_on_white.{ending}")
    with pytest.warns(CompassWarning, match="may be the background"):
        _ = only_case(f"black_on_white.{ending}").mask
    paletted(0 * mask, white, (128, 0, 0)).save(f"empty.{ending}", optimize=False)
    assert not only_case(f"empty.{ending}").mask.any()


@pytest.mark.parametrize("compression", ["raw", "group4"])
def test_a_drawing_programs_white_is_the_structure_though_it_is_stored_as_zero(compression):
    Image.fromarray(block((9, 7)) > 0).save("a.tif", compression=compression, tiffinfo={262: 0})
    assert np.array_equal(only_case("a.tif").mask.T, block((9, 7)))


def disc():
    return np.hypot(*np.indices((96, 96)) - 47.5) < 20


@pytest.mark.parametrize("ending", ["png", "jpg"])
@pytest.mark.parametrize(
    ("background", "contrast", "noise"), [(60, 150, 25), (10, 200, 20), (30, 90, 12), (0, 170, 30), (128, 0, 70)]
)
def test_a_photograph_is_not_measured(ending, background, contrast, noise):
    grain = np.random.default_rng(0).normal(0, noise, (96, 96)) * (disc() | bool(background))
    Image.fromarray((background + contrast * disc() + grain).clip(0, 255).astype(np.uint8)).save(f"a.{ending}")
    with pytest.raises(ValueError, match="not a mask"):
        _ = only_case(f"a.{ending}").mask


@pytest.mark.parametrize(("ending", "blur"), [("png", 0.6), ("png", 3), ("jpg", 0), ("jpg", 2)])
def test_a_mask_with_soft_edges_is_cut_at_half(ending, blur):
    Image.fromarray(ndimage.gaussian_filter(255.0 * disc(), blur).round().astype(np.uint8)).save(f"a.{ending}")
    assert only_case(f"a.{ending}").mask.sum() == pytest.approx(disc().sum(), rel=0.03)


def test_a_scan_of_whole_numbers_is_not_a_label_map_and_a_hundred_labels_are():
    scan = np.random.default_rng(0).integers(0, 900, (30, 30, 8), dtype=np.int16)
    nibabel.save(nibabel.Nifti1Image(scan, STEPS), "scan.nii")
    with pytest.raises(ValueError, match="looks like a scan"):
        _ = only_case("scan.nii").mask
    labels = np.kron(scan[:10, :10], np.ones((3, 3, 1), np.int16))
    nibabel.save(nibabel.Nifti1Image(labels, STEPS), "labels.nii")
    assert np.array_equal(only_case("labels.nii").mask, labels)


@pytest.mark.parametrize("highest", [13, 117, 200])
def test_labels_that_were_scaled_into_bytes_come_back_whole_and_probabilities_do_not(highest):
    labels = np.arange(highest + 1.0).repeat(12).reshape(-1, 4, 3).T
    nibabel.save(nibabel.Nifti1Image(labels, STEPS, dtype=np.uint8), "a.nii")
    assert np.array_equal(only_case("a.nii").mask, labels)
    nibabel.save(nibabel.Nifti1Image(labels / highest, STEPS, dtype=np.uint8), "a.nii")
    with pytest.raises(ValueError, match="not a mask"):
        _ = only_case("a.nii").mask


def with_geometries(sform, qform=None, codes=(1, 1), pixdim=None):
    image = nibabel.Nifti1Image(block(), None)
    if qform is not None:
        image.header.set_qform(qform, codes[1])
    image.header.set_sform(sform, codes[0])
    if pixdim:
        image.header.set_zooms(pixdim)
    nibabel.save(image, "a.nii")
    return only_case("a.nii")


MOVED = nibabel.affines.from_matvec(np.eye(3), [20, 0, 0]) @ STEPS
TILTED = np.array([[0.5, 0, 0, 0], [0, 0.8, 1, 0], [0, 0, 3, 0], [0, 0, 0, 1]])


@pytest.mark.parametrize(
    ("header", "used", "warning"),
    [
        ({"sform": STEPS}, STEPS, "the sform and pixdim"),
        ({"sform": np.eye(4), "qform": STEPS}, STEPS, "than pixdim and the qform, which are used"),
        ({"sform": STEPS, "qform": MOVED}, STEPS, "different places"),
        ({"sform": STEPS, "qform": STEPS * [-1, 1, 1, 1], "codes": (2, 1)}, STEPS, "different places"),
    ],
)
def test_geometries_that_conflict_are_named(header, used, warning):
    with pytest.warns(CompassWarning, match=rf"{warning}.*a\.nii"):
        assert with_geometries(**header).affine == pytest.approx(used)


@pytest.mark.parametrize(
    "header",
    [
        {"sform": MOVED, "qform": STEPS, "codes": (4, 1)},
        {"sform": TILTED, "qform": STEPS},
        {"sform": TILTED, "pixdim": (0.5, 0.8, np.hypot(1, 3))},
    ],
)
def test_an_atlas_space_or_a_tilted_scan_is_no_conflict(header):
    assert with_geometries(**header).affine == pytest.approx(header["sform"])


def test_an_nrrd_header_with_two_spacings_is_named():
    files.nrrd_by_hand("a.nrrd", block(), *LPS, "space directions: (2,0,0) (0,2,0) (0,0,5)", "spacings: 1 1 1")
    with pytest.warns(CompassWarning, match="'spacings'"):
        assert only_case("a.nrrd").spacing == (2, 2, 5)


def test_a_calibration_names_doubtful_files_and_does_not_store_their_names():
    Path("masks").mkdir()
    for index in range(12):
        with_geometries(STEPS, pixdim=(1, 1, 1) if index == 3 else (0.5, 0.8, 3))
        Path("a.nii").rename(f"masks/person{index}.nii")
    with pytest.warns(CompassWarning, match=r"sform.*masks/person3\.nii\.$"):
        calibrator = Calibrator(Volume()).calibrate(read_masks("masks"), [12 + index for index in range(12)])
    calibrator.save("state.json")
    assert "1 of the files that calibrated" in Calibrator.load("state.json").summary()
    assert "person" not in Path("state.json").read_text()


def claiming_tiff(path):
    tifffile.imwrite(path, block((9, 7)), metadata=None)
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages[0].tags[tag].overwrite(60_000)


def claiming_png(path):
    Image.new("L", (4, 4)).save(buffer := io.BytesIO(), "png")
    header = b"IHDR" + struct.pack(">II", 60_000, 60_000) + buffer.getvalue()[24:29]
    Path(path).write_bytes(
        buffer.getvalue()[:12] + header + struct.pack(">I", zlib.crc32(header)) + buffer.getvalue()[33:]
    )


def claiming_dicom(path):
    files.dicom_seg(path, {"a": block() > 0}, STEPS)
    dataset = pydicom.dcmread(path)
    dataset.Rows = dataset.Columns = 60_000
    dataset.save_as(path)


def claiming_analyze(path):
    header = nibabel.AnalyzeHeader()
    header.set_data_shape((2000, 2000, 2000))
    Path(path).with_suffix(".hdr").write_bytes(header.binaryblock)
    Path(path).write_bytes(bytes(10))


@pytest.mark.parametrize(
    ("path", "write"),
    [
        ("a.mgz", lambda path: Path(path).write_bytes(gzip.compress(struct.pack(">5i", 1, 2000, 2000, 2000, 1)))),
        ("a.img", claiming_analyze),
        ("a.nrrd", lambda path: Path(path).write_text("NRRD0005\ntype: uint8\nsizes: 2000 2000 2000\n\n")),
        ("a.mha", lambda path: Path(path).write_text("NDims = 3\nDimSize = 2000 2000 2000\n")),
        ("a.tif", claiming_tiff),
        ("a.png", claiming_png),
        ("a.dcm", claiming_dicom),
    ],
)
def test_the_limit_on_voxels_holds_for_every_format(path, write):
    write(path)
    with pytest.raises(ValueError, match="limit"):
        read_scan(Path(path))


@pytest.mark.parametrize("name", FORMATS)
def test_a_file_that_was_cut_short_is_named(name):
    ending, write, *_ = FORMATS[name]
    write(f"scan{ending}", (np.random.default_rng(0).random((40, 40, 30)) < 0.5).astype(np.uint8), STEPS)
    largest = max(Path().iterdir(), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[: largest.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match=r"scan\..* is damaged"):
        _ = only_case(f"scan{ending}").mask


@pytest.mark.parametrize("options", [{"imagej": True, "truncate": True}, {"truncate": True}, {"metadata": None}])
def test_a_stack_that_was_cut_short_is_never_its_first_pages(options):
    metadata = {"metadata": {"axes": "ZYX"}} | options
    tifffile.imwrite("a.tif", np.ones((10, 40, 40), np.uint8), **metadata)
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[:9000])
    with pytest.raises(ValueError, match="damaged"):
        _ = only_case("a.tif").mask


@pytest.mark.parametrize("planar", ["contig", "separate"])
def test_a_tiff_in_three_equal_colours_is_one_picture(planar):
    colours = np.stack([255 * block((9, 7))] * 3, axis=0 if planar == "separate" else -1)
    tifffile.imwrite("a.tif", colours, photometric="rgb", planarconfig=planar)
    assert np.array_equal(only_case("a.tif").mask.T, block((9, 7)))


def test_a_resolution_for_printing_is_no_spacing():
    tifffile.imwrite("a.tif", block((9, 7)), imagej=True, resolution=(72, 72), metadata={"unit": "inch"})
    assert only_case("a.tif").spacing is None


def test_fractions_and_contours_in_dicom_are_refused_with_a_remedy():
    files.dicom_seg("soft.dcm", {"a": 0.5 * block()}, STEPS, "FRACTIONAL")
    with pytest.raises(ValueError, match="Threshold it"):
        _ = only_case("soft.dcm").mask
    files.other_dicom("contours/rs.dcm", pydicom.uid.RTStructureSetStorage)
    for path in ("contours", "contours/rs.dcm"):
        with pytest.raises(ValueError, match=r"RTSTRUCT.*Convert it"):
            read_masks(path)


def test_a_dicom_label_map_and_a_single_frame_have_their_volumes():
    first, second = block() > 0, np.roll(block(), 4, 0) > 0
    files.dicom_seg("map.dcm", {"a": first, "b": second}, STEPS, "LABELMAP")
    assert np.bincount(only_case("map.dcm").mask.ravel())[1:].tolist() == [12, 12]
    files.dicom_seg("frame.dcm", {"a": first[:, :, 2:3]}, STEPS)
    dataset = pydicom.dcmread("frame.dcm")
    del dataset.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0].SpacingBetweenSlices
    dataset.save_as("frame.dcm")
    assert only_case("frame.dcm").spacing == pytest.approx((0.5, 0.8, 3))

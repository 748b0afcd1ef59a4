"""Which labels make a structure: names over the whole set, unions, segments that overlap, and numbered objects."""

import math
import shutil
from pathlib import Path

import image_files as files
import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
from PIL import Image
from saved import ML, as_nnunet, balls, calibrate, column, labels_of, predict, run, save, sizes, stored, study, truths

from lightning_compass import Calibrator, CompassWarning, Volume, read_masks

AFFINE = np.array([[-0.5, 0, 0, 9], [0, 1, 0, -4], [0, 0, 4, 2], [0, 0, 0, 1.0]])


def with_table(path, segments, affine):
    labels = sum(number * mask.astype(np.uint8) for number, mask in enumerate(segments.values(), 1))
    names = "".join(f'<Label Key="{number}">{name}</Label>' for number, name in enumerate(segments, 1))
    save(path, labels, affine, f"<LabelTable>{names}</LabelTable>")


def by_structure(path, segments, affine):
    for name, mask in segments.items():
        save(f"{path}/{name}.nii.gz", mask, affine)


FORMS = {
    "table": (".nii.gz", with_table),
    "files": ("", by_structure),
    "slicer": (".seg.nrrd", files.slicer),
    "dicom": (".dcm", files.dicom_seg),
}


def apart(depth):
    return {"shell": labels_of(depth) == 1, "core": labels_of(depth) == 2}


def nested(depth):
    return {"\u03b1 ball": depth > 0, "core": depth > 0.2}


def write(folder, form, cases, side, segments=apart):
    ending, writer = FORMS[form]
    for at, (name, depths) in enumerate(cases.items()):
        drawn = list(segments(depths[side]).items())
        writer(f"{folder}/{name}{ending}", dict(drawn[:: 1 if at % 3 else -1]), AFFINE)


def values(by_case):
    return pytest.approx([*by_case.values()])


@pytest.mark.parametrize("labels", [*FORMS, "whole", "plain"])
@pytest.mark.parametrize("predictions", FORMS)
def test_named_structures_are_joined_in_every_form(predictions, labels):
    cases = balls(12)
    write("predictions", predictions, cases, 1)
    options = "--no-outlines --structures core,ball=shell+core"
    if labels == "plain":
        options += ",ball=1+2,core=2"
        for name, (true, _) in cases.items():
            save(f"labels/{name}.nii.gz", labels_of(true), AFFINE)
    elif labels == "whole":
        write("labels", "files", cases, 0, lambda depth: {"ball": depth > 0, "core": depth > 0.2})
    else:
        write("labels", labels, cases, 0)
    assert "warning" not in calibrate(options).out
    assert truths("ball") == values(sizes(cases, [1, 2], side=0))
    assert truths("core") == values(sizes(cases, side=0))
    predict()
    assert column("ball") == pytest.approx(sizes(cases, [1, 2]))


def test_a_union_of_nnunets_names_has_its_probabilities_and_may_keep_a_parts_name():
    cases = study(probabilities=as_nnunet)
    assert "spreads from their probabilities" in calibrate("--structures shell=shell+core").out
    assert truths("shell") == pytest.approx([*sizes(cases, [1, 2], side=0).values()][:12])
    assert "no structure 'rim'" in calibrate("--structures ball=rim+core", status=2).err


def test_a_truth_that_lacks_a_part_of_a_union_is_missing_and_not_smaller():
    cases = balls()
    write("predictions", "files", cases, 1), write("labels", "files", cases, 0)
    Path("labels/case_00/core.nii.gz").unlink()
    assert "no truth for it: ball of case_00" in calibrate("--structures ball=shell+core").out
    assert truths("ball") == pytest.approx([*sizes(cases, [1, 2], side=0).values()][1:])


def test_the_advice_for_one_mask_a_folder_with_another_name_works():
    cases = balls()
    write("predictions", "files", cases, 1, lambda depth: {"lesions": depth > 0.2})
    write("labels", "files", cases, 0, lambda depth: {"consensus": depth > 0.2})
    assert "--structures lesions=consensus" in calibrate(status=2).err
    calibrate("--structures lesions=consensus")
    assert truths("lesions") == values(sizes(cases, side=0))


@pytest.mark.parametrize("form", ["slicer", "dicom"])
def test_segments_that_overlap_are_each_measured_whole(form):
    cases = balls(12)
    write("predictions", form, cases, 1, nested), write("labels", form, cases, 0, nested)
    calibrate(), predict("--outlines outlines")
    assert truths("\u03b1 ball") == values(sizes(cases, [1, 2], side=0))
    assert column("\u03b1 ball") == pytest.approx(sizes(cases, [1, 2]))
    assert column("core") == pytest.approx(sizes(cases))
    outer = read_masks("outlines/{case}_core_outer.*")["case_00"]
    core = read_masks("predictions", structures=["core"])["case_00"]
    assert outer.affine == pytest.approx(core.affine)
    assert outer.mask[core.mask > 0].all()

    calibrate("--structures 'both=\u03b1 ball+core,all=any'"), predict()
    assert column("both") == column("all") == pytest.approx(sizes(cases, [1, 2]))
    with pytest.raises(ValueError, match="one structure at a time"):
        _ = read_masks("predictions")["case_00"].mask


@pytest.mark.parametrize(
    ("name", "volumes"),
    [
        ("seg.dcm", {"Neoplasm, Primary": 33.5824}),
        (
            "partial_overlaps.dcm",
            {"GREEN": 6.308, "ORANGE": 7.810, "PURPLE": 7.058, "LIGHT_BLUE": 4.397, "DARK_BLUE": 3.096},
        ),
        ("SegmentationOverlapping.seg.nrrd", {"ribs": 787.89, "right lung": 3198.15, "overlapping sphere": 1776.76}),
    ],
)
def test_real_files_have_their_published_volumes(data_root, name, volumes):
    Path("predictions").mkdir()
    for index in range(3):
        shutil.copy(data_root / "formats" / name, f"predictions/{index}.{name.partition('.')[2]}")
    rows = [f"{index};{structure};{index + 1}" for index in range(3) for structure in volumes]
    Path("values.csv").write_text("\n".join(["case;structure;value", *rows]))
    calibrate("--alpha 0.5", labels="values.csv")
    predict(predictions=data_root / "formats" / name)
    assert {structure: column(structure).popitem()[1] for structure in volumes} == pytest.approx(volumes, rel=2e-4)


@pytest.mark.parametrize("form", ["slicer", "dicom"])
def test_a_segment_that_a_file_lacks_is_empty_and_named_unless_it_may_be_spelled_otherwise(form):
    cases = balls()
    write("predictions", form, cases, 1), write("labels", form, cases, 0)
    ending, writer = FORMS[form]
    shell, core = apart(cases["case_00"][0]).values()
    writer(f"labels/case_00{ending}", {"shell": shell}, AFFINE)
    writer(f"labels/case_01{ending}", {"shell": shell, "centre": core}, AFFINE)
    out = calibrate("--no-outlines").out
    assert truths("core") == pytest.approx([0, np.nan, *list(sizes(cases, side=0).values())[2:]], nan_ok=True)
    assert (
        "taken for empty in them. If it was just not drawn, add it or leave them out. This concerns labels/case_00"
        in out
    )
    assert "no truth for 'core'. If they spell it otherwise, rename it. This concerns labels/case_01" in out
    assert "case_00" in predict(predictions=f"labels/case_00{ending}").err
    assert column("core") == {"case_00": 0}
    assert "does not name 'core'" in predict(predictions=f"labels/case_01{ending}", status=2).err


def test_slicers_empty_segmentation_is_a_case_without_the_structure():
    cases = balls()
    write("predictions", "slicer", cases, 1), write("labels", "slicer", cases, 0)
    files.slicer("labels/case_00.seg.nrrd", {}, np.eye(4)), files.slicer("predictions/case_01.seg.nrrd", {}, np.eye(4))
    calibrate("--measure volume,diameter,count")
    assert truths("core_volume") == values(sizes(cases, side=0) | {"case_00": 0})
    assert "1 mm" not in predict().err
    assert column("core_volume")["case_01"] == 0
    assert column("core_volume", "upper")["case_01"] > 0.05


def test_default_names_never_trade_places_where_one_file_has_layers():
    cases = balls()
    for folder, side in (("predictions", 1), ("labels", 0)):
        for name, depths in cases.items():
            shell, core = apart(depths[side]).values()
            segments = {"Segment_1": shell, "Segment_2": core, "Segment_3": depths[side] < -1}
            files.slicer(f"{folder}/{name}.seg.nrrd", segments, AFFINE)
    calibrate("--no-outlines")
    files.slicer("predictions/case_13.seg.nrrd", segments | {"Segment_2": core | shell}, AFFINE)
    right = {name: size for name, size in sizes(cases).items() if name != "case_13"}
    for _ in range(2):  # calibrated before that file came, and with it
        assert "a number does not say which" in predict(status=1).err
        assert column("label_2") == pytest.approx(right)
        calibrate("--no-outlines", status=1)
    predict(predictions="predictions/case_13.seg.nrrd", status=2)


def test_a_calibration_that_has_lost_a_names_accents_still_finds_it():
    cases = balls()
    for name in ("Lsion", "L\u00e4sion"):  # as pynrrd gave it to earlier releases, and as it is
        for folder, side in (("predictions", 1), ("labels", 0)):
            write(folder, "slicer", cases, side, lambda depth, name=name: {name: depth > 0.2})
        if name.isascii():
            calibrate()
    assert "names the structures" not in predict().err
    assert column("Lsion") == pytest.approx(sizes(cases))
    assert "n = 14" in run("test state.json predictions labels").out


def test_every_label_of_a_scans_folder_is_measured_only_if_every_mask_can_be_read():
    cases = balls()
    write("predictions", "files", cases, 1), write("labels", "files", cases, 0)
    for name, (_, depth) in cases.items():
        save(f"images/{name}.nii.gz", depth, AFFINE)
    calibrate("--structures all=any")
    Path("predictions/case_03/core.nii.gz").rename("predictions/case_03/core.nii.gz.part")
    assert "core.nii.gz.part" in predict("--images images --report page.html", status=1).err
    assert column("all") == pytest.approx(
        {name: size for name, size in sizes(cases, [1, 2]).items() if name != "case_03"}
    )
    assert "<figure" in Path("page.html").read_text()


def test_a_name_that_few_predictions_have_is_mentioned_and_the_first_file_does_not_decide():
    cases = balls()
    write("predictions", "slicer", cases, 1), write("labels", "slicer", cases, 0)
    shell, core = apart(cases["case_00"][1]).values()
    files.slicer("predictions/case_00.seg.nrrd", {"shell": shell, "core": core, "stent": shell & core}, AFFINE)
    assert "few predictions name them: stent" in calibrate().out
    assert [*stored().calibration.scores] == ["shell", "core"]


def test_a_file_that_lost_its_names_is_named_wherever_it_is():
    cases = balls()
    write("predictions", "table", cases, 1), write("labels", "table", cases, 0)
    calibrate()
    save("new/bare.nii.gz", labels_of(cases["case_00"][1]), AFFINE)
    assert "name no structures" in predict(predictions="new").err.partition("new/bare.nii.gz")[0]
    for folder in ("predictions", "labels"):
        shutil.copy("new/bare.nii.gz", f"{folder}/case_05.nii.gz")
    assert "This concerns labels/case_05.nii.gz, predictions/case_05.nii.gz." in calibrate().out


def test_a_file_without_names_is_left_out_where_its_numbers_could_mean_two_things():
    cases = balls()
    write("predictions", "table", cases, 1), write("labels", "table", cases, 0)
    calibrate()
    save("new/bare.nii.gz", labels_of(cases["case_00"][1]), AFFINE)
    shutil.copy("predictions/case_00.nii.gz", "new")  # which has the other order
    assert "could mean either" in predict(predictions="new", status=1).err
    assert column("core") == pytest.approx({"case_00": sizes(cases)["case_00"]})


def test_a_structure_that_calibration_never_saw_is_named():
    cases = balls()
    write("predictions", "table", cases, 1), write("labels", "table", cases, 0)
    calibrate("--structures core")
    assert "names the structures" not in predict().err
    write("new", "table", cases, 1, lambda depth: apart(depth) | {"cyst": depth < -1})
    assert "names the structures cyst" in predict(predictions="new").err


@pytest.mark.parametrize("options", ["", "--structures core=2"])
def test_labels_that_calibration_never_saw_are_named_with_their_files(options):
    cases = study(labels=None)
    calibrate(options)
    assert "which the calibration's did not" not in predict().err
    save("predictions/case_13.nii.gz", labels_of(cases["case_13"][1]) * np.uint8(2))
    assert "labels [4], which the calibration's did not" in predict().err.partition("case_13.nii.gz")[0]
    save("predictions/case_13.nii.gz", np.uint8(255) * (cases["case_13"][1] > 0))
    assert ("labels [255]" in predict().err) == (not options)  # with one structure, a bright mask shows it


def test_a_calibrator_names_them_too_unless_it_measures_every_label():
    cases = study(labels=None)
    save("new/scan.nii.gz", labels_of(cases["case_13"][1]) * np.uint8(2))
    folders = read_masks("predictions"), read_masks("labels")
    with pytest.warns(CompassWarning, match=r"labels \[4\].*scan\.nii\.gz"):
        Calibrator(Volume(2)).calibrate(*folders).predict(read_masks("new"))
    volume = Calibrator(Volume()).calibrate(*folders).predict(read_masks("new"))["volume"]
    assert volume.estimate.item() * ML == pytest.approx(sizes(cases, [1, 2])["case_13"])


@pytest.mark.parametrize("probabilities", [None, as_nnunet])
def test_any_takes_every_label_as_a_union_of_them_all_does(probabilities):
    cases = study(labels=None, probabilities=probabilities)
    calibrate("--structures lesion=1+2 --measure volume,diameter"), predict()
    right = Path("table.csv").read_text()
    for name, (true, _) in cases.items():
        if Path(f"labels/{name}.nii.gz").exists():
            save(f"labels/{name}.nii.gz", np.uint16([0, 5, 300])[labels_of(true)])
    calibrate("--structures lesion=any --measure volume,diameter")
    assert "labels [" not in predict().err
    assert Path("table.csv").read_text() == right


def cells(count, first=1):
    """Squares of 16 pixels that touch each other."""
    numbers = np.zeros(18 * 18, np.uint32)
    numbers[:count] = np.arange(first, first + count)
    return np.kron(numbers.reshape(18, 18), np.ones((4, 4), np.uint32))


def wells(counts, first=1, ending="tif"):
    for folder in ("predictions", "labels"):
        Path(folder).mkdir()
        for at, count in enumerate(counts):
            pixels = cells(count + (folder == "labels") * (at % 3), first)
            if ending == "tif":
                tifffile.imwrite(f"{folder}/well_{at:02}.tif", pixels)
            else:
                Image.fromarray(pixels.astype(np.uint8)).save(f"{folder}/well_{at:02}.png")


@pytest.mark.parametrize(
    ("counts", "first", "ending"), [(range(0, 36, 3), 1, "tif"), (range(240, 252), 1, "png"), (range(12), 10**9, "tif")]
)
def test_objects_that_touch_are_counted_apart(counts, first, ending):
    wells(counts, first, ending)
    calibrate("--structures cells=objects --measure count,area --no-outlines")
    assert truths("cells_count") == [count + at % 3 for at, count in enumerate(counts)]
    predict()
    assert [*column("cells_count").values()] == list(counts)
    assert [*column("cells_area").values()] == [16 * count for count in counts]
    with pytest.warns(CompassWarning, match="names of cases that calibrated"):
        found = Calibrator.load("state.json").predict(read_masks("predictions"))
    beta = sorted(at % 3 / (count + 1) ** 0.5 for at, count in enumerate(counts))[
        math.ceil(0.9 * len(counts) + 0.9) - 1
    ]
    assert found["cells_count"].upper.tolist() == [int(count + beta * (count + 1) ** 0.5 + 1e-9) for count in counts]


def test_numbered_objects_get_a_warning_and_are_never_guessed():
    wells(range(3, 15))
    out = calibrate("--measure count").out
    assert "--structures cells=objects" in out
    assert "--structures lesion=any" in out
    assert len(stored().calibration.scores) == 16
    assert "all objects that touch" in calibrate("--structures cells=objects --measure diameter", status=2).err
    tifffile.imwrite("predictions/well_00.tif", cells(3, 70_000))
    assert "--structures cells=objects" in calibrate(status=1).err


def test_grades_are_not_taken_for_objects(data_root):
    folders = {"predictions": data_root / "picai" / "lesions", "labels": data_root / "picai" / "lesion_labels"}
    for side, folder in folders.items():
        Path(side).mkdir()
        for path in sorted(folder.iterdir())[:20]:
            shutil.copy(path, side)
    assert "--structures lesion=any" in calibrate("--no-outlines").out
    calibrate("--structures lesion=any --no-outlines")
    images = [nibabel.load(path) for path in sorted(Path("labels").iterdir())]
    right = [np.count_nonzero(image.dataobj) * np.prod(image.header.get_zooms()) / 1000 for image in images]
    assert truths("lesion") == pytest.approx(right, rel=1e-4)


def test_organs_that_keep_their_numbers_get_no_such_warning():
    for folder in ("predictions", "labels"):
        for at in range(12):
            save(f"{folder}/{at}.nii", np.roll(cells(13 - (at == 3)), at, 0)[:, :, None].repeat(2 + at, 2).astype("u1"))
    assert "numbered objects" not in calibrate().out


def test_a_plain_mask_among_numbered_objects_is_named():
    wells(range(3, 15))
    tifffile.imwrite("labels/well_05.tif", (cells(8) % 2).astype(np.uint8))
    assert "count as one object" in calibrate("--structures cells=objects --measure count").out.partition("well_05")[0]


def test_slicers_first_format_has_a_layer_for_each_segment():
    depth = balls()["case_00"][0]
    header = {"space": "RAS", "space directions": [[np.nan] * 3, *AFFINE[:3, :3].T], "kinds": ["list", *["domain"] * 3]}
    header |= {"Segment0_Name": "ball", "Segment1_Name": "core"}
    nrrd.write("old.seg.nrrd", np.uint8([depth > 0, depth > 0.2]), header)
    assert np.array_equal(read_masks("old.seg.nrrd", structures=["core"])["old"].mask, depth > 0.2)

"""Measured values, as spreadsheets save them and as hospitals keep them."""

import csv
import datetime
import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest
from saved import balls, calibrate, labels_of, predict, run, save, sizes, stored, study, truths

from lightning_compass.files.case_rows import CaseRows
from lightning_compass.files.folders import Folder
from lightning_compass.files.listing import SavedCase
from lightning_compass.files.measured import read_measured_values
from lightning_compass.files.truth_columns import Quantity

QUANTITIES = {"liver": Quantity(("liver", "liver_volume", "volume"), "volume", "mL")}


def read_file(path, stated=()):
    folder = Folder(Path("masks"), [SavedCase(name, Path(f"masks/{name}.nii")) for name in ("007", "Zoë", "c")])
    found = read_measured_values(CaseRows(Path(path), folder), QUANTITIES, stated)
    return {case: each["liver"] for case, each in found.by_case.items()}


def read(text, encoding="utf-8", stated=()):
    Path("values.csv").write_bytes(text.encode(encoding))
    return read_file("values.csv", stated)


def workbook(path="values.xlsx", **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def table(header, rows, path="values.csv"):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def glands(count=14, name="predictions/case_{at:02}.nii.gz"):
    """Masks that name no structure. Returns their true volumes."""
    cases = balls(count)
    for at, (_, guess) in enumerate(cases.values()):
        save(name.format(at=at, patient=100 + at // 2, study=at % 2), guess > 0)
    return [round(size, 4) for size in sizes(cases, [1, 2], side=0).values()]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "case,liver\n007,1234.5\nZoë,2\nc,\n",
        "Study, 2024;;\r\n;;\r\nID;Liver (mL);Note\r\n7;1.234,5;x\r\n\r\nzoë;2;\r\nc;NA;\r\nMean;n.a.;\r\n",
        'sep=,\n"Case","Liver volume [mm³]"\n="007","1,234,500"\n Zoë.nii.gz ,2000\n',
        "file\tvolume\n007\t1 234,5 mL\nZoë\t0,002 L\n",
        "case,structure,value,unit\n007,Liver,1234.5,cm3\n007,spleen,3,cm3\nZoë,liver,2e3,mm3\n",
        "Name:;Study\nID;Filename;True liver (mm^3)\n1;007.nii;1234500\n2;Zoë.nii;2000\n",
        "case,organ,volume (litres),reader\n007,liver,1.2345,a\n007,spleen,1,a\nZoë,liver,0.002,a\n",
        "case,Segment,Volume [cm3],Volume [mm3]\n007,liver,1234.5,1234500\n007,spleen,3,3000\nZoë,Liver,2,2000\n",
        "case,Liver HU,Liver volume\n007,55,1234.5\nZoë,60,2\n",
        "case,measure,value\n007,volume,1234.5\n007,diameter,15\nZoë,Volume,2\nc,diameter,3\n",
        "case,note,liver,note\n007,a,1234.5,b\nZoë,,2,\n",
        'case,liver\r007,"1234,5"\rZoë,"2,000"\r',
    ],
)
def test_every_form_gives_the_same_values(text, encoding):
    assert read(text, encoding) == pytest.approx({"007": 1234.5, "Zoë": 2})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('case,liver\n007,"1,234"\n', "line 2.*three decimals"),
        ("case;liver\n007;1.234\n", "three decimals"),
        ("case,liver\n007,12,5\n", "more cells"),
        ("case,liver\n007,about 5\n", "not a number"),
        ("case,liver\n007,1.2.3\n", "not a number"),
        ("case,liver (mm)\n007,5\n", "is in mm"),
        ("case,liver (voxels)\n007,5\n", "is in voxels"),
        ("case,liver\n007,5\n7,6\n", "line 3.*a second"),
        ("case,liver,Liver\n007,5,6\n", "several columns"),
        ("case,age,weight\n007,5,6\n", "no values for liver"),
        ("case,spleen\n007,5\n", "no values for liver"),
        ("case,structure,volume,reader\n007,spleen,5,a\n", "no values for liver"),
        ("id,file,liver\n7,c.nii,5\n", "name different cases"),
        ("007,5\n", "no header"),
        ("PK\3\4", "Save the table as CSV"),
    ],
)
def test_what_could_be_misread_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_a_table_calibrates_as_the_masks_do():
    cases = study()
    calibrate()
    right = truths("core")
    rows = [f"{name};{size:.4f}".replace(".", ",") for name, size in sizes(cases, side=0).items()]
    Path("values.csv").write_text("\n".join(["Case;Core (ml)", *rows[:12], "case_99;1"]))
    out = calibrate(labels="values.csv").out
    assert truths("core") == pytest.approx(right)
    assert "1 truths have no prediction: case_99" in out
    assert "left out for want of a truth: shell" in out


@pytest.mark.parametrize(
    ("text", "stated"),
    [
        ("case,age,GLV,volume\n007,60,1234.5,9\nZoë,70,2,9\n", "glv"),
        ('case,"Volume, mm3 (LM)",other\n007,1234500,1\nZoë,2000,1\n', "liver=Volume, mm3 (LM)"),
        ("case,size_L,size_R\n007,1234.5,1\nZoë,2,1\n", "size_L"),
        ("case,volume_l,other\n007,1.2345,1\nZoë,0.002,1\n", "volume_l"),
        ("case,Size in L,other\n007,1.2345,1\nZoë,0.002,1\n", "Size in L"),
        ("case,Size [\u00b5m\u00b3],other\n007,1.2345e15,1\nZoë,2e12,1\n", "Size [\u00b5m\u00b3]"),
        ("case,organ,x\n007,liver,1234.5\nZoë,colon,2\n", "liver=x"),
        ("case,size (L),other\n007,1.2345,1\nZoë,0.002,1\n", "size (L)"),
        ("case,Segment,x,y\n007,liver,1234.5,1\n007,spleen,3,1\nZoë,liver,2,1\nc,spleen,5,1\n", "x"),
        ("case,Segment,x\n007,\uff4civer,1234.5\nZoë,liver,2\n", "x"),
        ("case,Segment,x\n007,IVa,1234.5\nZoë,VII,2\n", "liver=x"),
    ],
)
def test_a_stated_column_is_read_in_its_unit_and_by_its_segments(text, stated):
    assert read(text, stated=[stated]) == pytest.approx({"007": 1234.5, "Zoë": 2})


@pytest.mark.parametrize(
    ("text", "stated", "cause"),
    [
        ("case,a,b\n007,1,2\n", "c", "no column named 'c'. Its columns are case, a, b"),
        ("case,a,b\n007,1,2\n", "spleen=a", "Choose from liver"),
        ("case,a (mm),b\n007,1,2\n", "a (mm)", "is in mm"),
        ("case,Segment,a\n007,spleen,2\n", "a", "holds spleen.*--truth liver=a"),
    ],
)
def test_a_stated_column_that_does_not_fit_is_refused(text, stated, cause):
    with pytest.raises(ValueError, match=cause):
        read(text, stated=[stated])


def test_a_workbooks_numbers_are_exact_and_its_text_is_read_as_in_any_table():
    rows = [["Liver study"], [], ["Case", "Liver (mL)", "Date"], [7, 1.234, datetime.date(2020, 1, 2)], ["Zoë", "2,5"]]
    path = workbook(Notes=[["read me"]], Volumes=[*rows, ["c", "#N/A"]])
    assert read_file(path) == {"007": 1.234, "Zoë": 2.5}


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("=2*3", "a formula with no result"),
        (datetime.datetime(2020, 5, 12), "'2020-05-12' is not a number"),
        ("1.234", "three decimals"),
        ("#DIV/0!", "not a number"),
        (True, "not a number"),
    ],
)
def test_a_workbooks_cell_that_is_no_number_is_refused_by_its_row(cell, cause):
    with pytest.raises(ValueError, match=f"values.xlsx#Sheet, line 3.*{cause}"):
        read_file(workbook(Sheet=[["case", "liver"], ["c", 5], ["007", cell]]))


def test_one_of_several_sheets_must_be_named():
    workbook(First=[["case", "liver"], ["c", 5]], Second=[["case", "liver"], ["c", 6]])
    with pytest.raises(ValueError, match=r"values\.xlsx#First or values\.xlsx#Second"):
        read_file("values.xlsx")
    assert read_file("values.xlsx#second") == {"c": 6}
    with pytest.raises(ValueError, match="Choose from First, Second"):
        read_file("values.xlsx#Third")


def test_a_workbook_over_a_limit_or_without_its_library_is_refused(monkeypatch):
    workbook(Sheet=[["case", "liver"], *[{1: "c", 16_384: 1}] * 600])
    with pytest.raises(ValueError, match="the limit of 8,388,608"):
        read_file("values.xlsx")
    with zipfile.ZipFile(workbook(Sheet=[["case", "liver"]]), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", bytes(2**26))
    with pytest.raises(ValueError, match="the limit is 67,108,864"):
        read_file("values.xlsx")
    workbook(Sheet=[["case", "liver"]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        read_file("values.xlsx")


def test_a_hospitals_table_is_joined_on_a_patterns_fields_as_the_errors_advise():
    right = glands(26, "masks/{patient}_{study}.nii.gz")
    rows = [(100 + at // 2, f"{at % 2}.0", 60, "AB"[at // 2 % 2], size) for at, size in enumerate(right)]
    table(["Patient ID", "Study ID", "Age", "Centre", "Prostate volume"], rows[::-1])
    error = calibrate(labels="values.csv", predictions="masks", status=2).err
    assert "the column 'Patient ID'" in error
    assert "Its columns are Patient ID, Study ID, Age, Centre, Prostate volume." in error
    pattern = re.search('"(.*)"', error)[1]
    assert pattern == "masks/{patient_id}_{study_id}.nii.gz"
    option = re.search(r"--truth \w+", calibrate(labels="values.csv", predictions=pattern, status=2).err)[0]

    out = calibrate(option, "values.csv", pattern).out
    assert truths("foreground") == pytest.approx(right)
    assert "joined to the cases on 'Patient ID' and 'Study ID'" in out
    assert "'Prostate volume' in mL" in out
    assert "26 scans of 13 patients" in out
    out = calibrate(f"{option} --patients patient_id --group centre --alpha 0.2", "values.csv", pattern).out
    assert "n = 13" in out
    assert "not independent" not in out
    assert "'Prostate volume' in mL" in run(f"test state.json {pattern} values.csv").out


def test_one_row_of_a_patient_gives_their_site_but_not_the_truth_of_each_visit():
    right = glands(26, "masks/{patient}/{study}.nii.gz")
    pattern = "masks/{patient}/{visit}.nii.gz"
    table(["patient", "site", "volume"], [(100 + at, "AB"[at % 2], 1) for at in range(13)], "patients.csv")
    assert "several cases share" in calibrate(labels="patients.csv", predictions=pattern, status=2).err
    table(["case", "volume"], [(f"{100 + at // 2}_{at % 2}", size) for at, size in enumerate(right)])
    calibrate("--table patients.csv --group site", "values.csv", pattern)
    assert dict(stored().calibration.group_sizes) == {"A": 14, "B": 12}


@pytest.mark.parametrize(
    "heading", ["diameter", "Longest axis", "area", "lesion_count", "n_lesions", "weight", "true length"]
)
def test_a_column_that_names_another_measure_is_not_taken_unless_it_is_stated(heading):
    table(["case", heading], [(f"case_{at:02}", size) for at, size in enumerate(glands())])
    assert f"Its columns are case, {heading}." in calibrate(labels="values.csv", status=2).err
    assert "names another measure" in calibrate(f"--truth '{heading}'", labels="values.csv").out


@pytest.mark.parametrize(("heading", "is_clear"), [("dice", False), ("gland_volume", True), ("gland (cc)", True)])
def test_a_column_that_is_taken_only_for_want_of_another_gets_a_warning(heading, is_clear):
    table(["case", heading], [(f"case_{at:02}", size) for at, size in enumerate(glands())])
    assert ("only since the table has no other" in calibrate(labels="values.csv").out) != is_clear
    assert "only since" not in calibrate(f"--truth '{heading}'", labels="values.csv").out


def test_masks_without_names_do_not_take_the_rows_of_several_segments():
    rows = [(f"case_{at:02}", ("liver", "spleen")[at % 7 == 0], size) for at, size in enumerate(glands())]
    table(["case", "Segment", "volume"], rows)
    assert "holds spleen, liver" in calibrate(labels="values.csv", status=2).err
    out = calibrate("--structures liver=1", labels="values.csv").out
    assert "n = 12" in out
    assert "the rows about 'spleen' are not read" in out
    assert "2 predictions have a row and no value in it: case_00, case_07" in out


def test_each_structure_may_have_its_own_stated_column_even_if_the_first_mask_lacks_it():
    cases = balls()
    cases["case_00"] = tuple(np.minimum(each, 0.1) for each in cases["case_00"])
    study(cases, labels=None)
    inner, outer = sizes(cases, 2, side=0), sizes(cases, 1, side=0)
    table(["case", "a", "b"], [(name, outer[name], inner[name]) for name in cases])
    assert "Say which" in calibrate("--truth a", labels="values.csv", status=2).err
    calibrate("--truth label_1=a,label_2=b", labels="values.csv")
    assert truths("label_2") == pytest.approx([*inner.values()])
    assert "holds masks" in calibrate("--truth a", status=2).err


@pytest.mark.parametrize(("code", "scale", "is_evident"), [(999, 1, 1), (-1, 1, 1), (9999.9, 1, 1), (999, 1500, 0)])
def test_an_evident_code_for_missing_gets_a_warning(code, scale, is_evident):
    values = [code, *(scale * size for size in glands()[1:])]
    table(["case", "volume"], [(f"case_{at:02}", value) for at, value in enumerate(values)])
    done = run("calibrate predictions values.csv --out state.json")
    assert (f"the value {code}, which looks like a code" in done.out) == is_evident


def test_spaces_and_letter_case_make_no_other_patient():
    study()
    patients = ["One Two", "one\u00a0two", "One  Two\u200b", *range(9)]
    table(["case", "patient"], [(f"case_{at:02}", patient) for at, patient in enumerate(patients)])
    assert "n = 10" in calibrate("--patients values.csv").out
    assert "12 scans of 10 patients" in calibrate("--table values.csv").out
    assert "names no file" in calibrate("--table values.csv --patients person", status=2).err


def test_a_first_column_without_a_heading_is_joined_as_the_error_advises():
    right = glands()
    table(["", "volume"], [(f"case_{at:02}", size) for at, size in enumerate(right)])
    pattern = re.search('"(.*)"', calibrate(labels="values.csv", status=2).err)[1]
    calibrate(labels="values.csv", predictions=pattern)
    assert truths("foreground") == pytest.approx(right)


def test_a_running_number_is_not_taken_for_the_patients():
    right = glands(name="predictions/{at}.nii.gz")
    table(["ID", "patient_id", "volume"], [(row, at, right[at]) for row, at in enumerate([1, 0, *range(2, 14)])])
    assert "{patient_id}.nii.gz" in calibrate(labels="values.csv", status=2).err
    calibrate(labels="values.csv", predictions="predictions/{patient_id}.nii.gz")
    assert truths("foreground") == pytest.approx(right)


def test_a_test_never_guesses_in_the_place_of_the_stated_column():
    rows = [(f"case_{at:02}", size) for at, size in enumerate(glands())]
    calibrate("--truth gland", labels=table(["case", "gland"], rows))
    table(["case", "psa"], rows)
    assert "no column named 'gland'" in run("test state.json predictions values.csv", status=2).err


def test_a_table_that_names_no_case_is_refused_only_where_it_is_needed():
    study()
    table(["case", "site"], [("other", "A")])
    for done in (calibrate("--table values.csv"), predict("--table values.csv")):
        assert "--table is not used. No name is in both" in done.out
    for option in ("--group site", "--patients site"):
        assert "No name is in both" in calibrate(f"--table values.csv {option}", status=2).err


def test_rows_that_name_no_case_are_mentioned():
    table(["case", "volume"], [(f"case_{at:02}" * (at != 3), size) for at, size in enumerate(glands())])
    assert "names no case in the lines 5" in calibrate(labels="values.csv").out


def test_outputs_are_what_their_endings_say_and_text_stays_text():
    cases = study()
    save("predictions/=1+1.nii.gz", labels_of(cases["case_00"][1]))
    calibrate(), predict()
    right = pandas.read_csv("table.csv")
    for _ in range(2):  # the second run replaces the first one's files
        run("predict state.json predictions --out table.tsv"), run("predict state.json predictions --out table.xlsx")
    pandas.testing.assert_frame_equal(pandas.read_csv("table.tsv", sep="\t"), right)
    pandas.testing.assert_frame_equal(
        pandas.read_excel("table.xlsx"), right.replace("'=1+1", "=1+1"), check_dtype=False
    )
    book = openpyxl.load_workbook("table.xlsx")
    assert {cell.data_type for cell in book.active["A"]} == {"s"}
    book.create_sheet("my notes")
    book.save("table.xlsx")
    assert "would replace" in run("predict state.json predictions --out table.xlsx", status=2).err


@pytest.mark.parametrize(
    "line",
    [
        "predict absent.json predictions --out volumes.dcm",
        "predict absent.json predictions --out volumes.XLS",
        "predict absent.json predictions --out volumes.csv.gz",
        "predict absent.json predictions --out volumes.csv --report page.pdf",
        "test absent.json predictions labels --report page.docx",
        "calibrate predictions labels --out state.xlsx",
    ],
)
def test_an_ending_of_another_format_is_refused_before_anything_is_read(line):
    assert "would not be what its ending says" in run(line, status=2).err
    assert not list(Path().iterdir())


def test_the_published_marksheet_works_unedited(data_root):
    picai = data_root / "picai"
    pattern = f"{picai}/gland/{{patient_id}}_{{study_id}}.nii.gz"
    out = calibrate("--truth prostate_volume --group center --workers 2", picai / "marksheet.csv", pattern).out
    sheet = pandas.read_csv(picai / "marksheet.csv")
    has_mask = [(picai / "gland" / f"{row.patient_id}_{row.study_id}.nii.gz").exists() for row in sheet.itertuples()]
    reported = sheet["prostate_volume"][has_mask].dropna()
    assert sorted(truths("foreground")) == sorted(reported)
    assert "looks like a code" not in out

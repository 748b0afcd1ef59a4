"""Measured values, as spreadsheets save them."""

from pathlib import Path

import pytest
from saved import calibrate, sizes, study, truths

from lightning_compass.files.measured import MeasuredValues, Quantity

QUANTITIES = {"liver": Quantity(("liver", "liver_volume", "volume"), "volume", "mL")}


def read(text, encoding="utf-8"):
    Path("values.csv").write_bytes(text.encode(encoding))
    found = MeasuredValues(Path("values.csv"), ["007", "Zoë", "c"]).values(QUANTITIES)
    return {case: each["liver"] for case, each in found.items()}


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
    assert "1 labels have no prediction: case_99" in out
    assert "left out for want of a truth: shell" in out

"""The examples' reader of cases.csv."""

import pytest
from nifti_folder import heldout_rows


def test_spaces_capitals_and_empty_rows_lose_no_case(tmp_path):
    (tmp_path / "cases.csv").write_text("ID, Split\na, heldout\nb,Heldout \n,\nc,train\n", "utf-8-sig")
    assert [row["id"] for row in heldout_rows(tmp_path)] == ["a", "b"]


@pytest.mark.parametrize(
    ("text", "encoding"), [("id,split\nZoë,heldout\n", "cp1252"), ("id;split\nZoë;heldout", "utf-16")]
)
def test_a_spreadsheet_may_have_saved_it(tmp_path, text, encoding):
    (tmp_path / "cases.csv").write_text(text, encoding)
    assert [row["id"] for row in heldout_rows(tmp_path)] == ["Zoë"]


def test_an_unknown_split_is_refused(tmp_path):
    (tmp_path / "cases.csv").write_text("id,split\na,held-out\n")
    with pytest.raises(ValueError, match="held-out"):
        heldout_rows(tmp_path)

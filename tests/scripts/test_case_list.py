"""The examples' reader of cases.csv."""

import pytest
from nifti_folder import heldout_rows


def test_spaces_capitals_and_empty_rows_lose_no_case(tmp_path):
    (tmp_path / "cases.csv").write_text("ID, Split\na, heldout\nb,Heldout \n,\nc,train\n", "utf-8-sig")
    assert [row["id"] for row in heldout_rows(tmp_path)] == ["a", "b"]


@pytest.mark.parametrize(
    ("text", "encoding", "cause"),
    [
        ("id,split\nZoë,heldout\n", "cp1252", "not UTF-8"),
        ("id;split\na;heldout\n", "utf-8", "commas"),
        ("id,split\na,held-out\n", "utf-8", "held-out"),
    ],
)
def test_a_list_that_would_be_misread_is_refused(tmp_path, text, encoding, cause):
    (tmp_path / "cases.csv").write_text(text, encoding)
    with pytest.raises(ValueError, match=cause):
        heldout_rows(tmp_path)

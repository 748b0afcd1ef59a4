"""``test --by``, ``--out`` and ``--threshold``."""

import re
from pathlib import Path

import pandas
import pytest
from saved import balls, calibrate, describe, labels_of, predict, run, save, sizes, study

from lightning_compass import Calibrator, read_masks

NEW = {f"new_{index}": depths for index, depths in enumerate(balls(24, seed=1).values())}
COLUMNS = ["case", "metric", "estimate", "lower", "upper", "unit", "alpha", "typicality"]


@pytest.fixture(autouse=True)
def _calibrated():
    study(balls(24))
    describe("new")
    for name, (true, guess) in NEW.items():
        save(f"new/{name}.nii.gz", labels_of(guess))
        save(f"new_labels/{name}.nii.gz", labels_of(true))
    calibrate("--alpha 0.3 --no-outlines")


def run_test(options="", labels="new_labels", status=0):
    return run(f"test state.json new {labels} {options}", status)


@pytest.mark.parametrize("ending", [".csv", ".tsv", ".xlsx"])
def test_the_table_has_each_truth_and_whether_it_was_covered(ending):
    out = run_test(f"--out tested{ending}").out
    readers = {".csv": pandas.read_csv, ".tsv": pandas.read_table, ".xlsx": pandas.read_excel}
    table = readers[ending](f"tested{ending}")
    assert list(table) == [*COLUMNS, "truth", "covered"]
    core = table[table.metric == "core"].set_index("case")
    assert core.truth.to_dict() == pytest.approx(sizes(NEW, side=0))
    assert core.covered.tolist() == core.truth.between(core.lower, core.upper).tolist()
    assert f"({core.covered.sum()} of 24), exact" in out
    run_test(f"--out tested{ending} --threshold 0.1")
    assert "no table of intervals" in run(f"predict state.json new --out tested{ending}", status=2).err


def test_it_replaces_no_other_file_and_leaves_a_missing_truth_empty():
    pandas.DataFrame({"case": list(NEW), "core": sizes(NEW, side=0).values()}).to_csv("values.csv", index=False)
    before = Path("values.csv").read_bytes()
    assert "would replace" in run_test("--out values.csv", "values.csv", status=2).err
    assert Path("values.csv").read_bytes() == before
    run_test("--out tested.csv", "values.csv")
    table = pandas.read_csv("tested.csv").set_index("metric")
    assert table.loc["shell", ["truth", "covered"]].isna().all(axis=None)
    assert table.loc["core", ["truth", "covered"]].notna().all(axis=None)
    assert "this run reads" in run_test("--truth truth --out tested.csv", "tested.csv", status=2).err


def test_the_table_shows_no_rounding_noise():
    predict(predictions="new")
    exact = Calibrator.load("state.json").predict(read_masks("new")).to_pandas().set_index(["case", "metric"])
    assert re.search(r"0000000\d|9999999", exact[["estimate"]].to_csv())
    assert not re.search(r"0000000\d|9999999", Path("table.csv").read_text("utf-8"))
    written = pandas.read_csv("table.csv").set_index(["case", "metric"])
    pandas.testing.assert_frame_equal(written.sort_index(), exact.sort_index(), rtol=1e-10, atol=0)


def test_by_takes_a_column_with_gaps_and_gives_what_python_does():
    cases = pandas.DataFrame({"case": list(NEW), "Scanner make": ["<b>GE", "Siemens", ""] * 8})
    cases.to_csv("cases.csv", index=False)
    out = run_test("--table cases.csv --by scanner_make --report page.html").out
    calibrator = Calibrator.load("state.json")
    calibrator.test(read_masks("new"), read_masks("new_labels"), table=cases)
    lines = [line for line in out.splitlines() if re.match(r" +(<b>GE|Siemens|\(no value\)): .* of 8\)", line)]
    assert len(lines) == 6
    assert set(lines) <= set(calibrator.summary(by="Scanner make").splitlines())
    assert "<td>&lt;b&gt;GE</td>" in Path("page.html").read_text("utf-8")
    assert "are case, Scanner make" in run_test("--table cases.csv --by vendor", status=2).err
    assert "with --table" in run_test("--by vendor", status=2).err


def test_by_takes_a_patterns_field():
    for index, name in enumerate(NEW):
        for folder, source in (("by_site", "new"), ("labels_by_site", "new_labels")):
            Path(folder, "ab"[index % 2]).mkdir(parents=True, exist_ok=True)
            Path(source, f"{name}.nii.gz").rename(Path(folder, "ab"[index % 2], f"{name}.nii.gz"))
    out = run("test state.json by_site/{site}/{id}.nii.gz labels_by_site/{site}/{id}.nii.gz --by site").out
    assert len(re.findall(r" [ab]: coverage .* of 12\)", out)) == 4


def test_repeated_patients_have_no_exact_limits():
    pandas.DataFrame({"case": list(NEW), "patient": [*range(12)] * 2}).to_csv("cases.csv", index=False)
    assert "exact 95%" not in run_test("--table cases.csv").out
    assert "of 12), exact 95% limits" in run_test("--table cases.csv --patients patient").out


def test_other_scans_of_patients_who_calibrated_are_warned_of():
    patients = [f"P{number}" for number in (*range(24), *range(19, 43))]
    pandas.DataFrame({"case": [*balls(24), *NEW], "patient": patients}).to_csv("cases.csv", index=False)
    calibrate("--patients cases.csv --no-outlines")  # whose last two cases have no label
    done = run_test("--patients cases.csv")
    assert "3 cases are other scans of patients who calibrated: new_0, new_1, new_2." in done.err
    assert "no independent check" in done.out
    assert "P19" not in Path("state.json").read_text("utf-8")


def test_verdicts_come_only_with_a_threshold_and_are_counted():
    predict(predictions="new")
    assert list(pandas.read_csv("table.csv")) == COLUMNS
    out = predict("--threshold core=0,15 --report page.html", "new").out
    table = pandas.read_csv("table.csv")
    core = table[table.metric == "core"]
    expected = pandas.Series("unclear", core.index).mask(core.lower > 0.15, "above").mask(core.upper < 0.15, "below")
    assert core.verdict.tolist() == expected.tolist()
    assert set(expected) == {"above", "below", "unclear"}
    assert table[table.metric == "shell"].verdict.isna().all()
    above, below = (expected == "above").sum(), (expected == "below").sum()
    assert f"core, against 0.15 mL: {above} above, {below} below" in out
    assert "not the rate among the decided" in out
    assert Path("page.html").read_text("utf-8").count(">above</td>") == above
    assert f"decided ({above} above and {below} below)" in run_test("--threshold core=0.15").out
    predict("--threshold 0.15", "new")
    assert pandas.read_csv("table.csv").verdict.notna().all()
    predict(predictions="new")  # which may replace that table


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("liver=3", "--threshold shell=30"),
        ("30mL", "not a number"),
        ("nan", "not a number"),
        ("1,500", "thousands or decimals"),
        ("1 --threshold core=2", "more than one threshold"),
        ("core=1,core=2", "more than one threshold"),
    ],
)
def test_a_doubtful_threshold_is_refused_before_any_work(words, message):
    assert message in predict(f"--threshold {words}", "absent", status=2).err


def test_each_lesion_gets_its_verdict():
    calibrate("--lesions --structures core --measure volume,diameter --no-outlines")
    assert "different units" in predict("--threshold 5", "new", status=2).err
    predict("--lesions lesions.csv --threshold lesions/diameter=9", "new")
    table = pandas.read_csv("lesions.csv")
    diameters = table[table.metric == "diameter"]
    assert (diameters.verdict == "above").tolist() == (diameters.lower > 9).tolist()
    assert diameters.verdict.nunique() > 1
    assert table[table.metric == "volume"].verdict.isna().all()
    assert list(pandas.read_csv("table.csv")) == COLUMNS


def test_a_test_takes_the_column_that_calibrated_though_nobody_named_it():
    old = sizes(balls(24), side=0)
    pandas.DataFrame({"case": list(old), "reference": old.values()}).to_csv("old.csv", index=False)
    calibrate("--structures core", labels="old.csv")
    true = sizes(NEW, side=0)
    pandas.DataFrame({"case": list(true), "core": 99, "Reference": true.values()}).to_csv("values.csv", index=False)
    run_test("--out tested.csv", "values.csv")
    assert pandas.read_csv("tested.csv").set_index("case").truth.to_dict() == pytest.approx(true)

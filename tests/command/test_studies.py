"""The verb ``test``, and the flags that a study needs."""

import os
import re
import signal
import stat
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from by_hand import spread_of
from saved import balls, calibrate, column, describe, labels_of, predict, run, save, sizes, stored, study, truths

from lightning_compass import Calibrator


def write_table(path, header, rows, separator=","):
    Path(path).write_text("\n".join(separator.join(map(str, row)) for row in [header, *rows]))


def held_out(count=30):
    cases = {f"new_{index}": depths for index, depths in enumerate(balls(count, seed=1).values())}
    describe("new")
    for name, (true, guess) in cases.items():
        save(f"new/{name}.nii.gz", labels_of(guess))
        save(f"new_labels/{name}.nii.gz", labels_of(true))
    return cases


def test_it_counts_the_truths_within_the_tables_bounds_from_masks_or_from_values():
    study(balls(30))
    true = sizes(held_out(), side=0)
    calibrate("--alpha 0.3"), predict(predictions="new")
    lower, upper = column("core", "lower"), column("core", "upper")
    covered = sum(lower[name] - 1e-9 <= size <= upper[name] + 1e-9 for name, size in true.items())
    assert 10 < covered < 30
    write_table("values.csv", ["case", "core"], [(name, f"{size:.4f}") for name, size in true.items()])
    for labels in ("new_labels", "values.csv"):
        out = run(f"test state.json new {labels} --report page.html").out
        assert re.search(rf"core \(mL\): coverage .*% \({covered} of 30\)", out)
        assert "<h2>Test</h2>" in Path("page.html").read_text("utf-8")
    assert "shell (mL): no case has a truth" in out
    assert "promised coverage 90.0%" in run("test state.json new new_labels --alpha 0.1").out


def test_it_tells_of_low_coverage_of_cases_that_calibrated_and_of_files_that_it_cannot_read():
    study(balls(30))
    for name, (true, _) in held_out().items():
        save(f"new_labels/{name}.nii.gz", labels_of(true + 0.15))
    calibrate()
    assert "significantly fewer" in run("test state.json new new_labels").err
    assert "28 cases have the names of cases that calibrated" in run("test state.json predictions labels").err
    Path("new/new_3.nii.gz").write_bytes(b"")
    done = run("test state.json new new_labels --workers 2", status=1)
    assert "new_3.nii.gz" in done.err
    assert "n = 29," in done.out


def test_it_remembers_how_the_true_masks_are_numbered():
    cases = balls()
    for name, (true, guess) in cases.items():
        save(f"predictions/{name}/core.nii.gz", guess > 0.2)
        save(f"labels/{name}.nii.gz", labels_of(true))
    calibrate("--structures core=2")
    assert "(14 of 14)" in run("test state.json predictions labels").out


@pytest.mark.parametrize("separator", [",", ";"])
def test_groups_come_from_the_table_or_from_that_of_the_values(separator):
    cases = study(balls(26))
    true = sizes(cases, side=0)
    rows = [(name.upper(), ("1", "2.0")[at % 2], f"{true[name]:.4f}") for at, name in enumerate(cases)]
    write_table("cases.csv", ["Case ID", "Study Site", "core"], rows[::-1], separator)
    assert "for 2 (n = 12)" in calibrate("--table cases.csv --group study_site").out
    assert "for 1 (n = 13)" in calibrate("--group Study-Site", labels="cases.csv").out
    assert "--table" in predict(status=2).err
    predict("--table cases.csv")
    margins = {name: upper - column("core")[name] for name, upper in column("core", "upper").items()}
    assert len({round(margins[name] / spread_of(labels_of(cases[name][1]) == 2), 9) for name in cases}) == 2
    assert re.search(r"2: coverage .* of 13\)", run("test state.json predictions cases.csv").out)
    write_table("cases.csv", ["case", "study site"], [row[:2] for row in rows[1:]])
    assert "'case_00' no values" in predict("--table cases.csv", status=2).err


@pytest.mark.parametrize(
    ("flags", "attribute", "value"),
    [
        ("--size-bins 1,2", "size_bins", (1, 2)),
        ("--size-bins 0.5,2.5", "size_bins", (0.5, 2.5)),
        ("--size-bins 0,5 2,5", "size_bins", (0.5, 2.5)),
        ("--size-bins 0,5:2", "size_bins", (0.5, 2)),
        ("--confidence 0,9", "confidence", 0.9),
        ("--joint", "joint", True),
    ],
)
def test_the_promise_is_stored_as_it_was_typed(flags, attribute, value):
    study()
    calibrate(flags)
    assert getattr(Calibrator.load("state.json").guarantee, attribute) == value


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--alpha :", "rate on some side"),
        ("--alpha 0.6:0.6", "sum under 1"),
        ("--alpha 0.05,0.05", "not a miss rate"),
        ("--confidence 95", "between 0 and 1"),
        ("--size-bins 2,1", "must rise"),
        ("--size-bins 0,5", "one edge or two"),
        ("--size-bins small", "not a list of numbers"),
        ("--group site", "--table"),
        ("--group site --table cases.csv", "no column named 'site'. Its columns are case, centre"),
    ],
)
def test_a_bad_flag_is_refused(flags, cause):
    write_table("cases.csv", ["case", "centre"], [(name, "a") for name in study()])
    assert cause in calibrate(flags, status=2).err
    assert not Path("state.json").exists()


@pytest.mark.parametrize("labels", ["values.csv", "labels"])
def test_each_patient_is_stood_for_by_a_scan_that_has_a_truth(labels):
    cases = study(balls(26), labels={"background": 0, "shell": 1, "core": 2, "ignore": 3})
    true = sizes(cases, side=0)
    rows = [(name, f"p{at // 2}", "" if at % 2 else f"{true[name]:.4f}") for at, name in enumerate(cases)][:24]
    write_table("values.csv", ["case", "patient", "core"], rows)
    for name, _, _ in rows[1::2]:
        save(f"labels/{name}.nii.gz", np.full((20, 16, 12), 3, "u1"))
    assert "each of 12 patients" in calibrate("--patients values.csv", labels).out
    assert truths("core") == pytest.approx([*true.values()][:24:2])
    assert "n = 12," in run(f"test state.json predictions {labels} --patients values.csv").out


def test_a_note_is_stored_once_and_worded_by_whoever_opens_the_file():
    for name in study():
        save(f"labels/{name}.nii.gz", np.zeros((20, 16, 12), "u1"))
    calibrate()
    assert len([note for note in stored().calibration.notes if "are empty" in note.finding]) == 1
    assert "are empty. Check that predictions and labels belong together" in predict().err
    assert "are empty. Check that classes= names" in Calibrator.load("state.json").summary()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions and links")
def test_replaced_files_keep_their_permissions_and_their_links():
    study()
    flags = "--report page.html --outlines outlines"
    calibrate(), predict(flags)
    Path("elsewhere").mkdir()
    paths = [Path(name) for name in ("state.json", "table.csv", "page.html", "outlines/case_00_core_inner.nii.gz")]
    for path in paths:
        target = path.rename(Path("elsewhere", path.name).absolute())
        target.write_bytes(b"")
        target.chmod(0o640)
        path.symlink_to(target)
    calibrate(), predict(flags)
    for path in paths:
        assert path.is_symlink()
        assert path.stat().st_size
        assert stat.S_IMODE(path.stat().st_mode) == 0o640
    assert len(os.listdir("elsewhere")) == len(paths)


WAITING_WORKERS = """
import os, pathlib, time
from lightning_compass.command.workers import map_in_processes

def wait(item):
    pathlib.Path(f"{os.getpid()}.worker").touch()
    time.sleep(100)

list(map_in_processes(wait, range(2), 2))
"""


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_workers_end_with_the_command():
    with subprocess.Popen([sys.executable, "-c", WAITING_WORKERS]) as command:
        has_started = wait_until(lambda: len(list(Path().glob("*.worker"))) == 2)
        command.send_signal(signal.SIGKILL)
    assert has_started
    assert wait_until(lambda: not any(is_running(path.stem) for path in Path().glob("*.worker")))


def test_the_folders_may_follow_the_edges():
    study()
    run("calibrate --size-bins 1 2 predictions labels --out state.json")
    assert Calibrator.load("state.json").guarantee.size_bins == (1, 2)


def test_a_read_only_file_behind_a_link_is_left_alone():
    study(), calibrate()
    kept = Path("state.json").rename("version_1")
    kept.chmod(0o444)
    Path("state.json").symlink_to(kept)
    before = kept.read_bytes()
    assert "read-only" in calibrate("--alpha 0.2", status=2).err
    calibrator = Calibrator.load("state.json")
    calibrator.alpha = 0.2
    with pytest.raises(PermissionError, match="read-only"):
        calibrator.save("state.json")
    assert kept.read_bytes() == before

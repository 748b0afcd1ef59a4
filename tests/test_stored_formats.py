"""State that a release wrote opens whole, and gives the intervals that it gave then."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from stored_folds import COMMAND_JOBS, callback_jobs, command_numbers
from stored_formats import FIXTURES, bounds, callbacks, command_table
from stored_steps import jobs, numbers

from lightning_compass.store.storage import FORMAT_VERSION

FOLDERS = [FIXTURES / f"format_{version}" for version in range(1, FORMAT_VERSION + 1)]
EXPECTED = {folder: json.loads((folder / "expected.json").read_text()) for folder in FOLDERS}
FILES = [pytest.param(folder, name, id=f"{folder.name}-{name}") for folder in FOLDERS for name in EXPECTED[folder]]


@pytest.mark.parametrize(("folder", "name"), FILES)
def test_a_saved_file_gives_the_same_intervals(folder, name):
    compass = callbacks()[name]
    compass.load(folder / f"{name}.json")
    torch.testing.assert_close(bounds(name, compass), EXPECTED[folder][name], rtol=1e-6, atol=0)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_checkpoint_gives_the_same_intervals(folder):
    found = bounds("auto", callbacks()["auto"], ckpt_path=folder / "auto.ckpt")
    torch.testing.assert_close(found, EXPECTED[folder]["auto"], rtol=1e-6, atol=0)


@pytest.mark.parametrize("name", EXPECTED[FOLDERS[-1]])
def test_the_format_has_not_changed_without_its_version(name):
    compass, stored = callbacks()[name], FOLDERS[-1] / f"{name}.json"
    compass.load(stored)
    compass.save("again.json")
    assert json.loads(Path("again.json").read_text()) == json.loads(stored.read_text())


STEPS = {folder: json.loads((folder / "steps" / "expected.json").read_text()) for folder in FOLDERS[1:]}


@pytest.mark.parametrize(
    ("folder", "name"),
    [pytest.param(folder, name, id=f"{folder.name}-{name}") for folder in STEPS for name in STEPS[folder]],
)
def test_a_saved_file_keeps_its_pipeline(folder, name):
    module, compass = jobs()[name]
    compass.load(folder / "steps" / f"{name}.json")
    torch.testing.assert_close(numbers(module, compass), STEPS[folder][name], rtol=1e-6, atol=0)


@pytest.mark.parametrize("name", STEPS[FOLDERS[2]])
def test_the_step_constants_of_format_3_still_guard_the_pipeline(name):
    """A constant under a key that no run gives any longer would never be compared, and so raise no alarm."""
    _, compass = jobs()[name]
    compass.load(FOLDERS[2] / "steps" / f"{name}.json")
    compass.save("migrated.json")
    migrated = json.loads(Path("migrated.json").read_text())["behaviour"]["step_constants"]
    fresh = json.loads((FOLDERS[-1] / "steps" / f"{name}.json").read_text())["behaviour"]["step_constants"]
    assert "threshold" in migrated
    assert migrated == fresh


@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
def test_the_commands_file_gives_the_same_table(folder):
    shutil.copy(folder / "command" / "state.json", "state.json")
    expected = json.loads((folder / "command" / "expected.json").read_text())
    torch.testing.assert_close(command_table("state.json"), expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("name", ["folds", "masks_alone"])
@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
def test_folds_and_masks_alone_give_the_same_intervals(folder, name):
    module, compass = callback_jobs()[name]
    compass.load(folder / "folds" / f"{name}.json")
    expected = json.loads((folder / "folds" / "expected.json").read_text())
    torch.testing.assert_close(numbers(module, compass), expected[name], rtol=1e-6, atol=0)


@pytest.mark.parametrize("name", COMMAND_JOBS)
@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
def test_the_commands_folds_and_masks_alone_give_the_same_table(folder, name):
    shutil.copy(folder / "folds" / f"{name}.json", "state.json")
    expected = json.loads((folder / "folds" / "expected.json").read_text())
    torch.testing.assert_close(command_numbers(name), expected[name], rtol=1e-6, atol=0)

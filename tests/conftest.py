import functools
import gc
import logging
import os
import signal
import sys

import pytest
import torch
from lightning.fabric.utilities import registry

collect_ignore = ["second_device.py"]  # importing it adds a device to the process
os.environ["MPLBACKEND"] = "Agg"
torch.set_num_threads(1)
pytest.register_assert_rewrite("toys")
registry.entry_points = functools.cache(registry.entry_points)  # or each Trainer searches all installed packages


def pytest_collection_finish():
    """Spare the garbage collector the imported libraries, whose objects would take it a third of a second each time."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _seeded_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture
def _default_ctrl_c():
    """A script's background job starts with Ctrl-C ignored, and so has no handler for it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def notices(caplog):
    log = logging.getLogger("lightning.pytorch.lightning_compass")
    log.setLevel(logging.INFO)
    log.addHandler(caplog.handler)
    yield caplog
    log.removeHandler(caplog.handler)


@pytest.fixture
def terminal(capsys, monkeypatch):
    """Like capsys, for a program that takes its error stream for a terminal."""
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda self: True)
    return capsys


@pytest.fixture
def data_root():
    from public_data import DATA_ROOT

    if not DATA_ROOT.is_dir():
        pytest.skip("the public data sets are absent")
    return DATA_ROOT

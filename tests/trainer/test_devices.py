"""Two real processes against one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

SCRIPT = Path(__file__).with_name("two_processes.py")


def run_jobs(folder, strategy):
    local = {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1", "PYTHONPATH": str(SCRIPT.parents[1])}
    local |= {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    command = [sys.executable, SCRIPT, strategy]
    done = subprocess.run(command, cwd=folder, env=os.environ | local, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[-4000:]
    return [torch.load(path) for path in sorted(folder.glob("rank*.pt"))]


@pytest.fixture(scope="module")
def one_process(tmp_path_factory):
    return run_jobs(tmp_path_factory.mktemp("one"), "auto")[0]


@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn", "ddp_fork", "ddp_notebook"])
def test_two_processes_give_what_one_does(strategy, one_process, tmp_path):
    ranks = run_jobs(tmp_path, strategy)
    assert len(ranks) == (2 if strategy == "ddp" else 1)
    assert len(one_process["main job"]["csv"]) == 13
    for found in ranks:
        torch.testing.assert_close(found, {job: one_process[job] for job in found}, rtol=1e-4, atol=1e-5)

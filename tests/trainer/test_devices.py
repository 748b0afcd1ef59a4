"""Two real processes against one, and a second device against the CPU."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from toys import NEW

SCRIPT = Path(__file__).with_name("two_processes.py")


def launch(folder, *arguments, **variables):
    local = {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1", "PYTHONPATH": str(SCRIPT.parents[1])}
    local |= {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    with open(folder / "errors.txt", "w") as errors:
        command, environment = [sys.executable, *arguments], os.environ | local | variables
        return subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=errors, text=True)


def output_of(process, folder):
    try:
        output = process.communicate(timeout=600)[0]
    finally:
        process.kill()
    assert process.returncode == 0, (folder / "errors.txt").read_text()[-4000:]
    return output


def run_jobs(folder, strategy):
    output_of(launch(folder, SCRIPT, strategy), folder)
    return [torch.load(path) for path in sorted(folder.glob("rank*.pt"))]


@pytest.fixture(scope="module")
def one_process(tmp_path_factory):
    return run_jobs(tmp_path_factory.mktemp("one"), "auto")[0]


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn", "ddp_fork", "ddp_notebook", "forkserver"])
def test_two_processes_give_what_one_does(strategy, one_process, tmp_path):
    ranks = run_jobs(tmp_path, strategy)
    assert len(ranks) == (2 if strategy == "ddp" else 1)
    assert len(one_process["main job"]["csv"]) == 13
    for found in ranks:
        torch.testing.assert_close(found, {job: one_process[job] for job in found}, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_two_nodes_that_share_no_folder_and_run_in_inference_mode(one_process, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    folders, nodes = [tmp_path / f"node{rank}" for rank in range(2)], []
    for rank, folder in enumerate(folders):
        folder.mkdir()
        nodes.append(launch(folder, SCRIPT, "nodes", MASTER_PORT=port, NODE_RANK=str(rank), TMPDIR=str(folder)))
    try:
        for rank, (node, folder) in enumerate(zip(nodes, folders, strict=True)):
            output_of(node, folder)
            found = torch.load(folder / f"rank{rank}.pt")["main job"]
            assert ("csv" in found) == (rank == 0)
            torch.testing.assert_close(
                found, {key: one_process["main job"][key] for key in found}, rtol=1e-4, atol=1e-5
            )
    finally:
        for node in nodes:
            node.kill()


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_a_process_waits_for_gloos_threads_before_it_ends(strategy, tmp_path):
    output_of(launch(tmp_path, SCRIPT.with_name("late_thread.py"), strategy), tmp_path)
    assert (tmp_path / "thread ended").exists()
    assert (tmp_path / "rank 0 had its group").exists()
    assert len((tmp_path / "intervals.csv").read_text().splitlines()) == 1 + len(NEW)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_pass_with_several_threads_does_not_hang_a_later_fork(tmp_path):
    code = """
import torch, toys
from lightning_compass import CompassCallback
torch.set_num_threads(1)
cases, model, compass = toys.lesions(16, size=96), toys.Model(), CompassCallback(toys.LAYER)
torch.set_num_threads(2)
compass.fit_directions(model, toys.loader(cases))
toys.trainer(compass, devices=2, strategy="ddp_fork").validate(model, toys.loader(cases), verbose=False)
print(len(compass.scores["area"].truth))
"""
    assert output_of(launch(tmp_path, "-c", code, OMP_NUM_THREADS="2"), tmp_path).strip() == "16"


@pytest.mark.slow
def test_the_workflow_on_an_emulated_device_whose_transfers_do_not_grow(tmp_path):
    counts = json.loads(output_of(launch(tmp_path, SCRIPT.with_name("device_jobs.py")), tmp_path).splitlines()[-1])
    assert len(counts) == 2
    for usual, *larger in counts.values():
        assert larger == [usual] * 3


@pytest.mark.gpu
@pytest.mark.skipif(not (torch.cuda.is_available() or torch.backends.mps.is_available()), reason="needs a GPU")
@pytest.mark.filterwarnings("ignore::lightning_compass.CompassWarning")
def test_the_workflow_on_a_real_gpu(monkeypatch, request):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    import device_jobs

    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    request.addfinalizer(lambda: torch.use_deterministic_algorithms(False))
    device_jobs.check_metrics(torch.device("cuda" if torch.cuda.is_available() else "mps"))
    device_jobs.check_pictures(lambda: {"accelerator": "gpu", "deterministic": True})
    for job in device_jobs.JOBS:
        device_jobs.check_workflow(job, lambda: {"accelerator": "gpu", "deterministic": True})

"""The guard binds our runs and the jobs that they hand out, and nothing else."""

import asyncio
import functools
import gc
import multiprocessing.pool
import queue
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from stepping import STEPS, Stepping
from toys import CALIBRATION, NEW, Model, assert_same, calibrated, is_ours, patches_left, predicted, tolerating

from lightning_compass import CompassWarning, is_measuring
from lightning_compass.model.isolation.binding import WriteStopped
from lightning_compass.model.isolation.guard import WriteGuard

WRITERS = {
    "Python's": lambda name: Path(name).write_text("mask"),
    "compiled": lambda name: torch.save(torch.ones(1), name),
}
writers = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)


def only_predicting(step):
    model = Stepping(step)
    model.validation_step = lambda batch, batch_idx: None
    return model


class Library:
    """Like fsspec and zarr, it starts one thread with an event loop when it is first used."""

    def __init__(self, wraps_the_loop):
        self.wraps_the_loop = wraps_the_loop

    @functools.cached_property
    def loop(self):
        loop = asyncio.new_event_loop()
        self.thread = threading.Thread(target=(lambda: loop.run_forever()) if self.wraps_the_loop else loop.run_forever)
        self.thread.start()
        return loop

    def call(self, function, *args, way="in the loop"):
        async def job():
            await asyncio.sleep(0.001)
            if way == "in the loop":
                return function(*args)
            return await self.loop.run_in_executor(None, function, *args)

        return asyncio.run_coroutine_threadsafe(job(), self.loop).result(20)

    def close(self):
        self.loop.call_soon_threadsafe(self.loop.stop)
        self.thread.join(20)
        self.loop.close()


@pytest.fixture(params=[False, True], ids=["the loop as target", "a function as target"])
def library(request):
    made = Library(request.param)
    yield made
    made.close()


ways = pytest.mark.parametrize("way", ["in the loop", "in its pool"])


@ways
@writers
def test_a_real_prediction_writes_through_a_librarys_thread_that_our_run_started(library, write, way):
    def step(module, image, batch):
        if not library.call(is_measuring, way=way):
            library.call(write, f"{len(image)}.mask", way=way)
        return module(image) > 0

    compass = calibrated(model := only_predicting(step))
    assert (library.thread.is_alive(), list(Path().iterdir())) == (True, [])
    assert_same(predicted(compass, model), predicted(calibrated(Model()), Model()))
    assert sorted(path.name for path in Path().iterdir()) == ["5.mask", "8.mask"]


@pytest.mark.parametrize("is_older", [False, True], ids=["started in the run", "started before"])
@ways
@writers
def test_our_job_is_stopped_on_a_librarys_thread_which_lives_on(library, write, way, is_older):
    if is_older:
        library.call(int, way=way)
    guard = WriteGuard()
    with pytest.raises(WriteStopped):
        guard.run(lambda: library.call(write, "ours", way=way))
    library.call(write, "theirs", way=way)
    assert (guard.stopped, [path.name for path in Path().iterdir()]) == (["write ours"], ["theirs"])


@writers
def test_an_older_pool_computes_for_our_run_but_does_not_write(write):
    guard, is_added = WriteGuard(), threading.Event()

    def write_when_done():
        pool.submit(is_added.wait, 20).add_done_callback(lambda _: write("from a callback"))
        is_added.set()
        return pool.submit(is_measuring).result(20)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        assert guard.run(write_when_done)
        with pytest.raises(WriteStopped):
            guard.run(lambda: pool.submit(write, "from a job").result(20))
        assert pool.submit(lambda: (is_measuring(), sys.getprofile(), write("theirs"))).result(20)[:2] == (False, None)
    assert guard.stopped == ["write from a callback", "write from a job"]
    assert [path.name for path in Path().iterdir()] == ["theirs"]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_job_that_cannot_be_followed_is_not_handed_out():
    with ProcessPoolExecutor(1) as processes, multiprocessing.pool.ThreadPool(1) as threads:
        processes.submit(int).result()
        for hand_out in (lambda: processes.submit(np.save, "a.npy", 1), lambda: threads.apply(np.save, ("b.npy", 1))):
            with pytest.raises(WriteStopped, match="hand a job to a pool"):
                WriteGuard().run(hand_out)
    assert list(Path().iterdir()) == []


class Saver:
    """A lasting worker that takes jobs from a queue, and so cannot be told whose they are."""

    def __init__(self, is_in_a_pool=False):
        self.jobs, self.errors, self.is_in_a_pool, self.end = queue.Queue(), [], is_in_a_pool, None

    def start(self):
        if self.end is None and self.is_in_a_pool:
            (pool := ThreadPoolExecutor(1)).submit(self.work)
            self.end = pool.shutdown
        elif self.end is None:
            (thread := threading.Thread(target=self.work)).start()
            self.end = thread.join

    def stop(self):
        self.jobs.put(None)
        self.end()

    def work(self):
        while (job := self.jobs.get()) is not None:
            try:
                job()
            except OSError as error:
                self.errors.append(error)
            finally:
                self.jobs.task_done()

    def do(self, job):
        self.jobs.put(job)
        self.jobs.join()


@pytest.mark.parametrize("is_in_a_pool", [False, True])
@writers
def test_a_lasting_worker_that_our_run_started_is_stopped_aloud(write, is_in_a_pool):
    saver = Saver(is_in_a_pool)

    def step(module, image, batch):
        saver.start()
        saver.do(lambda: None if is_measuring() else write("mask"))
        return module(image) > 0

    compass = calibrated(model := only_predicting(step))
    with pytest.warns(CompassWarning, match="about to write mask.*its file is missing.*__init__"):
        predicted(compass, model)
    saver.stop()
    assert {type(error) for error in saver.errors} == {PermissionError}
    assert not Path("mask").exists()


def test_a_thread_that_a_stop_ends_is_named_in_a_warning():
    def step(module, image, batch):
        mask = module(image) > 0
        saver.start()
        saver.do(lambda: torch.save(mask, "mask.pt"))
        return mask

    saver = Saver()
    with pytest.warns(CompassWarning, match="about to write mask.pt") as caught:
        calibrated(only_predicting(step))
    assert any("If it was meant to last" in str(warning.message) for warning in caught)
    assert not Path("mask.pt").exists()


@pytest.mark.parametrize("response", ["linear", "endpoint"])
def test_a_short_thread_that_outlives_its_run_and_asks_raises_no_alarm(response):
    def save_soon(name):
        time.sleep(0.05)
        if not is_measuring():
            Path(name).touch()

    def step(module, image, batch):
        mask = STEPS["largest in scipy"][0](module, image, batch)
        threads.append(threading.Thread(target=save_soon, args=[f"{len(threads)}.mask"]))
        threads[-1].start()
        return mask

    threads = []
    with tolerating():
        predicted(calibrated(model := only_predicting(step), CALIBRATION[:9], response=response), model, NEW[:2])
    for thread in threads:
        thread.join(20)
    assert len(list(Path().iterdir())) == 1 < len(threads)


def test_a_worker_that_our_run_leaves_running_in_a_real_prediction_is_named():
    saver, guard = Saver(), WriteGuard(is_predicting=True)
    guard.awaits_first_prediction = False
    guard.run(saver.start)
    saver.do(is_measuring)
    with pytest.warns(CompassWarning, match="still running"):
        guard.close()
    saver.stop()


@pytest.mark.parametrize("start", [lambda job: threading.Thread(target=job).start(), ThreadPoolExecutor(1).submit])
def test_a_run_does_not_wait_for_ever_for_a_job_that_was_stopped(start):
    def step():
        results = queue.Queue()
        start(lambda: results.put(torch.save(1, "mask.pt")))
        return results.get()

    with pytest.raises(WriteStopped, match="write mask"):
        WriteGuard().run(step)


def test_the_initializer_of_an_older_pool_is_not_set_off():
    with ThreadPoolExecutor(1, initializer=Path("worker.log").touch) as pool:
        with pytest.raises(WriteStopped, match="initializer"):
            WriteGuard().run(lambda: pool.submit(int))
        assert not Path("worker.log").exists()
        pool.submit(int).result(20)
        assert WriteGuard().run(lambda: pool.submit(is_measuring).result(20))


@pytest.mark.usefixtures("_default_ctrl_c")
def test_nothing_is_patched_once_our_runs_are_over_though_a_thread_of_theirs_lives():
    saver, seen, start = Saver(), set(), threading.Thread.start

    def step(module, image, batch):
        saver.start()
        seen.update(patches_left(module))
        return module(image) > 0

    imwrite = cv2.imwrite
    compass = calibrated(model := only_predicting(step))
    assert {"Module._call_impl", "Steps.forward", "the profile function", "cv2.imwrite", "the tracer"} <= seen
    assert "Ctrl-C's handler" in seen
    assert (patches_left(model), cv2.imwrite, threading.Thread.start) == ([], imwrite, start)
    saver.stop()
    predicted(compass, model, NEW[:2])
    assert not any(map(is_ours, gc.callbacks))


def test_a_signals_handler_may_write_during_our_run():
    before = signal.signal(signal.SIGTERM, lambda *_: torch.save(is_measuring(), "checkpoint.pt"))
    guard = WriteGuard()
    try:
        with suppress(WriteStopped):
            guard.run(lambda: signal.raise_signal(signal.SIGTERM))
    finally:
        signal.signal(signal.SIGTERM, before)
    assert (guard.stopped, torch.load("checkpoint.pt")) == ([], False)

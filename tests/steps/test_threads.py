"""The guard binds our runs and the jobs that they hand out, and nothing else."""

import asyncio
import functools
import gc
import multiprocessing.pool
import queue
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from stepping import Stepping
from toys import NEW, Model, assert_same, calibrated, is_ours, patches_left, predicted

from lightning_compass import CompassWarning, is_measuring
from lightning_compass.isolation.binding import WriteStopped
from lightning_compass.isolation.guard import WriteGuard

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
    """A lasting thread that takes jobs from a queue, and so cannot be told whose they are."""

    def __init__(self):
        self.jobs, self.errors, self.thread = queue.Queue(), [], None

    def start(self):
        if self.thread is None:
            self.thread = threading.Thread(target=self.work)
            self.thread.start()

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


@writers
def test_a_lasting_thread_that_our_run_started_is_stopped_aloud(write):
    saver = Saver()

    def step(module, image, batch):
        saver.start()
        saver.do(lambda: None if is_measuring() else write("mask"))
        return module(image) > 0

    compass = calibrated(model := only_predicting(step))
    with pytest.warns(CompassWarning, match="about to write mask.*its file is missing.*__init__"):
        predicted(compass, model)
    saver.jobs.put(None)
    saver.thread.join(20)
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


@writers
def test_a_job_that_outlives_its_loop_is_still_ours(write):
    guard, may_go_on = WriteGuard(is_alone=True), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        asking = guard.run(lambda: pool.submit(lambda: may_go_on.wait(20) and is_measuring()))
        writing = guard.run(lambda: pool.submit(write, "late"))
        guard.close()
        with pytest.warns(CompassWarning, match="about to write late"):
            assert (may_go_on.set(), asking.result(20), type(writing.exception(20))) == (None, True, PermissionError)
    assert not Path("late").exists()


def test_nothing_is_patched_once_our_runs_are_over_though_a_thread_of_theirs_lives():
    saver, seen, start = Saver(), set(), threading.Thread.start

    def step(module, image, batch):
        saver.start()
        seen.update(patches_left(module))
        return module(image) > 0

    imwrite = cv2.imwrite
    compass = calibrated(model := only_predicting(step))
    assert {"Module._call_impl", "Steps.forward", "the profile function", "cv2.imwrite", "the tracer"} <= seen
    assert ("Ctrl-C's handler" in seen) == (threading.current_thread() is threading.main_thread())
    assert (patches_left(model), cv2.imwrite, threading.Thread.start) == ([], imwrite, start)
    saver.jobs.put(None)
    saver.thread.join(20)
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

"""Times as ratios within one process, and peak memory."""

import statistics
import time
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from lightning import Callback
from torch.profiler import ProfilerActivity, profile

Run = Callable[[], Any]


def seconds(run: Run) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def time_ratios(baseline: Run, runs: list[Run], repeats: int) -> list[str]:
    """Each run is set against the baselines just before and after it, since a shared machine's speed drifts."""
    ratios: list[list[float]] = [[] for _ in runs]
    before = seconds(baseline)
    for _ in range(repeats):
        for run, found in zip(runs, ratios, strict=True):
            own, after = seconds(run), seconds(baseline)
            found.append(2 * own / (before + after))
            before = after
    return [median_and_quartiles(each) for each in ratios]


def median_and_quartiles(ratios: Iterable[float]) -> str:
    return "{:.2f} ({:.2f} to {:.2f})".format(*np.quantile(list(ratios), [0.5, 0.25, 0.75]))


def peak_bytes(run: Run) -> int:
    """The most tensor memory held at once, which is what fills a GPU. It leaves out the weights and the data set."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        run()
    events = (each for each in profiler.profiler.kineto_results.events() if each.name() == "[memory]")
    changes = [each.nbytes() for each in sorted(events, key=lambda each: each.start_ns())]
    return int(torch.tensor(changes).cumsum(0).max())


class Stopwatch(Callback):
    """Placed after the callback under test, it splits a fit into its steps and its end."""

    def on_train_start(self, *_: Any) -> None:
        self.start = time.perf_counter()
        self.marks = [self.start]

    def on_train_batch_end(self, *_: Any) -> None:
        self.marks.append(time.perf_counter())

    def on_train_end(self, *_: Any) -> None:
        self.epoch = time.perf_counter() - self.start
        self.step = statistics.median(after - before for before, after in pairwise(self.marks))

    def on_fit_end(self, *_: Any) -> None:
        self.end = time.perf_counter() - self.start - self.epoch

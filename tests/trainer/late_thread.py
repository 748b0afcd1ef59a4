"""Predicts in two processes, and ends while one of Gloo's threads still has work to do in Python.

On a busy machine that happens by chance, when a thread is late to free the tensors of the last exchange.
"""

import atexit
import sys
import threading
import time
import warnings
from pathlib import Path

import torch
import torch.distributed as dist
from lightning.pytorch import Callback
from toys import CALIBRATION, NEW, Model, loader, trained_net, trainer

from lightning_compass import CompassCallback, IntervalWriter


class LateThread(Callback):
    def teardown(self, trainer, pl_module, stage):
        if stage != "predict":
            return
        has_started = threading.Event()

        def linger(_):
            has_started.set()
            for _ in range(50):
                time.sleep(0.02)
            Path("thread ended").touch()

        if trainer.is_global_zero:
            dist.all_reduce(torch.zeros(1), async_op=True).get_future().then(linger)
            Path("thread is set").touch()
            has_started.wait()
        else:
            # An exchange that was over already would run `linger` on the main thread.
            while not Path("thread is set").exists():
                time.sleep(0.01)
            dist.all_reduce(torch.zeros(1))


@atexit.register
def users_own_exit_hook():
    if dist.is_initialized():
        Path(f"rank {dist.get_rank()} had its group").touch()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    model = Model(trained_net())
    run = trainer(CompassCallback(), IntervalWriter("intervals.csv"), LateThread(), devices=2, strategy=sys.argv[1])
    run.validate(model, loader(CALIBRATION), verbose=False)
    run.predict(model, loader(NEW), return_predictions=False)

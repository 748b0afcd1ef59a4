"""Going through a loader outside Lightning's loops, as those would, and leaving no trace."""

import itertools
import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
import torch.distributed as dist
from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch.utilities.seed import isolate_rng
from torch import nn
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
)
from tqdm.auto import tqdm

from lightning_compass.inputs.batches import Batch
from lightning_compass.network.patching import own_pass


class LoaderPass:
    """Uses the device, precision and progress bar setting of the module's Trainer, if it has had one."""

    def __init__(self, module: nn.Module) -> None:
        if not isinstance(module, nn.Module):
            raise TypeError(f"Expected the model first and the loader second, but got a {type(module).__name__} first.")
        self.module = module = getattr(module, "_orig_mod", module)
        self._trainer = getattr(module, "_trainer", None)
        self._home = next(itertools.chain(module.parameters(), module.buffers()), torch.empty(0)).device
        is_moved_back = self._trainer is not None and self._home.type == "cpu"
        self._device = self._trainer.strategy.root_device if self._trainer and is_moved_back else self._home

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        modes = [(each, each.training) for each in self.module.modules()]
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
            stack.enter_context(isolate_rng(include_cuda=torch.cuda.is_initialized()))
            stack.enter_context(own_pass())
            try:
                self.module.to(self._device).eval()
                yield
            finally:
                self.module.to(self._home)
                for each, was_training in modes:
                    each.training = was_training

    def autocast(self) -> AbstractContextManager[Any]:
        return nullcontext() if self._trainer is None else self._trainer.precision_plugin.forward_context()

    def batches(self, loader: Iterable[Any], description: str) -> Iterator[Batch]:
        bar = getattr(self._trainer, "progress_bar_callback", None)
        is_shown = (
            bar is not None and getattr(bar, "is_enabled", True) and getattr(self._trainer, "is_global_zero", True)
        )
        for loaded in tqdm(loader, desc=f"COMPASS {description}", disable=not is_shown, leave=False):
            values = loaded if self._trainer is None else self._trainer.precision_plugin.convert_input(loaded)
            module: Any = self.module
            if hasattr(module, "_apply_batch_transfer_handler"):
                values = module._apply_batch_transfer_handler(module._on_before_batch_transfer(values), self._device)
            else:
                values = move_data_to_device(values, self._device)
            yield Batch(values, loaded)


class TrainingSample:
    """At most ``limit`` training cases, shared between the ranks.

    For a plain ``DataLoader`` they are the same cases whatever its shuffling and the number of processes.
    """

    def __init__(self, loader: Any, limit: int, is_shared: bool, batch_limit: float = math.inf) -> None:
        if not isinstance(limit, int) or limit < 1:
            raise ValueError(f"max_samples={limit!r} must be a whole number of at least 1.")
        rank, ranks = (dist.get_rank(), dist.get_world_size()) if is_shared else (0, 1)
        self.is_shared, self._limit, self._rank, self._ranks = is_shared, limit, rank, ranks
        self._loader, self._batch_limit = loader, batch_limit
        if (pool := drawn_indices(loader)) is not None:
            size = loader.batch_sampler.batch_size
            pool = pool[: int(batch_limit) * size * ranks] if batch_limit < len(loader) else pool
            order = torch.randperm(len(pool), generator=torch.Generator().manual_seed(0))[:limit].tolist()
            own = [pool[index] for index in order][rank::ranks]
            self._batch_limit = math.inf
            self._loader = DataLoader(
                loader.dataset,
                batch_sampler=[own[start : start + size] for start in range(0, len(own), size)],
                collate_fn=loader.collate_fn,
                num_workers=loader.num_workers,
                worker_init_fn=loader.worker_init_fn,
                multiprocessing_context=loader.multiprocessing_context,
            )

    def batches(self, loop: LoaderPass, description: str, cases: float = math.inf) -> Iterator[Batch]:
        """This rank's share of the first ``cases`` cases."""
        if not (left := len(range(self._rank, int(min(cases, self._limit)), self._ranks))):
            return
        for count, batch in enumerate(loop.batches(self._loader, description), start=1):
            yield batch if len(batch) <= left else batch.rows(slice(left))
            left -= len(batch)
            if left <= 0 or count >= self._batch_limit:
                return


def drawn_indices(loader: Any) -> list[int] | None:
    """The part of the data set that a loader draws from, if that is certain: the rest may be calibration data."""
    if (
        getattr(type(loader), "__iter__", None) is not DataLoader.__iter__
        or type(loader.batch_sampler) is not BatchSampler
    ):
        return None
    sampler: Any = loader.batch_sampler.sampler
    sampler = getattr(getattr(sampler, "dataset", None), "_sampler", sampler)  # Lightning's DistributedSamplerWrapper
    if type(sampler) is SubsetRandomSampler:
        return [int(index) for index in sampler.indices]
    if type(sampler) in (SequentialSampler, RandomSampler, DistributedSampler):
        source: Any = sampler.dataset if type(sampler) is DistributedSampler else sampler.data_source
        return list(range(len(source)))
    return None

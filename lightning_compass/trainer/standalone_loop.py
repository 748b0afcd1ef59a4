"""Going through a loader or a DataModule outside Lightning's loops, as those would, and leaving no trace."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch import Trainer
from torch import nn
from torch.utils.data import DataLoader

from lightning_compass._fatal import chaining_to, raise_if_fatal
from lightning_compass._progress import with_progress
from lightning_compass.model.guards.leakage import find_drawn_indices
from lightning_compass.model.host import (
    BATCH_HOOK,
    START_HOOKS,
    Model,
    call_with_indices,
    find_user_hook,
    is_datamodule,
)
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.trees import leaves
from lightning_compass.model.isolation.binding import measuring
from lightning_compass.model.network.layers import all_modules
from lightning_compass.model.network.process_wide import shared
from lightning_compass.model.randomness import find_devices, restoring_random_streams
from lightning_compass.problems import warn
from lightning_compass.settings import Settings
from lightning_compass.trainer.devices import TrainerDevice, choose_device, find_home_device, release_threads
from lightning_compass.trainer.hosting import at_stage, build_host, find_preparing_datamodule, substitute
from lightning_compass.trainer.ranks import gather

_END_HOOKS = ("on_predict_epoch_end", "on_predict_end")
_STAGE_OF_SPLIT = {"train": "fit", "val": "validate", "test": "test", "predict": "predict"}


class StandaloneLoop:
    """Uses the device, precision, hooks and progress bar setting of the module's Trainer, if it has had one.

    Args:
        step: The step whose stage hooks will see.
        is_predicting: It is a real prediction, which runs on the module itself, between its hooks.
        placement: That of the callback's Trainer, for a module that has had none.
    """

    def __init__(
        self,
        module: nn.Module,
        step: str,
        settings: Settings,
        placement: TrainerDevice | None = None,
        is_predicting: bool = False,
    ) -> None:
        if not isinstance(module, nn.Module):
            raise TypeError(f"Expected the model first and the loader second, but got a {type(module).__name__} first.")
        self.module = module = getattr(module, "_orig_mod", module)
        self._trainer, self._step = getattr(module, "_trainer", None), step
        self._datamodule = getattr(self._trainer, "datamodule", None)
        self.model = Model(module, build_host(self._trainer, step, settings, is_predicting))
        self._copier: Any = None
        self._hook_errors: list[Exception] = []
        self._borrowed: Trainer | None = None
        self._home, self._device = find_home_device(module), choose_device(module, self._trainer, placement)

    def loaders(self, data: Any, *splits: str, is_optional: bool = False) -> list[Any]:
        """``data`` itself, or from a DataModule the loaders of the first split that it has."""
        if not is_datamodule(data):
            is_several = isinstance(data, list | tuple | dict) and all(
                isinstance(each, DataLoader) for each in leaves(data)
            )
            return leaves(data) if is_several and data else [data]
        self._datamodule = data
        for split in splits:
            if (make := find_user_hook(data, f"{split}_dataloader")) is not None:
                with self._attached():
                    if not is_optional:  # an optional split follows one that has set the DataModule up
                        data.prepare_data()
                        data.setup(_STAGE_OF_SPLIT[split])
                    return leaves(make())
        if is_optional:
            return []
        raise ValueError(f"{type(data).__name__} has no {splits[0]}_dataloader. Add it, or pass a loader.")

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
            stack.callback(release_threads)
            stack.enter_context(shared(self.module, self._in_evaluation_mode))
            stack.callback(self._free_copy)
            if self.model.host.is_predicting:
                stack.enter_context(chaining_to(self._hook_errors))
                stack.enter_context(self._predicting())
            else:
                stack.enter_context(restoring_random_streams(find_devices(self.module)))
            yield

    def _free_copy(self) -> None:
        if self._copier is not None:
            from lightning_compass.model.automatic import collect_leftovers

            collect_leftovers(self._copier.forget())
            self._copier = None

    @contextmanager
    def _in_evaluation_mode(self) -> Iterator[None]:
        """The module itself, and not only its copy, since a closure may call it."""
        modes = [(each, each.training) for each in all_modules(self.module)]
        is_moved = self._device != self._home
        try:
            self.module.to(self._device) if is_moved else None
            self.module.eval() if any(was_training for _, was_training in modes) else None
            yield
        finally:
            self.module.to(self._home) if is_moved else None
            for each, was_training in modes:
                vars(each)["training"] = was_training

    @contextmanager
    def _predicting(self) -> Iterator[None]:
        trainer = self._trainer
        with nullcontext() if trainer is None else shared(trainer, partial(at_stage, trainer, self._step)):
            for name in START_HOOKS:
                self._run_hook(name, find_user_hook(self.module, name))
            yield
            for name in _END_HOOKS:
                self._run_hook(name, find_user_hook(self.module, name))

    def _run_hook(self, name: str, hook: Callable[[], Any] | None) -> None:
        """It was written for a Trainer's loop, and may need one."""
        try:
            hook() if hook is not None else None
        except Exception as error:
            raise_if_fatal(error)
            self._hook_errors.append(error)
            warn(f"{name} failed outside a Trainer's loop ({type(error).__name__}: {error}). Use trainer.predict.")

    def batches(self, loader: Iterable[Any], description: str, index: int = 0) -> Iterator[Batch]:
        trainer, host = self._trainer, self.model.host
        bar = getattr(trainer, "progress_bar_callback", None)
        is_shown = trainer is None or (bar is not None and getattr(bar, "is_enabled", True) and trainer.is_global_zero)
        is_shown &= not (isinstance(loader, list) and len(loader) == 1)  # as in serving
        for number, loaded in enumerate(with_progress(loader, description) if is_shown else loader):
            values = loaded if trainer is None else trainer.precision_plugin.convert_input(loaded)
            host.batch_index, host.loader_index = number, index
            with self._attached():
                batch = host.batch_type(self._transferred(values, index), loaded)
                host.prepared_by = host.prepared_by if number else find_preparing_datamodule(self._datamodule, batch)
            if host.is_predicting and (hook := find_user_hook(self.module, BATCH_HOOK)) is not None:
                batch = batch.snapshot()
                self._run_hook(BATCH_HOOK, partial(call_with_indices, hook, host, batch.values))
            yield batch

    def _transferred(self, values: Any, index: int) -> Any:
        """Each hook is the DataModule's if that overrides it, and else the module's."""
        before, move, after = map(
            self._transfer_hook, ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
        )
        with nullcontext() if self.model.host.is_predicting else measuring():
            values = before(values, index) if before else values
            values = move(values, self._device, index) if move else move_data_to_device(values, self._device)
            return after(values, index) if after else values

    def _transfer_hook(self, name: str) -> Callable[..., Any] | None:
        """In the automatic route's own passes it is that of a copy, which has the stage that the original has now."""
        hook = find_user_hook(self._datamodule, name) or find_user_hook(self.module, name)
        if hook is None or self.model.host.is_predicting or self.model.host.has_segment:
            return hook

        from lightning_compass.model.automatic import Copier

        self._copier = self._copier or Copier(self.module, substitute)
        return self._copier(hook)

    @contextmanager
    def _attached(self) -> Iterator[None]:
        """Hooks ask their Trainer for the stage, so a DataModule that has none borrows one."""
        datamodule = self._datamodule
        with ExitStack() as stack:
            trainer = self._trainer or getattr(datamodule, "trainer", None)
            if datamodule is not None:
                trainer = trainer or self._stand_in()
                stack.callback(setattr, datamodule, "trainer", datamodule.trainer)
                datamodule.trainer = trainer
            if trainer is not None:
                stack.enter_context(shared(trainer, partial(at_stage, trainer, self._step)))
            yield

    def _stand_in(self) -> Trainer:
        if self._borrowed is None:
            disabled = logging.root.manager.disable
            logging.disable(max(disabled, logging.WARNING))  # it announces its devices, which are not the ones used
            try:
                self._borrowed = Trainer(accelerator="cpu", devices=1, logger=False, enable_checkpointing=False)
            finally:
                logging.disable(disabled)
        return self._borrowed


class LoaderSample:
    """At most ``limit`` cases, shared between the ranks.

    For a plain ``DataLoader`` they are the same cases whatever its shuffling and the number of processes.
    """

    def __init__(
        self, source: StandaloneLoop, loader: Any, limit: int, is_shared: bool, batch_limit: float = math.inf
    ) -> None:
        if not isinstance(limit, int) or limit < 1:
            raise ValueError(f"max_samples={limit!r} must be a whole number of at least 1.")
        self.rank, self.ranks = (dist.get_rank(), dist.get_world_size()) if is_shared else (0, 1)
        self._source, self._is_shared, self._limit = source, is_shared, limit
        self._loader, self._batch_limit = loader, batch_limit
        self._own_items: list[int] | None = None
        self.size: int | None = None
        self.is_complete = False
        if (pool := find_drawn_indices(loader)) is not None:
            batch_size, everything = loader.batch_sampler.batch_size, len(pool)
            pool = pool[: int(batch_limit) * batch_size * self.ranks] if batch_limit < len(loader) else pool
            order = torch.randperm(len(pool), generator=torch.Generator().manual_seed(0))[:limit].tolist()
            self._own_items = [pool[index] for index in order][self.rank :: self.ranks]
            self.size, self.is_complete, self._batch_limit = len(order), len(order) == everything, math.inf

    def batches(self, description: str, cases: float = math.inf) -> Iterator[Batch]:
        """This rank's share of the first ``cases`` cases. Under ``segment=`` the last batch may go beyond that."""
        if not (left := len(range(self.rank, int(min(cases, self._limit)), self.ranks))):
            return
        loader = self._loader if self._own_items is None else self._loader_of(self._own_items[:left])
        for count, whole in enumerate(self._source.batches(loader, description), start=1):
            batch = whole.at_most(left)
            yield batch
            left -= len(batch)  # which under segment= is known only now
            if left <= 0 or count >= self._batch_limit:
                return

    def _loader_of(self, items: list[int]) -> DataLoader[Any]:
        loader, size = self._loader, self._loader.batch_sampler.batch_size
        return DataLoader(
            loader.dataset,
            batch_sampler=[items[start : start + size] for start in range(0, len(items), size)],
            collate_fn=loader.collate_fn,
            num_workers=loader.num_workers,
            worker_init_fn=loader.worker_init_fn,
            multiprocessing_context=loader.multiprocessing_context,
        )

    def gather(self, value: Any) -> list[Any]:
        return gather(value, self._is_shared)

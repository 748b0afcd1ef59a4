"""Going through a loader or a DataModule outside Lightning's loops, as those would, and leaving no trace.

``compass.calibrate``, ``compass.predict`` and the end of ``fit`` have no Trainer loop to ride on. A `StandaloneLoop`
does that loop's chores for them: the device, evaluation mode, the precision, and the hooks that prepare a batch.
"""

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
    """One pass over a module's data. It takes its settings from the module's Trainer, if the module has had one.

    Args:
        module: The user's module.
        step: The step whose stage hooks will see.
        settings: The callback's arguments.
        trainer_device: That of the callback's Trainer, for a module that has had none.
        is_predicting: It is a real prediction, which runs on the module itself, between its hooks.

    Attributes:
        module: The module, without any wrapper of ``torch.compile``.
        model: The same with its `Host`.
    """

    def __init__(
        self,
        module: nn.Module,
        step: str,
        settings: Settings,
        trainer_device: TrainerDevice | None = None,
        is_predicting: bool = False,
    ) -> None:
        if not isinstance(module, nn.Module):
            raise TypeError(f"Expected the model first and the loader second, but got a {type(module).__name__} first.")
        self.module = module = getattr(module, "_orig_mod", module)
        self._trainer = getattr(module, "_trainer", None)
        self._step = step
        self._datamodule = getattr(self._trainer, "datamodule", None)
        self.model = Model(module, build_host(self._trainer, step, settings, is_predicting))
        self._copier: Any = None
        self._hook_errors: list[Exception] = []
        self._borrowed: Trainer | None = None
        self._home = find_home_device(module)
        self._device = choose_device(module, self._trainer, trainer_device)

    def find_loaders(self, data: Any, *splits: str, is_optional: bool = False) -> list[Any]:
        """Return the loaders in ``data``: one, several, or a DataModule's.

        Args:
            data: What the user passed.
            splits: Such as ``"val"``. A DataModule gives the loaders of the first that it has.
            is_optional: A DataModule may have none of them. It has been set up for another split already.
        """
        if not is_datamodule(data):
            # A list may also be a loader itself, whose entries are batches.
            is_container = isinstance(data, list | tuple | dict) and bool(data)
            if is_container and all(isinstance(entry, DataLoader) for entry in leaves(data)):
                return leaves(data)
            return [data]

        self._datamodule = data
        for split in splits:
            make_loaders = find_user_hook(data, f"{split}_dataloader")
            if make_loaders is None:
                continue
            with self._attached():
                if not is_optional:
                    data.prepare_data()
                    data.setup(_STAGE_OF_SPLIT[split])
                return leaves(make_loaders())
        if is_optional:
            return []
        raise ValueError(f"{type(data).__name__} has no {splits[0]}_dataloader. Add it, or pass a loader.")

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Surround the pass.

        The module's device and modes are restored afterwards, and but for a real prediction so are the
        random streams.
        """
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
        """Put the module itself in evaluation mode, and not only its copy, since a closure may call it."""
        modes = [(submodule, submodule.training) for submodule in all_modules(self.module)]
        is_moved = self._device != self._home
        try:
            if is_moved:
                self.module.to(self._device)
            if any(was_training for _, was_training in modes):
                self.module.eval()
            yield
        finally:
            if is_moved:
                self.module.to(self._home)
            for submodule, was_training in modes:
                vars(submodule)["training"] = was_training  # train() would also set the children's modes

    @contextmanager
    def _predicting(self) -> Iterator[None]:
        """Run the module's hooks for the start and the end of a prediction, at that stage."""
        trainer = self._trainer
        with nullcontext() if trainer is None else shared(trainer, partial(at_stage, trainer, self._step)):
            for name in START_HOOKS:
                self._run_hook(name, find_user_hook(self.module, name))
            yield
            for name in _END_HOOKS:
                self._run_hook(name, find_user_hook(self.module, name))

    def _run_hook(self, name: str, hook: Callable[[], Any] | None) -> None:
        """Run a hook if there is one. It was written for a Trainer's loop and may need one, so a failure only warns."""
        if hook is None:
            return
        try:
            hook()
        except Exception as error:
            raise_if_fatal(error)
            self._hook_errors.append(error)
            warn(f"{name} failed outside a Trainer's loop ({type(error).__name__}: {error}). Use trainer.predict.")

    def batches(self, loader: Iterable[Any], description: str, index: int = 0) -> Iterator[Batch]:
        """Yield the batches of the loader with this ``index``, prepared as Lightning would prepare them."""
        host = self.model.host
        if self._shows_progress(loader):
            loader = with_progress(loader, description)
        for number, loaded in enumerate(loader):
            values = loaded
            if self._trainer is not None:
                values = self._trainer.precision_plugin.convert_input(loaded)
            host.batch_index = number
            host.loader_index = index
            with self._attached():
                batch = host.batch_type(self._transfer(values, index), loaded)
                if number == 0:
                    host.prepared_by = find_preparing_datamodule(self._datamodule, batch)

            hook = find_user_hook(self.module, BATCH_HOOK) if host.is_predicting else None
            if hook is not None:
                batch = batch.snapshot()
                self._run_hook(BATCH_HOOK, partial(call_with_indices, hook, host, batch.values))
            yield batch

    def _shows_progress(self, loader: Iterable[Any]) -> bool:
        if isinstance(loader, list) and len(loader) == 1:  # as in serving
            return False
        if self._trainer is None:
            return True
        bar = getattr(self._trainer, "progress_bar_callback", None)
        return bar is not None and getattr(bar, "is_enabled", True) and self._trainer.is_global_zero

    def _transfer(self, values: Any, index: int) -> Any:
        """Move a batch to the device, through the user's three transfer hooks."""
        before = self._find_transfer_hook("on_before_batch_transfer")
        move = self._find_transfer_hook("transfer_batch_to_device")
        after = self._find_transfer_hook("on_after_batch_transfer")
        with nullcontext() if self.model.host.is_predicting else measuring():
            if before:
                values = before(values, index)
            values = move(values, self._device, index) if move else move_data_to_device(values, self._device)
            if after:
                values = after(values, index)
        return values

    def _find_transfer_hook(self, name: str) -> Callable[..., Any] | None:
        """Return the DataModule's hook of this name, or else the module's.

        In the automatic route's own passes it is the hook of a copy, which has the stage that the original has now.
        """
        hook = find_user_hook(self._datamodule, name) or find_user_hook(self.module, name)
        if hook is None or self.model.host.is_predicting or self.model.host.has_segment:
            return hook

        from lightning_compass.model.automatic import Copier

        self._copier = self._copier or Copier(self.module, substitute)
        return self._copier(hook)

    @contextmanager
    def _attached(self) -> Iterator[None]:
        """Give the DataModule a Trainer at this step's stage, since its hooks may ask for that.

        It may be a borrowed one.
        """
        datamodule = self._datamodule
        with ExitStack() as stack:
            trainer = self._trainer or getattr(datamodule, "trainer", None)
            if datamodule is not None:
                trainer = trainer or self._borrow_trainer()
                stack.callback(setattr, datamodule, "trainer", datamodule.trainer)
                datamodule.trainer = trainer
            if trainer is not None:
                stack.enter_context(shared(trainer, partial(at_stage, trainer, self._step)))
            yield

    def _borrow_trainer(self) -> Trainer:
        if self._borrowed is None:
            disabled = logging.root.manager.disable
            logging.disable(max(disabled, logging.WARNING))  # it announces its devices, which are not the ones used
            try:
                self._borrowed = Trainer(accelerator="cpu", devices=1, logger=False, enable_checkpointing=False)
            finally:
                logging.disable(disabled)
        return self._borrowed


class LoaderSample:
    """The `CaseSample` of a loader: at most ``limit`` cases, shared between the ranks.

    For a plain ``DataLoader`` they are the same cases whatever its shuffling and the number of processes. From any
    other loader they are the first that come.

    Args:
        loop: Prepares the batches.
        loader: The user's loader.
        limit: The most cases to take.
        is_shared: The ranks share the work.
        batch_limit: The Trainer's limit on each rank's batches.
    """

    def __init__(
        self, loop: StandaloneLoop, loader: Any, limit: int, is_shared: bool, batch_limit: float = math.inf
    ) -> None:
        if not isinstance(limit, int) or limit < 1:
            raise ValueError(f"max_samples={limit!r} must be a whole number of at least 1.")
        self.rank = dist.get_rank() if is_shared else 0
        self.ranks = dist.get_world_size() if is_shared else 1
        self.size: int | None = None
        self.is_complete = False
        self._loop = loop
        self._loader = loader
        self._is_shared = is_shared
        self._limit = limit
        self._batch_limit = batch_limit
        self._own_items: list[int] | None = None

        indices = find_drawn_indices(loader)
        if indices is not None:
            self._draw_items(indices)

    def batches(self, description: str, cases: float = math.inf) -> Iterator[Batch]:
        """Yield this rank's share of the first ``cases`` cases. Under ``segment=`` the last batch may go beyond it."""
        cases_left = len(range(self.rank, int(min(cases, self._limit)), self.ranks))
        if not cases_left:
            return
        loader = self._loader
        if self._own_items is not None:
            loader = self._build_loader(self._own_items[:cases_left])
        for count, whole in enumerate(self._loop.batches(loader, description), start=1):
            batch = whole.at_most(cases_left)
            yield batch
            cases_left -= len(batch)  # which under segment= is known only now
            if cases_left <= 0 or count >= self._batch_limit:
                return

    def gather(self, value: Any) -> list[Any]:
        """Exchange this rank's value for every rank's."""
        return gather(value, self._is_shared)

    def _draw_items(self, indices: list[int]) -> None:
        """Draw the sample from these indices with a fixed seed, and deal it to the ranks."""
        pool = indices
        if self._batch_limit < len(self._loader):
            pool = indices[: int(self._batch_limit) * self._loader.batch_sampler.batch_size * self.ranks]
        self._batch_limit = math.inf  # the pool keeps to it
        order = torch.randperm(len(pool), generator=torch.Generator().manual_seed(0))[: self._limit].tolist()
        items = [pool[position] for position in order]
        self._own_items = items[self.rank :: self.ranks]
        self.size = len(items)
        self.is_complete = len(items) == len(indices)

    def _build_loader(self, items: list[int]) -> DataLoader[Any]:
        """Build a loader like the user's that gives just these items."""
        loader = self._loader
        size = loader.batch_sampler.batch_size
        return DataLoader(
            loader.dataset,
            batch_sampler=[items[start : start + size] for start in range(0, len(items), size)],
            collate_fn=loader.collate_fn,
            num_workers=loader.num_workers,
            worker_init_fn=loader.worker_init_fn,
            multiprocessing_context=loader.multiprocessing_context,
        )

"""Following a step's tensors from the network to what it returns, and catching the logits where they are binarised.

The `Tracer` is a ``TorchFunctionMode``: while it is active, torch hands it every operation. Before the operation it
works out the result's `Origin`, and keeps the logits if the operation is about to binarise them. Afterwards it enters
the result in the `OriginTable`. Start at `Tracer.__torch_function__`.

That method and what it calls run thousands of times for a scan. So cheap tests come first, and nothing is computed
before it is needed.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.maps import LOGITS, SIGMOID, SOFTMAX
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.network.unwatched import WatchingMode
from lightning_compass.model.tracing import operations
from lightning_compass.model.tracing.binarisations import Binarisation
from lightning_compass.model.tracing.operations import BINARISATION_WAYS, EXITS, QUERIES, run_with_gradient
from lightning_compass.model.tracing.origin_table import OriginTable
from lightning_compass.model.tracing.origins import (
    MIN_DISPLAY_SCALE,
    NO_INDICES,
    UNRELATED,
    WEIGHT,
    Origin,
    adds_nothing_new,
    collect_member_masks,
    combine_origins,
    derive_origin,
)
from lightning_compass.model.tracing.shared_data import stop_write_to_shared_array
from lightning_compass.model.tracing.storages import (
    CopyOnWrite,
    HeldTensor,
    StorageMap,
    find_written_tensor,
    get_storage,
)
from lightning_compass.store.recipe import ARGMAX, BELOW, EXIT

_WINDOW_OPERATIONS = frozenset(("__getitem__", "__setitem__", "add_"))
"""The three operations that ``buffer[window] += logits`` consists of."""
_VIEW_INDEX_TYPES = (slice, int, type(None), type(...))
"""Indexing by these gives a view, and no copy."""
_MIN_PIXELS_IN_2D_MAP = 64
"""A tensor of two axes with fewer elements is taken for a table, such as each case's class probabilities."""


class ReachedBinarisation(BaseException):
    """Ends one of our runs once it has given the logits, before the step's post-processing and saving.

    Raising is the only way to leave the user's code halfway. This is no ``Exception``, so that it passes any
    ``except Exception`` in the step.
    """


class Tracer(WatchingMode):
    """Follows the tensors of one run of a step.

    Args:
        batch: What the step gets.
        weights: The storages of the module's parameters (``True``) and of its buffers (``False``).
        is_multi_label: Whether channels are independent, which decides how a member of an ensemble is binarised.
        label: The batch's true mask, in a step that compares its prediction with it.
        keeps_gradient: Whether autograd is to record the step.

    Attributes:
        has_arrived: Says whether the run has gone far enough. Unless the runner sets it, the run goes to its end.
        origins: The origin of each tensor.
        copy_on_write: Keeps the logits that were caught safe from the rest of the step.
        binarisations: The binarisations so far, in order.
        is_asleep: While this is set, operations pass unseen.
        last_logits: The latest map of logits, or the latest network's whole output if that came later.
        last_mask: The origin of the latest mask, or `UNRELATED`.
        compared_logits: The first logits to meet the true mask, as in a loss, and their origin.
        compared_mask: The origin of the first predicted mask to meet the true one, as in a metric, or `UNRELATED`.
        has_read_label: Some operation or module has been given the true mask.
        has_label_in_logits: Logits were made after that, and before any were binarised or compared. They may
            therefore depend on the true mask.
        has_written_weights: The step wrote to a parameter or a buffer outside any network, as in swapping weights.
    """

    def __init__(
        self,
        batch: Batch,
        weights: StorageMap[bool],
        is_multi_label: bool,
        label: Tensor | None = None,
        keeps_gradient: bool = False,
    ) -> None:
        super().__init__()
        self.batch = batch
        self.has_arrived: Callable[[], bool] | None = None
        self._is_multi_label = is_multi_label
        self._keeps_gradient = keeps_gradient
        self._cases = len(batch)
        self._network_depth = 0
        self._has_read_a_number = False  # of a network's result, so a later threshold may be computed from it

        self.origins = OriginTable(len(batch), weights)
        self.copy_on_write = CopyOnWrite()
        for index, batch_map in enumerate(batch.maps.values()):
            self.origins.mark(batch_map, Origin(batch_maps=frozenset((index,)), is_unchanged=True))
        self._label_maps = NO_INDICES
        if label is not None:
            self._label_maps = self.origins.look_up(label).batch_maps

        self.binarisations: list[Binarisation] = []
        self.is_asleep = False
        self.last_logits: Any = None
        self.last_mask = UNRELATED
        self.compared_logits: tuple[HeldTensor, Origin] | None = None
        self.compared_mask = UNRELATED
        self.has_read_label = False
        self.has_label_in_logits = False
        self.has_written_weights = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Run one operation for the step, and note what its result is."""
        name = getattr(func, "__name__", "")
        kwargs = kwargs or {}
        if self.is_asleep or name in QUERIES:
            return func(*args, **kwargs)
        stop_write_to_shared_array(name, args, kwargs)

        if name in _WINDOW_OPERATIONS and not self._keeps_gradient and self._changes_no_origin(name, args):
            result = func(*args, **kwargs)
            if name == "__getitem__" and args[0] is self.last_logits and result.ndim == args[0].ndim:
                self.last_logits = result  # as when padding is taken off
            return result

        with torch._C.DisableTorchFunction():
            if name in operations.READS_FIRST_ONLY:
                arrays = _list_arrays(args[:1])
            else:
                arrays = _list_arrays((*args, *kwargs.values()))
            origins = [self.origins.look_up(array) for array in arrays]
            target = find_written_tensor(name, args, kwargs)
            if not name.endswith("__"):
                name = name.removesuffix("_")
            result_origin = self._note_arguments(name, arrays, origins, target, args, kwargs)

        if self._keeps_gradient:
            result = run_with_gradient(func, name, args, kwargs)
        else:
            result = func(*args, **kwargs)

        with torch._C.DisableTorchFunction():
            self._mark_results(name, origins, target, result_origin, result)
        return result

    # What the runner, the watcher and the reader ask of the tracer.

    @contextmanager
    def inside_a_network(self) -> Iterator[None]:
        """Mark a network's call. A binarisation in there may be the network's own business, and ends no run."""
        self._network_depth += 1
        try:
            yield
        finally:
            self._network_depth -= 1

    def stop_if_arrived(self) -> None:
        """Raise `ReachedBinarisation` if the run has gone far enough."""
        if self.has_arrived is not None and not self._network_depth and self.has_arrived():
            raise ReachedBinarisation

    def take_as_logits(self, image: Tensor) -> None:
        """Treat a map of the batch as if a network had returned it."""
        origin = self.origins.look_up(image)
        network_calls = self.origins.number_new_call()
        self.origins.mark(image, origin._replace(network_calls=network_calls, is_continuous=True, is_logits=True))

    def note_label(self, origins: Sequence[Origin]) -> bool:
        """Note whether the true mask is among the tensors with these origins, and return that."""
        has_label = any(origin.batch_maps & self._label_maps and not origin.network_calls for origin in origins)
        self.has_read_label |= has_label
        return has_label

    def note_comparison(self, arrays: Sequence[Any], origins: Sequence[Origin]) -> bool:
        """Note what meets the true mask in an operation or a loss module. Return whether that mask is there."""
        if not self.note_label(origins):
            return False
        if self._network_depth:
            return True
        for array, origin in zip(arrays, origins, strict=True):
            if origin.is_continuous and self.compared_logits is None:
                # A loss may have flattened or transformed the logits before they meet the mask.
                logits = array if origin.is_logits and _is_a_map(array) else self.last_logits
                if isinstance(logits, Tensor):
                    self.compared_logits = (self.copy_on_write.hold(logits), self.origins.look_up(logits))
                    self.stop_if_arrived()
            elif origin.binarisations and not origin.is_continuous and self.compared_mask is UNRELATED:
                self.compared_mask = origin
        return True

    def note_features(self, arrays: Sequence[Any], origins: Sequence[Origin]) -> None:
        """Mark the networks' results among these arrays as features, since a layer is about to read them."""
        by_storage = self.origins.by_storage
        for array, origin in zip(arrays, origins, strict=True):
            if not origin.is_continuous or not isinstance(array, Tensor):
                continue
            storage = get_storage(array)
            if storage in by_storage:
                by_storage[storage] = by_storage[storage]._replace(is_features=True)

    def get_binarisations(self, indices: frozenset[int]) -> list[Binarisation]:
        """Return the binarisations with these indices in order, less those inside a network, which were dropped."""
        return [self.binarisations[index] for index in sorted(indices) if index < len(self.binarisations)]

    # Before an operation.

    def _changes_no_origin(self, name: str, args: Any) -> bool:
        """Whether this is a part of ``buffer[window] += logits`` that need not be followed.

        It is a shortcut for a sliding window, which does that hundreds of times for a scan.
        """
        if name != "add_" and not _is_view_index(args[1]):
            return False
        if name == "__getitem__":
            return self.origins.knows(args[0])
        if len(args) < 2 or not isinstance(args[-1], Tensor):
            return False
        target = get_storage(args[0])
        source = get_storage(args[-1])
        if name == "__setitem__":  # Python ends += by assigning the window to itself
            return target is source

        total = self.origins.by_storage.get(target)
        window = self.origins.by_storage.get(source)
        if total is None or window is None or self.copy_on_write.holds(target):
            return False
        if total is UNRELATED and window is UNRELATED:  # such as the count of windows at each pixel
            return True
        return total.is_stitched and adds_nothing_new(window, total) and not _fills_its_memory(as_plain_tensor(args[0]))

    def _note_arguments(
        self, name: str, arrays: list[Any], origins: list[Origin], target: Tensor | None, args: Any, kwargs: Any
    ) -> Origin:
        """Note what an operation is about to do, and return the origin of its result.

        Logits are caught at this point, since the operation may overwrite them.

        Args:
            name: The operation's name, without the underscore of an in-place one.
            arrays: The tensors and NumPy arrays whose values it reads.
            origins: Their origins.
            target: The tensor that it writes to, if any.
            args: Its positional arguments.
            kwargs: Its keyword arguments.
        """
        meets_label = bool(self._label_maps) and self.note_comparison(arrays, origins)
        binarisations_before = len(self.binarisations)
        if origins and origins[0].is_continuous:
            self.origins.note_meta_tensor(arrays[0])
        origin = self._derive_result_origin(name, arrays, origins, target, args, kwargs)

        if self.has_read_label and origin.is_logits and not self._network_depth:
            has_predicted = self.compared_logits is not None or bool(self.binarisations)
            self.has_label_in_logits |= not has_predicted
        if len(self.binarisations) > binarisations_before:
            self.stop_if_arrived()
        if name in ("item", "__float__") and origin.network_calls:
            self._has_read_a_number = True
        if name in EXITS and origin.network_calls and arrays[0].ndim > 1:
            self.origins.exits.append(origin._replace(is_continuous=origins[0].is_continuous))
            # On the CPU the array shares the tensor's memory, and NumPy may write to it unseen.
            target = arrays[0] if arrays[0].is_cpu else None

        if target is not None and target.layout == torch.strided:
            self.copy_on_write.copy_before_write(target)
            is_weight = isinstance(target, nn.Parameter) or get_storage(target) in self.origins.weights
            self.has_written_weights |= is_weight and not self._network_depth
        if meets_label and origin.network_calls:
            return origin._replace(is_logits=False)
        return origin

    def _derive_result_origin(
        self, name: str, arrays: list[Any], origins: list[Origin], target: Tensor | None, args: Any, kwargs: Any
    ) -> Origin:
        """Return the origin of an operation's result, and catch the logits if it binarises them."""
        if name in operations.READS_NO_VALUES or not origins:
            return UNRELATED
        uses_weights = any(origin is WEIGHT for origin in origins)
        if name in operations.LAYERS and uses_weights:
            self.note_features(arrays, origins)
            return self._make_network_origin(origins, LOGITS)

        if not any(origin.network_calls for origin in origins):
            result = combine_origins(origins)
            if not result.batch_maps:
                return WEIGHT if uses_weights else UNRELATED
            if uses_weights:
                return self._make_network_origin(origins, None)
            is_copy = name in operations.COPIES or name in operations.CROPS
            is_unchanged = is_copy and all(origin.is_unchanged or not origin.batch_maps for origin in origins)
            return result._replace(is_unchanged=is_unchanged)

        result = derive_origin(name, origins, args, kwargs)
        if not result.is_continuous:
            return result
        if name in BINARISATION_WAYS:
            binarisations = self._catch_binarisation(name, arrays[0], origins[0], args, kwargs)
            if binarisations is not None:
                return _as_mask_origin(result, origins[0], BINARISATION_WAYS[name], binarisations)
        if name == "add" and target is not None and not origins[0].network_calls and target.ndim > 2:
            return result._replace(is_stitched=True)  # the first window goes into an empty buffer
        is_one_window = target is not None and not _fills_its_memory(target)
        if name in operations.MERGES and not is_one_window:
            member_masks = collect_member_masks(arrays, origins, self._is_multi_label)
            if member_masks:
                return result._replace(member_masks=member_masks)
        return result

    def _make_network_origin(self, origins: list[Origin], kind: str | None) -> Origin:
        """Return the origin of what weights have made of tensors with these origins."""
        origin = combine_origins(origins)
        network_calls = origin.network_calls or self.origins.number_new_call()
        return origin._replace(network_calls=network_calls, is_continuous=True, is_logits=True, kind=kind)

    # After an operation.

    def _mark_results(
        self, name: str, origins: list[Origin], target: Tensor | None, result_origin: Origin, result: Any
    ) -> None:
        """Enter the tensors that an operation has made or written to. ``origins`` are those of its arguments."""
        results = [target] if target is not None else _list_arrays((result,))
        is_stack_of_batches = name == "stack" and any(origin.case is None for origin in origins)
        for tensor in results:
            if not isinstance(tensor, Tensor) or tensor.layout != torch.strided:
                continue
            if result_origin.is_logits and not self._network_depth and len(results) == 1 and _is_a_map(tensor):
                self.last_logits = tensor
            storage = tensor.untyped_storage()
            if storage in self.origins.weights:
                continue
            if target is None and storage in self.origins.by_storage:  # it is a view
                continue

            origin = result_origin
            if target is None and result_origin.is_guessed and name in operations.COPIES:
                origin = origins[0]
            if result_origin.network_calls and tensor.dtype == torch.bool:
                origin = result_origin._replace(is_continuous=False, is_logits=False, is_binary=True)
            elif BINARISATION_WAYS.get(name) == ARGMAX and tensor.is_floating_point() and result_origin.binarisations:
                # These are the values that max and topk return beside the indices.
                origin = combine_origins(origins)._replace(is_continuous=True)
            if origin.binarisations and tensor.numel() == 1:
                # A yes or no about a mask does not make what follows from it a mask.
                origin = origin._replace(binarisations=NO_INDICES)
            if origin.case is not None:
                earlier = self.origins.by_storage.get(storage) or UNRELATED
                if earlier is not UNRELATED and earlier.case != origin.case:
                    origin = origin._replace(case=None)  # one case's part of a batch was written to

            if origin.binarisations and not origin.is_continuous and not origin.is_deviation and tensor.ndim > 1:
                self.last_mask = origin
            self.origins.mark(tensor, origin, is_stack_of_batches)

    # Catching logits.

    def _catch_binarisation(
        self, name: str, logits: Any, origin: Origin, args: Any, kwargs: Any
    ) -> frozenset[int] | None:
        """Add to `binarisations` if an operation among `BINARISATION_WAYS` makes a mask of ``logits``.

        Returns:
            The indices of the binarisations that the result depends on, or ``None`` if the operation is not one after
            all, as with ``max`` over a whole tensor. There are no indices if it binarises only a few numbers.
        """
        if not origin.is_continuous or not isinstance(logits, Tensor):
            return None
        way = BINARISATION_WAYS[name]
        if len(args) > 1:
            operand = args[1]
        else:
            operand = kwargs.get("dim", kwargs.get("axis", kwargs.get("other")))
        if way not in (ARGMAX, EXIT) and not isinstance(operand, Tensor):
            logits = self._unflatten(logits)
        if logits.ndim < 2:
            return None

        axis = None
        threshold = None
        if way == ARGMAX:
            axis = _get_topk_axis(args, kwargs) if name == "topk" else operand
            if not isinstance(axis, int):
                return None
        elif name == "round":
            if origin.scale >= MIN_DISPLAY_SCALE:
                return None
            threshold = 0.5
        elif way != EXIT:
            threshold = operand

        if _is_a_few_numbers(logits):
            return NO_INDICES
        if origin.binarisations:  # a mask has gone into these values, so that one counts
            return origin.binarisations
        self.binarisations.append(self._make_binarisation(logits, origin, way, axis, threshold))
        return frozenset((len(self.binarisations) - 1,))

    def _unflatten(self, logits: Tensor) -> Tensor:
        """Return the map that these logits are a flat view of, since metrics often flatten one before binarising."""
        if logits.ndim >= 4:
            return logits
        whole = self.origins.find_whole_map(as_plain_tensor(logits), None)
        if whole is not None and whole.numel() == logits.numel() and logits.shape[-1] > max(whole.shape[2:]):
            return whole
        return logits

    def _make_binarisation(
        self, logits: Tensor, origin: Origin, way: str, axis: int | None, threshold: Any
    ) -> Binarisation:
        """Keep the logits as they are now, with all that is needed to make a `LogitMap` of them later."""
        values = as_plain_tensor(logits)
        if isinstance(threshold, Tensor) and threshold.ndim > 1 and threshold.shape[-2:].numel() > 1:
            # One map is compared with another, so their difference has the threshold 0.
            if self._keeps_gradient:
                difference = run_with_gradient(torch.sub, "sub", (values, as_plain_tensor(threshold)), {})
            else:
                difference = values - threshold
            origin = origin._replace(kind=LOGITS, member_masks=())
            return Binarisation(HeldTensor(as_plain_tensor(difference)), origin, way, threshold=0.0, geometry=logits)

        if _is_a_range_check(origin, way, threshold):
            origin = origin._replace(is_logits=False)
        if origin.case is not None:
            origin = origin._replace(member_masks=self._select_member_masks(origin.member_masks, origin.case))
        if isinstance(threshold, Tensor):
            threshold = as_plain_tensor(threshold).detach().clone()
        elif threshold is not None:
            threshold = float(threshold)

        held_whole = None
        whole = self.origins.find_whole_map(values, origin.case)
        if whole is not None and whole.numel() > values.numel():
            held_whole = self.copy_on_write.hold(whole)
        may_be_computed = isinstance(threshold, Tensor) or (threshold is not None and self._has_read_a_number)
        return Binarisation(
            logits=self.copy_on_write.hold(values),
            origin=origin,
            way=way,
            axis=axis,
            threshold=threshold,
            may_compute_threshold=may_be_computed,
            whole=held_whole,
            geometry=self.origins.find_meta_tensor(logits),
        )

    def _select_member_masks(self, member_masks: tuple[Tensor, ...], case: int) -> tuple[Tensor, ...]:
        """Take one case's row of each member's mask that has a row for every case."""
        selected = []
        for member_mask in member_masks:
            if len(member_mask) == self._cases:
                member_mask = member_mask[case : case + 1]
            selected.append(member_mask)
        return tuple(selected)


def _as_mask_origin(result: Origin, binarised: Origin, way: str, binarisations: frozenset[int]) -> Origin:
    """Turn the origin that an operation's ``result`` would have into that of a mask made of ``binarised``."""
    return result._replace(
        is_continuous=False,
        is_logits=False,
        is_deviation=binarised.is_deviation,
        kind=None,
        binarisations=binarisations,
        is_direct=way != BELOW,
        member_masks=(),
    )


def _get_topk_axis(args: Any, kwargs: Any) -> Any:
    if "dim" in kwargs:
        return kwargs["dim"]
    if len(args) > 2:
        return args[2]
    return -1


def _is_a_range_check(origin: Origin, way: str, threshold: Any) -> bool:
    """Whether a comparison only checks that values are probabilities, as ``p >= 0`` and ``p <= 1`` do."""
    if origin.kind not in (SIGMOID, SOFTMAX) or not isinstance(threshold, int | float):
        return False
    if way == BELOW:
        return threshold == 1
    return threshold == 0


def _is_a_map(array: Any) -> bool:
    return array.ndim > 2 and array.shape[-2:].numel() > 1


def _is_a_few_numbers(logits: Tensor) -> bool:
    """Whether these are logits for whole cases, as a classifier gives, and no map."""
    if logits.ndim == 2:
        return logits.numel() < _MIN_PIXELS_IN_2D_MAP or 1 in logits.shape
    long_axes = sum(size > 1 for size in logits.shape)
    return long_axes < 2 or (logits.ndim > 3 and logits.shape[2:].numel() == 1)


def _list_arrays(items: Sequence[Any]) -> list[Any]:
    """List the tensors and NumPy arrays among the items, and in any lists and tuples among them."""
    arrays = []
    for item in items:
        if isinstance(item, Tensor | np.ndarray):
            arrays.append(item)
        elif isinstance(item, list | tuple):
            arrays += _list_arrays(item)
    return arrays


def _is_view_index(index: Any) -> bool:
    if type(index) is tuple:
        return all(type(part) in _VIEW_INDEX_TYPES for part in index)
    return type(index) in _VIEW_INDEX_TYPES


def _fills_its_memory(tensor: Tensor) -> bool:
    """Whether the tensor is the whole of its storage, and not a window in a larger buffer."""
    return tensor.numel() * tensor.element_size() >= tensor.untyped_storage().nbytes()

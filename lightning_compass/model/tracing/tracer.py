"""Following a step's tensors from the network to what it returns, and catching scores where they are cut."""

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
from lightning_compass.model.tracing import origins as rules
from lightning_compass.model.tracing.binarisations import Binarisation
from lightning_compass.model.tracing.gradients import EXITS, with_gradient
from lightning_compass.model.tracing.held import Held, Holdings
from lightning_compass.model.tracing.ledger import Ledger
from lightning_compass.model.tracing.members import votes_of
from lightning_compass.model.tracing.origins import CLEAN, NOTHING, WEIGHT, Origin
from lightning_compass.model.tracing.shared_data import stop_write_to_shared_array
from lightning_compass.model.tracing.storages import StorageMap, storage_of, written_tensor
from lightning_compass.store.recipe import ABOVE, ARGMAX, BELOW, EXIT

_QUERIES = frozenset(("__get__", "dim", "size", "__len__", "numel", "stride", "is_floating_point", "is_contiguous"))
_WAYS = dict.fromkeys(("gt", "ge", "greater", "greater_equal", "round"), ABOVE)
_WAYS |= dict.fromkeys(("lt", "le", "less", "less_equal"), BELOW)
_WAYS |= dict.fromkeys(("argmax", "max", "topk"), ARGMAX) | dict.fromkeys(EXITS, EXIT)
_WINDOW_STEPS = frozenset(("__getitem__", "__setitem__", "add_"))
_VIEW_INDICES = (slice, int, type(None), type(...))


class ReachedBinarisation(BaseException):
    """Ends a step early, past any ``except Exception`` in it."""


class Tracer(WatchingMode):
    """Lives for one run of a step.

    Args:
        batch: What the step gets.
        weights: The memory of the parameters (``True``) and of the buffers.
        is_multi_label: Whether channels are independent, which decides how a member of an ensemble votes.
        label: The batch's mask, in a step that compares its prediction with it.
        has_arrived: Says when the run has gone far enough.
        keeps_gradient: Whether autograd is to record the step.
    """

    def __init__(
        self,
        batch: Batch,
        weights: StorageMap[bool],
        is_multi_label: bool,
        label: Tensor | None = None,
        has_arrived: Callable[["Tracer"], bool] | None = None,
        keeps_gradient: bool = False,
    ) -> None:
        super().__init__()
        self._is_multi_label, self.has_arrived, self._keeps_gradient = is_multi_label, has_arrived, keeps_gradient
        self.batch = batch
        self._cases, self._depth, self._has_read_a_number = len(batch), 0, False
        self.ledger, self.holdings = Ledger(len(batch), weights), Holdings()
        for index, each in enumerate(batch.maps.values()):
            self.ledger.mark(each, Origin(inputs=frozenset((index,)), is_unchanged=True))
        self._label = NOTHING if label is None else self.ledger.origin(label).inputs
        self.cuts: list[Binarisation] = []
        self.is_asleep = False
        self.last_logits: Any = None
        self.last_mask = CLEAN
        self.compared_logits: tuple[Held, Origin] | None = None
        """The first scores, and the first mask, to meet the label."""
        self.compared_mask = CLEAN
        self.has_read_label = self.has_label_in_logits = self.has_written_weights = False

    @property
    def _has_compared(self) -> bool:
        return self.compared_logits is not None or bool(self.cuts)

    @contextmanager
    def inside_a_network(self) -> Iterator[None]:
        """There a cut may be the network's own business, so the run does not end at it."""
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1

    def stop_if_arrived(self) -> None:
        if self.has_arrived is not None and not self._depth and self.has_arrived(self):
            raise ReachedBinarisation

    def take_as_logits(self, image: Tensor) -> None:
        origin = self.ledger.origin(image)._replace(members=self.ledger.new_member())
        self.ledger.mark(image, origin._replace(is_continuous=True, is_logits=True))

    def note_network_output(self, output: Any) -> None:
        self.last_logits = output

    def note_label(self, origins: Sequence[Origin]) -> bool:
        """Whether the label is among these."""
        is_there = any(each.inputs & self._label and not each.members for each in origins)
        self.has_read_label |= is_there
        return is_there

    def note_comparison(self, arrays: Sequence[Any], origins: Sequence[Origin]) -> bool:
        """Note what meets the label in an operation or a loss module, and say whether the label is there."""
        if not self.note_label(origins):
            return False
        for array, origin in zip(arrays, origins, strict=True) if not self._depth else ():
            if origin.is_continuous and self.compared_logits is None:
                logit_map = array if origin.is_logits and _is_a_map(array) else self.last_logits
                if isinstance(logit_map, Tensor):
                    self.compared_logits = self.holdings.hold(logit_map), self.ledger.origin(logit_map)
                    self.stop_if_arrived()
            elif origin.cuts and not origin.is_continuous and self.compared_mask is CLEAN:
                self.compared_mask = origin
        return True

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if self.is_asleep or name in _QUERIES:
            return func(*args, **kwargs)
        stop_write_to_shared_array(name, args, kwargs)
        if name in _WINDOW_STEPS and not self._keeps_gradient and self._is_routine(name, args):
            result = func(*args, **kwargs)
            if name == "__getitem__" and args[0] is self.last_logits and result.ndim == args[0].ndim:
                self.last_logits = result  # as when padding is taken off
            return result
        with torch._C.DisableTorchFunction():
            arrays = _arrays(args[:1] if name in rules.FIRST_ONLY else (*args, *kwargs.values()))
            origins = [self.ledger.origin(each) for each in arrays]
            target = written_tensor(name, args, kwargs)
            name = name if name.endswith("__") else name.removesuffix("_")
            origin = self._before(name, arrays, origins, target, args, kwargs)
        result = with_gradient(func, name, args, kwargs) if self._keeps_gradient else func(*args, **kwargs)
        with torch._C.DisableTorchFunction():
            self._after(name, origins, target, origin, result)
        return result

    def _is_routine(self, name: str, args: Any) -> bool:
        """A shortcut for ``buffer[window] += scores``, which a sliding window does hundreds of times a scan."""
        if name != "add_" and not _is_view_index(args[1]):
            return False
        if name == "__getitem__":
            return self.ledger.knows(args[0])
        if len(args) < 2 or not isinstance(args[-1], Tensor):
            return False
        target, source = storage_of(args[0]), storage_of(args[-1])
        if name == "__setitem__":
            return target is source
        buffer, added = self.ledger.origins.get(target), self.ledger.origins.get(source)
        if buffer is None or added is None or self.holdings.holds(target):
            return False
        if buffer is CLEAN and added is CLEAN:
            return True
        return (
            buffer.is_stitched and rules.adds_nothing(added, buffer) and not _fills_its_memory(as_plain_tensor(args[0]))
        )

    def _before(
        self, name: str, arrays: list[Any], origins: list[Origin], target: Tensor | None, args: Any, kwargs: Any
    ) -> Origin:
        """The origin of the result. Scores are caught now, since the operation may overwrite them."""
        meets_label = bool(self._label) and self.note_comparison(arrays, origins)
        cuts_before = len(self.cuts)
        if origins and origins[0].is_continuous:
            self.ledger.note_affine(arrays[0])
        origin = self._result_origin(name, arrays, origins, target, args, kwargs)
        self.has_label_in_logits |= (
            self.has_read_label and origin.is_logits and not self._depth and not self._has_compared
        )
        if len(self.cuts) > cuts_before:
            self.stop_if_arrived()
        if name in ("item", "__float__") and origin.members:
            self._has_read_a_number = True
        if name in EXITS and origin.members and arrays[0].ndim > 1:
            self.ledger.exits.append(origin._replace(is_continuous=origins[0].is_continuous))
            target = arrays[0] if arrays[0].is_cpu else None  # an array shares its memory
        if target is not None and target.layout == torch.strided:
            self.holdings.before_write(target)
            is_weight = isinstance(target, nn.Parameter) or storage_of(target) in self.ledger.weights
            self.has_written_weights |= is_weight and not self._depth
        return origin._replace(is_logits=False) if meets_label and origin.members else origin

    def _result_origin(
        self, name: str, arrays: list[Any], origins: list[Origin], target: Tensor | None, args: Any, kwargs: Any
    ) -> Origin:
        if name in rules.FRESH or not origins:
            return CLEAN
        uses_weights = any(each is WEIGHT for each in origins)
        if name in rules.LEARNED and uses_weights:
            self.note_features(arrays, origins)
            return self._network_origin(origins, LOGITS)
        if not any(each.members for each in origins):
            origin = rules.combined(origins)
            if uses_weights:
                return self._network_origin(origins, None) if origin.inputs else WEIGHT
            is_copy = name in rules.COPIES or name in rules.CROPS
            is_unchanged = is_copy and all(each.is_unchanged or not each.inputs for each in origins)
            return origin._replace(is_unchanged=is_unchanged) if origin.inputs else CLEAN

        origin = rules.after(name, origins, args, kwargs)
        if not origin.is_continuous:
            return origin
        if name in _WAYS and (cuts := self._cut(name, arrays[0], origins[0], args, kwargs)) is not None:
            mask = origin._replace(is_continuous=False, is_logits=False, kind=None, votes=(), cuts=cuts)
            return mask._replace(is_direct=_WAYS[name] != BELOW, is_deviation=origins[0].is_deviation)
        if name == "add" and target is not None and not origins[0].members and target.ndim > 2:
            return origin._replace(is_stitched=True)
        is_one_window = target is not None and not _fills_its_memory(target)
        if name in rules.MERGES and not is_one_window and (votes := votes_of(arrays, origins, self._is_multi_label)):
            return origin._replace(votes=votes)
        return origin

    def note_features(self, arrays: Sequence[Any], origins: Sequence[Origin]) -> None:
        """These are about to be read by a layer."""
        for array, origin in zip(arrays, origins, strict=True):
            if (
                origin.is_continuous
                and isinstance(array, Tensor)
                and (storage := storage_of(array)) in self.ledger.origins
            ):
                self.ledger.origins[storage] = self.ledger.origins[storage]._replace(is_features=True)

    def _network_origin(self, origins: list[Origin], kind: str | None) -> Origin:
        origin = rules.combined(origins)
        members = origin.members or self.ledger.new_member()
        return origin._replace(members=members, is_continuous=True, is_logits=True, kind=kind)

    def _after(self, name: str, origins: list[Origin], target: Tensor | None, origin: Origin, result: Any) -> None:
        results = [target] if target is not None else _arrays(result if isinstance(result, tuple | list) else [result])
        is_stack_of_batches = name == "stack" and any(each.case is None for each in origins)
        for each in results:
            if not isinstance(each, Tensor) or each.layout != torch.strided:
                continue
            storage, own = each.untyped_storage(), origin
            if origin.is_logits and not self._depth and len(results) == 1 and _is_a_map(each):
                self.last_logits = each
            if storage in self.ledger.weights or (target is None and storage in self.ledger.origins):  # a view
                continue
            if target is None and origin.is_guessed and name in rules.COPIES:
                own = origins[0]
            if origin.members and each.dtype == torch.bool:
                own = origin._replace(is_continuous=False, is_logits=False, is_binary=True)
            elif _WAYS.get(name) == ARGMAX and each.is_floating_point() and origin.cuts:  # the values by the indices
                own = rules.combined(origins)._replace(is_continuous=True)
            if own.cuts and each.numel() == 1:  # a yes or no about a mask does not make what follows a mask
                own = own._replace(cuts=NOTHING)
            earlier = self.ledger.origins.get(storage) or CLEAN
            if earlier is not CLEAN and earlier.case != own.case:  # one case's part of a batch was written to
                own = own._replace(case=None) if own.case is not None else own
            if own.cuts and not own.is_continuous and not own.is_deviation and each.ndim > 1:
                self.last_mask = own
            self.ledger.mark(each, own, is_stack_of_batches)

    def _cut(self, name: str, logit_map: Any, origin: Origin, args: Any, kwargs: Any) -> frozenset[int] | None:
        """If the operation makes scores discrete, the cuts that its result depends on."""
        if not origin.is_continuous or not isinstance(logit_map, Tensor):
            return None
        way, axis, level = _WAYS[name], None, None
        other = args[1] if len(args) > 1 else kwargs.get("dim", kwargs.get("axis", kwargs.get("other")))
        if way not in (ARGMAX, EXIT) and not isinstance(other, Tensor):
            logit_map = self._unflattened(logit_map)
        if logit_map.ndim < 2:
            return None
        if way == ARGMAX:
            axis = kwargs.get("dim", args[2] if len(args) > 2 else -1) if name == "topk" else other
            if not isinstance(axis, int):
                return None
        elif name == "round":
            if origin.scale >= 100:  # to bytes or percentages
                return None
            level = 0.5
        elif way != EXIT:
            level = other
        if _is_a_few_numbers(logit_map):
            return NOTHING
        if origin.cuts:
            return origin.cuts
        self.cuts.append(self._caught(logit_map, origin, way, axis, level))
        return frozenset((len(self.cuts) - 1,))

    def _unflattened(self, logit_map: Tensor) -> Tensor:
        """Metrics often flatten a map before they cut it."""
        whole = self.ledger.whole(as_plain_tensor(logit_map), None) if logit_map.ndim < 4 else None
        is_flat = (
            whole is not None and whole.numel() == logit_map.numel() and logit_map.shape[-1] > max(whole.shape[2:])
        )
        return whole if whole is not None and is_flat else logit_map

    def _caught(self, logit_map: Tensor, origin: Origin, way: str, axis: int | None, level: Any) -> Binarisation:
        values, case = as_plain_tensor(logit_map), origin.case
        if isinstance(level, Tensor) and level.ndim > 1 and level.shape[-2:].numel() > 1:  # one map against another
            difference = (
                with_gradient(torch.sub, "sub", (values, as_plain_tensor(level)), {})
                if self._keeps_gradient
                else values - level
            )
            return Binarisation(
                Held(as_plain_tensor(difference)),
                origin._replace(kind=LOGITS, votes=()),
                way,
                None,
                0.0,
                geometry=logit_map,
            )
        if origin.kind in (SIGMOID, SOFTMAX) and isinstance(level, int | float) and level == (way == BELOW):
            origin = origin._replace(is_logits=False)  # a check that these are probabilities
        if case is not None:
            votes = tuple(each[case : case + 1] if len(each) == self._cases else each for each in origin.votes)
            origin = origin._replace(votes=votes)
        level = (
            as_plain_tensor(level).detach().clone()
            if isinstance(level, Tensor)
            else None
            if level is None
            else float(level)
        )
        whole = self.ledger.whole(values, case)
        held_whole = self.holdings.hold(whole) if whole is not None and whole.numel() > values.numel() else None
        has_own_level = isinstance(level, Tensor) or (level is not None and self._has_read_a_number)
        return Binarisation(
            self.holdings.hold(values),
            origin,
            way,
            axis,
            level,
            has_own_level,
            held_whole,
            self.ledger.with_affine(logit_map),
        )


def _is_a_map(logit_map: Any) -> bool:
    return logit_map.ndim > 2 and logit_map.shape[-2:].numel() > 1


def _is_a_few_numbers(logit_map: Tensor) -> bool:
    """A score for the whole case, and no map."""
    if logit_map.ndim == 2:
        return logit_map.numel() < 64 or 1 in logit_map.shape
    return sum(size > 1 for size in logit_map.shape) < 2 or (logit_map.ndim > 3 and logit_map.shape[2:].numel() == 1)


def _arrays(items: Sequence[Any]) -> list[Any]:
    found = []
    for item in items:
        if isinstance(item, Tensor | np.ndarray):
            found.append(item)
        elif isinstance(item, list | tuple):
            found += _arrays(item)
    return found


def _is_view_index(index: Any) -> bool:
    return all(type(each) in _VIEW_INDICES for each in (index if type(index) is tuple else (index,)))


def _fills_its_memory(tensor: Tensor) -> bool:
    return tensor.numel() * tensor.element_size() >= tensor.untyped_storage().nbytes()

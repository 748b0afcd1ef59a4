"""Following a step's tensors from the network to what it returns, and catching scores where they are cut."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lightning_compass.inputs.trees import plain
from lightning_compass.metrics.maps import LOGITS, SIGMOID
from lightning_compass.network.interception import current_pass
from lightning_compass.steps import origins as provenance
from lightning_compass.steps.held import Held, Holdings, storage_of
from lightning_compass.steps.origins import CLEAN, WEIGHT, Origin

_QUERIES = frozenset(("__get__", "dim", "size", "__len__", "numel", "stride", "is_floating_point", "is_contiguous"))
_ABOVE, _BELOW = ("gt", "ge", "greater", "greater_equal"), ("lt", "le", "less", "less_equal")
_WINNERS, _EXITS = ("argmax", "max", "topk"), ("numpy", "__array__", "tolist")
_WINDOW_STEPS = frozenset(("__getitem__", "__setitem__", "add_"))
_VIEW_INDICES = (slice, int, type(None), type(...))
_WRITES = frozenset(("__setitem__", "__iand__", "__ior__", "__ixor__", "__iadd__", "__isub__", "__imul__", "__idiv__"))


class Stop(BaseException):
    """Ends a step early, past any ``except Exception`` in it."""


@dataclass
class Cut:
    """Scores as they were when the step took their ``argmax`` along ``axis``, cut them at ``level``, or left torch."""

    held: Held
    origin: Origin
    axis: int | None = None
    level: float | Tensor | None = None
    whole: Held | None = None
    """The tensor that they are a view of."""


class Tracer(TorchFunctionMode):
    """Lives for one run of a step. Tensors are known by their memory, so views and subclasses need no notice.

    Args:
        holdings: Told of each write.
        weights: The memory of the parameters and buffers.
        is_multi_label: Whether channels are independent, which decides how a member of an ensemble votes.
    """

    def __init__(self, holdings: Holdings, weights: Mapping[Any, bool], is_multi_label: bool = False) -> None:
        super().__init__()
        self._holdings, self._weights, self._is_multi_label = holdings, weights, is_multi_label
        self._origins: WeakKeyDictionary[Any, Origin] = WeakKeyDictionary()
        self._layouts: WeakKeyDictionary[Any, tuple[Any, ...]] = WeakKeyDictionary()
        self._pass, self._passes, self._step = current_pass(), 0, 0
        self._exits: list[Origin] = []
        self.cuts: list[Cut | None] = []
        self.depth = 0
        """How many watched modules are running. Inside one, a cut may be the network's own business."""
        self.keeps_scores, self.keeps_gradient = True, False
        self.stop_at: int | None = None
        self.stitches = 0
        self.is_asleep = False
        self.has_written_weights = self.has_exported = self.has_exported_batch = False

    def begin_with(self, maps: Iterable[Tensor], image: Tensor | None) -> None:
        """Note the batch's maps. In a model with no weights, ``image`` stands for the network's output."""
        for index, each in enumerate(maps):
            self.mark(each, Origin(inputs=1 << index, is_unchanged=True))
        if image is not None:
            self.mark(image, self.origin(image)._replace(passes=self.new_pass(), is_continuous=True))

    def new_pass(self) -> int:
        self._passes += 1
        return 1 << self._passes

    def mark(self, tensor: Tensor, origin: Origin) -> None:
        with torch._C.DisableTorchFunction():
            storage, self._step = tensor.untyped_storage(), self._step + 1
            self._origins[storage] = origin._replace(step=self._step)
            if origin.is_continuous and storage not in self._layouts and tensor.ndim > 3:
                self._layouts[storage] = tensor.shape, tensor.stride(), tensor.storage_offset()

    def knows(self, tensor: Tensor) -> bool:
        return storage_of(tensor) in self._origins

    def origin(self, array: Any) -> Origin:
        base = array
        while isinstance(base, np.ndarray):
            base = base.base
        if isinstance(base, Tensor) and base.layout == torch.strided:
            storage = storage_of(base)
            if (known := self._origins.get(storage)) is not None:
                return known._replace(is_direct=False) if base is not array else known
            if storage in self._weights:
                return WEIGHT if self._weights[storage] else CLEAN
        return self._guess(array)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Off the stack of modes, so that a network runs at full speed."""
        stack = [torch._C._pop_torch_function_stack() for _ in range(torch._C._len_torch_function_stack())]
        for mode in reversed(stack):
            if mode is not self:
                torch._C._push_on_torch_function_stack(mode)
        try:
            yield
        finally:
            for _ in range(torch._C._len_torch_function_stack()):
                torch._C._pop_torch_function_stack()
            for mode in reversed(stack):
                torch._C._push_on_torch_function_stack(mode)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if self.is_asleep or name in _QUERIES or self._pass is not current_pass():
            return func(*args, **kwargs)
        if name in _WINDOW_STEPS and not self.keeps_gradient and self._is_routine(name, args):
            return func(*args, **kwargs)
        with torch._C.DisableTorchFunction():
            arrays = _arrays(args[:1] if name in provenance.FIRST_ONLY else (*args, *kwargs.values()))
            origins = [self.origin(each) for each in arrays]
            target = _written(name, args, kwargs)
            name = name if name.endswith("__") else name.removesuffix("_")
            note = self._before(name, arrays, origins, target, args, kwargs)
        result = self._with_gradient(func, name, args, kwargs) if self.keeps_gradient else func(*args, **kwargs)
        with torch._C.DisableTorchFunction():
            self._after(name, arrays, origins, target, note, result)
        return result

    def _is_routine(self, name: str, args: Any) -> bool:
        """A shortcut for ``buffer[window] += scores``, which a sliding window does hundreds of times a scan."""
        if name != "add_" and not _is_view_index(args[1]):
            return False
        if name == "__getitem__":
            return self.knows(args[0])
        if len(args) < 2 or not isinstance(args[-1], Tensor):
            return False
        target, source = storage_of(args[0]), storage_of(args[-1])
        if name == "__setitem__":
            return target is source
        buffer, added = self._origins.get(target), self._origins.get(source)
        if buffer is None or added is None or self._holdings.holds(target):
            return False
        if buffer is CLEAN and added is CLEAN:
            return True
        if not buffer.is_stitched or not provenance.adds_nothing(added, buffer) or _fills_its_memory(plain(args[0])):
            return False
        if added.passes & ~buffer.passes:
            self._origins[target] = buffer._replace(passes=buffer.passes | added.passes)
        return True

    def _before(
        self, name: str, arrays: list[Any], origins: list[Origin], target: Tensor | None, args: Any, kwargs: Any
    ) -> Origin:
        """The origin of the result. Scores are caught now, since the operation may overwrite them."""
        origin = self._result_origin(name, arrays, origins, target, args, kwargs)
        if name in _EXITS or name == "untyped_storage":
            self.has_exported |= bool(origin.passes)
            self.has_exported_batch |= bool(origin.inputs and not origin.passes)
        if name in _EXITS and origin.passes and arrays[0].ndim > 1:
            self._exits.append(origin._replace(is_continuous=origins[0].is_continuous))
            target = arrays[0] if arrays[0].is_cpu else None  # an array shares its memory
        if target is not None and target.layout == torch.strided:
            self._holdings.before_write(target)
            self.has_written_weights |= not self.depth and storage_of(target) in self._weights
        if self.stop_at is not None and len(self.cuts) >= self.stop_at and not self.depth:
            raise Stop
        return origin

    def _result_origin(
        self, name: str, arrays: list[Any], origins: list[Origin], target: Tensor | None, args: Any, kwargs: Any
    ) -> Origin:
        if name in provenance.FRESH or not origins:
            return CLEAN
        uses_weights = any(each is WEIGHT for each in origins)
        is_learned = name in provenance.LEARNED and uses_weights
        if is_learned or not any(each.passes for each in origins):
            origin = provenance.combined(origins)
            if uses_weights and (is_learned or origin.inputs):
                kind = LOGITS if is_learned else None
                return origin._replace(passes=origin.passes or self.new_pass(), is_continuous=True, kind=kind)
            is_copy = name in provenance.COPIES or name in provenance.CROPS
            is_unchanged = is_copy and all(each.is_unchanged or not each.inputs for each in origins)
            return WEIGHT if uses_weights else origin._replace(is_unchanged=is_unchanged) if origin.inputs else CLEAN

        origin = provenance.after(name, origins, args, kwargs)
        if not origin.is_continuous:
            return origin
        if (cut := self._cut(name, arrays, origins, args, kwargs)) is not None:
            return origin._replace(is_continuous=False, kind=None, votes=(), cuts=cut, is_direct=name not in _BELOW)
        if name == "add" and target is not None and not origins[0].passes and target.ndim > 2:
            self.stitches += not self.depth
            return origin._replace(is_stitched=True)
        if (
            name in provenance.MERGES
            and self.keeps_scores
            and (votes := self._votes(arrays, origins, target is not None))
        ):
            return origin._replace(votes=votes)
        return origin

    def _after(
        self, name: str, arrays: list[Any], origins: list[Origin], target: Tensor | None, origin: Origin, result: Any
    ) -> None:
        results = [target] if target is not None else _arrays(result if isinstance(result, tuple | list) else [result])
        for each in results:
            if not isinstance(each, Tensor) or each.layout != torch.strided:
                continue
            storage, own = each.untyped_storage(), origin
            if storage in self._weights or (target is None and storage in self._origins):  # a view
                continue
            if target is None and origin.is_guessed and name in provenance.COPIES:
                own = origins[0]
            if origin.passes and each.dtype == torch.bool:
                own = origin._replace(is_continuous=False, is_binary=True)
            elif name in _WINNERS and each.is_floating_point() and origin.cuts:  # the values beside the indices
                own = provenance.combined(origins)._replace(is_continuous=True)
            if own is WEIGHT or own is CLEAN:
                self._origins[storage] = own
            else:
                self.mark(each, own)

    def _cut(self, name: str, arrays: list[Any], origins: list[Origin], args: Any, kwargs: Any) -> int | None:
        """If the operation makes scores discrete, the cuts that its result depends on."""
        scores, origin = arrays[0], origins[0]
        other = args[1] if len(args) > 1 else kwargs.get("dim", kwargs.get("axis", kwargs.get("other")))
        axis, level = None, None
        if not origin.is_continuous or not isinstance(scores, Tensor) or scores.ndim < 2:
            return None
        if name in _WINNERS:
            axis = kwargs.get("dim", args[2] if len(args) > 2 else -1) if name == "topk" else other
            if not isinstance(axis, int):
                return None
        elif name in _ABOVE or name in _BELOW:
            level = other
        elif name == "round":
            level = 0.5 if origin.scale < 100 else None
            if level is None:
                return None
        elif name not in _EXITS:
            return None
        if sum(size > 1 for size in scores.shape) < 2 or (scores.ndim == 2 and scores.numel() < 64):
            return 0  # a score for the whole case
        if origin.cuts:
            return origin.cuts
        self.cuts.append(self._kept(plain(scores), origin, axis, level) if self.keeps_scores else None)
        return 1 << len(self.cuts) - 1

    def _kept(self, scores: Tensor, origin: Origin, axis: int | None, level: Any) -> Cut:
        if isinstance(level, Tensor) and level.ndim > 1 and level.shape[-2:].numel() > 1:  # one map against another
            return Cut(Held(scores - plain(level)), origin._replace(kind=LOGITS, votes=()), None, 0.0)
        level = plain(level).detach().clone() if isinstance(level, Tensor) else level
        cut = Cut(
            self._holdings.hold(scores), origin, axis, level if isinstance(level, Tensor | None) else float(level)
        )
        layout = self._layouts.get(scores.untyped_storage())
        if layout is not None and layout[0].numel() > scores.numel() and not self.keeps_gradient:
            cut.whole = self._holdings.hold(scores.as_strided(*layout))
        return cut

    def _votes(self, arrays: list[Any], origins: list[Origin], is_in_place: bool) -> tuple[Tensor, ...]:
        """The masks of maps that come from independent passes, if that is what is being merged."""
        members = [(each, origin) for each, origin in zip(arrays, origins, strict=True) if origin.is_continuous]
        passes = [origin.passes for _, origin in members]
        if len(members) < 2 or sum(passes) != provenance.combined(origins).passes:
            return ()
        shape = members[0][0].shape
        if len(shape) < 4 or any(not isinstance(each, Tensor) or each.shape != shape for each, _ in members):
            return ()
        if is_in_place and not _fills_its_memory(members[0][0]):
            return ()  # a window's place in the buffer
        return tuple(vote for each, origin in members for vote in origin.votes or (self._vote(plain(each), origin),))

    def _vote(self, scores: Tensor, origin: Origin) -> Tensor:
        scores = scores.detach()
        if scores.shape[1] == 1 or self._is_multi_label or origin.kind == SIGMOID:
            return scores > (0 if origin.kind in (LOGITS, None) else 0.5 * origin.scale)
        if scores.shape[1] == 2:
            return scores[:, 1:] > scores[:, :1]
        return scores.max(1, keepdim=True).indices.to(torch.int16)

    def _guess(self, array: Any) -> Origin:
        """For what torch did not make in this run."""
        if not self._exits or array.ndim < 2:
            return CLEAN
        # A mask that left torch is likelier to have come back than scores that left beside it.
        exits = [each for each in self._exits if not each.is_continuous] or self._exits
        cuts = reduce(or_, (each.cuts for each in exits))
        return provenance.combined(exits)._replace(
            cuts=cuts, is_guessed=True, is_stitched=any(each.is_stitched for each in exits), step=self._step + 1
        )

    @staticmethod
    def _with_gradient(func: Callable[..., Any], name: str, args: Any, kwargs: Any) -> Any:
        """Whatever ``no_grad`` or ``detach`` the step has. Autograd keeps probabilities, so the step gets a copy."""
        if name == "detach":
            return args[0]
        if name in _EXITS or name == "__deepcopy__":
            return func(args[0].detach(), *args[1:], **kwargs)
        if name.startswith("_set") or name == "__set__" or (args and isinstance(args[0], torch.nn.Parameter)):
            return func(*args, **kwargs)
        with torch.inference_mode(False), torch.enable_grad():
            if getattr(func, "__name__", "") == "sigmoid_":
                return args[0].copy_(args[0].sigmoid())
            result = func(*args, **kwargs)
            if name in ("byte", "to") and getattr(result, "dtype", None) == torch.uint8 and args[0].requires_grad:
                return args[0]
            return result.clone() if name in ("sigmoid", "softmax") else result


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


def _written(name: str, args: Any, kwargs: Any) -> Tensor | None:
    is_in_place = name in _WRITES or name == "__set__" or (name[-1:] == "_" and name[-2:] != "__")
    target = args[0] if args and (is_in_place or kwargs.get("inplace")) else kwargs.get("out")
    target = target[0] if isinstance(target, list | tuple) and target else target
    return target if isinstance(target, Tensor) and name != "requires_grad_" else None


def _fills_its_memory(tensor: Tensor) -> bool:
    return tensor.numel() * tensor.element_size() >= tensor.untyped_storage().nbytes()

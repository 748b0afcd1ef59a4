"""Remembering the `Origin` of each tensor in one run.

Tensors are known by their memory (see `storages.py`), so views and subclasses need no entry of their own. The table
also remembers the shape of the map that each piece of memory was made for. From a view's position in that map it can
then tell that ``logits[2]`` belongs to the third case, or recover all the channels from ``logits[:, 1]``.
"""

from contextlib import ExitStack
from typing import Any, NamedTuple
from weakref import ref

import numpy as np
import torch
from torch import Tensor

from lightning_compass.model.tracing.origins import UNRELATED, WEIGHT, Origin, collect_binarisations, combine_origins
from lightning_compass.model.tracing.storages import StorageMap, get_storage

_MAX_AFFINE_SIDE = 4
"""An array whose last two axes are no longer than this may be an affine, and is no map."""


class _MemoryLayout(NamedTuple):
    """The map that a piece of memory was made for. ``has_cases`` says that its first axis runs over the batch."""

    shape: torch.Size
    stride: tuple[int, ...]
    offset: int
    has_cases: bool


class OriginTable:
    """The origins of one run's tensors. The `Tracer` and the `CallWatcher` fill it in.

    Args:
        cases: The number of rows in the batch.
        weights: The storages of the module's parameters (``True``) and of its buffers (``False``).

    Attributes:
        by_storage: The origin that each storage was last marked with.
        exits: The origins of the network's results that have left torch.
    """

    def __init__(self, cases: int, weights: StorageMap[bool]) -> None:
        self._cases = cases
        self.weights = weights
        self.by_storage: StorageMap[Origin] = StorageMap()
        self.exits: list[Origin] = []
        self._layouts: StorageMap[_MemoryLayout] = StorageMap()
        self._meta_tensors: StorageMap[ref[Tensor]] = StorageMap()
        self._count = 0  # numbers both the writes and the network calls

    def clear(self) -> None:
        """Forget all the tensors."""
        self.by_storage.clear()
        self._layouts.clear()
        self._meta_tensors.clear()

    def number_new_call(self) -> frozenset[int]:
        """Return the `Origin.network_calls` of a call that depends on no earlier one."""
        self._count += 1
        return frozenset((self._count,))

    def mark(self, tensor: Tensor, origin: Origin, is_stack_of_batches: bool = False) -> None:
        """Give the tensor's memory this origin.

        Args:
            tensor: A tensor that has just been made or written to.
            origin: What it now holds.
            is_stack_of_batches: Its first axis does not run over the cases, even if it is as long as the batch.
        """
        with torch._C.DisableTorchFunction():
            storage = tensor.untyped_storage()
            self._count += 1
            if origin is not UNRELATED and origin is not WEIGHT:  # those two are known by their identity
                origin = origin._replace(write_order=self._count)
            self.by_storage[storage] = origin
            if tensor.ndim > 2 and storage not in self._layouts:
                has_cases = len(tensor) == self._cases > 1 and not is_stack_of_batches
                offset = int(tensor.storage_offset())
                self._layouts[storage] = _MemoryLayout(tensor.shape, tensor.stride(), offset, has_cases)

    def knows(self, tensor: Tensor) -> bool:
        """Whether the tensor's memory has been marked."""
        return get_storage(tensor) in self.by_storage

    def look_up(self, array: Any) -> Origin:
        """Return the origin of a tensor or a NumPy array. It is guessed for memory that has not been marked."""
        tensor = array
        while isinstance(tensor, np.ndarray):  # the array may be a view of a tensor's memory
            tensor = tensor.base
        if not isinstance(tensor, Tensor) or tensor.layout != torch.strided:
            return self._guess_origin(array)

        storage = get_storage(tensor)
        origin = self.by_storage.get(storage)
        if origin is None:
            if storage not in self.weights:
                return self._guess_origin(array)
            is_parameter = self.weights[storage]
            return WEIGHT if is_parameter else UNRELATED

        if origin.case is None and (origin.network_calls or origin.batch_maps):
            case = self._find_case(tensor)
            if case is not None:
                origin = origin._replace(case=case)
        if tensor is array:
            return origin
        return origin._replace(is_direct=False)  # NumPy may have written to it unseen

    def note_meta_tensor(self, tensor: Any) -> None:
        """Remember the tensor for `find_meta_tensor`, if it is one of MONAI's."""
        if hasattr(tensor, "applied_operations"):
            self._meta_tensors[get_storage(tensor)] = ref(tensor)

    def find_meta_tensor(self, tensor: Tensor) -> Tensor:
        """Return the ``MetaTensor`` with this tensor's memory and shape, for its affine, or else the tensor itself.

        MONAI's transforms binarise a plain tensor, which shares its memory with the ``MetaTensor`` that they got.
        """
        reference = self._meta_tensors.get(get_storage(tensor))
        if reference is None:
            return tensor
        meta_tensor = reference()
        if meta_tensor is None or meta_tensor.shape != tensor.shape:
            return tensor
        return meta_tensor

    def find_whole_map(self, view: Tensor, case: int | None) -> Tensor | None:
        """Return the map of four or more axes that ``view`` is a part of, or only the row of it for ``case``."""
        with torch._C.DisableTorchFunction(), ExitStack() as modes:
            layout = self._layouts.get(view.untyped_storage())
            if layout is None or len(layout.shape) < 4:
                return None
            if view.requires_grad and view._base is not None:  # a gradient would stop at the edge of the view
                modes.enter_context(torch.inference_mode(False))
                view = view._base
            whole = view.as_strided(layout.shape, layout.stride, layout.offset)
            if layout.has_cases and case is not None:
                return whole[case : case + 1]
            return whole

    def _find_case(self, view: Tensor) -> int | None:
        """Return the row of the batch whose memory holds both the first and the last element of the view."""
        if self._cases == 1:
            return None
        with torch._C.DisableTorchFunction():
            layout = self._layouts.get(view.untyped_storage())
            if layout is None or not layout.has_cases:
                return None
            if layout.stride[0] < max(layout.stride[1:]):  # the cases are interleaved in memory
                return None
            first = int(view.storage_offset()) - layout.offset
            last = first + sum((size - 1) * step for size, step in zip(view.shape, view.stride(), strict=True))
        elements_per_case = max(layout.stride[0], 1)
        case = first // elements_per_case
        if last // elements_per_case != case:
            return None
        return case

    def _guess_origin(self, array: Any) -> Origin:
        """Guess the origin of what torch did not make in this run: a map is taken to come from what has left torch."""
        if not self.exits or array.ndim < 2 or max(array.shape[-2:]) <= _MAX_AFFINE_SIDE:
            return UNRELATED
        # A mask that left torch is likelier to have come back than logits that left beside it.
        masks = [origin for origin in self.exits if not origin.is_continuous]
        sources = masks or self.exits
        return combine_origins(sources)._replace(
            case=None,
            binarisations=collect_binarisations(sources),
            is_guessed=True,
            is_stitched=any(origin.is_stitched for origin in sources),
            write_order=self._count + 1,
        )

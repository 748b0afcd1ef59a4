"""The origin of each tensor in one run. Tensors are known by their memory, so views and subclasses need no entry."""

from contextlib import ExitStack
from typing import Any, NamedTuple
from weakref import ref

import numpy as np
import torch
from torch import Tensor

from lightning_compass.model.tracing.origins import CLEAN, NOTHING, WEIGHT, Origin, combined
from lightning_compass.model.tracing.storages import StorageMap, storage_of


class Layout(NamedTuple):
    """The map that a piece of memory was made for. ``has_cases`` says that its first axis runs over the batch."""

    shape: torch.Size
    stride: tuple[int, ...]
    offset: int
    has_cases: bool


class Ledger:
    """``weights`` has the memory of the parameters (``True``) and of the buffers."""

    def __init__(self, cases: int, weights: StorageMap[bool]) -> None:
        self._cases, self.weights = cases, weights
        self.origins: StorageMap[Origin] = StorageMap()
        self._layouts: StorageMap[Layout] = StorageMap()
        self._with_affine: StorageMap[ref[Tensor]] = StorageMap()
        self.exits: list[Origin] = []
        """What has left torch."""
        self._count = 0

    def clear(self) -> None:
        for by_storage in (self.origins, self._layouts, self._with_affine):
            by_storage.clear()

    def new_member(self) -> frozenset[int]:
        self._count += 1
        return frozenset((self._count,))

    def mark(self, tensor: Tensor, origin: Origin, is_stack_of_batches: bool = False) -> None:
        with torch._C.DisableTorchFunction():
            storage, self._count = tensor.untyped_storage(), self._count + 1
            self.origins[storage] = (
                origin if origin is CLEAN or origin is WEIGHT else origin._replace(order=self._count)
            )
            if tensor.ndim > 2 and storage not in self._layouts:
                has_cases = len(tensor) == self._cases > 1 and not is_stack_of_batches
                self._layouts[storage] = Layout(tensor.shape, tensor.stride(), int(tensor.storage_offset()), has_cases)

    def knows(self, tensor: Tensor) -> bool:
        return storage_of(tensor) in self.origins

    def origin(self, array: Any) -> Origin:
        base = array
        while isinstance(base, np.ndarray):
            base = base.base
        if not isinstance(base, Tensor) or base.layout != torch.strided:
            return self._guess(array)
        storage = storage_of(base)
        if (known := self.origins.get(storage)) is None:
            return (WEIGHT if self.weights[storage] else CLEAN) if storage in self.weights else self._guess(array)
        if known.case is None and (known.members or known.inputs) and (case := self._case_of(base)) is not None:
            known = known._replace(case=case)
        return known if base is array else known._replace(is_direct=False)

    def note_affine(self, tensor: Any) -> None:
        if hasattr(tensor, "applied_operations"):
            self._with_affine[storage_of(tensor)] = ref(tensor)

    def with_affine(self, tensor: Tensor) -> Tensor:
        """MONAI's transforms cut a plain tensor, which shares its memory with the ``MetaTensor`` that they got."""
        reference = self._with_affine.get(storage_of(tensor))
        known = None if reference is None else reference()
        return known if known is not None and known.shape == tensor.shape else tensor

    def whole(self, view: Tensor, case: int | None) -> Tensor | None:
        """The map that ``view`` is a part of, or that case's row of it."""
        with torch._C.DisableTorchFunction(), ExitStack() as modes:
            layout = self._layouts.get(view.untyped_storage())
            if layout is None or len(layout.shape) < 4:
                return None
            if view.requires_grad and view._base is not None:  # a gradient would stop at the edge of the view
                modes.enter_context(torch.inference_mode(False))
                view = view._base
            whole = view.as_strided(*layout[:3])
            return whole[case : case + 1] if layout.has_cases and case is not None else whole

    def _case_of(self, view: Tensor) -> int | None:
        if self._cases == 1:
            return None
        with torch._C.DisableTorchFunction():
            layout = self._layouts.get(view.untyped_storage())
            if layout is None or not layout.has_cases or layout.stride[0] < max(layout.stride[1:]):
                return None
            first = int(view.storage_offset()) - layout.offset
            last = first + sum((size - 1) * step for size, step in zip(view.shape, view.stride(), strict=True))
        case = first // max(layout.stride[0], 1)
        return case if last // max(layout.stride[0], 1) == case else None

    def _guess(self, array: Any) -> Origin:
        """For what torch did not make in this run. An affine is no map."""
        if not self.exits or array.ndim < 2 or max(array.shape[-2:]) <= 4:
            return CLEAN
        # A mask that left torch is likelier to have come back than scores that left beside it.
        exits = [each for each in self.exits if not each.is_continuous] or self.exits
        return combined(exits)._replace(
            case=None,
            cuts=NOTHING.union(*(each.cuts for each in exits)),
            is_guessed=True,
            is_stitched=any(each.is_stitched for each in exits),
            order=self._count + 1,
        )

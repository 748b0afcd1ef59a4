"""Several processes: which strategies work, which cases are real, and the one exchange a loop."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.data import DistributedSampler

from lightning_compass.inputs.fingerprints import BLANK

T = TypeVar("T")
Columns = dict[Hashable, Any]
"""Tensors and lists with one row a case."""


def check_strategy(strategy: Any) -> None:
    kinds = {kind.__name__ for kind in type(strategy).__mro__}
    if not kinds & {"SingleDeviceStrategy", "DDPStrategy"} or any("DeepSpeed" in k or "XLA" in k for k in kinds):
        raise ValueError(
            f"CompassCallback cannot work under {type(strategy).__name__}: it runs the network by itself, so each "
            "process needs all the weights, in eager mode. Use one device or a 'ddp' strategy. If you must train this "
            "way, do so without the callback, then call compass.fit_directions(module, train_loader)."
        )


def gather(value: T, is_shared: bool) -> list[T]:
    """Every rank's value, whatever their sizes."""
    if not is_shared:
        return [value]
    values: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def from_first_rank(value: T) -> T:
    box = [value]
    dist.broadcast_object_list(box, src=0)
    return box[0]


def is_sharded(loader: Any) -> bool:
    """Whether every process is reading its own part of the loader's data."""
    return dist.is_available() and dist.is_initialized() and distributed_sampler(loader) is not None


def distributed_sampler(loader: Any) -> DistributedSampler | None:
    batches = getattr(loader, "batch_sampler", None)
    samplers = (getattr(batches, "sampler", None), getattr(loader, "sampler", None))
    return next((each for each in samplers if isinstance(each, DistributedSampler)), None)


@contextmanager
def first_ranks_buffers(module: nn.Module, is_shared: bool) -> Iterator[None]:
    """At the end of fit, BatchNorm statistics differ between ranks. Rank 0 has the ones that will be calibrated."""
    norms = [each for each in module.modules() if is_shared and getattr(each, "running_mean", None) is not None]
    buffers = [buffer for each in norms for buffer in each.buffers(recurse=False)]
    own = [buffer.clone() for buffer in buffers]
    try:
        if buffers:
            shared = from_first_rank([buffer.cpu().clone() for buffer in buffers])
            for buffer, value in zip(buffers, shared, strict=True):
                buffer.copy_(value)
        yield
    finally:
        for buffer, value in zip(buffers, own, strict=True):
            buffer.copy_(value)


class Positions:
    """Where a rank's cases stand in the order that one process would meet them."""

    def __init__(self, loaders: list[Any]) -> None:
        self._samplers = [distributed_sampler(loader) for loader in loaders]
        self._seen: dict[int, int] = defaultdict(int)

    def take(self, loader: int, cases: int) -> Columns:
        position = self._seen[loader] + torch.arange(cases)
        self._seen[loader] += cases
        sampler = self._samplers[loader]
        is_padding = torch.zeros(cases, dtype=torch.bool)
        if sampler is not None:
            position = sampler.rank + position * sampler.num_replicas
            is_padding = position >= len(sampler.dataset)  # type: ignore[arg-type]
        return {
            "loader": torch.full((cases,), loader),
            "position": position,
            "rank": torch.full((cases,), dist.get_rank() if dist.is_available() and dist.is_initialized() else 0),
            "is_padding": is_padding,
            "is_sharded": torch.full((cases,), sampler is not None),
        }


def merged_cases(ranks: list[Columns]) -> Columns:
    """All ranks' cases, each once and in order. They need the columns of `Positions.take`, and ``"fingerprint"``.

    Without a distributed sampler every rank may have read the same data. Counting those cases twice would claim a
    larger calibration set than there is, so a case that a lower rank has is dropped.
    """
    kept, earlier = [], torch.empty(0, dtype=torch.int64)
    for columns in filter(None, ranks):
        codes = columns["fingerprint"]
        is_repeat = torch.isin(codes, earlier) & ~columns["is_sharded"]
        is_repeat &= (codes != BLANK) | is_repeat.all()
        kept.append(selected(columns, (~is_repeat & ~columns["is_padding"]).nonzero()[:, 0]))
        earlier = torch.cat([earlier, codes])
    if not (cases := joined(kept)) or not len(cases["position"]):
        return {}
    return selected(cases, (cases["loader"] * 2**40 + cases["position"]).argsort(stable=True))


def joined(parts: list[Columns]) -> Columns:
    return {
        key: torch.cat([part[key] for part in parts])
        if isinstance(first, Tensor)
        else [x for p in parts for x in p[key]]
        for key, first in (parts[0] if parts else {}).items()
    }


def selected(columns: Mapping[Hashable, Any], rows: Tensor) -> Columns:
    return {
        key: column[rows] if isinstance(column, Tensor) else [column[row] for row in rows.tolist()]
        for key, column in columns.items()
    }

"""Whether the weights are those that were calibrated."""

import hashlib
from collections.abc import Collection, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torchmetrics import Metric

from lightning_compass._tensors import plain
from lightning_compass._wording import listed
from lightning_compass.model.network.layers import all_tensors
from lightning_compass.store.behaviour import Behaviour

_INTEGERS = {2: torch.int16, 4: torch.int32, 8: torch.int64}


def fingerprint_weights(module: nn.Module, without: Collection[int] = ()) -> str:
    """A hash of the parameters and saved buffers. Names are left out, since wrappers change them."""
    return hash_tensors([tensor for place, tensor in enumerate(_weights(module)) if place not in without])


def hash_tensors(tensors: list[Tensor]) -> str:
    digest = hashlib.sha1(usedforsecurity=False)
    for tensor in tensors:
        digest.update(_stored_values(plain(tensor)).detach().cpu().float().contiguous().numpy().data)
    return digest.hexdigest()


def check_weights(fingerprint: str, behaviour: Behaviour, module: nn.Module) -> None:
    if fingerprint_weights(module, behaviour.tallied_buffers) in (fingerprint, behaviour.fingerprint_after_step):
        return
    remedy = (
        "Load the weights that were calibrated (the averaged ones, if a callback averages them; in the same "
        "precision), or run trainer.validate again."
    )
    if behaviour.changed_buffers:
        remedy = f"{describe_changed_buffers(behaviour.changed_buffers)} Or load the weights that were calibrated."
    raise RuntimeError(f"The calibration belongs to other weights, so its intervals would be invalid. {remedy}")


def warning_of_changed_buffers(names: Sequence[str]) -> str:
    """For a calibration that was made with ``segment=``."""
    return f"If segment= reads a buffer that has changed, the intervals are invalid. {describe_changed_buffers(names)}"


def describe_changed_buffers(names: Sequence[str]) -> str:
    buffers = "buffer" if len(names) == 1 else "buffers"
    return (
        f"The {buffers} {listed([repr(name) for name in names])} changed during validate, after cases had been "
        "measured. If the module fits something there, such as a threshold, fit it on other cases first. Then "
        "calibrate with compass.calibrate(module, loader), which runs no validation hooks."
    )


class BufferWatch:
    """Notices the buffers that change while a calibration is made, so that a later refusal can name them."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._buffers = self._buffer_hashes()
        self._parameters = self._parameter_sums()

    def changed(self) -> list[str]:
        """Empty if the parameters have changed too, as when a callback swaps averaged weights back out."""
        names = [name for name, code in self._buffer_hashes().items() if self._buffers.get(name) != code]
        if not names or self._parameter_sums() != self._parameters:
            return []
        return names

    def _buffer_hashes(self) -> dict[str, str]:
        metrics = _metric_prefixes(self._module)
        return {
            name: hash_tensors([buffer])
            for name, buffer in self._module.named_buffers()
            if buffer.layout == torch.strided and not buffer.is_complex() and not name.startswith(metrics)
        }

    def _parameter_sums(self) -> list[int]:
        """Only their last 32 bits are the same on every device, and a Trainer moves the module when its loop ends."""
        return [total % 2**32 for total in compute_checksums(list(self._module.parameters()))]


class WeightsBeforeStep:
    """A step may count in a buffer, or load each fold's weights in turn. Neither makes it another function."""

    def __init__(self, module: nn.Module) -> None:
        self._module, self._sums = module, compute_checksums(_weights(module))
        self.fingerprint = fingerprint_weights(module)

    def calibrated_fingerprint(self, copy: nn.Module | None, behaviour: Behaviour) -> str:
        """After the first batch, which may have run on ``copy``. ``behaviour`` gets what the steps changed."""
        changed, weights = set(), _weights(self._module)
        for each in (weights, [] if copy is None else _weights(copy)):
            if len(each) == len(self._sums):
                changed |= {
                    place
                    for place, pair in enumerate(zip(compute_checksums(each), self._sums, strict=True))
                    if len(set(pair)) > 1
                }
        if any(isinstance(weights[place], nn.Parameter) for place in changed):
            behaviour.fingerprint_after_step = fingerprint_weights(copy or self._module)
        elif changed:
            behaviour.tallied_buffers = sorted(changed)
            return fingerprint_weights(self._module, changed)
        return self.fingerprint


def compute_checksums(tensors: list[Tensor]) -> list[int]:
    """Each tensor's bits, added up: far quicker than a hash, and enough to see a change within one process."""
    # A Parameter carries no metadata to strip, and most of them are Parameters.
    tensors = [tensor if type(tensor) is nn.Parameter else plain(tensor) for tensor in tensors]
    if all(tensor.is_cpu for tensor in tensors):
        # NumPy is quicker at this, and adds in 32 bits without first widening every number.
        arrays = [_bits(tensor).numpy() for tensor in tensors]
        return [int(np.add.reduce(array, None, np.int64 if array.itemsize == 8 else np.int32)) for array in arrays]
    return torch.stack([_bits(tensor).sum().to(tensors[0].device) for tensor in tensors]).tolist()


def checksum_module(module: nn.Module) -> list[int]:
    """Of all its parameters and buffers."""
    return compute_checksums(all_tensors(module))


def _stored_values(tensor: Tensor) -> Tensor:
    """The tensor itself, unless it is sparse."""
    return tensor if tensor.layout == torch.strided else tensor.to_sparse_coo().coalesce().values()


def _bits(tensor: Tensor) -> Tensor:
    tensor = _stored_values(tensor)
    if (integers := _INTEGERS.get(tensor.element_size())) is not None:
        return tensor.view(integers)
    return tensor.reshape(-1).view(torch.int8)


def _weights(module: nn.Module) -> list[Tensor]:
    metrics = _metric_prefixes(module)
    return [
        tensor
        for name, tensor in module.state_dict(keep_vars=True).items()
        if isinstance(tensor, Tensor) and tensor.is_floating_point() and not name.startswith(metrics)
    ]


def _metric_prefixes(module: nn.Module) -> tuple[str, ...]:
    """The state of a torchmetrics metric is a tally, and no part of the network."""
    return tuple(f"{name}." for name, each in module.named_modules() if isinstance(each, Metric))

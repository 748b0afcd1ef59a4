"""Whether the weights are those that were calibrated.

There are two measures. A *fingerprint* is a hash that is the same on every machine, and is stored with a calibration.
A *checksum* is far quicker, and only shows a change within one process.
"""

import hashlib
from collections.abc import Collection, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torchmetrics import Metric

from lightning_compass._tensors import as_plain_tensor
from lightning_compass._wording import list_names
from lightning_compass.model.network.layers import all_tensors
from lightning_compass.store.behaviour import Behaviour

_INTEGER_TYPES = {2: torch.int16, 4: torch.int32, 8: torch.int64}
"""By their size in bytes."""


def fingerprint_weights(module: nn.Module, without: Collection[int] = ()) -> str:
    """Hash the parameters and saved buffers, but for those at the indices ``without``.

    Their names are left out, since wrappers change them.
    """
    return hash_tensors([tensor for index, tensor in enumerate(_list_weights(module)) if index not in without])


def hash_tensors(tensors: list[Tensor]) -> str:
    """Hash the tensors' values as float32, so that their device and layout make no difference."""
    digest = hashlib.sha1(usedforsecurity=False)
    for tensor in tensors:
        digest.update(_stored_values(as_plain_tensor(tensor)).detach().cpu().float().contiguous().numpy().data)
    return digest.hexdigest()


def check_weights(fingerprint: str, behaviour: Behaviour, module: nn.Module) -> None:
    """Refuse a module whose weights are neither the calibrated ones nor those that its step leaves loaded."""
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
    """Word the warning for a calibration with ``segment=`` during which these buffers changed."""
    return f"If segment= reads a buffer that has changed, the intervals are invalid. {describe_changed_buffers(names)}"


def describe_changed_buffers(names: Sequence[str]) -> str:
    """Name the buffers that changed during ``validate``, and say how to calibrate without that."""
    buffers = "buffer" if len(names) == 1 else "buffers"
    return (
        f"The {buffers} {list_names([repr(name) for name in names])} changed during validate, after cases had been "
        "measured. If the module fits something there, such as a threshold, fit it on other cases first. Then "
        "calibrate with compass.calibrate(module, loader), which runs no validation hooks."
    )


class BufferWatch:
    """Notices the buffers that change while a calibration is made, so that a later refusal can name them."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._buffers = self._buffer_hashes()
        self._parameters = self._parameter_sums()

    def find_changed(self) -> list[str]:
        """Name the changed buffers, unless the parameters changed too, as when averaged weights are swapped out."""
        names = [name for name, code in self._buffer_hashes().items() if self._buffers.get(name) != code]
        if not names or self._parameter_sums() != self._parameters:
            return []
        return names

    def _buffer_hashes(self) -> dict[str, str]:
        metric_prefixes = _find_metric_prefixes(self._module)
        hashes = {}
        for name, buffer in self._module.named_buffers():
            is_plain = buffer.layout == torch.strided and not buffer.is_complex()
            if is_plain and not name.startswith(metric_prefixes):
                hashes[name] = hash_tensors([buffer])
        return hashes

    def _parameter_sums(self) -> list[int]:
        """Return the last 32 bits of each parameter's checksum.

        Only those are the same on every device, and a Trainer moves the module when its loop ends.
        """
        return [total % 2**32 for total in compute_checksums(list(self._module.parameters()))]


class WeightsBeforeStep:
    """The weights before a calibration's first step, from which is seen what the step itself changes.

    A step may count in a buffer, or load each fold's weights in turn. Neither makes it another function, so the stored
    fingerprint must allow for both.
    """

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._checksums = compute_checksums(_list_weights(module))
        self.fingerprint = fingerprint_weights(module)

    def calibrated_fingerprint(self, copy: nn.Module | None, behaviour: Behaviour) -> str:
        """Return the fingerprint to store, and note in ``behaviour`` what the step changed.

        Call it after the first batch, whose step may have run on ``copy``.
        """
        weights = _list_weights(self._module)
        changed = self._find_changed(weights)
        if copy is not None:
            changed |= self._find_changed(_list_weights(copy))

        if any(isinstance(weights[index], nn.Parameter) for index in changed):
            behaviour.fingerprint_after_step = fingerprint_weights(copy or self._module)
        elif changed:
            behaviour.tallied_buffers = sorted(changed)
            return fingerprint_weights(self._module, without=changed)
        return self.fingerprint

    def _find_changed(self, weights: list[Tensor]) -> set[int]:
        """Return the indices of the weights that have changed, if they are still as many."""
        if len(weights) != len(self._checksums):
            return set()
        checksums = compute_checksums(weights)
        return {index for index, checksum in enumerate(checksums) if checksum != self._checksums[index]}


def compute_checksums(tensors: list[Tensor]) -> list[int]:
    """Add up each tensor's bits, which is far quicker than a hash, and enough to see a change within one process."""
    # A Parameter carries no metadata to strip, and most of them are Parameters.
    tensors = [tensor if type(tensor) is nn.Parameter else as_plain_tensor(tensor) for tensor in tensors]
    if not all(tensor.is_cpu for tensor in tensors):
        sums = [_view_as_integers(tensor).sum().to(tensors[0].device) for tensor in tensors]
        return torch.stack(sums).tolist()

    # NumPy is quicker at this, and adds in 32 bits without first widening every number.
    checksums = []
    for tensor in tensors:
        array = _view_as_integers(tensor).numpy()
        sum_type = np.int64 if array.itemsize == 8 else np.int32
        checksums.append(int(np.add.reduce(array, None, sum_type)))
    return checksums


def checksum_module(module: nn.Module) -> list[int]:
    """Return the checksums of all a module's parameters and buffers."""
    return compute_checksums(all_tensors(module))


def _stored_values(tensor: Tensor) -> Tensor:
    """Return the tensor itself, or the values of a sparse one."""
    if tensor.layout == torch.strided:
        return tensor
    return tensor.to_sparse_coo().coalesce().values()


def _view_as_integers(tensor: Tensor) -> Tensor:
    tensor = _stored_values(tensor)
    integer_type = _INTEGER_TYPES.get(tensor.element_size())
    if integer_type is not None:
        return tensor.view(integer_type)
    return tensor.reshape(-1).view(torch.int8)


def _list_weights(module: nn.Module) -> list[Tensor]:
    """List the floating-point tensors that a checkpoint of the module would hold."""
    metric_prefixes = _find_metric_prefixes(module)
    weights = []
    for name, tensor in module.state_dict(keep_vars=True).items():
        if isinstance(tensor, Tensor) and tensor.is_floating_point() and not name.startswith(metric_prefixes):
            weights.append(tensor)
    return weights


def _find_metric_prefixes(module: nn.Module) -> tuple[str, ...]:
    """Name the module's torchmetrics metrics, whose state is a tally and no part of the network."""
    return tuple(f"{name}." for name, submodule in module.named_modules() if isinstance(submodule, Metric))

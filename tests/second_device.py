"""A device that is not the CPU, with the CPU's memory and kernels. Importing it changes the process for good.

As on a GPU, operations refuse a mix of devices and ``.numpy()``; as on Apple's MPS, there is no float64.
Under ``Trainer(deterministic=True)`` it refuses what CUDA refuses in any release of torch that the package allows.
``transfers`` counts what makes the host wait for the device.
"""

import itertools

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils import _pytree as trees
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "second"
_setup_privateuseone_for_python_backend(NAME)
torch.autograd.set_multithreading_enabled(False)
DEVICE = torch.device(NAME, 0)
transfers = []

_OPS, _CPU_KERNEL = torch.ops.aten, torch._C.DispatchKey.CPU
_WAITING = {"_local_scalar_dense", "nonzero", "equal", "bincount", "masked_select", "_unique2"}
_TAKE_HOST_TENSORS = {"copy_", "_to_copy", "_copy_from", "index", "index_put", "index_put_", "_index_put_impl_"}
_NEVER_DETERMINISTIC = {
    *("kthvalue", "histc", "put", "put_", "max_unpool2d", "max_unpool3d", "nll_loss2d_forward", "_ctc_loss_backward"),
    *("avg_pool3d_backward", "max_pool3d_with_indices_backward", "adaptive_max_pool2d_backward"),
    *(f"upsample_{mode}_backward" for mode in ("linear1d", "bilinear2d", "bicubic2d", "trilinear3d")),
    *(f"{kind}_pad{dims}d_backward" for kind in ("reflection", "replication") for dims in (1, 2, 3)),
    *(f"{kind}{dims}d_backward" for kind in ("_adaptive_avg_pool", "fractional_max_pool") for dims in (2, 3)),
    *("grid_sampler_2d_backward", "grid_sampler_3d_backward"),
}


def has_no_deterministic_kernel(name, args, kwargs):
    """As the documentation of ``torch.use_deterministic_algorithms`` lists them for CUDA."""
    if name in ("median", "nanmedian"):
        return len(args) > 1  # along an axis, with indices
    if name == "bincount":
        return len(args) > 1 and args[1] is not None  # with weights
    if name in ("cumsum", "cumsum_"):
        return (kwargs.get("dtype") or args[0].dtype).is_floating_point
    if name in ("scatter_reduce", "scatter_reduce_"):
        return args[4] == "prod"
    return name in _NEVER_DETERMINISTIC


def is_on_device(item):
    return isinstance(item, torch.Tensor) and item.device.type == NAME


def host_view(item):
    if isinstance(item, torch.device) and item.type == NAME:
        return torch.device("cpu")
    if not is_on_device(item):
        return item
    view = torch.empty(item.shape, dtype=item.dtype)
    memory = getattr(item.untyped_storage(), "memory", None)
    return (
        view
        if memory is None or not item.numel()
        else view.set_(memory, item.storage_offset(), item.shape, item.stride())
    )


def device_view(values, into=None):
    if values.dtype == torch.float64:
        raise TypeError("This device has no float64.")
    memory = values.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(memory.data_ptr(), DEVICE, memory.nbytes())
    storage.memory = memory
    into = torch._C._acc.create_empty_tensor((0,), values.dtype) if into is None else into
    layout = values.storage_offset(), values.shape, values.stride()
    _OPS.set_.source_Storage_storage_offset._op_dk(_CPU_KERNEL, into, storage, *layout)
    return into


def run_on_host(operation, *args, **kwargs):
    name = operation.overloadpacket.__name__
    with torch._C.DisableTorchFunction():
        if torch.get_deterministic_debug_mode() == 2 and has_no_deterministic_kernel(name, args, kwargs):
            raise RuntimeError(f"{name} does not have a deterministic implementation on this device.")
        if operation.is_view:
            return operation._op_dk(_CPU_KERNEL, *args, **kwargs)
        if name == "_copy_from":
            transfers.extend([name] * (not is_on_device(args[1])))
            host_view(args[1]).copy_(host_view(args[0]))
            return args[1]
        leaves, structure = trees.tree_flatten((args, kwargs))
        on_host = [each for each in leaves if isinstance(each, torch.Tensor) and each.ndim and not is_on_device(each)]
        if on_host and (name not in _TAKE_HOST_TENSORS or (name.startswith("index") and not is_on_device(args[0]))):
            raise RuntimeError(f"{name} got tensors on two devices.")
        is_masked = name.startswith("index") and any(
            getattr(each, "dtype", None) == torch.bool for each in trees.tree_leaves(args[1:2])
        )
        transfers.extend([name] * (name in _WAITING or is_masked))
        views = [host_view(each) for each in leaves]
        host_args, host_kwargs = trees.tree_unflatten(views, structure)

        def returned(values):
            for given, view in zip(leaves, views, strict=True):
                if view is values:  # written in place, and perhaps resized
                    return device_view(values, given) if is_on_device(given) and given.shape != values.shape else given
            return device_view(values)

        return trees.tree_map_only(torch.Tensor, returned, operation(*host_args, **host_kwargs))


_LIBRARIES = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
_LIBRARIES[0].fallback(run_on_host, "PrivateUse1")
# These have composite kernels of their own, which would not reach the fallback.
for _name in itertools.chain(
    ("convolution", "convolution_backward"), (f"native_{each}_norm" for each in ("batch", "group", "layer"))
):
    _operation = getattr(_OPS, _name).default
    _LIBRARIES[1].impl(
        _operation, lambda *args, _own=_operation, **kwargs: run_on_host(_own, *args, **kwargs), "PrivateUse1"
    )


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def trainer_options():
    return {"strategy": SingleDeviceStrategy(DEVICE, Accelerator()), "accelerator": "auto", "deterministic": True}

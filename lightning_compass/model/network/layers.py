"""Finding a layer, and adding a shift to its output."""

import difflib
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.model.inputs.trees import replaced, tensors
from lightning_compass.settings import strip_compile_prefix


@dataclass(frozen=True)
class Perturbation:
    """``amounts @ basis`` is added to the channels at every position of a layer's output.

    ``basis`` is ``(components, channels)``. ``amounts`` is ``(cases, components)``, or one row for all cases.
    """

    basis: Tensor
    amounts: Tensor
    channel_axis: int

    def apply(self, output: Any) -> Any:
        return add_to_channels(output, self.amounts @ self.basis, self.channel_axis)


def add_to_channels(output: Any, offsets: Tensor, channel_axis: int) -> Any:
    features = features_of(output)
    check_channels(features, offsets.shape[1], channel_axis)
    # The offsets' gradient is a sum over all positions, which overflows in half precision.
    wide = features.float() if offsets.requires_grad and features.element_size() < 4 else features
    return replaced(output, features, (wide + along_channels(offsets, wide, channel_axis)).to(features.dtype))


def along_channels(offsets: Tensor, features: Tensor, channel_axis: int) -> Tensor:
    """Shape ``(cases, channels)`` to broadcast over the positions of ``features``."""
    shape = [len(offsets)] + [1] * (features.ndim - 1)
    shape[channel_axis] = -1
    return offsets.to(features.dtype).to(features.device).view(shape)


def check_channels(features: Tensor, channels: int, channel_axis: int) -> None:
    if features.shape[channel_axis] != channels:
        raise ValueError(
            f"The layer gave {features.shape[channel_axis]} channels where {channels} were expected. If it is one "
            "module used in several places (a shared activation, say), choose the block around it. If the network "
            "has changed, call compass.fit_directions(module, train_loader) again."
        )


def features_of(output: Any) -> Tensor:
    """The tensor that is shifted: the layer's output, or the first of several."""
    features = next((each for each in tensors(output) if each.is_floating_point() and each.ndim > 1), None)
    if features is None:
        raise ValueError("The layer's output holds no floating-point tensor with channels. Choose another layer.")
    return features


def summed_over_space(output: Any, channel_axis: int) -> Tensor:
    features = as_plain_tensor(features_of(output)).detach().movedim(channel_axis, 1)[..., None]
    return features.sum(tuple(range(2, features.ndim)), dtype=torch.float32)


def per_case(runs: list[Tensor], cases: int) -> Tensor:
    """Add up a layer's rows, over all its runs."""
    return torch.cat(runs).sum(0, keepdim=True) if cases == 1 else torch.stack(runs).sum(0)


def find_channel_axis(layer: nn.Module, features: Tensor, image_shape: tuple[int, ...]) -> int:
    """1 for channels first, -1 for channels last and tokens. A wrong guess would cost width, not validity."""
    if features.ndim - 2 != len(image_shape):
        is_tokens = features.ndim == 3 and not isinstance(layer, nn.Conv1d | nn.BatchNorm1d)
        return -1 if is_tokens else 1
    as_first, as_last = (_distortion(shape, image_shape) for shape in (features.shape[2:], features.shape[1:-1]))
    weighted = [each for each in layer.modules() if next(each.parameters(recurse=False), None) is not None]
    if hasattr(layer, "kernel_size") or not weighted:
        return 1 if weighted or as_first <= as_last else -1
    # The widths of the layer's own weights say how many channels it can have made.
    widths = {size for each in weighted for weight in each.parameters(recurse=False) for size in weight.shape[:2]}
    if (features.shape[1] in widths) != (features.shape[-1] in widths):
        return 1 if features.shape[1] in widths else -1
    if as_first != as_last:
        return 1 if as_first < as_last else -1
    ends_channels_last = isinstance(weighted[-1], nn.Linear | nn.LayerNorm)
    return -1 if ends_channels_last and features.stride(-1) == 1 else 1


def named_layers(module: nn.Module) -> dict[str, nn.Module]:
    """The submodules under the names that they have without ``torch.compile``."""
    return {
        strip_compile_prefix(name): each
        for name, each in module.named_modules(remove_duplicate=False)
        if strip_compile_prefix(name)
    }


def all_modules(module: nn.Module) -> list[nn.Module]:
    """What ``module.modules()`` gives, in another order and far sooner, which counts when one small image is served."""
    found = [module]
    seen = {id(module)}
    for parent in found:
        for child in parent._modules.values():
            if child is not None and id(child) not in seen:
                seen.add(id(child))
                found.append(child)
    return found


def all_tensors(module: nn.Module) -> list[Tensor]:
    """Its parameters and buffers, found through `all_modules`."""
    tensors = []
    for part in all_modules(module):
        tensors += [*part._parameters.values(), *part._buffers.values()]
    return [tensor for tensor in tensors if tensor is not None]


def is_compiled_wrapper(module: nn.Module) -> bool:
    return "_orig_mod" in module._modules


def _layer_at(module: nn.Module, name: str) -> nn.Module | None:
    """The submodule of this name, unless there is none or ``torch.compile`` has wrapped a module on the way."""
    layer = module
    for part in name.split("."):
        child = layer._modules.get(part)
        if child is None or is_compiled_wrapper(layer):
            return None
        layer = child
    if is_compiled_wrapper(layer):
        return None
    return layer


def find_layer(module: nn.Module, name: str) -> nn.Module:
    if (layer := _layer_at(module, name)) is not None and has_forward(layer):
        return layer  # this is asked for each batch, and naming all layers is slow
    layers = named_layers(module)
    if name not in layers:
        near = [each for each in layers if each.endswith(f".{name}")][:3] + difflib.get_close_matches(name, layers, 3)
        hint = (
            f"Did you mean {' or '.join(map(repr, dict.fromkeys(near)))}?" if near else f"It has {list(layers)[:6]}..."
        )
        raise ValueError(
            f"{type(module).__name__} has no layer {name!r}. {hint} Use a name from module.named_modules(), or 'auto'."
        )
    if not has_forward(layers[name]):
        inner = [each for each in layers if each.startswith(f"{name}.")][:3]
        raise ValueError(f"The layer {name!r} is a container that never runs. Choose a module inside it: {inner}.")
    return layers[name]


def never_runs(name: str) -> str:
    return (
        f"The layer {name!r} never runs in the forward pass. Choose one on the way to the logits, or layer='auto'. "
        "(Layers inside TorchScript cannot be tapped.)"
    )


def has_forward(module: nn.Module) -> bool:
    """Whether the class has a forward of its own, and not the placeholder of torch or Lightning."""
    owner = next(kind for kind in type(module).__mro__ if "forward" in vars(kind))
    is_placeholder = owner is nn.Module or is_lightnings_own(owner)
    return not is_placeholder or hasattr(module, "_orig_mod")


def is_lightnings_own(item: Any) -> bool:
    return getattr(item, "__module__", "") in ("lightning.pytorch.core.module", "pytorch_lightning.core.module")


def has_step(module: nn.Module, name: str) -> bool:
    step = getattr(module, name, None)
    return callable(step) and not is_lightnings_own(step)


def networks(module: nn.Module) -> list[nn.Module]:
    """The children that could be a network, looking through containers."""
    children = [each for child in module.children() for each in ([child] if has_forward(child) else networks(child))]
    return [child for child in children if next(child.parameters(), None) is not None] or children


def has_weights(module: nn.Module) -> bool:
    return next(module.parameters(), None) is not None


def _distortion(shape: tuple[int, ...], image_shape: tuple[int, ...]) -> float:
    scales = [size / full for size, full in zip(shape, image_shape, strict=True)]
    return max(scales) / min(scales)

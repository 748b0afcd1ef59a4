"""Finding a layer of a module by its name, and adding a perturbation to its output.

A layer's output may be one tensor or several, with its channels first or last. Its *features* are the tensor that is
perturbed.
"""

import difflib
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.model.inputs.trees import replace_tensor, tensors
from lightning_compass.settings import strip_compile_prefix

# The two axes at which a layer's output may have its channels.
_FIRST = 1
_LAST = -1


@dataclass(frozen=True)
class Perturbation:
    """What is added to a layer's output: ``amounts @ basis``, to the channels at every position.

    Attributes:
        basis: The directions, as ``(components, channels)``.
        amounts: How far to go along each, as ``(cases, components)``, or with one row for all cases.
        channel_axis: Where the output has its channels: 1 or -1.
    """

    basis: Tensor
    amounts: Tensor
    channel_axis: int

    def apply(self, output: Any) -> Any:
        return add_to_channels(output, self.amounts @ self.basis, self.channel_axis)


def add_to_channels(output: Any, offsets: Tensor, channel_axis: int) -> Any:
    """Return a layer's output with ``offsets``, which is ``(cases, channels)``, added at every position."""
    features = get_features(output)
    check_channels(features, offsets.shape[1], channel_axis)
    widened = features
    if offsets.requires_grad and features.element_size() < 4:
        # The offsets' gradient is a sum over all positions, which overflows in half precision.
        widened = features.float()
    perturbed = widened + broadcast_offsets(offsets, widened, channel_axis)
    return replace_tensor(output, features, perturbed.to(features.dtype))


def broadcast_offsets(offsets: Tensor, features: Tensor, channel_axis: int) -> Tensor:
    """Reshape ``offsets`` from ``(cases, channels)``, so that it broadcasts over the positions of ``features``."""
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


def get_features(output: Any) -> Tensor:
    """Return the tensor that is perturbed: the layer's output, or the first of several."""
    for tensor in tensors(output):
        if tensor.is_floating_point() and tensor.ndim > 1:
            return tensor
    raise ValueError("The layer's output holds no floating-point tensor with channels. Choose another layer.")


def sum_over_space(output: Any, channel_axis: int) -> Tensor:
    """Sum a layer's output over its positions, which gives ``(rows, channels)``."""
    features = as_plain_tensor(get_features(output)).detach().movedim(channel_axis, 1)[..., None]
    return features.sum(tuple(range(2, features.ndim)), dtype=torch.float32)


def sum_by_case(runs: list[Tensor], cases: int) -> Tensor:
    """Add up a layer's ``(rows, channels)`` over all its calls.

    All rows of a lone case, such as windows, are its own.
    """
    if cases == 1:
        return torch.cat(runs).sum(0, keepdim=True)
    return torch.stack(runs).sum(0)


def find_channel_axis(layer: nn.Module, features: Tensor, image_shape: tuple[int, ...]) -> int:
    """Return 1 for channels first, and -1 for channels last and tokens.

    A wrong guess would cost width, not validity.
    """
    if features.ndim - 2 != len(image_shape):
        is_tokens = features.ndim == 3 and not isinstance(layer, nn.Conv1d | nn.BatchNorm1d)
        return _LAST if is_tokens else _FIRST

    # The spatial axes are those that have the image's proportions.
    distortion_if_first = _measure_distortion(features.shape[2:], image_shape)
    distortion_if_last = _measure_distortion(features.shape[1:-1], image_shape)
    parts_with_weights = [part for part in layer.modules() if list(part.parameters(recurse=False))]
    if not parts_with_weights:
        return _FIRST if distortion_if_first <= distortion_if_last else _LAST
    if hasattr(layer, "kernel_size"):
        return _FIRST

    # The widths of the layer's own weights say how many channels it can have made.
    widths: set[int] = set()
    for weight in layer.parameters():
        widths.update(weight.shape[:2])
    if (features.shape[1] in widths) != (features.shape[-1] in widths):
        return _FIRST if features.shape[1] in widths else _LAST
    if distortion_if_first != distortion_if_last:
        return _FIRST if distortion_if_first < distortion_if_last else _LAST
    if isinstance(parts_with_weights[-1], nn.Linear | nn.LayerNorm) and features.stride(-1) == 1:
        return _LAST
    return _FIRST


def named_layers(module: nn.Module) -> dict[str, nn.Module]:
    """Return the submodules under the names that they have without ``torch.compile``."""
    layers = {}
    for full_name, layer in module.named_modules(remove_duplicate=False):
        if name := strip_compile_prefix(full_name):
            layers[name] = layer
    return layers


def all_modules(module: nn.Module) -> list[nn.Module]:
    """List what ``module.modules()`` gives, in another order and far sooner, which counts for one small image."""
    modules = [module]
    seen = {id(module)}
    for parent in modules:
        for child in parent._modules.values():
            if child is not None and id(child) not in seen:
                seen.add(id(child))
                modules.append(child)
    return modules


def all_tensors(module: nn.Module) -> list[Tensor]:
    """List a module's parameters and buffers, through `all_modules`."""
    tensors = []
    for part in all_modules(module):
        tensors += [*part._parameters.values(), *part._buffers.values()]
    return [tensor for tensor in tensors if tensor is not None]


def is_compiled_wrapper(module: nn.Module) -> bool:
    return "_orig_mod" in module._modules


def _layer_at(module: nn.Module, name: str) -> nn.Module | None:
    """Return the submodule of this name, unless there is none or ``torch.compile`` has wrapped a module on the way."""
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
    """Return the layer of this name, or raise an error that suggests others."""
    layer = _layer_at(module, name)
    if layer is not None and has_forward(layer):
        return layer  # this is asked for each batch, and naming all layers is slow

    layers = named_layers(module)
    if name not in layers:
        hint = _suggest_layers(name, list(layers))
        raise ValueError(
            f"{type(module).__name__} has no layer {name!r}. {hint} Use a name from module.named_modules(), or 'auto'."
        )
    if not has_forward(layers[name]):
        inner = [inner_name for inner_name in layers if inner_name.startswith(f"{name}.")][:3]
        raise ValueError(f"The layer {name!r} is a container that never runs. Choose a module inside it: {inner}.")
    return layers[name]


def _suggest_layers(name: str, known_names: list[str]) -> str:
    with_a_prefix = [known for known in known_names if known.endswith(f".{name}")]
    near_names = with_a_prefix[:3] + difflib.get_close_matches(name, known_names, 3)
    if not near_names:
        return f"It has {known_names[:6]}..."
    return f"Did you mean {' or '.join(map(repr, dict.fromkeys(near_names)))}?"


def describe_idle_layer(name: str) -> str:
    return (
        f"The layer {name!r} never runs in the forward pass. Choose one on the way to the logits, or layer='auto'. "
        "(Layers inside TorchScript cannot be reached.)"
    )


def find_class_of_forward(module: nn.Module) -> type:
    """Return the class from which a module inherits its ``forward``."""
    return next(kind for kind in type(module).__mro__ if "forward" in vars(kind))


def has_forward(module: nn.Module) -> bool:
    """Say whether a module has a real ``forward``, and not the placeholder of torch or Lightning."""
    owner = find_class_of_forward(module)
    is_placeholder = owner is nn.Module or is_lightnings_own(owner)
    return not is_placeholder or hasattr(module, "_orig_mod")


def is_lightnings_own(item: Any) -> bool:
    """Say whether a class or a method is that of ``LightningModule`` itself, and not the user's."""
    return getattr(item, "__module__", "") in ("lightning.pytorch.core.module", "pytorch_lightning.core.module")


def has_step(module: nn.Module, name: str) -> bool:
    """Say whether the user wrote the step of this name, such as ``predict_step``."""
    step = getattr(module, name, None)
    return callable(step) and not is_lightnings_own(step)


def find_networks(module: nn.Module) -> list[nn.Module]:
    """List the children that could be a network, looking through containers and preferring those with weights."""
    children = []
    for child in module.children():
        if has_forward(child):
            children.append(child)
        else:
            children += find_networks(child)
    return [child for child in children if has_weights(child)] or children


def has_weights(module: nn.Module) -> bool:
    return next(module.parameters(), None) is not None


def _measure_distortion(shape: tuple[int, ...], image_shape: tuple[int, ...]) -> float:
    """Return how unevenly ``shape`` scales the image's axes, which is 1 if it keeps their proportions."""
    scales = [size / full for size, full in zip(shape, image_shape, strict=True)]
    return max(scales) / min(scales)

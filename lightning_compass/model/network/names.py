"""Giving one name to a submodule and to its counterpart in each copy of the model.

A call is recorded on the user's module and replayed on our copy of it, so modules cannot be known by their identity.
"""

from weakref import WeakKeyDictionary

from torch import nn

from lightning_compass.model.network.layers import find_layer, is_compiled_wrapper
from lightning_compass.settings import strip_compile_prefix


class LayerNames:
    """The name of each submodule of the models that were added. It keeps none of them alive.

    Args:
        preferred: The names that the user gave, since a module may have several.
    """

    def __init__(self, preferred: tuple[str, ...] = ()) -> None:
        self._preferred = preferred
        self._names: WeakKeyDictionary[nn.Module, str] = WeakKeyDictionary()

    def add(self, model: nn.Module) -> None:
        """Name the submodules of the user's model, or of a copy."""
        names = {}
        for name, module in model.named_modules():
            # torch.compile's wrapper has the name of the module inside it, which is the one that counts.
            if not is_compiled_wrapper(module):
                names[module] = strip_compile_prefix(name)
        for name in self._preferred:
            names[find_layer(model, name)] = name
        self._names.update(names)

    def get_name(self, module: nn.Module) -> str | None:
        return self._names.get(module)

    def adopt(self, network: nn.Module) -> str:
        """Name a network that the step made or found elsewhere. A copy of a known one takes that one's names."""
        original = self._find_original(network)
        if original is None:
            for name, module in network.named_modules():
                self._names[module] = f"<{type(network).__name__}>{name}"
        else:
            for module, counterpart in zip(network.modules(), original.modules(), strict=True):
                if counterpart in self._names:
                    self._names[module] = self._names[counterpart]
        return self._names[network]

    def holds(self, network: nn.Module, layer: str) -> bool:
        """Say whether the layer of this name is part of ``network``."""
        return any(self.get_name(module) == layer for module in network.modules())

    def _find_original(self, network: nn.Module) -> nn.Module | None:
        layout = _describe_layout(network)
        for known in list(self._names):
            if type(known) is type(network) and _describe_layout(known) == layout:
                return known
        return None


def _describe_layout(network: nn.Module) -> list[object]:
    """Return what a network shares with its copies: the classes of its modules and the shapes of its weights."""
    return [*map(type, network.modules()), *(weight.shape for weight in network.parameters())]

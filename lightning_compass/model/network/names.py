"""One name for a submodule and for its counterpart in each copy of the model."""

from weakref import WeakKeyDictionary

from torch import nn

from lightning_compass.model.network.layers import find_layer, is_compiled_wrapper
from lightning_compass.settings import strip_compile_prefix


class LayerNames:
    """``preferred`` are the names that the user gave, since a module may have several."""

    def __init__(self, preferred: tuple[str, ...] = ()) -> None:
        self._preferred = preferred
        self._names: WeakKeyDictionary[nn.Module, str] = WeakKeyDictionary()

    def add(self, model: nn.Module) -> None:
        # torch.compile's wrapper has the name of the module inside it, which is the one that counts.
        parts = {
            each: strip_compile_prefix(name) for name, each in model.named_modules() if not is_compiled_wrapper(each)
        }
        self._names.update(parts | {find_layer(model, name): name for name in self._preferred})

    def of(self, module: nn.Module) -> str | None:
        return self._names.get(module)

    def adopt(self, network: nn.Module) -> str:
        """Name a network that the step made or found elsewhere. A copy of a known one takes that one's names."""
        layout = _layout(network)
        for known in [each for each in self._names if type(each) is type(network)]:
            if _layout(known) == layout:
                pairs = zip(network.modules(), known.modules(), strict=True)
                self._names.update({new: self._names[old] for new, old in pairs if old in self._names})
                return self._names[network]
        self._names.update({each: f"<{type(network).__name__}>{name}" for name, each in network.named_modules()})
        return self._names[network]

    def holds(self, network: nn.Module, layer: str) -> bool:
        return any(self.of(each) == layer for each in network.modules())


def _layout(network: nn.Module) -> list[object]:
    return [*map(type, network.modules()), *(each.shape for each in network.parameters())]

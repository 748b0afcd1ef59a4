"""The callback's arguments, checked."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.quantiles import Alpha, checked_alpha
from lightning_compass.conformal.shift import Shift
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.size import Area
from lightning_compass.network.layers import uncompiled
from lightning_compass.network.pipeline import Forward
from lightning_compass.perturbation.responses import RESPONSES

AUTO = "auto"
_OPTIONAL: dict[str, Any] = {"forward": Callable, "target": Callable, "guarantee": Guarantee, "shift": Shift}


@dataclass(frozen=True)
class Settings:
    layer: str | None
    metrics: dict[str, MaskMetric]
    alpha: Alpha
    response: str
    n_components: int
    forward: Forward | None
    target: Callable[[Any], Any] | None
    guarantee: Guarantee
    shift: Shift

    @classmethod
    def of(cls, callback: Any) -> "Settings":
        layer, response, n_components = callback.layer, callback.response, callback.n_components
        if layer is not None and not (isinstance(layer, str) and layer):
            raise TypeError(f"layer must be a name from module.named_modules(), 'auto' or None, not {layer!r}.")
        if response not in RESPONSES:
            raise ValueError(f"response={response!r} is unknown. Choose from {', '.join(map(repr, RESPONSES))}.")
        if not isinstance(n_components, int) or n_components < 1:
            raise ValueError(f"n_components={n_components!r} must be a whole number of at least 1.")
        if layer is None and n_components > 1:
            raise ValueError("The logits are shifted in one fixed direction. Name a layer, or leave n_components at 1.")
        for name, kind in _OPTIONAL.items():
            if not isinstance(value := getattr(callback, name), kind | None):
                raise TypeError(f"{name} must be a {kind.__name__} or None, not {value!r}.")
        shift = callback.shift or Shift()
        if shift.kind == "jacobian" and layer is None:
            raise ValueError("Jacobian weights need a layer. Name one, or use layer='auto'.")
        return cls(
            layer and uncompiled(layer),
            _named(callback.metric),
            checked_alpha(callback.alpha),
            response,
            n_components,
            callback.forward,
            callback.target,
            callback.guarantee or Guarantee(),
            shift,
        )

    def for_directions(self) -> dict[str, str]:
        """What directions depend on, in a form that can be stored and compared."""
        metrics = json.dumps({name: metric.identity() for name, metric in self.metrics.items()}, sort_keys=True)
        return {"layer": repr(self.layer), "metric": metrics, "n_components": str(self.n_components)}

    def for_calibration(self) -> dict[str, str]:
        """What scores depend on. Nothing else about the guarantee does."""
        sizes_of = f" of {next(iter(self.metrics))}" if self.guarantee.size_bins else ""
        return self.for_directions() | {
            "response": self.response,
            "forward": "default" if self.forward is None else "given",
            "grouping": f"group={self.guarantee.group!r}, size_bins={self.guarantee.size_bins}{sizes_of}",
        }

    def conditions(self, precision: str) -> dict[str, str]:
        """What may well change the scores, but need not."""
        forward = getattr(self.forward, "func", self.forward)
        return {"forward": getattr(forward, "__name__", type(forward).__name__), "precision": precision}


def differences(stored: Mapping[str, str], current: Mapping[str, str]) -> str:
    return "; ".join(f"{key}: {old}, not {current[key]}" for key, old in stored.items() if old != current[key])


def _named(metric: Any) -> dict[str, MaskMetric]:
    metric = Area() if metric is None else metric
    metrics = dict(metric) if isinstance(metric, Mapping) else {getattr(metric, "name", ""): metric}
    if not metrics or not all(isinstance(each, MaskMetric) for each in metrics.values()):
        raise TypeError(
            f"metric must be Area(), Volume(), Ratio(...) or a mapping of names to those, not {metric!r}. Wrap a "
            "function of the mask in CustomMetric."
        )
    if not all(isinstance(name, str) and name and "/" not in name for name in metrics):
        raise ValueError(f"The metric names {list(metrics)} become logged keys. Use strings without '/'.")
    return metrics

"""Checking the user's arguments once, and holding them in one form for all that follows.

`Settings` also describes itself in plain strings. A calibration stores those, and is refused later if they differ,
since its scores would mean nothing for another metric or layer.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from lightning_compass.conformal.guarantee import Guarantee, check_promise_suits_lesions
from lightning_compass.conformal.quantiles import Alpha, keep_lower_side, parse_alpha
from lightning_compass.conformal.shift import Shift
from lightning_compass.measure.responses.curves import Curve
from lightning_compass.measure.responses.intervals import CURVE_RESPONSES, RESPONSES, Response
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.boxed import BoxedMetric
from lightning_compass.metrics.count import Count
from lightning_compass.metrics.derived import Derived
from lightning_compass.metrics.dice import Dice
from lightning_compass.metrics.lesions import (
    LESIONS,
    MISSED_LESIONS,
    LesionMetric,
    Lesions,
    default_size,
    identity_text,
)
from lightning_compass.metrics.maps import LOGITS
from lightning_compass.metrics.outline import OUTLINE, Outline
from lightning_compass.metrics.region import Region
from lightning_compass.metrics.size import Area, Volume
from lightning_compass.store.folder import Structures

AUTO = "auto"
"""The value of ``layer`` that asks for one to be chosen."""
LABELS = "labels"
OUTPUTS = (LOGITS, "probabilities", LABELS)


@dataclass
class NetworkArguments:
    """The callback's arguments that are about the network. Plain predictions have these defaults."""

    layer: str | None = None
    response: str = "linear"
    n_components: int = 1
    segment: Callable[[Any, Any], Any] | None = None
    forward: Callable[[Any, Any], Any] | None = None
    target: Callable[[Any], Any] | None = None
    inferer: Callable[..., Any] | None = None
    output: str | None = None

    def check(self) -> None:
        """Refuse an argument of the wrong kind, or two that contradict each other."""
        layer = self.layer
        response = self.response
        n_components = self.n_components
        if layer is not None and not (isinstance(layer, str) and layer):
            raise TypeError(f"layer must be a name from module.named_modules(), 'auto' or None, not {layer!r}.")
        if response not in RESPONSES:
            raise ValueError(f"response={response!r} is unknown. Choose from {', '.join(map(repr, RESPONSES))}.")
        if not isinstance(n_components, int) or n_components < 1:
            raise ValueError(f"n_components={n_components!r} must be a whole number of at least 1.")
        if layer is None and n_components > 1:
            raise ValueError(
                "The logits are perturbed in one fixed direction. Name a layer, or leave n_components at 1."
            )
        for name in ("segment", "forward", "target", "inferer"):
            _check_optional(name, getattr(self, name), Callable)
        if self.segment is not None:
            self._check_beside_segment()
        if self.forward is not None and self.inferer is not None:
            raise ValueError("forward= gives the prediction itself, so inferer= would not be used. Drop one of them.")
        if self.output not in (None, *OUTPUTS):
            raise ValueError(
                f"output={self.output!r} is unknown. Use 'logits', 'probabilities' or 'labels', or leave it out."
            )

    def _check_beside_segment(self) -> None:
        for name in ("forward", "inferer", "output"):
            if getattr(self, name) is not None:
                raise ValueError(f"segment= states the whole prediction, so {name}= would not be used. Drop it.")
        if self.response == "tta":
            raise ValueError(
                "response='tta' flips the image, and with segment= the callback does not know where in the batch that "
                "is. Use the default response, and give each Prediction the masks of your own flips as its members=."
            )


@dataclass(frozen=True)
class Settings:
    """The arguments of a `Calibrator` or a callback, checked and with their defaults filled in.

    Most fields are the arguments of the same name, which `CompassCallback` explains. These are the others.

    Attributes:
        metrics: The metrics that are taken from masks, by name.
        derived: Those that are computed from others, in an order in which that can be done.
        units: The unit of each of both kinds, in the user's order.
        has_default_metric: The user gave no metric, so `with_default_metric` picks one once a prediction has been seen.
        structures: The command's structures, by name, with their labels.
    """

    layer: str | None
    metrics: dict[str, MaskMetric]
    derived: dict[str, Derived]
    units: dict[str, str]
    has_default_metric: bool
    alpha: Alpha
    response: str
    n_components: int
    segment: Callable[[Any, Any], Any] | None
    forward: Callable[[Any, Any], Any] | None
    target: Callable[[Any], Any] | None
    guarantee: Guarantee
    shift: Shift
    inferer: Callable[..., Any] | None
    case: str | int | None
    output: str | None
    outline: Outline | None
    lesions: Lesions | None
    structures: Structures = field(default_factory=dict)

    @classmethod
    def of(cls, given: Any, network: NetworkArguments) -> "Settings":
        """Check the arguments. ``given`` has those of `Calibrator` as its attributes."""
        network.check()
        for name, kind in {"guarantee": Guarantee, "shift": Shift, "outline": Outline, "lesions": Lesions}.items():
            _check_optional(name, getattr(given, name), kind)
        shift = given.shift or Shift()
        if shift.kind == "jacobian" and network.layer is None:
            raise ValueError("Jacobian weights need a layer. Name one in CompassCallback, or use layer='auto'.")
        named = name_metrics(given.metric)
        metrics = {name: metric for name, metric in named.items() if isinstance(metric, MaskMetric)}
        lesions = None
        if given.lesions is not None and metrics:
            lesions = given.lesions.completed_by(metrics)
        settings = cls(
            layer=network.layer and strip_compile_prefix(network.layer),
            metrics=metrics,
            derived=_order_derived(named),
            units={name: metric.unit for name, metric in named.items()},
            has_default_metric=given.metric is None,
            alpha=parse_alpha(given.alpha),
            response=network.response,
            n_components=network.n_components,
            segment=network.segment,
            forward=network.forward,
            target=network.target,
            guarantee=given.guarantee or Guarantee(),
            shift=shift,
            inferer=network.inferer,
            case=given.case,
            output=network.output,
            outline=given.outline,
            lesions=lesions,
        )
        settings._check_dice()
        settings._check_across_rows()
        settings._check_lesions()
        if settings.output == LABELS and settings.needs_network:
            raise ValueError(
                "A label map has no logits to perturb. With output='labels', leave layer and response out."
            )
        return settings

    @property
    def needs_curves(self) -> bool:
        """Whether the response is one of the paper's, which follow each case's metric through many perturbations."""
        return self.response in CURVE_RESPONSES

    @property
    def needs_network(self) -> bool:
        """Whether a saved prediction would not do, since the network has to be run again."""
        return self.layer is not None or self.response != "linear"

    def curve_response(self, name: str) -> Response[Curve]:
        """Return the paper's response for one metric."""
        if isinstance(self.metrics[name], BoxedMetric):
            # Diameters, counts and the like are never monotone, so their endpoint interval would not be valid.
            return CURVE_RESPONSES["envelope"]
        return CURVE_RESPONSES[self.response]

    @property
    def every_metric(self) -> dict[str, MaskMetric]:
        """The case's metrics, and those that were stated for its lesions, as ``"lesions/<name>"``."""
        if self.lesions is None:
            return self.metrics
        return self.metrics | {f"{LESIONS}/{name}": metric for name, metric in self.lesions.stated_metrics.items()}

    @property
    def result_keys(self) -> list[str]:
        """The names under which intervals are returned and logged."""
        if self.lesions is None:
            return list(self.units)
        return [*self.units, LESIONS, MISSED_LESIONS]

    @property
    def truth_keys(self) -> list[str]:
        """The keys that a mapping of truths may have."""
        if self.lesions is None:
            return [*self.units, OUTLINE]
        return [*self.units, OUTLINE, LESIONS]

    def lesion_metrics(self, dims: int) -> dict[str, LesionMetric]:
        """Return what is measured of each lesion, in masks of so many dimensions."""
        if self.lesions is None:
            return {}
        if self.lesions.metric is not None:
            return self.lesions.stated_metrics
        size = default_size(self.metrics, dims)
        return {size.name: size}

    def counts_missed_lesions(self, name: str) -> bool:
        """Whether a metric is that count. Without ``lesions=``, a user's own may have its name."""
        return self.lesions is not None and name == MISSED_LESIONS

    def unit_of(self, name: str) -> str:
        """Return the unit of a metric of the whole case, which the count of missed lesions is too."""
        if self.counts_missed_lesions(name):
            return Count.unit
        return self.units[name]

    @property
    def regions(self) -> list[Region]:
        """Every region of the mask that a metric or an outline reads."""
        regions: list[Region] = []
        for metric in self.every_metric.values():
            regions += metric.regions
        return [*regions, *self.outline_regions.values()]

    @property
    def outline_regions(self) -> dict[str, Region]:
        """The regions that get an outline: one, or one for each of the command's named structures."""
        if self.outline is None:
            return {}
        if self.structures:
            return {name: Region.of(labels or None, "softmax", None) for name, labels in self.structures.items()}
        first = next(iter(self.metrics.values())).regions[0]
        return {OUTLINE: Region.of(self.outline.classes, first.activation, first.ignore_index)}

    @property
    def dice_metrics(self) -> list[str]:
        return [name for name, metric in self.metrics.items() if isinstance(metric, Dice)]

    def alpha_of(self, name: str) -> Alpha:
        """Return what a metric's intervals promise. A Dice score has only the first rate of a pair."""
        if isinstance(self.alpha, tuple) and isinstance(self.metrics.get(name), Dice):
            return keep_lower_side(self.alpha)
        return self.alpha

    @property
    def highest_class(self) -> int:
        """The highest class that any region names, or 0 if none names one."""
        return max(region.classes[-1] if region.classes else 0 for region in self.regions)

    @property
    def derived_columns(self) -> list[str]:
        """The columns of the table that `Derived` metrics read."""
        columns: set[str] = set()
        for derived in self.derived.values():
            columns.update(derived.columns(self.units))
        return sorted(columns)

    @property
    def is_multi_label(self) -> bool:
        return any(region.activation == "sigmoid" for region in self.regions)

    def with_default_metric(self, dims: int) -> "Settings":
        """Return the settings with the default metric for masks of so many dimensions, unless the user gave one."""
        if not self.has_default_metric:
            return self
        metric = Volume() if dims == 3 else Area()
        return replace(self, metrics={metric.name: metric}, units={metric.name: metric.unit})

    def directions_identity(self) -> dict[str, str]:
        """Describe what directions depend on, in strings that can be stored and compared."""
        metrics = json.dumps({name: metric.identity() for name, metric in self.metrics.items()}, sort_keys=True)
        return {"layer": repr(self.layer), "metric": metrics, "n_components": str(self.n_components)}

    def calibration_identity(self) -> dict[str, str]:
        """Describe what scores depend on.

        ``alpha``, ``joint`` and ``confidence`` are absent, since they may change later.
        """
        sizes_of = f" of {next(iter(self.units))}" if self.guarantee.size_bins else ""
        derived = {name: metric.identity(self.units) for name, metric in self.derived.items()}
        return self.directions_identity() | {
            "response": self.response,
            "segment": "none" if self.segment is None else "given",
            "forward": "default" if self.forward is None else "given",
            "grouping": f"group={self.guarantee.group!r}, size_bins={self.guarantee.size_bins}{sizes_of}",
            "derived": json.dumps(derived, sort_keys=True),
            "case": repr(self.case),
            "output": repr(self.output),
            "inferer": "none" if self.inferer is None else "given",
            LESIONS: identity_text(self.lesions),
        }

    def measuring_identity(self) -> dict[str, str]:
        """Describe what `Measurements` depend on. The promise and the size bins are applied afterwards."""
        stored = self.calibration_identity()
        shared = {key: stored[key] for key in ("metric", "derived", "case", LESIONS)}
        return shared | {
            "spacing": repr(self.stated_spacings()),
            "group": repr(self.guarantee.group),
            "shift.key": repr(self.shift.key),
            OUTLINE: self.outline_identity().get(OUTLINE, "none"),
        }

    def stated_spacings(self) -> dict[str, str | int | float | list[float]]:
        """Return each metric's ``spacing=``, if it is a key or numbers. A function cannot be stored."""
        stated: dict[str, str | int | float | list[float]] = {}
        for name, metric in self.every_metric.items():
            if isinstance(metric.spacing, str | int):
                stated[name] = metric.spacing
            elif metric.spacing is not None and not callable(metric.spacing):
                stated[name] = np.asarray(metric.spacing, dtype=float).tolist()
        return stated

    def outline_identity(self) -> dict[str, str]:
        """Describe the outline. It stands apart, since a callback may do without the outline of its calibration."""
        if self.outline is None:
            return {}
        return {OUTLINE: f"classes={self.outline.classes}, tolerance={self.outline.tolerance}"}

    def conditions(self, precision: str) -> dict[str, str]:
        """Describe what may well change the logits but need not, so that a difference is a warning and not an error."""
        forward = getattr(self.forward, "func", self.forward)
        return {"forward": getattr(forward, "__name__", type(forward).__name__), "precision": precision}

    def _check_dice(self) -> None:
        """Refuse what a Dice score cannot serve.

        Its estimate comes from the calibration, and it is no sum over slices.
        """
        for name in self.dice_metrics:
            if self.guarantee.size_bins and name == next(iter(self.units)):
                raise ValueError(
                    f"Size bins divide the first metric, and {name!r} is a Dice score. Its estimate comes from the "
                    "calibration, so bins of it would void the guarantee. Put an area or a volume first."
                )
            for derived_name, derived in self.derived.items():
                if name in derived.inputs(self.units):
                    raise ValueError(
                        f"The Derived metric {derived_name!r} reads {name!r}, and a Dice score is not measured on the "
                        "prediction: it has only a bound. Derive from the other metrics."
                    )
            if self.case is not None and not self.metrics[name].where:
                raise ValueError(
                    f"The Dice score {name!r} cannot be taken over the slices of a case. Give whole volumes and drop "
                    "case=, or pick the row that has the whole structure with where=."
                )
            if self.needs_curves:
                raise ValueError(
                    f"response={self.response!r} follows a metric through perturbations of the network, and the Dice "
                    f"score {name!r} cannot be measured without the truth. Use response='linear'."
                )

    def _check_across_rows(self) -> None:
        """Refuse what cannot work where a case has several rows, or what needs several and has none."""
        if not isinstance(self.case, str | int | None):
            raise TypeError(f"case must name a batch key (an index, for tuple batches) or a column, not {self.case!r}.")
        if self.needs_curves and (self.case is not None or self.derived):
            responses = "'linear' or 'tta'" if self.segment is None else "'linear'"
            raise ValueError(
                f"response={self.response!r} searches each row's own curve, so it cannot serve case= or a Derived "
                f"metric, which combine rows and metrics afterwards. Use {responses}."
            )
        if self.outline is not None and self.case is not None:
            raise ValueError(
                "outline= cannot serve case=: a case's masks are drawn while its batch is at hand, and its other rows "
                "are not. Give whole volumes, which predict_step may go through slice by slice."
            )
        if self.outline is not None and OUTLINE in self.units:
            raise ValueError(f"With outline=, no metric can be named {OUTLINE!r}. Rename it.")
        if self.case is not None and self.shift.kind == "jacobian":
            raise ValueError("Jacobian weights belong to single rows, so they cannot serve case=. Use latent weights.")
        for name, metric in self.metrics.items():
            if metric.where and self.case is None:
                raise ValueError(
                    f"where= picks rows within a case, so {name!r} needs the callback's case='<batch key>', or the "
                    "Calibrator's case='<column>'."
                )
            if self.case is not None and not metric.adds_up and not metric.where:
                raise ValueError(
                    f"The metric {name!r} does not add up over the rows of a case, as Area and Volume do: it needs "
                    "the whole structure in one row. Pick that row with where=; drop case= if each row is a whole "
                    "case; or compute the metric from sizes with Derived."
                )

    def _check_lesions(self) -> None:
        if self.lesions is None:
            return
        check_promise_suits_lesions(self.guarantee, is_weighted=self.shift != Shift())
        for name in (LESIONS, MISSED_LESIONS):
            if name in self.units:
                raise ValueError(f"With lesions=, no metric can be named {name!r}. Rename it.")


def describe_differences(stored: Mapping[str, str], current: Mapping[str, str]) -> str:
    """List the stored settings that differ now, as in "layer: 'a', not None". It is empty if none do."""
    changes = []
    for key, old in stored.items():
        if old != current.get(key):
            changes.append(f"{key}: {old}, not {current.get(key)}")
    return "; ".join(changes)


def _check_optional(name: str, value: Any, kind: Any) -> None:
    if not isinstance(value, kind | None):
        article = "an" if kind is Outline else "a"
        raise TypeError(f"{name} must be {article} {kind.__name__} or None, not {value!r}.")


def name_metrics(given: Any) -> dict[str, MaskMetric | Derived]:
    """Turn the argument ``metric`` into a dict by name. A single metric goes by its own, and ``None`` is an `Area`."""
    if isinstance(given, Lesions):
        raise TypeError("Lesions is not a metric of the whole case. Pass it as lesions=Lesions(...).")
    if given is None:
        given = Area()
    if isinstance(given, Mapping):
        metrics = dict(given)
    else:
        metrics = {getattr(given, "name", ""): given}

    if not metrics or not all(isinstance(metric, MaskMetric | Derived) for metric in metrics.values()):
        raise TypeError(
            f"metric must be Area(), Volume(), Ratio(...) or a mapping of names to those, not {given!r}. Wrap a "
            "function of the mask in CustomMetric."
        )
    if not all(isinstance(name, str) and name and "/" not in name for name in metrics):
        raise ValueError(f"The metric names {list(metrics)} become logged keys. Use strings without '/'.")
    return metrics


def _order_derived(named: Mapping[str, MaskMetric | Derived]) -> dict[str, Derived]:
    """Return the `Derived` metrics, each after those that it reads."""
    derived = {name: metric for name, metric in named.items() if isinstance(metric, Derived)}
    inputs = {name: metric.inputs(named) for name, metric in derived.items()}
    try:
        order = list(TopologicalSorter(inputs).static_order())
    except CycleError as error:
        raise ValueError(
            f"The Derived metrics {error.args[1]} depend on each other. Start from measured ones."
        ) from None
    return {name: derived[name] for name in order if name in derived}


def strip_compile_prefix(name: str) -> str:
    """Return a layer's name without what ``torch.compile`` adds to it."""
    return ".".join(part for part in name.split(".") if part != "_orig_mod")

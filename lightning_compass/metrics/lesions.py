"""Letting users ask for an interval for each lesion. `measure/lesions/` finds and measures them."""

import json
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from lightning_compass._wording import list_names
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.count import Count
from lightning_compass.metrics.diameter import Diameter
from lightning_compass.metrics.region import Region
from lightning_compass.metrics.size import Area, Volume

LESIONS = "lesions"
"""Their key in the results, in the logs and in a mapping of truths."""
MISSED_LESIONS = "missed_lesions"
"""The metric that counts the true lesions which no predicted one touches."""

LesionMetric = Area | Volume | Diameter


@dataclass(frozen=True)
class Lesions:
    """The argument ``lesions``: an interval for each connected part of the predicted mask.

    The promise is about one predicted lesion, picked at random from a new scan that has any: its interval holds its
    truth with probability ``1 - alpha``. It is not about the share of a table's rows, in which a scan with many lesions
    counts many times. A false lesion has a true size of 0, so a lower bound of 0 means that it may not be there.

    The results also gain the metric ``"missed_lesions"``. Its estimate and its lower bound are 0, and a pair for
    ``alpha`` gives it the second rate. With ``case=``, 2D masks are taken for slices and refused, unless the metric is
    an `Area`.

    Args:
        metric: An `Area`, a `Volume` or a `Diameter`, or a mapping from names to those. By default it is the whole
            case's area or volume, in its unit. The lesions are those of the structure that the case's metrics measure,
            unless ``classes`` names another.
        min_size: Smaller parts of the prediction are dropped, and smaller true ones do not count as missed. It is a
            number of pixels, or a size with its unit, such as ``"10 mm3"``.
        connectivity: A pixel's neighbours, as for `Count`. By default they are all that touch it.

    Examples:
        >>> from lightning_compass import Calibrator
        >>> lesions = Lesions({"volume": Volume(unit="mL"), "diameter": Diameter(unit="mm")}, min_size="10 mm3")
        >>> calibrator = Calibrator(Volume(unit="mL"), lesions=lesions)
    """

    metric: MaskMetric | Mapping[str, MaskMetric] | None = None
    _: KW_ONLY
    min_size: float | str = 1
    connectivity: int | None = None

    def __post_init__(self) -> None:
        self.as_count()  # which checks min_size and connectivity
        metrics = self.stated_metrics
        are_suitable = bool(metrics) and all(isinstance(metric, LesionMetric) for metric in metrics.values())
        if self.metric is not None and not are_suitable:
            raise TypeError(
                "The metric of Lesions must be Area(), Volume(), Diameter() or a mapping of names to those, as in "
                "Lesions({'volume': Volume(), 'diameter': Diameter()}, min_size=10)."
            )
        if not all(isinstance(name, str) and name and "/" not in name for name in metrics):
            raise ValueError(f"The metric names {list(metrics)} become logged keys. Use strings without '/'.")
        if any(metric.where for metric in metrics.values()):
            raise ValueError("Lesions are found in every scan of a case, so their metrics take no where=. Drop it.")
        if len({metric.regions for metric in metrics.values()}) > 1:
            raise ValueError(
                f"The lesions' metrics {list(metrics)} are about different structures. Give each the same classes, "
                "activation and ignore_index."
            )

    @property
    def stated_metrics(self) -> dict[str, Any]:
        """The user's metrics by name, which are none for the default."""
        if self.metric is None:
            return {}
        if isinstance(self.metric, Mapping):
            return dict(self.metric)
        return {getattr(self.metric, "name", ""): self.metric}

    def completed_by(self, case_metrics: Mapping[str, MaskMetric]) -> "Lesions":
        """Take the whole case's class, ``activation`` and ``ignore_index``, where its own metrics state none."""
        case_regions = [metric.regions[0] for metric in case_metrics.values()]
        first = case_regions[0]
        stated = list(self.stated_metrics.values())
        own = stated[0].regions[0] if stated else Region(None, "softmax", None)
        if own.classes is None and len({region.classes for region in case_regions}) > 1:
            raise ValueError(
                f"The metrics {list_names([repr(name) for name in case_metrics])} are about different structures, so "
                "it is unclear which has the lesions. Name its class, as in Lesions(Volume(2)) or Lesions(Area(2))."
            )
        region = Region(
            classes=own.classes or first.classes,
            activation="sigmoid" if own.activation == "sigmoid" else first.activation,
            ignore_index=first.ignore_index if own.ignore_index is None else own.ignore_index,
        )
        return self.with_region(region)

    def as_count(self, metrics: Iterable[MaskMetric] = ()) -> Count:
        """Return the `Count` that has the same parts.

        A physical ``min_size`` takes a ``spacing=`` that the metrics state.
        """
        count = Count(min_size=self.min_size, connectivity=self.connectivity)
        if count.is_physical:
            spacings = [metric.spacing for metric in metrics if metric.spacing is not None]
            count.spacing = spacings[0] if spacings else None
            count.unit = f"{count.size_unit} of min_size"  # for the message if there is no spacing
        return count

    def with_region(self, region: Region) -> "Lesions":
        """Return the same for another structure, or for a file that numbers it in its own way."""
        metrics = {name: metric.with_regions([region]) for name, metric in self.stated_metrics.items()}
        return replace(self, metric=metrics or None)

    def describe(self) -> str:
        return self.as_count().describe()

    def identity(self) -> dict[str, Any]:
        """Describe the request in plain values that change whenever the lesions or their numbers would."""
        counter = self.as_count()
        return {
            "metric": {name: metric.identity() for name, metric in self.stated_metrics.items()},
            "min_size": [counter.min_size, counter.size_unit],
            "connectivity": counter.connectivity,
        }


def default_size(case_metrics: Mapping[str, MaskMetric], dims: int) -> Area | Volume:
    """Return a lesion's default metric: the case's first size, or else a count of the first metric's pixels."""
    for metric in case_metrics.values():
        if isinstance(metric, Area | Volume):
            size = copy(metric)
            size.where = {}
            return size
    size = Volume() if dims == 3 else Area()
    return size.with_regions(next(iter(case_metrics.values())).regions[:1])


def identity_text(lesions: Lesions | None) -> str:
    """Return the form in which a calibration stores the setting, and compares it."""
    if lesions is None:
        return "none"
    return json.dumps(lesions.identity(), sort_keys=True)

"""The request for an interval for each lesion."""

import json
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from lightning_compass._wording import listed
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
    """An interval for each connected part of the predicted mask, and a bound on how many true ones it misses.

    The promise is about one predicted lesion, picked at random from a new scan that has any: its interval holds its
    truth with probability ``1 - alpha``. It is not about the share of a table's rows, in which a scan with many lesions
    counts many times. A false lesion has a true size of 0, so a lower bound of 0 means that it may not be there.

    Args:
        metric: An `Area`, a `Volume` or a `Diameter`, or a mapping of names to those. Their ``classes`` say which
            structure has the lesions. By default it is the size of the structure that is measured in the whole case,
            in the same unit.
        min_size: Smaller parts of the prediction are dropped, and smaller true ones do not count as missed. It is a
            number of pixels, or a size with its unit, such as ``"10 mm3"``.
        connectivity: A pixel's neighbours, as for `Count`. By default, all that touch it.

    >>> lesions = Lesions({"volume": Volume(unit="mL"), "diameter": Diameter(unit="mm")}, min_size="10 mm3")
    >>> lesions.describe()
    'parts of at least 10 mm³, joined over 8 neighbours in 2D, 26 in 3D'
    """

    metric: MaskMetric | Mapping[str, MaskMetric] | None = None
    _: KW_ONLY
    min_size: float | str = 1
    connectivity: int | None = None

    def __post_init__(self) -> None:
        self._counter()  # which checks min_size and connectivity
        metrics = self.stated_metrics
        if self.metric is not None and not (metrics and all(isinstance(own, LesionMetric) for own in metrics.values())):
            raise TypeError(
                f"Lesions takes Area(), Volume(), Diameter() or a mapping of names to those, not {self.metric!r}."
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
        """By name; empty for the default."""
        if isinstance(self.metric, Mapping):
            return dict(self.metric)
        return {} if self.metric is None else {getattr(self.metric, "name", ""): self.metric}

    def check_beside(self, case_metrics: Mapping[str, MaskMetric]) -> None:
        """The default needs the whole case's metrics to agree on a structure."""
        if self.metric is None and len({metric.regions[0] for metric in case_metrics.values()}) > 1:
            raise ValueError(
                f"The metrics {listed([repr(name) for name in case_metrics])} are about different structures, so it is "
                "unclear which has the lesions. Name its class, as in Lesions(Volume(2)) or Lesions(Area(2))."
            )

    def metrics_beside(self, case_metrics: Mapping[str, MaskMetric], dims: int) -> dict[str, LesionMetric]:
        """What is measured of each lesion, in masks of so many dimensions."""
        if self.metric is not None:
            return self.stated_metrics
        for metric in case_metrics.values():
            if isinstance(metric, Area | Volume):
                size = copy(metric)
                size.where = {}
                return {size.name: size}
        size = Volume() if dims == 3 else Area()
        return {size.name: size.with_regions(next(iter(case_metrics.values())).regions[:1])}

    def counter_beside(self, metrics: Iterable[MaskMetric]) -> Count:
        """The rule for what counts as a lesion. A physical ``min_size`` takes its spacing where the ``metrics`` do."""
        counter = self._counter()
        if counter.is_physical:
            counter.spacing = next((metric.spacing for metric in metrics if metric.spacing is not None), None)
        return counter

    def with_region(self, region: Region) -> "Lesions":
        """For a file that numbers the structure in its own way."""
        metrics = {name: metric.with_regions([region]) for name, metric in self.stated_metrics.items()}
        return replace(self, metric=metrics or None)

    def describe(self) -> str:
        return self._counter().describe()

    def identity(self) -> dict[str, Any]:
        """Plain values that change whenever the lesions or their numbers would."""
        counter = self._counter()
        return {
            "metric": {name: metric.identity() for name, metric in self.stated_metrics.items()},
            "min_size": [counter.min_size, counter.size_unit],
            "connectivity": counter.connectivity,
        }

    def _counter(self) -> Count:
        return Count(min_size=self.min_size, connectivity=self.connectivity)


def identity_text(lesions: Lesions | None) -> str:
    """The form in which a calibration stores the setting, and compares it."""
    return "none" if lesions is None else json.dumps(lesions.identity(), sort_keys=True)

"""Conformal intervals for numbers taken from segmentation masks, as a PyTorch Lightning callback.

The public names are those in ``__all__`` and in `lightning_compass.plots`. Everything else is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from lightning_compass._warnings import CompassWarning
from lightning_compass.conformal.cohort import cohort_mean
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.quantiles import cases_needed, conformal_quantile
from lightning_compass.conformal.results import Evaluation, Interval, OutlineMasks, Scores, join_intervals
from lightning_compass.conformal.shift import Shift
from lightning_compass.conformal.weights import ShiftReport
from lightning_compass.isolation.binding import is_measuring
from lightning_compass.metrics.boundary import Perimeter, Surface
from lightning_compass.metrics.count import Count
from lightning_compass.metrics.custom import CustomMetric
from lightning_compass.metrics.derived import Derived
from lightning_compass.metrics.diameter import Diameter
from lightning_compass.metrics.intensity import Intensity
from lightning_compass.metrics.outline import Outline
from lightning_compass.metrics.ratio import Ratio
from lightning_compass.metrics.size import Area, Volume
from lightning_compass.perturbation.directions import Directions
from lightning_compass.perturbation.sweep import ResponseCurves
from lightning_compass.store.ranking import LayerScore

# Lightning and torchmetrics take seconds to import, and import matplotlib where it is installed. So the names that
# need them load on first use.
if TYPE_CHECKING:
    from lightning_compass.callback import CompassCallback
    from lightning_compass.evaluation import Coverage, IntervalScore, Width
    from lightning_compass.writer import IntervalWriter
else:
    _LAZY = {"CompassCallback": "callback", "IntervalWriter": "writer"}
    _LAZY |= dict.fromkeys(("Coverage", "IntervalScore", "Width"), "evaluation")

    def __getattr__(name: str) -> Any:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)

    def __dir__() -> list[str]:
        return sorted([*globals(), *_LAZY])


__version__ = "0.3.0"
__all__ = [
    "Area",
    "CompassCallback",
    "CompassWarning",
    "Count",
    "Coverage",
    "CustomMetric",
    "Derived",
    "Diameter",
    "Directions",
    "Evaluation",
    "Guarantee",
    "Intensity",
    "Interval",
    "IntervalScore",
    "IntervalWriter",
    "LayerScore",
    "Outline",
    "OutlineMasks",
    "Perimeter",
    "Ratio",
    "ResponseCurves",
    "Scores",
    "Shift",
    "ShiftReport",
    "Surface",
    "Volume",
    "Width",
    "cases_needed",
    "cohort_mean",
    "conformal_quantile",
    "is_measuring",
    "join_intervals",
]

"""Conformal intervals for numbers taken from segmentation masks, as a PyTorch Lightning callback.

The public names are those in ``__all__`` and in `lightning_compass.plots`. Everything else is internal.
"""

from lightning_compass._warnings import CompassWarning
from lightning_compass.callback import CompassCallback
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.quantiles import cases_needed, conformal_quantile
from lightning_compass.conformal.results import Evaluation, Interval, Scores, join_intervals
from lightning_compass.conformal.shift import Shift
from lightning_compass.conformal.weights import ShiftReport
from lightning_compass.evaluation import Coverage, Width
from lightning_compass.metrics.custom import CustomMetric
from lightning_compass.metrics.ratio import Ratio
from lightning_compass.metrics.size import Area, Volume
from lightning_compass.perturbation.directions import Directions
from lightning_compass.perturbation.ranking import LayerScore
from lightning_compass.perturbation.sweep import ResponseCurves
from lightning_compass.writer import IntervalWriter

__all__ = [
    "Area",
    "CompassCallback",
    "CompassWarning",
    "Coverage",
    "CustomMetric",
    "Directions",
    "Evaluation",
    "Guarantee",
    "Interval",
    "IntervalWriter",
    "LayerScore",
    "Ratio",
    "ResponseCurves",
    "Scores",
    "Shift",
    "ShiftReport",
    "Volume",
    "Width",
    "cases_needed",
    "conformal_quantile",
    "join_intervals",
]

"""Conformal intervals for numbers taken from segmentation masks, such as a lesion's area or an organ's volume.

There are three interfaces to one core: `CompassCallback` for a Lightning Trainer, `Calibrator` for predictions in
arrays, and the ``lightning-compass`` command for saved masks. To read the code, start with ``calibrator.py``.

The public names are those in ``__all__`` and in ``lightning_compass.plots``. Everything else is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

# torch takes a second to import, and Lightning several. The command's --help needs neither, and plain predictions need
# no Lightning. So each name is loaded on first use.
if TYPE_CHECKING:
    from lightning_compass.calibrator import Calibrator
    from lightning_compass.conformal.cohort import cohort_mean
    from lightning_compass.conformal.guarantee import Guarantee
    from lightning_compass.conformal.joining import join_intervals
    from lightning_compass.conformal.lesion_results import LesionIntervals
    from lightning_compass.conformal.quantiles import cases_needed, conformal_quantile
    from lightning_compass.conformal.results import Evaluation, Interval, OutlineMasks, Scores
    from lightning_compass.conformal.shift import Shift
    from lightning_compass.conformal.weights import ShiftReport
    from lightning_compass.files.mask_folder import read_masks
    from lightning_compass.measure.measurements import Measurements
    from lightning_compass.measure.responses.directions import Directions
    from lightning_compass.measure.responses.sweep import ResponseCurves
    from lightning_compass.metrics.boundary import Perimeter, Surface
    from lightning_compass.metrics.count import Count
    from lightning_compass.metrics.custom import CustomMetric
    from lightning_compass.metrics.derived import Derived
    from lightning_compass.metrics.diameter import Diameter
    from lightning_compass.metrics.dice import Dice
    from lightning_compass.metrics.intensity import Intensity
    from lightning_compass.metrics.lesions import Lesions
    from lightning_compass.metrics.outline import Outline
    from lightning_compass.metrics.ratio import Ratio
    from lightning_compass.metrics.size import Area, Volume
    from lightning_compass.model.isolation.binding import is_measuring
    from lightning_compass.prediction import Prediction
    from lightning_compass.problems import CompassWarning
    from lightning_compass.report.evaluation import Coverage, IntervalScore, Width
    from lightning_compass.store.ranking import LayerScore
    from lightning_compass.trainer.callback import CompassCallback
    from lightning_compass.trainer.writer import IntervalWriter
else:
    _MODULES = {
        "Area": "metrics.size",
        "Calibrator": "calibrator",
        "CompassCallback": "trainer.callback",
        "CompassWarning": "problems",
        "Count": "metrics.count",
        "Coverage": "report.evaluation",
        "CustomMetric": "metrics.custom",
        "Derived": "metrics.derived",
        "Diameter": "metrics.diameter",
        "Dice": "metrics.dice",
        "Directions": "measure.responses.directions",
        "Evaluation": "conformal.results",
        "Guarantee": "conformal.guarantee",
        "Intensity": "metrics.intensity",
        "Interval": "conformal.results",
        "IntervalScore": "report.evaluation",
        "IntervalWriter": "trainer.writer",
        "LayerScore": "store.ranking",
        "LesionIntervals": "conformal.lesion_results",
        "Lesions": "metrics.lesions",
        "Measurements": "measure.measurements",
        "Outline": "metrics.outline",
        "OutlineMasks": "conformal.results",
        "Perimeter": "metrics.boundary",
        "Prediction": "prediction",
        "Ratio": "metrics.ratio",
        "ResponseCurves": "measure.responses.sweep",
        "Scores": "conformal.results",
        "Shift": "conformal.shift",
        "ShiftReport": "conformal.weights",
        "Surface": "metrics.boundary",
        "Volume": "metrics.size",
        "Width": "report.evaluation",
        "cases_needed": "conformal.quantiles",
        "cohort_mean": "conformal.cohort",
        "conformal_quantile": "conformal.quantiles",
        "is_measuring": "model.isolation.binding",
        "join_intervals": "conformal.joining",
        "read_masks": "files.mask_folder",
    }

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted([*globals(), *_MODULES])


__version__ = "0.4.0"
__all__ = [
    "Area",
    "Calibrator",
    "CompassCallback",
    "CompassWarning",
    "Count",
    "Coverage",
    "CustomMetric",
    "Derived",
    "Diameter",
    "Dice",
    "Directions",
    "Evaluation",
    "Guarantee",
    "Intensity",
    "Interval",
    "IntervalScore",
    "IntervalWriter",
    "LayerScore",
    "LesionIntervals",
    "Lesions",
    "Measurements",
    "Outline",
    "OutlineMasks",
    "Perimeter",
    "Prediction",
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
    "read_masks",
]

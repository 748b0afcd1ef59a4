"""Where calibration could not follow ``predict_step``: checking that what it returns is what was calibrated."""

import torch
from torch import Tensor

from lightning_compass.measurement.measurer import Measurer, make_observer
from lightning_compass.metrics.counting import count_regions
from lightning_compass.metrics.maps import LabelMap
from lightning_compass.steps.reading import NoPrediction, Prediction
from lightning_compass.steps.recipe import PREDICT_STEP, Recipe
from lightning_compass.steps.watching import Run


class AgreementCheck:
    def __init__(self, measurer: Measurer) -> None:
        self._measurer = measurer
        recipe = Recipe(PREDICT_STEP, scales_up=bool(measurer.observer.recipe.scales_up))
        self._reader = make_observer(measurer.model, measurer.settings, recipe).reader

    def check(self, step: Run, calibrated: list[Prediction]) -> None:
        try:
            returned = self._reader.read(step)
        except NoPrediction:
            return
        ours, theirs = self._sizes(calibrated), self._sizes(returned)
        # Calls that are too many to remember run again, and may round otherwise.
        if not torch.allclose(ours, theirs, rtol=1e-4, atol=0):
            row = int((ours - theirs).abs().amax(1).argmax())
            raise RuntimeError(
                f"predict_step returns another mask ({theirs[row].sum():.0f} pixels) than the one that was calibrated "
                f"({ours[row].sum():.0f}), which is {self._measurer.observer.recipe.describe()}. Make predict_step "
                "take a calibration batch too and return its prediction, then run trainer.validate again."
            )

    def _sizes(self, predictions: list[Prediction]) -> Tensor:
        regions = [region for metric in self._measurer.settings.metrics.values() for region in metric.regions]
        maps = [each.map for each in predictions]
        counts = [
            each.counts(regions) if isinstance(each, LabelMap) else count_regions(each, regions)[0] for each in maps
        ]
        return torch.cat(counts).cpu().double()

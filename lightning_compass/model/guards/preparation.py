"""Noticing that a pass outside the Trainer's loops saw images prepared otherwise than the calibration's."""

from collections.abc import Iterator

from torch import Tensor

from lightning_compass.measure.rows import Rows

_OTHER_SCALE = 5.0
_REMEDY = "Pass the DataModule itself, whose transfer hooks are then run, or a loader that prepares images as it does."


def typical_inputs(image_features: Tensor) -> list[float]:
    """The mean and the spread of a typical image."""
    return [float(each.median()) for each in image_features.chunk(2, dim=1)]


def other_inputs_than_training(training: list[float], rows: Rows, prepared_by: str) -> Iterator[str]:
    """Patches differ from whole scans a little. Another normalisation differs far more."""
    if not training or "image" not in rows.features:
        return
    (old_mean, old_spread), (mean, spread) = training, typical_inputs(rows.features["image"])
    narrow, wide = sorted((old_spread, spread))
    limit = _OTHER_SCALE / 2 if prepared_by else _OTHER_SCALE
    if narrow > 0 and (wide > limit * narrow or abs(mean - old_mean) > limit * wide):
        yield (
            f"The directions were learned on images with mean {old_mean:.3g} and spread {old_spread:.3g}, and the "
            f"calibration's have {mean:.3g} and {spread:.3g}, so they were prepared differently. The intervals are "
            f"valid, but may be needlessly wide. Call fit_directions again. {_REMEDY}"
        )


def other_hooks_than_calibration(calibrated_with: str, prepared_by: str) -> Iterator[str]:
    if calibrated_with and not prepared_by:
        yield (
            f"The calibration's images went through the transfer hooks of {calibrated_with}, which may change them, "
            f"and these did not. If they were prepared differently, the result is invalid. {_REMEDY}"
        )

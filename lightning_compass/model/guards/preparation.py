"""Noticing that two passes saw images that were prepared differently.

A DataModule may normalise images in its transfer hooks. A pass that is given a bare loader then skips that step, and
nothing fails: the network just sees other intensities. These warnings are the only sign of it.
"""

from torch import Tensor

from lightning_compass.measure.rows import Rows

_OTHER_SCALE = 5.0
"""The factor from which two scales of intensity differ. Patches differ from whole scans by less."""
_REMEDY = "Pass the DataModule itself, whose transfer hooks are then run, or a loader that prepares images as it does."


def summarise_inputs(image_features: Tensor) -> list[float]:
    """Return the mean and the standard deviation of a typical image, from those of each image and channel."""
    return [float(half.median()) for half in image_features.chunk(2, dim=1)]


def describe_other_inputs(training_inputs: list[float], rows: Rows, prepared_by: str) -> list[str]:
    """Return a warning if the calibration's images are on another scale than those that gave the directions.

    Args:
        training_inputs: What `summarise_inputs` gave for the training images.
        rows: The calibration's rows.
        prepared_by: The DataModule whose hooks changed the calibration's images. That makes a slip likelier, so a
            smaller difference counts.
    """
    if not training_inputs or "image" not in rows.features:
        return []
    old_mean, old_std = training_inputs
    mean, std = summarise_inputs(rows.features["image"])
    narrow, wide = sorted((old_std, std))
    limit = _OTHER_SCALE / 2 if prepared_by else _OTHER_SCALE
    is_far_off = wide > limit * narrow or abs(mean - old_mean) > limit * wide
    if not (narrow > 0 and is_far_off):
        return []
    return [
        f"The directions were learned on images with mean {old_mean:.3g} and spread {old_std:.3g}, and the "
        f"calibration's have {mean:.3g} and {std:.3g}, so they were prepared differently. The intervals are "
        f"valid, but may be needlessly wide. Call fit_directions again. {_REMEDY}"
    ]


def describe_skipped_hooks(calibrated_with: str, prepared_by: str) -> list[str]:
    """Return a warning if a DataModule prepared the calibration's images, and none prepared this pass's."""
    if not calibrated_with or prepared_by:
        return []
    return [
        f"The calibration's images went through the transfer hooks of {calibrated_with}, which may change them, "
        f"and these did not. If they were prepared differently, the result is invalid. {_REMEDY}"
    ]

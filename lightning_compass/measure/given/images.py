"""A saved case's image beside its masks, for the contrast at their boundaries.

The intervals can do without it, so an image that is absent, damaged or on another grid is noted and is no failure.
"""

from contextlib import suppress
from functools import cached_property

from torch import Tensor

from lightning_compass.measure.given.arrays import as_tensor
from lightning_compass.measure.given.grids import share_a_grid, turned_like
from lightning_compass.measure.given.saved import SavedPrediction
from lightning_compass.measure.given.scans import Scan
from lightning_compass.measure.measurements import Evidence
from lightning_compass.problems import BadCase, MissingReader


class SavedImage:
    """It is read once, when the first mask asks for it."""

    def __init__(self, prediction: SavedPrediction, evidence: Evidence) -> None:
        self._prediction = prediction
        self._evidence = evidence
        self._latest: tuple[Scan, Tensor] | None = None

    def under(self, mask: Scan) -> Tensor | None:
        """As ``(1, channels, *spatial)``. It may be turned, but is never resampled, which would blur its contrast."""
        if self._latest is not None and share_a_grid(self._latest[0], mask):  # each structure may have a file
            return self._latest[1]
        if (image := self._scan) is None:
            return None
        with suppress(BadCase):
            image = turned_like(image.with_dims(len(mask.shape)), mask)
        if not share_a_grid(image, mask):
            self._note(f"{image.path} lies on another grid than {mask.path}.")
            return None
        pixels = as_tensor(image.pixels, "Its image")
        channels = pixels.movedim(-1, 0) if image.has_colours else pixels[None]
        self._latest = image, channels[None]
        return channels[None]

    @cached_property
    def _scan(self) -> Scan | None:
        try:
            return self._prediction.read_channels()
        except BadCase as error:
            self._note(error.problem.finding)
        except MissingReader as error:
            self._note(str(error))
        return None

    def _note(self, reason: str) -> None:
        self._evidence.unused_images[self._prediction.name] = reason

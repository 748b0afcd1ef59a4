"""What the measuring asks of a case that lies in files.

The core must not import the readers of files, so it states its needs here as interfaces. The package ``files``
implements them, for `read_masks` and the command.

Files can hold what one label map cannot: a mask for each structure, or a sigmoid channel for each region. So a saved
case is read in parts, each with the labels that its structures have there. A `SavedPrediction` says where a case lies.
Opening it gives an `CaseFiles`, which yields each `LabelMapPart`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Protocol

import numpy as np
from torch import Tensor

from lightning_compass.measure.given.arrays import as_tensor
from lightning_compass.measure.given.grids import reorient_like, resample_onto, share_a_grid
from lightning_compass.measure.given.scans import LabelScan, Scan
from lightning_compass.measure.measurements import Evidence
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.prediction import Prediction
from lightning_compass.problems import BadCase, Interface, MissingReader, Problem, ProblemError
from lightning_compass.store.folder import FolderRecipe, Structures

_MAX_UNCOVERED_SHARE = 0.01
"""The share of a structure that may lie outside an image on another grid, if a metric is measured on that image."""


class NoLogits(BadCase):
    """Raised for a case that has no usable logits or probabilities, though its mask could be measured."""


@dataclass(frozen=True)
class LabelMapPart:
    """One label map of a case, predicted or true, with the structures that it holds.

    Attributes:
        mask: The label map.
        structures: Each structure's labels in it, where no labels at all stand for every label but the background. The
            mapping is empty if the metrics' own ``classes`` say what to measure.
        logit_map: The probabilities behind a predicted mask, if they were asked for.
        ignored: The label of the pixels that nobody labelled, if there is one.
    """

    mask: LabelScan
    structures: Structures
    logit_map: LogitMap | None = None
    ignored: int | None = None

    def pixels_of(self, structure: str) -> np.ndarray:
        """Return the boolean mask of one structure."""
        return self.mask.pixels_of(self.structures[structure])

    def resample_image(self, image: Scan) -> np.ndarray:
        """Return the image on the mask's grid, with NaN where it does not reach.

        Raises:
            BadCase: If it does not cover a structure.
        """
        scan = self.mask.scan
        pixels = resample_onto(image, scan, outside=np.nan)
        if share_a_grid(image, scan):
            return pixels
        for structure in self.structures or ["the structure"]:
            is_inside = self.pixels_of(structure) if self.structures else scan.pixels > 0
            intensities = pixels[is_inside]
            if np.isnan(intensities).sum() > _MAX_UNCOVERED_SHARE * len(intensities):
                raise BadCase(f"{image.path} covers only a part of {structure!r} in {scan.path}. Leave it out.")
        return pixels


class CaseFiles(Protocol):
    """The files of one case, while it is being measured.

    Attributes:
        evidence: What the files showed. It is complete once they have been read.
    """

    evidence: Evidence

    def parts(self, structures: Collection[str]) -> Iterable[LabelMapPart]:
        """Read the parts that hold these structures. With none named, read one part with all labels."""

    def parts_with_logits(self, structures: Collection[str]) -> Iterable[LabelMapPart]:
        """Read the same parts with their probabilities, and raise `NoLogits` if there are none."""


class SavedPrediction(Prediction, ABC):
    """A prediction in files, which are read only when it is measured.

    Where a method takes a ``recipe``, that names the structures of a calibration by the command. It is ``None`` for any
    other calibration.

    Attributes:
        path: Its label map, or its folder with a mask for each structure.
        name: The case's name.
        fields: What the fields of a path pattern stand for in its path.
        fold: Its fold of a cross-validation, or else 0.
        has_logits: Whether its folder has probabilities for all cases, and the user wants them.
    """

    path: Path
    name: str
    fields: Mapping[str, str]
    fold: int
    has_logits: bool

    @abstractmethod
    def open(self, recipe: FolderRecipe | None) -> CaseFiles:
        """Open the files as a prediction."""

    @abstractmethod
    def open_as_truth(self, recipe: FolderRecipe | None) -> CaseFiles:
        """Open the files as true masks, which may number the structures in a way of their own."""

    @abstractmethod
    def read_image(self, recipe: FolderRecipe | None) -> Scan:
        """Read the case's image, for a metric that is measured on it."""

    @abstractmethod
    def read_channels(self) -> Scan | None:
        """Read the image as it was saved, perhaps in colour. ``None`` unless images were named for these very masks."""

    @abstractmethod
    def open_members(self, recipe: FolderRecipe | None) -> Callable[[LabelMapPart], list[np.ndarray]]:
        """Return a reader of the members' label maps, each on the grid and with the labels of a predicted part."""

    @abstractmethod
    def named_labels(self) -> Structures:
        """Return the labels of the structures that its folder names, by their `normalise_name`."""

    @abstractmethod
    def describe_folder(self, evidence: Evidence) -> None:
        """Add to the evidence what its folder says about all its cases."""


class SavedPredictions(Mapping[str, Prediction], ABC):
    """A mapping whose values cost nothing to look at, since each is a `SavedPrediction`."""


class SavedImage:
    """A saved case's image, for the contrast at its masks' boundaries. It is read once, when a mask first needs it.

    The intervals can do without it. So an image that is absent, damaged or on another grid is noted in the evidence,
    and is no failure.
    """

    def __init__(self, prediction: SavedPrediction, evidence: Evidence) -> None:
        self._prediction = prediction
        self._evidence = evidence
        self._latest: tuple[Scan, Tensor] | None = None

    def read_on_grid_of(self, mask: Scan) -> Tensor | None:
        """Return the image as ``(1, channels, *spatial)``, or ``None`` if it does not lie on the mask's grid.

        It may be reoriented, but is never resampled, which would blur its contrast.
        """
        if self._latest is not None:  # each structure may have a file of its own, and all on one grid
            latest_scan, latest_channels = self._latest
            if share_a_grid(latest_scan, mask):
                return latest_channels
        image = self._scan
        if image is None:
            return None
        with suppress(BadCase):  # an image with other dimensions is noted just below
            image = reorient_like(image.with_dims(len(mask.shape)), mask)
        if not share_a_grid(image, mask):
            self._note_unused(f"{image.path} lies on another grid than {mask.path}.")
            return None
        pixels = as_tensor(image.pixels, "Its image")
        channels = pixels.movedim(-1, 0) if image.has_colours else pixels[None]
        self._latest = (image, channels[None])
        return channels[None]

    @cached_property
    def _scan(self) -> Scan | None:
        """The image as it was saved, if it can be read."""
        try:
            return self._prediction.read_channels()
        except BadCase as error:
            self._note_unused(error.problem.finding)
        except MissingReader as error:
            self._note_unused(str(error))
        return None

    def _note_unused(self, reason: str) -> None:
        self._evidence.unused_images[self._prediction.name] = reason


def reorder_name(order: Sequence[str], name: str, fields: Mapping[str, str]) -> str:
    """Return the name that a path pattern would give a case if its fields came in this order.

    A name that was not made from just these fields stays as it is.

    >>> reorder_name(["patient", "visit"], "2_07", {"visit": "2", "patient": "07"})
    '07_2'
    """
    if set(order) != set(fields) or name != "_".join(fields.values()):
        return name
    return "_".join(fields[field] for field in order)


def check_same_numbering(structures: Structures, source: str, reference: Structures, reference_source: str) -> None:
    """Raise if two folders give one structure different labels, since a metric names its classes by number.

    Args:
        structures: The labels in one folder.
        source: What the message calls that folder.
        reference: The labels in the other.
        reference_source: What the message calls the other.
    """
    for name, labels in reference.items():
        if name in structures and sorted(structures[name]) != sorted(labels):
            raise _make_numbering_error(
                f"In {source} {name!r} has the labels {structures[name]}, and in {reference_source} {labels}"
            )


def check_same_labels(structures: Structures, source: str, reference: Structures, reference_source: str) -> None:
    """Do `check_same_numbering`, and also raise if the two folders give one label to different structures.

    That is for the predictions of one network. True masks are let off, since their authors may have called a structure
    otherwise.
    """
    check_same_numbering(structures, source, reference, reference_source)
    for name, reference_name in product(structures.keys() - reference.keys(), reference.keys() - structures.keys()):
        if sorted(structures[name]) == sorted(reference[reference_name]):
            raise _make_numbering_error(
                f"In {source} the labels {structures[name]} are {name!r}, and in {reference_source} {reference_name!r}"
            )


def _make_numbering_error(finding: str) -> ProblemError:
    problem = Problem(
        f"{finding}, so another structure would be measured.",
        arrays="Read all folders with the same read_masks(folder, structures=[...]).",
        command="Calibrate with the command, which matches structures by their names.",
    )
    return ProblemError(problem, Interface.ARRAYS)

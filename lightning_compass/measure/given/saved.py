"""What the core asks of a case that lies in files. `read_masks` and the command provide it.

Files can hold what one label map cannot: a mask for each structure, or a sigmoid channel for each region. So a saved
case is measured in parts, each with the labels that its structures have there.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Protocol

import numpy as np

from lightning_compass.measure.given.grids import on_grid_of, share_a_grid
from lightning_compass.measure.given.scans import LabelScan, Scan
from lightning_compass.measure.measurements import Evidence
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.prediction import Prediction
from lightning_compass.problems import BadCase, Interface, Problem, ProblemError
from lightning_compass.store.folder import FolderRecipe, Structures

_MOST_UNCOVERED = 0.01


class NoLogits(BadCase):
    """The case has no scores that can be used. Its mask could be measured."""


@dataclass(frozen=True)
class Part:
    """Some of a case's structures that share a mask.

    Attributes:
        structures: Their labels in this mask, where no labels at all stand for every label but the background. It is
            empty if the metrics' own ``classes`` say which to measure.
        ignored: The label of the pixels that nobody labelled, if there is one.
    """

    mask: LabelScan
    structures: Structures
    logit_map: LogitMap | None = None
    ignored: int | None = None

    def pixels_of(self, structure: str) -> np.ndarray:
        return self.mask.pixels_of(self.structures[structure])

    def image_under(self, image: Scan) -> np.ndarray:
        """The image on the mask's grid, with NaN where it does not reach."""
        scan = self.mask.scan
        pixels = on_grid_of(image, scan, outside=np.nan)
        if share_a_grid(image, scan):
            return pixels
        for structure in self.structures or ["the structure"]:
            inside = pixels[self.pixels_of(structure) if self.structures else scan.pixels > 0]
            if np.isnan(inside).sum() > _MOST_UNCOVERED * len(inside):
                raise BadCase(f"{image.path} covers only a part of {structure!r} in {scan.path}. Leave it out.")
        return pixels


class OpenCase(Protocol):
    """One case's files while it is measured. ``evidence`` has what they showed, once they have been read."""

    evidence: Evidence

    def parts(self, structures: Collection[str]) -> Iterable[Part]:
        """Those that hold these structures. With none named, one part with all labels."""

    def scored_parts(self, structures: Collection[str]) -> Iterable[Part]:
        """The same with their probabilities. Raises `NoLogits`."""


class SavedPrediction(Prediction, ABC):
    """A prediction that is read only when it is measured. A ``recipe`` names the structures of a command's calibration.

    Attributes:
        path: Its label map, or its folder with a mask for each structure.
        fields: What the fields of a path pattern stand for in its path.
        fold: Its fold of a cross-validation, or else 0.
        has_logits: Its folder has probabilities for all cases, and the user wants them.
    """

    path: Path
    name: str
    fields: Mapping[str, str]
    fold: int
    has_logits: bool

    @abstractmethod
    def open(self, recipe: FolderRecipe | None) -> OpenCase: ...

    @abstractmethod
    def open_as_truth(self, recipe: FolderRecipe | None) -> OpenCase:
        """True masks may number the structures in a way of their own."""

    @abstractmethod
    def read_image(self, recipe: FolderRecipe | None) -> Scan: ...

    @abstractmethod
    def read_channels(self) -> Scan | None:
        """Its image as it was saved, in colour perhaps; ``None`` unless images were named for these very masks."""

    @abstractmethod
    def open_members(self, recipe: FolderRecipe | None) -> Callable[[Part], list[np.ndarray]]:
        """A reader of the other networks' label maps, each on the grid and with the labels of a predicted part."""

    @abstractmethod
    def named_labels(self) -> Structures:
        """The labels of the structures that its folder names, by their `plain_name`."""

    @abstractmethod
    def describe_folder(self, evidence: Evidence) -> None:
        """Add what its folder says about all its cases."""


class SavedPredictions(Mapping[str, Prediction], ABC):
    """A mapping whose values cost nothing to look at, since each is a `SavedPrediction`."""


def name_in_order_of(order: Sequence[str], name: str, fields: Mapping[str, str]) -> str:
    """The name that a path pattern would give a case if its fields came in this order. Other names stay.

    >>> name_in_order_of(["patient", "visit"], "2_07", {"visit": "2", "patient": "07"})
    '07_2'
    """
    if set(order) != set(fields) or name != "_".join(fields.values()):
        return name
    return "_".join(fields[field] for field in order)


def check_same_numbering(own: Structures, whose: str, others: Structures, whose_else: str) -> None:
    """A metric names its classes by number, so two folders must not give one structure different labels."""
    for name, labels in others.items():
        if sorted(own.get(name, labels)) != sorted(labels):
            raise _other_structure(f"In {whose} {name!r} has the labels {own[name]}, and in {whose_else} {labels}")


def check_same_labels(own: Structures, whose: str, others: Structures, whose_else: str) -> None:
    """Predictions of one network must not give one label to different structures either.

    True masks may, since their authors may have called a structure otherwise.
    """
    check_same_numbering(own, whose, others, whose_else)
    for name, other in product(own.keys() - others.keys(), others.keys() - own.keys()):
        if sorted(own[name]) == sorted(others[other]):
            raise _other_structure(f"In {whose} the labels {own[name]} are {name!r}, and in {whose_else} {other!r}")


def _other_structure(finding: str) -> ProblemError:
    problem = Problem(
        f"{finding}, so another structure would be measured.",
        arrays="Read all folders with the same read_masks(folder, structures=[...]).",
        command="Calibrate with the command, which matches structures by their names.",
    )
    return ProblemError(problem, Interface.ARRAYS)

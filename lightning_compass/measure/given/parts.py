"""A user's `Prediction`, in memory or in files, as the `PredictedRows` rows that the measuring asks for."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import override

from lightning_compass.measure.given.arrays import as_tensor, axes_from_spacing, image_of, maps_of, members_of, scan_of
from lightning_compass.measure.given.cases import GivenCase
from lightning_compass.measure.given.grids import (
    fills_its_box,
    lacks_geometry,
    share_a_grid,
    share_a_spacing,
)
from lightning_compass.measure.given.images import SavedImage
from lightning_compass.measure.given.saved import NoLogits, OpenCase, Part, SavedPrediction, check_same_numbering
from lightning_compass.measure.given.scans import LabelScan, Scan, label_counts
from lightning_compass.measure.given.true_scans import ScanTruths
from lightning_compass.measure.measurements import Evidence
from lightning_compass.measure.predicted import PredictedRows
from lightning_compass.measure.spacing import PixelSpacing, spacing_for
from lightning_compass.measure.truths.mask_values import Levels
from lightning_compass.measure.truths.truth import TruthSource
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.metrics.maps import LabelMap, count_dims
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.prediction import Prediction
from lightning_compass.problems import BadCase, Problem
from lightning_compass.settings import Settings
from lightning_compass.store.folder import FolderRecipe, Structures

_PIXEL_UNITS = ("px", "voxels")
_STAND_IN_SPACING = Problem(
    "Some masks have the spacing that nnU-Net gives to images that have none: 1, 1 and 999, or 1 beside a TIFF. If "
    "theirs had none, their millimetres are really pixels.",
    arrays="Measure in pixels, or give the metric spacing=.",
    command="Give them their spacing, or calibrate on such masks alone, so that sizes count pixels.",
)


class OpenedCase:
    """One case while it is measured. Its files are read once, and freed with it.

    Args:
        given: The case.
        settings: What is measured.
        recipe: The structures by name, if the command made the calibration.
        evidence: Where to note what the case shows.
    """

    def __init__(self, given: GivenCase, settings: Settings, recipe: FolderRecipe | None, evidence: Evidence) -> None:
        self.given = given
        self.recipe = recipe
        self.evidence = evidence
        self.own_image: Tensor | None = None
        """That of a case in memory, as ``(1, channels, *spatial)``."""
        self._settings = settings
        self.prediction = given.prediction if isinstance(given.prediction, Prediction) else _bare(given.prediction)

    def parts(self, with_logits: bool | None) -> Iterator["CasePart"]:
        """``with_logits`` is ``None`` to take them if the case has any. Raises `NoLogits` if they are lacking."""
        if isinstance(self.prediction, SavedPrediction):
            yield from self._saved_parts(self.prediction.has_logits if with_logits is None else with_logits)
        else:
            yield self._part_in_memory(with_logits)

    def true_parts(self, structures: Collection[str]) -> Iterator[Part]:
        if isinstance(self.given.truth, SavedPrediction):
            yield from self._true_files.parts(structures)
            self.evidence.add(self._true_files.evidence)
        else:
            labels = {name: self._labels_in_one_map()[name] for name in structures}
            yield Part(self._true_label_map, labels)

    @cached_property
    def saved_image(self) -> Scan | None:
        return self.prediction.read_image(self.recipe) if isinstance(self.prediction, SavedPrediction) else None

    @cached_property
    def image_for_contrast(self) -> SavedImage:
        assert isinstance(self.prediction, SavedPrediction)
        return SavedImage(self.prediction, self.evidence)

    def _part_in_memory(self, with_logits: bool | None) -> "CasePart":
        prediction = self.prediction
        mask, logit_map = maps_of(prediction, self._settings)
        if with_logits and logit_map is None:
            raise NoLogits(f"The case {self.given.label} has no logits or probabilities.")
        if with_logits is False:
            logit_map = None
        if logit_map is not None and self.recipe is not None and self.recipe.table and self.recipe.table.has_regions:
            raise ValueError("The calibration has a channel for each of nnU-Net's regions. Give it read_masks(folder).")
        no_pixels = np.broadcast_to(False, mask.shape)  # the mask may be on a device, and only its geometry is needed
        scan = scan_of(prediction, no_pixels, f"the prediction of the case {self.given.label}")
        if prediction.image is not None:
            self.own_image = image_of(prediction.image, mask.shape)
        structures = self._labels_in_one_map()
        members = members_of(prediction, mask)
        return CasePart(
            mask, logit_map, mask is logit_map, members=members, case=self, scan=scan, structures=structures
        )

    def _saved_parts(self, with_logits: bool) -> Iterator["CasePart"]:
        files, recipe = self._files, self.recipe
        names = [] if recipe is None else list(recipe.structures)
        assert isinstance(self.prediction, SavedPrediction)
        read_members = self.prediction.open_members(recipe)
        for part in files.scored_parts(names) if with_logits else files.parts(names):
            scan = part.mask.scan
            if recipe is not None and recipe.is_physical and scan.axes is None:
                raise BadCase(f"{scan.path} states no spacing, and the other cases are measured in millimetres.")
            self.evidence.has_placed_files |= scan.has_a_place and len(scan.shape) == 3
            wanted = [max(labels, default=1) for labels in part.structures.values()] or [self._settings.highest_class]
            mask = part.mask.label_map(wanted)
            members = tuple(torch.from_numpy(member)[None, None] for member in read_members(part))
            yield CasePart(
                mask,
                part.logit_map,
                False,
                members=members,
                case=self,
                scan=scan,
                structures=part.structures,
                saved=part,
            )
        self.evidence.add(files.evidence)

    def _labels_in_one_map(self) -> Structures:
        """What the command's structures are in a label map that a user gives."""
        if (recipe := self.recipe) is None:
            return {}
        has_labels = [labels or name in recipe.of_any_label for name, labels in recipe.structures.items()]
        if len(has_labels) > 1 and not all(has_labels):
            raise ValueError(
                "The calibration's structures each have a file of their own, so a label map does not say which is "
                "which. Give it read_masks(folder)."
            )
        return {name: recipe.labels_of(name) for name in recipe.structures}

    @cached_property
    def _files(self) -> OpenCase:
        assert isinstance(self.prediction, SavedPrediction)
        self.prediction.describe_folder(self.evidence)
        return self.prediction.open(self.recipe)

    @cached_property
    def _true_files(self) -> OpenCase:
        truth = self.given.truth
        if self.recipe is None:
            check_same_numbering(truth.named_labels(), "the truths", self.evidence.structures, "the predictions")
        return truth.open_as_truth(self.recipe)

    @cached_property
    def _true_label_map(self) -> LabelScan:
        truth = self.given.truth if isinstance(self.given.truth, Prediction) else Prediction(self.given.truth)
        if truth.mask is None or np.ndim(truth.mask) not in (2, 3):
            raise ValueError(
                "Its truth must have a mask: a label map with two or three spatial axes and no others. "
                "The predictions come first, and then the truths."
            )
        levels = Levels.of(as_tensor(truth.mask, "Its truth").cpu().numpy())
        if self.recipe is not None and (levels.whole is None or levels.is_divided or levels.whole[0] < 0):
            raise ValueError("Its truth holds fractions or negative numbers. Give a label map of whole numbers.")
        counts = {} if levels.whole is None else label_counts(levels)
        mask = LabelScan(scan_of(truth, levels.pixels, f"the truth of the case {self.given.label}"), counts)
        known = {label for labels in self._labels_in_one_map().values() for label in labels}
        return mask.as_one_structure(*known) if len(known) == 1 else mask


@dataclass(kw_only=True)
class CasePart(PredictedRows):
    """One mask of a case. A case in memory has just one.

    Attributes:
        scan: The mask's geometry.
        structures: The labels that the command's structures have in it; empty for other calibrations.
        saved: The part as it was read from files.
    """

    case: OpenedCase
    scan: Scan
    structures: Structures = field(default_factory=dict)
    saved: Part | None = None

    @property
    def recipe(self) -> FolderRecipe | None:
        return self.case.recipe

    @property
    def evidence(self) -> Evidence:
        return self.case.evidence

    def is_measured_at_1_mm(self, settings: Settings) -> bool:
        """Whether its sizes rest on the 1 mm of a file that was saved with no header."""
        if self.saved is None or not lacks_geometry(self.scan) or self.scan.pixels.size == 1:
            return False
        if self.scan.axes is not None and self.scan.affine is None:
            return False  # a TIFF has a spacing, though no place
        if self.recipe is not None:
            return self.recipe.is_physical
        return any(metric.is_physical and metric.spacing is None for metric in settings.every_metric.values())

    @cached_property
    @override
    def may_be_cropped(self) -> bool:
        if self.scan.is_cropped:
            return True
        # Only an affine can say where a box was cut from, so a mask without one is whole.
        return self.scan.has_a_place and isinstance(self.mask, LabelMap) and fills_its_box(self.mask.values[0, 0])

    @property
    @override
    def is_from_a_file(self) -> bool:
        return self.saved is not None

    @override
    def affine(self, row: int, shape: Sequence[int]) -> np.ndarray | None:
        return self.scan.affine

    @property
    @override
    def image(self) -> Tensor | None:
        return self.case.own_image

    @property
    @override
    def image_for_contrast(self) -> Tensor | None:
        return self.image if self.saved is None else self.case.image_for_contrast.under(self.scan)

    @override
    def image_for(self, metric: MaskMetric, shape: Sequence[int]) -> Tensor | None:
        if not metric.reads_image:
            return None
        if metric.image is not None:
            return metric.read_image(image_of(self.case.given.cells[metric.image], tuple(shape)), shape)
        if self.saved is not None:
            return self._saved_image_under(metric, self.saved)
        if self.image is None:
            raise ValueError(f"The metric {metric.name!r} is measured on the image. Give each Prediction its image=.")
        return metric.read_image(self.image, shape)

    def image_under_truth(self, metric: MaskMetric, truth: Part) -> Tensor | None:
        if not metric.reads_image:
            return None
        if self.saved is not None and metric.image is None:
            return self._saved_image_under(metric, truth)
        if not share_a_grid(truth.mask.scan, self.scan):
            raise ValueError("Its truth lies on another grid than its image. Give the truth on the prediction's grid.")
        return self.image_for(metric, self.scan.shape)

    @override
    def spacing(self, metric: MaskMetric, shape: Sequence[int]) -> PixelSpacing:
        if not metric.is_physical:
            return PixelSpacing(Grid.of_pixels(1, metric.spatial_dims or len(shape)).axes)
        stated, cells = metric.spacing, self.case.given.cells
        if isinstance(stated, str | int) and stated in cells:
            return spacing_for(metric, axes_from_spacing(cells[stated], tuple(shape)), shape, f"the column {stated!r}")
        if stated is not None and not isinstance(stated, str | int) and not callable(stated):
            return spacing_for(metric, axes_from_spacing(stated, tuple(shape)), shape, "the metric's spacing=")
        if self.scan.axes is None or (self.recipe is not None and not self.recipe.is_physical):
            raise BadCase(
                Problem(
                    f"The unit {metric.unit} needs a pixel spacing, but {self.scan.path} states none.",
                    arrays="Give the Prediction spacing= or affine=, give the metric spacing=(mm, mm, ...), or measure "
                    "in pixels.",
                    command="Save it with its scan's header.",
                )
            )
        if self.scan.has_stand_in_spacing:
            self.evidence.doubt(_STAND_IN_SPACING, self.scan.path)
        source = "the predictions" if self.saved is None else "the masks' headers"
        return spacing_for(metric, self.scan.axes, shape, source)

    @override
    def truth_source(self, settings: Settings) -> TruthSource:
        truth = self.case.given.truth
        is_a_mask = not isinstance(truth, Mapping) and getattr(truth, "ndim", 0) > 1
        if isinstance(truth, Prediction) or (self.recipe is not None and is_a_mask):
            metrics = [*settings.metrics.values(), *settings.lesion_metrics(count_dims(self.mask.shape)).values()]
            counts_pixels = any(metric.unit in _PIXEL_UNITS for metric in metrics)
            counts_pixels |= self.recipe is not None and not self.recipe.is_physical
            return ScanTruths(self, self.case.true_parts, counts_pixels)
        if not isinstance(truth, Mapping):
            return self.read_truths(_as_one_row(truth), 1, slice(None))
        if unknown := [key for key in truth if key not in settings.truth_keys]:
            raise ValueError(f"Its truth has the keys {unknown}, which name no metric. Use {list(settings.units)}.")
        for key, value in truth.items():
            self._check_on_own_grid(value, key)
        by_metric = dict.fromkeys(settings.metrics) | {key: _as_one_row(value) for key, value in truth.items()}
        if settings.outline is not None and len(by_metric) > 1:
            by_metric.setdefault(OUTLINE, None)
        is_one_mask = len(by_metric) == 1 and all(getattr(own, "ndim", 0) > 2 for own in by_metric.values())
        if settings.lesions is not None and not is_one_mask:
            by_metric.setdefault(LESIONS, None)
        return self.read_truths(by_metric, 1, slice(None))

    def _check_on_own_grid(self, truth: Any, key: str) -> None:
        """The masks in a mapping are measured with the prediction's geometry, so their own must be the same."""
        if not isinstance(truth, Prediction) or truth.mask is None:
            return
        scan = scan_of(truth, np.broadcast_to(False, np.shape(truth.mask)), "its truth")
        if not share_a_grid(scan, self.scan) or not share_a_spacing(scan, self.scan):
            raise ValueError(
                f"Its truth for {key!r} lies on another grid than its prediction, and a mask in a mapping must not. "
                "Give it without the mapping, resample it, or give its measured number."
            )

    def _saved_image_under(self, metric: MaskMetric, part: Part) -> Tensor:
        image = self.case.saved_image
        assert image is not None
        return metric.read_image(torch.from_numpy(part.image_under(image))[None, None], part.mask.scan.shape)


def _bare(mask: Any) -> Prediction:
    if not isinstance(mask, np.ndarray | Tensor | list):
        raise ValueError(f"It is a {type(mask).__name__}. Give each case as a Prediction, or as a bare label map.")
    return Prediction(mask)  # type: ignore[arg-type]


def _as_one_row(truth: Any) -> Tensor | None:
    """A mask or a number, as a batch of one case."""
    truth = truth.mask if isinstance(truth, Prediction) else truth
    if truth is None or type(truth).__name__ == "NAType":  # pandas' missing value
        return None
    values = as_tensor(truth, "Its truth")
    if values.ndim == 1 and len(values) != 1:
        raise ValueError(f"Its truth is {len(values)} numbers. Give a mask, one number, or a mapping by metric.")
    return values.reshape(1) if values.ndim < 2 else values[None]

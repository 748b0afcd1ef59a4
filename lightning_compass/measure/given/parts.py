"""Reading a given case, from memory or from files, into the form that the measuring asks for.

A *part* of a case is one mask, together with the structures that it holds. A case in memory has one part. A case in
files may have many, such as a file for each organ, and they are read one at a time to bound the memory.

`CaseReader` reads a case and yields a `PredictedPart` for each part. That implements `PredictedRows`, so it answers the
questions that `RowBuilder` asks: the spacing, the image and the truths.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import override

from lightning_compass.measure.given.arrays import (
    as_tensor,
    axes_from_spacing,
    make_scan,
    read_image_array,
    read_mask_and_logits,
    read_member_arrays,
)
from lightning_compass.measure.given.cases import GivenCase
from lightning_compass.measure.given.grids import (
    fills_its_box,
    lacks_geometry,
    share_a_grid,
    share_a_spacing,
)
from lightning_compass.measure.given.saved import (
    CaseFiles,
    LabelMapPart,
    NoLogits,
    SavedImage,
    SavedPrediction,
    check_same_numbering,
)
from lightning_compass.measure.given.scans import LabelScan, Scan, count_label_pixels
from lightning_compass.measure.given.true_scans import ScanTruths
from lightning_compass.measure.measurements import Evidence
from lightning_compass.measure.predicted import PredictedRows
from lightning_compass.measure.spacing import PixelSpacing, make_spacing
from lightning_compass.measure.truths.mask_values import MaskValues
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


class CaseReader:
    """Reads one case's prediction, image and true masks on demand. What it keeps of its files is freed with it.

    Args:
        given: The case as the user gave it.
        settings: What is measured.
        recipe: The structures by name, if the command made the calibration.
        evidence: Where to note what the case shows.

    Attributes:
        prediction: The given prediction, with a bare label map wrapped in a `Prediction`.
        image_in_memory: The image of a case in memory, as ``(1, channels, *spatial)``, once its part has been read.
    """

    def __init__(self, given: GivenCase, settings: Settings, recipe: FolderRecipe | None, evidence: Evidence) -> None:
        self.given = given
        self.recipe = recipe
        self.evidence = evidence
        self.prediction = _as_prediction(given.prediction)
        self.image_in_memory: Tensor | None = None
        self._settings = settings

    def read_parts(self, with_logits: bool | None) -> Iterator["PredictedPart"]:
        """Yield the predicted parts, one at a time.

        Args:
            with_logits: Whether to read logits or probabilities too. ``None`` takes them if the case has any.

        Raises:
            NoLogits: If they are required and the case has none.
        """
        if not isinstance(self.prediction, SavedPrediction):
            yield self._read_part_in_memory(with_logits)
            return
        if with_logits is None:
            with_logits = self.prediction.has_logits
        yield from self._read_saved_parts(with_logits)

    def read_true_parts(self, structures: Collection[str]) -> Iterator[LabelMapPart]:
        """Yield the true masks that hold these structures, or with none named the one mask with all labels."""
        if isinstance(self.given.truth, SavedPrediction):
            yield from self._true_files.parts(structures)
            self.evidence.add(self._true_files.evidence)
        else:
            labels = {name: self._find_structure_labels()[name] for name in structures}
            yield LabelMapPart(self._true_label_map, labels)

    @cached_property
    def saved_image(self) -> Scan | None:
        """The image of a case in files, for a metric that is measured on it."""
        if not isinstance(self.prediction, SavedPrediction):
            return None
        return self.prediction.read_image(self.recipe)

    @cached_property
    def image_for_contrast(self) -> SavedImage:
        """The image of a case in files, for the contrast. Unlike `saved_image`, it may be absent or damaged."""
        assert isinstance(self.prediction, SavedPrediction)
        return SavedImage(self.prediction, self.evidence)

    def _read_part_in_memory(self, with_logits: bool | None) -> "PredictedPart":
        """Check the arrays of a `Prediction`, and make its one part."""
        prediction = self.prediction
        mask, logit_map = read_mask_and_logits(prediction, self._settings)
        if with_logits and logit_map is None:
            raise NoLogits(f"The case {self.given.label} has no logits or probabilities.")
        if with_logits is False:
            logit_map = None
        label_table = None if self.recipe is None else self.recipe.table
        if logit_map is not None and label_table is not None and label_table.has_regions:
            raise ValueError("The calibration has a channel for each of nnU-Net's regions. Give it read_masks(folder).")

        no_pixels = np.broadcast_to(False, mask.shape)  # the mask may be on a device, and only its geometry is needed
        scan = make_scan(prediction, no_pixels, f"the prediction of the case {self.given.label}")
        if prediction.image is not None:
            self.image_in_memory = read_image_array(prediction.image, mask.shape)
        structures = self._find_structure_labels()
        members = read_member_arrays(prediction, mask)
        return PredictedPart(
            mask, logit_map, is_direct=mask is logit_map, members=members, case=self, scan=scan, structures=structures
        )

    def _read_saved_parts(self, with_logits: bool) -> Iterator["PredictedPart"]:
        """Yield a part for each mask that the case's files hold of the wanted structures."""
        assert isinstance(self.prediction, SavedPrediction)
        files = self._predicted_files
        recipe = self.recipe
        structure_names = [] if recipe is None else list(recipe.structures)
        read_members = self.prediction.open_members(recipe)
        read_parts = files.parts_with_logits if with_logits else files.parts
        for part in read_parts(structure_names):
            scan = part.mask.scan
            if recipe is not None and recipe.is_physical and scan.axes is None:
                raise BadCase(f"{scan.path} states no spacing, and the other cases are measured in millimetres.")
            self.evidence.has_placed_files |= scan.has_a_place and len(scan.shape) == 3

            highest_labels = [max(labels, default=1) for labels in part.structures.values()]
            mask = part.mask.to_label_map(highest_labels or [self._settings.highest_class])
            members = tuple(torch.from_numpy(member)[None, None] for member in read_members(part))
            yield PredictedPart(
                mask,
                part.logit_map,
                is_direct=False,
                members=members,
                case=self,
                scan=scan,
                structures=part.structures,
                saved=part,
            )
        self.evidence.add(files.evidence)

    def _find_structure_labels(self) -> Structures:
        """Return the labels that the command's structures have in a label map in memory. Empty without a recipe."""
        recipe = self.recipe
        if recipe is None:
            return {}
        for name, labels in recipe.structures.items():
            has_its_own_file = not labels and name not in recipe.of_any_label
            if has_its_own_file and len(recipe.structures) > 1:
                raise ValueError(
                    "The calibration's structures each have a file of their own, so a label map does not say which is "
                    "which. Give it read_masks(folder)."
                )
        return {name: recipe.labels_of(name) for name in recipe.structures}

    @cached_property
    def _predicted_files(self) -> CaseFiles:
        assert isinstance(self.prediction, SavedPrediction)
        self.prediction.describe_folder(self.evidence)
        return self.prediction.open(self.recipe)

    @cached_property
    def _true_files(self) -> CaseFiles:
        truth = self.given.truth
        if self.recipe is None:
            check_same_numbering(truth.named_labels(), "the truths", self.evidence.structures, "the predictions")
        return truth.open_as_truth(self.recipe)

    @cached_property
    def _true_label_map(self) -> LabelScan:
        """A true mask that was given in memory, with whatever geometry it states."""
        truth = self.given.truth
        if not isinstance(truth, Prediction):
            truth = Prediction(truth)
        if truth.mask is None or np.ndim(truth.mask) not in (2, 3):
            raise ValueError(
                "Its truth must have a mask: a label map with two or three spatial axes and no others. "
                "The predictions come first, and then the truths."
            )
        mask_values = MaskValues.of(as_tensor(truth.mask, "Its truth").cpu().numpy())
        holds_labels = mask_values.whole is not None and not mask_values.is_divided and mask_values.whole[0] >= 0
        if self.recipe is not None and not holds_labels:
            raise ValueError("Its truth holds fractions or negative numbers. Give a label map of whole numbers.")
        counts = {} if mask_values.whole is None else count_label_pixels(mask_values)
        mask = LabelScan(make_scan(truth, mask_values.pixels, f"the truth of the case {self.given.label}"), counts)

        known_labels: set[int] = set()
        for labels in self._find_structure_labels().values():
            known_labels.update(labels)
        if len(known_labels) == 1:
            return mask.as_one_structure(*known_labels)
        return mask


@dataclass(kw_only=True)
class PredictedPart(PredictedRows):
    """One predicted mask of a given case, ready to be measured as a batch of one row.

    Attributes:
        case: The case that it belongs to.
        scan: The mask's geometry.
        structures: The labels that the command's structures have in this mask. Empty for other calibrations.
        saved: The part as it was read from files, or ``None`` for a case in memory.
    """

    case: CaseReader
    scan: Scan
    structures: Structures = field(default_factory=dict)
    saved: LabelMapPart | None = None

    @property
    def recipe(self) -> FolderRecipe | None:
        return self.case.recipe

    @property
    def evidence(self) -> Evidence:
        return self.case.evidence

    def is_measured_at_1_mm(self, settings: Settings) -> bool:
        """Return whether its sizes rest on the 1 mm spacing of a file that was saved with no header."""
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
        # Only an affine can say where a box was cropped from, so a mask without one is whole.
        return self.scan.has_a_place and isinstance(self.mask, LabelMap) and fills_its_box(self.mask.values[0, 0])

    @property
    @override
    def is_from_a_file(self) -> bool:
        return self.saved is not None

    @override
    def find_affine(self, row: int, shape: Sequence[int]) -> np.ndarray | None:
        return self.scan.affine

    @property
    @override
    def image(self) -> Tensor | None:
        return self.case.image_in_memory

    @property
    @override
    def image_for_contrast(self) -> Tensor | None:
        if self.saved is None:
            return self.image
        return self.case.image_for_contrast.read_on_grid_of(self.scan)

    @override
    def read_image_for(self, metric: MaskMetric, shape: Sequence[int]) -> Tensor | None:
        """Read the metric's image from the column of the table that it names, or else from the case's own image."""
        if not metric.reads_image:
            return None
        if metric.image is not None:
            return metric.read_image(read_image_array(self.case.given.cells[metric.image], tuple(shape)), shape)
        if self.saved is not None:
            return self._saved_image_under(metric, self.saved)
        if self.image is None:
            raise ValueError(f"The metric {metric.name!r} is measured on the image. Give each Prediction its image=.")
        return metric.read_image(self.image, shape)

    def image_under_truth(self, metric: MaskMetric, truth: LabelMapPart) -> Tensor | None:
        """Return what the metric reads of the image on a true mask's grid, or ``None`` if it reads no image."""
        if not metric.reads_image:
            return None
        if self.saved is not None and metric.image is None:
            return self._saved_image_under(metric, truth)
        if not share_a_grid(truth.mask.scan, self.scan):
            raise ValueError("Its truth lies on another grid than its image. Give the truth on the prediction's grid.")
        return self.read_image_for(metric, self.scan.shape)

    @override
    def find_spacing(self, metric: MaskMetric, shape: Sequence[int]) -> PixelSpacing:
        """Take the spacing from the metric's ``spacing=``, as a column or as numbers, or else from the prediction."""
        if not metric.is_physical:
            return PixelSpacing(Grid.of_pixels(1, metric.spatial_dims or len(shape)).axes)

        stated = metric.spacing
        cells = self.case.given.cells
        if isinstance(stated, str | int):
            if stated in cells:
                axes = axes_from_spacing(cells[stated], tuple(shape))
                return make_spacing(metric, axes, shape, f"the column {stated!r}")
        elif stated is not None and not callable(stated):
            return make_spacing(metric, axes_from_spacing(stated, tuple(shape)), shape, "the metric's spacing=")

        if self.scan.axes is None or self._is_calibrated_in_pixels:
            raise BadCase(
                Problem(
                    f"The unit {metric.unit} needs a pixel spacing, but {self.scan.path} states none.",
                    arrays="Give the Prediction spacing= or affine=, give the metric spacing=(mm, mm, ...), or measure "
                    "in pixels.",
                    command="Save it with its scan's header.",
                )
            )
        if self.scan.has_stand_in_spacing:
            self.evidence.note_doubt(_STAND_IN_SPACING, self.scan.path)
        source = "the predictions" if self.saved is None else "the masks' headers"
        return make_spacing(metric, self.scan.axes, shape, source)

    @override
    def make_truth_source(self, settings: Settings) -> TruthSource:
        """Choose how the case's truth is read.

        A mask with a geometry of its own, or one that holds the command's structures, goes to `ScanTruths`. Numbers,
        bare masks and mappings of those go to a `TruthReader`, as a batch of one case.
        """
        truth = self.case.given.truth
        is_a_bare_mask = not isinstance(truth, Mapping) and getattr(truth, "ndim", 0) > 1
        if isinstance(truth, Prediction) or (self.recipe is not None and is_a_bare_mask):
            return ScanTruths(self, self.case.read_true_parts, self._counts_pixels(settings))
        if isinstance(truth, Mapping):
            return self.read_truths(self._complete_truth_mapping(truth, settings), 1, slice(None))
        return self.read_truths(_as_one_row(truth), 1, slice(None))

    @property
    def _is_calibrated_in_pixels(self) -> bool:
        """Whether the command calibrated on files that state no spacing."""
        return self.recipe is not None and not self.recipe.is_physical

    def _counts_pixels(self, settings: Settings) -> bool:
        """Return whether some metric is in pixels, so that a truth on another grid could not be compared."""
        lesion_metrics = settings.lesion_metrics(count_dims(self.mask.shape))
        metrics = [*settings.metrics.values(), *lesion_metrics.values()]
        return self._is_calibrated_in_pixels or any(metric.unit in _PIXEL_UNITS for metric in metrics)

    def _complete_truth_mapping(self, truth: Mapping[Any, Any], settings: Settings) -> dict[str, Tensor | None]:
        """Check a truth that is a mapping by metric, and give it ``None`` under each key that it lacks."""
        unknown_keys = [key for key in truth if key not in settings.truth_keys]
        if unknown_keys:
            raise ValueError(
                f"Its truth has the keys {unknown_keys}, which name no metric. Use {list(settings.units)}."
            )
        for key, value in truth.items():
            self._check_is_on_own_grid(value, key)

        by_metric: dict[str, Tensor | None] = dict.fromkeys(settings.metrics)
        for key, value in truth.items():
            by_metric[key] = _as_one_row(value)

        # The only entry of a mapping serves the outline and the lesions too, so their keys must not be added to it.
        if settings.outline is not None and len(by_metric) > 1:
            by_metric.setdefault(OUTLINE, None)
        is_one_mask = len(by_metric) == 1 and all(getattr(value, "ndim", 0) > 2 for value in by_metric.values())
        if settings.lesions is not None and not is_one_mask:
            by_metric.setdefault(LESIONS, None)
        return by_metric

    def _check_is_on_own_grid(self, truth: Any, key: str) -> None:
        """Raise if a mask in a mapping states another geometry than the prediction's, with which it is measured."""
        if not isinstance(truth, Prediction) or truth.mask is None:
            return
        scan = make_scan(truth, np.broadcast_to(False, np.shape(truth.mask)), "its truth")
        if not share_a_grid(scan, self.scan) or not share_a_spacing(scan, self.scan):
            raise ValueError(
                f"Its truth for {key!r} lies on another grid than its prediction, and a mask in a mapping must not. "
                "Give it without the mapping, resample it, or give its measured number."
            )

    def _saved_image_under(self, metric: MaskMetric, part: LabelMapPart) -> Tensor:
        image = self.case.saved_image
        assert image is not None
        return metric.read_image(torch.from_numpy(part.resample_image(image))[None, None], part.mask.scan.shape)


def _as_prediction(given: Any) -> Prediction:
    if isinstance(given, Prediction):
        return given
    if not isinstance(given, np.ndarray | Tensor | list):
        raise ValueError(f"It is a {type(given).__name__}. Give each case as a Prediction, or as a bare label map.")
    return Prediction(given)  # type: ignore[arg-type]


def _as_one_row(truth: Any) -> Tensor | None:
    """Return a true mask or a measured number as a batch of one case, or ``None`` if it is missing."""
    if isinstance(truth, Prediction):
        truth = truth.mask
    if truth is None or type(truth).__name__ == "NAType":  # pandas' missing value
        return None
    values = as_tensor(truth, "Its truth")
    if values.ndim > 1:
        return values[None]
    if values.ndim == 1 and len(values) != 1:
        raise ValueError(f"Its truth is {len(values)} numbers. Give a mask, one number, or a mapping by metric.")
    return values.reshape(1)

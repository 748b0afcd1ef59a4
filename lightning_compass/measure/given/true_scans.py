"""Measuring truths that have a geometry of their own: saved label maps, and masks that are given as a `Prediction`.

Such a truth may have another orientation than its prediction, or lie on another grid. Resampling would change its size,
so it is measured on its own grid. It is laid over the prediction only to count their overlap and to score the outlines.

`ScanTruths` goes through the true parts that a predicted part needs, and a ``_TrueScan`` does the work for each.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.given.grids import (
    compute_voxel_ratio,
    count_voxels_beyond,
    lacks_geometry,
    overlap_in_space,
    reorient_like,
    resample_keeping_thin_parts,
    resample_onto,
    share_a_grid,
    share_a_spacing,
    share_an_extent,
)
from lightning_compass.measure.given.saved import LabelMapPart
from lightning_compass.measure.given.scans import Scan, count_label_pixels
from lightning_compass.measure.measurements import Evidence
from lightning_compass.measure.spacing import PixelSpacing, find_slice_axis, has_cubic_voxels, make_spacing
from lightning_compass.measure.truths.mask_values import MaskValues
from lightning_compass.measure.truths.masks import (
    TrueMask,
    check_ignore_index,
    make_reading_key,
    read_mask_for_prediction,
)
from lightning_compass.measure.truths.overlap import TRUE
from lightning_compass.measure.truths.truth import (
    PredictedMasks,
    TrueGrid,
    TrueMasks,
    TruePixels,
    Truth,
    measure_true_masks,
)
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.metrics.region import Region
from lightning_compass.problems import BadCase, Problem
from lightning_compass.store.folder import FolderRecipe, Structures

_TAKES_THE_PREDICTIONS_SPACING = Problem(
    "Some labels have the 1 mm that stands for no spacing, so that of their predictions is used. Save the labels with "
    "their scans' headers."
)
_IN_ANOTHER_PLANE = Problem(
    "The slices of some labels lie in another plane than their predictions', and an in-plane diameter is taken in the "
    "prediction's for both. For the labels' plane, bring the predictions back to their scans' grids."
)
_LEFT_OUT_OF_OUTLINES = Problem("Some labels cannot be laid over their predictions, so the outlines leave them out.")
_LEFT_OUT_OF_LESIONS = Problem(
    "The headers of some labels do not say how to lay them over their predictions, so those scans do not count for the "
    "lesions, and what they miss goes unseen. Repair the headers, or save each prediction on its label's grid."
)


class PredictedScan(Protocol):
    """What is needed here of the `PredictedPart` that the truth belongs to. That class imports this module."""

    mask: LogitMap | LabelMap
    scan: Scan
    structures: Structures

    @property
    def recipe(self) -> FolderRecipe | None: ...

    @property
    def evidence(self) -> Evidence: ...

    @property
    def has_open_classes(self) -> bool: ...

    @property
    def may_be_cropped(self) -> bool: ...

    def image_under_truth(self, metric: MaskMetric, truth: LabelMapPart) -> Tensor | None: ...


class ScanTruths:
    """The `TruthSource` of one predicted part, for a truth that has a geometry of its own.

    Args:
        predicted: The predicted part.
        read_parts: Reads the true parts that hold some structures.
        counts_pixels: Whether some metric is in pixels, so that a truth on another grid must be refused.
    """

    def __init__(
        self,
        predicted: PredictedScan,
        read_parts: Callable[[Collection[str]], Iterable[LabelMapPart]],
        counts_pixels: bool,
    ) -> None:
        self._predicted = predicted
        self._read_parts = read_parts
        self._counts_pixels = counts_pixels
        self._latest: _TrueScan | None = None

    @property
    def names(self) -> list[Any]:
        """Nothing, since such a truth is never a mapping by metric."""
        return []

    def read_derived_truth(self, name: str) -> Tensor:
        raise KeyError(name)

    def measure_truths(
        self, metrics: Mapping[str, MaskMetric], spacings: Mapping[str, PixelSpacing], predicted: PredictedMasks
    ) -> dict[str, Truth]:
        """Measure each metric on the true part that holds its structure. Its truth is unknown if no part does."""
        truths = dict.fromkeys(metrics, Truth.unknown(1))
        for part in self._read_parts(self._predicted.structures):
            true_scan = self._align(part)
            for name, structure in self._find_structures(part, metrics).items():
                truths[name] = true_scan.measure(name, metrics[name], part, structure, spacings[name], predicted)
        return truths

    def read_outline_masks(self, name: str, region: Region) -> TrueMasks:
        """Read the true mask of an outlined region, laid over the prediction. The command names it as its structure."""
        part = self._read_first_part([name] if self._predicted.structures else [])
        if part is None:
            return TrueMasks.unknown(1)
        region = _renumber_region(region, part, name)
        mask = self._align(part).read_on_predicted_grid(region)
        if mask is None:
            self._predicted.evidence.problems.add(_LEFT_OUT_OF_OUTLINES)
            return TrueMasks.unknown(1)
        return _as_true_masks(mask, region)

    def read_lesion_masks(self, region: Region) -> TrueMasks:
        """Read the true mask of the lesions, on its own grid."""
        structures = list(self._predicted.structures)  # the command finds lesions only where there is just one
        part = self._read_first_part(structures)
        if part is None:
            return TrueMasks.unknown(1)
        region = _renumber_region(region, part, structures[0] if structures else "")
        masks = self._align(part).read_on_own_grid(region)
        if masks is None:
            self._predicted.evidence.note_doubt(_LEFT_OUT_OF_LESIONS, part.mask.scan.path)
            return TrueMasks.unknown(1)
        return masks

    def _read_first_part(self, structures: list[str]) -> LabelMapPart | None:
        for part in self._read_parts(structures):
            return part
        return None

    def _find_structures(self, part: LabelMapPart, metric_names: Collection[str]) -> dict[str, str]:
        """Map each metric that this true part serves to the command's structure for it, or to "" without a recipe."""
        recipe = self._predicted.recipe
        if recipe is None:
            return dict.fromkeys(metric_names, "")
        structures_by_metric = {}
        for structure in part.structures:
            for name in recipe.metric_names(structure).values():
                structures_by_metric[name] = structure
        return structures_by_metric

    def _align(self, part: LabelMapPart) -> "_TrueScan":
        """Align a true part with the prediction. Only the latest is kept, since there may be a hundred files."""
        if self._latest is None or self._latest.part.mask is not part.mask:
            scan = _align_truth(part.mask.scan, self._predicted.scan, self._counts_pixels, self._predicted.evidence)
            self._latest = _TrueScan(part, scan, self._predicted)
        return self._latest


class _TrueScan:
    """One true label map beside its prediction.

    Args:
        part: The true part as it was read.
        scan: Its scan in the prediction's orientation.
        predicted: The predicted part.
    """

    def __init__(self, part: LabelMapPart, scan: Scan, predicted: PredictedScan) -> None:
        self.part = part
        self._scan = scan
        self._predicted = predicted
        self._is_on_grid = share_a_grid(scan, predicted.scan)
        self._masks: dict[Any, TrueMask] = {}

    def measure(
        self,
        name: str,
        metric: MaskMetric,
        part: LabelMapPart,
        structure: str,
        spacing: PixelSpacing,
        predicted: PredictedMasks,
    ) -> Truth:
        """Measure one metric on the true mask's own grid, and count its overlap with the prediction if that is wanted.

        Args:
            name: The metric's name.
            metric: The metric, with the prediction's labels.
            part: The true part. Several may share this label map, each with other structures.
            structure: The command's structure that the metric measures, or "".
            spacing: The spacing that the prediction was measured with.
            predicted: The predicted masks.
        """
        true_metric = metric.with_regions([_renumber_region(region, part, structure) for region in metric.regions])
        masks = [[self._read(self._scan.pixels, region)] for region in true_metric.regions]
        grid = self._make_grid(metric, part, spacing)
        make_predicted = partial(predicted.make_mask, name) if self._is_on_grid else None
        truth = measure_true_masks(true_metric, masks, grid, torch.zeros(1, dtype=torch.bool), make_predicted)
        if predicted.overlaps is None:
            return truth

        true_region = true_metric.regions[0]
        resampled = self.read_on_predicted_grid(true_region)
        if resampled is not None:
            truth.overlap = predicted.overlaps.count(metric.regions[0], [resampled], true_region)
            if not self._is_on_grid:  # what lies outside the prediction's grid counts as missed
                inside = masks[0][0].make_cutout(true_region)
                truth.overlap[:, TRUE] += count_voxels_beyond(inside, self._scan, self._predicted.scan)
        return truth

    def read_on_predicted_grid(self, region: Region) -> TrueMask | None:
        """Read the mask on the prediction's grid, or return ``None`` if the headers do not say how."""
        if self._resampled_pixels is None:
            return None
        return self._read(self._resampled_pixels, region)

    def read_on_own_grid(self, region: Region) -> TrueMasks | None:
        """Read the mask unresampled, with a way to bring the prediction to it. ``None`` if the headers allow none."""
        scan = self._scan
        predicted = self._predicted.scan
        mask = self._read(scan.pixels, region)
        if self._is_on_grid:
            return _as_true_masks(mask, region)
        are_placed_volumes = scan.has_a_place and predicted.has_a_place and len(scan.shape) == 3
        if scan.axes is None or not are_placed_volumes:
            return None
        # Cropped masks may lie apart, as the boxes around a false and a missed lesion do. If whole scans lie apart,
        # their headers are wrong.
        if not (self._predicted.may_be_cropped or overlap_in_space(scan, predicted)):
            return None

        def from_prediction(pixels: np.ndarray) -> np.ndarray:
            return resample_keeping_thin_parts(replace(predicted, pixels=pixels), scan)

        own_grid = TrueGrid(scan.axes, compute_voxel_ratio(predicted, scan), from_prediction)
        return _as_true_masks(mask, region, own_grid)

    def _make_grid(self, metric: MaskMetric, part: LabelMapPart, spacing: PixelSpacing) -> Grid:
        """Make the grid on which the truth is measured: its own spacing, with the prediction's plane of acquisition."""
        slice_axes = spacing.slice_axes
        if slice_axes is not None and self._has_other_slices(slice_axes[0]):
            self._predicted.evidence.note_doubt(_IN_ANOTHER_PLANE, self._scan.path)
        # A metric's spacing= overrides the headers, but says nothing of a truth on another grid.
        has_stated_spacing = metric.spacing is not None and self._is_on_grid
        if metric.is_physical and not has_stated_spacing and self._scan.axes is not None:
            spacing = make_spacing(metric, self._scan.axes, self._scan.shape, "")
        aligned_part = replace(part, mask=replace(part.mask, scan=self._scan))
        return Grid(spacing.axes, self._predicted.image_under_truth(metric, aligned_part), slice_axes)

    def _has_other_slices(self, slice_axis: int) -> bool:
        """Return whether the truth's voxels show another plane of acquisition than the prediction's."""
        axes = self._scan.axes
        if self._is_on_grid or axes is None or len(axes) < 3 or has_cubic_voxels(axes):
            return False
        return find_slice_axis(axes) != slice_axis

    @cached_property
    def _resampled_pixels(self) -> np.ndarray | None:
        try:
            return resample_onto(self._scan, self._predicted.scan)
        except BadCase:
            return None

    def _read(self, pixels: np.ndarray, region: Region) -> TrueMask:
        """Interpret the scan's own pixels or its resampled ones, once for all regions that read them alike."""
        if self.part.structures:  # the files say what each label is
            key: Any = id(pixels)
            if key not in self._masks:
                counts = (
                    self.part.mask.counts if pixels is self._scan.pixels else count_label_pixels(MaskValues.of(pixels))
                )
                self._masks[key] = TrueMask.from_labels(pixels, counts, self.part.ignored)
            return self._masks[key]

        channels = self._predicted.mask.channels
        has_open_classes = self._predicted.has_open_classes
        check_ignore_index(region, channels)
        key = (id(pixels), make_reading_key(region, channels, has_open_classes))
        if key not in self._masks:
            self._masks[key] = read_mask_for_prediction(pixels[None], region, channels, has_open_classes)
        return self._masks[key]


def _as_true_masks(mask: TrueMask, region: Region, own_grid: TrueGrid | None = None) -> TrueMasks:
    """Wrap one case's mask. A mask that is wholly ignored is no truth."""
    ignored = mask.find_ignored(region)
    if ignored is not None and ignored.all():
        return TrueMasks.unknown(1)
    return TrueMasks([TruePixels(mask.make_cutout(region), ignored, own_grid)], [tuple(mask.observed_encodings)])


def _renumber_region(region: Region, part: LabelMapPart, structure: str) -> Region:
    """Return a predicted region as the true part numbers it, with that part's label for unlabelled pixels."""
    if part.structures:
        return Region.of(part.structures[structure] or None, "softmax", part.ignored)
    if region.ignore_index is not None:
        return region
    return replace(region, ignore_index=part.ignored)


def _align_truth(truth: Scan, predicted: Scan, counts_pixels: bool, evidence: Evidence) -> Scan:
    """Bring a truth to its prediction's orientation, or give it the prediction's geometry if it has none.

    Raises:
        BadCase: If the two cannot be compared.
    """
    if truth.is_cropped and truth.pixels.size == 1 and not truth.pixels.any():
        # Slicer saves a segmentation with nothing in it as one voxel, on a grid that means nothing.
        return replace(truth, pixels=np.zeros(predicted.shape, np.uint8), affine=predicted.affine, axes=predicted.axes)
    has_no_header = lacks_geometry(truth)
    if truth.shape == predicted.shape and has_no_header:
        if not share_a_spacing(truth, predicted):
            if truth.affine is None:  # its spacing is then a stated one, and not that of a placeholder affine
                raise BadCase(f"The spacings of {truth.path} and {predicted.path} differ, on one grid. Correct one.")
            evidence.problems.add(_TAKES_THE_PREDICTIONS_SPACING)
        return replace(truth, affine=predicted.affine, axes=predicted.axes)

    has_placeholder_affine = has_no_header and truth.affine is not None
    truth = reorient_like(truth, predicted)
    may_differ_in_shape = len(truth.shape) == len(predicted.shape) and truth.axes is not None and not counts_pixels
    if truth.shape != predicted.shape and not may_differ_in_shape:
        raise BadCase(
            f"The shape of {truth.path} is {truth.shape}, and that of its prediction {predicted.shape}. Without a "
            "spacing in both and a physical unit, their pixels are not comparable: put them on one grid."
        )
    if has_placeholder_affine and not share_a_spacing(truth, predicted) and not share_an_extent(truth, predicted):
        raise BadCase(
            f"{truth.path} has the 1 mm that stands for no spacing, and another shape than its prediction. Save it "
            "with its scan's header."
        )
    if truth.shape == predicted.shape and lacks_geometry(predicted) and not share_a_spacing(truth, predicted):
        raise BadCase(
            f"{predicted.path} has lost the spacing that its label {truth.path} has. Save the predictions with their "
            "scans' headers."
        )
    return truth

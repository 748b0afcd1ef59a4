"""Truths that come with a geometry of their own: saved label maps, and masks that are given as a `Prediction`.

Such a truth may be turned, or lie on another grid than its prediction. It is measured on its own grid, and laid over
the prediction only to count their overlap and to score the outlines.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.given.grids import (
    labels_laid_onto,
    lacks_geometry,
    on_grid_of,
    pixels_beyond,
    share_a_grid,
    share_a_place,
    share_a_spacing,
    share_an_extent,
    turned_like,
    voxel_ratio,
)
from lightning_compass.measure.given.saved import Part
from lightning_compass.measure.given.scans import Scan, label_counts
from lightning_compass.measure.measurements import Evidence
from lightning_compass.measure.planes import find_slice_axis, has_cubic_voxels
from lightning_compass.measure.spacing import PixelSpacing, spacing_for
from lightning_compass.measure.truths.mask_values import Levels
from lightning_compass.measure.truths.masks import TrueMask, check_ignore_index, read_mask_beside, reading_key
from lightning_compass.measure.truths.overlap import TRUE
from lightning_compass.measure.truths.truth import Beside, OwnGrid, TrueMasks, TruePixels, Truth, truth_from_masks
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
    """The prediction that the truth belongs to."""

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

    def image_under_truth(self, metric: MaskMetric, truth: Part) -> Tensor | None: ...


class ScanTruths:
    """The `TruthSource` of one predicted part. ``read_parts`` gives the true parts that hold some structures."""

    def __init__(
        self, predicted: PredictedScan, read_parts: Callable[[Collection[str]], Iterable[Part]], counts_pixels: bool
    ) -> None:
        self._predicted = predicted
        self._read_parts = read_parts
        self._counts_pixels = counts_pixels
        self._latest: _TrueScan | None = None

    @property
    def names(self) -> list[Any]:
        return []

    def measured(self, name: str) -> Tensor:
        raise KeyError(name)

    def truths(
        self, metrics: Mapping[str, MaskMetric], spacings: Mapping[str, PixelSpacing], beside: Beside
    ) -> dict[str, Truth]:
        truths = dict.fromkeys(metrics, Truth.unknown(1))
        for part in self._read_parts(self._predicted.structures):
            true_scan = self._placed(part)
            for name, structure in self._structures_by_metric(part, metrics).items():
                truths[name] = true_scan.measure(name, metrics[name], part, structure, spacings[name], beside)
        return truths

    def outline_masks(self, name: str, region: Region) -> TrueMasks:
        structures = [name] if self._predicted.structures else []
        if (part := next(iter(self._read_parts(structures)), None)) is None:
            return [None], []
        region = _true_region(region, part, name)
        if (mask := self._placed(part).laid_mask(region)) is None:
            self._predicted.evidence.problems.add(_LEFT_OUT_OF_OUTLINES)
            return [None], []
        return _as_true_masks(mask, region)

    def lesion_masks(self, region: Region) -> TrueMasks:
        structures = list(self._predicted.structures)  # the command finds lesions only where there is just one
        if (part := next(iter(self._read_parts(structures)), None)) is None:
            return [None], []
        region = _true_region(region, part, next(iter(structures), ""))
        if (masks := self._placed(part).unresampled_masks(region)) is None:
            self._predicted.evidence.doubt(_LEFT_OUT_OF_LESIONS, part.mask.scan.path)
            return [None], []
        return masks

    def _structures_by_metric(self, part: Part, metrics: Collection[str]) -> dict[str, str]:
        recipe = self._predicted.recipe
        if recipe is None:
            return dict.fromkeys(metrics, "")
        return {name: structure for structure in part.structures for name in recipe.metric_names(structure).values()}

    def _placed(self, part: Part) -> "_TrueScan":
        """Only the latest is kept, since each of a hundred structures may have a file of its own."""
        if self._latest is None or self._latest.given.mask is not part.mask:
            scan = _placed_beside(part.mask.scan, self._predicted.scan, self._counts_pixels, self._predicted.evidence)
            self._latest = _TrueScan(part, scan, self._predicted)
        return self._latest


class _TrueScan:
    """One true label map. ``scan`` is that of the ``given`` part, turned as the prediction is."""

    def __init__(self, given: Part, scan: Scan, predicted: PredictedScan) -> None:
        self.given = given
        self._scan = scan
        self._predicted = predicted
        self._is_on_grid = share_a_grid(scan, predicted.scan)
        self._masks: dict[Any, TrueMask] = {}

    def measure(
        self, name: str, metric: MaskMetric, part: Part, structure: str, spacing: PixelSpacing, beside: Beside
    ) -> Truth:
        true_metric = metric.with_regions([_true_region(region, part, structure) for region in metric.regions])
        masks = [[self._read(self._scan.pixels, region)] for region in true_metric.regions]
        slice_axes = spacing.slice_axes
        if slice_axes is not None and self._has_other_slices(slice_axes[0]):
            self._predicted.evidence.doubt(_IN_ANOTHER_PLANE, self._scan.path)
        is_stated = metric.spacing is not None and self._is_on_grid
        if metric.is_physical and not is_stated and self._scan.axes is not None:
            spacing = spacing_for(metric, self._scan.axes, self._scan.shape, "")
        placed = replace(part, mask=replace(part.mask, scan=self._scan))
        grid = Grid(spacing.axes, self._predicted.image_under_truth(metric, placed), slice_axes)
        predicted = partial(beside.mask_of, name) if self._is_on_grid else None
        truth = truth_from_masks(true_metric, masks, grid, torch.zeros(1, dtype=torch.bool), predicted)
        if beside.overlaps is not None and (laid := self.laid_mask(true_metric.regions[0])) is not None:
            truth.overlap = beside.overlaps.count(metric.regions[0], [laid], true_metric.regions[0])
            if not self._is_on_grid:
                inside = masks[0][0].cutout(true_metric.regions[0])
                truth.overlap[:, TRUE] += pixels_beyond(inside, self._scan, self._predicted.scan)
        return truth

    def laid_mask(self, region: Region) -> TrueMask | None:
        """On the prediction's grid, if the headers say how."""
        return None if self._laid is None else self._read(self._laid, region)

    def unresampled_masks(self, region: Region) -> TrueMasks | None:
        """On its own grid, with the way to bring the prediction there; ``None`` if the headers do not say how."""
        scan, predicted = self._scan, self._predicted.scan
        mask = self._read(scan.pixels, region)
        if self._is_on_grid:
            return _as_true_masks(mask, region)
        if scan.axes is None or not (scan.has_a_place and predicted.has_a_place and len(scan.shape) == 3):
            return None
        # Cropped masks may lie apart, as the boxes around a false and a missed lesion do. If whole scans lie apart,
        # their headers are wrong.
        if not (self._predicted.may_be_cropped or share_a_place(scan, predicted)):
            return None

        def from_prediction(pixels: np.ndarray) -> np.ndarray:
            return labels_laid_onto(replace(predicted, pixels=pixels), scan)

        own_grid = OwnGrid(scan.axes, voxel_ratio(predicted, scan), from_prediction)
        return _as_true_masks(mask, region, own_grid)

    def _has_other_slices(self, slice_axis: int) -> bool:
        axes = self._scan.axes
        if self._is_on_grid or axes is None or len(axes) < 3 or has_cubic_voxels(axes):
            return False
        return find_slice_axis(axes) != slice_axis

    @cached_property
    def _laid(self) -> np.ndarray | None:
        try:
            return on_grid_of(self._scan, self._predicted.scan)
        except BadCase:
            return None

    def _read(self, pixels: np.ndarray, region: Region) -> TrueMask:
        if self.given.structures:  # the files say what each label is
            key: Any = id(pixels)
            if key not in self._masks:
                counts = self.given.mask.counts if pixels is self._scan.pixels else label_counts(Levels.of(pixels))
                self._masks[key] = TrueMask.of_labels(pixels, counts, self.given.ignored)
            return self._masks[key]
        channels, is_open = self._predicted.mask.channels, self._predicted.has_open_classes
        check_ignore_index(region, channels)
        key = id(pixels), reading_key(region, channels, is_open)
        if key not in self._masks:
            self._masks[key] = read_mask_beside(pixels[None], region, channels, is_open)
        return self._masks[key]


def _as_true_masks(mask: TrueMask, region: Region, own_grid: OwnGrid | None = None) -> TrueMasks:
    """For one case. A mask that is wholly ignored is no truth."""
    ignored = mask.ignored(region)
    if ignored is not None and ignored.all():
        return [None], []
    return [TruePixels(mask.cutout(region), ignored, own_grid)], [tuple(mask.observed_encodings)]


def _true_region(region: Region, part: Part, structure: str) -> Region:
    """The same region as the true mask numbers it."""
    if part.structures:
        return Region.of(part.structures[structure] or None, "softmax", part.ignored)
    return region if region.ignore_index is not None else replace(region, ignore_index=part.ignored)


def _placed_beside(truth: Scan, predicted: Scan, counts_pixels: bool, evidence: Evidence) -> Scan:
    """The truth turned as the prediction is, with its geometry if it has none. Raises if the two cannot be compared."""
    if truth.is_cropped and truth.pixels.size == 1 and not truth.pixels.any():
        # Slicer saves a segmentation with nothing in it as one voxel, on a grid that means nothing.
        return replace(truth, pixels=np.zeros(predicted.shape, np.uint8), affine=predicted.affine, axes=predicted.axes)
    has_no_header = lacks_geometry(truth)
    if truth.shape == predicted.shape and has_no_header:
        if not share_a_spacing(truth, predicted) and truth.affine is None:
            raise BadCase(f"The spacings of {truth.path} and {predicted.path} differ, on one grid. Correct one.")
        if not share_a_spacing(truth, predicted):
            evidence.problems.add(_TAKES_THE_PREDICTIONS_SPACING)
        return replace(truth, affine=predicted.affine, axes=predicted.axes)

    is_placeholder = has_no_header and truth.affine is not None
    truth = turned_like(truth, predicted)
    is_comparable = len(truth.shape) == len(predicted.shape) and truth.axes is not None and not counts_pixels
    if truth.shape != predicted.shape and not is_comparable:
        raise BadCase(
            f"The shape of {truth.path} is {truth.shape}, and that of its prediction {predicted.shape}. Without a "
            "spacing in both and a physical unit, their pixels are not comparable: put them on one grid."
        )
    if is_placeholder and not share_a_spacing(truth, predicted) and not share_an_extent(truth, predicted):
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

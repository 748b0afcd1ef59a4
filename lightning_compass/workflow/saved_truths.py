"""The true values of saved cases, from a folder of labels or from a table."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import torch

from lightning_compass._wording import listed
from lightning_compass.files.folders import Folder, SavedCase, read_folder
from lightning_compass.files.grids import (
    lacks_geometry,
    on_grid_of,
    share_a_grid,
    share_a_spacing,
    share_an_extent,
    turned_like,
)
from lightning_compass.files.measured import MeasuredValues, Quantity
from lightning_compass.files.names import by_plain_name, check_numbers, plain_name
from lightning_compass.files.scans import BadFile, Scan
from lightning_compass.files.segmentations import Part, Segmentation
from lightning_compass.inputs.truth import TruePixels, Truth
from lightning_compass.inputs.unlabelled import unlabelled_share
from lightning_compass.store.folder import LabelTable, Structures
from lightning_compass.workflow.saved_cases import SavedMeasurer, Seen


class Truths:
    """``cases`` are the predictions that have a truth, and ``unmatched`` the truths that have no prediction."""

    cases: set[str]
    unmatched: list[str]

    remarks: Sequence[str] = ()

    def prepare(self, measurer: SavedMeasurer) -> None:
        """Before a pass."""

    def of_case(self, case: SavedCase, image: Scan | None, seen: Seen) -> "CaseTruths":
        raise NotImplementedError


class CaseTruths:
    """``masks`` has the true structures of the latest part, on its grid, if outlines are learned."""

    def __init__(self, values: dict[str, float]) -> None:
        self._truths = {
            name: Truth.measured(torch.tensor([each], dtype=torch.float64)) for name, each in values.items()
        }
        self.masks: dict[str, TruePixels] = {}

    def of_part(self, predicted: Part) -> dict[str, Truth]:
        """By metric. It may have more, and lacks those that are not known."""
        return self._truths


def read_truths(path: Path, predictions: Folder, numbers: Structures) -> Truths:
    """``numbers`` are the labels that the user has stated."""
    return TruthTable(path, predictions) if path.is_file() else LabelFolder(read_folder(path), predictions, numbers)


class TruthTable(Truths):
    def __init__(self, path: Path, predictions: Folder) -> None:
        self._table = MeasuredValues(path, [case.name for case in predictions.cases])
        self.cases, self.unmatched = self._table.cases, self._table.unmatched

    def prepare(self, measurer: SavedMeasurer) -> None:
        recipe, quantities = measurer.recipe, {}
        has_name = recipe.has_names or not recipe.has_every_label
        for structure in recipe.structures:
            for measure, name in recipe.metric_names(structure).items():
                names = [name, f"{structure} {measure}", f"{measure} {structure}", f"{measure} of {structure}"]
                names += [measure] * (len(recipe.structures) == 1)
                metric = measurer.settings.metrics[name]
                quantities[name] = Quantity(
                    tuple(map(plain_name, names)), plain_name(measure), metric.unit, metric.is_whole, has_name
                )
        self._values = self._table.values(quantities)

    def of_case(self, case: SavedCase, image: Scan | None, seen: Seen) -> CaseTruths:
        return CaseTruths(self._values.get(case.name, {}))


class LabelFolder(Truths):
    def __init__(self, labels: Folder, predictions: Folder, numbers: Structures) -> None:
        if labels.path.samefile(predictions.path):
            raise ValueError(f"{labels.path} is given as both the predictions and the labels. Name the true masks.")
        self._labels, self._predictions, self._numbers = labels, predictions, numbers
        exact = {case.name: case.path for case in labels.cases}
        loose = {name.casefold(): path for name, path in exact.items()}
        found = {case.name: exact.get(case.name) or loose.get(case.name.casefold()) for case in predictions.cases}
        self._paths = {name: path for name, path in found.items() if path is not None}
        self.cases, used = set(self._paths), set(self._paths.values())
        self.unmatched = [name for name, path in exact.items() if path not in used]

    def prepare(self, measurer: SavedMeasurer) -> None:
        self.measurer, own, theirs = measurer, self._labels.table, self._predictions.table
        structures = measurer.recipe.structures
        self.table: LabelTable | None = own or (None if self._numbers and theirs and theirs.is_in_header else theirs)
        by_name = by_plain_name(own.structures) if own else {}
        if own is not None and measurer.recipe.has_names:
            structures = {name: by_name.get(plain_name(name), []) for name in structures}
            check_numbers(self._numbers, own.structures, self._labels.path)
        elif theirs is not None and theirs.is_in_header and not self._numbers and self._labels.cases[0].path.is_file():
            self.remarks = ["the labels name no structures, and are taken to number them as the predictions do."]
        numbers = by_plain_name(self._numbers) | by_name  # the labels' own names win
        self.structures = {name: numbers.get(plain_name(name), labels) for name, labels in structures.items()}
        if self._labels.cases[0].path.is_file() and not any(self.structures.values()):
            theirs_are = "none" if own is None else listed(own.structures)
            raise ValueError(
                f"The predictions have the structures {listed(structures)}, and the labels name {theirs_are}. Say "
                f"which label is which, as in --structures {next(iter(structures))}=1."
            )

    def of_case(self, case: SavedCase, image: Scan | None, seen: Seen) -> CaseTruths:
        masks = Segmentation(self._paths[case.name], self.structures, self.table, self.measurer.recipe.dims)
        return _CaseLabels(self, case, masks, image, seen)


class _CaseLabels(CaseTruths):
    def __init__(
        self, folder: LabelFolder, case: SavedCase, masks: Segmentation, image: Scan | None, seen: Seen
    ) -> None:
        self._folder, self._case, self._masks, self._image, self._seen = folder, case, masks, image, seen

    def of_part(self, predicted: Part) -> dict[str, Truth]:
        truths, measurer, self.masks = {}, self._folder.measurer, {}
        for part in self.parts_beside(predicted):
            values = measurer.measured(self._case, part, self._image).estimates
            if measurer.recipe.tolerance is not None:
                self.masks |= self._masks_on_grid(part, predicted)
            for structure in part.structures:
                share = self._unlabelled(structure, part, predicted)
                for name in measurer.recipe.metric_names(structure).values():
                    truths[name] = Truth.measured(values[name])
                    if share:
                        truths[name].unlabelled += share
        self._seen.labels.update(self._masks.labels_seen)
        return truths

    def parts_beside(self, predicted: Part) -> Iterator[Part]:
        """Those of the same structures, turned as the prediction is. One that is wholly ignored is left out."""
        ignored = self._folder.table and self._folder.table.ignored
        for part in self._masks.parts(predicted.structures):
            if part.mask.counts.get(ignored or 0) != part.mask.scan.pixels.size:
                yield replace(part, mask=replace(part.mask, scan=self._placed(part.mask.scan, predicted.mask.scan)))

    def _masks_on_grid(self, part: Part, predicted: Part) -> dict[str, TruePixels]:
        try:
            pixels = on_grid_of(part.mask.scan, predicted.mask.scan)
        except BadFile:
            self._seen.warnings.add(
                "Some labels cannot be laid over their predictions, so the outlines leave them out."
            )
            return {}
        laid = replace(part, mask=replace(part.mask, scan=replace(predicted.mask.scan, pixels=pixels)))
        label = self._folder.table and self._folder.table.ignored
        ignored = pixels == label if label in part.mask.counts else None
        return {structure: TruePixels(laid.pixels_of(structure), ignored) for structure in part.structures}

    def _placed(self, scan: Scan, predicted: Scan) -> Scan:
        if scan.shape == predicted.shape and lacks_geometry(scan):
            if not share_a_spacing(scan, predicted):
                self._seen.warnings.add(
                    "Some labels have the 1 mm that stands for no spacing, so that of their predictions is used. Save "
                    "the labels with their scans' headers."
                )
            return replace(scan, affine=predicted.affine, axes=predicted.axes)
        has_no_header, scan = lacks_geometry(scan), turned_like(scan, predicted)
        if scan.shape != predicted.shape and (scan.axes is None or not self._folder.measurer.recipe.is_physical):
            raise BadFile(
                f"{scan.path} is {scan.shape} and its prediction {predicted.shape}. Without a spacing in both, their "
                "pixels are not comparable: save them on one grid."
            )
        if has_no_header and not share_a_spacing(scan, predicted) and not share_an_extent(scan, predicted):
            raise BadFile(
                f"{scan.path} has the 1 mm that stands for no spacing, and another shape than its prediction. Save it "
                "with its scan's header."
            )
        if scan.shape == predicted.shape and lacks_geometry(predicted) and not share_a_spacing(scan, predicted):
            raise BadFile(
                f"{predicted.path} has lost the spacing that its label {scan.path} has. Save the predictions with "
                "their scans' headers."
            )
        return scan

    def _unlabelled(self, structure: str, part: Part, predicted: Part) -> float:
        """The share of the predicted structure that the label says nothing about."""
        ignored = self._folder.table and self._folder.table.ignored
        if ignored not in part.mask.counts or not share_a_grid(part.mask.scan, predicted.mask.scan):
            return 0.0
        is_ignored = part.mask.scan.pixels == ignored
        return unlabelled_share(predicted.pixels_of(structure), is_ignored, part.pixels_of(structure))

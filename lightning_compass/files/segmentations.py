"""Reading the structures of one saved case, however its files hold them.

A case is a label map, or a folder with a mask for each structure. A label map from Slicer or DICOM names its own
*segments*, and has several *layers* if those overlap. `Segmentation` follows the folder's `ReadingPlan` to find each
structure in any of these, and hands it to the measuring as a `LabelMapPart`. Start with `Segmentation.parts`.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lightning_compass._wording import list_names, normalise_name
from lightning_compass.files.entries import (
    as_readable_name,
    explain_unread_file,
    find_image_files,
    find_structure_files,
    is_image_file,
    list_visible_entries,
    looks_like_an_unread_image,
)
from lightning_compass.files.formats.common import BadFile
from lightning_compass.files.formats.endings import omits_empty_structures
from lightning_compass.files.label_maps import MAX_LABEL, read_label_maps
from lightning_compass.files.names import has_only_default_names, normalise_keys
from lightning_compass.files.numbering import ReadingPlan, StructureSource, find_complete_spelling
from lightning_compass.files.probabilities import attach_probabilities
from lightning_compass.files.proposals import advise_a_pattern
from lightning_compass.measure.given.grids import share_a_grid
from lightning_compass.measure.given.saved import LabelMapPart, NoLogits
from lightning_compass.measure.given.scans import LabelScan
from lightning_compass.measure.measurements import Evidence
from lightning_compass.metrics.boxed import label_parts
from lightning_compass.problems import Problem
from lightning_compass.store.folder import LabelTable

_EVERY_LABEL: list[int] = []
"""In a `Piece` as in a `LabelMapPart`, no labels at all stand for every label but the background."""

_LOST_ITS_NAMES = Problem(
    "Some masks name no structures, though the others do or the calibration's did. They are read by the numbers that "
    "those have, and their sizes are wrong if they are numbered otherwise. Save them with their label table."
)
_ONE_NUMBER_FOR_SEVERAL = Problem(
    "Some masks give one number to several separate parts, which then count as one object. If they are plain masks, "
    "number their objects, or count connected parts with --structures NAME=any."
)


class Piece(NamedTuple):
    """Some labels of one mask. A structure is the union of its pieces."""

    mask: LabelScan
    labels: list[int]


class Segmentation:
    """The `CaseFiles` of one case, with its structures found by name or label. A file is read only when it is needed.

    Attributes:
        path: A label map, or a folder with a mask for each structure.
        evidence: What the files have shown so far.
    """

    def __init__(self, path: Path, plan: ReadingPlan) -> None:
        self.path = path
        self.evidence = Evidence()
        self._plan = plan

    def parts(self, names: Collection[str]) -> Iterator[LabelMapPart]:
        """Yield the parts that hold these structures, without any structure of which the case says nothing.

        Structures that lie within one layer share a part. Any other gets a binary mask of its own.
        """
        sources = {name: self._plan.sources[name] for name in names if name in self._plan.sources}
        if self.path.is_dir():
            yield from self._read_parts_from_files(sources)
            return

        pieces_by_name = {name: self._find_pieces(name, source) for name, source in sources.items()}
        self.check_labels()
        parts_by_layer: dict[int, LabelMapPart] = {}
        for name, pieces in pieces_by_name.items():
            if pieces is None:
                continue
            if len(pieces) == 1:
                layer, labels = pieces[0]
                part = parts_by_layer.setdefault(id(layer), LabelMapPart(layer, {}, ignored=self._ignored))
                part.structures[name] = labels
            else:
                yield LabelMapPart(_build_union(pieces, like=self.layers[0]), {name: [1]})
        yield from parts_by_layer.values()

    def parts_with_logits(self, names: Collection[str]) -> list[LabelMapPart]:
        """Return the `parts` with nnU-Net's probabilities, and raise `NoLogits` if there are none that fit."""
        if self.path.is_dir():
            raise NoLogits(f"{self.path} has a mask for each structure, and no probabilities.")
        labels_by_structure = [source.labels for source in self._plan.sources.values()]
        parts: list[LabelMapPart] = []
        for part in self.parts(names):
            parts.extend(attach_probabilities(part, self._plan.table, labels_by_structure))
        return parts

    @cached_property
    def layers(self) -> list[LabelScan]:
        """The layers of a case that is a label map. There are several only if its segments overlap."""
        expected_labels = self._collect_expected_labels()
        layers = self._read(self.path, expected_labels)
        if len(layers) == 1 and self._has_meaningless_names(layers[0]):
            unnamed_scan = replace(layers[0].scan, table=None)
            layers = [replace(layers[0], scan=unnamed_scan)]
        self._check_has_names(layers[0])
        if self._plan.notes_labels:
            held_labels = self._collect_held_labels(layers) - {self._ignored}
            self.evidence.labels_by_file[str(self.path)] = tuple(sorted(held_labels))
        if not self._reads_by_label:
            return layers
        return [self._relabel_white(layer, expected_labels) for layer in layers]

    @cached_property
    def segments(self) -> dict[str, list[Piece]] | None:
        """The pieces of each segment that the label map's header names, by its `normalise_name`.

        It is ``None`` if the header names none, or a ``dataset.json`` overrides it.
        """
        first = self.layers[0]
        if first.scan.table is None or self._choose_table(first) is not first.scan.table:
            return None
        segments: dict[str, list[Piece]] = {}
        for layer in self.layers:
            assert layer.scan.table is not None
            for name, labels in layer.scan.table.structures.items():
                segments.setdefault(normalise_name(name), []).append(Piece(layer, labels))
        return segments

    # A label map

    def check_labels(self) -> None:
        """Refuse a label map that holds a label which names no structure."""
        if not self._reads_by_label:
            return
        for layer in self.layers:
            if layer.has_large_numbers:
                problem = Problem(
                    f"{self.path} holds numbers over {MAX_LABEL:,}, which are too high for structures' labels.",
                    arrays="If they are numbered objects, give Prediction(labels > 0).",
                    command="If they are numbered objects, pass --structures cells=objects, or cells=any to join them.",
                )
                raise BadFile(problem)
            table = self._choose_table(layer)
            if table is None:
                continue
            strays = layer.counts.keys() - table.labels - {table.ignored}
            if strays:
                raise BadFile(f"{self.path} holds the labels {sorted(strays)[:5]}, which name no structure. Repair it.")

    def _collect_expected_labels(self) -> set[int]:
        """Return the labels of the plan's table or, without one, those of the structures to read."""
        if self._plan.table is not None:
            return self._plan.table.labels
        labels: set[int] = set()
        for source in self._plan.sources.values():
            labels.update(source.labels)
        return labels

    def _check_has_names(self, layer: LabelScan) -> None:
        """Note a doubt if a label map has lost the names that it should have, or raise if its numbers are ambiguous."""
        is_unnamed = layer.scan.table is None and bool(layer.counts)
        needs_names = self._plan.expects_names and self._reads_by_label
        if not is_unnamed or not needs_names:
            return
        if self._plan.has_two_numberings:
            raise BadFile(
                f"{self.path} names no structures, and the files beside it number them otherwise than the "
                "calibration's did, so its numbers could mean either. Save it with its label table."
            )
        self.evidence.note_doubt(_LOST_ITS_NAMES, self.path)

    def _has_meaningless_names(self, layer: LabelScan) -> bool:
        """Return whether a layer has only Slicer's default names, and the calibration knows no structure by them."""
        table = layer.scan.table
        if table is None or not has_only_default_names([table]):
            return False
        return not any(normalise_name(name) in self._plan.known_names for name in table.structures)

    def _choose_table(self, layer: LabelScan) -> LabelTable | None:
        """Return the table that explains a layer: a ``dataset.json``, else its own header, else the other files'."""
        table = self._plan.table
        if table is not None and not table.is_in_header:
            return table
        return layer.scan.table or table

    def _relabel_white(self, layer: LabelScan, expected_labels: set[int]) -> LabelScan:
        """Give a mask of just 0 and 255 the structure's label, if there is only one label that it could stand for."""
        table = self._choose_table(layer)
        labels = expected_labels if table is None else table.labels
        if len(labels) == 1 and self._ignored not in layer.counts:
            (label,) = labels
            return layer.as_one_structure(label)
        return layer

    def _collect_held_labels(self, layers: list[LabelScan]) -> set[int]:
        """Return the labels that occur in the file, translated from its own numbers into the folder's."""
        table = self._plan.table
        if layers[0].scan.table is None or table is None or not table.is_in_header:
            return set(layers[0].counts)
        folder_labels = normalise_keys(table.structures)
        held = set()
        for layer in layers:
            assert layer.scan.table is not None
            for name, labels in layer.scan.table.structures.items():
                if layer.counts.keys() & labels:
                    held.update(folder_labels.get(normalise_name(name), labels))
        return held

    def _find_pieces(self, structure: str, source: StructureSource) -> list[Piece] | None:
        """Find a structure in the layers: by name if both it and the file have names, and otherwise by label.

        Returns:
            At most one piece for each layer. The list is empty if the structure is taken for empty, and ``None`` if
            the case says nothing of it.
        """
        if source.takes_every_label:
            return [Piece(layer, _EVERY_LABEL) for layer in self.layers]
        if len(self.layers) > 1 and (source.is_known_by_number or self.segments is None):
            raise BadFile(
                f"{self.path} holds segments that overlap, so a number does not say which is {structure!r}. Give the "
                "segments names, and pick them by those with --structures."
            )
        if self.segments is not None and source.spellings:
            names = find_complete_spelling(source.spellings, self.segments) or self._resolve_lacking_names(
                structure, source
            )
            if names is None:
                return None
            pieces = []
            for name in names:
                pieces += self.segments[name]
            return _join_by_layer(pieces)
        if source.labels:
            return [Piece(self.layers[0], source.labels)]
        # Nothing says where the structure would be, but a prediction that marks nothing at all does not have it.
        is_empty_prediction = not self.layers[0].counts and not self._plan.is_of_truths
        return [] if is_empty_prediction else None

    def _resolve_lacking_names(self, structure: str, source: StructureSource) -> list[str] | None:
        """Decide what to do with a structure that the header names only in part, or not at all.

        Where the format omits what is not there, the lacking segments are taken for empty. That does not hold if the
        file has an unknown name, which may be this one spelled otherwise.

        Returns:
            The names that the header does have, if the others are taken for empty. Otherwise ``None``, for a true mask.

        Raises:
            BadFile: If they cannot be taken for empty, and the mask is a prediction.
        """
        assert self.segments is not None
        names = source.spellings[0]
        lacking = list_names([repr(name) for name in names if name not in self.segments])
        unknown_names = self.segments.keys() - self._plan.known_names
        if omits_empty_structures(self.path) and not unknown_names:
            finding = f"Some masks have no segment {lacking}, which is taken for empty in them."
            self.evidence.note_doubt(
                Problem(f"{finding} If it was just not drawn, add it or leave them out."), self.path
            )
            return [name for name in names if name in self.segments]
        if self._plan.is_of_truths:
            finding = f"Some labels do not name {lacking}, so they give no truth for {structure!r}."
            self.evidence.note_doubt(Problem(f"{finding} If they spell it otherwise, rename it."), self.path)
            return None
        raise BadFile(
            f"The header of {self.path} does not name {lacking}, as the other cases' do, but "
            f"{list_names(self.segments)}. Segment and name it as those were, or leave it out."
        )

    @property
    def _ignored(self) -> int | None:
        """The label of the voxels that nobody labelled, if there is one."""
        return None if self._plan.table is None else self._plan.table.ignored

    @property
    def _reads_by_label(self) -> bool:
        """Whether the labels' numbers matter, which they do unless each structure is all but the background."""
        return not all(source.takes_every_label for source in self._plan.sources.values())

    # A file for each structure

    def _read_parts_from_files(self, sources: dict[str, StructureSource]) -> Iterator[LabelMapPart]:
        """Yield a part for each structure, one at a time, since a hundred masks of a body would fill the memory."""
        files = {normalise_name(as_readable_name(name)): path for name, path in find_image_files(self.path).items()}
        for structure, source in sources.items():
            if source.takes_every_label:
                paths = self._list_every_mask()
            else:
                names = find_complete_spelling(source.spellings, files) or []
                paths = [files[name] for name in names]
            union = self._read_union(paths, source)
            if union is None:
                continue
            if source.takes_every_label:
                labels = _EVERY_LABEL
            else:
                labels = list(union.counts) or [1]
            yield LabelMapPart(union, {structure: labels})

    def _read_union(self, paths: list[Path], source: StructureSource) -> LabelScan | None:
        """Join the files of one structure, one by one. A single mask keeps its numbers, and no files give ``None``."""
        union = None
        for path in paths:
            masks = self._read_one_structure(path, source)
            if union is not None:
                masks = [union, *masks]
            if len(masks) == 1:
                union = masks[0]
            elif self._plan.has_objects:
                raise BadFile(f"{self.path} has several masks, and numbered objects must be in one label map.")
            else:
                union = _build_union([Piece(mask, _EVERY_LABEL) for mask in masks], like=masks[0])
        return union

    def _list_every_mask(self) -> list[Path]:
        """List all masks in the case's folder, and refuse a file that may be one and cannot be read.

        No list of names would show that such a mask is lacking from their union.
        """
        for entry in list_visible_entries(self.path):
            if not is_image_file(entry) and looks_like_an_unread_image(entry):
                raise BadFile(explain_unread_file(entry))
        return list(find_structure_files(self.path).values())

    def _read_one_structure(self, path: Path, source: StructureSource) -> list[LabelScan]:
        """Read a structure's own file, and refuse one with several labels unless every label is wanted."""
        layers = self._read(path)
        labels: list[int] = []
        for layer in layers:
            labels.extend(layer.counts)
        labels.sort()
        if len(labels) > 1 and not source.takes_every_label:
            advice = advise_a_pattern(self.path.parent)
            raise BadFile(f"{path} holds the labels {labels[:5]}, and not one structure. It is a label map. {advice}")
        return layers

    # Either kind of case

    def _read(self, path: Path, labels: Collection[int] = ()) -> list[LabelScan]:
        """Read one file's layers in the plan's dimensions, and note the doubts about it.

        ``labels`` are those that it may hold, as in `read_label_maps`.
        """
        plan = self._plan
        layers = read_label_maps(path, labels, plan.has_objects)
        for doubt in layers[0].scan.doubts:
            self.evidence.note_doubt(doubt, path)
        if plan.has_objects and len(layers) > 1:
            raise BadFile(f"{path} holds segments that overlap, and numbered objects must be in one label map.")
        if plan.has_objects and _has_one_number_for_several_parts(layers[0]):
            self.evidence.note_doubt(_ONE_NUMBER_FOR_SEVERAL, path)
        if plan.dims is None:
            return layers
        return [replace(layer, scan=layer.scan.with_dims(plan.dims)) for layer in layers]


def _join_by_layer(pieces: Sequence[Piece]) -> list[Piece]:
    """Merge the pieces that lie in the same layer."""
    joined: dict[int, Piece] = {}
    for layer, labels in pieces:
        piece = joined.setdefault(id(layer), Piece(layer, []))
        piece.labels.extend(labels)
    return list(joined.values())


def _build_union(pieces: Sequence[Piece], like: LabelScan) -> LabelScan:
    """Build a mask with the label 1 wherever any piece is. All must lie on the grid of ``like``."""
    inside = np.zeros_like(like.scan.pixels, dtype=bool)
    for mask, labels in pieces:
        if not share_a_grid(mask.scan, like.scan):
            raise BadFile(f"{mask.scan.path} and {like.scan.path} lie on different grids, so they cannot be joined.")
        inside |= mask.pixels_of(labels)
    size = int(np.count_nonzero(inside))
    return LabelScan(replace(like.scan, pixels=inside.view(np.uint8)), {1: size} if size else {})


def _has_one_number_for_several_parts(mask: LabelScan) -> bool:
    """Return whether a map that should number its objects looks like a plain mask of several separate ones."""
    if len(mask.counts) != 1:
        return False
    _, sizes = label_parts(mask.scan.pixels > 0, connectivity=mask.scan.pixels.ndim)
    return len(sizes) > 1

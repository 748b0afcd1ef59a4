"""One case's saved structures, from a label map, from its layers, or from a file for each."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from lightning_compass._wording import list_names, normalise_name
from lightning_compass.files.entries import (
    fault_of_file,
    image_files,
    is_image_file,
    looks_like_an_unread_image,
    readable_name,
    structure_files,
    visible_entries,
)
from lightning_compass.files.formats.common import BadFile
from lightning_compass.files.formats.endings import omits_empty_structures
from lightning_compass.files.label_maps import HIGHEST_LABEL, read_label_maps
from lightning_compass.files.names import by_plain_name, has_only_default_names
from lightning_compass.files.numbering import Reading, Source, first_complete
from lightning_compass.files.probabilities import with_probabilities
from lightning_compass.files.proposals import advise_a_pattern
from lightning_compass.measure.given.grids import share_a_grid
from lightning_compass.measure.given.saved import LabelMapPart, NoLogits
from lightning_compass.measure.given.scans import LabelScan
from lightning_compass.measure.measurements import Evidence
from lightning_compass.metrics.boxed import label_parts
from lightning_compass.problems import Problem
from lightning_compass.store.folder import LabelTable

Piece = tuple[LabelScan, list[int]]
"""Some labels of one mask."""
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


class Segmentation:
    """``path`` is a label map, or a folder with a mask for each structure. A file is read only when it is needed."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path = path
        self.evidence = Evidence()
        self._reading = reading

    def parts(self, names: Collection[str]) -> Iterator[LabelMapPart]:
        """Without the structures that it does not have."""
        sources = {name: self._reading.sources[name] for name in names if name in self._reading.sources}
        if self.path.is_dir():
            yield from self._parts_from_files(sources)
            return

        pieces_by_name = {name: self._pieces_in_layers(name, source) for name, source in sources.items()}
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
                yield LabelMapPart(_union_of(pieces, like=self.layers[0]), {name: [1]})
        yield from parts_by_layer.values()

    def parts_with_logits(self, names: Collection[str]) -> list[LabelMapPart]:
        """Raises `NoLogits`."""
        if self.path.is_dir():
            raise NoLogits(f"{self.path} has a mask for each structure, and no probabilities.")
        reading = self._reading
        known = [source.labels for source in reading.sources.values()]
        return [scored for part in self.parts(names) for scored in with_probabilities(part, reading.table, known)]

    @cached_property
    def layers(self) -> list[LabelScan]:
        """Of a label map. There are several only if its segments overlap."""
        table = self._reading.table
        known = table.labels if table else {label for each in self._reading.sources.values() for label in each.labels}
        layers = self._read(self.path, known)
        if len(layers) == 1 and self._has_meaningless_names(layers[0]):
            layers = [replace(layers[0], scan=replace(layers[0].scan, table=None))]
        is_unnamed = layers[0].scan.table is None and bool(layers[0].counts)
        if is_unnamed and self._reading.expects_names and self._reads_by_label:
            if self._reading.has_two_numberings:
                raise BadFile(
                    f"{self.path} names no structures, and the files beside it number them otherwise than the "
                    "calibration's did, so its numbers could mean either. Save it with its label table."
                )
            self.evidence.note_doubt(_LOST_ITS_NAMES, self.path)
        if self._reading.notes_labels:
            self.evidence.labels_by_file[str(self.path)] = tuple(sorted(self._labels_in(layers) - {self._ignored}))
        if not self._reads_by_label:
            return layers
        return [self._with_bright_as_label(layer, known) for layer in layers]

    @cached_property
    def segments(self) -> dict[str, list[Piece]] | None:
        """By `normalise_name`, if the label map names them in its header and no ``dataset.json`` does."""
        first = self.layers[0]
        if first.scan.table is None or self._table_of(first) is not first.scan.table:
            return None
        segments: dict[str, list[Piece]] = {}
        for layer in self.layers:
            assert layer.scan.table is not None
            for name, labels in layer.scan.table.structures.items():
                segments.setdefault(normalise_name(name), []).append((layer, labels))
        return segments

    # A label map

    def check_labels(self) -> None:
        """Refuse a label map that holds a label which names no structure."""
        for layer in self.layers if self._reads_by_label else ():
            if layer.has_large_numbers:
                problem = Problem(
                    f"{self.path} holds numbers over {HIGHEST_LABEL:,}, which are too high for structures' labels.",
                    arrays="If they are numbered objects, give Prediction(labels > 0).",
                    command="If they are numbered objects, pass --structures cells=objects, or cells=any to join them.",
                )
                raise BadFile(problem)
            table = self._table_of(layer)
            if table is not None and (strays := layer.counts.keys() - table.labels - {table.ignored}):
                raise BadFile(f"{self.path} holds the labels {sorted(strays)[:5]}, which name no structure. Repair it.")

    def _has_meaningless_names(self, layer: LabelScan) -> bool:
        """Slicer's default names say nothing, unless the calibration knows its structures by them."""
        table = layer.scan.table
        if table is None or not has_only_default_names([table]):
            return False
        return not any(normalise_name(name) in self._reading.known_names for name in table.structures)

    def _table_of(self, layer: LabelScan) -> LabelTable | None:
        """A ``dataset.json`` comes before the file's own header, and that before the other files' headers."""
        table = self._reading.table
        if table is not None and not table.is_in_header:
            return table
        return layer.scan.table or table

    def _with_bright_as_label(self, layer: LabelScan, wanted: set[int]) -> LabelScan:
        table = self._table_of(layer)
        known = wanted if table is None else table.labels
        if len(known) == 1 and self._ignored not in layer.counts:
            return layer.as_one_structure(*known)
        return layer

    def _labels_in(self, layers: list[LabelScan]) -> set[int]:
        """As the folder numbers them."""
        table = self._reading.table
        if layers[0].scan.table is None or table is None or not table.is_in_header:
            return set(layers[0].counts)
        numbers = by_plain_name(table.structures)
        held = set()
        for layer in layers:
            assert layer.scan.table is not None
            for name, labels in layer.scan.table.structures.items():
                if layer.counts.keys() & labels:
                    held.update(numbers.get(normalise_name(name), labels))
        return held

    def _pieces_in_layers(self, structure: str, source: Source) -> list[Piece] | None:
        """Empty if the structure is, and ``None`` if the case says nothing of it."""
        if source.takes_every_label:
            return [(layer, _EVERY_LABEL) for layer in self.layers]
        if len(self.layers) > 1 and (source.is_known_by_number or self.segments is None):
            raise BadFile(
                f"{self.path} holds segments that overlap, so a number does not say which is {structure!r}. Give the "
                "segments names, and pick them by those with --structures."
            )
        if self.segments is not None and source.spellings:
            names = first_complete(source.spellings, self.segments) or self._names_of_incomplete(structure, source)
            if names is None:
                return None
            return _joined_by_layer([piece for name in names for piece in self.segments[name]])
        if not source.labels:
            return None if self.layers[0].counts or self._reading.is_of_truths else []
        return [(self.layers[0], source.labels)]

    def _names_of_incomplete(self, structure: str, source: Source) -> list[str] | None:
        """For a structure that the header names only in part, or not at all.

        Where the format omits what is not there, the structure is taken for empty. That does not hold if the file has
        an unknown name, which may be this one spelled otherwise.
        """
        assert self.segments is not None
        names = source.spellings[0]
        lacking = list_names([repr(name) for name in names if name not in self.segments])
        unknown_names = self.segments.keys() - self._reading.known_names
        if omits_empty_structures(self.path) and not unknown_names:
            finding = f"Some masks have no segment {lacking}, which is taken for empty in them."
            self.evidence.note_doubt(
                Problem(f"{finding} If it was just not drawn, add it or leave them out."), self.path
            )
            return [name for name in names if name in self.segments]
        if self._reading.is_of_truths:
            finding = f"Some labels do not name {lacking}, so they give no truth for {structure!r}."
            self.evidence.note_doubt(Problem(f"{finding} If they spell it otherwise, rename it."), self.path)
            return None
        raise BadFile(
            f"The header of {self.path} does not name {lacking}, as the other cases' do, but "
            f"{list_names(self.segments)}. Segment and name it as those were, or leave it out."
        )

    @property
    def _ignored(self) -> int | None:
        return None if self._reading.table is None else self._reading.table.ignored

    @property
    def _reads_by_label(self) -> bool:
        return not all(source.takes_every_label for source in self._reading.sources.values())

    # A file for each structure

    def _parts_from_files(self, sources: dict[str, Source]) -> Iterator[LabelMapPart]:
        """One at a time, since a hundred masks of a whole body would fill the memory."""
        files = {normalise_name(readable_name(name)): path for name, path in image_files(self.path).items()}
        for name, source in sources.items():
            if source.takes_every_label:
                paths = self._every_mask()
            else:
                paths = [files[part] for part in first_complete(source.spellings, files) or ()]
            union = None
            for path in paths:
                pieces: list[Piece] = [(layer, _EVERY_LABEL) for layer in self._read_one_structure(path, source)]
                if union is not None:
                    pieces.insert(0, (union, _EVERY_LABEL))
                if len(pieces) > 1 and self._reading.has_objects:
                    raise BadFile(f"{self.path} has several masks, and numbered objects must be in one label map.")
                union = pieces[0][0] if len(pieces) == 1 else _union_of(pieces, like=pieces[0][0])
            if union is not None:
                labels = _EVERY_LABEL if source.takes_every_label else list(union.counts) or [1]
                yield LabelMapPart(union, {name: labels})

    def _every_mask(self) -> list[Path]:
        """No list of names would show that one is lacking, so a file that may be a mask must be readable."""
        for entry in visible_entries(self.path):
            if not is_image_file(entry) and looks_like_an_unread_image(entry):
                raise BadFile(fault_of_file(entry))
        return list(structure_files(self.path).values())

    def _read_one_structure(self, path: Path, source: Source) -> list[LabelScan]:
        layers = self._read(path)
        labels = sorted(label for layer in layers for label in layer.counts)
        if len(labels) > 1 and not source.takes_every_label:
            advice = advise_a_pattern(self.path.parent)
            raise BadFile(f"{path} holds the labels {labels[:5]}, and not one structure. It is a label map. {advice}")
        return layers

    def _read(self, path: Path, labels: Collection[int] = ()) -> list[LabelScan]:
        reading = self._reading
        layers = read_label_maps(path, labels, reading.has_objects)
        for doubt in layers[0].scan.doubts:
            self.evidence.note_doubt(doubt, path)
        if reading.has_objects and len(layers) > 1:
            raise BadFile(f"{path} holds segments that overlap, and numbered objects must be in one label map.")
        if reading.has_objects and _has_one_number_for_several_parts(layers[0]):
            self.evidence.note_doubt(_ONE_NUMBER_FOR_SEVERAL, path)
        if reading.dims is None:
            return layers
        return [replace(layer, scan=layer.scan.with_dims(reading.dims)) for layer in layers]


def _joined_by_layer(pieces: Sequence[Piece]) -> list[Piece]:
    joined: dict[int, Piece] = {}
    for layer, labels in pieces:
        _, all_labels = joined.setdefault(id(layer), (layer, []))
        all_labels.extend(labels)
    return list(joined.values())


def _union_of(pieces: Sequence[Piece], like: LabelScan) -> LabelScan:
    """A mask with the label 1, on the grid of ``like``. A voxel in which pieces overlap counts once."""
    inside = np.zeros_like(like.scan.pixels, dtype=bool)
    for mask, labels in pieces:
        if not share_a_grid(mask.scan, like.scan):
            raise BadFile(f"{mask.scan.path} and {like.scan.path} lie on different grids, so they cannot be joined.")
        inside |= mask.pixels_of(labels)
    size = int(np.count_nonzero(inside))
    return LabelScan(replace(like.scan, pixels=inside.view(np.uint8)), {1: size} if size else {})


def _has_one_number_for_several_parts(mask: LabelScan) -> bool:
    if len(mask.counts) != 1:
        return False
    _, sizes = label_parts(mask.scan.pixels > 0, connectivity=mask.scan.pixels.ndim)
    return len(sizes) > 1

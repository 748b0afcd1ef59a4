"""Reading one saved case as a single label map, for a `Calibrator`.

The command measures structures by name, but a `Calibrator`'s metrics name their classes by number. A number must
therefore mean the same in every case. Where a file numbers its structures in its own way, has layers, or is one of
several, its structures are merged into one label map with the folder's numbers, or with those that the user chose.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from lightning_compass._wording import normalise_name
from lightning_compass.files.entries import find_structure_files
from lightning_compass.files.folders import Folder
from lightning_compass.files.formats.common import BadFile
from lightning_compass.files.numbering import ReadingPlan, StructureSource, get_labels_by_name
from lightning_compass.files.probabilities import attach_probabilities
from lightning_compass.files.segmentations import Segmentation
from lightning_compass.measure.given.grids import share_a_grid
from lightning_compass.measure.given.saved import LabelMapPart, NoLogits
from lightning_compass.measure.given.scans import LabelScan, to_label_dtype
from lightning_compass.problems import Problem


class WholeSegmentation:
    """The `CaseFiles` of one case, as one label map that holds all its structures.

    Args:
        path: A label map, or a folder with a mask for each structure.
        folder: The folder of all the cases.
        numbered: The structures that are to have the labels 1, 2 and so on. Without them the folder's labels stay.
    """

    def __init__(self, path: Path, folder: Folder, numbered: Sequence[str]) -> None:
        self._path = path
        self._folder = folder
        self._numbered = list(numbered)
        if path.is_dir() and not numbered:
            self._numbered = list(find_structure_files(path))
        self._is_numbered_by_user = bool(numbered)

        labels = get_labels_by_name(folder)
        names = [normalise_name(name) for name in self._numbered] or list(labels)
        sources = {name: StructureSource(labels.get(name, []), [[name]]) for name in names}
        plan = ReadingPlan(
            sources or {"all": StructureSource([1])},
            folder.table,
            known_names=folder.usual_names | sources.keys(),
            expects_names=folder.table is not None and folder.table.is_in_header,
            notes_labels=not self._numbered,
        )
        self._reader = Segmentation(path, plan)
        self.evidence = self._reader.evidence

    def parts(self, names: Collection[str] = ()) -> list[LabelMapPart]:
        """Return the one label map, whatever the ``names``."""
        return [self._part]

    def parts_with_logits(self, names: Collection[str] = ()) -> list[LabelMapPart]:
        """Return the label map with nnU-Net's probabilities. Raise `NoLogits` unless each label has a channel."""
        table = self._folder.table
        if self._numbered or (table is not None and table.has_regions):
            raise NoLogits(f"{self._path} has no probabilities with a channel for each of its labels.")
        # A structure with the highest label is asked for, which checks that there are enough channels.
        labels = [max(self._part.mask.counts, default=1)]
        (with_logits,) = attach_probabilities(replace(self._part, structures={"all": labels}), table, [labels])
        return [replace(self._part, logit_map=with_logits.logit_map)]

    @cached_property
    def _part(self) -> LabelMapPart:
        """The label map: the file's own if it has the right numbers already, and otherwise a merged one."""
        if len(self._numbered) > 1 and not self._is_numbered_by_user:
            raise BadFile(
                Problem(
                    f"{self._path} has a file for each structure, so nothing says which label each should have.",
                    arrays=f"Number them from 1, as in read_masks(folder, structures={self._numbered[:2]}).",
                    command="Calibrate with the command, which matches structures by their names.",
                )
            )
        if self._numbered:
            return self._merge({normalise_name(name): number for number, name in enumerate(self._numbered, 1)})

        self._reader.check_labels()
        table = self._folder.table
        layers = self._reader.layers
        segments = self._reader.segments
        if table is None:
            return LabelMapPart(layers[0], {})
        if segments is None or (len(layers) == 1 and layers[0].scan.table == table):
            return LabelMapPart(layers[0], {}, ignored=table.ignored)

        wanted = self._folder.usual_names | segments.keys()
        folder_labels = get_labels_by_name(self._folder)
        return self._merge({name: labels[0] for name, labels in folder_labels.items() if name in wanted})

    def _merge(self, numbers: Mapping[str, int]) -> LabelMapPart:
        """Build one label map in which these structures have these labels, and all others are background.

        Voxels that nobody labelled get the next label after those.
        """
        merged: LabelScan | None = None
        ignored = None
        merged_names: set[str] = set()
        for part in self._reader.parts(numbers):
            merged_names.update(part.structures)
            new_labels = {}
            for name, labels in part.structures.items():
                for label in labels:
                    new_labels[label] = numbers[name]
            if part.ignored is not None:
                ignored = max(numbers.values()) + 1
                new_labels[part.ignored] = ignored
            mask = part.mask.renumbered(new_labels)
            merged = mask if merged is None else _overlay(merged, mask)
        for name in numbers:
            if name not in merged_names:
                raise BadFile(f"{self._path} has no mask of {name!r}. Add it, or leave the case out.")
        assert merged is not None
        return LabelMapPart(merged, {}, ignored=ignored)


def _overlay(first: LabelScan, second: LabelScan) -> LabelScan:
    """Join two label maps, which must lie on one grid and must not overlap."""
    if not share_a_grid(second.scan, first.scan) or first.scan.pixels[second.scan.pixels > 0].any():
        raise BadFile(
            Problem(
                f"{second.scan.path} overlaps another structure, or lies on another grid, so one label map cannot "
                "hold both.",
                arrays="Read one structure at a time, as in read_masks(folder, structures=[name]).",
                command="Calibrate with the command, which measures each structure by itself.",
            )
        )
    counts = first.counts | second.counts
    pixels = to_label_dtype(np.maximum(first.scan.pixels, second.scan.pixels), max(counts, default=0))
    return LabelScan(replace(first.scan, pixels=pixels), counts)

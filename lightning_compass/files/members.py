"""Reading members, which are other networks' saved masks of the same cases.

Where the members disagree with a prediction, it is likelier to be wrong. To be compared voxel by voxel, a member must
have the prediction's grid and labels, though its files may have others. `read_member_like` sees to that.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lightning_compass._wording import list_names
from lightning_compass.files.folders import Folder, read_folder
from lightning_compass.files.formats.common import BadFile
from lightning_compass.measure.given.grids import reorient_like, resample_onto, share_a_grid
from lightning_compass.measure.given.saved import CaseFiles, LabelMapPart
from lightning_compass.measure.given.scans import Scan, to_label_dtype


def list_members(paths: Sequence[Path], predictions: Folder) -> list[Folder]:
    """List each member's folder.

    The predictions, or a folder given twice, are refused, as they would agree too well.
    """
    members: list[Folder] = []
    for path in paths:
        member = read_folder(path)
        if share_files(member, predictions):
            raise ValueError(f"{path} is given as both the predictions and a member. Name another network's masks.")
        if any(share_files(member, earlier) for earlier in members):
            raise ValueError(f"{path} is given twice as a member. Name each network's masks once.")
        members.append(member)
    return members


def share_files(first: Folder, second: Folder) -> bool:
    """Return whether two folders have a case at the same path.

    Links to one file do not count, since some tools link all empty masks together.
    """
    return not _resolve_case_paths(first).isdisjoint(_resolve_case_paths(second))


def _resolve_case_paths(folder: Folder) -> set[Path]:
    """Return the cases' paths, with the links among their parent folders resolved."""
    return {case.path.parent.resolve() / case.path.name for case in folder.cases}


def read_member_like(member: CaseFiles, path: Path, part: LabelMapPart) -> np.ndarray:
    """Read a member's label map, on the grid and with the labels of a predicted part.

    Args:
        member: The member's files of this case.
        path: Where they are, for a message.
        part: The part of the prediction.
    """
    grid = part.mask.scan
    member_parts = list(member.parts(part.structures))
    part_by_structure = {}
    for member_part in member_parts:
        for name in member_part.structures:
            part_by_structure[name] = member_part
    lacking = [repr(name) for name in part.structures if name not in part_by_structure]
    if lacking:
        raise BadFile(
            f"The member {path} has no mask of {list_names(lacking)}. Predict it again, or leave the case out."
        )
    if len(member_parts) == 1 and member_parts[0].structures == part.structures:
        return _bring_to_grid(member_parts[0].mask.scan, grid)

    highest = max(max(labels, default=1) for labels in part.structures.values())
    pixels = to_label_dtype(np.zeros_like(grid.pixels), highest)

    def count_labels(name: str) -> int:
        return len(part.structures[name]) or highest + 1  # no labels at all stand for every label

    # A structure that joins several labels goes first, so that its parts are drawn over it.
    for name in sorted(part.structures, key=count_labels, reverse=True):
        member_part = part_by_structure[name]
        binary_mask = replace(member_part.mask.scan, pixels=member_part.pixels_of(name).view(np.uint8))
        inside = _bring_to_grid(binary_mask, grid)
        pixels[inside > 0] = _choose_label(part.structures[name], part)
    return pixels


def _choose_label(labels: list[int], part: LabelMapPart) -> int:
    """Choose which of a structure's labels to draw it with: if possible, one that no structure of fewer labels has."""
    if not labels:
        return 1
    taken = set()
    for other_labels in part.structures.values():
        if len(other_labels) < len(labels):
            taken.update(other_labels)
    for label in labels:
        if label not in taken:
            return label
    return labels[0]


def _bring_to_grid(scan: Scan, grid: Scan) -> np.ndarray:
    if share_a_grid(scan, grid):
        return scan.pixels
    return resample_onto(reorient_like(scan, grid), grid)

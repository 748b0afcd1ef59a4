"""Second opinions: other networks' saved masks of a case, brought to the grid and the labels of its prediction."""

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
    """Each member's folder. The predictions, or one folder given twice, would agree too well."""
    members: list[Folder] = []
    for path in paths:
        member = read_folder(path)
        if share_files(member, predictions):
            raise ValueError(f"{path} is given as both the predictions and a member. Name another network's masks.")
        if any(share_files(member, other) for other in members):
            raise ValueError(f"{path} is given twice as a member. Name each network's masks once.")
        if not member.cases:
            raise ValueError(f"No mask of the member {path} can be read. {member.lost[0].fault}")
        members.append(member)
    return members


def share_files(folder: Folder, other: Folder) -> bool:
    """Links to one file do not count, since some tools link all empty masks together."""

    def paths(of: Folder) -> set[Path]:
        return {case.path.parent.resolve() / case.path.name for case in of.cases}

    return not paths(folder).isdisjoint(paths(other))


def member_like(member: CaseFiles, where: Path, part: LabelMapPart) -> np.ndarray:
    """The member's label map, numbered as the predicted ``part`` is. ``where`` names the member in a message."""
    grid = part.mask.scan
    own_parts = list(member.parts(part.structures))
    by_structure = {name: own for own in own_parts for name in own.structures}
    if lacking := [repr(name) for name in part.structures if name not in by_structure]:
        raise BadFile(
            f"The member {where} has no mask of {list_names(lacking)}. Predict it again, or leave the case out."
        )
    if len(own_parts) == 1 and own_parts[0].structures == part.structures:
        return _laid_on(own_parts[0].mask.scan, grid)

    highest = max(max(labels, default=1) for labels in part.structures.values())
    pixels = to_label_dtype(np.zeros_like(grid.pixels), highest)
    # A structure that joins several labels goes first, so that its parts are drawn over it.
    for name, labels in sorted(part.structures.items(), key=lambda item: -(len(item[1]) or highest + 1)):
        own = by_structure[name]
        inside = _laid_on(replace(own.mask.scan, pixels=own.pixels_of(name).view(np.uint8)), grid)
        pixels[inside > 0] = _label_for(labels, part)
    return pixels


def _label_for(labels: list[int], part: LabelMapPart) -> int:
    """One of a structure's labels, and if possible one that no smaller structure has."""
    taken = {label for others in part.structures.values() if len(others) < len(labels) for label in others}
    return next((label for label in labels if label not in taken), labels[0] if labels else 1)


def _laid_on(scan: Scan, grid: Scan) -> np.ndarray:
    if share_a_grid(scan, grid):
        return scan.pixels
    return resample_onto(reorient_like(scan, grid), grid)

"""Finding the scan that a saved mask was made from.

The user gives the scans as a folder, a path pattern or one file. They are listed once, and each case is then looked up
by the fields of its path, or else by its name.
"""

from functools import cached_property
from pathlib import Path

from lightning_compass.files.entries import SCAN_NAMES, as_readable_name, find_image_files, list_visible_entries
from lightning_compass.files.formats.endings import get_stem
from lightning_compass.files.listing import SavedCase
from lightning_compass.files.patterns import PathPattern
from lightning_compass.files.proposals import advise_a_pattern


class ImageFinder:
    """Finds each case's scan among those at a path.

    Args:
        path: A folder, a path pattern or one file.
        has_one_case: Whether there is just one mask. One file is then its scan, whatever its name.
    """

    def __init__(self, path: Path, has_one_case: bool = False) -> None:
        self.path = path
        self._is_the_only_scan = has_one_case and path.is_file()
        self._fields: list[str] = []
        self._by_field_values: dict[tuple[str, ...], Path] = {}
        pattern = PathPattern.from_path(path)
        if pattern is not None:
            scans = [case for case in pattern.list_cases().cases if case.path.is_file()]
            if scans:
                self._fields = list(scans[0].fields)
            self._by_field_values = {tuple(scan.fields.values()): scan.path for scan in scans}
            by_name = {scan.name: scan.path for scan in scans}
        elif path.is_file():
            by_name = {as_readable_name(get_stem(path)): path}
        elif path.is_dir():
            by_name = _find_scans(path)
        else:
            raise ValueError(f"The folder of images {path} does not exist.")
        # nnU-Net's first channel, <case>_0000, stands for the case unless a scan has the case's very name.
        first_channels = {name.removesuffix("_0000"): scan for name, scan in by_name.items()}
        self._by_name = first_channels | by_name

    @staticmethod
    def may_exist(path: Path) -> bool:
        """Return whether the path exists or is a pattern, without listing anything."""
        return path.exists() or PathPattern.from_path(path) is not None

    def find(self, case: SavedCase) -> Path | None:
        """Find a case's scan.

        If the scans have fewer fields than the masks, as with several readers, one scan serves several cases.
        """
        if self._is_the_only_scan:
            return self.path
        if self._fields and all(field in case.fields for field in self._fields):
            return self._by_field_values.get(tuple(case.fields[field] for field in self._fields))
        return self._by_name.get(case.name)

    @cached_property
    def advice(self) -> str:
        """What to do about a case that has no scan. It is cached, since it may take a search of the whole folder."""
        if self._by_name or not self.path.is_dir():
            return "Give each scan its mask's name, or pick the scans with a path pattern."
        return advise_a_pattern(self.path) or "Name the folder that has the scans."


def _find_scans(folder: Path) -> dict[str, Path]:
    """Find a folder's scans, by the names of their cases.

    A scan lies in the folder itself, or in a subfolder of its case: alone, or under a name such as ``ct``.
    """
    in_subfolders = {}
    for subfolder in filter(Path.is_dir, list_visible_entries(folder)):
        files = find_image_files(subfolder)
        scans = [path for name, path in files.items() if len(files) == 1 or name.lower() in SCAN_NAMES]
        if len(scans) == 1:
            in_subfolders[subfolder.name] = scans[0]
    return {as_readable_name(name): path for name, path in (in_subfolders | find_image_files(folder)).items()}

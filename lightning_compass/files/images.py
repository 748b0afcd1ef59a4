"""Finding the scan that a saved mask was made from, in a folder, by a path pattern or as one file."""

from functools import cached_property
from pathlib import Path

from lightning_compass.files.entries import SCAN_NAMES, image_files, readable_name, visible_entries
from lightning_compass.files.formats.endings import stem_of
from lightning_compass.files.listing import SavedCase
from lightning_compass.files.patterns import PathPattern
from lightning_compass.files.proposals import advise_a_pattern


class Images:
    """``has_one_case`` says that there is just one mask, so that one file is its scan whatever its name."""

    def __init__(self, path: Path, has_one_case: bool = False) -> None:
        self.path = path
        self._is_the_only_scan = has_one_case and path.is_file()
        self._fields: list[str] = []
        self._by_values: dict[tuple[str, ...], Path] = {}
        if (pattern := PathPattern.of(path)) is not None:
            scans = [case for case in pattern.list_cases().cases if case.path.is_file()]
            self._fields = list(scans[0].fields) if scans else []
            self._by_values = {tuple(scan.fields.values()): scan.path for scan in scans}
            self._by_name = {scan.name: scan.path for scan in scans}
        elif path.is_file():
            self._by_name = {readable_name(stem_of(path)): path}
        elif path.is_dir():
            self._by_name = _scans_in(path)
        else:
            raise ValueError(f"The folder of images {path} does not exist.")
        # Of nnU-Net's channels, the first stands for the case.
        self._by_name = {name.removesuffix("_0000"): scan for name, scan in self._by_name.items()} | self._by_name

    @staticmethod
    def may_exist(path: Path) -> bool:
        return path.exists() or PathPattern.of(path) is not None

    def find(self, case: SavedCase) -> Path | None:
        """Where the scans have fewer fields than the masks, as with several readers, one scan serves several cases."""
        if self._is_the_only_scan:
            return self.path
        if self._fields and all(field in case.fields for field in self._fields):
            return self._by_values.get(tuple(case.fields[field] for field in self._fields))
        return self._by_name.get(case.name)

    @cached_property
    def advice(self) -> str:
        """For a case that has no scan. It may take a search of the whole folder."""
        if self._by_name or not self.path.is_dir():
            return "Give each scan its mask's name, or pick the scans with a path pattern."
        return advise_a_pattern(self.path) or "Name the folder that has the scans."


def _scans_in(folder: Path) -> dict[str, Path]:
    """A scan lies in the folder itself, or in a subfolder of its case: alone, or under a name such as ``ct``."""
    found = {}
    for subfolder in filter(Path.is_dir, visible_entries(folder)):
        files = image_files(subfolder)
        scans = [path for name, path in files.items() if len(files) == 1 or name.lower() in SCAN_NAMES]
        if len(scans) == 1:
            found[subfolder.name] = scans[0]
    return {readable_name(name): path for name, path in (found | image_files(folder)).items()}

"""The header of an NRRD file, which is plain text.

No library gives all of it back: pynrrd drops every character outside ASCII, so that micrometres become metres, and
SimpleITK drops ``space units``. So the libraries read the pixels, and the names and the geometry are read here.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_compass.files.formats.common import affine_from, millimetres_in

_LONGEST_HEADER = 2**24
_SPATIAL_KINDS = ("domain", "space", "???", "none")
_SIGNS_TO_RAS = {"ras": (1, 1, 1), "las": (-1, 1, 1), "lps": (-1, -1, 1)}


@dataclass(frozen=True)
class NrrdHeader:
    """``fields`` has each line's text by its key, and ``length`` is the number of bytes before the pixels."""

    fields: dict[str, str]
    length: int

    @staticmethod
    def read(path: Path) -> "NrrdHeader":
        fields = {}
        with path.open("rb") as file:
            if not file.readline(16).startswith(b"NRRD"):
                raise ValueError("it does not start with NRRD")
            while line := _decoded(file.readline(_LONGEST_HEADER)).rstrip():
                if file.tell() > _LONGEST_HEADER:
                    raise ValueError("its header has no end")
                if not line.startswith("#"):
                    key, value = re.split(":=?", line, maxsplit=1)
                    fields[key.strip()] = value.strip()
            return NrrdHeader(fields, file.tell())

    @property
    def sizes(self) -> list[int]:
        return [int(size) for size in self.fields["sizes"].split()]

    @property
    def spatial_axes(self) -> list[int]:
        """The first three that run through space. The others hold layers, channels or time points."""
        axes = range(len(self.sizes))
        kinds = self.items("kinds") or ["domain"] * len(axes)
        directions = self.items("space directions") or [""] * len(axes)
        return [axis for axis in axes if kinds[axis].lower() in _SPATIAL_KINDS and directions[axis] != "none"][:3]

    def items(self, key: str) -> list[str]:
        """The words, quoted texts or vectors of one field; none if it is absent."""
        return re.findall(r'"[^"]*"|\([^)]*\)|\S+', self.fields.get(key, ""))

    def spatial_items(self, key: str) -> list[str]:
        """The same for a field that has an item for each axis."""
        items = self.items(key)
        return [items[axis] for axis in self.spatial_axes] if items else []

    @property
    def affine(self) -> np.ndarray:
        """To RAS, in millimetres. It holds NaN where the header states no spacing, or one in an unknown unit."""
        steps = self.directions if "space directions" in self.fields else np.diag(self.spacings)
        origin = _vector(self.fields["space origin"])[:3] if "space origin" in self.fields else np.zeros(len(steps))

        if units := self.items("space units"):
            millimetres = _millimetres_in(units)[: len(steps)]
            steps = steps * millimetres[:, None]
            origin = origin * millimetres
        elif units := self.spatial_items("units"):
            millimetres = _millimetres_in(units)
            steps = steps * millimetres
            origin = origin * millimetres[0]
        affine = affine_from(steps, origin)
        affine[:3] *= np.array(self._signs_to_ras)[:, None]
        return affine

    @property
    def directions(self) -> np.ndarray:
        """A column for one step along each spatial axis, in the file's own space and unit."""
        return np.array([_vector(direction) for direction in self.spatial_items("space directions")]).T[:3]

    @property
    def spacings(self) -> np.ndarray:
        """Those of the field ``spacings``, which a file without directions may have; else NaN."""
        return np.array(self.spatial_items("spacings") or ["nan"] * len(self.spatial_axes), dtype=float)

    @property
    def _signs_to_ras(self) -> tuple[int, ...]:
        """A space is written as LPS or as left-posterior-superior. ITK takes any unknown one for that."""
        space = self.fields.get("space", "").lower()
        initials = "".join(word[:1] for word in space.split("-")) if "-" in space else space
        return _SIGNS_TO_RAS.get(initials[:3], _SIGNS_TO_RAS["lps"])


def _decoded(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeError:
        return line.decode("latin-1")


def _vector(text: str) -> np.ndarray:
    return np.array(text.strip("()").split(","), dtype=float)


def _millimetres_in(units: list[str]) -> np.ndarray:
    return np.array([millimetres_in(unit.strip('"')) for unit in units])

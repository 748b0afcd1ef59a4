"""Reading the header of an NRRD file, which is plain text.

No library gives all of it back: pynrrd drops every character outside ASCII, so that micrometres become metres, and
SimpleITK drops ``space units``. So the libraries read the pixels, and the names and the geometry are read here.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_compass.files.formats.common import build_affine, get_millimetres_per_unit

_MAX_HEADER_BYTES = 2**24
"""A header that has not ended by then is taken for damaged."""
_SPATIAL_KINDS = ("domain", "space", "???", "none")
"""The values of the field ``kinds`` that an axis through space may have. The last two say that its kind is unknown."""
_SIGNS_TO_RAS = {"ras": (1, 1, 1), "las": (-1, 1, 1), "lps": (-1, -1, 1)}
"""The factors that turn each anatomical coordinate system into RAS."""


@dataclass(frozen=True)
class NrrdHeader:
    """The fields of an NRRD header, and the geometry that follows from them.

    Attributes:
        fields: Each line's text by its key.
        length: The number of bytes before the pixels.
    """

    fields: dict[str, str]
    length: int

    @staticmethod
    def read(path: Path) -> "NrrdHeader":
        """Read a file's header, which ends at the first empty line."""
        fields = {}
        with path.open("rb") as file:
            if not file.readline(16).startswith(b"NRRD"):
                raise ValueError("it does not start with NRRD")
            while line := _decode(file.readline(_MAX_HEADER_BYTES)).rstrip():
                if file.tell() > _MAX_HEADER_BYTES:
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
        """The first three axes that run through space. The others hold layers, channels or time points."""
        axis_count = len(self.sizes)
        kinds = self.split_field("kinds") or ["domain"] * axis_count
        directions = self.split_field("space directions") or [""] * axis_count
        axes = []
        for axis in range(axis_count):
            if kinds[axis].lower() in _SPATIAL_KINDS and directions[axis] != "none":
                axes.append(axis)
        return axes[:3]

    def split_field(self, key: str) -> list[str]:
        """Split a field into its words, quoted texts or vectors. A field that is absent has none."""
        return re.findall(r'"[^"]*"|\([^)]*\)|\S+', self.fields.get(key, ""))

    def split_spatial_field(self, key: str) -> list[str]:
        """Split a field that has an item for each axis, and keep the items of the spatial axes."""
        items = self.split_field(key)
        if not items:
            return []
        return [items[axis] for axis in self.spatial_axes]

    @property
    def affine(self) -> np.ndarray:
        """The affine to RAS, in millimetres. It holds NaN if the header states no spacing, or an unknown unit."""
        steps = self.directions if "space directions" in self.fields else np.diag(self.spacings)
        if "space origin" in self.fields:
            origin = _parse_vector(self.fields["space origin"])[:3]
        else:
            origin = np.zeros(len(steps))

        if units := self.split_field("space units"):  # one for each axis of space, which is a row of the steps
            millimetres = _parse_units(units)[: len(steps)]
            steps = steps * millimetres[:, None]
            origin = origin * millimetres
        elif units := self.split_spatial_field("units"):  # one for each axis of the array, which is a column
            millimetres = _parse_units(units)
            steps = steps * millimetres
            origin = origin * millimetres[0]
        affine = build_affine(steps, origin)
        affine[:3] *= np.array(self._signs_to_ras)[:, None]
        return affine

    @property
    def directions(self) -> np.ndarray:
        """A column for one step along each spatial axis, in the file's own space and unit."""
        vectors = [_parse_vector(direction) for direction in self.split_spatial_field("space directions")]
        return np.array(vectors).T[:3]

    @property
    def spacings(self) -> np.ndarray:
        """Each spatial axis's step in the field ``spacings``, which a file without directions may have, or NaN."""
        return np.array(self.split_spatial_field("spacings") or ["nan"] * len(self.spatial_axes), dtype=float)

    @property
    def _signs_to_ras(self) -> tuple[int, ...]:
        """The factors from the file's space to RAS. An unknown space is taken for LPS, as in ITK."""
        space = self.fields.get("space", "").lower()
        if "-" in space:  # it is written out, as in left-posterior-superior
            space = "".join(word[:1] for word in space.split("-"))
        return _SIGNS_TO_RAS.get(space[:3], _SIGNS_TO_RAS["lps"])


def _decode(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeError:
        return line.decode("latin-1")


def _parse_vector(text: str) -> np.ndarray:
    return np.array(text.strip("()").split(","), dtype=float)


def _parse_units(units: list[str]) -> np.ndarray:
    """Return the length of each quoted unit, in millimetres."""
    return np.array([get_millimetres_per_unit(unit.strip('"')) for unit in units])

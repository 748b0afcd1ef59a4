"""The error to expect of a mask from the length of its boundary alone.

It is the floor of a size's default spread (``conformal/case_spreads.py``), and that of a perimeter or a surface with no
logits. The constants are part of the stored format.
"""

from torch import Tensor

_MIN_FACES = {2: 256, 3: 1536}
"""Those of a square 64 pixels wide, and of a cube 16 voxels wide. A small or empty mask may be far off too."""

_GROWTH = 0.75
"""Errors along a boundary partly cancel, so their sum grows more slowly than its length."""


def boundary_floor(faces: Tensor, dims: int | None) -> Tensor:
    """Return the error to expect of a structure with so many faces, in pixels and up to a factor."""
    assert dims is not None
    return (faces + _MIN_FACES[dims]) ** _GROWTH

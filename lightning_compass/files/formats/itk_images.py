"""Reading a file through SimpleITK or, in an installation that has only that, through ITK itself.

Both libraries are optional. The readers of MetaImage and NRRD share this module.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_compass._optional import import_if_installed
from lightning_compass.files.formats.common import BadFile


@dataclass(frozen=True)
class ItkImage:
    """An image as either library reads it.

    Attributes:
        pixels: Its values, with the axes x, y and z. If a pixel has several components, their axis comes first.
        steps: A column for one step along each axis, in LPS and in the file's own unit.
        origin: The position of the first voxel, in the same coordinates.
    """

    pixels: np.ndarray
    steps: np.ndarray
    origin: np.ndarray


def read_with_itk(path: Path) -> ItkImage | None:
    """Read an image, or return ``None`` if neither library is installed."""
    try:
        str(path).encode()
    except UnicodeError:  # SimpleITK would end the whole process
        raise BadFile(f"ITK cannot open {path}, whose name is not in UTF-8. Rename it.") from None

    simple_itk = import_if_installed("SimpleITK")
    if simple_itk is not None:
        image = simple_itk.ReadImage(str(path))
        pixels = simple_itk.GetArrayFromImage(image)
        directions = np.reshape(image.GetDirection(), (image.GetDimension(), -1))
    else:
        itk = import_if_installed("itk")
        if itk is None:
            return None
        image = itk.imread(str(path))
        pixels = itk.array_from_image(image)
        directions = itk.array_from_matrix(image.GetDirection())
    return ItkImage(pixels.T, directions * np.asarray(image.GetSpacing()), np.asarray(image.GetOrigin()))

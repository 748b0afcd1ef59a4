"""Reading a file through SimpleITK or, in an installation that has only that, through ITK itself."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_compass._optional import import_if_installed
from lightning_compass.files.formats.common import BadFile


@dataclass(frozen=True)
class ItkImage:
    """
    Attributes:
        pixels: With the axes x, y and z, after that of a pixel's components if it has several.
        steps: A column for each axis, in LPS and in the file's own unit.
    """

    pixels: np.ndarray
    steps: np.ndarray
    origin: np.ndarray


def read_with_itk(path: Path) -> ItkImage | None:
    """``None`` if neither library is installed."""
    try:
        str(path).encode()
    except UnicodeError:  # SimpleITK would end the whole process
        raise BadFile(f"ITK cannot open {path}, whose name is not in UTF-8. Rename it.") from None

    if (simple_itk := import_if_installed("SimpleITK")) is not None:
        image = simple_itk.ReadImage(str(path))
        pixels = simple_itk.GetArrayFromImage(image)
        directions = np.reshape(image.GetDirection(), (image.GetDimension(), -1))
    elif (itk := import_if_installed("itk")) is not None:
        image = itk.imread(str(path))
        pixels = itk.array_from_image(image)
        directions = itk.array_from_matrix(image.GetDirection())
    else:
        return None
    return ItkImage(pixels.T, directions * np.asarray(image.GetSpacing()), np.asarray(image.GetOrigin()))

"""PNG, JPEG and the other formats of one picture, through Pillow. They state no spacing."""

from pathlib import Path

import numpy as np
from PIL import Image

from lightning_compass.files.formats.common import BadFile, check_size, for_this_machine, not_one_image
from lightning_compass.measure.given.scans import Scan


def read_layers(path: Path) -> list[Scan]:
    with open_picture(path) as image:
        check_size(path, image.size)
        frames = getattr(image, "n_frames", 1)
        if frames > 1 and image.format != "MPO":  # a camera's JPEG may carry a preview
            raise not_one_image(path, f"an animation of {frames} frames")
        pixels = np.asarray(image)
        if image.mode == "P":
            pixels = apply_palette(pixels, np.array(image.getpalette(), np.uint8).reshape(-1, 3))
    return [Scan(path, for_this_machine(pixels.swapaxes(0, 1)), has_colours=pixels.ndim == 3)]


def open_picture(path: Path) -> Image.Image:
    try:
        return Image.open(path)
    except Image.DecompressionBombError as error:
        raise BadFile(f"{path} has more pixels than Pillow's limit. {error} Save it as a TIFF with zlib.") from error


def apply_palette(indices: np.ndarray, palette: np.ndarray) -> np.ndarray:
    """The indices if they are labels, and otherwise the greys or the colours that the picture shows.

    A palette of labels starts with the background's colour. One that a program made to save space has any order, which
    shows where it holds only greys, or black, and does not start with black.

    >>> apply_palette(np.uint8([0, 1, 1]), np.uint8([[255, 255, 255], [0, 0, 0]])).tolist()
    [255, 0, 0]
    """
    is_black = palette.max(axis=1) == 0
    if is_black[0]:
        return indices
    if (palette == palette[:, :1]).all():
        return palette[:, 0][indices]
    if is_black[np.unique(indices)].any():
        return palette[indices]
    return indices

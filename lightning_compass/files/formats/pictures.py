"""Reading PNG, JPEG and the other formats of one picture, through Pillow.

They state no spacing. The difficulty is a picture with a palette, whose labels may be its indices or the greys that it
shows; `read_palette` decides that.
"""

from pathlib import Path

import numpy as np
from PIL import Image

from lightning_compass.files.formats.common import BadFile, as_native_array, check_size, make_not_one_image_error
from lightning_compass.measure.given.scans import Scan
from lightning_compass.problems import Problem

_MAX_GREY_LABELS = 8
"""A picture with a grey palette that uses more of its entries is taken for one structure with soft edges."""
_MAY_BE_THE_BACKGROUND = Problem(
    "Some pictures have a palette that does not start with black, and what is measured in them covers most of their "
    "border, so it may be the background. Save them in grey values, with 0 for the background."
)


def read_layers(path: Path) -> list[Scan]:
    """Read the picture as ``(x, y)``, or as ``(x, y, colours)``."""
    with open_picture(path) as image:
        check_size(path, image.size)
        frames = getattr(image, "n_frames", 1)
        if frames > 1 and image.format != "MPO":  # a camera's JPEG may carry a preview
            raise make_not_one_image_error(path, f"an animation of {frames} frames")
        pixels = np.asarray(image)
        doubts: tuple[Problem, ...] = ()
        if image.mode == "P":
            pixels, doubts = read_palette(pixels, np.array(image.getpalette(), np.uint8).reshape(-1, 3))
    return [Scan(path, as_native_array(pixels.swapaxes(0, 1)), has_colours=pixels.ndim == 3, doubts=doubts)]


def open_picture(path: Path) -> Image.Image:
    """Open a picture with Pillow, and raise `BadFile` if it is over Pillow's limit on pixels."""
    try:
        return Image.open(path)
    except Image.DecompressionBombError as error:
        raise BadFile(f"{path} has more pixels than Pillow's limit. {error} Save it as a TIFF with zlib.") from error


def read_palette(indices: np.ndarray, palette: np.ndarray) -> tuple[np.ndarray, tuple[Problem, ...]]:
    """Return a picture's indices if they are labels, and otherwise the greys that it shows.

    A palette of labels starts with the background's colour. One that a program made to save space has any order, and
    holds just black and white, or the many greys of soft edges.

    Args:
        indices: Each pixel's entry in the palette, ``(..., height, width)``.
        palette: The colours, ``(entries, 3)``, from 0 to 255.

    Returns:
        The pixels, and a doubt if the palette does not start with black and the structure covers most of the border.

    >>> read_palette(np.uint8([[1, 1, 1], [1, 0, 1], [1, 1, 1]]), np.uint8([[255, 255, 255], [0, 0, 0]]))[0][1].tolist()
    [0, 255, 0]
    """
    starts_with_black = not palette[0].any()
    if starts_with_black:
        return indices, ()

    is_grey = (palette == palette[:, :1]).all()
    holds_labels = not is_grey or 2 < len(np.unique(indices)) <= _MAX_GREY_LABELS
    if holds_labels:
        pixels = indices
        threshold = 0
    else:
        pixels = palette[:, 0][indices]
        threshold = 127
    border = np.concatenate([pixels[..., 0, :], pixels[..., -1, :], pixels[..., 0], pixels[..., -1]], axis=None)
    if np.mean(border > threshold) > 0.5:
        return pixels, (_MAY_BE_THE_BACKGROUND,)
    return pixels, ()

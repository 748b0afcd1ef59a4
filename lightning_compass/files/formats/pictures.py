"""PNG, JPEG and the other formats of one picture, through Pillow. They state no spacing."""

from pathlib import Path

import numpy as np
from PIL import Image

from lightning_compass.files.formats.common import BadFile, check_size, for_this_machine, not_one_image
from lightning_compass.measure.given.scans import Scan
from lightning_compass.problems import Problem

_MOST_GREY_LABELS = 8
_MAY_BE_THE_BACKGROUND = Problem(
    "Some pictures have a palette that does not start with black, and what is measured in them covers most of their "
    "border, so it may be the background. Save them in grey values, with 0 for the background."
)


def read_layers(path: Path) -> list[Scan]:
    with open_picture(path) as image:
        check_size(path, image.size)
        frames = getattr(image, "n_frames", 1)
        if frames > 1 and image.format != "MPO":  # a camera's JPEG may carry a preview
            raise not_one_image(path, f"an animation of {frames} frames")
        pixels = np.asarray(image)
        doubts: tuple[Problem, ...] = ()
        if image.mode == "P":
            pixels, doubts = read_palette(pixels, np.array(image.getpalette(), np.uint8).reshape(-1, 3))
    return [Scan(path, for_this_machine(pixels.swapaxes(0, 1)), has_colours=pixels.ndim == 3, doubts=doubts)]


def open_picture(path: Path) -> Image.Image:
    try:
        return Image.open(path)
    except Image.DecompressionBombError as error:
        raise BadFile(f"{path} has more pixels than Pillow's limit. {error} Save it as a TIFF with zlib.") from error


def read_palette(indices: np.ndarray, palette: np.ndarray) -> tuple[np.ndarray, tuple[Problem, ...]]:
    """The indices if they are labels, and otherwise the greys that the picture shows; with any doubt about that.

    A palette of labels starts with the background's colour. One that a program made to save space has any order, and
    holds just black and white, or the many greys of soft edges.

    >>> read_palette(np.uint8([[1, 1, 1], [1, 0, 1], [1, 1, 1]]), np.uint8([[255, 255, 255], [0, 0, 0]]))[0][1].tolist()
    [0, 255, 0]
    """
    if not palette[0].any():
        return indices, ()
    is_grey = (palette == palette[:, :1]).all()
    holds_labels = not is_grey or 2 < len(np.unique(indices)) <= _MOST_GREY_LABELS
    pixels = indices if holds_labels else palette[:, 0][indices]
    border = np.concatenate([pixels[..., 0, :], pixels[..., -1, :], pixels[..., 0], pixels[..., -1]], axis=None)
    is_mostly_marked = np.mean(border > (0 if holds_labels else 127)) > 0.5
    return pixels, (_MAY_BE_THE_BACKGROUND,) if is_mostly_marked else ()

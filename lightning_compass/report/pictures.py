"""One slice of a case with its outlines, as SVG."""

import base64
import io
from collections.abc import Mapping

import numpy as np
from PIL import Image

from lightning_compass.metrics.boxes import box_of

_MOST_PIXELS, _LEAST_SIDE = 512, 64


def picture(image: np.ndarray, masks: Mapping[str, np.ndarray], steps: np.ndarray) -> tuple[str, str]:
    """With a note on which slice it is.

    Args:
        image: On the masks' grid, with x and y first. A picture's colours come last.
        masks: By the CSS class of their lines. The one named ``"own"`` picks the slice.
        steps: The length of each of the masks' axes.
    """
    where = ""
    if masks["own"].ndim == 3:
        across = int(np.flatnonzero(steps >= 0.999 * steps.max())[-1])
        sizes = [each.sum(tuple({0, 1, 2} - {across})) for each in (masks["own"], masks.get("outer", masks["own"]))]
        index = int(next((each.argmax() for each in sizes if each.any()), len(sizes[0]) // 2))
        image, masks = image.take(index, across), {name: each.take(index, across) for name, each in masks.items()}
        steps, where = np.delete(steps, across), f"slice {index + 1} of {len(sizes[0])}"
    box = _view(np.any(list(masks.values()), axis=0))
    width, height = (shape := masks["own"][box].shape) * steps
    lines = "".join(f'<path class="{name}" d="{_path(each[box], steps)}"/>' for name, each in masks.items())
    scan = f'<image width="{width:g}" height="{height:g}" preserveAspectRatio="none" href="{_png(image[box], shape)}"/>'
    return f'<svg role="img" viewBox="0 0 {width:g} {height:g}">{scan}{lines}</svg>', where


def _view(shown: np.ndarray) -> tuple[slice, ...]:
    """The structure, with as much again around it."""
    if (box := box_of(shown)) is None:
        return slice(None), slice(None)
    reach = max(_LEAST_SIDE // 2, *(side.stop - side.start for side in box))
    return tuple(
        slice(max((side.start + side.stop) // 2 - reach, 0), (side.start + side.stop) // 2 + reach) for side in box
    )


def _path(mask: np.ndarray, steps: np.ndarray) -> str:
    from skimage.measure import find_contours

    lines = (
        " ".join(f"{x:.4g},{y:.4g}" for x, y in (each - 0.5) * steps) for each in find_contours(np.pad(mask, 1), 0.5)
    )
    return "".join(f"M{line}Z" for line in lines)


def _png(image: np.ndarray, shape: tuple[int, ...]) -> str:
    image = np.nan_to_num(image.astype(np.float32), posinf=0, neginf=0)
    image = image if image.shape == shape else image[..., :3] if image.shape[-1] > 2 else image[..., 0]
    darkest, brightest = np.percentile(image, [0.5, 99.5])
    greys = np.clip((image - darkest) / max(brightest - darkest, 1e-12), 0, 1) * 255
    drawn = Image.fromarray(greys.astype(np.uint8).swapaxes(0, 1))
    drawn.thumbnail((_MOST_PIXELS, _MOST_PIXELS))
    drawn.save(packed := io.BytesIO(), "PNG")
    return f"data:image/png;base64,{base64.b64encode(packed.getvalue()).decode()}"

"""Drawing a snapshot as SVG: the image, with a line around each mask."""

import base64
import io

import numpy as np
from PIL import Image

from lightning_compass.report.pictures.snapshot import Snapshot


def draw(snapshot: Snapshot) -> str:
    """Return the SVG. Each line has its mask's name as its CSS class."""
    steps = np.array(snapshot.steps)
    width, height = snapshot.image.shape[1:] * steps
    pixels = _encode_png(snapshot.image.numpy())
    scan = f'<image width="{width:g}" height="{height:g}" preserveAspectRatio="none" href="{pixels}"/>'
    lines = [f'<path class="{name}" d="{_trace(mask.numpy(), steps)}"/>' for name, mask in snapshot.masks.items()]
    return f'<svg role="img" viewBox="0 0 {width:g} {height:g}">{scan}{"".join(lines)}</svg>'


def as_data_address(png: bytes) -> str:
    """Return a ``data:`` address, so that the page holds the picture itself."""
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def _trace(mask: np.ndarray, steps: np.ndarray) -> str:
    """Return the SVG path of a mask's contours. The padding closes those that touch the edge."""
    from skimage.measure import find_contours

    lines = []
    for contour in find_contours(np.pad(mask, 1), 0.5):
        points = " ".join(f"{x:.4g},{y:.4g}" for x, y in (contour - 0.5) * steps)
        lines.append(f"M{points}Z")
    return "".join(lines)


def _encode_png(image: np.ndarray) -> str:
    """Encode an image ``(channels, x, y)``, with its 0.5th percentile as black and its 99.5th as white."""
    image = np.nan_to_num(image, posinf=0, neginf=0)
    darkest, brightest = np.percentile(image, [0.5, 99.5])
    levels = np.clip((image - darkest) / max(brightest - darkest, 1e-12), 0, 1) * 255
    rows = levels.astype(np.uint8).T
    packed = io.BytesIO()
    Image.fromarray(rows if len(image) == 3 else rows[..., 0]).save(packed, "PNG")
    return as_data_address(packed.getvalue())

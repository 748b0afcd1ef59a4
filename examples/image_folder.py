"""Reading a folder of images and a folder of masks, as they come from a download or a colleague."""

import re
import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

_EXTENSIONS = {".bmp", ".gif", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".webp"}
_MASK_SUFFIX = re.compile(r"[_-](mask|seg|segmentation|label|gt)$")
_JPEG_NOISE = 32


def subfolder(folder: Path, *names: str) -> Path | None:
    """The subfolder with one of the names, in any letter case."""
    return next((each for each in sorted(folder.iterdir()) if each.is_dir() and each.name.lower() in names), None)


def find_pairs(folder: Path) -> list[tuple[Path, Path]]:
    """Each image with the mask of the same name. An image with no mask is named in a warning, and left out."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder. Give the one that holds images/ and masks/.")
    places = subfolder(folder, "images", "image"), subfolder(folder, "masks", "mask", "labels", "label")
    if places[0] is None or places[1] is None:
        raise ValueError(f"{folder} must hold the folders images/ and masks/.")
    images, masks = map(_by_name, places)
    masks = {_MASK_SUFFIX.sub("", name): path for name, path in masks.items()} | masks
    if alone := [path.name for name, path in images.items() if name not in masks]:
        warnings.warn(
            f"No mask in {places[1]} for {', '.join(alone)}: left out. Add a mask of the same name.", stacklevel=2
        )
    return [(path, masks[name]) for name, path in images.items() if name in masks]


def read_pair(image_path: Path, mask_path: Path, size: int) -> tuple[np.ndarray, np.ndarray]:
    """An 8-bit RGB image ``(size, size, 3)`` and a boolean mask ``(size, size)``."""
    image, mask = _open(image_path), _open(mask_path)
    if abs(image.width * mask.height / (image.height * mask.width) - 1) > 0.02:
        raise ValueError(f"{image_path.name} is {image.size} but its mask is {mask.size}. Give them the same shape.")
    if image.mode.startswith(("I", "F")):  # converting would clip 16 bits to 8
        values = np.asarray(image, dtype=np.float64)
        image = Image.fromarray((255 * (values - values.min()) / max(np.ptp(values), 1e-12)).astype(np.uint8))
    share = Image.fromarray(_binary(mask, mask_path).astype(np.float32)).resize((size, size), Image.Resampling.BOX)
    return np.array(image.convert("RGB").resize((size, size), Image.Resampling.BILINEAR)), np.asarray(share) > 0.5


def _by_name(folder: Path) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        is_picture = not path.name.startswith(".") and path.suffix.lower() in _EXTENSIONS
        if is_picture and found.setdefault(path.stem.casefold(), path) != path:
            raise ValueError(f"{found[path.stem.casefold()].name} and {path.name} in {folder} share a name. Keep one.")
    return found


def _open(path: Path) -> Image.Image:
    try:
        with Image.open(path) as picture:
            return ImageOps.exif_transpose(picture)
    except OSError as error:
        raise ValueError(f"{path} is not a readable picture ({error}). Replace or remove it.") from error


def _binary(mask: Image.Image, path: Path) -> np.ndarray:
    """Cut at half the peak: ``> 0`` would count grey edges and JPEG noise."""
    values = np.asarray(
        mask if len(mask.getbands()) == 1 and mask.mode != "P" else mask.convert("RGB"), dtype=np.float64
    )
    values = values.max(2) if values.ndim == 3 else values
    if path.suffix.lower() in (".jpg", ".jpeg") and values.max() < _JPEG_NOISE:
        return np.zeros(values.shape, dtype=bool)
    if 1 < values.max() < _JPEG_NOISE:
        raise ValueError(f"{path} holds the labels {np.unique(values)}. Save one structure a mask, as 0/1 or 0/255.")
    return values > values.max() / 2

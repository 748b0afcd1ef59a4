"""Which labels each structure has, as nnU-Net's dataset.json, TotalSegmentator's header or Slicer's says."""

import json
import re
from collections.abc import Mapping
from html import unescape
from pathlib import Path
from typing import Any

from lightning_compass._wording import plain_name
from lightning_compass.store.folder import LabelTable, Structures


def by_plain_name(structures: Structures) -> Structures:
    return {plain_name(name): labels for name, labels in structures.items()}


def check_numbers(stated: Structures, own: Structures, folder: Path) -> None:
    """Numbers that a user states must not give a folder's own name another meaning."""
    known = by_plain_name(own)
    for name, labels in stated.items():
        if labels and sorted(known.get(plain_name(name), labels)) != sorted(labels):
            raise ValueError(
                f"In {folder}, {name!r} is the labels {known[plain_name(name)]}, and not {labels}. Give a union a new "
                "name; or, if the true masks are numbered otherwise, put a dataset.json of their own beside them."
            )


def from_dataset_json(path: Path) -> LabelTable:
    try:
        described = json.loads(path.read_bytes())
        labels = described["labels"]
        if all(key.isdigit() for key in labels):  # the first nnU-Net, and the Decathlon
            labels = {str(name): int(number) for number, name in labels.items()}
        listed = {name: [*map(int, each if isinstance(each, list) else [each])] for name, each in labels.items()}
        ignored = listed.pop("ignore", [None])[0]
        structures = {name: each for name, each in listed.items() if min(each) > 0}
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise ValueError(
            f'{path} is damaged, or has no "labels" such as {{"background": 0, "liver": 1}} ({error!r}). Repair it.'
        ) from error
    if not structures:
        raise ValueError(f'{path} has no "labels" but the background. Add the structures.')
    has_regions = any(isinstance(each, list) for each in labels.values())
    ending, reader = (str(described.get(key, "")) for key in ("file_ending", "overwrite_image_reader_writer"))
    return LabelTable(structures, ignored, has_regions, ending.lower(), is_reoriented=reader.endswith("WithReorient"))


def from_extension(extension: bytes) -> LabelTable | None:
    """TotalSegmentator's XML. It is matched and not parsed, so that no entity can be expanded."""
    text, structures = extension.decode("utf-8", "replace"), {}
    for key, name in re.findall(r"""<Label\s[^<>]*?\bKey=["'](\d+)["'][^<>]*>(.*?)</Label>""", text, re.DOTALL):
        name = found[1] if (found := re.fullmatch(r"\s*<!\[CDATA\[(.*)]]>\s*", name, re.DOTALL)) else unescape(name)
        if int(key):
            structures[name.strip()] = [int(key)]
    return LabelTable(structures, is_in_header=True) if structures else None


def from_segments(header: Mapping[str, Any]) -> LabelTable | None:
    """The NRRD header that 3D Slicer writes. Its default names say nothing."""
    segments = [key.removesuffix("_LabelValue") for key in header if re.fullmatch(r"Segment\d+_LabelValue", key)]
    structures: Structures = {}
    for segment in segments:
        name = str(header.get(f"{segment}_Name", segment)).strip()
        structures.setdefault(name, []).append(int(header[f"{segment}_LabelValue"]))
    has_names = not all(re.fullmatch(r"Segment_?\d+", name) for name in structures)
    return LabelTable(structures, is_in_header=True) if has_names else None

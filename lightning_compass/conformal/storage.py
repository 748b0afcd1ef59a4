"""The stored form of the state: plain values for checkpoints, and a JSON file of them."""

import base64
import hashlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TextIO, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch import Tensor

FORMAT_VERSION = 1
_MARK = "lightning_compass"


def encode(value: Any) -> Any:
    """Turn dataclasses and tensors into values that both JSON and ``weights_only`` loading accept."""
    if isinstance(value, Tensor):
        array = value.detach().cpu().numpy()
        return {
            "dtype": array.dtype.str,
            "shape": list(array.shape),
            "data": base64.b64encode(array.tobytes()).decode(),
        }
    if is_dataclass(value):
        return {each.name: encode(getattr(value, each.name)) for each in fields(value)}
    if isinstance(value, Mapping):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    return value


def decode(kind: Any, value: Any) -> Any:
    """Undo `encode`, guided by the annotation ``kind``. The stored data never names a class."""
    if value is None:
        return None
    if kind is Tensor:
        array = np.frombuffer(base64.b64decode(value["data"]), value["dtype"]).reshape(value["shape"])
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(**{name: decode(hints[name], item) for name, item in value.items()})
    options = get_args(kind)
    if get_origin(kind) is dict:
        return {key: decode(options[1], item) for key, item in value.items()}
    if get_origin(kind) is list:
        return [decode(options[0], item) for item in value]
    if len(options) == 2 and options[1] is type(None):
        return decode(options[0], value)
    return tuple(value) if any(get_origin(option) is tuple for option in options) and isinstance(value, list) else value


def check_version(version: Any) -> None:
    if not isinstance(version, int) or version < 1:
        raise ValueError("This state has no format version, so lightning_compass did not write it. Calibrate again.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This state has format version {version}, from a newer lightning_compass; this one reads up to version "
            f"{FORMAT_VERSION}. Upgrade the package."
        )


def write_state(path: Path, state: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        json.dump({"format": _MARK, **state, "sha256": _checksum(state)}, file, indent=1)
        file.write("\n")


def read_state(path: Path) -> dict[str, Any]:
    damaged = f"{path} is truncated, damaged or not from compass.save(). Restore it from a copy, or calibrate again."
    try:
        state = json.loads(path.read_bytes())  # from bytes, json detects a byte-order mark and UTF-16
    except ValueError as error:
        raise ValueError(damaged) from error
    if not isinstance(state, dict) or state.pop("format", None) != _MARK:
        raise ValueError(damaged)
    check_version(state.get("format_version"))
    if state.pop("sha256", None) != _checksum(state):
        raise ValueError(damaged)
    return state


@contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[TextIO]:
    """Write a text file that takes the place of ``path`` only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with open(
            draft, "x", encoding="utf-8", newline="", opener=lambda name, flags: os.open(name, flags, mode)
        ) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _checksum(state: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(state, sort_keys=True).encode()).hexdigest()

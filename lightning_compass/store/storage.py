"""Encoding the state so that loading it can run no code, and so that damage is noticed.

Dataclasses and tensors become plain values, which both JSON and a checkpoint's ``weights_only`` loading accept. The
data never names a class: `decode` is guided by our own annotations. A checksum covers the whole.
"""

import base64
import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch import Tensor

from lightning_compass._replacing import replacing

FORMAT_VERSION = 4
LARGEST_STATE = 2**30
"""Bytes. That is some hundreds of thousands of calibration cases."""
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
        return {field.name: encode(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, Mapping):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return value


def decode(kind: Any, value: Any) -> Any:
    """Undo `encode`, guided by the annotation ``kind``. The stored data never names a class."""
    options = get_args(kind)
    if get_origin(kind) in (Union, UnionType):
        for option in options:
            with suppress(TypeError):
                return decode(option, value)
    elif kind is Tensor and isinstance(value, Mapping):
        return _decode_tensor(value)
    elif isinstance(kind, type) and is_dataclass(kind) and isinstance(value, Mapping):
        hints = get_type_hints(kind)
        if hints.keys() != value.keys():
            raise ValueError(f"{kind.__name__} has wrong fields, {sorted(hints.keys() ^ value.keys())}")
        return kind(**{name: decode(hints[name], item) for name, item in value.items()})
    elif get_origin(kind) is dict and isinstance(value, Mapping):
        return {decode(options[0], key): decode(options[1], item) for key, item in value.items()}
    elif get_origin(kind) is list and isinstance(value, list):
        return [decode(options[0], item) for item in value]
    elif get_origin(kind) is tuple and isinstance(value, list | tuple):
        return tuple(decode(option, item) for option, item in zip(options, value, strict=True))
    elif type(value) is kind or (kind is float and type(value) is int):
        return value
    raise TypeError(f"a {type(value).__name__} stands where {kind} belongs")


def _decode_tensor(value: Mapping[str, Any]) -> Tensor:
    if np.dtype(value["dtype"]).kind not in "fib" or len(value["data"]) > LARGEST_STATE:
        raise ValueError("a tensor is too large, or of an unknown type")
    array = np.frombuffer(base64.b64decode(value["data"], validate=True), value["dtype"]).reshape(value["shape"])
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))


def check_version(version: Any) -> None:
    """Refuse a state with no format version, or with one from a later release."""
    if not isinstance(version, int) or version < 1:
        raise ValueError("This state has no format version, so lightning_compass did not write it. Calibrate again.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This state has format version {version}, from a newer lightning_compass; this one reads up to version "
            f"{FORMAT_VERSION}. Upgrade the package."
        )


def seal(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return the plain state with its checksum."""
    return {**state, "sha256": _compute_checksum(state)}


def is_intact(state: Mapping[str, Any]) -> bool:
    return state.get("sha256") == _compute_checksum({key: value for key, value in state.items() if key != "sha256"})


def write_state(path: Path, state: Mapping[str, Any]) -> None:
    """Write a state, which `seal` has given its checksum, to a JSON file."""
    text = json.dumps({"format": _MARK, **state}, indent=1) + "\n"
    _check_size(len(text), "The state", "Calibrate on fewer cases.")
    with replacing(path) as file:
        file.write(text)


def read_state(path: Path) -> dict[str, Any]:
    """Read what `write_state` wrote, and refuse a file that is damaged or of another kind."""
    damaged = f"{path} is truncated, damaged or not a saved calibration. Restore it from a copy, or calibrate again."
    _check_size(path.stat().st_size, str(path), "It is not a saved calibration.")
    try:
        state = json.loads(path.read_bytes())  # from bytes, json detects a byte-order mark and UTF-16
    except (ValueError, RecursionError) as error:
        raise ValueError(damaged) from error
    if not isinstance(state, dict) or state.pop("format", None) != _MARK:
        raise ValueError(damaged)
    check_version(state.get("format_version"))
    if not is_intact(state):
        raise ValueError(damaged)
    return state


def _check_size(size: int, what: str, remedy: str) -> None:
    if size > LARGEST_STATE:
        raise ValueError(f"{what} has {size:,} bytes, and the limit is {LARGEST_STATE:,}. {remedy}")


def _compute_checksum(state: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(state, sort_keys=True).encode()).hexdigest()

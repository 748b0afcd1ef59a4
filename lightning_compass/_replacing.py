"""Writing a file so that the one that it replaces is never harmed."""

import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from lightning_compass._warnings import warn


def is_writable_folder(path: Path) -> bool:
    """Or whether one can be made there."""
    nearest = next(each for each in (path.absolute(), *path.absolute().parents) if each.exists())
    return nearest.is_dir() and os.access(nearest, os.W_OK)


@contextmanager
def replacing(path: Path, mode: int = 0o666, keeps_rejected: bool = False) -> Iterator[TextIO]:
    """Write a text file that takes the place of ``path`` only once it is whole.

    If ``path`` cannot be replaced, ``keeps_rejected`` puts the file beside it and warns, so that nothing is lost.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with open(
            draft, "x", encoding="utf-8", newline="", opener=lambda name, flags: os.open(name, flags, mode)
        ) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        try:
            os.replace(draft, path)
        except OSError as error:
            if not keeps_rejected:
                raise
            other = path.with_stem(f"{path.stem}-{time.strftime('%Y%m%d-%H%M%S')}-{draft.name[-4:]}")
            shutil.copyfile(draft, other)
            warn(
                f"{path} could not be replaced ({error}); another program may hold it open. The results are in {other}."
            )
    finally:
        draft.unlink(missing_ok=True)

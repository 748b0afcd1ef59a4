"""Writing a file so that the one that it replaces is never harmed, even by a crash or a full disk.

Every output is first written as a hidden draft in the same folder, and then renamed, which the system does in one step.
"""

import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from lightning_compass.problems import warn


def is_writable_folder(path: Path) -> bool:
    """Whether this is a folder that can be written in, or such a folder can be made there."""
    nearest = path.absolute()
    while not nearest.exists() and nearest != nearest.parent:
        nearest = nearest.parent
    return nearest.is_dir() and os.access(nearest, os.W_OK)


def can_write(path: Path) -> bool:
    """Whether `replacing` could put a file there."""
    return not path.is_dir() and is_writable_folder(_follow_links(path).parent) and not _links_to_read_only(path)


@contextmanager
def replacing(path: Path, mode: int = 0o666, keeps_rejected: bool = False) -> Iterator[TextIO]:
    """Open a text file that takes the place of ``path`` once it is whole.

    The arguments are those of `replacing_path`.
    """
    # A file's name need not be valid text, and a message that names it must not cost the whole output.
    with (
        replacing_path(path, mode, keeps_rejected) as draft,
        draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        yield file


@contextmanager
def replacing_path(path: Path, mode: int = 0o666, keeps_rejected: bool = False) -> Iterator[Path]:
    """Give a path to write, whose file takes the place of ``path`` only once it is whole.

    Args:
        path: The file to make or replace.
        mode: The permissions of a new file.
        keeps_rejected: If ``path`` cannot be replaced, put the file beside it and warn, so that nothing is lost.
    """
    with creating_draft(path, mode) as draft:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        try:
            put_in_place(draft, path)
        except OSError as error:
            if not keeps_rejected:
                raise
            other = path.with_stem(f"{path.stem}-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}")
            shutil.copy(draft, other)
            warn(
                f"{path} could not be replaced ({error}); another program may hold it open. The results are in {other}."
            )


@contextmanager
def creating_draft(path: Path, mode: int = 0o666, ending: str = "") -> Iterator[Path]:
    """Give an empty, hidden file to write and then `put_in_place`. It is removed if that does not happen.

    ``mode`` is for a new file. The draft of an existing one is private until it gets that file's permissions.
    """
    target = _follow_links(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}{ending}")
    try:
        draft.touch(0o600 if target.exists() else mode, exist_ok=False)
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def put_in_place(draft: Path, path: Path) -> None:
    """Rename a draft to ``path``, with the owner and the permissions of the file that it replaces.

    A symbolic link stays, and the file that it leads to is replaced.
    """
    if _links_to_read_only(path):
        raise PermissionError(f"{path} is a link to a read-only file. Remove the link, or choose another name.")
    target = _follow_links(path)
    if target.exists():
        old = target.stat()
        if hasattr(os, "chown"):
            for owner in ((-1, old.st_gid), (old.st_uid, -1)):
                with suppress(OSError):  # only some users may give a file away
                    os.chown(draft, *owner)
        with suppress(OSError):  # some file systems have no permissions
            shutil.copymode(target, draft)
    os.replace(draft, target)


def _links_to_read_only(path: Path) -> bool:
    """Whether this is a link to a read-only file.

    Tools that keep versions of data make those, and replacing one would spoil that version.
    """
    return path.is_symlink() and path.exists() and not path.stat().st_mode & 0o222


def _follow_links(path: Path) -> Path:
    return Path(os.path.realpath(path))

"""Atomic file writes that preserve permissions and symbolic links."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from countmodels._utils._exceptions import InputError

type PathLike = str | os.PathLike[str] | BinaryIO


def _copy_permissions(descriptor: int, old_stat: os.stat_result) -> None:
    if hasattr(os, "fchown"):
        # Only a privileged user can keep another's ownership, but any member can keep the group.
        for owner in (-1, old_stat.st_uid):
            with suppress(OSError):
                os.fchown(descriptor, owner, old_stat.st_gid)
        os.fchmod(descriptor, stat.S_IMODE(old_stat.st_mode))


@contextmanager
def open_atomic(path: PathLike) -> Iterator[BinaryIO]:
    """Open `path` for an atomic write: it keeps its old content until the new file is complete."""
    if not isinstance(path, str | os.PathLike):
        try:
            path.write(b"")
        except AttributeError, TypeError:
            raise InputError(
                f"path must be a path or a file that is open for writing bytes, got {path!r}."
            ) from None
        yield path
        return
    old_stat = os.stat(path) if os.path.exists(path) else None
    if old_stat is not None and not stat.S_ISREG(old_stat.st_mode):
        with open(path, "wb") as device:
            yield device
        return
    target = os.path.realpath(path)
    if not os.path.isdir(directory := os.path.dirname(target)):
        raise FileNotFoundError(f"The directory {directory!r} does not exist. Create it first.")
    temporary_path = os.path.join(directory, f".{uuid.uuid4().hex}.partial")
    try:
        with open(temporary_path, "xb") as file:
            if old_stat is not None:
                _copy_permissions(file.fileno(), old_stat)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary_path, target)
    finally:
        with suppress(FileNotFoundError):
            os.remove(temporary_path)

"""Write a file whole or not at all, and leave everything else about its place as it was."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TypeAlias

StrPath: TypeAlias = str | os.PathLike[str]

_PRIVATE, _USUAL = 0o600, 0o666  # the umask applies to both


@contextmanager
def replacing(path: StrPath) -> Iterator[IO[bytes]]:
    """Open a new file whose contents reach `path` only once they are complete."""
    try:
        old = os.stat(path)
    except FileNotFoundError:
        old = None
    if os.fspath(path).endswith(os.sep) or (old is not None and stat.S_ISDIR(old.st_mode)):
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    is_stream = old is not None and not stat.S_ISREG(old.st_mode)
    with _streaming(path) if is_stream else _renaming(path, old) as file:
        yield file


@contextmanager
def _streaming(path: StrPath) -> Iterator[IO[bytes]]:
    """A pipe or a device stays what it is, and is sent a finished copy."""
    with tempfile.TemporaryFile() as draft:
        yield draft
        draft.seek(0)
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_NONBLOCK | os.O_NOCTTY)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            raise OSError(
                f"Cannot write {path}: it is not a file, and nothing reads from it. Start its "
                "reader first, or give the name of a file."
            ) from None
        os.set_blocking(descriptor, True)
        with open(descriptor, "wb") as stream:
            shutil.copyfileobj(draft, stream)


@contextmanager
def _renaming(path: StrPath, old: os.stat_result | None) -> Iterator[IO[bytes]]:
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {target.parent} first.")
    draft = target.with_name(f".mdpcg-{secrets.token_hex(8)}")  # the target's may be the longest
    mode = _USUAL if old is None else _PRIVATE
    try:
        with _drafting(draft, mode, path) as file:
            yield file
            file.flush()
            if old is not None:
                _inherit(file.fileno(), target, old)
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()
    _sync_folder(target.parent)


@contextmanager
def _drafting(draft: Path, mode: int, path: StrPath) -> Iterator[IO[bytes]]:
    """Where the system can, the draft has no name until it is whole, so a kill leaves nothing."""
    nameless = _open_nameless(draft.parent, mode)
    try:
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        descriptor = os.open(draft, flags, mode) if nameless is None else nameless
    except OSError as error:
        cure = f"{error.strerror}. Choose a folder that you may write to, in place of that of"
        raise type(error)(error.errno, cure, os.fspath(path)) from None
    with open(descriptor, "wb") as file:
        yield file
        if nameless is not None:
            # A descriptor of a folder makes Python follow the link. An absolute path ignores it.
            os.link(f"/proc/self/fd/{nameless}", draft, src_dir_fd=nameless)


def _open_nameless(folder: Path, mode: int) -> int | None:
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with suppress(OSError):  # not every file system has such files
            return os.open(folder, os.O_WRONLY | os.O_TMPFILE, mode)
    return None


def _inherit(descriptor: int, target: Path, old: os.stat_result) -> None:
    """The old file's group, access lists, mode and owner, as far as each is allowed."""
    with suppress(OSError):
        os.fchown(descriptor, -1, old.st_gid)
    with suppress(OSError, AttributeError):  # only Linux has these functions
        for name in os.listxattr(target):
            with suppress(OSError):
                os.setxattr(descriptor, name, os.getxattr(target, name))
    with suppress(OSError):
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
    with suppress(OSError):
        os.fchown(descriptor, old.st_uid, -1)


def _sync_folder(folder: Path) -> None:
    """Or a power cut could undo the rename. Some folders cannot be read, or cannot be synced."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)

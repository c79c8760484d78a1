"""Replace a file in one step, so that a killed run leaves the old one or the new one."""

from __future__ import annotations

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """A stream whose bytes become the file once the body has ended without an error.

    The outcome is that of `open(path, "wb")`: a file keeps its permissions, owner and links, a new
    one heeds the umask, and a write-protected one raises `OSError`.
    """
    old = os.stat(path) if os.path.exists(path) else None
    target = Path(os.path.realpath(path))
    if old is not None and not _is_replaceable(target, old):
        with open(path, "wb") as stream:
            yield stream
        return
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb") as stream:
            if old is not None:
                _copy_permissions(old, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def save_text(path: str | os.PathLike, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode("utf-8", "replace"))


def _is_replaceable(target: Path, old: os.stat_result) -> bool:
    """Not a device, a pipe, a file with other names, or what we may not write or create."""
    is_plain = stat.S_ISREG(old.st_mode) and old.st_nlink == 1 and not os.path.ismount(target)
    return is_plain and os.access(target, os.W_OK) and os.access(target.parent, os.W_OK)


def _copy_permissions(old: os.stat_result, draft: Path) -> None:
    if hasattr(os, "chown"):
        for owner, group in (-1, old.st_gid), (old.st_uid, -1):
            with suppress(OSError):  # only root may give a file away
                os.chown(draft, owner, group)
    with suppress(OSError):  # some file systems have no modes
        os.chmod(draft, stat.S_IMODE(old.st_mode))

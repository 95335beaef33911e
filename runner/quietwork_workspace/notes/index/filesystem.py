"""Hides differences between file systems: long paths, links and cloud placeholders."""

import os
import stat
import sys
from pathlib import Path

from quietwork_proto import windows

MAX_PAGE_BYTES = 10_000_000

_LITERAL = "\\\\?\\"
_JUNCTION = 0xA000_0003
_DATALESS = 0x4000_0000  # macOS
_RECALLED = 0x0040_0000 | 0x0004_0000 | 0x1000  # Windows


class Unreadable(Exception):
    pass


def on_disk(root: Path, path: str = "") -> Path:
    """The full path of a file in the workspace.

    On Windows it has the literal prefix, which allows over 260 characters and names like `aux.md`.
    """
    if sys.platform == "win32" and not (text := str(root)).startswith(_LITERAL):
        root = Path(_LITERAL + (f"UNC{text[1:]}" if text.startswith("\\\\") else text))
    return root / path


def read_bytes(path: Path | str) -> bytes:
    """Read a regular file. Refuse a symlink, and a file over the size limit."""
    with open(os.fspath(path), "rb", buffering=0, opener=_open) as file:
        status = os.fstat(file.fileno())
        if not stat.S_ISREG(status.st_mode):
            raise Unreadable("It is not a regular file.")
        if status.st_size > MAX_PAGE_BYTES:
            raise Unreadable(f"At {status.st_size / 1e6:.1f} MB, it is past the limit of 10 MB.")
        return file.read()


def _open(path: str, flags: int) -> int:
    if sys.platform == "win32":
        return windows.retry_while_in_use(lambda: windows.open_shared(path), windows.IN_USE_CODES)
    return os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK)


def is_link(status: os.stat_result) -> bool:
    """Whether the file is a symlink, or a Windows junction, which Python reports as a folder."""
    return stat.S_ISLNK(status.st_mode) or getattr(status, "st_reparse_tag", 0) == _JUNCTION


def is_placeholder(status: os.stat_result) -> bool:
    """Whether the file's content is only in the cloud, so that reading it would download it."""
    flags, attributes = getattr(status, "st_flags", 0), getattr(status, "st_file_attributes", 0)
    return bool(flags & _DATALESS or attributes & _RECALLED)

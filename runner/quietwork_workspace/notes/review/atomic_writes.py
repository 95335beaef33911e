"""Replaces files atomically, through temporary files. All changes to notes are written here."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from quietwork.extension import sync_to_disk
from quietwork_markdown.names import fold
from quietwork_markdown.paths import join_path
from quietwork_proto import windows
from quietwork_workspace.notes.index.file_reading import digest
from quietwork_workspace.notes.index.filesystem import Unreadable, is_link, on_disk, read_bytes
from quietwork_workspace.notes.index.scanner import folders_above
from quietwork_workspace.notes.review.edits import EditConflict
from quietwork_workspace.notes.review.file_metadata import copy_metadata, require_unlocked


class Write(NamedTuple):
    path: str
    before: bytes | None
    after: bytes | None
    """In `before` and `after`, None means that the file does not exist."""
    folders: Sequence[str] = ()
    """The folders that are created only for this file, innermost first."""

    def reversed(self) -> "Write":
        return Write(self.path, self.after, self.before, self.folders)


def current(root: Path, path: str) -> bytes | None:
    """The file's bytes, or None if it does not exist. No symlink in its path is followed."""
    if _is_behind_a_link(root, path):
        raise EditConflict("it is behind a symbolic link")
    try:
        return read_bytes(on_disk(root, path))
    except FileNotFoundError:
        return None
    except (Unreadable, NotADirectoryError, IsADirectoryError):
        raise EditConflict("it is no longer a page that can be read") from None


def missing_folders(root: Path, path: str) -> list[str]:
    return [f for f in folders_above(path) if f and not on_disk(root, f).exists()]


def with_disk_spelling(root: Path, path: str) -> str:
    """A new page's path, with each existing folder spelled as it is on disk."""
    *folders, page = path.split("/")
    above = ""
    for name in folders:
        if (parent := on_disk(root, above)).joinpath(name).is_dir():
            listed = [item.name for item in parent.iterdir()]
            alike = [name] if name in listed else [n for n in listed if fold(n) == fold(name)]
            if not alike:  # Such as GIT~1, which Windows takes for .git.
                raise EditConflict(f"{name} is a short name for another folder")
            name = alike[0]
        above = join_path(above, name)
    return join_path(above, page)


def write_all(root: Path, writes: Sequence[Write]) -> None:
    """Write every temporary file before renaming any, so that a full disk changes nothing."""
    try:
        for write in writes:
            _stage(root, write)
        for write in writes:
            windows.retry_while_in_use(partial(_swap, root, write))
    finally:
        discard_temp_files(root, writes)
    for folder in {on_disk(root, write.path).parent for write in writes}:
        _sync_folder(folder)


def discard_temp_files(root: Path, writes: Sequence[Write]) -> None:
    """Clean up after writes, restoring any file that Windows moved aside but did not replace."""
    for write in writes:
        target, backup = on_disk(root, write.path), _backup_of(root, write)
        if write.before is not None and os.path.lexists(backup) and not os.path.lexists(target):
            windows.retry_while_in_use(partial(backup.rename, target))
        for leftover in (_temp_file_of(root, write), backup):
            with suppress(OSError):
                leftover.unlink()
        for folder in write.folders:
            with suppress(OSError):  # The folder is not empty.
                on_disk(root, folder).rmdir()


def has_content(root: Path, path: str, content: bytes | None) -> bool:
    try:
        return current(root, path) == content
    except (EditConflict, OSError):
        return False


def _is_behind_a_link(root: Path, path: str) -> bool:
    for step in (*reversed(folders_above(path)[:-1]), path):
        with suppress(FileNotFoundError, NotADirectoryError):
            if is_link(on_disk(root, step).lstat()):
                return True
    return any(folder.is_symlink() for folder in (root, *root.parents))


def _temp_file_of(root: Path, write: Write) -> Path:
    return on_disk(root, write.path).with_name(f".quietwork-{digest(write.path.encode())[:12]}.tmp")


def _backup_of(root: Path, write: Write) -> Path:
    return _temp_file_of(root, write).with_suffix(".old")


def _stage(root: Path, write: Write) -> None:
    target, temp_file = on_disk(root, write.path), _temp_file_of(root, write)
    _backup_of(root, write).unlink(missing_ok=True)  # A leftover backup must never be restored.
    if write.before is not None:
        require_unlocked(target)
    if write.after is None:
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    temp_file.unlink(missing_ok=True)
    mode = 0o666 if write.before is None else 0o600
    with open(temp_file, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as file:
        file.write(write.after)
        file.flush()
        if write.before is not None:
            copy_metadata(target, temp_file)
        sync_to_disk(file.fileno())


def _swap(root: Path, write: Write) -> None:
    # No system can compare and replace in one step, so compare as late as possible.
    if current(root, write.path) != write.before:
        raise EditConflict(f"{write.path} was saved at that very moment")
    target, temp_file = on_disk(root, write.path), _temp_file_of(root, write)
    if write.after is None:
        target.unlink()
    elif sys.platform == "win32" and write.before is not None:
        windows.replace_file(target, temp_file, _backup_of(root, write))
    else:
        temp_file.replace(target)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Windows cannot open a folder, and an undo may have removed it.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync_to_disk(descriptor)
        finally:
            os.close(descriptor)

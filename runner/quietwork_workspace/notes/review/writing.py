"""The only code that writes into a workspace. Each file is replaced in one step, or not at all."""

import os
import shutil
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from quietwork.stores.database.file import sync_to_disk
from quietwork_workspace.notes.index.reading import Unreadable, digest, read_bytes
from quietwork_workspace.notes.index.scanning import folders_above
from quietwork_workspace.notes.markdown.paths import folder_of
from quietwork_workspace.notes.review.edits import Misfit

# Windows replaces no file that is open, and a scanner or a sync client often has it for a moment.
PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8)
_IN_USE = (5, 32, 33)


class Write(NamedTuple):
    path: str
    before: bytes | None
    after: bytes | None
    """None is no file."""
    folders: Sequence[str] = ()
    """Those that exist only for this file, innermost first."""

    def reversed(self) -> "Write":
        return Write(self.path, self.after, self.before, self.folders)


def current(root: Path, path: str) -> bytes | None:
    """The file's bytes, or None if there is none. No symlink is followed on the way."""
    folder = root / folder_of(path)
    if folder.resolve() != folder or (root / path).is_symlink():
        raise Misfit("it is behind a symbolic link")
    try:
        return read_bytes(root / path)
    except FileNotFoundError:
        return None
    except (Unreadable, NotADirectoryError, IsADirectoryError):
        raise Misfit("it is no longer a page that can be read") from None


def missing_folders(root: Path, path: str) -> list[str]:
    return [folder for folder in folders_above(path) if folder and not (root / folder).exists()]


def write_all(root: Path, writes: Sequence[Write]) -> None:
    """Everything that can run out of space comes first, and then only renames are left."""
    try:
        for write in writes:
            _stage(root, write)
        for write in writes:
            _swap(root, write)
    finally:
        discard_drafts(root, writes)
    for folder in {(root / write.path).parent for write in writes}:
        _sync_folder(folder)


def discard_drafts(root: Path, writes: Sequence[Write]) -> None:
    for write in writes:
        with suppress(OSError):
            _draft_of(root, write).unlink()
        for folder in write.folders:
            with suppress(OSError):  # It holds something.
                (root / folder).rmdir()


def holds(root: Path, path: str, content: bytes | None) -> bool:
    try:
        return current(root, path) == content
    except (Misfit, OSError):
        return False


def _draft_of(root: Path, write: Write) -> Path:
    return (root / write.path).with_name(f".quietwork-{digest(write.path.encode())[:12]}.tmp")


def _stage(root: Path, write: Write) -> None:
    if write.after is None:
        return
    target, draft = root / write.path, _draft_of(root, write)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft.unlink(missing_ok=True)
    mode = 0o666 if write.before is None else 0o600
    with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as file:
        file.write(write.after)
        file.flush()
        if write.before is not None:
            if sys.platform != "win32":
                with suppress(PermissionError):
                    os.chown(draft, (status := target.stat()).st_uid, status.st_gid)
            shutil.copystat(target, draft)
            os.utime(draft)
        sync_to_disk(file.fileno())


def _swap(root: Path, write: Write) -> None:
    # No system can compare and replace in one step, so the last look comes as late as it can.
    for pause in (*PAUSES, None):
        try:
            if current(root, write.path) != write.before:
                raise Misfit(f"{write.path} was saved at that very moment")
            if write.after is None:
                (root / write.path).unlink()
            else:
                _draft_of(root, write).replace(root / write.path)
            return
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _IN_USE:
                raise
            if pause is None:
                words = "another program has it open, or it is read-only. Close it there"
                raise PermissionError(error.errno, words) from None
            time.sleep(pause)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Windows cannot open a folder, and an undo may have removed it.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync_to_disk(descriptor)
        finally:
            os.close(descriptor)

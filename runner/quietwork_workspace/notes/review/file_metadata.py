"""Preserves a file's owner, permissions and attributes when a temporary file replaces it."""

import errno
import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path

from quietwork_proto import macos

_ACCESS_LIST = "system.posix_acl_access"


def require_unlocked(file: Path) -> None:
    """Refuse a read-only or locked file.

    A rename would bypass a read-only mode, and a temporary file that copied a lock could not be
    deleted.
    """
    if not file.exists():  # The check just before the rename reports this.
        return
    if sys.platform == "darwin" and macos.is_locked(file):
        raise PermissionError(errno.EPERM, "it is locked")
    if not os.access(file, os.W_OK):
        raise PermissionError(errno.EACCES, "it is read-only, or locked")


def copy_metadata(file: Path, temp_file: Path) -> None:
    """Copy all metadata except the modification time. Windows does this itself when replacing."""
    if sys.platform != "win32":
        status = file.stat()
        # Set them separately, because a member of the group may set the group but not the owner.
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(PermissionError):
                os.chown(temp_file, owner, group)
    if sys.platform == "darwin":
        shutil.copymode(file, temp_file)
        macos.copy_metadata(file, temp_file)
    elif sys.platform != "win32":
        if sys.platform == "linux":
            with suppress(OSError):  # Remove any ACL inherited from the folder.
                os.removexattr(temp_file, _ACCESS_LIST)
        shutil.copystat(file, temp_file)
        os.utime(temp_file)

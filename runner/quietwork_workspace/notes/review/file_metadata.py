"""What a file has besides its bytes, which must outlast its being replaced by a draft."""

import errno
import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path

from quietwork_proto import macos

_ACCESS_LIST = "system.posix_acl_access"


def require_unlocked(file: Path) -> None:
    """A rename would get past a read-only mode, and a draft that got a lock could not go."""
    if not file.exists():  # The last look before the rename tells of that.
        return
    if sys.platform == "darwin" and macos.is_locked(file):
        raise PermissionError(errno.EPERM, "it is locked")
    if not os.access(file, os.W_OK):
        raise PermissionError(errno.EACCES, "it is read-only, or locked")


def copy_metadata(file: Path, temp_file: Path) -> None:
    """All but the time of its last edit. Windows does this itself, as it replaces the file."""
    if sys.platform != "win32":
        status = file.stat()
        # Apart, as a member of its group may set the group and not the owner.
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(PermissionError):
                os.chown(temp_file, owner, group)
    if sys.platform == "darwin":
        shutil.copymode(file, temp_file)
        macos.copy_metadata(file, temp_file)
    elif sys.platform != "win32":
        if sys.platform == "linux":
            with suppress(OSError):  # Its folder may have given it a list that the file has not.
                os.removexattr(temp_file, _ACCESS_LIST)
        shutil.copystat(file, temp_file)
        os.utime(temp_file)

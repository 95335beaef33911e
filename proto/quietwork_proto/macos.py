"""macOS system calls for files: canonical paths, lock flags and metadata. Internal."""

import sys

if sys.platform == "darwin":
    import ctypes
    import errno
    import fcntl
    import os
    import stat
    import struct
    from pathlib import Path

    _LONGEST_PATH = 1024
    _system = ctypes.CDLL(None, use_errno=True)

    def canonical_spelling(path: Path) -> Path:
        """A folder's path in the disk's case and Unicode form; unchanged if it can't be opened."""
        try:
            descriptor = os.open(path, os.O_EVTONLY | os.O_DIRECTORY)
        except OSError:
            return path
        try:
            spelling = fcntl.fcntl(descriptor, fcntl.F_GETPATH, bytes(_LONGEST_PATH))
        finally:
            os.close(descriptor)
        return Path(os.fsdecode(spelling.partition(b"\0")[0]))

    def is_locked(path: Path) -> bool:
        """Whether a flag, such as Finder's lock, or an access list forbids replacing a file."""
        locks = stat.UF_IMMUTABLE | stat.SF_IMMUTABLE | stat.UF_APPEND | stat.SF_APPEND
        delete_ok = 1 << 12
        return bool(path.stat().st_flags & locks) or not os.access(path, delete_ok)

    def copy_metadata(source: Path, target: Path) -> None:
        """Copy the creation date, access list and extended attributes, such as Finder's tags."""
        status, old, new = source.stat(), os.fsencode(source), os.fsencode(target)
        # Other flags, such as compression, describe the old contents, and must not be copied.
        if flags := status.st_flags & (stat.UF_HIDDEN | stat.UF_NODUMP):
            os.chflags(target, flags)
        bitmap_count, creation_time = 5, 0x200
        wanted = struct.pack("2H5I", bitmap_count, 0, creation_time, 0, 0, 0, 0)  # struct attrlist
        created = struct.pack("2l", *divmod(int(status.st_birthtime * 1e9), 10**9))
        _check(_system.setattrlist(new, wanted, created, ctypes.c_size_t(len(created)), 0))
        access_list, extended_attributes = 1, 4
        _check(_system.copyfile(old, new, None, access_list | extended_attributes))

    def _check(result: int) -> None:
        """Raise for a failed call, unless the file system does not support that metadata."""
        if result < 0 and (code := ctypes.get_errno()) not in (errno.ENOTSUP, errno.EINVAL):
            raise OSError(code, os.strerror(code))

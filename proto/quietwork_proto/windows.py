"""Windows support: files that are in use, file permissions, consoles and job objects. Internal."""

import sys
import time
from collections.abc import Callable, Collection
from typing import TypeVar

T = TypeVar("T")

# The error codes for a file that another program has open.
IN_USE_CODES = (32, 33)
# A rename onto such a file reports only "access denied" (5). `ReplaceFileW` has two more codes for
# it, and after either of them both files are unchanged.
IN_USE_OR_DENIED_CODES = (5, *IN_USE_CODES, 1175, 1176)
# In seconds. A virus scanner or a sync client often keeps a file open for a moment.
RETRY_DELAYS = (0.05, 0.1, 0.2, 0.4, 0.8)

# A console program that is started without this flag, by a program with no console, opens a window.
NO_WINDOW = 0x0800_0000 if sys.platform == "win32" else 0


class InUse(PermissionError):
    """Another program has the file open, and did not close it before the retries ran out."""


def retry_while_in_use(act: Callable[[], T], codes: Collection[int] = IN_USE_OR_DENIED_CODES) -> T:
    """Call `act`, and retry briefly while a file is in use. Only Windows reports that error."""
    delays = iter(RETRY_DELAYS)
    while True:
        try:
            return act()
        except OSError as error:
            if getattr(error, "winerror", None) not in codes:
                raise
            if (delay := next(delays, None)) is None:
                raise InUse(error.errno, "another program has it open. Close it there") from None
        time.sleep(delay)


if sys.platform == "win32":
    import ctypes
    import msvcrt
    import os
    import struct
    from contextlib import ExitStack
    from ctypes import byref, c_void_p, wintypes
    from pathlib import Path

    _NO_PERMISSIONS_KEPT = (1, 50)  # What a FAT disk may answer.
    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    _security = ctypes.WinDLL("advapi32", use_last_error=True)
    _kernel.CreateFileW.restype = _kernel.CreateJobObjectW.restype = c_void_p
    _kernel.OpenProcess.restype = c_void_p

    def _checked(result: T) -> T:
        if not result or result == c_void_p(-1).value:
            raise ctypes.WinError(ctypes.get_last_error())
        return result

    def open_shared(path: str) -> int:
        """Open a file for reading. Unlike `open`, this lets others move or delete the file."""
        read, share_all, existing, folders_too = wintypes.DWORD(0x8000_0000), 7, 3, 0x0200_0000
        handle = _kernel.CreateFileW(path, read, share_all, None, existing, folders_too, None)
        return msvcrt.open_osfhandle(_checked(handle), os.O_RDONLY | os.O_NOINHERIT)

    def replace_file(target: Path, draft: Path, backup: Path) -> None:
        """Replace `target` with `draft`, keeping its creation date, access list and streams.

        This is not atomic: for a moment, the old contents exist only as `backup`.
        """
        ignore_merge_errors = 2  # Not every disk has access lists or streams.
        names = map(str, (target, draft, backup))
        _checked(_kernel.ReplaceFileW(*names, ignore_merge_errors, None, None))

    def has_console() -> bool:
        return bool(_kernel.GetConsoleProcessList(byref(wintypes.DWORD()), 1))

    def kill_when_this_process_exits(pid: int) -> None:
        """Have Windows kill that process, but not its children, when this process exits."""
        kill_on_close, children_break_away, extended_limits = 0x2000, 0x1000, 9
        # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, with nothing set but its flags.
        limits = struct.pack("2qI2NINII6Q4N", 0, 0, kill_on_close | children_break_away, *[0] * 16)
        job = c_void_p(_checked(_kernel.CreateJobObjectW(None, None)))  # Only our exit closes it.
        _checked(_kernel.SetInformationJobObject(job, extended_limits, limits, len(limits)))
        set_quota_and_terminate = 0x0101
        process = c_void_p(_checked(_kernel.OpenProcess(set_quota_and_terminate, False, pid)))
        try:
            _checked(_kernel.AssignProcessToJobObject(job, process))
        finally:
            _kernel.CloseHandle(process)

    def restrict_to_current_user(path: Path) -> None:
        """Give only this user and SYSTEM access to the path and its contents. `chmod` cannot."""
        user, inherited = _this_user(), "OICI" if path.is_dir() else ""
        rules = f"O:{user}D:P(A;{inherited};FA;;;{user})(A;{inherited};FA;;;SY)"
        descriptor = c_void_p()
        parse = _security.ConvertStringSecurityDescriptorToSecurityDescriptorW
        _checked(parse(rules, 1, byref(descriptor), None))
        try:
            # Set the access list first, as it grants the right to take ownership. Then take
            # ownership, as another owner could change the list back.
            access_list, owner = 4, 1
            for part in (access_list, owner):
                done = _security.SetFileSecurityW(str(path), part, descriptor)
                if ctypes.get_last_error() not in _NO_PERMISSIONS_KEPT:
                    _checked(done)
        finally:
            _kernel.LocalFree(descriptor)

    def _this_user() -> str:
        this_process, query, token_user = c_void_p(-1), 8, 1
        token, text, found = c_void_p(), wintypes.LPWSTR(), (c_void_p * 64)()
        with ExitStack() as stack:
            _checked(_security.OpenProcessToken(this_process, query, byref(token)))
            stack.callback(_kernel.CloseHandle, token)
            size, used = ctypes.sizeof(found), byref(wintypes.DWORD())
            _checked(_security.GetTokenInformation(token, token_user, found, size, used))
            _checked(_security.ConvertSidToStringSidW(c_void_p(found[0]), byref(text)))
            stack.callback(_kernel.LocalFree, text)
            return str(text.value)

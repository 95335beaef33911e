"""What Windows does in its own way. Internal."""

import sys
import time
from collections.abc import Callable, Collection
from typing import TypeVar

T = TypeVar("T")

# Windows' codes for a file that another program has open. A rename onto one says only "denied".
IN_USE_CODES = (32, 33)
# `ReplaceFileW` has two codes of its own for that, after which both files are as they were.
IN_USE_OR_DENIED_CODES = (5, *IN_USE_CODES, 1175, 1176)
# A scanner or a sync client often has a file for a moment.
RETRY_DELAYS = (0.05, 0.1, 0.2, 0.4, 0.8)

# A console program that is started without this flag, by a program with no console, opens a window.
NO_WINDOW = 0x0800_0000 if sys.platform == "win32" else 0


class InUse(PermissionError):
    """Another program has the file open, and has not let go of it in time."""


def retry_while_in_use(act: Callable[[], T], codes: Collection[int] = IN_USE_OR_DENIED_CODES) -> T:
    """Try again for a while, as long as the file is in use. Other systems never say that it is."""
    pauses = iter(RETRY_DELAYS)
    while True:
        try:
            return act()
        except OSError as error:
            if getattr(error, "winerror", None) not in codes:
                raise
            if (pause := next(pauses, None)) is None:
                raise InUse(error.errno, "another program has it open. Close it there") from None
        time.sleep(pause)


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
        """A descriptor to read from. Unlike Python's, it lets others move or delete the file."""
        read, share_all, existing, folders_too = wintypes.DWORD(0x8000_0000), 7, 3, 0x0200_0000
        handle = _kernel.CreateFileW(path, read, share_all, None, existing, folders_too, None)
        return msvcrt.open_osfhandle(_checked(handle), os.O_RDONLY | os.O_NOINHERIT)

    def replace_file(target: Path, draft: Path, backup: Path) -> None:
        """Keep its creation date, access list and streams. For a moment, only `backup` holds it."""
        ignore_merge_errors = 2  # Not every disk has access lists or streams.
        names = map(str, (target, draft, backup))
        _checked(_kernel.ReplaceFileW(*names, ignore_merge_errors, None, None))

    def has_console() -> bool:
        return bool(_kernel.GetConsoleProcessList(byref(wintypes.DWORD()), 1))

    def kill_when_this_process_exits(pid: int) -> None:
        """Have Windows end that process when this one ends. What it starts is left alone."""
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
        """Let only this user and the system at it, and at what is put in it. Modes do nothing."""
        user, inherited = _this_user(), "OICI" if path.is_dir() else ""
        rules = f"O:{user}D:P(A;{inherited};FA;;;{user})(A;{inherited};FA;;;SY)"
        descriptor = c_void_p()
        parse = _security.ConvertStringSecurityDescriptorToSecurityDescriptorW
        _checked(parse(rules, 1, byref(descriptor), None))
        try:
            # The list first: it gives the right to become the owner, who could change it back.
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

"""A worker process and its descendants, which are killed together and when the app exits."""

import os
import signal
import subprocess
import sys
import threading
import weakref
from contextlib import suppress
from typing import IO

import psutil

WORKER = "quietwork.processes.worker"
_BOOT = f"import sys; sys.path[:] = sys.argv[1:]; from {WORKER} import main; main()"


def _command() -> list[str]:
    if getattr(sys, "frozen", False):  # The PyInstaller runtime hook recognizes these arguments.
        return [sys.executable, "-P", "-m", WORKER]
    return [sys.executable, "-P", "-c", _BOOT, *map(str, sys.path)]


def _standard_error() -> int | None:
    """Inherit the app's standard error if it has one. Otherwise use the null device.

    Without that, Windows would give the worker a broken pipe.
    """
    try:
        os.fstat(2)
    except OSError:
        return subprocess.DEVNULL
    # If the app started without standard error, descriptor 2 may now be some other file.
    return subprocess.DEVNULL if sys.__stderr__ is None else None


def kill_descendants(pid: int) -> None:
    """Kill all descendants of a process, including those that have left its process group."""
    with suppress(psutil.Error):
        for process in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                process.kill()


def describe_exit(status: int) -> str:
    if status < 0:
        with suppress(ValueError):
            return f"was killed by {signal.Signals(-status).name}"
        return f"was killed by signal {-status}"
    if status >= 0xC000_0000:
        return f"crashed with {_CRASHES.get(status, 'exception')} 0x{status:X}"
    return f"exited with status {status}"


_CRASHES = {0xC000_0005: "access violation", 0xC000_00FD: "stack overflow", 0xC000_0409: "abort"}

if sys.platform == "win32":
    import ctypes
    import struct

    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    _kernel.CreateJobObjectW.restype = _kernel.OpenProcess.restype = ctypes.c_void_p

    class ProcessGroup:
        """A Windows job object, whose processes die when its handle closes. Every method blocks."""

        def __init__(self) -> None:
            self._lock = threading.Lock()
            self._job: ctypes.c_void_p | None = ctypes.c_void_p(
                _kernel.CreateJobObjectW(None, None)
            )
            # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, with the flag KILL_ON_JOB_CLOSE.
            limits = struct.pack("2qI2NINII6Q4N", 0, 0, 0x2000, *[0] * 16)
            if not _kernel.SetInformationJobObject(self._job, 9, limits, len(limits)):
                raise ctypes.WinError(ctypes.get_last_error())
            self.process = subprocess.Popen(
                _command(),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=_standard_error(),
                creationflags=subprocess.BELOW_NORMAL_PRIORITY_CLASS | subprocess.CREATE_NO_WINDOW,
            )

        def adopt(self, pid: int) -> None:
            """Add the worker to the job.

            In a virtual environment, `process` is only its launcher.
            """
            set_quota_and_terminate = 0x0101
            handle = ctypes.c_void_p(_kernel.OpenProcess(set_quota_and_terminate, False, pid))
            with self._lock:
                _kernel.AssignProcessToJobObject(self._job, handle)
            _kernel.CloseHandle(handle)

        def kill(self) -> None:
            with self._lock:
                if self._job is not None:
                    _kernel.TerminateJobObject(self._job, 1)
                    _kernel.CloseHandle(self._job)
                    self._job = None
                self.process.kill()

        def wait(self) -> int:
            status = self.process.wait()
            self.kill()
            return status

else:
    # A worker kills its own group when the app exits, but cannot if the task function never
    # releases the GIL. So a shell in the same group also watches a pipe from the app.
    _WATCHDOG = ("/bin/sh", "-c", "read _; command -p sleep 1; kill -9 0")
    _host_pipes: "weakref.WeakSet[IO[bytes]]" = weakref.WeakSet()

    def _close_host_pipes() -> None:
        """Detach a fork of the app from the pipes, which it would otherwise keep open."""
        for pipe in _host_pipes:
            if not pipe.closed:
                devnull = os.open(os.devnull, os.O_WRONLY)
                os.dup2(devnull, pipe.fileno(), inheritable=False)
                os.close(devnull)

    os.register_at_fork(after_in_child=_close_host_pipes)

    class ProcessGroup:
        """A POSIX process group, which the terminal's Ctrl-C does not reach.

        Every method blocks.
        """

        def __init__(self) -> None:
            self._lock, self._ended = threading.Lock(), False
            pipe, devnull = subprocess.PIPE, subprocess.DEVNULL
            self.process = subprocess.Popen(
                _command(), stdin=pipe, stdout=pipe, stderr=_standard_error(), process_group=0
            )
            try:
                self._watchdog = subprocess.Popen(
                    _WATCHDOG,
                    stdin=pipe,
                    stdout=devnull,
                    stderr=devnull,
                    env={},
                    process_group=self.process.pid,
                )
            except OSError:
                with self.process:
                    self.process.kill()
                raise
            _host_pipes.update(filter(None, (self.process.stdin, self._watchdog.stdin)))
            with suppress(OSError):
                priority = min(19, os.getpriority(os.PRIO_PROCESS, 0) + 10)
                os.setpriority(os.PRIO_PGRP, self.process.pid, priority)

        def adopt(self, pid: int) -> None:
            """Do nothing: the worker is already in its group."""

        def kill(self) -> None:
            with self._lock:
                if not self._ended:  # The group's id cannot be reused until the watchdog is reaped.
                    self._ended = True
                    kill_descendants(self.process.pid)
                    with suppress(OSError):
                        os.killpg(self.process.pid, signal.SIGKILL)

        def wait(self) -> int:
            status = self.process.wait()
            self.kill()
            with self._watchdog:
                return status

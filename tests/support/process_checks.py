"""Assertions about child processes: that they have exited, and that they have a low priority."""

from contextlib import suppress

import psutil

from support.skips import WINDOWS, WINE


def assert_gone(processes, seconds=30):
    """Wait for the processes to exit.

    A zombie counts as exited, because in a container nothing may reap it.
    """
    for _ in range(seconds * 10):
        processes = [p for p in psutil.wait_procs(processes, timeout=0.1)[1] if _alive(p)]
        if not processes:
            return
    raise AssertionError(f"still running: {[p.cmdline() for p in processes]}")


def assert_low_priority(process):
    if not WINDOWS:
        assert process.nice() > psutil.Process().nice()
    elif not WINE:  # Wine ignores the priority class that a process is started with.
        assert process.nice() == psutil.BELOW_NORMAL_PRIORITY_CLASS


def _alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False

"""Processes that must not outlive their host."""

from contextlib import suppress

import psutil


def assert_gone(processes, seconds=30):
    """An orphan that has exited stays a zombie where nothing reaps it, as in a container."""
    for _ in range(seconds * 10):
        processes = [p for p in psutil.wait_procs(processes, timeout=0.1)[1] if _alive(p)]
        if not processes:
            return
    raise AssertionError(f"still running: {[p.cmdline() for p in processes]}")


def _alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False

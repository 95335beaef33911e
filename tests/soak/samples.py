"""Samples a runtime's resource use, and detects growth."""

import sqlite3
from contextlib import closing, suppress
from statistics import median

import psutil

from support.skips import WINDOWS

# How far each figure may rise: a fixed amount, plus a fraction of its first value.
TOLERANCES = {
    "memory MB": (1, 0.02),
    "children MB": (2, 0.03),
    "threads": (1, 0),
    "descriptors": (1, 0),
    "state kB": (100, 0.02),
}
ROW_TOLERANCE = (35, 0.05)  # The full-text index varies by this many rows between merges.
# Logs grow until they are rotated: the runtime's three files, and two for each child.
MAX_LOG_KB = 3 * 2000 + 4 * 1100
COLUMNS = [*TOLERANCES, "logs kB"]


def take(pid, state):
    runtime, sizes = psutil.Process(pid), {"state kB": 0, "logs kB": 0}
    for file in state.rglob("*"):
        with suppress(FileNotFoundError):
            sizes["logs kB" if ".log" in file.suffixes else "state kB"] += file.stat().st_size / 1e3
    return {
        "memory MB": _megabytes(runtime),
        "children MB": sum(map(_megabytes, runtime.children(recursive=True))),
        "threads": runtime.num_threads(),
        "descriptors": runtime.num_handles() if WINDOWS else runtime.num_fds(),
        **sizes,
        **{name: rows for file in state.glob("*.db") for name, rows in _rows(file)},
    }


def growth(samples):
    """Describe each figure whose median grew between the first and last thirds of the samples."""
    third, found = max(1, len(samples) // 3), []
    for name in samples[-1]:
        first, last = (
            median(sample.get(name, 0) for sample in part)
            for part in (samples[:third], samples[-third:])
        )
        amount, share = TOLERANCES.get(name, ROW_TOLERANCE)
        if last > (MAX_LOG_KB if name == "logs kB" else first + amount + share * first):
            found.append(f"{name} grew from {first:,.0f} to {last:,.0f}")
    return found


def _megabytes(process):
    """Without mapped files, whose pages the system may take back, and so hide a rise."""
    with suppress(psutil.NoSuchProcess):
        memory = process.memory_info()
        return (memory.rss - getattr(memory, "shared", 0)) / 1e6
    return 0


def _rows(file):
    """A table that leaks shows here long before it does in the size of its file."""
    with closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True)) as db:
        tables = "SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage"
        for (table,) in db.execute(tables).fetchall():
            (rows,) = db.execute(f"SELECT count(*) FROM {table}").fetchone()
            yield f"rows of {table} in {file.name}", rows

"""What a runtime holds, and whether that has stayed flat."""

import sqlite3
from contextlib import closing, suppress
from statistics import median

import psutil

from support.skips import WINDOWS

# How far each may rise: an amount, and a share of where it began.
SLACK = {
    "memory MB": (1, 0.02),
    "children MB": (2, 0.03),
    "threads": (1, 0),
    "descriptors": (1, 0),
    "state kB": (100, 0.02),
}
SLACK_OF_ROWS = (35, 0.05)  # The word index swings by as many between its merges.
# Logs grow until they are rotated: the runtime's three files, and two for each child.
MOST_LOG_KB = 3 * 2000 + 4 * 1100
COLUMNS = [*SLACK, "logs kB"]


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
    """In words, what has grown from the first third of them to the last. A spike has not."""
    third, found = max(1, len(samples) // 3), []
    for name in samples[-1]:
        first, last = (
            median(sample.get(name, 0) for sample in part)
            for part in (samples[:third], samples[-third:])
        )
        amount, share = SLACK.get(name, SLACK_OF_ROWS)
        if last > (MOST_LOG_KB if name == "logs kB" else first + amount + share * first):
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

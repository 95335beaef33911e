"""Ways to damage a database file. Each returns the file's new bytes."""

import random
import sqlite3
from contextlib import closing


def overwrite(path, data):
    path.write_bytes(data)
    return data


def zero_table(path, name):
    with closing(sqlite3.connect(path)) as db:
        (page,) = db.execute(
            "SELECT rootpage FROM sqlite_master WHERE name = ?", (name,)
        ).fetchone()
    data = path.read_bytes()
    return overwrite(path, data[: (page - 1) * 4096] + bytes(4096) + data[page * 4096 :])


DAMAGE = {
    "garbage": lambda path, _: overwrite(path, random.Random(1).randbytes(20_000)),
    "truncated": lambda path, _: overwrite(path, path.read_bytes()[:6000]),
    "emptied": lambda path, _: overwrite(path, b""),
    "zeroed": zero_table,
}

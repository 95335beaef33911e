"""Reads and writes `grants.json`, a second copy of the grants and approvals in the database.

A repair may restore an older copy of the database, with permissions that the user has since
withdrawn. This file is written before each change is committed, so any permission that it lacks has
been withdrawn. The file is only ever used to take a permission away.
"""

import json
import os
from pathlib import Path
from typing import NamedTuple

from quietwork.extension import sync_to_disk

NAME = "grants.json"


class GrantSnapshot(NamedTuple):
    grants: dict[str, str]
    approvals: set[tuple[str, str]]
    """The category and the permission key of each question that was answered with `always`."""


def read(state: Path) -> GrantSnapshot | None:
    """Return None if there is no file. Raise `ValueError` if the file is damaged."""
    try:
        stored = json.loads((state / NAME).read_bytes())
        return GrantSnapshot(
            dict(stored["grants"]), {(name, need) for name, need in stored["approvals"]}
        )
    except FileNotFoundError:
        return None
    except (OSError, LookupError, TypeError) as error:
        raise ValueError(error) from error


def write(state: Path, snapshot: GrantSnapshot) -> None:
    temp_file = state / f"{NAME}.new"
    with open(temp_file, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(
            json.dumps({**snapshot._asdict(), "approvals": sorted(snapshot.approvals)}).encode()
        )
        file.flush()
        sync_to_disk(file.fileno())
    temp_file.replace(state / NAME)


def mark_unknown(state: Path) -> None:
    """Create an empty file if there is none. It reads as damaged, so every category asks again."""
    (state / NAME).touch(0o600)

"""`grants.json`: the grants and approvals as they last were, beside the database that has them.

A repair may take the database back to an older copy. This file is written before each change is
committed, so whatever it lacks has been withdrawn. It can only ever take a permission away.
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
    """Each category and need that was answered with `always`."""


def read(state: Path) -> GrantSnapshot | None:
    """None if there is none. Raises `ValueError` for one that is damaged."""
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
    """Where there is none, leave an empty one. It reads as damaged, so everything is asked for."""
    (state / NAME).touch(0o600)

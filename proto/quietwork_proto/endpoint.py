"""Where a runtime listens, as `quietwork serve` prints it and as its state folder records it."""

import json
import os
import sys
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

from quietwork_proto import windows

PROTOCOL = 1
FILE_NAME = "endpoint.json"
# Seconds within which a runtime notices that its socket was deleted, and makes it again.
SOCKET_CHECK_SECONDS = 2.0


@dataclass(frozen=True)
class Endpoint:
    address: str
    token_file: str
    pid: int
    protocol: int = PROTOCOL

    @classmethod
    def from_json(cls, line: str | bytes) -> Self:
        """From the line that `quietwork serve` prints."""
        fields = json.loads(line)
        return cls(fields["address"], fields["token_file"], fields["pid"], fields["protocol"])

    def to_json(self) -> str:
        return json.dumps(asdict(self))


def find_endpoint(root: str | os.PathLike[str]) -> Endpoint | None:
    """The runtime that is serving this folder, if any. Only a call can show that it answers."""
    endpoint, brief = read_endpoint(root)
    return None if brief else endpoint


def read_endpoint(root: str | os.PathLike[str]) -> tuple[Endpoint | None, bool]:
    """Any runtime that has the folder open, and whether it is there for one command only."""
    import psutil

    from quietwork_proto.paths import state_dir

    try:
        text = (path := state_dir(root) / FILE_NAME).read_bytes()
        endpoint, fields = Endpoint.from_json(text), json.loads(text)
        # A runtime that was killed leaves its file behind.
        process = psutil.Process(endpoint.pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None, False
        # Windows soon gives its id to another process. Some disks keep times to 2 s.
        if sys.platform == "win32" and process.create_time() > path.stat().st_mtime + 2:
            return None, False
    except (OSError, ValueError, LookupError, TypeError, psutil.Error):
        return None, False
    if not (brief := bool(fields.get("brief"))):
        wait_for_socket(endpoint.address)
    return endpoint, brief


def socket_is_missing(address: str) -> bool:
    kind, _, path = address.partition(":")
    return kind == "unix" and not os.path.lexists(path)


def wait_for_socket(address: str) -> None:
    """If it has been deleted, give its runtime the time to make it again."""
    deadline = time.monotonic() + 2 * SOCKET_CHECK_SECONDS
    while socket_is_missing(address) and time.monotonic() < deadline:
        time.sleep(0.02)


def write_private(path: Path, text: str) -> None:
    """Replace the file in one step, with one that only this user can read."""
    draft = path.with_name(f"{path.name}.new")
    draft.unlink(missing_ok=True)
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        if sys.platform == "win32":
            windows.restrict_to_current_user(draft)
        file.write(text)
    windows.retry_while_in_use(lambda: draft.replace(path))  # A client may be reading the last one.

"""Finding a running runtime: its address, token file and process id.

`quietwork serve` prints the endpoint, and also records it in the workspace's state folder.
"""

import json
import os
import sys
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal, Self

from quietwork_proto import windows

PROTOCOL = 1
FILE_NAME = "endpoint.json"
# A runtime checks this often whether its socket file was deleted, and creates it again if so.
SOCKET_CHECK_SECONDS = 2.0

Mode = Literal["serving", "brief", "background"]
"""A brief runtime exits with the CLI command that opened it, and a background one when it is idle.
So hosts attach only to one that is serving."""


@dataclass(frozen=True)
class Endpoint:
    address: str
    token_file: str
    pid: int
    protocol: int = PROTOCOL

    @classmethod
    def from_json(cls, line: str | bytes) -> Self:
        """Parse the line that `quietwork serve` prints."""
        fields = json.loads(line)
        return cls(fields["address"], fields["token_file"], fields["pid"], fields["protocol"])

    def to_json(self) -> str:
        return json.dumps(asdict(self))


def find_endpoint(root: str | os.PathLike[str]) -> Endpoint | None:
    """The runtime that is serving this folder, if any. It is not checked for responding."""
    endpoint, mode = read_endpoint(root)
    return endpoint if mode == "serving" else None


def read_endpoint(root: str | os.PathLike[str]) -> tuple[Endpoint | None, Mode | None]:
    """The runtime that has the folder open, if any, and its mode."""
    import psutil

    from quietwork_proto.paths import state_dir

    try:
        text = (path := state_dir(root) / FILE_NAME).read_bytes()
        endpoint, fields = Endpoint.from_json(text), json.loads(text)
        # A runtime that was killed leaves its file behind.
        process = psutil.Process(endpoint.pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None, None
        # Windows reuses process ids quickly, so a process newer than the file is not its runtime.
        # Some file systems round modification times to 2 s.
        if sys.platform == "win32" and process.create_time() > path.stat().st_mtime + 2:
            return None, None
    except (OSError, ValueError, LookupError, TypeError, psutil.Error):
        return None, None
    if fields.get("brief"):
        return endpoint, "background" if fields.get("background") else "brief"
    wait_for_socket(endpoint.address)
    return endpoint, "serving"


def socket_is_missing(address: str) -> bool:
    kind, _, path = address.partition(":")
    return kind == "unix" and not os.path.lexists(path)


def wait_for_socket(address: str) -> None:
    """If the socket file has been deleted, give the runtime time to create it again."""
    deadline = time.monotonic() + 2 * SOCKET_CHECK_SECONDS
    while socket_is_missing(address) and time.monotonic() < deadline:
        time.sleep(0.02)


def write_private(path: Path, text: str) -> None:
    """Replace the file atomically, with one that only this user can read."""
    draft = path.with_name(f"{path.name}.new")
    draft.unlink(missing_ok=True)
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        if sys.platform == "win32":
            windows.restrict_to_current_user(draft)
        file.write(text)
    # A client may be reading the previous file.
    windows.retry_while_in_use(lambda: draft.replace(path))

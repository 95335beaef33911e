"""What is registered with a scheduler, and what each scheduler's back end has to do."""

import subprocess
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from quietwork.errors import QuietworkError

# Real seconds.
TOOL_TIMEOUT = 30


@dataclass(frozen=True)
class Job:
    """A scheduler runs `script`, and never the app's command.

    So an app that has moved needs only a new script, and an app that is gone causes no error.
    """

    id: str
    script: Path
    minutes: int
    """The interval. It divides an hour, or it is a number of hours that divides a day."""

    @property
    def minutes_of_hour(self) -> range:
        """Each app has its own offset, so that they do not all start on the hour."""
        step = min(self.minutes, 60)
        return range(zlib.crc32(self.id.encode()) % step, 60, step)

    @property
    def hours_of_day(self) -> range:
        """They include noon, when a computer is more likely to be on than at midnight."""
        step = max(self.minutes // 60, 1)
        return range(12 % step, 24, step)


class Backend(Protocol):
    name: str

    def is_available(self) -> bool: ...

    def is_registered(self, job: Job) -> bool: ...

    def register(self, job: Job) -> None:
        """Replace any earlier registration of this id."""

    def unregister(self, job: Job) -> None:
        """Do nothing if it is not registered."""


def run_tool(
    *command: str | Path, stdin: bytes = b"", check: bool = True
) -> subprocess.CompletedProcess[bytes]:
    """Run one of the scheduler's own commands. With `check`, a failure is an error."""
    no_window = getattr(subprocess, "CREATE_NO_WINDOW", 0)
    try:
        done = subprocess.run(
            command, input=stdin, capture_output=True, timeout=TOOL_TIMEOUT, creationflags=no_window
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise QuietworkError(f"`{command[0]}` cannot be run: {error}") from None
    if check and done.returncode:
        raise failure_of(done)
    return done


def failure_of(done: subprocess.CompletedProcess[bytes]) -> QuietworkError:
    reason = (done.stderr or done.stdout).decode(errors="replace").strip()
    return QuietworkError(f"`{done.args[0]}` failed: {reason or f'status {done.returncode}'}")


def write_if_changed(path: Path, content: bytes) -> bool:
    """Replace the file atomically. Return False if it has this content already."""
    if path.exists() and path.read_bytes() == content:
        return False
    path.parent.mkdir(parents=True, exist_ok=True)
    (draft := path.with_name(f".{path.name}.new")).write_bytes(content)
    draft.replace(path)
    return True

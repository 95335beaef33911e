"""`Background`, which launches an app at intervals while it is closed."""

import json
import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from quietwork.background.job import Backend, Job, write_if_changed
from quietwork.background.scripts import LAST_RUN, OUTPUT, shell_script, windows_script
from quietwork.durations import Duration, parse_duration
from quietwork.errors import InvalidInput, QuietworkError

_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}")
# What every scheduler can express as times of day.
_INTERVALS = {m for m in range(1, 61) if 60 % m == 0} | {
    60 * h for h in range(1, 25) if 24 % h == 0
}
_RECORD = "job.json"


@dataclass(frozen=True, slots=True, kw_only=True)
class BackgroundStatus:
    enabled: bool
    scheduler: str | None
    """`systemd`, `cron`, `launchd` or `Task Scheduler`, if it is enabled."""
    command: tuple[str, ...]
    """What is registered. It differs from today's command if the app has moved since `enable`."""
    command_exists: bool
    """Whether the program and its working directory are there. If not, no launch does anything."""
    every: timedelta
    """The registered interval."""
    last_run: datetime | None
    output: Path | None
    """The file that has what the last launch printed. Windows keeps none."""


class Background:
    """Registers a command with the system's scheduler, for this user. The methods block.

    `id` names the app, as in `com.example.jotter`. The command should call `run_until_idle`.
    """

    def __init__(
        self, id: str, command: Sequence[str | os.PathLike[str]], *, every: Duration = "15m"
    ) -> None:
        if not (isinstance(id, str) and _ID.fullmatch(id)):
            raise InvalidInput(f'id: expected a name such as "com.example.jotter", got {id!r}')
        is_list = isinstance(command, Sequence) and not isinstance(command, str) and command
        if not (is_list and all(isinstance(part, str | os.PathLike) for part in command)):
            raise InvalidInput(f"command: expected a program and its arguments, got {command!r}")
        if (minutes := parse_duration(every, "every").total_seconds() / 60) not in _INTERVALS:
            raise InvalidInput(
                "every: expected minutes that divide an hour, or hours that divide a day, such as"
                f' "15m" or "6h", got {every!r}. Each task\'s own schedule says when it is due.'
            )
        self._id, self._minutes = id, int(minutes)
        self._command = [os.fspath(part) for part in command]

    def enable(self) -> None:
        """Launch the command at login and at the interval, in today's working directory.

        Call it again after an update or a move. If nothing has changed, it changes nothing.
        """
        if "FLATPAK_ID" in os.environ:
            raise QuietworkError("a Flatpak app cannot reach the system's scheduler.")
        job, command, directory = self._job(), self._lasting_command(), Path.cwd()
        if "\n" in str(job.script):
            raise InvalidInput(f"no scheduler can run {job.script!r}, as its path has a line break")
        if (backend := next((it for it in _backends() if it.is_available()), None)) is None:
            raise QuietworkError(
                "this system has no systemd user session, and no cron. Install one."
            )
        folder, is_windows = job.script.parent, sys.platform == "win32"
        script = (windows_script if is_windows else shell_script)(command, directory, folder)
        with _changing(folder):
            was_enabled = folder.exists()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_if_changed(job.script, script)
            record = {"directory": str(directory), "command": command, "minutes": job.minutes}
            write_if_changed(folder / _RECORD, json.dumps(record).encode())
            try:
                backend.register(job)
            except QuietworkError:
                if not was_enabled:
                    with suppress(QuietworkError):
                        backend.unregister(job)
                    shutil.rmtree(folder)
                raise
            for other in self._registered_with(job):
                if other.name != backend.name:
                    other.unregister(job)

    def disable(self) -> None:
        """Remove the job and its files. It does nothing if there are none."""
        job = self._job()
        with _changing(folder := job.script.parent):
            for backend in _backends():
                backend.unregister(job)
            with suppress(FileNotFoundError):
                shutil.rmtree(folder)

    def status(self) -> BackgroundStatus:
        job = self._job()
        folder, last_run = job.script.parent, None
        scheduler = next((backend.name for backend in self._registered_with(job)), None)
        record: dict[str, Any] = {
            "directory": ".",
            "command": self._command,
            "minutes": job.minutes,
        }
        with suppress(FileNotFoundError):
            record = json.loads((folder / _RECORD).read_bytes())
        directory, command = Path(record["directory"]), record["command"]
        with suppress(FileNotFoundError):
            last_run = datetime.fromtimestamp((folder / LAST_RUN).stat().st_mtime, UTC)
        is_enabled = scheduler is not None and job.script.exists()
        return BackgroundStatus(
            enabled=is_enabled,
            scheduler=scheduler if is_enabled else None,
            command=tuple(command),
            command_exists=directory.is_dir() and shutil.which(command[0]) is not None,
            every=timedelta(minutes=record["minutes"]),
            last_run=last_run,
            output=folder / OUTPUT if (folder / OUTPUT).exists() else None,
        )

    def _job(self) -> Job:
        import platformdirs

        folder = platformdirs.user_state_path("quietwork-background", appauthor=False) / self._id
        name = "launch.js" if sys.platform == "win32" else "launch.sh"
        return Job(self._id, folder / name, self._minutes)

    def _registered_with(self, job: Job) -> Iterator[Backend]:
        return (backend for backend in _backends() if backend.is_registered(job))

    def _lasting_command(self) -> list[str]:
        """With the program's full path. Links stay, or a Python would lose its environment."""
        program, *arguments = self._command
        if (found := shutil.which(program)) is None:
            raise InvalidInput(f'command: there is no program "{program}"')
        path = Path(found).absolute()
        # An AppImage is mounted in another folder each time that it runs.
        if (image := os.environ.get("APPIMAGE")) and (mount := os.environ.get("APPDIR")):
            path = Path(image) if path.is_relative_to(mount) else path
        return [str(path), *arguments]


def _backends() -> list[Backend]:
    """This system's, in order of preference."""
    from quietwork.background import cron, launchd, systemd, task_scheduler

    if sys.platform == "win32":
        return [task_scheduler.TaskScheduler()]
    return [launchd.Launchd()] if sys.platform == "darwin" else [systemd.Systemd(), cron.Cron()]


@contextmanager
def _changing(folder: Path) -> Iterator[None]:
    """One app at a time, as two that rewrite the crontab together would lose a line."""
    try:
        if sys.platform == "win32":
            yield
            return
        import fcntl

        descriptor = os.open(Path.home(), os.O_RDONLY)  # A lock file would be left behind.
        try:
            with suppress(OSError):  # Not every file system can lock a folder.
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)
    except OSError as error:
        raise QuietworkError(f"{error.filename} cannot be changed: {error.strerror}.") from None
    finally:
        with suppress(OSError):
            folder.parent.rmdir()

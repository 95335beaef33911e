"""A timer and a service of the user's own systemd."""

import os
import shutil
from pathlib import Path

import platformdirs

from quietwork.background.job import Job, run_tool, write_if_changed

_SYSTEMCTL = ("systemctl", "--user")


class Systemd:
    name = "systemd"

    def is_available(self) -> bool:
        if shutil.which("systemctl") is None:
            return False
        return run_tool(*_SYSTEMCTL, "show-environment", check=False).returncode == 0

    def is_registered(self, job: Job) -> bool:
        return _link(job).exists()

    def register(self, job: Job) -> None:
        units = units_for(job).items()
        changes = [write_if_changed(_folder() / name, os.fsencode(text)) for name, text in units]
        if any(changes):
            run_tool(*_SYSTEMCTL, "daemon-reload")
        run_tool(*_SYSTEMCTL, "enable", "--now", _timer(job))

    def unregister(self, job: Job) -> None:
        """The files are removed even where systemd cannot be reached, as over SSH."""
        units = [_folder() / name for name in units_for(job)]
        if not any(map(Path.exists, units)):
            return
        if is_running := self.is_available():
            run_tool(*_SYSTEMCTL, "disable", "--now", _timer(job), check=False)
        stamp = platformdirs.user_data_path() / f"systemd/timers/stamp-{_timer(job)}"
        for path in (*units, _link(job), stamp):
            path.unlink(missing_ok=True)
        if is_running:
            run_tool(*_SYSTEMCTL, "daemon-reload")


def units_for(job: Job) -> dict[str, str]:
    """The text of each unit, by its file's name."""
    escapes = {"\\": "\\\\", '"': '\\"', "%": "%%"}
    script = str(job.script).translate(str.maketrans(escapes))
    hours, minutes = (",".join(map(str, it)) for it in (job.hours_of_day, job.minutes_of_hour))
    unit = f"[Unit]\nDescription=Background work of {job.id}\n"
    # A calendar timer, because the others stop while the computer sleeps.
    timer = f"OnCalendar=*-*-* {hours}:{minutes}:00\nPersistent=true\nOnStartupSec=1min\n"
    # `-` ignores the status, which is that of a missing script. `:` leaves `$` as it is.
    service = f'Type=oneshot\nExecStart=-:/bin/sh "{script}"\nIOSchedulingPriority=7\n'
    return {
        _timer(job): f"{unit}\n[Timer]\n{timer}\n[Install]\nWantedBy=timers.target\n",
        f"quietwork-{job.id}.service": f"{unit}\n[Service]\n{service}",
    }


def _timer(job: Job) -> str:
    return f"quietwork-{job.id}.timer"


def _link(job: Job) -> Path:
    return _folder() / "timers.target.wants" / _timer(job)


def _folder() -> Path:
    return platformdirs.user_config_path() / "systemd/user"

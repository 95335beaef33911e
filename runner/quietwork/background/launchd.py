"""A launchd agent of the user's, on macOS."""

import os
import plistlib
import time
from pathlib import Path

from quietwork.background.job import Job, failure_of, run_tool, write_if_changed

# `bootout` returns before the job is gone, and until then `bootstrap` fails. Real seconds.
BOOTSTRAP_PAUSES = (0.25, 0.5, 1, 2, 4, 4)


class Launchd:
    name = "launchd"

    def is_available(self) -> bool:
        return True

    def is_registered(self, job: Job) -> bool:
        return _path(job).exists()

    def register(self, job: Job) -> None:
        # macOS shows the user a notice each time that the file is written.
        has_changed = write_if_changed(_path(job), plist_for(job))
        _path(job).chmod(0o644)  # launchd refuses a file that others can write to.
        is_loaded = run_tool("launchctl", "print", _service(job), check=False).returncode == 0
        if has_changed and is_loaded:
            run_tool("launchctl", "bootout", _service(job), check=False)
        if has_changed or not is_loaded:
            _bootstrap(job)

    def unregister(self, job: Job) -> None:
        run_tool("launchctl", "bootout", _service(job), check=False)  # It fails if not loaded.
        _path(job).unlink(missing_ok=True)


def plist_for(job: Job) -> bytes:
    hours = [{"Hour": hour} for hour in job.hours_of_day] if job.minutes > 60 else [{}]
    return plistlib.dumps(
        {
            "Label": _label(job),
            "AssociatedBundleIdentifiers": [job.id],
            "ProgramArguments": ["/bin/sh", str(job.script)],
            "RunAtLoad": True,
            # Unlike `StartInterval`, this makes up for a time that passed during sleep.
            "StartCalendarInterval": [
                {**hour, "Minute": minute} for hour in hours for minute in job.minutes_of_hour
            ],
            "ProcessType": "Background",
            "LowPriorityIO": True,
        }
    )


def _bootstrap(job: Job) -> None:
    for pause in (0, *BOOTSTRAP_PAUSES):
        time.sleep(pause)
        done = run_tool("launchctl", "bootstrap", f"gui/{os.getuid()}", _path(job), check=False)
        if done.returncode == 0:
            return
    raise failure_of(done)


def _label(job: Job) -> str:
    return f"{job.id}.quietwork"


def _service(job: Job) -> str:
    return f"gui/{os.getuid()}/{_label(job)}"


def _path(job: Job) -> Path:
    return Path.home() / f"Library/LaunchAgents/{_label(job)}.plist"

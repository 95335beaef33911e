"""Two marked lines in the user's crontab."""

import os
import shlex
import shutil

from quietwork.background.job import Job, failure_of, run_tool


class Cron:
    name = "cron"

    def is_available(self) -> bool:
        return shutil.which("crontab") is not None

    def is_registered(self, job: Job) -> bool:
        return self.is_available() and any(_is_ours(line, job) for line in _read())

    def register(self, job: Job) -> None:
        _replace_lines(job, lines_for(job))

    def unregister(self, job: Job) -> None:
        if self.is_available():
            _replace_lines(job, [])


def lines_for(job: Job) -> list[bytes]:
    # To cron, a bare `%` ends the command. Outside quotes, no backslash of the path can undo the
    # escape.
    script = "\\%".join(map(shlex.quote, str(job.script).split("%")))
    command = f"[ -f {script} ] && /bin/sh {script} {_mark(job)}"
    minutes, hours = (
        "*" if times.step == 1 else ",".join(map(str, times))
        for times in (job.minutes_of_hour, job.hours_of_day)
    )

    return [os.fsencode(f"{when} {command}\n") for when in (f"{minutes} {hours} * * *", "@reboot")]


def _mark(job: Job) -> str:
    return f"# quietwork:{job.id}"


def _is_ours(line: bytes, job: Job) -> bool:
    return line.rstrip().endswith(_mark(job).encode())


def _read() -> list[bytes]:
    """A crontab that cannot be read is an error. To take it for empty would erase it."""
    done = run_tool("env", "LC_ALL=C", "crontab", "-l", check=False)
    if done.returncode and b"no crontab" not in done.stderr and b"No such file" not in done.stderr:
        done.args = ["crontab"]
        raise failure_of(done)
    return [line + b"\n" for line in done.stdout.removesuffix(b"\n").split(b"\n") if done.stdout]


def _replace_lines(job: Job, ours: list[bytes]) -> None:
    before = _read()
    if [line for line in before if _is_ours(line, job)] == ours:
        return
    if lines := [line for line in before if not _is_ours(line, job)] + ours:
        run_tool("crontab", "-", stdin=b"".join(lines))
    else:
        run_tool("crontab", "-r")

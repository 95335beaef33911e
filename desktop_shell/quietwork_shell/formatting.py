"""Formatting times, durations, counts and identifiers for display."""

import time
from datetime import UTC, datetime

from quietwork_proto import control_pb2 as pb

_UNITS = ((86_400, "d"), (3600, "h"), (60, "min"), (1, "s"))


def humanize(code: str) -> str:
    """Turn "timed_out" into "Timed out"."""
    return code.replace("_", " ").capitalize()


def run_title(title: str, task: str) -> str:
    """A run's title, which is its task's name unless it was given one."""
    return humanize(title) if title == task else title


def run_state(run: pb.Run) -> str:
    """A run's state, or "pausing", "paused" or "incompatible" if that is what holds it."""
    if run.HasField("ended_ms"):
        return run.state
    if run.paused:
        return "pausing" if run.state == "running" else "paused"
    return "incompatible" if run.cause == "incompatible" else run.state


def plural(number: int, noun: str) -> str:
    """Such as "1 page" or "1,200 pages"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def count_or_blank(value: int) -> str:
    return f"{value:,}" if value else ""


def duration(ms: float) -> str:
    """Rounded to its largest unit, such as "3 min"."""
    size, unit = next((pair for pair in _UNITS if ms >= 1000 * pair[0]), (0.001, "ms"))
    return f"{round(ms / 1000 / size)} {unit}"


def relative_time(ms: int) -> str:
    """Such as "in 2 h" or "5 min ago". Empty for a time that is not set."""
    away = ms - 1000 * time.time()
    if not ms:
        return ""
    if abs(away) < 45_000:
        return "in a moment" if away > 1000 else "just now"
    return (
        f"in {duration(max(away, 60_000))}" if away > 0 else f"{duration(max(-away, 60_000))} ago"
    )


def local_time(ms: int, form: str = "%a %d %b %Y, %H:%M") -> str:
    return datetime.fromtimestamp(ms / 1000, UTC).astimezone().strftime(form)

"""Times, counts and names, as the window says them."""

import time
from datetime import UTC, datetime

_UNITS = ((86_400, "d"), (3600, "h"), (60, "min"), (1, "s"))


def named(code: str) -> str:
    return code.replace("_", " ").capitalize()


def titled(title: str, task: str) -> str:
    """A run's title, which is its task's name unless it was given one."""
    return named(title) if title == task else title


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def number(value: int) -> str:
    return f"{value:,}" if value else ""


def length(ms: float) -> str:
    size, unit = next((pair for pair in _UNITS if ms >= 1000 * pair[0]), (0.001, "ms"))
    return f"{round(ms / 1000 / size)} {unit}"


def relative(ms: int) -> str:
    away = ms - 1000 * time.time()
    if not ms:
        return ""
    if abs(away) < 45_000:
        return "in a moment" if away > 1000 else "just now"
    return f"in {length(max(away, 60_000))}" if away > 0 else f"{length(max(-away, 60_000))} ago"


def moment(ms: int, form: str = "%a %d %b %Y, %H:%M") -> str:
    return datetime.fromtimestamp(ms / 1000, UTC).astimezone().strftime(form)

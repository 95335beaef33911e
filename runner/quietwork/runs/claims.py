"""What passes between an attempt and the store: its claim, its record and its ending."""

from collections import deque
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from quietwork.health import Progress
from quietwork.runs.model import Run, State

MOST_LOG_ENTRIES = 10_000


@dataclass(slots=True)
class Claim:
    """The right to execute one attempt. A store ignores the result of an outdated claim."""

    run: Run
    serial: int
    arguments: str
    settings: str | None
    corrections: list[str]


@dataclass(slots=True)
class Record:
    """What a body has added to its run's record since the last write."""

    log: deque[tuple[datetime, str]] = field(default_factory=lambda: deque(maxlen=MOST_LOG_ENTRIES))
    sections: dict[str, str] = field(default_factory=dict)
    progress: Progress | None = None
    messages: int = 0
    tool_calls: int = 0
    tokens: int = 0


@dataclass(slots=True)
class Ending:
    """How an attempt ended. With a state of `queued`, the run goes again after `delay`."""

    state: State
    cause: str | None = None
    result: str = "null"
    error: str | None = None
    delay: timedelta | None = None
    counts: bool = True
    """False gives the attempt back: it was put off or interrupted, through no fault of its own."""
    runtime_ms: int = 0
    record: Record | None = None
    """What the body reported last, which is still unwritten."""


def given_back() -> Ending:
    return Ending("queued", counts=False)

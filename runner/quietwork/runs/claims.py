"""What passes between an attempt and the store: its claim, its record and its ending."""

from collections import deque
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

from quietwork.health import Progress
from quietwork.runs.model import Run, State, StepKind

MOST_LOG_ENTRIES = 10_000


@dataclass(slots=True)
class Claim:
    """The right to execute one attempt. A store ignores the result of an outdated claim."""

    run: Run
    serial: int
    arguments: str
    settings: str | None
    corrections: list[str]
    strikes: int
    """The run's crashes since it last got further."""


class Claimed(NamedTuple):
    claims: list[Claim]
    due: datetime | None
    """When the next delayed run is."""
    spent: dict[str, datetime]
    """The tasks that have used up their rate limit, and when each may start again."""


class StoredStep(NamedTuple):
    key: str
    """Tells it from the run's other steps, and is the same in each attempt."""
    kind: StepKind
    name: str
    result: str
    """JSON."""
    at: int = 0
    digest: str | None = None
    """Of a child's arguments."""


@dataclass(slots=True)
class Record:
    """What a body has added to its run's record since the last write."""

    log: deque[tuple[datetime, str]] = field(default_factory=lambda: deque(maxlen=MOST_LOG_ENTRIES))
    sections: dict[str, str] = field(default_factory=dict)
    progress: Progress | None = None
    messages: int = 0
    tool_calls: int = 0
    tokens: int = 0
    awaiting: str | None = None
    """A run's id, or empty once the wait is over."""
    caught_up: bool = False
    """The body has come as far as a child that is still going."""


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
    step: StoredStep | None = None
    """The `defer` that ended the attempt."""
    unbegun: bool = False
    """Its body was never called, so a rate limit gets the start back."""


def given_back(*, unbegun: bool = False) -> Ending:
    return Ending("queued", counts=False, unbegun=unbegun)

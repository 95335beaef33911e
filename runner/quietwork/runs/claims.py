"""What passes between an attempt and the store: its claim, its record and its ending."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, Literal, NamedTuple, TypeAlias

from quietwork.health import Progress
from quietwork.runs.model import NewRun, Run, State, StepKind

MAX_LOG_ENTRIES = 10_000

EventKind: TypeAlias = Literal[
    "failed", "refused", "cancelled", "elapsed", "finished", "recovered", "forgotten"
]


@dataclass(slots=True)
class Claim:
    """The right to execute one attempt. A store ignores the result of an outdated claim."""

    run: Run
    serial: int
    arguments: str
    settings: str | None
    corrections: list[str]
    recent_crashes: int
    """The run's crashes since it last got further."""
    events: int
    """How many replay events are stored."""
    excused: int
    """The attempts before the latest that got further. Its retry policy does not count them."""


def counts_of(row: Mapping[str, Any]) -> tuple[int, int, int]:
    """The last fields of a claim."""
    return row["crashes"], row["events"] or 0, row["excused"] or 0


class Claimed(NamedTuple):
    claims: list[Claim]
    due: datetime | None
    """When the next delayed run is."""
    spent: dict[str, datetime]
    """The tasks that have used up their rate limit, and when each may start again."""


class StoredStep(NamedTuple):
    """A step, or a replay event: something else that a replay needs, which is not listed."""

    key: str
    """Tells the call from the run's other calls, and is the same in each attempt."""
    kind: StepKind | EventKind
    name: str
    result: str
    """JSON."""
    at: int = 0
    digest: str | None = None
    """Of a child's arguments, in format 2."""
    sequence: int | None = None
    """Its place among the run's steps and events together. Format 2 has none."""
    detail: str | None = None
    """JSON. `replay/history.py` lists its fields."""

    @property
    def is_event(self) -> bool:
        return self.kind not in {"step", "child", "defer"}


class StepWrite(NamedTuple):
    claim: Claim
    step: StoredStep
    child: NewRun | None = None
    """The one that the step names."""
    handled: Sequence[str] = ()
    """The failed children that the run has recovered from."""
    is_progress: bool = False
    """It is new work, and not an earlier call with changed arguments."""


Written: TypeAlias = Callable[[StepWrite, bool | BaseException], None]
"""It is told whether the claim still held, or why the write did not happen."""


@dataclass(slots=True)
class Record:
    """What a body has added to its run's record since the last write."""

    log: deque[tuple[datetime, str]] = field(default_factory=lambda: deque(maxlen=MAX_LOG_ENTRIES))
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
    events: Sequence[StoredStep] = ()
    unhandled: Sequence[str] = ()
    """The failed children that the body had seemed to recover from, and did not."""
    crashed: bool = False
    """The process that was executing it has died."""
    never_started: bool = False
    """Its body was never called, so a rate limit gets the start back."""


def requeued(*, never_started: bool = False) -> Ending:
    return Ending("queued", counts=False, never_started=never_started)

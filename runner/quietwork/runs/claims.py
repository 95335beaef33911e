"""What an attempt and the store exchange: the claim, what the function reports, and the ending."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, Literal, NamedTuple, TypeAlias

from quietwork.health import Progress
from quietwork.runs.model import NewRun, Run, State, StepKind

MAX_LOG_ENTRIES = 10_000

EventKind: TypeAlias = Literal[
    "failed",
    "refused",
    "cancelled",
    "elapsed",
    "finished",
    "recovered",
    "forgotten",
    "expecting",
    "returned",
    "retrying",
]
StepList: TypeAlias = Literal["steps", "events", "messages"]
"""A run has three lists whose entries are `StoredStep`s."""


@dataclass(slots=True)
class Claim:
    """The right to execute one attempt. A store ignores the result of an outdated claim."""

    run: Run
    serial: int
    arguments: str
    settings: str | None
    corrections: list[str]
    recent_crashes: int
    """The run's crashes since it last made progress."""
    events: int
    """How many replay events are stored."""
    excused: int
    """The attempts before the last one that made progress. The retry policy ignores those."""


def counts_of(row: Mapping[str, Any]) -> tuple[int, int, int]:
    """A claim's `recent_crashes`, `events` and `excused`."""
    return row["crashes"], row["events"] or 0, row["excused"] or 0


class Claimed(NamedTuple):
    claims: list[Claim]
    due: datetime | None
    """When the next delayed run is due."""
    spent: dict[str, datetime]
    """The tasks that have used up their rate limit, and when each may start again."""


class StoredStep(NamedTuple):
    """A step, or a replay event: something else that a replay needs, which is not listed."""

    key: str
    """Tells the call from the run's other calls, and is the same in each attempt."""
    kind: StepKind | EventKind | Literal["message"]
    name: str
    result: str
    """JSON."""
    at: int = 0
    digest: str | None = None
    """Of a child's arguments, in format 2."""
    sequence: int | None = None
    """Its position among the run's steps and events together. Format 2 has none."""
    detail: str | None = None
    """JSON. `replay/history.py` lists its fields."""

    @property
    def is_event(self) -> bool:
        return self.kind not in {"step", "child", "defer", "receive"}

    @property
    def list(self) -> StepList:
        return "messages" if self.kind == "message" else "events" if self.is_event else "steps"


class StepWrite(NamedTuple):
    claim: Claim
    step: StoredStep
    child: NewRun | None = None
    """The run to create, if the step is a `spawn`."""
    handled: Sequence[str] = ()
    """The failed children that the run has recovered from."""
    is_progress: bool = False
    """It is new work, and not an earlier call with changed arguments."""


Written: TypeAlias = Callable[[StepWrite, bool | BaseException], None]
"""A callback for a write. It gets whether the claim was still valid, or the write's error."""


@dataclass(slots=True)
class Record:
    """What a task function has reported since the last write: log entries, progress and so on."""

    log: deque[tuple[datetime, str]] = field(default_factory=lambda: deque(maxlen=MAX_LOG_ENTRIES))
    sections: dict[str, str] = field(default_factory=dict)
    progress: Progress | None = None
    messages: int = 0
    tool_calls: int = 0
    tokens: int = 0
    awaiting: str | None = None
    """The id of the run that the function is waiting for, or "" once that wait is over."""
    expects: str | None = None
    """The messages that the function is waiting for, as in `Ending`, or "" once it no longer is."""
    caught_up: bool = False
    """The function has replayed up to a child that is still unfinished, which counts as progress.
    """


@dataclass(slots=True)
class Ending:
    """How an attempt ended. With a state of `queued`, the run starts again after `delay`."""

    state: State
    cause: str | None = None
    result: str = "null"
    error: str | None = None
    delay: timedelta | None = None
    counts: bool = True
    """False if the attempt was only delayed or interrupted, and so does not count as one."""
    runtime_ms: int = 0
    record: Record | None = None
    """What the function reported last, which has not been written yet."""
    events: Sequence[StoredStep] = ()
    unhandled: Sequence[str] = ()
    """The failed children that the function had seemed to recover from, but did not."""
    expects: str | None = None
    """For a `waiting` run, as JSON: by message name, the schemas of the values that it takes."""
    messages_seen: int = 0
    """If more than this many have been sent by now, the run is queued instead of `waiting`."""
    crashed: bool = False
    in_background: bool = False
    """The process that was executing it has died."""
    never_started: bool = False
    """The function was never called, so the start does not count toward a rate limit."""


def requeued(*, never_started: bool = False) -> Ending:
    """The ending of an attempt that was interrupted, and is to be made again at no cost."""
    return Ending("queued", counts=False, never_started=never_started)

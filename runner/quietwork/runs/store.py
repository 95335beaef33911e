"""What runs ask of a store."""

from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Protocol

from quietwork.health import Progress
from quietwork.runs.model import DEFAULT_PRIORITY, LogEntry, Reason, Run, State

MOST_QUEUED = 100_000
MOST_LOG_ENTRIES = 10_000
MOST_FAILURES = 50
MOST_CORRECTIONS = 1000
FATAL_CRASHES = 3


@dataclass(slots=True, kw_only=True)
class NewRun:
    id: str
    task: str
    title: str
    arguments: str
    """JSON, as is `settings`."""
    settings: str | None = None
    state: State = "queued"
    reason: Reason = "submitted"
    cause: str | None = None
    priority: int = DEFAULT_PRIORITY
    delay: timedelta | None = None
    group: str | None = None
    parent: str | None = None
    dedupe_key: str | None = None
    labels: dict[str, str] | None = None
    schedule: str | None = None
    slot: datetime | None = None
    missed: int = 0


@dataclass(slots=True, kw_only=True)
class Room:
    """What the executor could take on now."""

    free: int
    lanes: Mapping[str, str]
    """The lane of each task that may start. Tasks of one lane share a limit."""
    free_in_lane: Mapping[str, int]
    """Only lanes with a limit are here."""
    limits: Mapping[str, int] = field(default_factory=dict)
    """Each of those lanes' whole limit, for a store that holds it across runners."""
    empty: bool
    """Nothing is running."""
    recovering: bool
    """A run that has crashed before is running."""
    only: Collection[str] | None = None
    """If given, the ids of the only runs that may start."""


@dataclass(slots=True)
class Claim:
    """The right to execute one attempt. A store ignores the result of an outdated claim."""

    run: Run
    serial: int
    arguments: str
    settings: str | None
    corrections: list[str]
    recorded: bool = False
    """The attempt has added to the record, so `run` is no longer as it is stored."""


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
    runtime: timedelta = timedelta()
    record: Record | None = None
    """What the body reported last, which is still unwritten."""


def given_back() -> Ending:
    return Ending("queued", counts=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class RunFilter:
    states: Sequence[State] = ()
    task: str | None = None
    group: str | None = None
    parent: str | None = None
    schedule: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    include_archived: bool = False
    before: int | None = None
    limit: int = 100


class RunStore(Protocol):
    """Each write is atomic, and durable when it returns. Failures raise `StorageError`."""

    def queue_depth(self, task: str) -> int:
        """From memory, on any thread."""

    async def add(self, new: NewRun, *, group_limit: int) -> Run:
        """Store a run, or return the one with its id or live dedupe key as a duplicate."""

    async def claim(self, room: Room) -> tuple[list[Claim], datetime | None]:
        """Start the first runs that fit, and say when the next delayed one is due."""

    async def record(self, claim: Claim, record: Record) -> None: ...

    async def end(self, endings: Sequence[tuple[Claim, Ending]]) -> None: ...

    async def cancel(
        self, *, run_id: str | None = None, group: str | None = None, task: str | None = None
    ) -> list[Run]:
        """Cancel the live runs that match. With no argument, all do."""

    async def revive(self, run_id: str, *, group_limit: int) -> Run:
        """Queue a run that failed, timed out or was cancelled, with fresh attempts."""

    async def wake(self, run_id: str) -> None:
        """Queue a run that is waiting."""

    async def release(self, cause: str) -> None:
        """Make the runs that were put off for this cause due now."""

    async def shorten_delays(self) -> None:
        """After the clock was set back, let no run wait longer than it was meant to."""

    async def correct(self, run_id: str, text: str) -> Run | None:
        """Keep the text if the run is live. Return the run, if there is one."""

    async def get(self, run_id: str) -> Run | None: ...

    async def find(self, wanted: RunFilter) -> list[Run]:
        """Newest first."""

    async def read_log(self, run_id: str, offset: int, limit: int) -> list[LogEntry]: ...

    async def read_section(self, run_id: str, name: str) -> str | None: ...

    async def sweep(self) -> datetime | None:
        """Archive and delete some old runs, and say when more will be old enough."""

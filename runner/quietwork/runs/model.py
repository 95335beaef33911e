"""The data classes for runs: `Run` to read one, `NewRun` to store one, `RunFilter` to find some."""

import os
import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import PurePath
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar, get_args

from quietwork.durations import to_ms
from quietwork.errors import escape_surrogates
from quietwork.health import Progress
from quietwork.values.arguments import read_arguments

V = TypeVar("V")
State: TypeAlias = Literal[
    "queued", "running", "waiting", "completed", "failed", "timed_out", "cancelled", "skipped"
]
Reason: TypeAlias = Literal["submitted", "scheduled", "catch_up", "manual"]
StepKind: TypeAlias = Literal["step", "child", "defer", "receive"]

STATES: tuple[State, ...] = get_args(State)
UNFINISHED: tuple[State, ...] = ("queued", "running", "waiting")
DEFAULT_PRIORITY = 5
FOLLOWS = "follows"
"""The cause of a queued run that must not start before the run with its dedupe key has ended."""
INCOMPATIBLE = "incompatible"
"""The cause of a queued run whose arguments or version do not fit its task. It does not start."""
PAUSED_ITSELF, PAUSED_WITH_PARENT = 1, 2
"""The values of a run's `paused` column."""
AWAITING_CORRECTION = " "
"""In the `awaiting` column, in place of a run's id. No id is blank."""
MAX_TITLE_LENGTH = 100
MAX_LOG_ENTRY_LENGTH = 10_000

# A generator of our own, as the app may seed the shared one. `os.urandom` would release the GIL.
_RANDOM = random.Random()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_RANDOM.seed)


@dataclass(frozen=True, slots=True)
class Failure:
    """Why one attempt did not succeed."""

    attempt: int
    at: datetime
    error: str


@dataclass(frozen=True, slots=True)
class LogEntry:
    offset: int
    at: datetime
    text: str


@dataclass(frozen=True, slots=True)
class Step:
    """Something that a run has done, and will not do again."""

    offset: int
    at: datetime
    kind: StepKind
    name: str
    """For a child, the name of its task."""
    result: Any
    """For a child, its id."""


@dataclass(frozen=True, kw_only=True)
class Run:
    """A run as it stood when it was read."""

    id: str
    number: int
    """Rises with each run stored. Pass it as `before=` to page through a list."""
    task: str
    title: str
    state: State
    reason: Reason
    """Why it exists."""
    cause: str | None
    """Why it was delayed, skipped or stopped, as a code such as `overlap` or `idle`."""
    attempts: int
    crashes: int
    priority: int
    arguments: dict[str, Any]
    result: Any
    error: str | None
    failures: tuple[Failure, ...]
    group: str | None
    parent: str | None
    dedupe_key: str | None
    labels: dict[str, str]
    schedule: str | None
    slot: datetime | None
    missed: int
    """How many slots went by without a run of their own, this one's included."""
    created_at: datetime
    due_at: datetime | None
    started_at: datetime | None
    ended_at: datetime | None
    runtime: timedelta
    progress: Progress | None
    sections: tuple[str, ...]
    messages: int
    tool_calls: int
    tokens: int
    archived: bool
    duplicate: bool = False
    """Set on what `submit` returns, when the run was there already."""
    steps: int = 0
    """How many are stored. Each child, each `defer` and each received message is one."""
    children: int = 0
    awaiting: str | None = None
    """The id of a run that its task function is waiting for."""
    awaiting_messages: tuple[str, ...] = ()
    """The names of the messages that its task function is waiting for."""
    awaiting_correction: bool = False
    sent_messages: int = 0
    unread_messages: int = 0
    """How many of the messages sent to it no `run.receive` has taken."""
    paused: bool = False
    """A run that is paused while it is running stays `running` until its next step."""
    ran_in_background: bool = False
    """Some or all of it was executed by `run_until_idle`."""
    version: int = 1
    """The version of its task that its arguments are for."""

    @property
    def finished(self) -> bool:
        return self.state not in UNFINISHED

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            """Long arguments are decoded on first use, as each step makes a new snapshot."""
            if name != "arguments" or "_arguments_text" not in vars(self):
                raise AttributeError(f"'Run' object has no attribute {name!r}")
            return vars(self).setdefault(name, read_arguments(self._arguments_text))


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
    replaces: bool = False
    spawned: bool = False
    version: int = 1
    paused: int | None = None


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


def fast_construct(kind: type[V], fields: dict[str, Any]) -> V:
    """Create a frozen dataclass from all of its fields. Its own constructor is far slower."""
    object.__setattr__(value := object.__new__(kind), "__dict__", fields)
    return value


def fast_replace(value: V, **changes: Any) -> V:
    """As `dataclasses.replace`, at a tenth of the cost."""
    return fast_construct(type(value), vars(value) | changes)


def new_id(now: datetime) -> str:
    """Ids rise with time, so that a store's index of them grows at one end."""
    return f"{to_ms(now):011x}{_RANDOM.getrandbits(40):010x}"


def make_title(task: str, arguments: dict[str, Any]) -> str:
    """The task and its first argument that reads as a name, such as `export: Keep.md`."""
    if not arguments:
        return task
    texts = (str(value) for value in arguments.values() if isinstance(value, str | PurePath))
    values = [text for text in texts if text.strip()]
    values = values or [str(value) for value in arguments.values() if type(value) in (int, float)]
    if not values:
        return task
    title = f"{task}: {' '.join(values[0][: 2 * MAX_TITLE_LENGTH].split())}"
    title = escape_surrogates(title)
    return title if len(title) <= MAX_TITLE_LENGTH else title[: MAX_TITLE_LENGTH - 1] + "…"

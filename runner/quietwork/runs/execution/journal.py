"""A run's steps, as one attempt reads and adds to them. Here every result is JSON text.

A step is known by its key: that of the step which it is inside, its name, and how many of that name
came before it there.
"""

import asyncio
import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NoReturn, Protocol

import anyio

from quietwork.bodies.calls import parked
from quietwork.checks import MOST_LISTED, check_name
from quietwork.clock import Clock
from quietwork.durations import Duration, format_duration, parse_duration
from quietwork.errors import InvalidInput, LimitReached
from quietwork.feed import PER_TURN
from quietwork.runs.claims import Claim, Ending, StoredStep
from quietwork.runs.model import NewRun, Run, StepKind
from quietwork.runs.persistence import Persistence
from quietwork.runs.store import RunStore
from quietwork.runs.submission import SubmitOptions, check_option_names, new_run
from quietwork.runs.tasks import Registry

MOST_STEPS = 100_000


class Yielded(BaseException):
    """Ends an attempt without a result or a failure. `except Exception` lets it through."""

    def __init__(self, cause: str, *, waits: bool = False, ending: Ending | None = None) -> None:
        """With `waits`, the run is `waiting` until `rules.wake`, and not `skipped`."""
        super().__init__(cause)
        skipped = Ending("waiting", cause, counts=False) if waits else Ending("skipped", cause)
        self.ending = ending or skipped


class Runs(Protocol):
    registry: Registry
    clock: Clock

    @property
    def store(self) -> RunStore: ...

    async def spawn(self, claim: Claim, new: NewRun, step: StoredStep) -> bool: ...

    async def outcome(self, run_id: str, timeout: Duration | None) -> Run: ...

    def got_further(self, claim: Claim) -> None: ...


class Steps(Protocol):
    """`inside` is the key of the step that the caller is in, or empty."""

    async def recall(self, inside: str, name: str) -> tuple[str, str | None]:
        """The next such step's key, and its result if it is stored."""

    async def keep(self, key: str, name: str, result: str) -> None: ...

    async def spawn(
        self, inside: str, task: str, arguments: str, options: SubmitOptions, in_order: bool = True
    ) -> str:
        """The child's id. Only one that is spawned in order may differ in its arguments."""

    async def defer(self, inside: str, duration: Duration) -> None: ...

    async def outcome(self, run_id: str, timeout: Duration | None) -> Run: ...


@dataclass(slots=True)
class _Siblings:
    """The stored children of one task that this attempt has not asked for yet, oldest last."""

    ids: set[str] = field(default_factory=set)
    by_digest: dict[str | None, list[str]] = field(default_factory=dict)
    in_order: list[str] = field(default_factory=list)

    def add(self, child: str, digest: str | None) -> None:
        self.ids.add(child)
        self.by_digest.setdefault(digest, []).append(child)
        self.in_order.append(child)

    def take(self, digest: str, *, or_next: bool) -> str | None:
        """An argument may be the time. But where tasks spawn at once, the next is another's."""
        for candidates in (self.by_digest.get(digest, []), self.in_order if or_next else []):
            while candidates:
                if (child := candidates.pop()) in self.ids:
                    self.ids.remove(child)
                    return child
        return None


class Journal:
    def __init__(
        self, claim: Claim, runs: Runs, persist: Persistence, stopping: Callable[[], bool]
    ) -> None:
        self._claim, self._runs, self._persist, self._stopping = claim, runs, persist, stopping
        self._count = claim.run.steps
        self._unread, self._reading = claim.run.steps > 0, anyio.Lock()
        self._seen: Counter[tuple[str, str, str]] = Counter()
        self._results: dict[str, str] = {}
        self._siblings: dict[str, _Siblings] = {}
        self._asked = 0
        self.children: set[str] = set()

    async def recall(self, inside: str, name: str) -> tuple[str, str | None]:
        key = self._next_key(inside, "step", check_name(name, "name"))
        await self._prepare()
        if (result := self._results.pop(key, None)) is None:
            self._check_room(name)
        return key, result

    async def keep(self, key: str, name: str, result: str) -> None:
        step = StoredStep(key, "step", name, result)
        await self._write(name, partial(self._runs.store.add_step, self._claim, step))

    async def spawn(
        self, inside: str, task: str, arguments: str, options: SubmitOptions, in_order: bool = True
    ) -> str:
        check_option_names(options)
        for name in options.keys() & {"id", "parent", "dedupe_key", "on_duplicate"}:
            raise InvalidInput(f"{name}: a child belongs to the run that spawns it, and takes none")
        key = _key(inside, "child", task) + ("" if in_order else "*")
        digest = hashlib.blake2b(arguments.encode(), digest_size=8).hexdigest()
        await self._prepare()
        if not (
            child := key in self._siblings and self._siblings[key].take(digest, or_next=in_order)
        ):
            run, given = self._claim.run, json.loads(arguments)
            text, now = self._runs.registry.dump(task, given), self._runs.clock.now()
            inherited: Any = {"priority": run.priority, "parent": run.id}
            new = new_run(task, given, text, now, **inherited | options)
            new.spawned, child = True, new.id
            step = StoredStep(key, "child", task, json.dumps(child), digest=digest)
            await self._write(task, partial(self._runs.spawn, self._claim, new, step))
        self.children.add(child)
        return child

    async def defer(self, inside: str, duration: Duration) -> None:
        """It is stored with the attempt's ending, so one that is stored has been waited out."""
        delay, key = parse_duration(duration), self._next_key(inside, "defer", "")
        await self._prepare()
        if self._results.pop(key, None) is None:
            self._check_room("defer")
            step = StoredStep(key, "defer", format_duration(delay), "null")
            ending = Ending("queued", "deferred", delay=delay, counts=False, step=step)
            raise Yielded("deferred", ending=ending)

    async def outcome(self, run_id: str, timeout: Duration | None) -> Run:
        return await self._runs.outcome(run_id, timeout)

    def _next_key(self, inside: str, kind: StepKind, name: str) -> str:
        self._seen[inside, kind, name] += 1
        return f"{_key(inside, kind, name)}#{self._seen[inside, kind, name]}"

    def _check_room(self, name: str) -> None:
        if self._count >= MOST_STEPS:
            raise LimitReached(f'step "{name}": a run has at most {MOST_STEPS:,} steps')

    async def _write(self, name: str, write: Callable[[], Awaitable[bool]]) -> None:
        self._check_room(name)
        self._count += 1
        try:
            with parked():
                is_ours = await self._persist(write)
        except Exception:
            self._count -= 1
            raise
        if not is_ours:
            _stop()
        if self._claim.strikes:
            self._runs.got_further(self._claim)

    async def _prepare(self) -> None:
        if self._unread:
            async with self._reading:
                if self._unread:
                    await self._read()
                    self._unread = False
        self._asked += 1
        if not self._asked % PER_TURN:  # Steps that are stored wait for nothing.
            await asyncio.sleep(0)
        if self._stopping():
            _stop()

    async def _read(self) -> None:
        store, run = self._runs.store, self._claim.run
        siblings = defaultdict[str, _Siblings](_Siblings)
        for offset in reversed(range(0, run.steps, MOST_LISTED)):
            limit = min(MOST_LISTED, run.steps - offset)
            with parked():
                page = await self._persist(partial(store.read_steps, run.id, offset, limit))
            for step in reversed(page):
                if step.kind == "child":
                    siblings[step.key].add(json.loads(step.result), step.digest)
                else:
                    self._results[step.key] = step.result
        self._siblings = siblings


def _key(inside: str, kind: StepKind, name: str) -> str:
    return f"{inside}/{kind[0]}{len(name)}:{name}"


def _stop() -> NoReturn:
    raise Yielded("stopped", ending=Ending("queued", counts=False))

"""Adding to a run's steps and replay events. Writes reach the store in order."""

import json
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from quietwork.clock import Clock
from quietwork.durations import Duration
from quietwork.errors import InvalidInput, LimitReached, NotRunning, StorageError
from quietwork.runs.claims import Claim, EventKind, StepWrite, StoredStep, Written
from quietwork.runs.model import NewRun, Run, StepKind
from quietwork.runs.registry import Registry
from quietwork.runs.replay.call_matching import JournalCall
from quietwork.runs.replay.history import History
from quietwork.runs.store import RunStore
from quietwork.runs.submission import check_option_names, new_run
from quietwork.values.codec import plain_value

MAX_STEPS = 100_000
# A child that fails and is caught takes two, and its cancellation a third.
EVENTS_PER_STEP = 5


class RunAccess(Protocol):
    registry: Registry
    clock: Clock

    @property
    def store(self) -> RunStore: ...

    async def get(self, run_id: str) -> Run: ...

    def add_step(self, write: StepWrite, then: Written) -> None: ...

    def add_step_again(self, write: StepWrite, then: Written) -> None: ...

    async def outcome(self, run_id: str, timeout: Duration | None) -> Run: ...

    def made_progress(self, claim: Claim) -> None: ...


class StepWriter:
    def __init__(
        self,
        claim: Claim,
        history: History,
        runs: RunAccess,
        *,
        on_written: Callable[[StoredStep, JournalCall | None, BaseException | None], None],
        on_lost: Callable[[], None],
        on_progress: Callable[[], None],
    ) -> None:
        self._claim, self._history, self._runs = claim, history, runs
        self._on_written, self._on_lost = on_written, on_lost
        self._on_progress = on_progress
        self._steps, self._events = claim.run.steps, claim.events
        self.writing: dict[int | None, JournalCall | None] = {}
        """The calls whose entries are being written, by sequence."""
        self.barriers = 0
        """How many pending writes must be on disk before another step may begin."""
        # Cancellations matter only once something else is stored, so they wait for that.
        self._cancellations: list[StoredStep] = []

    def check_step_limit(self, call: JournalCall) -> None:
        if self._steps >= MAX_STEPS or self._events >= EVENTS_PER_STEP * MAX_STEPS:
            raise LimitReached(f"{call.words}: a run has at most {MAX_STEPS:,} steps")

    def entry(
        self, call: JournalCall | None, kind: StepKind | EventKind, result: str, name: str = ""
    ) -> StoredStep:
        """Create the next entry in the run's sequence, without writing it."""
        history = self._history
        sequence, history.next_sequence = history.next_sequence, history.next_sequence + 1
        if call is None:
            return StoredStep("", kind, name, result, sequence=sequence)
        detail, call.sequence = call.detail, sequence
        name, text = name or call.request.name, json.dumps(detail) if detail else None
        entry = StoredStep(call.key, kind, name, result, 0, None, sequence, text)
        if kind != "step":
            history.failures.restore(entry, call.request.inside, detail or {})
        return entry

    def write(
        self, entry: StoredStep, call: JournalCall | None, handled: Sequence[str] = ()
    ) -> None:
        """Without a call that waits for it, the write is a barrier."""
        is_progress = call is not None and not (call.is_changed or entry.is_event)
        self._start(StepWrite(self._claim, entry, None, handled, is_progress), call)

    def new_child(self, call: JournalCall) -> NewRun:
        """The child that the call spawns. Raises if it cannot be submitted."""
        (text, options), task, parent = call.request.payload, call.request.name, self._claim.run
        check_option_names(options)
        for name in options.keys() & {"id", "parent", "dedupe_key", "on_duplicate"}:
            raise InvalidInput(f"{name}: a child belongs to the run that spawns it, and takes none")
        definition = self._runs.registry.definition(task)
        definition.signature.load(text)
        inherited: Any = {"priority": parent.priority, "parent": parent.id}
        new = new_run(task, plain_value(text), text, self._runs.clock.now(), **inherited | options)
        new.spawned, new.version = True, definition.options.version
        if new.version > 1:
            call.note(version=new.version)
        return new

    def spawn(self, new: NewRun, call: JournalCall) -> None:
        entry = self.entry(call, "child", json.dumps(new.id))
        self._start(StepWrite(self._claim, entry, new, (), not call.is_changed), call)

    def note_cancellation(self, call: JournalCall) -> None:
        self._cancellations.append(self.entry(call, "cancelled", "null"))

    def take_cancellations(self) -> list[StoredStep]:
        taken, self._cancellations = self._cancellations, []
        return taken

    def _start(self, write: StepWrite, call: JournalCall | None) -> None:
        if self._cancellations:
            for cancellation in self.take_cancellations():
                self.write(cancellation, None)
        if write.step.is_event:
            self._events += 1
        else:
            self._steps += 1
        self.barriers += call is None
        self.writing[write.step.sequence] = call
        self._runs.add_step(write, self._written)

    def _written(self, write: StepWrite, outcome: bool | BaseException) -> None:
        if isinstance(outcome, StorageError):
            self._runs.add_step_again(write, self._written)
            return
        entry = write.step
        if (call := self.writing.pop(entry.sequence)) is None:
            self.barriers -= 1
        if outcome is True:
            if write.is_progress:
                if self._claim.recent_crashes:
                    self._runs.made_progress(self._claim)
                if entry.kind == "step":
                    self._on_progress()
            self._on_written(entry, call, None)
        elif outcome is False or isinstance(outcome, NotRunning):
            self._on_lost()
        else:
            self._steps -= not entry.is_event
            self._on_written(entry, call, outcome)

"""The journal's handling of calls: matching each, storing its result, and delivering that in order.

A call is matched to a stored one by its key. Results, replayed or new, go to the function in the
order of their sequence. `journal.py` adds everything that has to wait.
"""

import heapq
import json
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Protocol

from quietwork.clock import Clock, SystemClock
from quietwork.errors import NotStorable, QuietworkError, describe_failure
from quietwork.runs.claims import Claim, Ending, EventKind, StoredStep, requeued
from quietwork.runs.model import StepKind
from quietwork.runs.replay.call_matching import CallTable, JournalCall, Matcher
from quietwork.runs.replay.child_results import ChildResults
from quietwork.runs.replay.history import History, StoredCall
from quietwork.runs.replay.idleness import Idleness
from quietwork.runs.replay.messages import Reply, Request
from quietwork.runs.replay.running_steps import RunningSteps
from quietwork.runs.replay.writer import RunAccess, StepWriter
from quietwork.runs.storage_retry import StorageRetry
from quietwork.values.exceptions import exception_data, exception_from


class Owner(Protocol):
    """The attempt."""

    claim: Claim
    clock: Clock

    @property
    def has_returned(self) -> bool: ...

    def must_stop_at_step(self) -> bool:
        """Record activity, and say whether the function must stop here."""

    def should_pause(self) -> bool:
        """Whether the run, its task or the runner is paused, or a condition has become false."""

    def allow_step(self, seconds: float) -> None:
        """A step with this timeout of its own begins. The default timeout must not cut it off."""

    def note_expected(self, expects: str) -> None:
        """Record which messages the function is waiting for, as in `Record.expects`."""

    def made_progress(self) -> None: ...

    def log(self, text: str) -> None: ...

    def act_as_function(self) -> None:
        """Have the current asyncio task count as the function's."""


class JournalBase(ABC):
    def __init__(
        self, owner: Owner, history: History, runs: RunAccess, retry_storage: StorageRetry
    ) -> None:
        self.send: Callable[[Reply], None] = lambda _: None
        """Sends a reply to the client, which sets this. It must not call back into the journal."""
        self._owner, self._history, self._failures = owner, history, history.failures
        self._matcher, self._is_resumed = Matcher(history), history.next_sequence > 0
        self._writer = StepWriter(
            owner.claim,
            history,
            runs,
            on_written=self._written,
            on_lost=self._lost,
            on_progress=owner.made_progress,
        )
        self._runs, self._retry_storage = runs, retry_storage
        self._began = SystemClock.awake()
        self._calls = CallTable()
        # Each outstanding call is in one of these, or is a child being waited for.
        self._undecided: dict[JournalCall, None] = {}
        self._behind_barrier: list[JournalCall] = []
        self._executing = RunningSteps()
        self._answered: list[tuple[int, int, JournalCall]] = []
        self._paused_calls: list[JournalCall] = []
        self._to_be_cancelled: set[JournalCall] = set()
        self._idleness, self._stopped = Idleness(self._probe), False
        self._is_sequential = True
        self._blamed: list[int] = []
        self._forced_ending: Ending | None = None
        self.children: set[str] = set()

    @cached_property
    def _child_results(self) -> ChildResults:
        return ChildResults(self._runs, self._retry_storage, self._owner.act_as_function)

    # Called by the client.

    def request(self, request: Request) -> None:
        if self._stopped or self._owner.must_stop_at_step():
            if self._stopped:
                self._forced_ending = self._forced_ending or requeued()
            self._send_end(request)
            return
        call = self._calls.open[request.number] = JournalCall(request)
        self._idleness.disturb()
        if request.inside and (enclosing := self._executing.steps.get(request.inside)):
            enclosing.has_inner_calls = True
        if not request.sequential:
            self._is_sequential = False
            call.detail = {"elapsed": self._elapsed()}
        try:
            self._matcher.match(call)
        except QuietworkError as refusal:  # Every attempt meets it again, so it is not stored.
            self._owner.log(f"Refused: {refusal}")  # The function may catch it silently.
            self._deliver(call, Reply(request.number, "refusal", refusal))
            return
        if self._failures.pending and request.kind != "outcome":
            self._recover(request.inside)
        if (stored := call.stored) is None and self._is_resumed and self._may_have_changed(call):
            self._undecided[call] = None
        elif stored is not None and stored.cancellation is not None:
            self._expect_cancellation(call, stored, *stored.cancellation)
        else:
            self._begin(call)
        if self._answered or self._undecided or self._executing.waits or self._paused_calls:
            self._advance()

    def finish(self, number: int, result: str) -> None:
        """A step has returned. Its work is complete, so its result is stored even after a stop."""
        if call := self._leave(number):
            if call.is_cut_off:
                self._end_call(call)
                return
            if call.key in self._failures.pending:
                self._recover(call.key)
            self._store(call, "step", result, Reply(number, "result", result))
        if self._executing.waits:
            self._advance()

    def fail(self, number: int, failure: str, causes: list[int], had_retries: bool = False) -> None:
        """A step has raised. `causes` are the calls whose failures led to that."""
        if call := self._leave(number):
            if self._stopped:  # The stop may have caused the failure.
                self._end_call(call)
                return
            inner = self._failures.pending.pop(call.key, [])
            call.note(causes=[*inner, *self._sequences_of(causes)])
            if had_retries:
                call.note(had_retries=True, earlier=call.earlier)
            self._store(call, "failed", failure, Reply(number, "failure", failure))
        self._advance()

    def abandon(self, number: int) -> None:
        """A step has ended in a way that is not to be replayed."""
        if call := self._leave(number):
            self._calls.close(call)
        self._advance()

    def cancel(self, number: int, after: int | None) -> None:
        """The function has cancelled a call. `after` is the last that it had been answered."""
        if self._stopped or (call := self._calls.get(number)) is None or not call.key:
            return
        self._idleness.disturb()
        if call.stored and call.stored.cancellation:
            call.sequence = call.stored.cancellation[0]
        else:
            call.note(elapsed=self._elapsed(), after=self._calls.sequence_of(after))
            self._writer.note_cancellation(call)
        self._drop(call)
        self._failures.met(call.sequence)
        self._advance()

    def idle(self) -> None:
        """The answer to a probe."""
        self._idleness.probe_answered()
        self._advance()

    def blame(self, numbers: list[int]) -> None:
        """The function has raised, and these calls' failures are in the exception."""
        self._blamed = self._sequences_of(numbers)

    def fail_run(self, message: str) -> None:
        """Fail the run with no retry, whatever the function catches."""
        self._end(Ending("failed", error=describe_failure(NotStorable(message))))

    # Called by the attempt.

    @property
    def has_ended_attempt(self) -> bool:
        """Whether it has ended the attempt, so that what the function does next is discarded."""
        return self._forced_ending is not None

    @property
    def is_executing_step(self) -> bool:
        return self._executing.has_work or bool(self._writer.writing)

    def blames_retried_step(self) -> bool:
        """Whether the function's error comes from a step that has had its own retries."""
        return any(map(self._failures.had_retries, self._blamed))

    def consumed(self, inside: str, corrections: list[int]) -> None:
        """Record that these corrections were read inside this step. Any thread may call this."""
        for call in self._executing.from_step(inside) if corrections else ():
            call.note(corrections=[*(call.detail or {}).get("corrections", ()), *corrections])

    def stop(self) -> None:
        """Nothing more begins. Each call that the function is waiting on ends."""
        if not self._stopped:
            self._end(None)

    def conclude(self, ending: Ending, *, is_final: bool) -> Ending:
        """Decide the attempt's ending. `ending` is what the function's own end would make it.

        With `is_final`, the run was cancelled or timed out, which overrules a wait.
        """
        verdict = None if is_final else self._forced_ending
        self.stop()
        if verdict is None and (ending.error is not None or is_final):
            sequences, ending.unhandled = self._failures.forget(self._blamed)
            if sequences:
                ending.events = [self._writer.entry(None, "forgotten", json.dumps(sequences))]
        return verdict or ending

    # Beginning a call.

    def _may_have_changed(self, call: JournalCall) -> bool:
        """Whether a call that matches nothing may be a stored one with changed arguments."""
        return self._history.unclaimed_at(call.site) is not None

    def _begin(self, call: JournalCall) -> None:
        request, stored = call.request, call.stored
        try:
            if stored is not None and stored.ending is not None:
                self._replay(call, stored)
            elif request.kind == "outcome":
                self._child_results.wait(call, partial(self._child_ended, call), self._advance)
            elif stored is not None and (request.kind == "defer" or stored.earlier):
                self._resume_wait(call, stored)
            else:
                self._writer.check_step_limit(call)
                self._begin_anew(call)
        except QuietworkError as refusal:
            self._deliver(call, Reply(request.number, "refusal", refusal))

    def _begin_anew(self, call: JournalCall) -> None:
        request = call.request
        if self._is_resumed and not call.is_changed:
            call.is_changed = self._history.replaces_unexpected(call.site) or any(
                step.is_changed for step in self._executing.enclosing(request)
            )
        if (version := self._owner.claim.run.version) != 1:
            call.note(run_version=version)
        if request.kind in ("defer", "receive"):
            self._begin_wait(call)
        elif not request.inside and self._owner.should_pause():
            # To pause inside a step would cut that step off, and it would have to run again.
            self._paused_calls.append(call)
        elif request.kind == "step":
            if self._writer.barriers:
                self._behind_barrier.append(call)
                return
            self._executing.steps[call.key] = call
            self._idleness.disturb()
            if request.payload is not None:
                self._owner.allow_step(request.payload.total_seconds())
            self.send(Reply(request.number, "execute", call.key, len(call.earlier)))
        else:
            self._writer.spawn(new := self._writer.new_child(call), call)
            self._await_write(call, Reply(request.number, "result", new.id))

    def _replay(self, call: JournalCall, stored: StoredCall) -> None:
        number, call.sequence = call.request.number, stored.ending_order
        text = stored.result
        heapq.heappush(self._answered, (call.sequence, number, call))
        if stored.ending == "finished":
            self._child_results.replay(call, text, self._advance)
        elif stored.ending == "refused":
            call.reply = Reply(number, "refusal", exception_from(json.loads(text)))
        elif stored.ending == "failed":
            call.reply = Reply(number, "failure", text)
        else:
            call.reply = Reply(
                number, "result", json.loads(text) if stored.ending == "child" else text
            )

    def _recover(self, inside: str) -> None:
        sequences, children = self._failures.recover(inside)
        if sequences:
            entry = self._writer.entry(None, "recovered", json.dumps(sequences))
            self._writer.write(entry, None, children)

    # Storing and delivering.

    def _store(
        self, call: JournalCall, kind: StepKind | EventKind, text: str, reply: Reply
    ) -> None:
        self._writer.write(self._writer.entry(call, kind, text), call)
        self._await_write(call, reply)

    def _await_write(self, call: JournalCall, reply: Reply) -> None:
        assert call.sequence is not None
        call.unwritten = reply
        heapq.heappush(self._answered, (call.sequence, reply.number, call))

    def _written(
        self, entry: StoredStep, call: JournalCall | None, refusal: BaseException | None
    ) -> None:
        if call and call.sequence == entry.sequence and (reply := call.unwritten) is not None:
            call.unwritten = None
            if refusal is not None and call.request.kind == "child" and reply.kind == "result":
                self._refuse(call, refusal)
            else:
                call.reply = reply if refusal is None else Reply(reply.number, "refusal", refusal)
                if self._stopped and not call.is_over:
                    self._deliver(call, call.reply)
        elif refusal is not None and entry.kind != "child":
            self.fail_run(f"the run's steps cannot be stored: {refusal}")
        self._advance()

    def _refuse(self, call: JournalCall, refusal: BaseException) -> None:
        """Store the refusal, since a later attempt might not be refused and would then differ."""
        reply = Reply(call.request.number, "refusal", refusal)
        self._store(call, "refused", json.dumps(exception_data(refusal)), reply)

    def _child_ended(self, call: JournalCall, reply: Reply, text: str) -> None:
        if call.request.name not in self.children:  # Another attempt would have another run.
            self._deliver(call, reply)
        elif reply.kind == "refusal":
            self._refuse(call, reply.value)
        else:
            if reply.value.state != "completed":
                call.note(children=[call.request.name])
            self._store(call, "finished", text, reply)

    def _deliver(self, call: JournalCall, reply: Reply) -> None:
        if call.request.kind == "child" and reply.kind == "result":
            self.children.add(reply.value)
        self._calls.close(call)
        if reply.kind != "result" or call.request.kind == "outcome":
            self._failures.met(call.sequence)
        self._idleness.disturb()
        self.send(reply)

    def _advance(self) -> None:
        """Do all that can be done now."""
        if self._stopped or self._owner.has_returned:
            return
        if self._behind_barrier and not self._writer.barriers:
            waiting, self._behind_barrier = self._behind_barrier, []
            for call in waiting:
                if not call.is_over:
                    self._begin_anew(call)
        answered = self._answered
        while answered:
            sequence, _, call = answered[0]
            if not call.is_over and call.sequence == sequence:
                if call.reply is None:
                    break
                is_early = self._is_resumed and self._history.is_unclaimed_before(sequence)
                if is_early and not self._idleness.check():
                    break
                self._deliver(call, call.reply)
            heapq.heappop(answered)
        is_waiting = self._undecided or self._executing.waits or self._paused_calls
        if is_waiting or (self.children and self._owner.should_pause()):
            self._decide()

    # What `Journal` adds.

    @abstractmethod
    def _begin_wait(self, call: JournalCall) -> None:
        """A `defer` or a `receive` that no earlier attempt has reached."""

    @abstractmethod
    def _resume_wait(self, call: JournalCall, stored: StoredCall) -> None:
        """A `defer`, a `receive` or a step's retry delay that an earlier attempt began."""

    @abstractmethod
    def _expect_cancellation(
        self, call: JournalCall, stored: StoredCall, sequence: int, elapsed: float
    ) -> None: ...

    @abstractmethod
    def _decide(self) -> None:
        """Deal with the calls that are waiting, as far as can be done now."""

    def _probe(self) -> None:
        self.send(Reply(0, "probe"))

    # Ending calls, and the attempt.

    def _leave(self, number: int) -> JournalCall | None:
        """Remove the step from those being executed and return it, or None if it was not there."""
        call = self._calls.open.get(number)
        if call is None or not self._executing.has(call):
            return None
        for left_behind in self._executing.waits_inside(call):
            self._drop(left_behind)
        return self._executing.steps.pop(call.key)

    def _drop(self, call: JournalCall) -> None:
        self._leave(call.request.number)
        self._executing.set_waiting(call, False)
        self._calls.close(call)
        self._undecided.pop(call, None)
        self._to_be_cancelled.discard(call)
        self._child_results.drop(call)
        if call.pending is not None:
            call.pending.cancel()

    def _lost(self) -> None:
        """The run has been cancelled, or another attempt has it."""
        self._end(requeued())
        for call in list(self._calls.open.values()):
            if call.unwritten is not None:
                self._end_call(call)

    def _end(self, verdict: Ending | None) -> None:
        was_stopped, self._stopped = self._stopped, True
        if was_stopped:
            return
        self._forced_ending = verdict
        for call in list(self._calls.open.values()):
            if not (call.unwritten or self._executing.has(call)):
                self._end_call(call)

    def _end_call(self, call: JournalCall) -> None:
        self._drop(call)
        self._forced_ending = self._forced_ending or requeued()
        self._send_end(call.request)

    def _send_end(self, request: Request) -> None:
        for step in self._executing.enclosing(request):
            step.is_cut_off = True
        self.send(Reply(request.number, "ended"))

    def _elapsed(self) -> float:
        return round(SystemClock.awake() - self._began, 2)

    def _sequences_of(self, numbers: list[int]) -> list[int]:
        return [it for it in map(self._calls.sequence_of, numbers) if it is not None]

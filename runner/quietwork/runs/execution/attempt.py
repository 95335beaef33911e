"""One attempt at a run: call the task function, supervise it, and decide how it ended."""

import asyncio
import copy
import json
import logging
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Any, Protocol

from quietwork.calling.calls import (
    ActiveCalls,
    Call,
    called_from_thread,
    current_call,
    waiting_for_runner,
)
from quietwork.calling.return_types import result_text
from quietwork.calling.timeouts import Timeouts
from quietwork.calling.waker import Waker
from quietwork.clock import EPSILON, Clock
from quietwork.errors import (
    MAX_ERROR_LENGTH,
    InvalidInput,
    describe_failure,
    escape_surrogates,
    for_log,
)
from quietwork.health import Progress
from quietwork.retry import DEFAULT_RETRY, delay_after
from quietwork.runs.claims import Claim, Ending, Record, StepList, StoredStep, requeued
from quietwork.runs.execution.context import RunContext
from quietwork.runs.execution.corrections import UnreadCorrections
from quietwork.runs.execution.recorder import Recorder
from quietwork.runs.execution.upgrading import match_upgraded_children, upgrade_run
from quietwork.runs.model import INCOMPATIBLE, Run, fast_replace
from quietwork.runs.registry import TaskDefinition
from quietwork.runs.replay.client import StepClient
from quietwork.runs.replay.history import History
from quietwork.runs.replay.journal import Journal
from quietwork.runs.replay.messages import EndAttempt, Reply
from quietwork.runs.replay.writer import RunAccess
from quietwork.runs.storage_retry import StorageRetry

log = logging.getLogger(__name__)

# The real seconds that a function gets to stop at shutdown, before its run is queued again.
SHUTDOWN_GRACE = 2.0


class Scheduling(Protocol):
    """What an attempt needs of its executor."""

    def may_run(self, task: TaskDefinition) -> bool: ...

    def waiting_for_correction(
        self, attempt: "Attempt"
    ) -> AbstractContextManager[Callable[[], Awaitable[object]]]: ...


class Attempt:
    def __init__(
        self,
        claim: Claim,
        task: TaskDefinition,
        *,
        clock: Clock,
        recorder: Recorder,
        shared_settings: Mapping[str, Any],
        runs: RunAccess,
        retry_storage: StorageRetry,
        scheduling: Scheduling,
    ) -> None:
        self._scheduling = scheduling
        self.claim, self.task, self.clock = claim, task, clock
        self.recorder, self.shared_settings = recorder, shared_settings
        self.loop, self.run = recorder.loop, claim.run
        self._runs, self._retry_storage = runs, retry_storage
        self._corrections = UnreadCorrections(claim.corrections)
        self._journal: Journal | None = None
        self.stopped_by: str | None = None
        """Why the runner has stopped it: `cancel`, `shutdown`, `lost`, `lifetime` or `idle`."""
        self.was_told_to_stop = False
        """The function knows that it was stopped, so what it returns may be only part of its work.
        """
        self.has_begun = True
        """False while the call is on its way to another process. It cannot time out until then."""
        self.has_crashed = False
        """The function was executing in another program, which has died."""
        self.call: Call | None = None
        self._timeouts = Timeouts(
            clock, lifetime=task.options.timeout, idle=task.options.idle_timeout
        )
        self._sleepers: list[Waker] = []
        # Set when the ending does not depend on what the function returns or raises.
        self._forced_ending: Ending | None = None

    @property
    def journal(self) -> Journal:
        if self._journal is None:
            self._journal = self._new_journal(History())
        return self._journal

    @cached_property
    def steps(self) -> StepClient:
        """The step client of a function that executes in this process."""
        client = StepClient(self, self.journal)
        self.journal.send = client.receive
        return client

    def connect_journal(self, send: Callable[[Reply], None]) -> Journal:
        self.journal.send = send
        return self.journal

    @property
    def has_returned(self) -> bool:
        return self.call is not None and self.call.finished

    @property
    def is_executing_step(self) -> bool:
        return self._journal is not None and self._journal.is_executing_step

    @property
    def needs_preparing(self) -> bool:
        """Whether it has stored steps, or is of another version. If so, call `prepare` first."""
        run = self.run
        return bool(run.steps or self.claim.events or run.version != self.task.options.version)

    async def prepare(self) -> None:
        async def read(offset: int, limit: int, which: StepList) -> list[StoredStep]:
            store = self._runs.store
            return await self._retry_storage(
                partial(store.read_steps, self.run.id, offset, limit, which)
            )

        with self.timeouts_paused():
            if self.run.version != self.task.options.version:
                try:
                    if not await upgrade_run(
                        self.claim, self.task, self._runs, self._retry_storage
                    ):
                        self.stop("lost")
                except InvalidInput as problem:
                    self._forced_ending = self._incompatible(problem)
                    return
                self.run = self.claim.run
            history = await History.load(self.claim, read)
            if self.run.children:
                await match_upgraded_children(history, self._runs, self._retry_storage)
        self._corrections.discard(history.consumed)
        self._journal = self._new_journal(history)

    def begin(self, calls: ActiveCalls) -> None:
        if self.stopped_by or self._forced_ending:
            return
        try:
            function = self._bound_body()
        except InvalidInput as problem:  # The signature has changed since the run was stored.
            self._forced_ending = self._incompatible(problem)
            return
        except Exception as error:
            self._forced_ending = self._failure(error)
            return
        self.call = calls.start(
            function, threaded=self.task.threaded, task=self.task.name, run_id=self.claim.run.id
        )

    async def watch(self) -> None:
        """Wait until the function has ended, timed out or been stopped."""
        if (call := self.call) is None:
            return
        expiry = await self._timeouts.watch(call)
        if call.finished:
            return
        if expiry is not None:
            self.stop(expiry.cause)
        call.cancel()
        for reader in self._sleepers:
            reader.wake()
        if expiry is not None and self.has_begun:
            self._forced_ending = Ending(
                "timed_out", expiry.cause, error=self._report(expiry.error)
            )
            return
        if self.stopped_by == "shutdown":
            await _wait_for_exit(call)
        # A thread cannot be interrupted. If it finished without ever reading `run.cancelled`, its
        # work is complete, and need not be done again.
        if not (call.finished and self.task.threaded):
            self._forced_ending = requeued()

    def ending(self) -> Ending:
        """How the attempt ended. Call it once the function has ended, or `watch` has returned."""
        try:
            ending = self._forced_ending or (
                self._ending_from(self.call) if self.call else requeued(never_started=True)
            )
        except Exception as error:  # Serializing the result executes the app's code.
            ending = self._failure(error)
        if self._journal is not None and ending.cause != INCOMPATIBLE:
            is_final = ending.state == "timed_out" or self.stopped_by == "cancel"
            own, ending = ending, self._journal.conclude(ending, is_final=is_final)
            if ending is not own and ending.error is not None:
                log.error("%s", ending.error, extra={"task": self.task.name, "run": self.run.id})
        ending.crashed = self.has_crashed
        ending.runtime_ms, ending.record = self._timeouts.elapsed_ms, self.recorder.close()
        return ending

    def stop(self, why: str) -> None:
        self.stopped_by = self.stopped_by or why
        self._timeouts.interrupt()
        if self._journal is not None:
            self._journal.stop()

    def interrupt(self) -> None:
        if self.call is not None:
            self.call.cancel()

    def run_changed(self, run: Run) -> None:
        """It may have been paused, resumed or sent a message."""
        known = self.claim.run
        if run.paused != known.paused or run.sent_messages > known.sent_messages:
            sent = max(run.sent_messages, known.sent_messages)
            self.claim.run = fast_replace(known, paused=run.paused, sent_messages=sent)
            self.reconsider()

    def reconsider(self) -> None:
        if self._journal is not None:
            self._journal.run_changed()

    def should_pause(self) -> bool:
        return self.claim.run.paused or not self._scheduling.may_run(self.task)

    def allow_step(self, seconds: float) -> None:
        if self.task.options.steps_restart_timeout:
            self._timeouts.renew(seconds)

    def note_expected(self, expects: str) -> None:
        with self.recorder.adding() as record:
            record.expects = expects

    def blames_retried_step(self) -> bool:
        return self._journal is not None and self._journal.blames_retried_step()

    def made_progress(self) -> None:
        self.claim.excused = self.run.attempts - 1
        if self.task.options.steps_restart_timeout:
            self._timeouts.renew()

    def log(self, text: str) -> None:
        with self.recorder.adding() as record:
            record.log.append((self.clock.now(), text))

    def act_as_function(self) -> None:
        current_call.set(self.call)

    def reporting(self) -> AbstractContextManager[Record]:
        self._timeouts.touch()
        return self.recorder.adding()

    def advanced(self, progress: Progress) -> None:
        if self.stopped_by is None:
            self.task.stats.advanced(progress)

    def note_wait(self, run_id: str) -> None:
        """Record that the function is waiting for this run, or with "", that it no longer is."""
        with self.recorder.adding() as record:
            record.awaiting = run_id
            if self.claim.recent_crashes and run_id in self.journal.children:
                record.caught_up, self.claim.recent_crashes = True, 0

    def executes_in(self, task_or_thread: object) -> bool:
        return self.call is not None and self.call.executes_in(task_or_thread)

    def timeouts_paused(self) -> AbstractContextManager[None]:
        return self._timeouts.paused()

    def settings(self) -> dict[str, Any]:
        own = json.loads(self.claim.settings or "{}")
        return _merged(copy.deepcopy(dict(self.shared_settings)), own)

    def take_corrections(self, inside: str, most: int | None = None) -> list[str]:
        taken = self._corrections.take(most)
        if inside:
            self.journal.consumed(inside, list(taken))
        return list(taken.values())

    def touch(self, ahead: float = 0) -> None:
        self._timeouts.touch(ahead)

    def correct(self, text: str) -> None:
        self._timeouts.touch()
        self._corrections.add(text)
        for reader in self._sleepers:
            reader.wake()

    async def next_correction(self, inside: str, seconds: float | None) -> str | None:
        if not self._corrections and seconds != 0:
            with self._scheduling.waiting_for_correction(self) as turn:
                await self._wait(lambda: bool(self._corrections) or self.should_stop(), seconds)
                if self.stopped_by is None:
                    with self.timeouts_paused(), waiting_for_runner():
                        await turn()
        return next(iter(self.take_corrections(inside, 1)), None)

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(0)
        # Cancellation cannot reach a thread, so its `sleep` has to raise instead.
        threaded = self.task.threaded or called_from_thread.get()
        if await self._wait(lambda: threaded and self.should_stop(), seconds):
            raise EndAttempt("stopped")

    def should_stop(self) -> bool:
        """Whether the function should stop. The caller must pass that on to the function."""
        self.was_told_to_stop = self.stopped_by is not None
        return self.was_told_to_stop

    async def _wait(self, ready: Callable[[], bool], seconds: float | None) -> bool:
        """Wait for this much awake time, and say whether `ready` cut it short."""
        deadline = None if seconds is None else self.clock.awake() + seconds
        self._sleepers.append(waker := Waker(self.clock))
        try:
            with waiting_for_runner():
                while not ready():
                    left = None if deadline is None else deadline - self.clock.awake()
                    if left is not None and left <= EPSILON:
                        return False
                    await waker.wait(seconds=left)
        finally:
            self._sleepers.remove(waker)
        return True

    def must_stop_at_step(self) -> bool:
        """Whether no more steps may begin. The other tasks of a failed `gather` may still try."""
        self._timeouts.touch()
        return self.stopped_by is not None or self.has_returned

    def _new_journal(self, history: History) -> Journal:
        return (self.task.journal or Journal)(self, history, self._runs, self._retry_storage)

    def _bound_body(self) -> Callable[[], Any]:
        task = self.task
        if task.execute_in_worker is not None:
            task.signature.load(self.claim.arguments)
            return partial(task.execute_in_worker, self)
        context = RunContext(self) if task.signature.takes_context else None
        return task.signature.bind(task.function, context, self.claim.arguments)

    def _ending_from(self, call: Call) -> Ending:
        # After a stop, an error may have been caused by the runner itself, as with a closed
        # channel.
        if (
            self.was_told_to_stop
            or call.interrupted
            or (self.stopped_by and call.error is not None)
        ):
            return requeued()
        if self._journal is not None and self._journal.has_ended_attempt:
            return requeued()
        if yielded := end_attempt_in(call.error):
            return yielded.ending
        if call.error is not None:
            if "steps" in vars(self):
                self.steps.blame(call.error)
            error = self._report(call.error, trace=True)
            tries = self.run.attempts - self.claim.excused
            retry = self.task.options.retry
            delay = delay_after(retry, tries, call.error, self.clock.now())
            if delay is None or (retry is DEFAULT_RETRY and self.blames_retried_step()):
                return Ending("failed", error=error)
            return Ending("queued", "retry", error=error, delay=delay)
        if self.task.execute_in_worker is not None:
            return Ending("completed", result=call.result)
        return Ending("completed", result=result_text(self.task.function, call.result))

    def _incompatible(self, problem: InvalidInput) -> Ending:
        """The run stays queued, with its steps and its children."""
        error = escape_surrogates(f"Incompatible: {problem}"[:MAX_ERROR_LENGTH])
        names = {"task": self.task.name, "run": self.run.id}
        log.warning("%s", error, exc_info=problem.__cause__, extra=names)
        return Ending("queued", INCOMPATIBLE, error=error, counts=False, never_started=True)

    def _failure(self, error: Exception) -> Ending:
        unforeseen = not isinstance(error, InvalidInput)
        return Ending("failed", error=self._report(error, trace=unforeseen))

    def _report(self, error: BaseException, *, trace: bool = False) -> str:
        text = describe_failure(error)
        names = {"task": self.task.name, "run": self.claim.run.id}
        log.error("%s", text, exc_info=for_log(error) if trace else None, extra=names)
        return text


async def _wait_for_exit(call: Call) -> None:
    try:
        async with asyncio.timeout(SHUTDOWN_GRACE):
            await call.ended()
    except TimeoutError:
        return


def end_attempt_in(error: BaseException | None) -> EndAttempt | None:
    """The `EndAttempt` that the error is, or the first one of a group that has nothing else."""
    if isinstance(error, BaseExceptionGroup):
        inner = [end_attempt_in(each) for each in error.exceptions]
        return inner[0] if all(inner) else None
    return error if isinstance(error, EndAttempt) else None


def _merged(base: dict[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    for key, value in over.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        base[key] = _merged(base[key], value) if both else value
    return base

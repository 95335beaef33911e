"""One attempt at a run: call the body, watch it, and decide how it ended."""

import asyncio
import copy
import json
import logging
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Any

from quietwork.bodies.alarm import Alarm
from quietwork.bodies.calls import Call, Calls, for_a_thread, parked
from quietwork.bodies.liveness import Liveness
from quietwork.checks import to_json
from quietwork.clock import EPSILON, Clock
from quietwork.errors import InvalidInput, describe_failure
from quietwork.health import Progress
from quietwork.runs.claims import Claim, Ending, Record, given_back
from quietwork.runs.execution.context import RunContext
from quietwork.runs.execution.journal import Journal, Runs, Yielded
from quietwork.runs.execution.recorder import Recorder
from quietwork.runs.persistence import Persistence
from quietwork.runs.retry import delay_after
from quietwork.runs.tasks import Definition

log = logging.getLogger(__name__)

# How long a body gets, in real seconds, to wind up at shutdown before its run is handed back.
WIND_UP = 2.0


class Attempt:
    def __init__(
        self,
        claim: Claim,
        task: Definition,
        *,
        clock: Clock,
        recorder: Recorder,
        shared_settings: Mapping[str, Any],
        runs: Runs,
        persist: Persistence,
    ) -> None:
        self.claim, self.task, self.clock = claim, task, clock
        self.recorder, self.shared_settings = recorder, shared_settings
        self.loop, self.run = recorder.loop, claim.run
        self._runs, self._persist = runs, persist
        self.inbox = deque(claim.corrections)
        self.stopped_by: str | None = None
        """`cancel`, `shutdown`, `lost`, `lifetime` or `idle`."""
        self.warned = False
        """The body has been told to stop, so what it returns may be half its work."""
        self.has_begun = True
        """False while its body is on the way to another process. It cannot time out there."""
        self.call: Call | None = None
        self._liveness = Liveness(clock, lifetime=task.lifetime, idle=task.idle_limit)
        self._readers: list[Alarm] = []
        # Set where the body's own result does not decide.
        self._verdict: Ending | None = None

    @cached_property
    def steps(self) -> Journal:
        return Journal(self.claim, self._runs, self._persist, self._at_a_step)

    def begin(self, calls: Calls) -> None:
        if self.stopped_by:
            return
        try:
            body = self._bound_body()
        except Exception as error:  # The signature may have changed since the run was stored.
            self._verdict = self._failure(error)
            return
        self.call = calls.start(
            body, threaded=self.task.threaded, task=self.task.name, run_id=self.claim.run.id
        )

    async def watch(self) -> None:
        """Wait until the body has ended, or has been given up on."""
        if (call := self.call) is None:
            return
        expiry = await self._liveness.watch(call)
        if call.finished:
            return
        if expiry is not None:
            self.stopped_by = expiry.cause
        call.cancel()
        for reader in self._readers:
            reader.ring()
        if expiry is not None and self.has_begun:
            self._verdict = Ending("timed_out", expiry.cause, error=self._report(expiry.error))
            return
        if self.stopped_by == "shutdown":
            await _wind_up(call)
        # A thread cannot be interrupted. If it finished without ever asking whether it was
        # cancelled, its work is whole, and need not be done again.
        if not (call.finished and self.task.threaded):
            self._verdict = given_back()

    def ending(self) -> Ending:
        """Once the body has ended, or `watch` has returned."""
        try:
            ending = self._verdict or (
                self._judge(self.call) if self.call else given_back(unbegun=True)
            )
        except Exception as error:  # Dumping the result executes the host's code.
            ending = self._failure(error)
        ending.runtime_ms, ending.record = self._liveness.elapsed_ms, self.recorder.close()
        return ending

    def stop(self, why: str) -> None:
        self.stopped_by = self.stopped_by or why
        self._liveness.interrupt()

    def reporting(self) -> AbstractContextManager[Record]:
        self._liveness.touch()
        return self.recorder.adding()

    def advanced(self, progress: Progress) -> None:
        if self.stopped_by is None:
            self.task.vitals.advanced(progress)

    def note_wait(self, run_id: str) -> None:
        """For that run, or with no id, for none any more."""
        with self.recorder.adding() as record:
            record.awaiting = run_id
            if self.claim.strikes and run_id in self.steps.children:
                record.caught_up, self.claim.strikes = True, 0

    def executes_in(self, strand: object) -> bool:
        return self.call is not None and self.call.executes_in(strand)

    def off_the_clock(self) -> AbstractContextManager[None]:
        return self._liveness.paused()

    def settings(self) -> dict[str, Any]:
        own = json.loads(self.claim.settings or "{}")
        return _merged(copy.deepcopy(dict(self.shared_settings)), own)

    def take_corrections(self) -> list[str]:
        return [self.inbox.popleft() for _ in range(len(self.inbox))]

    def touch(self, ahead: float = 0) -> None:
        self._liveness.touch(ahead)

    def correct(self, text: str) -> None:
        self._liveness.touch()
        self.inbox.append(text)
        for reader in self._readers:
            reader.ring()

    async def next_correction(self, seconds: float | None) -> str | None:
        await self._wait(lambda: bool(self.inbox) or self.warn(), seconds)
        return self.inbox.popleft() if self.inbox else None

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(0)
        # Cancellation cannot reach a thread, so its sleep has to end it.
        threaded = self.task.threaded or for_a_thread.get()
        if await self._wait(lambda: threaded and self.warn(), seconds):
            raise Yielded("stopped")

    def warn(self) -> bool:
        """Whether the body should stop. The caller is about to tell it."""
        self.warned = self.stopped_by is not None
        return self.warned

    async def _wait(self, ready: Callable[[], bool], seconds: float | None) -> bool:
        """Wait for this much awake time, and say whether `ready` cut it short."""
        deadline = None if seconds is None else self.clock.awake() + seconds
        self._readers.append(alarm := Alarm(self.clock))
        try:
            with parked():
                while not ready():
                    left = None if deadline is None else deadline - self.clock.awake()
                    if left is not None and left <= EPSILON:
                        return False
                    await alarm.wait(seconds=left)
        finally:
            self._readers.remove(alarm)
        return True

    def _at_a_step(self) -> bool:
        """Whether to stop here. A body that has ended may have left tasks, as `gather` does."""
        self._liveness.touch()
        return self.stopped_by is not None or (self.call is not None and self.call.finished)

    def _bound_body(self) -> Callable[[], Any]:
        task = self.task
        if task.elsewhere is not None:
            task.signature.load(self.claim.arguments)
            return partial(task.elsewhere, self)
        context = RunContext(self) if task.signature.takes_context else None
        return task.signature.bind(task.body, context, self.claim.arguments)

    def _judge(self, call: Call) -> Ending:
        # Once it has been stopped, an error may be the runner's own doing: a closed channel, say.
        if self.warned or call.interrupted or (self.stopped_by and call.error is not None):
            return given_back()
        if yielded := yield_in(call.error):
            return yielded.ending
        if call.error is not None:
            error = self._report(call.error, trace=True)
            delay = delay_after(self.task.retry, self.claim.run.attempts, call.error)
            if delay is None:
                return Ending("failed", error=error)
            return Ending("queued", "retry", error=error, delay=delay)
        return Ending("completed", result=result_text(call.result))

    def _failure(self, error: Exception) -> Ending:
        unforeseen = not isinstance(error, InvalidInput)
        return Ending("failed", error=self._report(error, trace=unforeseen))

    def _report(self, error: BaseException, *, trace: bool = False) -> str:
        text = describe_failure(error)
        names = {"task": self.task.name, "run": self.claim.run.id}
        log.error("%s", text, exc_info=error if trace else None, extra=names)
        return text


async def _wind_up(call: Call) -> None:
    try:
        async with asyncio.timeout(WIND_UP):
            await call.ended()
    except TimeoutError:
        return


def yield_in(error: BaseException | None) -> Yielded | None:
    """Tasks of one group may each have ended the attempt. The first decides."""
    if isinstance(error, BaseExceptionGroup):
        inner = [yield_in(each) for each in error.exceptions]
        return inner[0] if all(inner) else None
    return error if isinstance(error, Yielded) else None


def result_text(result: Any) -> str:
    """A body that takes pydantic models may well return one."""
    dump = getattr(result, "model_dump", None)
    try:
        plain = dump(mode="json") if callable(dump) else result
    except Exception as error:
        raise InvalidInput(f"result: not JSON: {error}") from None
    return to_json(plain, "result")


def _merged(base: dict[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    for key, value in over.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        base[key] = _merged(base[key], value) if both else value
    return base

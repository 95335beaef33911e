"""A Python task function's side of its journal. It describes each call, and executes new steps."""

import asyncio
import contextvars
import itertools
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Any, NoReturn, Protocol, TypeVar

from quietwork.calling.calls import (
    Call,
    called_from_thread,
    current_call,
    needs_thread,
    waiting_for_runner,
)
from quietwork.calling.return_types import result_codec
from quietwork.checks import MAX_STEP_RESULT_BYTES
from quietwork.clock import Clock
from quietwork.errors import InvalidInput, NotStorable, describe_failure
from quietwork.retry import Retry, delay_after
from quietwork.runs.messages import Expected
from quietwork.runs.model import Run
from quietwork.runs.replay.delivery import Deliveries
from quietwork.runs.replay.messages import CallKind, EndAttempt, JournalPort, Reply, Request
from quietwork.runs.replay.step_options import StepOptions, time_limit
from quietwork.runs.submission import SubmitOptions
from quietwork.values.codec import Codec, codec_for, codec_of
from quietwork.values.digests import Variants, digest_of
from quietwork.values.exceptions import NotRestorable, exception_data, exception_from
from quietwork.values.schemas import schema_of

T = TypeVar("T")

REPLAYED_PER_TURN = 100
NO_OPTIONS = StepOptions()

# The client whose step is being executed, and that step's key.
_inside = contextvars.ContextVar[tuple[object, str]]("inside", default=(None, ""))


class StepHost(Protocol):
    """What the client needs of its `Attempt`, or of the attempt's proxy in a worker process."""

    run: Run
    clock: Clock
    call: Call | None
    stopped_by: str | None
    was_told_to_stop: bool

    def executes_in(self, task_or_thread: object) -> bool: ...

    def interrupt(self) -> None:
        """Cancel the function, if it is async."""


@dataclass(slots=True, eq=False)
class _Pending:
    number: int
    inside: str
    sequential: bool
    called_from_thread: bool
    reply: Reply | None = None
    future: asyncio.Future[None] | None = None


class StepClient:
    def __init__(self, host: StepHost, journal: JournalPort) -> None:
        self._host, self._journal = host, journal
        self._numbers = itertools.count(1)
        self._pending: dict[int, _Pending] = {}
        self._deliveries = Deliveries(host.clock, self._scope_of)
        self._variants = Variants()
        self._prepared: tuple[object, Codec, bool] = (None, codec_for(Any), False)
        self._last: _Pending | None = None
        self._is_over = False
        self.thread_call_task: object = None
        """The asyncio task of the latest `run.call` from the task function's own thread."""

    def enclosing(self) -> str:
        client, key = _inside.get()
        return key if client is self else ""

    async def step(
        self,
        name: str,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        options: StepOptions = NO_OPTIONS,
    ) -> Any:
        what = f'the result of step "{name}"'
        if function is not self._prepared[0]:  # Loops call one function over and over.
            self._prepared = function, result_codec(function, what), needs_thread(function)
        _, codec, threaded = self._prepared
        try:
            digest, opaque = digest_of(args, kwargs)
        except InvalidInput as error:
            raise NotStorable(f'step "{name}": {error}') from None
        pending = self._request(
            "step", name, digest, self._variants.of(function, opaque), options.timeout
        )
        captured = self._variants.small_captures
        try:
            reply, pending.reply = pending.reply, None
            if reply is None or reply.kind != "execute":
                pending.reply = reply
                reply = await self._reply_to(pending)
            while reply.kind == "execute":  # Once for each try.
                token, stop = _inside.set((self, reply.value)), None
                try:
                    try:
                        if threaded or options.timeout:
                            work = partial(function, *args, **kwargs)
                            result, stop = await self._execute(name, work, threaded, options)
                        else:
                            result = await function(*args, **kwargs)
                    finally:
                        _inside.reset(token)
                    if self._host.was_told_to_stop:  # The step may have done only part of its work.
                        raise stop or EndAttempt("stopped")
                    if opaque is not None and digest_of(args, kwargs)[0] != digest:
                        raise NotStorable(_modified(name))
                    # So that every attempt goes on with the same value.
                    text, result = codec.dump(result, what, limit=MAX_STEP_RESULT_BYTES)
                except Exception as error:
                    self._step_failed(pending, error, options.retry, reply.tries + 1)
                    with waiting_for_runner():  # It may be the delay before a retry.
                        reply = await self._reply_to(pending)
                    if reply.kind == "execute":
                        continue
                    raise
                self._journal.finish(pending.number, text)
                await self._reply_to(pending)
                if stop is not None:
                    raise stop
                return result
            return self._replayed(name, reply, partial(codec.load, what=what))
        except BaseException as error:
            self._call_raised(pending, error)
            raise
        finally:
            del self._pending[pending.number]
            if captured:
                forget = self._variants.snapshot(captured)
                if not pending.called_from_thread:
                    asyncio.get_running_loop().call_soon(forget)

    async def spawn(
        self, task: str, arguments: dict[str, Any], text: str, options: SubmitOptions
    ) -> str:
        """Spawn a child, and return its id."""
        digest, _ = digest_of((), arguments)
        variant = digest_of((options.get("settings") or None,), {})[0]
        return await self._call(str, "child", task, digest, variant, (text, options))

    async def defer(self, duration: timedelta) -> None:
        await self._call(lambda _: None, "defer", "", payload=duration)

    async def receive_message(self, name: str, kind: Any, timeout: timedelta | None) -> Any:
        expected, what = Expected(schema_of(kind), timeout, kind), f'the message "{name}"'
        load = partial(codec_of(kind).load, what=what)
        return await self._call(load, "receive", name, payload=expected)

    async def outcome(self, run_id: str, timeout: timedelta | None, then: Callable[[Run], T]) -> T:
        """Wait for a child. An error that `then` raises counts as the child's failure."""
        return await self._call(then, "outcome", run_id, payload=timeout)

    def blame(self, error: BaseException) -> None:
        """Tell the journal which calls' failures are in the error that the task function raised."""
        self._journal.blame([*self._calls_behind(error)])

    def receive(self, reply: Reply) -> None:
        if reply.kind == "probe":
            self._deliveries.add(self._journal.idle)
        elif reply.kind == "ended":
            self._end(reply)
        elif (pending := self._pending.get(reply.number)) is None:
            return
        elif reply.kind == "execute" or self._can_deliver_at_once(pending):
            self._deliver(pending, reply)
        else:
            self._deliveries.add(partial(self._deliver, pending, reply))

    async def _call(
        self,
        then: Callable[[Any], T],
        kind: CallKind,
        name: str,
        digest: str = "",
        variant: str = "",
        payload: Any = None,
    ) -> T:
        pending = self._request(kind, name, digest, variant, payload)
        try:
            return then((await self._reply_to(pending)).value)
        except BaseException as error:
            self._call_raised(pending, error)
            raise
        finally:
            del self._pending[pending.number]

    def _request(
        self, kind: CallKind, name: str, digest: str, variant: str, payload: Any = None
    ) -> _Pending:
        caller, inside, number = asyncio.current_task(), self.enclosing(), next(self._numbers)
        sequential = caller is self.thread_call_task or self._host.executes_in(caller)
        pending = self._pending[number] = _Pending(
            number, inside, sequential, called_from_thread.get()
        )
        if inside:
            self._deliveries.note_activity(inside)
        self._journal.request(
            Request(number, kind, inside, name, digest, variant, sequential, payload)
        )
        return pending

    async def _reply_to(self, pending: _Pending) -> Reply:
        if pending.reply is None:
            pending.future = asyncio.get_running_loop().create_future()
            await pending.future
        elif pending.reply.kind == "ended" or not pending.number % REPLAYED_PER_TURN:
            await asyncio.sleep(0)  # Replayed calls wait for nothing, and must not hold the loop.
        reply, pending.reply, pending.future = pending.reply, None, None
        assert reply is not None
        if reply.kind == "ended":
            raise EndAttempt("stopped") if pending.called_from_thread else asyncio.CancelledError
        if reply.kind == "refusal":
            raise reply.value
        return reply

    def _step_failed(
        self, pending: _Pending, error: Exception, retry: Retry | None, tries: int
    ) -> None:
        causes = [*self._calls_behind(error)]
        delay = None if retry is None else delay_after(retry, tries, error, self._host.clock.now())
        if delay is None:
            failure = json.dumps(exception_data(error))
            self._journal.fail(pending.number, failure, causes, retry is not None)
        else:
            self._journal.retry(pending.number, delay, causes, describe_failure(error))

    async def _execute(
        self, name: str, work: Callable[[], Any], threaded: bool, options: StepOptions
    ) -> tuple[Any, BaseException | None]:
        """The step's result, and the cancellation that came while its thread was finishing."""
        if options.timeout is None:
            return await self._on_a_thread(work)
        async with time_limit(self._host.clock, options.timeout, name):
            return await self._on_a_thread(work) if threaded else (await work(), None)

    def _replayed(self, name: str, reply: Reply, load: Callable[[str], Any]) -> Any:
        try:
            if reply.kind == "result":
                return load(reply.value)
            error = exception_from(json.loads(reply.value))
        except NotStorable as unfit:
            self._fail_run(str(unfit))
        except NotRestorable as reason:
            self._fail_run(f'step "{name}" raised an error that cannot be raised again: {reason}')
        raise error

    def _fail_run(self, message: str) -> NoReturn:
        self._journal.fail_run(message)
        raise EndAttempt("stopped")

    def _can_deliver_at_once(self, pending: _Pending) -> bool:
        """Whether the function has clearly reacted to all earlier results."""
        return (
            pending.sequential
            and not self._deliveries
            and (self._last is None or self._last.sequential)
        )

    def _deliver(self, pending: _Pending, reply: Reply) -> None:
        if pending.future is not None and pending.future.done():  # It has been cancelled.
            return
        if reply.kind != "execute":
            self._last = pending
        if not pending.sequential or pending.inside:
            self._deliveries.note_activity(
                reply.value if reply.kind == "execute" else pending.inside
            )
        pending.reply = reply
        if pending.future is not None:
            pending.future.set_result(None)

    def _end(self, reply: Reply) -> None:
        """The attempt is over. Cancel the function, which may be waiting for something else."""
        was_over, self._is_over = self._is_over, True
        if not (was_over or self._host.executes_in(asyncio.current_task())):
            self._host.interrupt()
        if pending := self._pending.get(reply.number):
            self._deliver(pending, reply)

    def _call_raised(self, pending: _Pending, error: BaseException) -> None:
        task = asyncio.current_task()
        is_cancelled = isinstance(error, asyncio.CancelledError) and task and task.cancelling()
        if is_cancelled and not (self._is_over or self._host.stopped_by):
            self._journal.cancel(pending.number, self._last.number if self._last else None)
        elif not isinstance(error, Exception):
            self._journal.abandon(pending.number)

    async def _on_a_thread(self, work: Callable[[], Any]) -> tuple[Any, BaseException | None]:
        """If the runner stops the function, still wait for the thread, so that its work is not
        lost.
        """
        run = self._host.run
        call = Call(work, threaded=True, task=run.task, run_id=run.id, shares_thread=True)
        stop = None
        try:
            await call.ended()
        except asyncio.CancelledError as error:
            call.cancel()
            if self._host.stopped_by is None:
                raise
            stop = error
            await call.ended()
        if call.error is not None:
            raise stop or call.error
        return call.result, stop

    def _scope_of(self, context: contextvars.Context) -> str | None:
        client, key = context.get(_inside, (None, ""))
        if client is self:
            return key
        return "" if context.get(current_call) is self._host.call else None

    def _calls_behind(self, error: BaseException) -> Iterator[int]:
        """The calls that raised this exception, its causes or the members of its group.

        Each has left its frame in a traceback, so nothing need be kept or added to the exception.
        """
        seen, unseen = set[int](), [error]
        while unseen:
            if id(error := unseen.pop()) in seen:
                continue
            seen.add(id(error))
            unseen += [error.__cause__] if error.__cause__ else []
            unseen += error.exceptions if isinstance(error, BaseExceptionGroup) else []
            trace = error.__traceback__
            while trace is not None:
                frame, trace = trace.tb_frame, trace.tb_next
                if frame.f_code in _CALLS and frame.f_locals.get("self") is self:
                    yield from [it.number for it in [frame.f_locals.get("pending")] if it]


_CALLS = (StepClient.step.__code__, StepClient._call.__code__)


def _modified(name: str) -> str:
    return (
        f'step "{name}": it has modified one of its arguments, which a resumed run would not do.'
        " Return the new value instead."
    )

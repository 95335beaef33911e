"""Workers that start on need and go when idle, and an attempt's conversation with one.

The pools of the standard library, loky and pebble cannot answer a worker in mid-call, which steps
need, and do not end what a body has started.
"""

import asyncio
import inspect
import sys
from contextlib import suppress
from functools import partial
from typing import Any

from quietwork.calling.calls import waiting_for_runner
from quietwork.clock import Clock, Timer
from quietwork.errors import ExecutionFailed, InvalidInput
from quietwork.processes.importing import Address
from quietwork.processes.messages import Order, Raised
from quietwork.processes.worker_connection import Link
from quietwork.runs.claims import Record
from quietwork.runs.execution.attempt import Attempt
from quietwork.runs.replay.messages import Reply
from quietwork.runs.replay.real_time_delay import Work

IDLE = 30.0
# Real seconds: for a worker to import a body, and for a body that was told to stop.
STARTING = 120.0
GRACE = 0.5


class _Gone(ExecutionFailed):
    """The worker has."""


class Pool:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._idle: dict[Link, Timer] = {}
        self._busy: set[Link] = set()

    async def execute(self, address: Address, attempt: Attempt) -> str:
        paths = [*map(str, sys.path)]
        order = Order(address, paths, sys.argv, attempt.run, attempt.claim.arguments)
        while True:
            link, was_idle = self._take()
            talk = _Talk(link, attempt)
            try:
                result, raised = await talk.hold(order)
            except BaseException as error:
                link.kill()
                await link.gone.wait()
                if isinstance(error, _Gone) and was_idle and not talk.has_begun:
                    continue  # It was killed while it had nothing to do.
                raise
            finally:
                self._busy.discard(link)
            self._idle[link] = self._clock.call_later(IDLE, partial(self._dismiss, link))
            if raised is not None:
                raise raised.error()
            return result

    def dismiss_all(self) -> list[Link]:
        links = [*self._idle, *self._busy]
        for link in links:
            self._dismiss(link)
        return links

    def _take(self) -> tuple[Link, bool]:
        if was_idle := bool(self._idle):
            link, timer = self._idle.popitem()  # The latest, so that spare ones go.
            timer.cancel()
        else:
            link = Link()
        self._busy.add(link)
        return link, was_idle

    def _dismiss(self, link: Link) -> None:
        if timer := self._idle.pop(link, None):
            timer.cancel()
        link.kill()


class _Talk:
    def __init__(self, link: Link, attempt: Attempt) -> None:
        self._link, self._attempt = link, attempt
        self._answering: dict[int, asyncio.Task[None]] = {}
        self.has_begun = False

    async def hold(self, order: Order) -> tuple[str, Raised | None]:
        link, starting = self._link, Work()
        link.on_record = self._note
        self._attempt.journal.send = self._reply
        link.send("call", order)
        try:
            # A manual clock waits for the worker, and its patience begins with the body.
            self._attempt.clock.track(starting, may_hang=False)
            with self._attempt.timeouts_paused(), waiting_for_runner():
                message = await self._begin()
            starting.finished = True
            return (message if message[0] == "ended" else await self._next())[1:]
        except asyncio.CancelledError:
            link.send("stop")
            with suppress(TimeoutError, _Gone):
                async with asyncio.timeout(GRACE if self.has_begun else 0):
                    await self._next()
            raise
        finally:
            link.on_record, starting.finished = None, True
            self._attempt.journal.send = lambda _: None  # The worker may have another run next.
            for task in self._answering.values():
                task.cancel()

    async def _begin(self) -> tuple[Any, ...]:
        try:
            async with asyncio.timeout(STARTING):
                message = await self._next()
        except TimeoutError:
            raise ExecutionFailed(f"its process did not start within {STARTING:g} s") from None
        self.has_begun = True
        return message

    async def _next(self) -> tuple[Any, ...]:
        """Answer the worker until its body has begun or ended."""
        while True:
            match message := await self._link.inbox.get():
                case ("ask", number, method, arguments):
                    answering = self._answer(number, method, arguments)
                    self._answering[number] = asyncio.create_task(answering)
                case ("journal", method, arguments):
                    getattr(self._attempt.journal, method)(*arguments)
                case ("forget", number):
                    if task := self._answering.pop(number, None):
                        task.cancel()
                case ("gone", words):
                    raise _Gone(f"its process {words}")
                case _:
                    return message

    async def _answer(self, number: int, method: str, arguments: tuple[Any, ...]) -> None:
        try:
            if inspect.isawaitable(value := getattr(self._attempt, method)(*arguments)):
                value = await value
            try:
                self._link.send("answer", number, value, None)
            except Exception as error:
                raise InvalidInput(f"{method}: cannot be sent to a process: {error}") from None
        except asyncio.CancelledError:
            raise
        except BaseException as error:
            self._link.send("answer", number, None, Raised.of(error))
        finally:
            self._answering.pop(number, None)

    def _reply(self, reply: Reply) -> None:
        if reply.kind == "refusal":
            reply = reply._replace(value=Raised.of(reply.value))
        self._link.send("reply", reply, self._attempt.stopped_by is not None)

    def _note(self, added: Record) -> None:
        attempt = self._attempt
        with attempt.reporting() as record:
            record.log += [(attempt.clock.now(), text) for _, text in added.log]
            record.sections |= added.sections
            record.progress = added.progress or record.progress
            record.messages += added.messages
            record.tool_calls += added.tool_calls
            record.tokens += added.tokens
        if added.progress is not None:
            attempt.advanced(added.progress)

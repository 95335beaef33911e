"""One host's stream. Each task that it offers is a task here, whose body calls the host's."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from quietwork import ExecutionFailed, QuietworkError, Retry, RunContext, TaskRunner
from quietwork.extension import (
    Extension,
    ExternalAttempt,
    Timer,
    run_in_thread,
    to_ms,
)
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_server.control.hosted.crash_detection import has_crashed
from quietwork_server.control.hosted.steps import HostedSteps
from quietwork_server.control.messages import cadence_from, given, json_from, json_text
from quietwork_server.control.paging import MAX_MESSAGE_BYTES

# Seconds awake for which a host may leave a call unacknowledged before health says so.
PATIENCE = 30.0


class _Failed(ExecutionFailed):
    def __init__(self, failure: pb.BodyFailure) -> None:
        super().__init__(failure.message)
        self.retry: bool | None = given(failure, "retry")
        self.is_transient, self.headers = failure.transient, {"retry-after": failure.retry_after}


def _retry_from(options: pb.TaskOptions | pb.EventOptions) -> Retry:
    def is_worth_a_retry(error: BaseException) -> bool:
        if not isinstance(error, _Failed):
            return False
        return (
            options.HasField("retry") or error.is_transient if error.retry is None else error.retry
        )

    attempts, delays = given(options.retry, "attempts"), list(options.retry.delays)
    return Retry(attempts, on=is_worth_a_retry, delays=delays)


@dataclass(slots=True)
class _Call:
    ended: asyncio.Future[pb.Report]
    run: RunContext | None
    attempt: ExternalAttempt | None
    steps: HostedSteps | None


class Host:
    def __init__(self, runner: TaskRunner) -> None:
        self._runner, self._extension = runner, Extension(runner)
        self._tasks: list[str] = []
        self._calls: dict[int, _Call] = {}
        self._last_call = self._heard = 0
        self._silence: Timer | None = None
        self._warning = f"host_{id(self):x}"
        self._answers: list[pb.OfferAnswer] = []
        self._starts: list[pb.BodyCall] = []
        self._stops: list[int] = []
        self._replies: list[pb.Reply] = []
        self._leaving: asyncio.Task[None] | None = None
        self._stirred = asyncio.Event()
        self._process: tuple[int, str] | None = None
        self._has_crashed: asyncio.Task[bool] | None = None

    async def converse(self, news: AsyncIterator[pb.FromHost]) -> AsyncGenerator[pb.ToHost]:
        listening = asyncio.create_task(self._listen(news))
        listening.add_done_callback(lambda _: self._stirred.set())
        try:
            while not listening.done():
                while self._answers or self._starts or self._stops or self._replies:
                    yield self._take_orders()
                if self._leaving is not None and self._leaving.done():
                    return
                if not listening.done():
                    await self._stirred.wait()
                    self._stirred.clear()
            listening.result()
        finally:
            listening.cancel()
            if self._leaving is not None:
                self._leaving.cancel()
            self._part()

    def _take_orders(self) -> pb.ToHost:
        orders, room = pb.ToHost(answers=self._answers), MAX_MESSAGE_BYTES
        self._answers = []
        lists: Any = ((self._replies, orders.replies), (self._starts, orders.calls))
        for waiting, taken in lists:
            while len(taken) < len(waiting) and room > 0:
                taken.append(message := waiting[len(taken)])
                room -= message.ByteSize()
            del waiting[: len(taken)]
        if not self._starts:  # No stop may overtake its call.
            orders.stops[:], self._stops = self._stops, []
        return orders

    async def _listen(self, news: AsyncIterator[pb.FromHost]) -> None:
        async for message in news:
            if message.pid:
                self._process = message.pid, message.quit_file
            for offer in message.offers:
                answer = pb.OfferAnswer(name=offer.name)
                try:
                    (self._add_events if offer.HasField("events") else self._add_task)(offer)
                    self._tasks.append(offer.name)
                except QuietworkError as error:
                    answer.refusal = str(error)
                self._answers.append(answer)
                self._stirred.set()
            self._acknowledge(min(message.heard, self._last_call))
            for report in message.reports:
                self._note(report)
            if message.leaving and self._leaving is None:
                self._leaving = asyncio.create_task(self._flush())
                self._leaving.add_done_callback(lambda _: self._stirred.set())

    async def _flush(self) -> None:
        """Its tasks stay until the stream ends, since a last batch may submit runs of them."""
        for call in self._calls.values():
            if call.attempt is not None:
                call.attempt.has_begun = False  # The host has aborted it, so it cannot time out.
        await self._extension.flush_events(self._tasks)

    def _reply(self, reply: pb.Reply) -> None:
        self._replies.append(reply)
        self._stirred.set()

    def _add_task(self, offer: pb.Offer) -> None:
        async def body(run: RunContext, /, **arguments: Any) -> Any:
            call = pb.BodyCall(
                task=run.task,
                run_id=run.id,
                attempt=run.attempt,
                reason=run.reason,
                arguments_json=json_text(arguments),
                settings_json=json_text(run.settings),
                group=run.group,
                schedule=run.schedule,
                slot_ms=to_ms(run.slot),
                missed=run.missed,
            )
            report = await self._call(call, run)
            if report.HasField("skip"):
                run.skip(report.skip or "no_work")
            return json_from(report.result_json or "null", "result")

        task = offer.task
        options = _those_set(offer, "timeout") | _those_set(
            task, "catch_up", "idle_timeout", "concurrency", "lane", "wait_on_battery", "rate_limit"
        )
        self._runner.task(
            offer.name,
            schedule=cadence_from(task.schedule) if task.HasField("schedule") else None,
            retry=_retry_from(task),
            needs=list(task.needs),
            **options,
        )(body)

    def _add_events(self, offer: pb.Offer) -> None:
        async def overflowed() -> None:
            await self._call(pb.BodyCall(task=offer.name, events_json="[]", overflowed=True), None)

        async def body(events: list[Any]) -> None:
            await self._call(pb.BodyCall(task=offer.name, events_json=json_text(events)), None)

        options = _those_set(offer.events, "capacity", "debounce", "max_wait", "on_shutdown")
        options |= _those_set(offer, "timeout")
        self._runner.on_events(
            offer.name, on_overflow=overflowed, retry=_retry_from(offer.events), **options
        )(body)

    async def _call(self, message: pb.BodyCall, run: RunContext | None) -> pb.Report:
        attempt = self._extension.attempt_of(run.id) if run else None
        if message.task not in self._tasks:  # The stream ended between the claim and now.
            raise _gone(attempt)
        if attempt is not None:
            attempt.has_begun = False
        message.call = self._last_call = self._last_call + 1
        ended: asyncio.Future[pb.Report] = asyncio.get_running_loop().create_future()
        steps = None if attempt is None else HostedSteps(attempt, message.call, self._reply)
        self._calls[message.call] = _Call(ended, run, attempt, steps)
        self._starts.append(message)
        self._stirred.set()
        if self._silence is None:
            self._silence = self._extension.clock.call_later(PATIENCE, self._warn)
        try:
            report = await asyncio.shield(ended)
        except asyncio.CancelledError:
            self._stops.append(message.call)
            self._stirred.set()
            await asyncio.wait([ended])  # Like a thread, it is going until it says otherwise.
            await self._note_crash(ended.result(), attempt)
            raise
        if report.WhichOneof("what") is None:
            await self._note_crash(report, attempt)
            raise _gone(attempt)
        if report.HasField("failure"):
            if steps is not None:
                steps.blame(report.failure.causes)
            raise _Failed(report.failure)
        return report

    async def _note_crash(self, report: pb.Report, attempt: ExternalAttempt | None) -> None:
        if attempt and self._has_crashed and not report.WhichOneof("what"):
            try:
                await asyncio.shield(self._has_crashed)
            finally:  # A runtime that the host launched begins to shut down at this moment.
                attempt.has_crashed = await asyncio.shield(self._has_crashed)

    def _acknowledge(self, heard: int) -> None:
        for number in range(self._heard + 1, heard + 1):
            if (call := self._calls.get(number)) and call.attempt is not None:
                call.attempt.has_begun = self._leaving is None
        if heard > self._heard:
            self._heard = heard
            self._stop_warning()
            if heard < self._last_call:
                self._silence = self._extension.clock.call_later(PATIENCE, self._warn)

    def _note(self, report: pb.Report) -> None:
        call = self._calls.get(report.call)
        if report.HasField("ask") and (call is None or call.steps is None):
            self._reply(pb.Reply(call=report.call, number=report.ask.number, ended=True))
        if call is None:
            return
        self._acknowledge(report.call)
        what, run = report.WhichOneof("what"), call.run
        if what in ("result_json", "failure", "skip"):
            self._calls.pop(report.call).ended.set_result(report)
        elif what in ("ask", "idle", "fail_run") and call.steps is not None:
            call.steps.hear(report)
        elif run is not None and not (call.attempt and call.attempt.stopped_by):
            try:
                if what == "log":
                    run.log(report.log)
                elif what == "section":
                    run.section(report.section.name, report.section.text)
                elif what == "progress":
                    progress = report.progress
                    run.progress(progress.done, given(progress, "total"), progress.message)
            except QuietworkError as error:
                run.log(f"A report was refused: {error}")

    def _warn(self) -> None:
        message = f"The host of {', '.join(self._tasks[:5])} has not answered for {PATIENCE:g} s."
        self._extension.monitor.warn(self._warning, message, "Restart the app. No run is lost.")

    def _stop_warning(self) -> None:
        if self._silence is not None:
            self._silence.cancel()
        self._silence = None
        self._extension.monitor.clear(self._warning)

    def _part(self) -> None:
        tasks, self._tasks = self._tasks, []
        if self._process is not None and self._leaving is None:
            self._has_crashed = asyncio.create_task(
                run_in_thread(partial(has_crashed, *self._process))
            )
        self._extension.drop_events(tasks)
        for name in tasks:
            with suppress(QuietworkError):
                self._runner.remove(name)
        for call in self._calls.values():
            call.ended.set_result(pb.Report())
        self._calls.clear()
        self._stop_warning()


def _gone(attempt: ExternalAttempt | None) -> ExecutionFailed:
    """An attempt that was stopped is given back, whatever it raises."""
    if attempt is not None:
        attempt.stop("lost")
    return ExecutionFailed("its host has gone")


def _those_set(message: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(message, name) for name in names if message.HasField(name)}

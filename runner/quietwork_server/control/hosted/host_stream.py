"""One host's stream.

Each task that the host offers is registered with the runner, with a task function that forwards the
call to the host.
"""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from quietwork import ExecutionFailed, QuietworkError, RunContext, TaskRunner
from quietwork.extension import (
    Extension,
    ExternalAttempt,
    Timer,
    run_in_thread,
    to_ms,
)
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_server.control.hosted.crash_detection import has_crashed
from quietwork_server.control.hosted.failures import HostFailure, retry_from
from quietwork_server.control.hosted.steps import HostedSteps
from quietwork_server.control.messages import cadence_from, given, json_from, json_text
from quietwork_server.control.paging import MAX_MESSAGE_BYTES

# Seconds of awake time that a host may take to acknowledge a call before health warns.
ACK_TIMEOUT = 30.0

Submit = Callable[[pb.SubmitRunRequest], Coroutine[Any, Any, pb.Submission]]


@dataclass(slots=True)
class _Call:
    ended: asyncio.Future[pb.Report]
    run: RunContext | None
    attempt: ExternalAttempt | None
    steps: HostedSteps | None


class HostStream:
    def __init__(self, runner: TaskRunner, submit: Submit) -> None:
        self._submit = submit
        self._submitting: deque[asyncio.Task[pb.Submission]] = deque()
        self._runner, self._extension = runner, Extension(runner)
        self._tasks: list[str] = []
        self._calls: dict[int, _Call] = {}
        self._last_call = self._last_acknowledged = 0
        self._ack_timer: Timer | None = None
        self._warning_code = f"host_{id(self):x}"
        self._pending_answers: list[pb.OfferAnswer] = []
        self._pending_calls: list[pb.BodyCall] = []
        self._pending_stops: list[int] = []
        self._pending_replies: list[pb.Reply] = []
        self._flush_task: asyncio.Task[None] | None = None
        self._wakeup = asyncio.Event()
        self._process: tuple[int, str] | None = None
        self._crash_check: asyncio.Task[bool] | None = None

    async def serve(self, requests: AsyncIterator[pb.FromHost]) -> AsyncGenerator[pb.ToHost]:
        """Handle the host's messages and yield ours, until the stream ends or the host leaves."""
        reader = asyncio.create_task(self._read_requests(requests))
        reader.add_done_callback(lambda _: self._wakeup.set())
        try:
            while not reader.done():
                while (
                    self._pending_answers
                    or self._pending_calls
                    or self._pending_stops
                    or self._pending_replies
                    or self._has_submission()
                ):
                    yield self._next_response()
                if self._has_left() and not self._submitting:
                    return
                if not reader.done():
                    await self._wakeup.wait()
                    self._wakeup.clear()
            reader.result()
        finally:
            reader.cancel()
            if self._flush_task is not None:
                self._flush_task.cancel()
            self._disconnect()

    def _has_left(self) -> bool:
        return self._flush_task is not None and self._flush_task.done()

    def _has_submission(self) -> bool:
        return bool(self._submitting) and self._submitting[0].done()

    def _next_response(self) -> pb.ToHost:
        """Move as many pending messages as fit into one response."""
        response, bytes_left = pb.ToHost(answers=self._pending_answers), MAX_MESSAGE_BYTES
        self._pending_answers = []
        lists: Any = (
            (self._pending_replies, response.replies),
            (self._pending_calls, response.calls),
        )
        for pending, included in lists:
            while len(included) < len(pending) and bytes_left > 0:
                included.append(message := pending[len(included)])
                bytes_left -= message.ByteSize()
            del pending[: len(included)]
        while bytes_left > 0 and self._has_submission():
            response.submissions.append(submission := self._submitting.popleft().result())
            bytes_left -= submission.ByteSize()
        if not self._pending_calls:  # A stop must not reach the host before the call that it stops.
            response.stops[:], self._pending_stops = self._pending_stops, []
        return response

    async def _read_requests(self, requests: AsyncIterator[pb.FromHost]) -> None:
        async for message in requests:
            if message.pid:
                self._process = message.pid, message.quit_file
            for offer in message.offers:
                answer = pb.OfferAnswer(name=offer.name)
                try:
                    (self._add_events if offer.HasField("events") else self._add_task)(offer)
                    self._tasks.append(offer.name)
                except QuietworkError as error:
                    answer.refusal = str(error)
                self._pending_answers.append(answer)
                self._wakeup.set()
            self._acknowledge(min(message.heard, self._last_call))
            for report in message.reports:
                self._handle_report(report)
            # A host that went on submitting would otherwise keep the stream open.
            for request in () if self._has_left() else message.submits:
                self._submitting.append(task := asyncio.create_task(self._submit(request)))
                task.add_done_callback(lambda _: self._wakeup.set())
            if message.leaving and self._flush_task is None:
                self._flush_task = asyncio.create_task(self._flush_events())
                self._flush_task.add_done_callback(lambda _: self._wakeup.set())

    async def _flush_events(self) -> None:
        """Deliver the queued events to a host that is leaving.

        Its tasks stay registered until the stream ends, because the last batch may submit runs of
        them.
        """
        for call in self._calls.values():
            if call.attempt is not None:
                # The host has aborted the task function, so the attempt must not time out.
                call.attempt.has_begun = False
        await self._extension.flush_events(self._tasks)

    def _reply(self, reply: pb.Reply) -> None:
        self._pending_replies.append(reply)
        self._wakeup.set()

    def _add_task(self, offer: pb.Offer) -> None:
        async def task_function(run: RunContext, /, **arguments: Any) -> Any:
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

        async def upgrade(version: int, arguments: dict[str, Any]) -> Any:
            call = pb.BodyCall(
                task=offer.name, arguments_json=json_text(arguments), upgrade_from=version
            )
            return json_from((await self._call(call, None)).result_json or "null", "result")

        task = offer.task
        options = _set_fields(offer, "timeout") | _set_fields(task, "version")
        options |= _set_fields(
            task, "catch_up", "idle_timeout", "concurrency", "lane", "wait_on_battery", "rate_limit"
        )
        self._runner.task(
            offer.name,
            schedule=cadence_from(task.schedule) if task.HasField("schedule") else None,
            retry=retry_from(task),
            needs=list(task.needs),
            upgrade=upgrade if task.upgrades else None,
            **options,
        )(task_function)

    def _add_events(self, offer: pb.Offer) -> None:
        async def overflowed() -> None:
            await self._call(pb.BodyCall(task=offer.name, events_json="[]", overflowed=True), None)

        async def task_function(events: list[Any]) -> None:
            await self._call(pb.BodyCall(task=offer.name, events_json=json_text(events)), None)

        options = _set_fields(offer.events, "capacity", "debounce", "max_wait", "on_shutdown")
        options |= _set_fields(offer, "timeout")
        self._runner.on_events(
            offer.name, on_overflow=overflowed, retry=retry_from(offer.events), **options
        )(task_function)

    async def _call(self, message: pb.BodyCall, run: RunContext | None) -> pb.Report:
        attempt = self._extension.attempt_of(run.id) if run else None
        if message.task not in self._tasks:  # The stream ended between the claim and now.
            raise _host_gone_error(attempt)
        if attempt is not None:
            attempt.has_begun = False
        message.call = self._last_call = self._last_call + 1
        ended: asyncio.Future[pb.Report] = asyncio.get_running_loop().create_future()
        steps = (
            None
            if attempt is None
            else HostedSteps(attempt, self._extension.clock, message.call, self._reply)
        )
        if steps is not None:
            ended.add_done_callback(lambda _: steps.close())
        self._calls[message.call] = _Call(ended, run, attempt, steps)
        self._pending_calls.append(message)
        self._wakeup.set()
        if self._ack_timer is None:
            self._ack_timer = self._extension.clock.call_later(ACK_TIMEOUT, self._warn_unresponsive)
        try:
            report = await asyncio.shield(ended)
        except asyncio.CancelledError:
            self._pending_stops.append(message.call)
            self._wakeup.set()
            # Like a thread, the host's function counts as running until it reports its end.
            await asyncio.wait([ended])
            await self._record_crash(ended.result(), attempt)
            raise
        if report.WhichOneof("what") is None:
            await self._record_crash(report, attempt)
            raise _host_gone_error(attempt)
        if report.HasField("failure"):
            if steps is not None:
                steps.blame(report.failure.causes)
            had_own_retries = attempt is not None and attempt.blames_retried_step()
            raise HostFailure(report.failure, had_own_retries=had_own_retries)
        return report

    async def _record_crash(self, report: pb.Report, attempt: ExternalAttempt | None) -> None:
        if attempt and self._crash_check and not report.WhichOneof("what"):
            try:
                await asyncio.shield(self._crash_check)
            finally:
                # If the host launched this runtime, the runtime is now shutting down and cancels
                # this coroutine. The result must still be recorded.
                attempt.has_crashed = await asyncio.shield(self._crash_check)

    def _acknowledge(self, heard: int) -> None:
        """Record that the host has received every call up to the number `heard`."""
        for number in range(self._last_acknowledged + 1, heard + 1):
            if (call := self._calls.get(number)) and call.attempt is not None:
                call.attempt.has_begun = self._flush_task is None
        if heard > self._last_acknowledged:
            self._last_acknowledged = heard
            self._stop_warning()
            if heard < self._last_call:
                self._ack_timer = self._extension.clock.call_later(
                    ACK_TIMEOUT, self._warn_unresponsive
                )

    def _handle_report(self, report: pb.Report) -> None:
        call = self._calls.get(report.call)
        if report.HasField("ask") and (call is None or call.steps is None):
            self._reply(pb.Reply(call=report.call, number=report.ask.number, ended=True))
        if call is None:
            return
        self._acknowledge(report.call)
        what, run = report.WhichOneof("what"), call.run
        if what in ("result_json", "failure", "skip"):
            self._calls.pop(report.call).ended.set_result(report)
        elif what in ("ask", "idle", "fail_run", "cancel") and call.steps is not None:
            call.steps.handle_report(report)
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

    def _warn_unresponsive(self) -> None:
        message = (
            f"The host of {', '.join(self._tasks[:5])} has not answered for {ACK_TIMEOUT:g} s."
        )
        self._extension.monitor.warn(
            self._warning_code, message, "Restart the app. No run is lost."
        )

    def _stop_warning(self) -> None:
        if self._ack_timer is not None:
            self._ack_timer.cancel()
        self._ack_timer = None
        self._extension.monitor.clear(self._warning_code)

    def _disconnect(self) -> None:
        """Unregister the host's tasks, and end its unfinished calls with an empty report."""
        tasks, self._tasks = self._tasks, []
        if self._process is not None and self._flush_task is None:
            self._crash_check = asyncio.create_task(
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


def _host_gone_error(attempt: ExternalAttempt | None) -> ExecutionFailed:
    """Stop the attempt first, so that its run is queued again instead of failed by this error."""
    if attempt is not None:
        attempt.stop("lost")
    return ExecutionFailed("its host has gone")


def _set_fields(message: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(message, name) for name in names if message.HasField(name)}

"""Translates step messages between a run's journal and a task function in the host."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

from quietwork import InvalidInput, QuietworkError, Retry
from quietwork.extension import (
    Clock,
    ExternalAttempt,
    JournalPort,
    NotStorable,
    Reply,
    Request,
    delay_after,
    describe_child,
    describe_receive,
    parse_duration,
    parse_positive,
    step_result_text,
)
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_server.control.hosted.failures import HostFailure, retry_from
from quietwork_server.control.messages import json_from, run_message, submit_options
from quietwork_server.statuses import status_of

MAX_DIGEST_LENGTH = 64


@dataclass(slots=True)
class _Step:
    """A step or a `receive` that has not had its last reply."""

    number: int
    name: str
    retry: Retry | None = None
    timeout: timedelta | None = None
    tries: int = 0
    keep_number: int | None = None
    """The journal identifies a step by the number of its `recall` message, but the host expects
    the next reply under the number of its `keep` message."""


class HostedSteps:
    """The steps of one attempt.

    The host sends `recall` to ask for a step's stored result. If there is none, it executes the
    step and sends `keep` to store the result.
    """

    def __init__(
        self, attempt: ExternalAttempt, clock: Clock, call: int, send: Callable[[pb.Reply], None]
    ) -> None:
        self._attempt, self._clock, self._call, self._send = attempt, clock, call, send
        self._is_concurrent = False
        self._steps: dict[int, _Step] = {}
        self._executing: dict[str, _Step] = {}
        self._correction_waits: dict[int, asyncio.Task[None]] = {}
        self._last_two_results: tuple[int | None, int | None] = None, None

    @cached_property
    def _journal(self) -> JournalPort:
        return self._attempt.connect_journal(self._reply)

    def handle_report(self, report: pb.Report) -> None:
        journal = self._journal
        match report.WhichOneof("what"):
            case "idle":
                journal.idle()
            case "fail_run":
                journal.fail_run(report.fail_run)
            case "cancel":
                self._cancel(report.cancel)
            case _:
                try:
                    self._handle_ask(report.ask)
                except QuietworkError as refusal:
                    self._reply(Reply(report.ask.number, "refusal", refusal))

    def blame(self, numbers: Iterable[int]) -> None:
        if numbers := [*numbers]:
            self._journal.blame(numbers)

    def close(self) -> None:
        """The host's function has ended."""
        for wait in self._correction_waits.values():
            wait.cancel()

    def _handle_ask(self, ask: pb.Ask) -> None:
        self._is_concurrent |= ask.concurrent
        if len(ask.digest) > MAX_DIGEST_LENGTH or not (ask.digest + "0").isalnum():
            raise InvalidInput(f"digest: expected at most {MAX_DIGEST_LENGTH} letters and digits")
        request = Request(ask.number, "step", ask.inside, ask.recall, ask.digest, ask.variant)
        request.sequential = not ask.concurrent
        match ask.WhichOneof("what"):
            case "keep":
                return self._store_result(ask.number, ask.keep)
            case "corrections":
                return self._send_corrections(ask, self._attempt.take_corrections(ask.inside))
            case "wait_for_correction":
                waiting = self._wait_for_correction(ask, _timeout_of(ask))
                self._correction_waits[ask.number] = asyncio.create_task(waiting)
                return None
            case "recall":
                retry = retry_from(ask) if ask.HasField("retry") else None
                if ask.HasField("timeout") and ask.timeout != "never":
                    request.payload = parse_positive(ask.timeout, "timeout")
                self._steps[ask.number] = _Step(ask.number, ask.recall, retry, request.payload)
            case "receive":
                name = ask.receive.name
                describe_receive(request, name, ask.receive.schema_json, _timeout_of(ask))
                self._steps[ask.number] = _Step(ask.number, name)
            case "spawn":
                arguments = json_from(ask.spawn.arguments_json, "arguments", {})
                describe_child(request, ask.spawn.task, arguments, submit_options(ask.spawn))
            case "defer":
                request.kind, request.payload = "defer", parse_duration(ask.defer)
            case "outcome":
                request.kind, request.name = "outcome", ask.outcome
                request.payload = _timeout_of(ask)
            case _:
                raise InvalidInput("ask: it asks for nothing that this runtime knows")
        return self._journal.request(request)

    def _cancel(self, number: int) -> None:
        if wait := self._correction_waits.pop(number, None):
            wait.cancel()
            return
        self._steps.pop(number, None)
        before_last, last = self._last_two_results
        self._journal.cancel(number, before_last if last == number else last)

    async def _wait_for_correction(self, ask: pb.Ask, timeout: timedelta | None) -> None:
        seconds = None if timeout is None else timeout.total_seconds()
        text = await self._attempt.next_correction(ask.inside, seconds)
        del self._correction_waits[ask.number]
        self._send_corrections(ask, [] if text is None else [text])

    def _send_corrections(self, ask: pb.Ask, texts: list[str]) -> None:
        self._send(pb.Reply(call=self._call, number=ask.number, corrections=texts))

    def _store_result(self, number: int, keep: pb.KeepStep) -> None:
        if (step := self._executing.get(keep.key)) is None:
            raise InvalidInput("keep: no step with that key is being executed")
        what, has_failed = f'the result of step "{step.name}"', keep.HasField("failure_json")
        try:
            value = json_from(keep.failure_json or keep.result_json or "null", what)
            text = step_result_text(value, what, is_failure=has_failed)
        except InvalidInput as error:  # The host may store this error as the step's failure.
            raise NotStorable(str(error)) from None
        del self._executing[keep.key]
        step.keep_number = number
        if not has_failed:
            self._journal.finish(step.number, text)
        elif (delay := self._retry_delay(step, keep)) is None:
            self._journal.fail(step.number, text, [*keep.causes], step.retry is not None)
        else:
            message = value.get("message", text) if isinstance(value, dict) else text
            self._journal.retry(step.number, delay, [*keep.causes], str(message))

    def _retry_delay(self, step: _Step, keep: pb.KeepStep) -> timedelta | None:
        if step.retry is None or keep.final:
            return None
        error = HostFailure(pb.BodyFailure(retry_after=keep.retry_after))
        return delay_after(step.retry, step.tries + 1, error, self._clock.now())

    def _reply(self, reply: Reply) -> None:
        # A function that makes no concurrent calls is waiting for its only request, so it is idle.
        if reply.kind == "probe" and not self._is_concurrent:
            asyncio.get_running_loop().call_soon(self._journal.idle)
            return
        step = self._steps.pop(reply.number, None)
        keep = None if step is None else step.keep_number
        message = pb.Reply(call=self._call, number=reply.number if keep is None else keep)
        if reply.kind in ("result", "failure", "refusal"):
            self._last_two_results = self._last_two_results[1], reply.number
        if reply.kind in ("probe", "ended"):
            setattr(message, reply.kind, True)
        elif reply.kind == "refusal":
            code, message.details = status_of(reply.value)
            message.code, message.final = code.value[0], isinstance(reply.value, NotStorable)
        elif step is None:
            if isinstance(reply.value, str):
                message.run_id = reply.value
            elif reply.value is not None:
                message.run.CopyFrom(run_message(reply.value, None))
        elif reply.kind == "execute":
            message.key, step.tries, step.keep_number = reply.value, reply.tries, None
            self._steps[step.number] = self._executing[reply.value] = step
            if step.timeout is not None:
                message.timeout_ms = step.timeout // timedelta(milliseconds=1)
        elif keep is None:
            setattr(message, f"{reply.kind}_json", reply.value)
        self._send(message)


def _timeout_of(ask: pb.Ask) -> timedelta | None:
    is_set = ask.HasField("timeout") and ask.timeout != "never"
    return parse_duration(ask.timeout, "timeout") if is_set else None

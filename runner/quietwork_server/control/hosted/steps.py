"""Translates step messages between a run's journal and a task function in the host."""

import asyncio
from collections.abc import Callable, Iterable
from functools import cached_property

from quietwork import InvalidInput, QuietworkError
from quietwork.extension import (
    ExternalAttempt,
    JournalPort,
    NotStorable,
    Reply,
    Request,
    describe_child,
    parse_duration,
    step_result_text,
)
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_server.control.messages import json_from, run_message, submit_options
from quietwork_server.control.statuses import status_of

MAX_DIGEST_LENGTH = 64


class HostedSteps:
    """The steps of one attempt.

    The host sends `recall` to ask for a step's stored result. If there is none, it executes the
    step and sends `keep` to store the result.
    """

    def __init__(
        self, attempt: ExternalAttempt, call: int, send: Callable[[pb.Reply], None]
    ) -> None:
        self._attempt, self._call, self._send = attempt, call, send
        self._is_concurrent = False
        # The journal identifies a step by the number of its `recall` message, but the host expects
        # the final reply under the number of its `keep` message.
        self._executing: dict[str, pb.Ask] = {}
        self._keep_numbers: dict[int, int] = {}
        self._step_names: dict[int, str] = {}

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
            case _:
                try:
                    self._handle_ask(report.ask)
                except QuietworkError as refusal:
                    self._reply(Reply(report.ask.number, "refusal", refusal))

    def blame(self, numbers: Iterable[int]) -> None:
        if numbers := [*numbers]:
            self._journal.blame(numbers)

    def _handle_ask(self, ask: pb.Ask) -> None:
        self._is_concurrent |= ask.concurrent
        if len(ask.digest) > MAX_DIGEST_LENGTH or not (ask.digest + "0").isalnum():
            raise InvalidInput(f"digest: expected at most {MAX_DIGEST_LENGTH} letters and digits")
        request = Request(ask.number, "step", ask.inside, ask.recall, ask.digest, ask.variant)
        request.sequential = not ask.concurrent
        match what := ask.WhichOneof("what"):
            case "keep":
                self._store_result(ask.number, ask.keep)
                return
            case "recall":
                pass
            case "spawn":
                arguments = json_from(ask.spawn.arguments_json, "arguments", {})
                describe_child(request, ask.spawn.task, arguments, submit_options(ask.spawn))
            case "defer":
                request.kind, request.payload = "defer", parse_duration(ask.defer)
            case "outcome":
                request.kind, request.name = "outcome", ask.outcome
                if ask.HasField("timeout"):
                    request.payload = parse_duration(ask.timeout, "timeout")
            case _:
                raise InvalidInput("ask: it asks for nothing that this runtime knows")
        self._step_names[ask.number] = ask.recall if what == "recall" else ""
        self._journal.request(request)

    def _store_result(self, number: int, keep: pb.KeepStep) -> None:
        if (recall := self._executing.get(keep.key)) is None:
            raise InvalidInput("keep: no step with that key is being executed")
        journal, what = self._journal, f'the result of step "{recall.recall}"'
        has_failed = keep.HasField("failure_json")
        try:
            value = json_from(keep.failure_json or keep.result_json or "null", what)
            text = step_result_text(value, what, is_failure=has_failed)
        except InvalidInput as error:  # The host may store this error as the step's failure.
            raise NotStorable(str(error)) from None
        del self._executing[keep.key]
        self._keep_numbers[recall.number] = number
        if has_failed:
            journal.fail(recall.number, text, [*keep.causes])
        else:
            journal.finish(recall.number, text)

    def _reply(self, reply: Reply) -> None:
        # A function that makes no concurrent calls is waiting for its only request, so it is idle.
        if reply.kind == "probe" and not self._is_concurrent:
            asyncio.get_running_loop().call_soon(self._journal.idle)
            return
        keep, step = (
            self._keep_numbers.pop(reply.number, None),
            self._step_names.pop(reply.number, ""),
        )
        message = pb.Reply(call=self._call, number=reply.number if keep is None else keep)
        if reply.kind in ("probe", "ended"):
            setattr(message, reply.kind, True)
        elif reply.kind == "refusal":
            code, message.details = status_of(reply.value)
            message.code, message.final = code.value[0], isinstance(reply.value, NotStorable)
        elif reply.kind == "execute":
            message.key = reply.value
            self._executing[reply.value] = pb.Ask(number=reply.number, recall=step)
        elif step:
            setattr(message, f"{reply.kind}_json", reply.value)
        elif keep is None and isinstance(reply.value, str):
            message.run_id = reply.value
        elif keep is None and reply.value is not None:
            message.run.CopyFrom(run_message(reply.value, None))
        self._send(message)

"""Translating between a run's journal and a body in the host."""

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

LONGEST_DIGEST = 64


class HostedSteps:
    """Of one attempt."""

    def __init__(
        self, attempt: ExternalAttempt, call: int, send: Callable[[pb.Reply], None]
    ) -> None:
        self._attempt, self._call, self._send = attempt, call, send
        self._is_concurrent = False
        # The journal knows a step by its `recall`, and the host expects the reply to its `keep`.
        self._executing: dict[str, pb.Ask] = {}
        self._keeping: dict[int, int] = {}
        self._asks: dict[int, str] = {}

    @cached_property
    def _journal(self) -> JournalPort:
        return self._attempt.connect_journal(self._reply)

    def hear(self, report: pb.Report) -> None:
        journal = self._journal
        match report.WhichOneof("what"):
            case "idle":
                journal.idle()
            case "fail_run":
                journal.fail_run(report.fail_run)
            case _:
                try:
                    self._ask(report.ask)
                except QuietworkError as refusal:
                    self._reply(Reply(report.ask.number, "refusal", refusal))

    def blame(self, numbers: Iterable[int]) -> None:
        if numbers := [*numbers]:
            self._journal.blame(numbers)

    def _ask(self, ask: pb.Ask) -> None:
        self._is_concurrent |= ask.concurrent
        if len(ask.digest) > LONGEST_DIGEST or not (ask.digest + "0").isalnum():
            raise InvalidInput(f"digest: expected at most {LONGEST_DIGEST} letters and digits")
        request = Request(ask.number, "step", ask.inside, ask.recall, ask.digest, ask.variant)
        request.sequential = not ask.concurrent
        match what := ask.WhichOneof("what"):
            case "keep":
                self._keep(ask.number, ask.keep)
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
        self._asks[ask.number] = ask.recall if what == "recall" else ""
        self._journal.request(request)

    def _keep(self, number: int, keep: pb.KeepStep) -> None:
        if (recall := self._executing.get(keep.key)) is None:
            raise InvalidInput("keep: no step with that key is being executed")
        journal, what = self._journal, f'the result of step "{recall.recall}"'
        has_failed = keep.HasField("failure_json")
        try:
            value = json_from(keep.failure_json or keep.result_json or "null", what)
            text = step_result_text(value, what, is_failure=has_failed)
        except InvalidInput as error:  # The host may keep that as the step's failure.
            raise NotStorable(str(error)) from None
        del self._executing[keep.key]
        self._keeping[recall.number] = number
        if has_failed:
            journal.fail(recall.number, text, [*keep.causes])
        else:
            journal.finish(recall.number, text)

    def _reply(self, reply: Reply) -> None:
        if reply.kind == "probe" and not self._is_concurrent:  # It waits for its one ask.
            asyncio.get_running_loop().call_soon(self._journal.idle)
            return
        keep, step = self._keeping.pop(reply.number, None), self._asks.pop(reply.number, "")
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

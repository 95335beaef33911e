"""Answering what a body in the host asks of its run's steps."""

import asyncio
from collections.abc import Callable

from quietwork.bodies.calls import current_call
from quietwork.bodies.signature import dump_arguments
from quietwork.checks import check_name, to_json
from quietwork.errors import InvalidInput
from quietwork.runs.execution.attempt import Attempt
from quietwork.runs.execution.journal import Yielded
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_workspace.ipc.messages import json_from, run_message, submit_options
from quietwork_workspace.ipc.statuses import status_of


class HostedSteps:
    """Of one attempt."""

    def __init__(self, attempt: Attempt, send: Callable[[pb.Reply], None]) -> None:
        self._attempt, self._send = attempt, send
        self._answering: dict[asyncio.Task[pb.Reply], pb.Ask] = {}
        self.yielded: Yielded | None = None
        """Once set, it is how the attempt ends. In most languages a body can catch anything."""

    def answer(self, ask: pb.Ask) -> None:
        self._answering[task := asyncio.create_task(self._reply(ask))] = ask
        task.add_done_callback(self._answered)

    def stop(self) -> None:
        """A step that has been done is still kept."""
        for task, ask in self._answering.items():
            if not ask.HasField("keep"):
                task.cancel()

    async def settled(self) -> None:
        """The next attempt must find every step that this one sent to be kept."""
        if self._answering:
            await asyncio.wait(list(self._answering))

    def _answered(self, task: asyncio.Task[pb.Reply]) -> None:
        reply = pb.Reply(ended=True) if task.cancelled() else task.result()
        reply.number = self._answering.pop(task).number
        self._send(reply)

    async def _reply(self, ask: pb.Ask) -> pb.Reply:
        current_call.set(self._attempt.call)
        try:
            if ask.HasField("keep") or not (self.yielded or self._attempt.stopped_by):
                return await self._act(ask)
        except Yielded as yielded:
            self.yielded = self.yielded or yielded
            asyncio.get_running_loop().call_soon(self.stop)
        except Exception as error:
            code, details = status_of(error)
            return pb.Reply(code=code.value[0], details=details)
        return pb.Reply(ended=True)

    async def _act(self, ask: pb.Ask) -> pb.Reply:
        steps = self._attempt.steps
        match ask.WhichOneof("what"):
            case "recall":
                key, result = await steps.recall(ask.inside, ask.recall)
                return pb.Reply(key=key, result_json=result)
            case "keep":
                what = f'the result of step "{check_name(ask.keep.name, "name")}"'
                text = to_json(json_from(ask.keep.result_json or "null", what), what)
                await steps.keep(ask.keep.key, ask.keep.name, text)
            case "spawn":
                text = dump_arguments(json_from(ask.spawn.arguments_json, "arguments", {}))
                options = submit_options(ask.spawn)
                # Nothing tells which of a host's strands is asking, so their order cannot be used.
                child = await steps.spawn(ask.inside, ask.spawn.task, text, options, in_order=False)
                return pb.Reply(run_id=child)
            case "defer":
                await steps.defer(ask.inside, ask.defer)
            case "outcome":
                return pb.Reply(run=run_message(await steps.outcome(ask.outcome, None), None))
            case _:
                raise InvalidInput("ask: it asks for nothing that this runtime knows")
        return pb.Reply()

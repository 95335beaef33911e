"""Task functions in a host, tested by writing to the Host stream directly."""

import asyncio

from grpc import StatusCode

from quietwork.testing import ManualClock
from quietwork_proto import control_pb2 as pb
from quietwork_proto import control_pb2_grpc, dial_async
from quietwork_server.serving import serve_without_notes
from support.commands import serving
from support.folders import write


async def test_a_host_that_stalls_loses_no_run_and_its_late_answers_change_nothing(root):
    clock = ManualClock(patience=0.02)
    async with (
        serve_without_notes(root, clock=clock) as (runner, server),
        dial_async(server.endpoint) as channel,
    ):
        stream = control_pb2_grpc.ControlStub(channel).Host()
        await stream.write(pb.FromHost(offers=[pb.Offer(name="export", timeout="10s", task={})]))
        assert (await stream.read()).answers[0].refusal == ""
        run = await runner.runs.submit("export")
        await clock.advance("5m")
        run = await runner.runs.get(run.id)
        assert (run.state, run.attempts) == ("queued", 0)
        assert "has not answered" in str(runner.health().warnings)

        late = [pb.Report(call=call, result_json='"late"') for call in (1, 2, 3, 1)]
        await stream.write(pb.FromHost(reports=late))
        while 4 not in [call.call for call in (await stream.read()).calls]:
            pass
        await stream.write(pb.FromHost(reports=[pb.Report(call=4, result_json='"fresh"')]))
        assert (await runner.runs.wait(run.id)).result == "fresh"
        assert runner.health().healthy

        run = await runner.runs.submit("export")
        await stream.read()
        changes = runner.runs.watch()
        stream.cancel()
        async with asyncio.timeout(30):
            assert (await anext(changes)).state == "queued"
        assert runner._parts.registry.tasks == {}


async def test_a_host_that_is_leaving_gets_its_last_batch_and_loses_no_run(root, monkeypatch):
    monkeypatch.setattr("quietwork.engine.lifecycle.FUNCTIONS_DEADLINE", 3600)
    clock = ManualClock(patience=0.02)
    async with (
        serve_without_notes(root, clock=clock) as (runner, server),
        dial_async(server.endpoint) as channel,
    ):
        stream = (control := control_pb2_grpc.ControlStub(channel)).Host()
        save = pb.Offer(name="save", events={"debounce": "1h", "on_shutdown": "flush"})
        await stream.write(pb.FromHost(offers=[save, {"name": "x", "timeout": "10s", "task": {}}]))
        await stream.read()
        await control.SendEvents(pb.SendEventsRequest(task="save", events_json=['"a"']))
        run = await runner.runs.submit("x")
        await stream.read()
        await stream.write(pb.FromHost(reports=[{"call": 1, "ask": {"number": 1, "recall": "a"}}]))
        (reply,) = (await stream.read()).replies
        keep = pb.Ask(number=2, keep={"key": reply.key, "result_json": "1"})
        await stream.write(pb.FromHost(heard=1, reports=[{"call": 1, "ask": keep}], leaving=True))
        while not (calls := (await stream.read()).calls):
            pass
        assert calls[0].events_json == '["a"]'

        # The host aborted the task function in order to leave, so the run must not time out.
        await clock.advance("10s")
        later = await runner.runs.submit("x", delay="1h")  # As a last batch may.
        await stream.write(pb.FromHost(reports=[pb.Report(call=2, result_json="null")]))
        while await stream.read():
            pass
        run = await anext(r async for r in runner.runs.watch(run.id) if r.state != "running")
        assert (run.state, run.attempts, run.steps, later.state) == ("queued", 0, 1, "queued")


async def test_submits_are_answered_in_order_even_as_the_host_leaves(root):
    async with (
        serve_without_notes(root) as (runner, server),
        dial_async(server.endpoint) as channel,
    ):
        stream = control_pb2_grpc.ControlStub(channel).Host()
        submits = [{"task": task, "id": task + n} for task, n in ("x1", "y2", "x3")]
        offers = [{"name": "x", "task": {"needs": ["never"]}}]
        await stream.write(pb.FromHost(offers=offers, submits=submits, leaving=True))
        answers = [(s.run.id, s.code) async for message in stream for s in message.submissions]
        assert answers == [("x1", 0), ("", StatusCode.NOT_FOUND.value[0]), ("x3", 0)]
        assert [run.id for run in await runner.runs.list()] == ["x3", "x1"]


def test_without_notes_nothing_is_read_or_started(root, quietwork):
    quietwork("categories", "list")
    with serving("serve", "--no-notes", write(root, {"quietwork.toml": "not TOML"})) as served:
        health = quietwork.json("health")
        assert (health["tasks"], health["healthy"], served.children()) == ([], True, [])

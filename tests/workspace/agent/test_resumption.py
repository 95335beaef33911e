"""Resuming and joining traversals, with a real sidecar paused in the middle of a graph."""

import asyncio

import psutil
import pytest

from support.folders import chain, write
from support.process_checks import assert_gone, assert_low_priority
from support.runtimes import (
    MAINTENANCE,
    NO_AGENT,
    Gate,
    found,
    health_when,
    logged,
    offered,
    open_workspace,
    run_once,
    trigger,
)

PAGES = 3
# How often the graph's first and second steps have been begun.
ONCE_EACH, SECOND_AGAIN = (1, 1), (1, 2)


@pytest.fixture
def gate(root, monkeypatch):
    """Pause the graph at the beginning of its second step."""
    write(root, chain(PAGES) | {"Tidewatch.md": "See [[Tidewacth]].\n"})
    gate = Gate(monkeypatch, "ListBrokenLinks", hold=1, only=lambda it: it.moves and not it.after)
    gate.first_step = Gate(monkeypatch, "ReportOrphans", hold=0)
    return gate


def begun(gate):
    return len(gate.first_step.requests), len(gate.requests)


async def assert_each_found_once(runtime):
    assert [finding.page for finding in await found(runtime, kind="orphan")] == ["Tidewatch.md"]
    assert [candidate.pages for candidate in await offered(runtime)] == [["Tidewatch.md"]]


async def test_a_killed_sidecar_shows_in_health_and_no_finished_step_is_repeated(root, gate, clock):
    async with open_workspace(root, brief=True, clock=clock) as runtime:
        run = await runtime.runner.schedules.run_now(MAINTENANCE)
        await gate.reached.wait()
        psutil.Process(runtime.supervisor.sidecar.pid).kill()

        health = await health_when(runtime, lambda h: h.task(MAINTENANCE).status == "error")
        assert health.task(MAINTENANCE).error.startswith("ExecutionFailed: the sidecar stopped")
        assert (health.error_count, health.healthy) == (1, False)

        await clock.advance("2s")
        run = await runtime.runner.runs.wait(run.id)
        assert (run.state, run.attempts, run.result["traversal"]) == ("completed", 2, "resumed")
        assert begun(gate) == SECOND_AGAIN
        await assert_each_found_once(runtime)
        assert runtime.runner.health().healthy


async def test_reopening_at_once_resumes_the_same_thread_with_one_sidecar_on_it(root, gate):
    write(root, {"quietwork.toml": NO_AGENT.partition("\n")[2]})
    async with open_workspace(root, brief=True) as runtime:
        run = await runtime.runner.schedules.run_now(MAINTENANCE)
        await gate.reached.wait()
        thread_id, first = runtime.agent.thread_id(MAINTENANCE), runtime.supervisor.sidecar.pid
        (predecessor := psutil.Process(first)).suspend()  # It is slow to finish its step.

    async with open_workspace(root) as runtime:
        try:
            with pytest.raises(TimeoutError):
                await runtime.runner.runs.wait(run.id, timeout="3s")
            assert runtime.supervisor.sidecar.stub is None
            assert begun(gate) == ONCE_EACH
        finally:
            predecessor.resume()
        run = await runtime.runner.runs.wait(run.id)
        assert (run.state, run.attempts, run.crashes) == ("completed", 1, 0)
        assert (run.result["traversal"], run.result["thread_id"]) == ("resumed", thread_id)
        assert begun(gate) == SECOND_AGAIN
        await assert_each_found_once(runtime)
    assert_gone([predecessor])


async def test_a_trigger_that_times_out_leaves_the_traversal_for_the_next_to_join(
    root, gate, clock
):
    write(root, {"quietwork.toml": f'categories.{MAINTENANCE}.timeout = "1m"'})
    async with open_workspace(root, brief=True, clock=clock) as runtime:
        first = await runtime.runner.schedules.run_now(MAINTENANCE)
        await gate.reached.wait()
        await clock.advance("1m")
        first = await runtime.runner.runs.wait(first.id)
        assert (first.state, first.attempts) == ("failed", 1)
        assert first.error.startswith("ExecutionFailed: the trigger timed out after 1m")

        second = await runtime.runner.schedules.run_now(MAINTENANCE)
        await clock.advance(0)
        gate.opened.set()
        second = await runtime.runner.runs.wait(second.id)
        assert (second.state, second.result["traversal"]) == ("completed", "joined")
        assert begun(gate) == ONCE_EACH
        assert runtime.supervisor.sidecar.starts == 1
        await assert_each_found_once(runtime)


async def test_a_traversal_that_nobody_waits_for_still_reports_its_outcome(root, gate, clock):
    write(root, {"quietwork.toml": f'categories.{MAINTENANCE}.timeout = "1m"'})
    async with open_workspace(root, brief=True, clock=clock) as runtime:
        await runtime.runner.schedules.run_now(MAINTENANCE)
        await gate.reached.wait()
        await clock.advance("5m")
        gate.opened.set()
        await health_when(runtime, lambda h: h.task(MAINTENANCE).last_outcome == "completed")
        (entry,) = await logged(runtime, event_source="autonomous_task")
        assert (entry.kind, entry.source_ref) == ("completed", MAINTENANCE)


async def test_the_users_cancel_stops_the_traversal_and_the_next_trigger_resumes_it(root, gate):
    async with open_workspace(root, brief=True) as runtime:
        run = await runtime.runner.schedules.run_now(MAINTENANCE)
        await gate.reached.wait()
        await runtime.runner.runs.cancel(run.id)
        await health_when(runtime, lambda h: h.task(MAINTENANCE).status == "idle")
        assert (await trigger(runtime)).result["traversal"] == "resumed"
        assert begun(gate) == SECOND_AGAIN


@pytest.mark.afresh
async def test_an_unchanged_workspace_starts_no_sidecar_and_an_idle_sidecar_exits(root, clock):
    write(root, chain(3))
    async with open_workspace(root, brief=True, clock=clock) as runtime:
        assert (await run_once(runtime)).state == "completed"
        sidecar = psutil.Process(runtime.supervisor.sidecar.pid)
        assert_low_priority(sidecar)
        await clock.advance("61s")
        await asyncio.to_thread(assert_gone, [sidecar])

        run = await run_once(runtime)
        assert (run.state, run.cause, runtime.supervisor.sidecar.starts) == (
            "skipped",
            "no_work",
            1,
        )
        assert runtime.runner.health().task(MAINTENANCE).last_outcome == "no_work"

        write(root, {"gone 0.md": "Here now."})
        assert (await run_once(runtime)).result["findings"] == 2
        assert runtime.supervisor.sidecar.starts == 2


@pytest.mark.afresh
async def test_no_token_is_stored(root, gate):
    async with open_workspace(root, brief=True) as runtime:
        await runtime.runner.schedules.run_now(MAINTENANCE)
        await gate.reached.wait()
        tokens = [*runtime.supervisor.traversals.sessions, (runtime.state / "token").read_text()]
        argv = " ".join((sidecar := psutil.Process(runtime.supervisor.sidecar.pid)).cmdline())
    assert_gone([sidecar])
    stored = b"".join(path.read_bytes() for path in runtime.state.iterdir()) + argv.encode()
    assert len(tokens) == 2
    assert not [token for token in tokens if token.encode() in stored]

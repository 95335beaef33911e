"""When work is due but not running, health or `why` reports it and suggests what to do."""

import asyncio
import subprocess
import sys
import threading

import pytest

from library.harness import history, nap, nothing, until_status
from quietwork import Every, NotRunning, TaskRunner
from quietwork.calling.portal import Portal, run_loop
from quietwork.testing import ManualClock
from support.skips import WINE


def warning(runner, code):
    health = runner.health()
    found = [f"{w.message} {w.next_step}" for w in health.warnings if w.code == code]
    assert not (found and health.healthy)
    return "".join(found)


@pytest.mark.parametrize("how", ["wait", "watch", "thread", "gather"])
async def test_runs_that_wait_for_their_children_all_finish(runner, how):
    running, peak = set(), 0

    def track(run, is_running):
        nonlocal peak
        (running.add if is_running else running.discard)(run.id)
        peak = max(peak, len(running))

    @runner.task("child")
    async def child(run):
        track(run, True)
        await asyncio.sleep(0.002)
        track(run, False)

    async def parent(run):
        ids = [(await child.submit()).id for _ in range(3 if how == "gather" else 1)]
        if how == "watch":
            [change async for change in runner.runs.watch(ids[0])]
        await asyncio.gather(*map(runner.runs.wait, ids))
        await child.function(run)

    task = runner.task("parent")((lambda run: run.call(parent, run)) if how == "thread" else parent)
    runs = await asyncio.gather(*(task.submit() for _ in range(8)))
    assert {(await runner.runs.wait(run.id, "30s")).state for run in runs} == {"completed"}
    assert peak <= 3


async def test_a_waiting_run_does_not_count_toward_its_lanes_concurrency(runner, clock):
    @runner.task("count", concurrency=1)
    async def count(run, n: int):
        return n and n + (await runner.runs.wait((await count.submit({"n": n - 1})).id)).result

    @runner.task("alone", concurrency=1)
    async def alone(run):
        await runner.runs.wait((await runner.runs.submit("nap")).id)

    runner.task("nap")(nap)
    assert (await runner.runs.wait((await count.submit({"n": 4})).id, "30s")).result == 10
    await asyncio.gather(alone.submit(), alone.submit())
    await clock.advance("1s")
    assert [run.state for run in await history(runner, task="alone")] == ["running"] * 2
    assert "2 runs waiting for other runs" in (await runner.why("alone")).summary


async def test_a_run_that_ends_while_it_waits_leaves_the_concurrency_count_correct(runner, clock):
    @runner.task("parent", timeout="1s")
    async def parent(run):
        await runner.runs.wait((await runner.runs.submit("nap", delay="1h")).id)

    runner.task("nap")(nap)
    await asyncio.gather(*(parent.submit() for _ in range(5)))
    await clock.advance("3s")
    await asyncio.gather(*(runner.runs.submit("nap") for _ in range(4)))
    await clock.advance("1s")
    assert len(await runner.runs.list(state="running")) == 3
    summary = (await runner.why("nap")).summary
    assert "1 run cannot start: the runner's `concurrency` of 3 is used up" in summary
    assert "Cancel one, or raise it" in summary


async def test_hung_threads_do_not_pile_up(open_runner, release):
    clock, began = ManualClock(patience=0.05), []
    async with open_runner(clock=clock) as runner:
        hang = runner.task("hang", schedule=Every("1m"), timeout="10s")
        hang(lambda run: began.append(run.id) or release.wait())
        await clock.advance("10m")
        assert len(began) == 3
        assert '"hang"' in warning(runner, "stuck")
        assert "still running" in (await runner.why("hang")).summary
        other = await runner.task("other")(nothing).submit()
        assert (await runner.runs.wait(other.id)).state == "completed"
        release.set()
        await until_status(runner, "hang", "idle")
        assert not warning(runner, "stuck")


async def test_a_batch_that_will_not_stop_is_reported(release):
    async with TaskRunner(clock=(clock := ManualClock(patience=0.05))) as runner:
        task = runner.on_events("save", timeout="10s")(lambda batch: release.wait())
        task.try_send(1)
        await clock.advance("1s")
        task.try_send(2)
        assert "wait for the batch that began" in (await runner.why("save")).summary
        await clock.advance("10s")
        assert '"save"' in warning(runner, "stuck")


async def test_a_renamed_task_and_a_full_queue_are_reported(tmp_path, clock, monkeypatch):
    async with TaskRunner(tmp_path / "runs.db", clock=clock) as runner:
        runner.task("tidy", schedule=Every("1h"))(nothing)
        run = await runner.task("export")(nothing).submit(delay="1m")
        runner.remove("export")
        assert runner.health().healthy
    async with TaskRunner(tmp_path / "runs.db", clock=clock) as runner:
        assert '"export", "tidy"' in warning(runner, "unregistered")
        await runner.runs.cancel(run.id)
        task = runner.task("tidy")(nothing)
        await clock.advance(0)
        assert runner.health().healthy

        monkeypatch.setattr("quietwork.runs.transitions.MAX_QUEUED", 3)
        await asyncio.gather(*(task.submit(delay="1m") for _ in range(3)))
        assert "limit of 3 queued runs" in warning(runner, "queue_full")


def test_sys_exit_in_a_gathered_coroutine_fails_only_its_run():
    async def leave():
        sys.exit(3)

    async def task_function(run):
        await asyncio.gather(leave())

    runner = TaskRunner()
    with runner.in_thread() as portal:
        runs = [
            portal.call(runner.task(n)(f).submit) for n, f in (("a", task_function), ("b", nothing))
        ]
        assert [portal.call(runner.runs.wait, run.id).state for run in runs] == [
            "failed",
            "completed",
        ]


def test_a_portal_waits_for_a_loop_that_pauses_and_refuses_one_that_has_closed():
    """A `sys.exit` stops the loop for a moment."""
    portal, answers = Portal(loop := asyncio.new_event_loop()), []
    posted, post = threading.Event(), loop.call_soon_threadsafe
    loop.call_soon_threadsafe = lambda *args, **kwargs: (post(*args, **kwargs), posted.set())[0]
    (caller := threading.Thread(target=lambda: answers.append(portal.call(int, "7")))).start()
    assert posted.wait(30)
    loop.run_until_complete(loop.run_in_executor(None, caller.join))
    loop.close()
    assert answers == [7]
    with pytest.raises(NotRunning):
        portal.call(int, "7")


def test_a_loop_that_pauses_for_a_sys_exit_is_healthy():
    runner, loop, warnings = TaskRunner(), asyncio.new_event_loop(), []
    run = loop.run_until_complete

    def looked_at_while_paused(future):
        try:
            return run(future)
        except SystemExit:
            warnings.append(runner.health().warnings)
            raise

    async def main():
        async with runner:
            loop.call_soon(sys.exit)
            await asyncio.sleep(0)

    loop.run_until_complete = looked_at_while_paused
    run_loop(loop, main())
    assert warnings == [()]


def test_a_loop_that_has_stopped_or_is_blocked_is_reported(monkeypatch, release):
    runner, loop = TaskRunner(), asyncio.new_event_loop()
    loop.run_until_complete(runner.__aenter__())
    assert "has stopped" in warning(runner, "loop")
    loop.run_until_complete(runner.shutdown_and_wait())
    loop.close()

    async def block(run):
        blocked.set()
        while not release.is_set():
            pass

    blocked, now = threading.Event(), [1.0]
    monkeypatch.setattr(
        "quietwork.calling.loop_watchdog.SystemClock", type("", (), {"awake": lambda: now[0]})
    )
    with runner.in_thread() as portal:
        assert runner.health().healthy
        portal.call(runner.task("block")(block).submit, delay="10ms")
        blocked.wait()
        now[0] += 45
        assert "has been blocked" in warning(runner, "loop")
        release.set()


CTRL_C = """
import asyncio, signal, sys
from quietwork import TaskRunner

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits SIG_IGN.
runner = TaskRunner(sys.argv[1])

@runner.task("busy")
async def busy(run):
    for _ in range(2):
        signal.raise_signal(signal.SIGINT)

async def main():
    async with runner:
        await busy.submit()
        await asyncio.Event().wait()

try:
    {}(main())
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.parametrize("how", ["asyncio.run", "asyncio.new_event_loop().run_until_complete"])
def test_ctrl_c_in_a_busy_task_function_stops_the_app_and_requeues_the_run(tmp_path, how):
    command = [sys.executable, "-c", CTRL_C.format(how), tmp_path / "runs.db"]
    assert subprocess.run(command, capture_output=True, timeout=60).stdout.strip() == b"stopped"
    runner = TaskRunner(tmp_path / "runs.db")
    with runner.in_thread() as portal:
        (run,) = portal.call(runner.runs.list)
    assert (run.state, run.attempts, run.crashes) == ("queued", 0, 0)


def test_a_runner_starts_again_on_another_loop(new_store):
    runner, completed = TaskRunner(new_store()), []
    runner.on_completed(completed.append)
    tidy = runner.task("tidy", schedule=Every("1h", initial_delay="1h"))(nothing)
    save = runner.on_events("save")(lambda batch: saved.set())

    async def launch():
        async with runner:
            with pytest.raises(NotRunning, match="open already"):
                await runner.__aenter__()
            changes = runner.runs.watch()
            run = await runner.runs.wait((await tidy.submit()).id)
            assert (await anext(changes)).id == run.id
            save.try_send(1)
            await asyncio.to_thread(saved.wait)
            assert (await anext(runner.watch_health())).task("tidy").next_run

    for _ in range(3):
        saved = threading.Event()
        asyncio.run(launch())
    assert len(completed) == 3


@pytest.mark.skipif(WINE, reason="Wine lacks the socket call that trio starts with")
def test_a_runner_made_under_trio_works_in_a_thread():
    import trio

    async def main():
        runner = TaskRunner()
        task = runner.task("tidy", schedule=Every("1h"))(nothing)
        with pytest.raises(NotRunning, match="in_thread"):
            await runner.__aenter__()
        with runner.in_thread() as portal:
            return portal.call(runner.runs.wait, portal.call(task.submit).id).state

    assert trio.run(main) == "completed"


async def test_awaited_runs_go_first_through_any_chain_so_parents_do_not_pile_up(open_runner):
    runner, running = open_runner(concurrency=1), []

    def waits_for(name):
        async def task_function(run):
            running.append(run.task)
            await runner.runs.wait((await runner.runs.submit(name)).id)

        return task_function

    first = runner.task("first", lane="db")(waits_for("second"))
    runner.task("second")(waits_for("third"))
    runner.task("third", lane="db")(lambda run: running.append(run.task))
    async with runner:
        runs = await asyncio.gather(*(first.submit() for _ in range(4)))
        await asyncio.gather(*(runner.runs.wait(run.id, "30s") for run in runs))
    assert running == ["first", "second", "third"] * 4


async def test_a_wait_keeps_its_timeout_and_a_deadlock_is_reported(runner, clock):
    @runner.task("impatient")
    async def impatient(run):
        naps = [await runner.runs.submit("nap") for _ in range(4)]
        with pytest.raises(TimeoutError):
            await runner.runs.wait(naps[-1].id, "50ms")

    runner.task("nap")(nap)
    assert (await runner.runs.wait((await impatient.submit()).id, "30s")).state == "completed"
    await runner.runs.cancel_all()
    await runner.task("vain")(lambda run: run.call(runner.runs.wait, run.id)).submit()
    await clock.advance("1s")
    assert "vain" in warning(runner, "deadlock")

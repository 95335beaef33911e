import asyncio
import functools
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from library.harness import nap
from library.processes import task_functions
from quietwork import InvalidInput, Retry, TaskRunner
from quietwork.processes import pool
from quietwork.testing import ManualClock
from support.process_checks import assert_gone, assert_low_priority
from support.skips import windows_lacks

APP = """
import asyncio, os, sys
from quietwork import TaskRunner
from library.processes import task_functions

runner = TaskRunner()
runner.task("stubborn", process=True)(task_functions.stubborn)

@runner.task("own", process=True)
def own(run, n: int) -> int:
    return n + 1

async def main():
    async with runner:
        print(await (await own.enqueue(1)).result(), flush=True)
        for holds in map(int, sys.argv[1:]):
            run = await runner.runs.submit("stubborn", {"holds_the_gil": holds})
            async for run in runner.runs.watch(run.id):
                if run.progress:
                    if hasattr(os, "fork") and not os.fork():  # It outlives the host.
                        os._exit(len(os.read(0, 1)))
                    print(run.progress.message, flush=True)

if __name__ == "__main__":
    asyncio.run(main())
"""


@pytest.fixture
def new_store(tmp_path):
    return lambda: tmp_path / "runs.db"


@pytest.fixture
def clock():
    return ManualClock(patience="1m")


@pytest.fixture
def app(tmp_path, monkeypatch):
    (tmp_path / "app.py").write_text(APP)
    paths = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(filter(None, paths)))
    return tmp_path / "app.py"


def processes(pids):
    return [psutil.Process(int(pid)) for pid in pids]


async def reported_processes(runner, run_id):
    async for run in runner.runs.watch(run_id):
        if run.progress:
            return processes(run.progress.message.split())
    raise AssertionError(run)


async def test_a_worker_has_low_priority_is_reused_and_exits_when_idle(runner, clock):
    who = runner.task("who", process=True)(task_functions.who)
    pid, folder = await (await who.enqueue()).result()
    assert pid != os.getpid()
    assert_low_priority(psutil.Process(pid))
    await clock.advance(pool.IDLE_TIMEOUT - 1)
    assert (await (await who.enqueue()).result()) == [pid, folder]

    psutil.Process(pid).kill()
    (worker,) = processes((await (await who.enqueue()).result())[:1])
    await clock.advance(pool.IDLE_TIMEOUT)
    await asyncio.to_thread(assert_gone, [worker])


async def test_every_method_of_the_run_context_works_in_a_worker(open_runner, clock):
    runner = open_runner(concurrency=1, settings={"a": 1})
    runner.task("double")(task_functions.double.function)
    task = runner.task("everything", process=True)(task_functions.everything)
    async with runner:
        handle = await task.using(settings={"b": 2}).enqueue(Path("DCIM"))
        await runner.runs.correct(handle.id, "faster")
        await clock.advance("2m")
        assert await handle.result() == [
            *("DCIM", {"a": 1, "b": 2}, False, 42, ["faster", None], False)
        ]
        run = await runner.runs.get(handle.id)
        assert (run.progress.done, run.tokens, run.children, run.sections) == (
            1,
            6,
            1,
            ("summary",),
        )
        assert [entry.text for entry in await runner.runs.log(run.id)] == ["attempt 1"] * 2


async def test_a_crash_fails_that_attempt_alone_and_errors_keep_their_class(runner):
    task = runner.task("plain", process=True, retry=Retry(on=task_functions.Jammed, delays=[0]))(
        task_functions.plain
    )
    other = await runner.task("nap")(nap).submit()
    runs = {
        how: await runner.runs.wait((await task.enqueue(how)).id)
        for how in ("crash", "exit", "jam", "skip", "odd")
    }
    crash = "access violation 0xC0000005" if sys.platform == "win32" else "killed by SIGSEGV"
    assert (runs["crash"].state, runs["crash"].crashes) == ("failed", 0)
    assert crash in runs["crash"].error
    assert "its process exited with status 7" in runs["exit"].error
    assert runs["jam"].result == "jam"
    assert runs["jam"].failures[0].error == "ExecutionFailed: Jammed: tray 1, page 2"
    assert (runs["skip"].state, runs["skip"].cause) == ("skipped", "nothing new")
    assert "result: not JSON" in runs["odd"].error
    assert (await runner.runs.get(other.id)).state == "running"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
async def test_a_fork_of_the_task_function_cannot_use_its_run_context(runner):
    task = runner.task("forks", process=True)(task_functions.forks)
    assert [await (await task.enqueue()).result() for _ in range(2)] == [3, 3]


@pytest.mark.parametrize("how", ["cancel", "timeout", "shutdown"])
async def test_stopping_a_task_function_kills_its_process_and_all_descendants(open_runner, how):
    runner = open_runner(clock=(clock := ManualClock(patience=0.05)))
    task = runner.task("stubborn", process=True, timeout="1m")(task_functions.stubborn)
    async with runner:
        handle = await task.enqueue(holds_the_gil=how == "timeout")
        descendants = await reported_processes(runner, handle.id)
        if how == "cancel":
            await runner.runs.cancel(handle.id)
        elif how == "timeout":
            await clock.advance("1m")
            assert (await runner.runs.wait(handle.id)).state == "timed_out"
        else:
            await runner.shutdown_and_wait()
        await asyncio.to_thread(assert_gone, descendants)
    if how == "shutdown":
        async with open_runner() as runner:
            run = await runner.runs.get(handle.id)
            assert (run.state, run.attempts, run.crashes) == ("queued", 0, 0)


async def test_a_task_function_is_asked_to_stop_before_it_is_killed(open_runner, monkeypatch):
    for name in (
        "processes.pool.STOP_GRACE",
        "runs.execution.attempt.SHUTDOWN_GRACE",
        "engine.lifecycle.FUNCTIONS_DEADLINE",
    ):
        monkeypatch.setattr(f"quietwork.{name}", 30)
    async with open_runner() as runner:
        handle = await runner.task("polite", process=True)(task_functions.polite).enqueue()
        await reported_processes(runner, handle.id)
    async with open_runner() as runner:
        assert [entry.text for entry in await runner.runs.log(handle.id)] == ["cancelled: True"]


@pytest.mark.parametrize(("holds", "start"), [("0", ["app.py"]), ("1", ["-m", "app"])])
def test_no_worker_outlives_a_killed_host(app, holds, start):
    command = [sys.executable, *start, holds]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=app.parent, stdin=pipe, stdout=pipe, text=True) as host:
        try:
            assert host.stdout.readline() == "2\n"
            descendants = processes(host.stdout.readline().split())
            started = psutil.Process(host.pid).children(recursive=True)
            own = psutil.Process(host.pid).cmdline()
            descendants += [process for process in started if process.cmdline() != own]
        finally:
            host.kill()
        assert_gone(descendants)


def test_a_script_without_a_main_guard_gets_a_clear_error(app):
    app.write_text(APP.replace('if __name__ == "__main__":', "if True:"))
    done = subprocess.run([sys.executable, app], capture_output=True, text=True)
    assert 'Put that under `if __name__ == "__main__":`' in done.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    "function",
    [
        lambda run: None,
        functools.partial(task_functions.plain, how="skip"),
        functools.wraps(task_functions.who)(lambda run: None),
    ],
)
def test_a_task_function_that_cannot_be_imported_by_name_is_refused(function):
    with pytest.raises(
        InvalidInput, match='a worker must import the function of "task" by its name'
    ):
        TaskRunner().task("task", process=True)(function)


async def test_a_manual_clock_waits_for_a_worker_and_errors_keep_their_attributes(open_runner):
    async with open_runner(clock=(clock := ManualClock(patience=0.1))) as runner:
        retry = Retry(on=lambda error: error.tray == 1, delays=["1m"])
        handle = await runner.task("plain", process=True, retry=retry)(
            task_functions.plain
        ).enqueue("jam")
        await clock.advance("1m")
        assert (await runner.runs.get(handle.id)).result == "jam"


@windows_lacks("SIGTERM that a process can see")
async def test_a_logout_that_stops_the_worker_first_does_not_count_as_an_attempt(
    open_runner, monkeypatch
):
    for name in (
        "processes.pool.STOP_GRACE",
        "runs.execution.attempt.SHUTDOWN_GRACE",
        "engine.lifecycle.FUNCTIONS_DEADLINE",
    ):
        monkeypatch.setattr(f"quietwork.{name}", 30)
    async with open_runner() as runner:
        handle = await runner.task("polite", process=True)(task_functions.polite).enqueue()
        (worker,) = await reported_processes(runner, handle.id)
        worker.terminate()
    async with open_runner() as runner:
        run = await runner.runs.get(handle.id)
        assert (run.state, run.attempts, len(await runner.runs.log(run.id))) == ("queued", 0, 1)


async def test_a_failure_is_logged_with_the_workers_frames_and_those_of_its_cause(runner, caplog):
    task = runner.task("print", process=True)(task_functions.print_page)
    assert (await runner.runs.wait((await task.submit()).id)).state == "failed"

    cause, _, error = caplog.text.partition("The above exception was the direct cause")
    assert "in read_tray\n    raise Jammed(1, 2)" in cause
    assert "Jammed: tray 1, page 2" in cause
    assert 'in print_page\n    raise ValueError("cannot print") from error' in error


async def test_a_worker_retries_a_step_and_receives_a_message(runner, tmp_path):
    task = runner.task("ask", process=True)(task_functions.ask_and_retry)
    handle = await task.enqueue(str(tmp_path / "marker"))
    async for run in runner.runs.watch(handle.id):
        if run.state == "waiting":
            break
    with pytest.raises(InvalidInput, match="integer"):
        await runner.runs.send(handle.id, "count", "three")
    await runner.runs.send(handle.id, "count", 3)
    pid, count = await handle.result()
    assert (pid != os.getpid(), count, (await runner.runs.get(handle.id)).attempts) == (True, 3, 1)

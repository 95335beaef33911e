"""`kill -9`, on real processes."""

import os
import signal
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

from library.harness import nothing
from quietwork import TaskRunner
from quietwork.extension import run_in_thread
from support.skips import WINDOWS, windows_lacks


def command(mode, store):
    return [sys.executable, Path(__file__).with_name("crashing_app.py"), mode, store]


def test_every_acknowledged_run_completes_after_a_kill(tmp_path):
    store, acknowledged = tmp_path / "runs.db", []
    for count in (40, 100):
        with subprocess.Popen(command("flood", store), stdout=subprocess.PIPE, text=True) as app:
            try:
                acknowledged += [app.stdout.readline().strip() for _ in range(count)]
            finally:
                app.kill()
            acknowledged += [line.strip() for line in app.stdout if line.endswith("\n")]
    runner = TaskRunner(store)
    runner.task("work")(nothing)
    runner.task("hold")(nothing)
    with runner.in_thread() as portal:
        assert portal.call(runner.runs.wait, "held").crashes == 2
        runs = [portal.call(runner.runs.wait, run_id) for run_id in acknowledged]
        slots = [run.slot for run in portal.call(runner.runs.list, task="tick", limit=1000)]
        assert portal.call(runner._parts.store.verify) == []
    assert {(run.state, run.attempts) for run in runs} == {("completed", 1)}
    assert len(slots) == len(set(slots)) > 0


def test_a_run_that_kills_the_process_fails_and_the_others_go_on(tmp_path):
    store = tmp_path / "runs.db"
    launches = [
        subprocess.run(command("poisoned", store), capture_output=True, text=True, timeout=30)
        for _ in range(4)
    ]
    assert [launch.returncode for launch in launches] == [9 if WINDOWS else -9] * 3 + [0]
    assert launches[-1].stdout == "ExecutionFailed: the process ended 3 times while this ran\n"
    runner = TaskRunner(store)
    with runner.in_thread() as portal:
        (poison,) = portal.call(runner.runs.list, task="poison")
        others = portal.call(runner.runs.list, task="work")
    assert (poison.state, poison.cause, poison.crashes) == ("failed", "crashed", 3)
    assert [(run.state, run.attempts) for run in others] == [("completed", 1)] * 5


def test_a_parents_last_crash_cancels_a_child_that_was_interrupted_with_it(tmp_path):
    runner = TaskRunner(store := tmp_path / "runs.db")
    child = runner.task("child", needs=["never"])(nothing)

    @runner.task("parent")
    async def parent(run):
        await run.spawn(child)

    with runner.in_thread() as portal:
        portal.call(runner.runs.wait, portal.call(parent.submit).id)
    with closing(sqlite3.connect(store)) as db, db:  # As a kill would leave them.
        db.execute("UPDATE runs SET state = 'running', ended = NULL")
        db.execute("UPDATE runs SET crashes = 2 WHERE task = 'parent'")
    with (runner := TaskRunner(store)).in_thread() as portal:
        ends = {run.task: (run.state, run.cause) for run in portal.call(runner.runs.list)}
    assert ends == {"parent": ("failed", "crashed"), "child": ("cancelled", "parent")}


@windows_lacks("SIGTERM that a process can see")
def test_a_logout_or_reboot_does_not_count_as_a_crash_and_causes_a_rescan(tmp_path):
    store, output = tmp_path / "runs.db", []
    command = [sys.executable, Path(__file__).with_name("terminated_app.py"), store]

    def restore_sighup():  # Under nohup, the app would inherit an ignored SIGHUP.
        signal.signal(signal.SIGHUP, signal.SIG_DFL)

    for ending in (signal.SIGTERM, signal.SIGHUP, signal.SIGKILL):
        pipe = subprocess.PIPE
        with subprocess.Popen(
            command, stdin=pipe, stdout=pipe, text=True, preexec_fn=restore_sighup
        ) as app:
            output.append(
                "".join(sorted(app.stdout.readline().strip() for _ in range(1 + bool(output))))
            )
            app.send_signal(ending)
            assert app.wait() == -ending
    os.utime(f"{store}.exit", (0, 0))  # As if the machine had started since.
    with (runner := TaskRunner(store)).in_thread() as portal:
        run = portal.call(runner.runs.get, "long")
    assert (run.state, run.attempts, run.crashes) == ("queued", 0, 0)
    assert output == ["began", "beganrescan", "beganrescan"]


@windows_lacks("signal masks")
async def test_a_thread_takes_no_termination_signal_until_it_can_record_it(monkeypatch):
    def blocked():
        return signal.pthread_sigmask(signal.SIG_BLOCK, ()) & {signal.SIGTERM, signal.SIGHUP}

    at_start, run = [], threading.Thread.run
    monkeypatch.setattr(threading.Thread, "run", lambda it: (at_start.append(blocked()), run(it)))
    assert await run_in_thread(blocked) == blocked() == set()
    assert at_start == [{signal.SIGTERM, signal.SIGHUP}]


async def test_a_run_that_crashed_twice_runs_alone_only_until_it_stores_a_step(tmp_path, clock):
    runner = TaskRunner(store := tmp_path / "runs.db", clock=clock)
    other = runner.task("other")(nothing)

    @runner.task("long", needs=["open"])
    async def long(run):
        while True:
            await run.step("work", run.sleep, "1m")

    async with runner:
        await long.submit(id="long")
    with closing(sqlite3.connect(store)) as db, db:  # As two kills would leave it.
        db.execute("UPDATE runs SET crashes = 2")
    runner.conditions.set("open", True)
    async with runner:
        await clock.advance("1s")
        run, seen = await other.submit(), []
        for _ in range(2):
            await clock.advance("40s")
            seen.append((await runner.runs.get(run.id)).state)
    assert seen == ["queued", "completed"]

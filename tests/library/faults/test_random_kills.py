"""Kills at random moments, while another process submits and cancels."""

import asyncio
import os
import random
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from itertools import pairwise
from pathlib import Path
from uuid import uuid4

import pytest

from library.faults.resuming_app import TICK
from quietwork import connect
from quietwork.calling.portal import enter_on_thread
from quietwork.durations import parse_duration
from support.chaos import repeats, scaled
from support.fork_server import start_fork_server
from support.kill_log import KillLog, all_runs

APP = Path(__file__).with_name("resuming_app.py")
IMPORTS = """
import anyio._backends._asyncio, concurrent.futures.thread, contextlib, pkgutil, pydantic.fields
import quietwork.connecting.client, quietwork.processes.pool, quietwork.runner
pydantic.TypeAdapter(int)
with contextlib.suppress(ImportError):
    import quietwork.stores.redis.store
"""
UNFINISHED = ("queued", "running", "waiting")
AT_ONCE = 3
# For each case: the number of seeds, and how often each seed calls each method of `Killer`.
CASES = {
    "sqlite": (11, {"app": 450, "opening": 50, "client": 150}),
    "processes": (2, {"app": 100, "worker": 100}),
    "redis": (4, {"app": 275}),
}


class Killer:
    """`app`, `opening`, `client` and `worker` each kill one process, and return its description."""

    def __init__(self, fork_server, store, runs, portal, *, kind, seed):
        self.fork_server, self.store, self.runs, self.portal = fork_server, store, runs, portal
        self.kind, self.rng, self.kill_log = kind, random.Random(seed), KillLog()
        self.imports, self.unfinished, self.cancelled = [], [], set()

    @contextmanager
    def killing(self, mode):
        with self.fork_server.start([APP, mode, self.store], stderr=subprocess.STDOUT) as process:
            try:
                yield process
            finally:
                process.kill()
                self.kill_log.read_to_end(process)

    def app(self):
        cancels, victim = self.rng.random() < 0.2, self.rng.choice(self.unfinished)
        with ThreadPoolExecutor(1) as other, self.killing("work") as app:
            if self.kind == "processes":
                self.until_a_worker_is_busy(app)
            else:
                self.kill_log.read_until_random_moment(app, self.rng, 50)
            cancelling = (
                other.submit(self.portal.call, self.cancel_and_submit, victim) if cancels else None
            )
            time.sleep(self.rng.uniform(0, 0.01) * cancels)
        cancelling and cancelling.result()
        return {
            "sqlite": "app on SQLite",
            "processes": "app with a task function in a worker",
            "redis": "app on Redis",
        }[self.kind]

    def opening(self):
        with self.killing("work"):
            time.sleep(self.rng.uniform(0, 0.04))
        return "app on SQLite, around its recovery"

    def client(self):
        is_open = self.rng.random() < 0.3
        with (
            self.running_app() if is_open else nullcontext(),
            self.killing("submit_through_connect") as client,
        ):
            self.kill_log.read_until_random_moment(client, self.rng, 2)
            time.sleep(self.rng.uniform(0, 0.01))
        return f"client of `connect`, with the app {'open' if is_open else 'closed'}"

    def worker(self):
        with self.running_app() as app, suppress(ProcessLookupError):
            os.kill(self.until_a_worker_is_busy(app), 9)  # SIGKILL, or TerminateProcess.
        return "worker of `process=True`"

    @contextmanager
    def running_app(self):
        with self.fork_server.start([APP, "work", self.store], stderr=subprocess.STDOUT) as app:
            try:
                self.kill_log.read_until_random_moment(app, self.rng, 1)
                yield app
            finally:
                app.stdin.close()
                self.kill_log.read_to_end(app)
        assert app.returncode == 0

    def until_a_worker_is_busy(self, app):
        own = self.kill_log.read_until_random_moment(app, self.rng, 1)
        return self.kill_log.read_until_random_moment(app, self.rng, 8, of=lambda pid: pid != own)

    async def submit(self):
        run = await self.runs.submit("import", {"processes": self.kind == "processes"})
        self.imports.append(run.id)
        return run.id

    async def cancel_and_submit(self, victim):
        if (await asyncio.gather(self.runs.cancel(victim), self.submit()))[0].state == "cancelled":
            self.cancelled.add(victim)

    async def check_and_refill(self):
        unfinished = await all_runs(self.runs, state=UNFINISHED) if self.imports else []
        assert {run.parent for run in unfinished} <= {None, *(run.id for run in unfinished)}, (
            "an orphan"
        )
        self.unfinished = [run.id for run in unfinished if run.task == "import"]
        if len(self.unfinished) < AT_ONCE:
            self.unfinished += await asyncio.gather(*(self.submit() for _ in range(AT_ONCE)))

    def finish(self):
        with self.fork_server.start([APP, "finish", self.store], stderr=subprocess.STDOUT) as app:
            self.kill_log.read_to_end(app)
        assert app.returncode == 0
        return self.portal.call(all_runs, self.runs)


@pytest.fixture(scope="module")
def fork_server():
    with start_fork_server(IMPORTS) as fork_server:
        yield fork_server


@pytest.mark.parametrize(
    ("kind", "seed"), [(kind, n) for kind in CASES for n in range(scaled(1, CASES[kind][0]))]
)
def test_no_finished_step_runs_twice_and_no_child_is_doubled_or_orphaned(
    request, tmp_path, fork_server, kills, kind, seed
):
    store = str(tmp_path / "runs.db")
    if kind == "redis":
        url = request.getfixturevalue("redis").url
        store = f"{url}?namespace={uuid4().hex}&heartbeat=100ms&dead_after=1s"
    kill_methods = [
        method for method, full in CASES[kind][1].items() for _ in range(repeats(2, full))
    ]
    with enter_on_thread(connect(store)) as (client, portal):
        killer = Killer(fork_server, store, client.runs, portal, kind=kind, seed=seed)
        killer.rng.shuffle(kill_methods)
        for method in kill_methods:
            portal.call(killer.check_and_refill)
            kills[getattr(killer, method)()] += 1
        runs = killer.finish()

    killer.kill_log.check(runs, killer.cancelled)
    assert sorted(run.id for run in runs if run.task == "import") == sorted(killer.imports)
    ticks = sorted((run for run in runs if run.task == "tick"), key=lambda run: run.slot)
    for before, run in pairwise(ticks):
        assert run.slot - before.slot == max(1, run.missed) * parse_duration(TICK, "tick")

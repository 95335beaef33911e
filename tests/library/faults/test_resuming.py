"""Kills at random moments, while another process submits and cancels."""

import asyncio
import random
import subprocess
import sys
import threading
from collections import Counter, deque
from pathlib import Path
from uuid import uuid4

import pytest

from library.faults.importing_app import PHOTOS, make_runner
from quietwork import connect
from quietwork.bodies.portal import on_a_thread
from quietwork.runner import wiring_of
from support.chaos import scaled

APP = Path(__file__).with_name("importing_app.py")


def kill_at_random(store, ledger, chance, meanwhile):
    with subprocess.Popen([sys.executable, APP, store, ledger], stdout=subprocess.PIPE) as app:
        # What a dead worker held on Redis may keep the app from changing anything for a while.
        (at_the_latest := threading.Timer(10, app.kill)).start()
        app.stdout.readline()
        (other := threading.Thread(target=meanwhile)).start()
        deque((app.stdout.readline() for _ in range(chance.randrange(20))), maxlen=0)
        threading.Event().wait(chance.uniform(0, 0.004))
        app.kill()
        at_the_latest.cancel()
        other.join()


async def everything(runs):
    found = []
    while page := await runs.list(limit=1000, before=found[-1].number if found else None):
        found += page
    return found


@pytest.mark.parametrize("seed", range(scaled(1, 5)))
@pytest.mark.parametrize("kind", ["sqlite", "redis"])
def test_no_finished_step_runs_twice_and_no_child_is_doubled_or_orphaned(
    request, tmp_path, monkeypatch, kind, seed
):
    store, ledger, chance = str(tmp_path / "runs.db"), tmp_path / "ledger", random.Random(seed)
    if kind == "redis":
        url = request.getfixturevalue("redis").url
        store = f"{url}?namespace={uuid4().hex}&heartbeat=100ms&dead_after=1s"
    ledger.touch()
    imports, cancelled, outcomes = [], set(), Counter()

    with on_a_thread(connect(store)) as (client, portal):

        def submit():
            arguments = {"processes": chance.random() < 0.03}
            imports.append(portal.call(client.runs.submit, "import", arguments).id)

        def meddle():
            submit()
            if (
                portal.call(client.runs.cancel, run_id := chance.choice(imports)).state
                == "cancelled"
            ):
                cancelled.add(run_id)

        for _ in range(scaled(3, 100 if kind == "sqlite" else 20)):
            submit(), submit()
            kill_at_random(store, ledger, chance, meddle)
            runs = portal.call(everything, client.runs)
            live = {run.id for run in runs if not run.finished}
            assert {run.parent for run in runs if run.id in live} <= {None, *live}

    async def finish(runner):
        for run_id in set(imports) - cancelled:
            # Three kills in a row, with no step between them, fail a run.
            while (run := await runner.runs.wait(run_id)).state != "completed":
                assert "the process ended 3 times" in run.error
                outcomes["retried"] += 1
                await runner.runs.retry(run_id)
            assert (run.result, run.children, run.steps) == (
                PHOTOS * (PHOTOS - 1),
                PHOTOS,
                PHOTOS + 3,
            )
        assert await wiring_of(runner).store.verify() == []
        return await everything(runner.runs)

    monkeypatch.setattr(sys, "argv", [str(APP), store, str(ledger)])
    with (runner := make_runner(store)).in_thread() as portal:
        runs = portal.call(asyncio.wait_for, finish(runner), 600)

    assert sorted(run.id for run in runs if run.task == "import") == sorted(imports)
    assert all(run.finished for run in runs)
    children = Counter((run.parent, run.arguments["photo"]) for run in runs if run.parent)
    assert set(children.values()) <= {1}
    stored = set()
    for word, *step in map(str.split, ledger.read_text().splitlines()):
        if word == "stored":
            stored.add(tuple(step))
        else:
            assert tuple(step) not in stored
    print(outcomes, len(stored), "steps,", sum(run.crashes for run in runs), "attempts cut off")

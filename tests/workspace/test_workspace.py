import asyncio
import sqlite3
from datetime import timedelta

import pytest

from quietwork import AlreadyOpen, Cron, StorageError
from quietwork.stores.database import Database
from support.folders import chain, write
from support.runtimes import (
    MAINTENANCE,
    NO_AGENT,
    found,
    health_when,
    indexed_when,
    logged,
    open_workspace,
    trigger,
    warnings_of,
)


@pytest.fixture
async def runtime(root, clock):
    """A runtime that is watching, has finished its first sync, and has no categories."""
    write(root, {"quietwork.toml": NO_AGENT, "Keep.md": "A tower.\n"})
    async with open_workspace(root, clock=clock) as runtime:
        await indexed_when(runtime, lambda: logged(runtime, kind="indexed"))
        yield runtime


async def test_a_saved_page_reaches_the_event_log(runtime, root):
    write(root, {"Keep.md": "A tower.\nAnd a moat.\n"})
    (entry,) = await indexed_when(runtime, lambda: logged(runtime, page="Keep.md"))
    assert (entry.kind, entry.event_source, entry.origin) == ("modified", "user", "authored")
    assert (entry.before, entry.after) == ("", "And a moat.\n")


async def test_a_saved_config_takes_effect_and_a_bad_one_keeps_the_last_good(runtime, root):
    await runtime.runner.schedules.pause("history_collapse")
    good = NO_AGENT.replace(
        f"{MAINTENANCE}.enabled = false", f'{MAINTENANCE}.cadence = "0 9 * * *"'
    )
    write(root, {"quietwork.toml": good})
    await health_when(runtime, lambda h: MAINTENANCE in [task.name for task in h.tasks])
    assert (await runtime.runner.schedules.get(MAINTENANCE)).cadence == Cron("0 9 * * *")

    write(root, {"quietwork.toml": '\n[categories.content_proposal]\ncadence = "1h"\n'})
    health = await health_when(runtime, lambda h: h.warnings)
    assert warnings_of(health) == {
        "config": 'quietwork.toml, line 2: no category "content_proposal".'
        ' Did you mean "content_proposals"?'
    }
    assert not health.healthy
    assert (await runtime.runner.schedules.get(MAINTENANCE)).cadence == Cron("0 9 * * *")

    write(root, {"quietwork.toml": NO_AGENT})
    await health_when(
        runtime, lambda h: h.healthy and MAINTENANCE not in [task.name for task in h.tasks]
    )


async def test_history_older_than_the_retention_collapses_to_one_summary(runtime, root, clock):
    for text in ("one\n", "two\n", "three\n"):
        write(root, {"Keep.md": text})
        await runtime.indexing.refresh()
    await clock.suspend("89d")
    await clock.advance("1m")
    assert len(await logged(runtime, page="Keep.md")) == 3
    write(root, {"Keep.md": "four\n"})
    await runtime.indexing.refresh()

    for absence in ("2d", "25h"):  # The clock is trusted once it has gone on for a day.
        assert len(await logged(runtime, page="Keep.md")) == 4
        await clock.suspend(absence)
        await clock.advance("1m")
    entries = await logged(runtime, page="Keep.md")
    assert [(entry.kind, entry.count) for entry in entries] == [("summary", 3), ("modified", 1)]
    collapse = await runtime.runner.schedules.get("history_collapse")
    assert collapse.cadence.interval == timedelta(hours=24)


async def test_an_idle_runtime_touches_no_database(runtime, clock, monkeypatch):
    await clock.advance("1m")
    jobs = []
    enqueue = Database._enqueue
    monkeypatch.setattr(Database, "_enqueue", lambda *a: jobs.append(a) or enqueue(*a))
    await clock.advance("55m")
    assert jobs == []
    assert runtime.supervisor.sidecar.starts == 0


async def test_a_workspace_has_one_owner(runtime, root):
    for brief in (False, True):
        with pytest.raises(AlreadyOpen, match="already open elsewhere"):
            async with open_workspace(root, brief=brief):
                pass


async def test_two_workspaces_run_side_by_side(tmp_path):
    north, south = write(tmp_path / "north", chain(2)), write(tmp_path / "south", chain(5))
    async with open_workspace(north, brief=True) as a, open_workspace(south, brief=True) as b:
        runs = await asyncio.gather(trigger(a), trigger(b))
        assert [len(await found(runtime)) for runtime in (a, b)] == [2, 5]
        assert runs[0].result["thread_id"] != runs[1].result["thread_id"]
        assert a.supervisor.sidecar.pid != b.supervisor.sidecar.pid


async def test_a_new_category_runs_at_once_without_moving_its_schedule(root, clock):
    write(root, chain(2))
    async with open_workspace(root, clock=clock) as runtime:
        slot = (await runtime.runner.schedules.get(MAINTENANCE)).next_slot
        assert timedelta(seconds=5) <= slot - clock.now() < timedelta(minutes=15)
        health = await health_when(runtime, lambda h: h.task(MAINTENANCE).last_outcome)
        task = health.task(MAINTENANCE)
        assert (task.kind, task.last_outcome, task.next_run) == ("category", "completed", slot)


@pytest.mark.parametrize("name", ["workspace.db", "runs.db"])
async def test_state_of_a_newer_format_is_refused_untouched(root, name):
    async with open_workspace(root, brief=True) as runtime:
        path = runtime.state / name
    (connection := sqlite3.connect(path)).execute("PRAGMA user_version = 99")
    connection.close()
    before = path.read_bytes()
    with pytest.raises(StorageError, match="has format 99"):
        async with open_workspace(root, brief=True):
            pass
    assert path.read_bytes() == before

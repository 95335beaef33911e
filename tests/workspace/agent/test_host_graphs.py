import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from support.chaos import scaled
from support.commands import serving
from support.folders import EXAMPLES, write
from support.runtimes import (
    MAINTENANCE,
    NO_AGENT,
    answer,
    logged,
    offered,
    open_workspace,
    run_once,
    trigger,
)


@pytest.fixture
def hosting(root, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)

    def app(graph, **options):
        return lambda workspace: workspace.add_category("mine", f"host_graphs:{graph}", **options)

    return lambda graph, **options: open_workspace(root, brief=True, app=app(graph, **options))


def test_the_example_category_gets_the_same_trigger_guard_and_health(root, quietwork):
    write(
        root,
        {
            "a.md": "TODO: name it.\n",
            "quietwork.toml": f'{NO_AGENT}categories.todos.cadence = "1h"',
        },
    )
    with serving("serve", root, "--app", "todo_app:setup", cwd=EXAMPLES) as served:
        served.health_when(lambda _, tasks: tasks["todos"].last_outcome == "completed")
    assert [finding["page"] for finding in quietwork.json("findings", "--kind", "todo")] == ["a.md"]
    quietwork("candidates", "accept", quietwork.json("candidates", "list")[0]["id"])
    assert (root / "a.md").read_text() == "---\nstatus: draft\n---\nTODO: name it.\n"


async def test_a_refusal_is_logged_and_the_agents_failure_is_not_the_tasks(hosting):
    async with hosting("idles") as runtime:
        await runtime.set_grant(MAINTENANCE, "revoked")
        category = runtime.agent.categories[MAINTENANCE]
        runtime.agent.categories[MAINTENANCE] = replace(category, graph="host_graphs:creates")
        await runtime.set_grant(MAINTENANCE, "granted")
        runs = [await run_once(runtime) for _ in range(5)]
        assert [run.result["traversal"] for run in runs] == [
            "started",
            *["resumed"] * 3,
            "restarted",
        ]
        assert {(run.state, run.result["outcome"]) for run in runs} == {("completed", "failed")}
        refusal, failure = (await logged(runtime, source_ref=MAINTENANCE))[2:4]
        assert (refusal.kind, failure.kind) == ("refused", "failed")
        assert refusal.message == f"{MAINTENANCE} lacks the capability create_page"
        health = runtime.runner.health()
        task = health.task(MAINTENANCE)
        assert (task.last_outcome, task.status, health.error_count) == ("failed", "idle", 0)
        assert (health.healthy, await offered(runtime)) == (False, [])


async def test_a_graphs_own_interrupts_are_questions_and_a_new_version_starts_afresh(hosting):
    async with hosting("asks") as runtime:
        await run_once(runtime, "mine")
    async with hosting("asks", version="2") as runtime:
        assert (await answer(runtime, "once")).state == "waiting"
        (entry,) = await logged(runtime, kind="restarted")
        assert entry.message.startswith("The graph has changed")
        assert [q.text for q in await runtime.supervisor.questions.open()] == ["Second?"]
        run = await answer(runtime, "deny")
        assert run.state == "completed"
        assert "once deny" in [entry.text for entry in await runtime.runner.runs.log(run.id)]


async def test_many_triggers_leave_the_checkpoints_as_small_as_ten_did(hosting):
    def size():
        with closing(sqlite3.connect(runtime.state / "checkpoints.db")) as db:
            return db.execute("PRAGMA page_count").fetchone()[0]

    async with hosting("idles") as runtime:
        for number in range(scaled(60, 1000)):
            assert (await trigger(runtime, "mine")).result["outcome"] == "completed"
            if number == 9:
                after_ten = size()
        assert size() <= 2 * after_ten


async def lines_of(runtime, run):
    return [entry.text for entry in await runtime.runner.runs.log(run.id)]


async def test_a_harmful_edit_is_logged_and_the_graph_continues(root, hosting):
    write(root, {"a.md": "a | b\n--|--\nKeep | 3\n", "Keep.md": ""})
    async with hosting("splits_a_table", capabilities=["edit_page"]) as runtime:
        assert {"[[Keep|it]] False", "[[Keep]] True"} <= set(
            await lines_of(runtime, await trigger(runtime, "mine"))
        )
        (refusal,) = await logged(runtime, kind="refused")
        assert "a.md: it would change the page's structure" in refusal.message


async def test_a_breakpoint_is_a_question(hosting):
    async with hosting("stops_first") as runtime:
        for word in ("deny", "once"):
            run = await trigger(runtime, "mine")
            assert (run.state, "Acted" in await lines_of(runtime, run)) == ("waiting", False)
            run = await answer(runtime, word)
            assert run.result["outcome"] == "completed"
            assert ("Acted" in await lines_of(runtime, run)) == (word == "once")
            await runtime.set_grant("mine", "revoked")  # It forgets the answer.
            await runtime.set_grant("mine", "granted")


async def test_a_graph_that_never_ends_has_bounded_steps_and_checkpoints(hosting, monkeypatch):
    monkeypatch.setattr("quietwork_workspace.agent.supervisor.BASE_STEP_LIMIT", 150)
    async with hosting("spins") as runtime:
        run = await trigger(runtime, "mine")
        assert run.result["error"] == "the graph had not ended after 150 steps"
        with closing(sqlite3.connect(runtime.state / "checkpoints.db")) as db:
            assert db.execute("SELECT count(*) FROM checkpoints").fetchone()[0] <= 22

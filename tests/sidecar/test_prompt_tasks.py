"""Prompt tasks, the tools that they call, and the MCP server."""

import asyncio
import json
import os
import socket
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import pytest
from mcp import Client, StdioServerParameters

from quietwork import Cron, Every, InvalidInput, LimitReached, Once
from quietwork.version import VERSION
from quietwork_proto import find_endpoint
from quietwork_sidecar import workspace_tools
from quietwork_sidecar.models.conversation import limit_entries, user_message
from quietwork_workspace.agent.tools.callers import EXTERNAL_GUARD, ToolCaller
from support.commands import QUIETWORK
from support.folders import snapshot, write
from support.http_servers import said_in
from support.runtimes import MAINTENANCE, NO_AGENT, logged, offered, open_workspace, trigger

YEARLY = Cron("0 0 1 1 *")


def reply_in_order(model, *replies):
    queue = list(replies)
    model.script = lambda _: queue.pop(0)


def last_result(model):
    return model.requests[-1]["messages"][-1]["content"]


async def ask(runtime, prompt="Look around.", **arguments):
    run = await runtime.runner.runs.submit("prompt", {"prompt": prompt, **arguments})
    return await runtime.runner.runs.wait(run.id)


async def test_the_log_warns_of_a_server_that_drops_the_tools(root, model):
    write(root, {"quietwork.toml": NO_AGENT})
    model.script, warned = lambda _: "It has 0 souls.", []
    async with open_workspace(root) as runtime:
        for model.counted in (106, 800):
            log = await runtime.runner.runs.log((await ask(runtime)).id)
            warned.append(any("did not show the model its tools" in entry.text for entry in log))
    assert warned == [True, False]


async def test_the_mcp_client_creates_runs_recalls_and_deletes_a_task(world, model, quietwork):
    write(world, {"quietwork.toml": NO_AGENT})
    reply_in_order(model, ("search_pages", {"query": "harbourmaster"}), "It is Edda Marsh.")
    arguments = [*QUIETWORK[1:], "mcp", str(world)]
    server = StdioServerParameters(command=QUIETWORK[0], args=arguments, env=dict(os.environ))
    async with Client(server) as client:

        async def call(name, refused=False, **arguments):
            result = await client.call_tool(name, arguments)
            assert result.is_error == refused, result.content
            return result.content[0].text if refused else json.loads(result.content[0].text)

        tools = {tool.name: tool for tool in workspace_tools(world)}
        assert {tool.name for tool in (await client.list_tools()).tools} == tools.keys()
        hints = {tool.name: tool.annotations for tool in (await client.list_tools()).tools}
        assert hints["read_page"].read_only_hint
        assert {n for n in hints if hints[n].destructive_hint} == {"delete_task", "cancel_task"}
        assert client.server_info.version == VERSION
        task = await call("create_task", prompt="Who runs the harbour?", cron="0 9 * * MON")
        assert task in await call("list_tasks")
        run = await call("run_task_now", task_id=task["task_id"])
        await asyncio.to_thread(quietwork, "runs", "wait", run["run_id"])
        assert "Places/Gullhaven.md" in last_result(model)
        about = await call("recall_task", run_id=run["run_id"])
        assert (about["result"]["answer"], about["tool_calls"], about["tokens"]) == (
            "It is Edda Marsh.",
            1,
            200,
        )
        log = await call("recall_task", run_id=run["run_id"], section="log", offset=2, count=1)
        assert log == [{"offset": 2, "text": "It is Edda Marsh."}]
        assert [r["state"] for r in await call("get_task_runs", task_id=task["task_id"])] == [
            "completed"
        ]
        assert "Edda Marsh" in await tools["read_page"].ainvoke({"page": "Places/Gullhaven.md"})

        assert "at least 5m apart" in await call(
            "create_task", True, prompt="x", cron="0,1 9 * * *"
        )
        assert "not a prompt task" in await call("delete_task", True, task_id="history_collapse")
        assert "no page" in await call("read_page", True, page="../../etc/passwd")
        await call("delete_task", task_id=task["task_id"])
        assert task not in await call("list_tasks")
    assert find_endpoint(world) is None


def test_with_no_model_creating_a_prompt_task_says_how_to_configure_one(quietwork, home):
    line = quietwork.error("schedules", "prompt", "Summarise.", "--every", "1d")
    assert f"Add one to {home / 'config.toml'}, such as [models.local]" in line


async def test_a_continuation_remembers_after_a_restart_and_an_isolated_task_does_not(
    root, model, quietwork
):
    model.script = lambda _: f"Answer {len(model.requests)}."
    create = partial(quietwork.json, "schedules", "prompt", "Count.", "--cron", "@yearly")
    tasks = [(await asyncio.to_thread(create, *flags))["id"] for flags in (["--continuation"], [])]
    async with open_workspace(root, brief=True) as runtime:
        answers = [(await trigger(runtime, task)).result["answer"] for task in tasks]
    async with open_workspace(root, brief=True) as runtime:
        for task, answer, remembers in zip(tasks, answers, (True, False), strict=True):
            await trigger(runtime, task)
            assert (answer in said_in(model.requests[-1])) == remembers


async def test_a_continuation_that_outgrows_its_model_forgets_its_oldest_runs(root, model):
    def script(request):
        return (
            413 if len(said_in(request)) > 5000 else f"Answer {len(model.requests)}." + "." * 1000
        )

    model.script, answer = script, ""
    async with open_workspace(root, brief=True) as runtime:
        arguments = {"prompt": "Count.", "mode": "continuation"}
        await runtime.runner.schedules.create("prompt", YEARLY, arguments, id="count")
        for _ in range(8):
            run = await trigger(runtime, "count")
            assert answer in said_in(model.requests[-1])
            answer = run.result["answer"]
    assert len(model.requests) > 8


def test_a_conversation_keeps_at_most_200_entries_and_starts_with_the_user():
    step = [{"role": "assistant"}, {"role": "tool"}]
    for entries in ([user_message("a"), *step] * 100, [user_message("a"), *step * 150]):
        kept = limit_entries(entries)
        assert 190 < len(kept) <= 200
        assert [entry["role"] for entry in kept[:3]] == ["user", "assistant", "tool"]


async def test_a_correction_reaches_the_next_call_and_a_busy_server_is_retried(world, model):
    change = {
        "page": "Places/Gullhaven.md",
        "old": "dry harbour",
        "new": "port",
        "summary": "Shorter",
    }
    reply_in_order(model, ("propose_change", change), 503, 503, 503, "Done.")
    model.hold_at, before = 1, snapshot(world)
    async with open_workspace(world, brief=True) as runtime:
        asking = asyncio.create_task(ask(runtime))
        await asyncio.to_thread(model.held.wait)
        (run,) = await runtime.runner.runs.list(task="prompt")
        await runtime.runner.runs.correct(run.id, "Be brief.")
        model.released.set()
        run = await asking
        assert (run.state, run.attempts, run.tool_calls) == ("completed", 2, 1)
        assert [said_in(request).count("Be brief.") for request in model.requests] == [
            0,
            1,
            1,
            1,
            1,
        ]
        assert [candidate.summary for candidate in await offered(runtime)] == ["Shorter"]
    assert snapshot(world) == before


async def test_a_scheduled_agent_schedules_only_where_granted_and_within_the_cap(root, model):
    create = "create_task", {"prompt": "Again.", "every": "1h"}
    async with open_workspace(root, brief=True) as runtime:
        reply_in_order(model, create, "No.")
        await ask(runtime)
        assert "not offered" in last_result(model)
        reply_in_order(model, create, ("delete_task", {"task_id": MAINTENANCE}), "Yes.")
        await ask(runtime, may_schedule=True)
        (made,) = await runtime.runner.schedules.list(task="prompt")
        assert (made.cadence, made.arguments.get("may_schedule")) == (
            Every("1h", initial_delay="1h"),
            None,
        )
        assert len(await logged(runtime, kind="refused")) == 1

        arguments = {
            **dict.fromkeys(("title", "cron", "at", "zone"), ""),
            "mode": "isolated",
            **create[1],
        }
        for number in range(99):
            await runtime.tools.use(
                ToolCaller(EXTERNAL_GUARD, f"{number}"), "create_task", arguments
            )
        # The same call.
        await runtime.tools.use(ToolCaller(EXTERNAL_GUARD, "98"), "create_task", arguments)
        with pytest.raises(LimitReached, match="at most 100"):
            await runtime.tools.use(ToolCaller(EXTERNAL_GUARD, "99"), "create_task", arguments)
        with pytest.raises(InvalidInput, match="zone goes with cron"):
            once = {"every": "", "at": "2100-01-01T09:00", "zone": "Asia/Tokyo"}
            await runtime.tools.use(
                ToolCaller(EXTERNAL_GUARD, "99"), "create_task", arguments | once
            )
        changes = runtime.runner.runs.watch()
        runtime.runner._parts.scheduler.firing = True
        await runtime.runner.schedules.update(made.id, cadence=Once(datetime.now(UTC)))
        await anext(run async for run in changes if run.schedule == made.id)
        await runtime.tools.use(ToolCaller(EXTERNAL_GUARD, "99"), "create_task", arguments)
        assert made.id not in [s.id for s in await runtime.runner.schedules.list(limit=200)]


async def test_a_background_tool_returns_at_once_and_the_next_turn_hears_of_it(
    root, model, request, monkeypatch
):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    request.addfinalizer((listener := socket.create_server(("127.0.0.1", 0))).close)
    reply_in_order(model, ("render", {"port": listener.getsockname()[1]}), "Started.", "Seen.")
    model.hold_at = 2
    async with open_workspace(
        root, brief=True, app=lambda w: w.add_tool("host_tools:render")
    ) as runtime:
        await runtime.runner.schedules.create(
            "prompt", YEARLY, {"prompt": "Map.", "mode": "continuation"}, id="map"
        )
        agent = asyncio.create_task(trigger(runtime, "map"))
        await asyncio.to_thread(model.held.wait)
        started = json.loads(last_result(model))
        assert started["title"].startswith("render: ")
        assert "Unfinished background runs (1 of" in said_in(model.requests[-1])

        with (await asyncio.to_thread(listener.accept))[0] as connection:
            connection.sendall(b"go")
        run = await runtime.runner.runs.wait(started["run_id"])  # The agent is still running.
        assert run.result == {"said": "go", "pid": runtime.supervisor.sidecar.pid}
        model.released.set()
        assert run.parent == (await agent).id
        await trigger(runtime, "map")
        assert f"(id {run.id}): completed" in said_in(model.requests[-1])

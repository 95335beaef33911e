import asyncio
import json
from datetime import date

import pytest
from pydantic import BaseModel

from library.harness import MINUTE, START, echo, history, nap, nothing, states
from quietwork import InvalidInput, LimitReached, NotFound, RunContext


class Page(BaseModel):
    name: str
    written: date


async def export(run: RunContext, page: str, copies: int = 1):
    return {page: copies}


async def test_submit_returns_a_queued_run_with_a_readable_title(runner):
    run = await runner.task("export")(export).submit({"copies": 2, "page": "Keep.md"})
    assert (run.title, run.state, run.reason) == ("export: Keep.md", "queued", "submitted")
    run = await runner.runs.wait(run.id)
    assert (run.state, run.result, run.attempts) == ("completed", {"Keep.md": 2}, 1)


async def test_a_title_is_one_short_line_unless_it_is_given(runner):
    task = runner.task("export")(export)
    long = await task.submit({"page": "a\n" * 200})
    assert long.title == "export: " + "a " * 45 + "a…"
    assert (await task.submit({"page": "a"}, title="Mine")).title == "Mine"


async def test_arguments_are_converted_to_their_annotated_types(runner):
    @runner.task("stamp")
    def stamp(run, page: Page):
        return Page(name=page.name, written=page.written.replace(year=2030))

    run = await stamp.submit({"page": {"name": "a", "written": "2026-01-02"}})
    assert (await runner.runs.wait(run.id)).result == {"name": "a", "written": "2030-01-02"}


async def test_runs_start_by_priority_and_then_oldest_first(open_runner, clock):
    order = []

    async def note(run, label):
        order.append(label)

    async with open_runner(concurrency=1) as runner:
        tasks = [runner.task(name)(note) for name in ("a", "b")]
        await runner.pause()
        for index, priority in enumerate([9, 5, 0, 5, 0]):
            await tasks[index % 2].submit({"label": index}, priority=priority)
        await runner.resume()
        await clock.advance(0)
    assert order == [2, 4, 1, 3, 0]


async def test_a_delay_holds_over_a_restart(open_runner, clock):
    async with open_runner() as runner:
        run = await runner.task("task")(nothing).submit(delay="10m")
        await clock.advance("4m")
    async with open_runner() as runner:
        runner.task("task")(nothing)
        await clock.advance("1h")
        assert run.due_at == (await runner.runs.get(run.id)).started_at == START + 10 * MINUTE


async def test_a_clock_set_back_does_not_stretch_a_delay(runner, clock):
    run = await runner.task("task")(nothing).submit(delay="10m")
    await clock.set_wall("2020-01-01T00:00:00Z")
    await clock.advance("10m")
    assert await states(runner, run) == ["completed"]


async def test_the_callers_own_id_makes_submit_idempotent(runner):
    task = runner.task("echo")(echo)
    both = await asyncio.gather(*(task.submit({"value": n}, id="mine") for n in (1, 2)))
    assert [run.duplicate for run in both] == [False, True]
    await runner.runs.wait("mine")
    again = await task.submit({"value": 3}, id="mine")
    assert (again.duplicate, again.state, again.result) == (True, "completed", 1)
    with pytest.raises(InvalidInput, match='id: "mine" belongs to a run of "echo"'):
        await runner.task("other")(nothing).submit(id="mine")


async def test_submits_made_together_each_get_their_own_answer(runner):
    one, other = runner.task("one")(nothing), runner.task("other")(nothing)
    await runner.pause()
    await one.submit(id="old")
    asked = [(one, "a"), (one, "old"), (other, "old"), (one, "a"), (other, "b"), (one, "gone")]
    calls = [asyncio.create_task(task.submit(id=name)) for task, name in asked]
    calls += map(asyncio.create_task, [one.submit(id="c", group="g"), one.submit(id="d")])
    await asyncio.sleep(0)
    calls.pop(5).cancel()
    answers = await asyncio.gather(*calls, return_exceptions=True)
    assert 'belongs to a run of "one"' in str(answers.pop(2))
    assert [run.id for run in answers] == ["a", "old", "a", "b", "c", "d"]
    assert [run.id for run in answers if run.duplicate] == ["old", "a"]
    stored = [run.id for run in await history(runner) if run.id != "gone"]
    assert stored == ["old", "a", "b", "c", "d"]


async def test_a_dedupe_key_returns_the_unfinished_run_of_that_task(runner, clock):
    task = runner.task("task")(nap)
    first, second = [await task.submit(dedupe_key="k") for _ in range(2)]
    assert (second.id, second.duplicate) == (first.id, True)
    assert not (await runner.task("other")(nap).submit(dedupe_key="k")).duplicate
    await clock.advance("1m")
    assert not (await task.submit(dedupe_key="k")).duplicate


async def test_settings_are_merged_for_one_run_and_never_listed(open_runner):
    async with open_runner(settings={"model": {"name": "small", "heat": 0}}) as runner:
        seen = []
        task = runner.task("task", concurrency=1)(lambda run: seen.append(run.settings))
        await task.submit(settings={"model": {"name": "large"}, "key": "hidden"})
        await runner.runs.wait((await task.submit()).id)
        assert "hidden" not in repr(await runner.runs.list())
    assert seen == [
        {"model": {"name": "large", "heat": 0}, "key": "hidden"},
        {"model": {"name": "small", "heat": 0}},
    ]


async def test_three_runs_execute_at_once_by_default(runner, clock):
    task = runner.task("task")(nap)
    runs = [await task.submit() for _ in range(4)]
    await clock.advance(0)
    assert await states(runner, *runs) == ["running"] * 3 + ["queued"]


async def test_a_task_at_its_concurrency_limit_delays_no_other_task(runner, clock):
    narrow, wide = runner.task("narrow", concurrency=1)(nap), runner.task("wide")(nap)
    runs = [await task.submit() for task in (narrow, narrow, wide)]
    await clock.advance(0)
    assert await states(runner, *runs) == ["running", "queued", "running"]


async def test_tasks_of_one_lane_take_turns(runner, clock):
    runs = [await runner.task(name, lane="agent")(nap).submit() for name in "ab"]
    await clock.advance("1m")
    assert await states(runner, *runs) == ["completed", "running"]


async def test_a_group_holds_at_most_five_unfinished_runs(runner):
    task = runner.task("task")(nap)
    tries = [task.submit(group="chat", dedupe_key=str(n)) for n in range(6)]
    *runs, refusal = await asyncio.gather(*tries, return_exceptions=True)
    assert isinstance(refusal, LimitReached)
    assert str(refusal).startswith('group: the limit of 5 unfinished runs is reached in "chat"')
    assert (await task.submit(group="chat", dedupe_key="0")).duplicate
    await runner.runs.cancel(runs[0].id)
    await task.submit(group="chat")
    with pytest.raises(LimitReached):
        await runner.runs.retry(runs[0].id)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ({}, {}, "arguments.page: field required"),
        ({"page": 1}, {}, "arguments.page: input should be a valid string"),
        ({"page": "a", "copis": 1}, {}, 'arguments.copis: .*Did you mean "copies"'),
        ({"page": object()}, {}, "arguments.page: not JSON"),
        ({"page": "a", "copies": float("nan")}, {}, "arguments.copies: not JSON"),
        ({"page": json.loads("[" * 600 + "]" * 600)}, {}, "arguments.page: it is nested more than"),
        ({"page": "é" * 500_000}, {}, "arguments.page: .*past the limit of 1 MB"),
        (["a"], {}, "arguments: expected a JSON object"),
        *(
            ({"page": "a"}, {field: value}, f"{field}[:.]")
            for field, value in [
                ("priority", 10),
                ("priority", True),
                ("delay", "later"),
                ("id", ""),
                ("title", "\0"),
                ("dedupe_key", 7),
                ("group", "g" * 201),
                ("parent", "nobody"),
                ("labels", {"a": 1}),
                ("labels", dict.fromkeys(map(str, range(33)), "x")),
                ("settings", {"a": object()}),
                ("settings", "a"),
            ]
        ),
    ],
)
async def test_bad_input_is_refused_by_field_and_stores_nothing(
    runner, arguments, options, message
):
    with pytest.raises(InvalidInput, match=f"^{message}"):
        await runner.task("export")(export).submit(arguments, **options)
    assert await history(runner) == []


async def test_only_a_registered_task_with_runs_takes_a_submit(runner):
    runner.on_events("index")(print)
    with pytest.raises(NotFound, match=r'no task "indx"\. Did you mean "index"'):
        await runner.runs.submit("indx")
    with pytest.raises(InvalidInput, match="consumes events"):
        await runner.runs.submit("index")


@pytest.mark.parametrize(
    ("make", "problem"), [(object, "not JSON"), (lambda: "x" * 10**6, "past the limit of 1 MB")]
)
async def test_a_result_that_cannot_be_stored_fails_the_run(runner, make, problem):
    run = await runner.runs.wait((await runner.task("task")(lambda run: make()).submit()).id)
    assert (run.state, run.attempts) == ("failed", 1)
    assert problem in run.error


async def test_a_stored_run_waits_for_its_task_and_for_arguments_that_fit(runner, clock):
    run = await runner.task("export")(export).submit({"page": "a"}, delay="1s")
    runner.remove("export")
    await clock.advance("1h")
    assert await states(runner, run) == ["queued"]
    runner.task("export")(nothing)
    await clock.advance("1s")
    run = await runner.runs.get(run.id)
    assert (run.state, run.cause, 'no parameter "page"' in run.error) == (
        "queued",
        "incompatible",
        True,
    )

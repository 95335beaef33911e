"""`run.receive` and `runs.send`."""

import asyncio
from dataclasses import dataclass
from datetime import date

import pytest

from library.harness import DAY, nothing, until_run
from quietwork import InvalidInput, NotFound, TaskRunner, connect


@dataclass
class Choice:
    folder: str
    since: date


async def ask(run) -> bool:
    return await run.receive("delete", bool)


def ask_plainly(run) -> bool:
    return run.call(run.receive, "delete", bool)


@pytest.mark.parametrize("function", [ask, ask_plainly])
async def test_a_waiting_run_uses_no_concurrency_and_survives_a_quit(open_runner, clock, function):
    runner = open_runner(concurrency=1)
    task, other = runner.task("ask")(function), runner.task("other")(nothing)
    async with runner:
        handle = await task.enqueue()
        run = await until_run(runner, handle.id, "waiting")
        assert list(run.awaiting_messages) == ["delete"]
        await (await other.enqueue()).result()
        await clock.advance(30 * DAY)
        assert runner.health().task("ask").waiting_runs == 1
        assert "delete" in (await runner.why("ask")).slots[0].text
    async with runner:
        await runner.runs.send(handle.id, "delete", True)
        run = await runner.runs.wait(handle.id)
        assert (run.result, run.attempts, run.unread_messages) == (True, 1, 0)
        assert [(s.kind, s.name) for s in await runner.runs.steps(run.id)] == [
            ("receive", "delete")
        ]


async def test_early_messages_are_taken_once_each_in_order(runner):
    @runner.task("task")
    async def task(run) -> list[int]:
        return [await run.receive("n", int) for _ in range(4)]

    await runner.pause()
    handle = await task.enqueue()
    for n in (1, 2, 3):
        await runner.runs.send(handle.id, "n", n)
    await runner.resume()
    await until_run(runner, handle.id, "waiting")
    await runner.runs.send(handle.id, "n", 4)
    assert await handle.result() == [1, 2, 3, 4]


async def test_a_message_arrives_as_its_type(runner):
    seen = []

    @runner.task("task")
    async def task(run):
        seen.extend([await run.receive("choice", Choice), await run.receive("choice", Choice)])

    handle = await task.enqueue()
    await runner.runs.send(handle.id, "choice", Choice("a", date(2026, 1, 2)))
    await runner.runs.send(handle.id, "choice", {"folder": "a", "since": "2026-01-02"})
    await handle.result()
    assert seen == [Choice("a", date(2026, 1, 2))] * 2


@pytest.mark.parametrize("value", ["false", 0, None, [True]])
async def test_a_waiting_run_refuses_a_message_of_another_type(runner, value):
    handle = await runner.task("ask")(ask).enqueue()
    await until_run(runner, handle.id, "waiting")
    with pytest.raises(InvalidInput, match="boolean"):
        await runner.runs.send(handle.id, "delete", value)
    run = await runner.runs.get(handle.id)
    assert (run.state, run.sent_messages) == ("waiting", 0)


async def test_an_early_message_of_another_type_stays_unread_and_is_logged(runner):
    await runner.pause()
    handle = await runner.task("ask")(ask).enqueue()
    await runner.runs.send(handle.id, "delete", "no")
    await runner.resume()
    assert (await until_run(runner, handle.id, "waiting")).unread_messages == 1
    assert "wrong type" in (await runner.runs.log(handle.id))[0].text
    await runner.runs.send(handle.id, "delete", False)
    assert await handle.result() is False


async def test_send_refuses_a_finished_or_unknown_run_and_a_large_message(runner):
    waiting = await runner.task("ask")(ask).enqueue()
    await (finished := await runner.task("other")(nothing).enqueue()).result()
    with pytest.raises(InvalidInput, match="completed"):
        await runner.runs.send(finished.id, "delete", True)
    with pytest.raises(NotFound):
        await runner.runs.send("nobody", "delete", True)
    with pytest.raises(InvalidInput, match="1 MB"):
        await runner.runs.send(waiting.id, "other", "x" * 2_000_000)
    await runner.runs.send(waiting.id, "delete", True)
    assert await waiting.result() is True


async def test_the_timeout_is_wall_time_and_is_replayed(open_runner, clock):
    runner = open_runner()

    @runner.task("task")
    async def task(run):
        try:
            first = await run.receive("answer", str, timeout="7d")
        except TimeoutError:
            first = "too late"
        return [first, await run.receive("answer", str)]

    async with runner:
        handle = await task.enqueue()
        await until_run(runner, handle.id, "waiting")
        await clock.advance(6 * DAY)
    await clock.advance(2 * DAY)
    async with runner:
        await runner.runs.send(handle.id, "answer", "yes")
        assert await handle.result() == ["too late", "yes"]


async def test_an_uncaught_timeout_fails_the_run_without_a_retry(runner, clock):
    @runner.task("task")
    async def task(run):
        await run.receive("answer", str, timeout="1d")

    handle = await task.enqueue()
    await until_run(runner, handle.id, "waiting")
    await clock.advance(2 * DAY)
    run = await runner.runs.get(handle.id)
    assert (run.state, run.attempts, "answer" in run.error) == ("failed", 1, True)


async def waiting_for(runner, clock, run_id, *names):
    """A function with concurrent calls is suspended once it has been idle for a moment."""
    await until_run(runner, run_id, lambda run: sorted(run.awaiting_messages) == sorted(names))
    await clock.advance("5s")
    await until_run(runner, run_id, "waiting")


async def test_receives_can_be_gathered(runner, clock):
    @runner.task("task")
    async def task(run) -> list[int]:
        return await asyncio.gather(run.receive("a", int), run.receive("b", int))

    handle = await task.enqueue()
    await waiting_for(runner, clock, handle.id, "a", "b")
    await runner.runs.send(handle.id, "b", 2)
    await waiting_for(runner, clock, handle.id, "a")
    await runner.runs.send(handle.id, "a", 1)
    assert await handle.result() == [1, 2]


@pytest.mark.parametrize("order", ["ab", "ba"])
async def test_the_first_message_wins_a_race_and_the_other_is_kept(runner, clock, order):
    @runner.task("task")
    async def task(run):
        racing = [asyncio.create_task(run.receive(name, str)) for name in "ab"]
        [winner], [loser] = await asyncio.wait(racing, return_when=asyncio.FIRST_COMPLETED)
        loser.cancel()
        await run.receive("go on", None)
        return winner.result() + await run.receive("b" if winner.result() == "a" else "a", str)

    handle = await task.enqueue()
    await waiting_for(runner, clock, handle.id, "a", "b")
    await runner.runs.pause(handle.id)
    for name in order:
        await runner.runs.send(handle.id, name, name)
    await runner.runs.resume(handle.id)
    await waiting_for(runner, clock, handle.id, "go on")
    await runner.runs.send(handle.id, "go on")
    assert await handle.result() == order


async def test_a_second_process_answers_while_the_app_is_closed(new_store, clock):
    runner = TaskRunner(store := new_store(), clock=clock)
    task = runner.task("ask")(ask)
    async with runner:
        handle = await task.enqueue()
        await until_run(runner, handle.id, "waiting")
    async with connect(store, clock=clock) as client:
        assert "delete" in (await client.why("ask")).slots[0].text
        with pytest.raises(InvalidInput, match="boolean"):
            await client.runs.send(handle.id, "delete", "yes")
        await client.runs.send(handle.id, "delete", True)
    async with runner:
        assert (await runner.runs.wait(handle.id)).result is True


async def test_a_waiting_run_can_be_cancelled(runner):
    handle = await runner.task("ask")(ask).enqueue()
    await until_run(runner, handle.id, "waiting")
    run = await runner.runs.cancel(handle.id)
    assert (run.state, list(run.awaiting_messages)) == ("cancelled", [])
    assert runner.health().task("ask").waiting_runs == 0


async def test_waiting_for_a_correction_uses_no_concurrency(open_runner):
    runner = open_runner(concurrency=1)

    @runner.task("task")
    async def task(run):
        return await run.wait_for_correction()

    async with runner:
        handle = await task.enqueue()
        await until_run(runner, handle.id, lambda run: run.awaiting_correction)
        await (await runner.task("other")(nothing).enqueue()).result()
        assert "correction" in (await runner.why("task")).summary
        await runner.runs.correct(handle.id, "left")
        assert await handle.result() == "left"


async def test_a_receive_inside_a_step_is_resumed(runner):
    @runner.task("task")
    async def task(run):
        async def confirm() -> int:
            return await run.receive("n", int)

        return await run.step("confirm", confirm)

    handle = await task.enqueue()
    await until_run(runner, handle.id, "waiting")
    await runner.runs.send(handle.id, "n", 1)
    assert await handle.result() == 1

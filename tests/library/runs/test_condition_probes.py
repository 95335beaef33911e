"""`TaskRunner(conditions=)`."""

import asyncio

import pytest

from library.harness import DAY, history, nothing
from quietwork import Every, InvalidInput, TaskRunner


class Network:
    def __init__(self):
        self.is_up, self.asked = False, 0

    def __call__(self):
        self.asked += 1
        return self.is_up


async def test_a_condition_is_asked_only_while_a_due_run_needs_it(open_runner, clock):
    runner = open_runner(conditions={"online": (network := Network())})
    sync = runner.task("sync", needs=["online"])(nothing)
    async with runner:
        handle = await sync.using(delay="1h").enqueue()
        await clock.advance("59m")
        assert network.asked == 0
        await clock.advance("125s")
        assert (network.asked, (await runner.runs.get(handle.id)).state) == (3, "queued")
        network.is_up = True
        await clock.advance(DAY)
        assert (network.asked, (await runner.runs.get(handle.id)).state) == (4, "completed")
        await (await sync.enqueue()).result()
        assert network.asked == 5


async def test_an_answer_from_before_a_sleep_starts_no_run(open_runner, clock):
    runner = open_runner(conditions={"online": (network := Network())})
    runner.task("sync", needs=["online"], schedule=Every("1h"))(nothing)
    network.is_up = True
    async with runner:
        await runner.runs.wait((await runner.runs.submit("sync")).id)
        network.is_up = False
        await clock.suspend(DAY)
        await clock.advance("5m")
        assert (await history(runner))[-1].state == "queued"


@pytest.mark.parametrize("how", ["raises", "hangs"])
async def test_a_function_that_gives_no_answer_counts_as_false(open_runner, clock, caplog, how):
    answers = iter([False, True])

    async def has_network():
        if not next(answers):
            await (asyncio.Event().wait() if how == "hangs" else asyncio.sleep(1 / 0))
        return True

    async with open_runner(conditions={"online": has_network}) as runner:
        handle = await runner.task("sync", needs=["online"])(nothing).enqueue()
        await clock.advance("25s")
        assert ((await runner.runs.get(handle.id)).state, "no answer" in caplog.text) == (
            "queued",
            True,
        )
        await clock.advance("30s")
        await handle.result()


def test_a_value_in_place_of_a_function_is_refused():
    with pytest.raises(InvalidInput, match="without calling"):
        TaskRunner(conditions={"online": True})

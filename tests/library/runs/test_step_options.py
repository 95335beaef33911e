"""`run.using`: one step's own retries and time limit."""

import asyncio

import pytest

from library.harness import HOUR, history, until_run
from quietwork import Retry, TransientError


@pytest.mark.parametrize("plain", [False, True])
async def test_a_step_is_retried_without_failing_the_attempt(runner, clock, plain):
    tries = []

    def upload() -> int:
        tries.append(clock.now())
        if len(tries) < 3:
            raise ValueError("refused")
        return len(tries)

    async def in_async(run):
        return await run.using(retry=Retry(5, delays=["1s", "2s"])).step("upload", upload)

    def in_plain(run):
        return run.call(run.using(retry=Retry(5, delays=["1s", "2s"])).step, "upload", upload)

    await runner.task("task")(in_plain if plain else in_async).enqueue()
    await clock.advance("1m")
    [run] = await history(runner)
    assert (run.result, run.attempts, run.failures) == (3, 1, ())
    assert [(at - tries[0]).total_seconds() for at in tries] == [0, 1, 3]


async def test_the_count_of_tries_survives_a_quit_and_is_not_multiplied(open_runner, clock):
    runner, tries = open_runner(), []

    async def upload():
        tries.append(clock.now())
        raise TransientError("offline")

    @runner.task("task")
    async def task(run):
        await run.using(retry=Retry(3, delays=["1h"])).step("upload", upload)

    async with runner:
        handle = await task.enqueue()
        await clock.advance("90m")
        assert (len(tries), (await runner.runs.get(handle.id)).state) == (2, "queued")
    async with runner:
        await clock.advance(10 * HOUR)
        run = await runner.runs.get(handle.id)
        assert (run.state, "offline" in run.error) == ("failed", True)
        assert [at - tries[0] for at in tries] == [0 * HOUR, HOUR, 2 * HOUR]
        await runner.runs.retry(handle.id)
        await clock.advance(10 * HOUR)
        assert len(tries) == 6


async def test_only_matching_errors_are_retried(runner, clock):
    tries = []

    async def upload():
        tries.append(1)
        raise KeyError

    @runner.task("task")
    async def task(run):
        try:
            await run.using(retry=Retry(5, on=OSError)).step("upload", upload)
        except KeyError:
            return "caught"

    assert (await (await task.enqueue()).result(), tries) == ("caught", [1])


async def test_each_try_has_the_time_limit_and_the_error_is_replayed(runner, clock):
    began = []

    async def hang():
        began.append(clock.now())
        await asyncio.Event().wait()

    @runner.task("task")
    async def task(run):
        try:
            await run.using(retry=Retry(2, delays=[0]), timeout="30s").step("upload", hang)
        except TimeoutError as error:
            await run.receive("go on", None)
            return str(error)

    handle = await task.enqueue()
    await clock.advance("2m")
    await until_run(runner, handle.id, "waiting")
    await runner.runs.send(handle.id, "go on")
    assert await handle.result() == 'step "upload" took longer than 30s'
    assert [(at - began[0]).total_seconds() for at in began] == [0, 30]


async def test_a_steps_time_limit_may_be_longer_than_the_default_timeout(runner, clock):
    @runner.task("task")
    async def task(run):
        await run.using(timeout="3h").step("encode", run.sleep, "2h")

    await task.enqueue()
    await clock.advance(3 * HOUR)
    assert [run.state for run in await history(runner)] == ["completed"]

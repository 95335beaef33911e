"""What replay reproduces: caught failures, the order of completion, and waits."""

import asyncio
import errno
import json
import subprocess
import urllib.error
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import pydantic
import pytest

from library.harness import HOUR, START, history
from quietwork import Retry, RunFailed
from quietwork.values.exceptions import exception_data, exception_from

RETRY_AT_ONCE = Retry(delays=[0, 0])


class Refused(Exception):
    def __init__(self, status, *, response=None):
        super().__init__(f"status {status}")
        self.status, self.response, self.when = status, response, START


@dataclass(frozen=True)
class Frozen(Exception):
    status: int


class Both(ValueError, OSError):
    pass


def fails_once(calls, name, error=None):
    calls.append(name)
    if calls.count(name) == 1:
        raise error or Refused(418)
    return name


def invalid():
    try:
        pydantic.TypeAdapter(dict[str, pydantic.PositiveInt]).validate_python({"a": -1, "b": "x"})
    except pydantic.ValidationError as error:
        return error


@pytest.mark.parametrize(
    ("error", "attributes"),
    [
        (Refused(404), "status when response args"),
        (FileNotFoundError(errno.ENOENT, "No such file", "a.jpg"), "errno filename strerror"),
        (Frozen(404), "status"),
        (Both("no"), "args"),
        (KeyError(("a", 1)), "args"),
        (UnicodeDecodeError("utf-8", b"\xff", 0, 1, "invalid"), "object start reason"),
        (json.JSONDecodeError("Expecting value", "{", 1), "pos lineno"),
        (subprocess.CalledProcessError(2, ["git"], b"out"), "returncode cmd stdout"),
        (urllib.error.HTTPError("http://x", 429, "Slow down", {}, None), "code reason"),
        (urllib.error.URLError(ConnectionRefusedError(111, "refused")), ""),
        (ExceptionGroup("two", [ValueError(1), Refused(2)]), "message"),
        (invalid(), "title"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_an_exception_comes_back_with_its_class_message_and_attributes(error, attributes):
    object.__setattr__(error, "__cause__", OSError(errno.EIO, "cause"))
    again = exception_from(json.loads(json.dumps(exception_data(error))))
    assert (type(again), str(again), again.__cause__.errno) == (type(error), str(error), errno.EIO)
    for name in attributes.split():
        assert getattr(again, name) == getattr(error, name)


def test_only_the_numbers_of_an_unserializable_attribute_are_stored():
    response = SimpleNamespace(status_code=404, token="secret")
    text = json.dumps(exception_data(Refused(404, response=response)))
    again = exception_from(json.loads(text))
    assert (again.response.status_code, "secret" in text) == (404, False)
    with pytest.raises(AttributeError, match="`token` was not stored"):
        _ = again.response.token


async def test_a_resumed_run_takes_the_branch_that_it_took(runner, clock):
    calls, seen = [], []

    @runner.task("task")
    async def task(run):
        try:
            result = await run.step("primary", partial(fails_once, calls), "primary")
        except Refused as error:
            seen.append((type(error), error.status))
            result = await run.step("fallback", str, "fallback")
        for _ in range(2):
            try:
                result += await run.step("flaky", partial(fails_once, calls), "!")
            except Refused:
                continue
        await run.defer("1h")
        return result

    handle = await task.enqueue()
    await clock.advance("1h")
    assert await handle.result() == "fallback!"
    assert (calls, seen) == (["primary", "!", "!"], [(Refused, 418)] * 2)


async def test_a_class_that_cannot_be_restored_fails_the_run(runner, clock):
    class Local(Exception):
        pass

    @runner.task("task", retry=RETRY_AT_ONCE)
    async def task(run):
        try:
            await run.step("primary", partial(fails_once, [], "a", Local()))
        except Exception:
            await run.defer("1h")

    handle = await task.enqueue()
    await clock.advance("1h")
    with pytest.raises(RunFailed, match=r'step "primary" raised an error .*Local'):
        await handle.result()


@pytest.mark.parametrize("how", ["plainly", "as a cause", "in a group", "unmentioned", "nested"])
async def test_a_retry_forgets_only_the_failures_that_were_not_handled(runner, how):
    calls = []
    once = partial(fails_once, calls)

    @runner.task("task", retry=Retry(2, delays=[0]))
    async def task(run):
        with pytest.raises(Refused):
            await run.step("caught", once, "caught")
        try:
            if how == "nested":
                return await run.step("outer", lambda: run.call(run.step, "fatal", once, "fatal"))
            return await run.step("fatal", once, "fatal")
        except Refused as error:
            if how == "unmentioned":
                raise ValueError from None
            await run.step("clean up", partial(calls.append, "clean up"))
            if how == "in a group":
                raise ExceptionGroup("all", [error]) from None
            raise (error if how != "as a cause" else ValueError()) from error.__cause__ or error

    assert await (await task.enqueue()).result() == "fatal"
    assert [name for name in calls if name != "clean up"] == ["caught", "fatal", "fatal"]


@pytest.mark.parametrize("manually", [False, True])
async def test_a_retry_requeues_only_the_children_whose_failure_was_not_handled(
    runner, clock, manually
):
    calls = []
    child = runner.task("child")(lambda run, name: fails_once(calls, name))

    @runner.task("parent", retry=Retry(1 if manually else 2, delays=["1m"]))
    async def parent(run):
        with pytest.raises(RunFailed, match="418"):
            await (await run.spawn(child, "caught")).result()
        children = [await run.spawn(child, name) for name in "abc"]
        await run.sleep(1)
        try:
            return [await child.result() for child in children]
        finally:
            await run.step("clean up", int)

    handle = await parent.enqueue()
    await clock.advance("30s")
    assert len(calls) == 4
    if manually:
        await runner.runs.retry(handle.id)
    await clock.advance("1m")
    assert await handle.result() == ["a", "b", "c"]
    assert [run.state for run in await history(runner, task="child")] == [
        *("failed", "completed", "completed", "completed")
    ]


async def test_a_step_that_the_function_cancelled_stays_pending(runner, clock):
    calls, child = [], runner.task("child", needs=["online"])(lambda run: "child")

    async def slow():
        calls.append("slow")
        await asyncio.sleep(3600 if len(calls) == 1 else 0)

    @runner.task("task")
    async def task(run):
        handle = await run.spawn(child)
        for late in (
            lambda: asyncio.wait_for(run.step("slow", slow), 0.01),
            lambda: asyncio.wait_for(handle.result(), 0.01),
            lambda: handle.result(0.01),
        ):
            with pytest.raises(TimeoutError):
                await late()
        await run.defer("1h")

    handle = await task.enqueue()
    await anext(run async for run in runner.runs.watch(handle.id) if run.cause == "deferred")
    runner.conditions.set("online", True)
    await clock.advance("1h")
    assert (await handle.result(), calls) == (None, ["slow"])


@pytest.mark.parametrize("depth", [0, 8])
async def test_a_race_keeps_its_winner(runner, clock, depth):
    winners = []

    async def wrapped(call, depth):
        return await (asyncio.create_task(wrapped(call, depth - 1)) if depth else call)

    @runner.task("task")
    async def task(run):
        async def take(seconds):
            await run.sleep(seconds)
            return seconds

        calls = [run.step("take", take, 2), wrapped(run.step("take", take, 1), depth)]
        winners.append([await first for first in asyncio.as_completed(calls)])
        await run.defer("1h")

    await task.enqueue()
    await clock.advance("2h")
    assert winners == [[1, 2], [1, 2]]


@pytest.mark.parametrize("threaded", [False, True])
async def test_finally_runs_only_at_the_real_end_and_a_defer_cannot_be_caught(
    runner, clock, threaded
):
    cleaned = []

    async def task_function(run):
        async def swallow():
            try:
                return await run.defer("1h") or "waited"
            except BaseException:
                return "caught"

        try:
            return await run.step("swallow", swallow)
        finally:
            await run.step("clean up", lambda: cleaned.append(clock.now()))

    handle = await runner.task("task")(
        (lambda run: run.call(task_function, run)) if threaded else task_function
    ).enqueue()
    await clock.advance("2h")
    assert (await handle.result(), cleaned) == ("waited", [START + HOUR])


async def test_gathered_waits_each_end_at_their_own_first_deadline(runner, clock):
    durations = iter(range(1, 100))

    @runner.task("task")
    async def task(run):
        async def after(hours):
            await run.defer(hours * HOUR)
            return await run.step("when", lambda _: (clock.now() - START) / HOUR, hours)

        ends = await asyncio.gather(after(3), after(1), after(2))
        await run.defer(next(durations) * HOUR)  # It is computed anew in each attempt.
        return [*ends, (clock.now() - START) / HOUR]

    handle = await task.enqueue()
    await clock.advance("9h")
    assert await handle.result() == [3, 1, 2, 4]


@pytest.mark.parametrize(("takes", "winner"), [("10m", "step"), ("50m", "wait")])
async def test_a_step_that_is_raced_against_a_wait_is_not_interrupted(runner, clock, takes, winner):
    calls = []

    @runner.task("task")
    async def task(run):
        async def work():
            calls.append(await run.sleep(takes))

        step, wait = map(asyncio.create_task, (run.step("work", work), run.defer("30m")))
        done, (loser,) = await asyncio.wait([step, wait], return_when="FIRST_COMPLETED")
        loser.cancel()
        await run.defer("1m")
        return "step" if step in done else "wait"

    handle = await task.enqueue()
    await clock.advance("31m")
    assert (await handle.result(), len(calls)) == (winner, winner == "step")


async def test_a_defer_in_another_asyncio_task_also_suspends_the_function_that_awaits_it(
    runner, clock
):
    @runner.task("task")
    async def task(run):
        done = asyncio.Event()

        async def work():
            await run.defer("1h")
            done.set()

        working = asyncio.create_task(work())
        await done.wait()
        return working.done()

    handle = await task.enqueue()
    await clock.advance("30m")
    assert (await runner.runs.get(handle.id)).cause == "deferred"
    await clock.advance("30m")
    assert await handle.result() is True


def test_exceptions_that_hold_each_other_are_stored_to_a_depth():
    first, second = ValueError(), Refused(1)
    first.other, second.other = second, first
    assert exception_from(exception_data(first)).other.status == 1

"""How a resumed run's calls are matched with stored calls."""

import asyncio
import subprocess
import sys
from collections import namedtuple
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path

import pytest

from library.harness import echo, history
from quietwork import InvalidInput, Retry, TaskRunner
from quietwork.runs.replay import journal
from quietwork.testing import check_replay
from quietwork.values.digests import digest_of

RETRY_AT_ONCE = Retry(delays=[0, 0])


@pytest.fixture(autouse=True)
def short_matching_timeout(monkeypatch):
    monkeypatch.setattr(journal, "BEFORE_GIVING_UP", 0.05)


async def run_to_end(runner, function, **options):
    run = await runner.task("task", **options)(function).submit()
    return await runner.runs.wait(run.id)


@dataclass
class Photo:
    name: str

    def upload(self):
        return self.name


class Client:
    pass


async def test_gathered_files_each_get_their_own_results(runner):
    calls = []

    async def work(what, file):
        calls.append((what, file))
        await asyncio.sleep({"a": 0.02, "b": 0.01, "c": 0}[file])
        return f"{what} {file}"

    async def task(run):
        async def one(file):
            return [await run.step(what, work, what, file) for what in ("read", "upload")]

        results = await asyncio.gather(*map(one, "abc"))
        assert run.attempt > 1
        return results

    run = await run_to_end(runner, task, retry=RETRY_AT_ONCE)
    assert (run.result, len(calls)) == ([[f"read {f}", f"upload {f}"] for f in "abc"], 6)


@pytest.mark.parametrize(("later", "changed"), [("abcd", 1), ("ad", 0), ("dca", 0), ("axyz", 2)])
async def test_a_listing_may_gain_lose_or_reorder_files(runner, later, changed):
    calls, child = [], runner.task("child")(echo)

    def upload(file):
        return calls.append(file) or file

    async def task(run):
        results = [
            [await run.step("upload", upload, file), await (await run.spawn(child, file)).result()]
            for file in ("acd" if run.attempt == 1 else later)
        ]
        assert run.attempt > 1
        return results

    run = await run_to_end(runner, task, retry=RETRY_AT_ONCE)
    assert run.result == [[file, file] for file in later]
    assert sorted(calls) == sorted({*"acd", *later})
    assert len(await history(runner, task="child")) == len(calls)
    log = [entry.text for entry in await runner.runs.log(run.id)]
    assert log.count('The arguments of step "upload" have changed, so it runs.') == changed


def test_equal_values_have_equal_digests_in_every_process():
    value = "({'a', 'b', 'c', 'd'}, b'\\xff', {'x': 1, 'y': [frozenset('pq')]}, Path('é'))"
    program = "from pathlib import Path; from quietwork.values.digests import digest_of;"
    printed = subprocess.check_output(
        [sys.executable, "-c", f"{program} print(digest_of({value}, {{}})[0])"], text=True
    )
    same = ({*"dcba"}, b"\xff", {"y": [{*"qp"}], "x": 1}, Path("é"))
    # Stored keys hold digests, so these must be the same in every release.
    assert digest_of(same, {})[0] == printed.strip() == "daa9faa3c0e5096f92b7a43321627cb3"
    assert digest_of(("a", 1), {})[0] == "dac56d83ddfd473fb03baa849a43e568"
    values = [1, True, "1", [1], (1,), {1}, b"1", Path("1"), Photo("1"), date.min, date.max, None]
    values += [{"a": 1}.keys(), {"b": 1}.keys(), *(namedtuple(name, "n")(1) for name in "AB")]
    assert len({digest_of((value,), {})[0] for value in values}) == len(values)


@pytest.mark.parametrize(
    "call",
    [
        lambda file: (lambda: file,),
        lambda file: (partial(str, file),),
        lambda file: (lambda file=[file]: file,),
        lambda file: (Photo(file).upload,),
        lambda file: (id, Client()),
        lambda file: ({"a": hex, "b": repr}[file], 1),
    ],
)
async def test_an_ambiguous_call_is_refused_on_the_first_attempt(runner, call):
    async def task(run):
        await run.step("upload", *call("a"))
        with pytest.raises(InvalidInput, match=r'step "upload": .* Pass the item, or a counter'):
            await run.step("upload", *call("b"))
        return "refused"

    run = await run_to_end(runner, task)
    assert run.result == "refused", run.error


@pytest.mark.parametrize("threaded", [False, True])
async def test_a_captured_object_that_the_function_changes_is_another_value(runner, threaded):
    async def task_function(run):
        request = {}
        for request["file"] in "ab":
            await run.step("upload", partial(str, request))

    run = await run_to_end(
        runner, (lambda run: run.call(task_function, run)) if threaded else task_function
    )
    assert "Pass the item, or a counter" in run.error


async def test_a_call_may_be_repeated_and_may_capture_a_token(runner):
    polls, client, count = [], Client(), 0

    def poll(client, token):
        nonlocal count
        count += 1
        return count

    async def task(run):
        seen = []
        for _ in range(3):
            seen.append(await run.step("poll", partial(poll, token=run.attempt), client))
            await run.step("note", lambda: polls.append(1))
        assert run.attempt > 1
        return seen

    assert ((await run_to_end(runner, task, retry=RETRY_AT_ONCE)).result, polls) == (
        [1, 2, 3],
        [1, 1, 1],
    )


async def test_a_step_that_modifies_its_argument_is_refused(runner):
    run = await run_to_end(
        runner, lambda run: run.call(run.step, "add", list.append, [], 1), retry=RETRY_AT_ONCE
    )
    assert (run.state, run.attempts) == ("failed", 1)
    assert 'InvalidInput: step "add": it has modified one of its arguments' in run.error


@pytest.mark.parametrize("nested", [False, True])
async def test_a_call_that_changes_before_a_stored_wait_fails_the_run(runner, clock, nested):
    calls = []

    @runner.task("task")
    async def task(run):
        async def remind(when):
            calls.append(when)
            if nested:
                await run.defer("1h")

        try:
            await run.step("remind", remind, clock.now())
            await run.defer("1h")
        except Exception:
            return "caught"

    handle = await task.enqueue()
    await clock.advance("3h")
    run = await runner.runs.get(handle.id)
    assert (run.state, len(calls)) == ("failed", 1)
    assert 'the arguments of step "remind" have changed' in run.error


async def test_a_call_that_is_only_late_is_not_taken_for_a_changed_one(runner, clock, monkeypatch):
    monkeypatch.setattr(journal, "BEFORE_GIVING_UP", 30)
    attempts, asked = [], asyncio.Event()

    @runner.task("task")
    async def task(run):
        async def early():
            if len(attempts) > 1:
                await asked.wait()
                await asyncio.sleep(0.01)
            await run.step("upload", str, "a")
            await run.defer("1h")

        async def late():
            await asyncio.sleep(0 if len(attempts) > 1 else 3600)
            asked.set()
            return await run.step("upload", str, "b")

        attempts.append(1)
        return await asyncio.gather(early(), late())

    handle = await task.enqueue()
    await clock.advance("1h")
    assert await handle.result() == [None, "b"]


async def test_a_correction_answers_one_stored_step(open_runner, clock):
    runner = open_runner()

    @runner.task("task", timeout="never")
    async def task(run):
        return [await run.step(name, run.wait_for_correction) for name in ("first", "second")]

    async with runner:
        handle = await task.enqueue()
        await runner.runs.correct(handle.id, "yes")
        await clock.advance("1s")
    async with runner:
        await clock.advance("1s")
        assert (await runner.runs.get(handle.id)).state == "running"
        await runner.runs.correct(handle.id, "no")
        assert await handle.result() == ["yes", "no"]


async def test_check_replay_interrupts_after_every_step_and_names_what_changes():
    runner, attempts, calls = TaskRunner("never/opened.db"), [], []
    child = runner.task("child", needs=["online"])(echo)

    @runner.task("task")
    async def task(run, flaw: str = "") -> list[int]:
        attempts.append(varying := len(attempts))
        results = await asyncio.gather(*(run.step("n", lambda n: n, n) for n in range(2)))
        await run.step("note", partial(calls.append, 1))
        if flaw != "skipped" or len(attempts) < 4:
            await run.step(f"s{varying * (flaw == 'name')}", int, varying * (flaw == "argument"))
        await run.defer("30d")
        return [*results, await (await run.spawn(child, 2)).result()]

    assert await check_replay(task) == [0, 1, 2]
    assert (calls.count(1), len(attempts)) == (1, 6)
    for flaw, words in [
        ("argument", 'the arguments of step "s0" have changed'),
        ("name", 'in place of step "s'),
        ("skipped", 'in place of step "s0"'),
    ]:
        attempts.clear()
        with pytest.raises(AssertionError, match=words):
            await check_replay(task, flaw=flaw)

"""Random programs, interrupted at random points. `make chaos` runs many more."""

import asyncio
import os
import random

import pytest

from library.replay import interpreter
from quietwork import Retry, TaskRunner
from support.chaos import repeats, scaled
from support.random_programs import check_ledger, program

# For each way of executing: the task function, how many programs run at once, and the maximum
# number of restarts.
KINDS = {
    "async": (interpreter.interpret, 8, 25),
    "plain": (interpreter.interpret_plainly, 4, 10),
    "process": (interpreter.interpret, 1, scaled(2, 8)),
}
every_kind = pytest.mark.parametrize(
    ("kind", "seed"),
    [
        (kind, seed)
        for kind, rounds in {"async": 40, "plain": 20, "process": 10}.items()
        for seed in range(repeats(1, rounds))
    ],
)


@pytest.fixture(autouse=True)
def loop_never_blocks():
    """Turn off the check for blocking calls, because the programs write their ledger to a file."""


async def finished(store, kind, programs, folder, *, quits, failing=0.0, seed=0):
    """Run the programs through at most `quits` restarts.

    Check their ledgers, and return the runs.
    """
    rng, runner = random.Random(seed), TaskRunner(store, concurrency=20)
    interpreter.child_of(runner)
    retry = Retry(1000 if failing else 1, delays=[0])
    task = runner.task("program", retry=retry, process=kind == "process")(KINDS[kind][0])
    folder.mkdir()
    async with runner:
        await runner.pause()
        handles = [
            await task.enqueue(p, str(folder / str(n)), failing) for n, p in programs.items()
        ]

    async def some_changes(changes):
        for _ in range(rng.randint(2, 6 * len(programs) + 4)):
            await anext(changes)

    async def answer(changes, run_id):
        """Send each message exactly once, so that a lost one makes the run wait for ever."""
        async for run in changes:
            for name in run.awaiting_messages:
                if (run_id, name) not in sent:
                    sent.add((run_id, name))
                    message = [name, os.urandom(4).hex()]
                    sending.append(asyncio.create_task(runner.runs.send(run_id, name, message)))

    sent, sending = set(), []
    for quits_left in reversed(range(quits + 1)):
        async with runner, asyncio.timeout(100):
            ended = asyncio.gather(*(runner.runs.wait(handle.id) for handle in handles))
            quitting = asyncio.create_task(some_changes(runner.runs.watch()))
            senders = [asyncio.create_task(answer(runner.runs.watch(h.id), h.id)) for h in handles]
            await runner.resume()
            await asyncio.wait(
                [ended, quitting][: 1 + bool(quits_left)], return_when="FIRST_COMPLETED"
            )
            for helper in (quitting, *senders):
                helper.cancel()
            # A receive that was cancelled may be answered after its run has finished.
            await asyncio.gather(*sending, return_exceptions=True)
            if ended.done():
                break
            ended.cancel()
            await asyncio.gather(ended, return_exceptions=True)
    for number in programs:
        check_ledger(folder / str(number))
    return ended.result()


def with_receives(node, rng):
    """Replace some of the program's steps with waits for a message."""
    if not isinstance(node, list):
        return node
    if node[0] == "step" and rng.random() < 0.3:
        return ["receive", *node[1:]]
    return [with_receives(part, rng) for part in node]


def programs_for(kind, seed, store, **options):
    first = 1000 * [*KINDS].index(kind) + 500 * isinstance(store, str) + 10 * seed
    return {number: program(number, **options) for number in range(first, first + KINDS[kind][1])}


@every_kind
async def test_an_interrupted_run_ends_as_an_uninterrupted_one(new_store, tmp_path, kind, seed):
    programs = programs_for(kind, seed, store := new_store())
    programs = {n: with_receives(p, random.Random(n)) for n, p in programs.items()}
    whole, resumed = await asyncio.gather(
        finished(new_store(), "async", programs, tmp_path / "whole", quits=0),
        finished(store, kind, programs, tmp_path / "resumed", quits=KINDS[kind][2], seed=seed),
    )
    assert [(run.state, run.error) for run in whole] == [("completed", None)] * len(programs)
    assert [(run.error, run.result) for run in resumed] == [(None, run.result) for run in whole]


@every_kind
async def test_with_changing_lists_and_failing_steps_no_call_gets_anothers_result(
    new_store, tmp_path, kind, seed
):
    programs = programs_for(kind, seed, store := new_store(), unstable=True)
    quits = KINDS[kind][2]
    runs = await finished(
        store, kind, programs, tmp_path / "l", quits=quits, failing=0.1, seed=seed
    )
    for run in runs:
        assert run.state == "completed" or "have changed since an earlier attempt" in run.error

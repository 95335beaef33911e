"""Kills among messages, pauses, an upgrade, and handovers from background launches."""

import asyncio
import random
import sys
from contextlib import suppress

import pytest

from library.faults import long_work_app
from library.faults.long_work_app import FILES, QUESTIONS
from quietwork import InvalidInput, connect
from support.chaos import repeats, scaled

RUNS, ROUNDS = scaled(3, 8), scaled(4, 24)


@pytest.fixture(autouse=True)
def loop_never_blocks():
    """Turn off the check for blocking calls, because the app writes its log to a file."""


async def some_steps(process, count):
    """Until it has begun that many, has ended, or seems to have nothing to do."""
    await process.stdout.readline()
    with suppress(TimeoutError):
        for _ in range(count):
            await asyncio.wait_for(process.stdout.readline(), 0.1)


@pytest.mark.parametrize("seed", range(repeats(1, 10)))
async def test_no_message_is_lost_or_doubled_and_no_finished_step_is_repeated(tmp_path, seed):
    store, log, chance = tmp_path / "runs.db", tmp_path / "log", random.Random(seed)
    unsent = {f"folder{n}": [*range(QUESTIONS)] for n in range(RUNS)}

    def launch(version, how):
        command = sys.executable, long_work_app.__file__, store, log, str(version), how
        return asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)

    async def interfere(client):
        if unsent[run_id := chance.choice([*unsent])]:
            with suppress(InvalidInput):  # It has just failed, from its third crash.
                await client.runs.send(run_id, "answer", unsent[run_id][0])
                del unsent[run_id][0]
        change = chance.choice([client.runs.pause, *[client.runs.resume] * 3])
        await change(chance.choice([*unsent]))

    async with connect(store) as client:
        for folder in unsent:
            await client.runs.submit("import", {"folder": folder}, id=folder)
        for number in range(ROUNDS):
            version, processes = 1 + (number >= ROUNDS // 2), []
            for how in chance.choice([["open"], ["background"], *[["background", "open"]] * 2]):
                processes.append(await launch(version, how))
                await some_steps(processes[-1], chance.randrange(4))
                await interfere(client)
            for process in processes:
                with suppress(ProcessLookupError):
                    process.kill()
                await process.communicate()
            # A run that was cut off three times with no step between has failed, as it should.
            for run in await client.runs.list(state="failed"):
                assert run.cause == "crashed"
                await client.runs.retry(run.id)

    async with long_work_app.app(store, log, 2) as runner:
        for run_id, answers in unsent.items():
            if (await runner.runs.get(run_id)).state == "failed":
                await runner.runs.retry(run_id)
            for answer in answers:
                await runner.runs.send(run_id, "answer", answer)
            await runner.runs.resume(run_id)
            run = await runner.runs.wait(run_id)
            assert (run.state, run.result) == ("completed", [*range(QUESTIONS)])
    seen = set()
    for word, *step in map(str.split, log.read_text().splitlines()):
        assert word == "saw" or tuple(step) not in seen, f"{step} ran again after it had finished"
        seen.update([tuple(step)] * (word == "saw"))
    assert len(seen) == RUNS * FILES

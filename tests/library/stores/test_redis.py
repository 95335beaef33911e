"""Behaviour that needs several runners on one Redis. The library's other tests use both stores."""

import asyncio
import random
import shutil
import signal
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from uuid import uuid4

import pytest
from bullmq import Queue
from redis import Redis

from library.harness import echo, nothing
from quietwork import Cron, Every, InvalidInput, StorageError, TaskRunner
from support.chaos import scaled
from support.folders import REPOSITORY
from support.redis_servers import free_port, redis_server
from support.skips import skip_missing, windows_lacks

QUICK = "heartbeat=100ms&dead_after=1s"
DURABLE = ("--appendonly", "yes", "--appendfsync", "always")


@pytest.fixture
def url(redis):
    return f"{redis.url}?namespace={uuid4().hex}"


@pytest.fixture
def worker(monkeypatch, tmp_path):
    monkeypatch.setenv("TEST_COMPLETED", str(tmp_path / "completed"))
    command = [sys.executable, Path(__file__).with_name("cluster_app.py")]
    with ExitStack() as stack:

        def start(url):
            monkeypatch.setenv("TEST_STORE", url)
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            assert process.stdout.readline()
            return process

        yield start


def client_of(url):
    """A runner that submits runs and executes none."""
    runner = TaskRunner(url, concurrency=0)
    runner.task("work")(lambda run, seconds=0.01, fatal=False: None)
    return runner


async def until(runner, run, state):
    return await anext(
        change async for change in runner.runs.watch(run.id) if change.state == state
    )


async def test_a_job_in_the_queue_is_visible_to_a_plain_bullmq_client(redis):
    async with client_of(f"{redis.url}?namespace=plain") as runner:
        run = await runner.runs.submit("work", priority=2)
        await runner.runs.submit("work", delay="1h")
    queue = Queue("work", {"connection": redis.url, "prefix": "plain"})
    (job,) = await queue.getJobs(["prioritized"])
    assert (job.name, job.data, job.opts["priority"]) == ("work", {"run": run.id}, 3)
    assert (await queue.getJobCounts("delayed"))["delayed"] == 1
    await queue.close()


async def test_no_task_outlives_a_runner_whichever_turn_of_the_loop_it_closes_in(url):
    before, news = asyncio.all_tasks(), {"origin": "another", "news": "[[], {}]"}
    for turns in range(20):
        async with client_of(url):
            # Frequent messages keep the runner's listener between sending a request and reading the
            # reply.
            for _ in range(turns):
                with Redis.from_url(url.partition("?")[0]) as plain:
                    plain.xadd(f"{url.partition('=')[2]}.records:changes", news)
                await asyncio.sleep(0)
        assert asyncio.all_tasks() == before


async def test_wait_watch_corrections_and_cancel_work_across_runners(url):
    here, there, other = client_of(url), TaskRunner(url), TaskRunner(url)
    other.task("something else")(nothing)
    stopped = asyncio.Event()

    @there.task("work")
    async def work(run):
        try:
            return await run.wait_for_correction()
        except asyncio.CancelledError:
            stopped.set()
            raise

    async with here, other:
        first, second = [await here.runs.submit("work") for _ in range(2)]
        async with there:
            await until(here, first, "running")
            await here.runs.correct(first.id, "louder")
            first = await here.runs.wait(first.id)
            assert (first.result, first.attempts) == ("louder", 1)
            await until(here, second, "running")
            await other.runs.cancel(second.id)
            await stopped.wait()


async def test_a_slot_makes_one_run_and_a_limit_holds_however_many_runners(url, clock):
    runners, running, counts = [TaskRunner(url, clock=clock) for _ in range(3)], set(), []

    async def alone(run):
        running.add(run.id)
        counts.append(len(running))
        await asyncio.sleep(0.005)
        running.remove(run.id)

    for runner in runners:
        runner.task("tick", schedule=Every("1h", initial_delay="1h"))(nothing)
        runner.task("alone", concurrency=1)(alone)
    async with runners[0], runners[1], runners[2]:
        start = clock.now()
        await clock.advance("10h")
        slots = [run.slot for run in await runners[1].runs.list(task="tick")]
        assert sorted((slot - start).total_seconds() / 3600 for slot in slots) == list(range(1, 11))
        for run in await asyncio.gather(*(runner.runs.submit("alone") for runner in runners * 5)):
            await runners[0].runs.wait(run.id)
        assert counts == [1] * 15


async def test_runners_that_race_share_a_key_and_keep_to_a_groups_limit(url):
    runners = [client_of(url) for _ in range(3)]
    async with runners[0], runners[1], runners[2]:
        keyed = await asyncio.gather(
            *(r.runs.submit("work", dedupe_key=str(n // 3)) for r in runners for n in range(90))
        )
        grouped = await asyncio.gather(
            *(r.runs.submit("work", group="g") for r in runners * 20), return_exceptions=True
        )
    assert len({run.id for run in keyed}) == sum(not run.duplicate for run in keyed) == 30
    assert Counter(type(run).__name__ for run in grouped) == {"Run": 5, "LimitReached": 55}


async def test_calls_keep_their_order_when_one_of_them_finds_a_run_changed(url):
    async with client_of(url) as client:
        runs = client.runs
        await runs.cancel((await runs.submit("work", id="a")).id)
        answers = await asyncio.gather(
            runs.retry("a"), runs.get("a"), runs.cancel("a"), runs.retry("a"), runs.get("a")
        )
    assert [run.state for run in answers] == ["queued", "queued", "cancelled", "queued", "queued"]


async def test_a_run_that_reports_without_pause_can_be_corrected_from_elsewhere(url):
    here, there = client_of(url), TaskRunner(url)

    @there.task("work")
    async def work(run):
        received = []
        while len(received := received + run.corrections()) < 20:
            run.log("busy")
            run.count(tokens=1)
            await asyncio.sleep(0)
        return len(received)

    async with here, there:
        await until(here, run := await here.runs.submit("work"), "running")
        for _ in range(20):
            assert await here.runs.correct(run.id, "more") == "queued"
        assert (await here.runs.wait(run.id)).result == 20


@windows_lacks("SIGSTOP")
async def test_a_dead_workers_run_is_taken_over_and_its_late_result_is_not_recorded(url, worker):
    frozen = worker(url := f"{url}&{QUICK}")
    async with client_of(url) as client:
        run = await client.runs.submit("work", {"seconds": 0.5})
        await until(client, run, "running")
        frozen.send_signal(signal.SIGSTOP)
        try:
            successor = await asyncio.to_thread(worker, url)
            run = await client.runs.wait(run.id)
            listed = await client._parts.store.workers()
        finally:
            frozen.send_signal(signal.SIGCONT)
        assert (run.result, run.crashes, run.attempts) == (successor.pid, 1, 1)
        assert [w.pid for w in listed if not w.alive] == [frozen.pid]
        assert await asyncio.to_thread(frozen.stdout.readline) == b"stopped\n"
        assert await client.runs.get(run.id) == run
        assert successor.pid in [w.pid for w in listed if w.alive]


async def test_a_run_that_is_due_before_its_bullmq_job_exists_still_starts(url, worker):
    worker(url), worker(url)
    async with client_of(url) as client:
        for _ in range(40):
            run = await client.runs.submit("work", delay="1ms")
            assert (await client.runs.wait(run.id, "20s")).state == "completed"


async def test_a_dead_workers_run_gives_up_its_lane_to_a_more_urgent_one(url, worker):
    doomed, client = worker(url := f"{url}&{QUICK}"), client_of(url)
    for name in ("first", "second"):
        client.task(name)(lambda run, seconds=0: None)
    async with client:
        await until(client, await client.runs.submit("first", {"seconds": 600}), "running")
        doomed.kill()
        urgent = await client.runs.submit("second", priority=1)
        await asyncio.to_thread(worker, url)
        assert (await client.runs.wait(urgent.id, "20s")).state == "completed"


async def test_a_long_outage_counts_no_crash_against_a_living_worker(tmp_path):
    started, stopped = asyncio.Queue(), asyncio.Queue()

    async def work(run):
        started.put_nowait(None)
        try:
            await asyncio.Event().wait()
        finally:
            stopped.put_nowait(None)

    with redis_server(tmp_path, *DURABLE) as server:
        (runner := TaskRunner(f"{server.url}?heartbeat=200ms&dead_after=1s")).task("work")(work)
        async with runner:
            run = await runner.runs.submit("work")
            await started.get()
            server.kill()
            await stopped.get()
            await anext(
                h async for h in runner.watch_health() if "storage" in [w.code for w in h.warnings]
            )
            server.start()
            await started.get()
            run = await runner.runs.get(run.id)
    assert (run.crashes, run.attempts) == (0, 1)


async def test_with_redis_down_submit_says_so_and_work_goes_on_when_it_is_back(tmp_path, caplog):
    with redis_server(
        tmp_path, *DURABLE, "--requirepass", "hunter2", "--maxmemory-policy", "allkeys-lru"
    ) as server:
        runner = TaskRunner(server.url.replace("//", "//:hunter2@") + f"?{QUICK}")
        task = runner.task("echo")(echo)

        async def warned(*codes):
            async for health in runner.watch_health():
                if {warning.code for warning in health.warnings} - {"storage"} == set(codes):
                    return health
            raise AssertionError("the runner shut down first")

        async with runner:
            await warned("redis_policy")
            server.kill()
            with pytest.raises(
                StorageError, match=rf"Redis at redis://127.0.0.1:{server.port} cannot"
            ) as raised:
                await task.submit()
            health = await warned("redis_policy", "redis")
            server.start()
            await warned("redis_policy")
            assert (await runner.runs.wait((await task.submit({"value": 1})).id)).result == 1
        with pytest.raises(StorageError, match="invalid username-password") as wrong:
            async with TaskRunner(server.url.replace("//", "//:hunter3@")):
                pass
    with pytest.raises(InvalidInput) as malformed:
        TaskRunner("redis://:hunter/4@host")
    assert "hunter" not in f"{raised.value} {health} {wrong.value} {malformed.value} {caplog.text}"


@pytest.fixture
def certificate(tmp_path):
    if not shutil.which("openssl"):
        skip_missing("openssl")
    request = "openssl req -x509 -newkey ed25519 -nodes -keyout key.pem -out cert.pem"
    named = "-subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(f"{request} {named}".split(), cwd=tmp_path, check=True, capture_output=True)
    return tmp_path / "cert.pem"


@pytest.mark.parametrize(
    ("option", "cause"),
    [("ssl_ca_certs=missing.pem", "certificate or key"), ("heartbaet=1s", "heartbaet")],
)
async def test_a_wrong_option_in_the_address_is_named(option, cause):
    with pytest.raises(InvalidInput, match=cause):
        async with TaskRunner(f"rediss://127.0.0.1:{free_port()}?{option}"):
            pass


async def test_over_tls_only_a_trusted_certificate_will_do(tmp_path, certificate):
    files = "--tls-cert-file cert.pem --tls-key-file key.pem --tls-auth-clients no"
    with redis_server(tmp_path, "--tls-port", str(port := free_port()), *files.split()):
        runner = TaskRunner(f"rediss://127.0.0.1:{port}?ssl_ca_certs={certificate}")
        task = runner.task("echo")(echo)
        async with runner:
            assert (await runner.runs.wait((await task.submit({"value": 1})).id)).result == 1
        with pytest.raises(StorageError, match="certificate verify failed"):
            async with TaskRunner(f"rediss://127.0.0.1:{port}"):
                pass


async def test_runs_survive_killed_workers_and_a_restart_of_redis(tmp_path, worker):
    # Each of these kills its worker, once. A kill from outside could find the worker idle.
    rng, acknowledged = random.Random(8), set()
    batches = scaled(3, 10)
    fatal = {batch: 200 * batch + rng.randrange(200) for batch in range(0, batches, 2)}
    with redis_server(tmp_path, *DURABLE) as server:
        for _ in range(3):
            worker(url := f"{server.url}?{QUICK}")

        async def submit(number):
            with suppress(StorageError):
                arguments = {"fatal": number in fatal.values()}
                await client.runs.submit("work", arguments, id=f"run-{number}")
                acknowledged.add(number)

        async with client_of(url) as client:
            for batch in range(batches):
                submitting = asyncio.gather(*(submit(200 * batch + n) for n in range(200)))
                if batch == batches // 2:
                    await asyncio.sleep(0)
                    server.kill()
                    server.start()
                await submitting
                if batch in fatal:
                    await submit(fatal[batch])  # Redis may have been away.
                    await asyncio.to_thread(worker, url)
                    assert (await client.runs.wait(f"run-{fatal[batch]}")).crashes > 0
            for number in {*range(200 * batches)} - acknowledged:
                await submit(number)
            runs = await asyncio.gather(*(client.runs.wait(f"run-{n}") for n in acknowledged))
    assert len(runs) == 200 * batches
    assert all(run.state == "completed" or run.crashes == 3 for run in runs)
    assert set(Counter((tmp_path / "completed").read_text().split()).values()) == {1}


async def test_the_documented_way_moves_schedules_over_from_sqlite(url, tmp_path):
    manual = (REPOSITORY / "docs/redis.md").read_text("utf-8")
    exec(manual.split("```python")[-1].split("```")[0], scope := {})
    old, new = TaskRunner(tmp_path / "runs.db"), TaskRunner(url)
    for runner in (old, new):
        runner.task("echo")(echo)
    async with old, new:
        made = await old.schedules.create("echo", Cron("0 9 * * MON"), {"value": 1}, max_runs=3)
        await scope["move_schedules"](old, new)
        moved = await new.schedules.get(made.id)
    assert replace(moved, created_at=made.created_at) == made


async def test_a_rate_limit_holds_across_workers(url, clock):
    runners = [TaskRunner(url, clock=clock) for _ in range(3)]
    task, *_ = [runner.task("call", rate_limit="4/1m")(lambda run: None) for runner in runners]
    async with runners[0], runners[1], runners[2]:
        await asyncio.gather(*(task.submit() for _ in range(10)))
        for count in (4, 8, 10):
            while len(await runners[0].runs.list(state="completed")) < count:
                await clock.advance(0)
            await clock.advance("59s")
            assert len(await runners[0].runs.list(state="queued")) == 10 - count
            await clock.advance("1s")

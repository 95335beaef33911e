"""Takes one measurement of Quietwork or of a peer, and prints the figure.

Usage: measurements.py FUNCTION [ARGUMENT…]. compare.py starts a new process for each one.

Every store is a fresh file that is synced to disk at each commit.
"""

import asyncio
import logging
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from time import perf_counter

from quietwork import Every, TaskRunner

SENDS = 300_000
PAGES = [f"page-{n}.md" for n in range(100)] * (SENDS // 100)


async def nothing(run):
    pass


async def sends_per_second(send):
    began = perf_counter()
    for start in range(0, SENDS, 1000):
        for page in PAGES[start : start + 1000]:
            send(page)
        await asyncio.sleep(0)
    return SENDS / (perf_counter() - began)


async def debounced():
    async with TaskRunner() as runner:
        return await sends_per_second(runner.on_events("saves", debounce="2s")(nothing).try_send)


async def debounced_by_call_later():
    loop, pending, timer = asyncio.get_running_loop(), {}, None

    def send(page):
        nonlocal timer
        pending[page] = None
        if timer is not None:
            timer.cancel()
        timer = loop.call_later(2, pending.clear)

    return await sends_per_second(send)


def send_all(send):
    for page in PAGES:
        send(page)


async def from_a_thread():
    received, done = 0, asyncio.Event()

    async def consume(pages):
        nonlocal received
        if (received := received + len(pages)) == SENDS:
            done.set()

    async with TaskRunner() as runner:
        task, began = runner.on_events("saves", capacity=SENDS)(consume), perf_counter()
        await asyncio.gather(asyncio.to_thread(send_all, task.try_send), done.wait())
        return SENDS / (perf_counter() - began)


async def from_a_thread_by_janus():
    import janus

    async def consume():
        for _ in range(SENDS):
            await queue.async_q.get()

    queue, began = janus.Queue(SENDS), perf_counter()
    await asyncio.gather(asyncio.to_thread(send_all, queue.sync_q.put_nowait), consume())
    return SENDS / (perf_counter() - began)


def counting(runner, count):
    """Register a task that only counts its calls, as the peers' tasks do.

    Return it, and a function that waits until `count` runs are stored as finished.
    """
    left, all_called = count, asyncio.Event()

    async def task_function(run):
        nonlocal left
        if not (left := left - 1):
            all_called.set()

    async def all_stored():
        await all_called.wait()
        while await runner.runs.list(state=("queued", "running"), limit=1):
            pass

    return runner.task("nothing")(task_function), all_stored


async def runs(at_once, store="runs.db", count=6000):
    """That many callers submit as fast as they can. It ends when the last run is stored."""
    at_once, count = int(at_once), int(count)

    async def submit():
        for _ in range(count // at_once):
            await task.submit()

    async with TaskRunner(store, concurrency=at_once) as runner:
        (task, all_stored), began = counting(runner, count), perf_counter()
        await asyncio.gather(all_stored(), *(submit() for _ in range(at_once)))
        return count / (perf_counter() - began)


async def answer(run, number: int) -> int:
    return number + 1


def answer_plainly(run, number: int) -> int:
    return number + 1


async def waited_for(at_once, count=20_000, kind="async"):
    """That many callers each submit a run, wait for its result, and submit the next."""
    at_once, count = int(at_once), int(count)

    async def call():
        for number in range(count // at_once):
            assert await (await task.enqueue(number)).result() == number + 1

    async with TaskRunner("runs.db", concurrency=at_once) as runner:
        task = runner.task("answer")(answer if kind == "async" else answer_plainly)
        began = perf_counter()
        await asyncio.gather(*(call() for _ in range(at_once)))
        return count / (perf_counter() - began)


async def backlog(at_once=None, count=6000):
    """What an earlier launch left queued, from the open until the last run is stored."""
    async with TaskRunner("runs.db") as runner:
        task = runner.task("nothing", needs=["never"])(nothing)
        await asyncio.gather(*(task.submit() for _ in range(count)))
    runner = TaskRunner("runs.db", **({"concurrency": int(at_once)} if at_once else {}))
    _, all_stored = counting(runner, count)
    began = perf_counter()
    async with runner:
        await all_stored()
        return count / (perf_counter() - began)


def runs_through_node(at_once, count=6000):
    here = Path(__file__).resolve().parent
    Path("node_modules").symlink_to(here.parents[1] / "docs/examples/node-host/node_modules")
    script = shutil.copy(here / "node_runs.js", "runs.mjs")
    command = ["node", script, Path(sys.executable).with_name("quietwork"), at_once, str(count)]
    variables = os.environ | {"QUIETWORK_HOME": str(Path("home").resolve())}
    return float(subprocess.run(command, stdout=subprocess.PIPE, env=variables, check=True).stdout)


def huey_consumer(workers, **options):
    from huey import SqliteHuey

    huey = SqliteHuey(filename=f"huey-{time.time_ns()}.db", fsync=True, timeout=60)
    consumer = huey.create_consumer(workers=workers, periodic=False, **options)
    return huey, consumer


def runs_by_huey(at_once, count=1500):
    """The best of several numbers of workers, with one caller or many."""

    def measure(workers, callers):
        huey, consumer = huey_consumer(workers)
        ran, done = [], threading.Event()
        task = huey.task(name="nothing")(
            lambda: ran.append(1) or (len(ran) == count and done.set()) or None
        )
        consumer.start()
        began = perf_counter()
        with ThreadPoolExecutor(callers) as pool:
            list(pool.map(lambda _: task(), range(count)))
        done.wait()
        seconds = perf_counter() - began
        consumer.stop(graceful=True)
        return count / seconds

    max_workers = int(at_once)
    return max(measure(w, c) for w in {1, min(4, max_workers)} for c in {1, max_workers})


def results_by_huey(at_once, count=1500):
    """As `waited_for`: each result is stored, and its caller reads it back.

    huey's callers poll. They and its workers do so far more often here than by default.
    """

    def measure(workers):
        huey, consumer = huey_consumer(workers, initial_delay=0.001, max_delay=0.005)
        task = huey.task(name="answer")(lambda number: number + 1)

        def call(number):
            result = task(number)
            while (value := result.get()) is None:
                time.sleep(0.001 if int(at_once) == 1 else 0.02)
            assert value == number + 1

        consumer.start()
        began = perf_counter()
        with ThreadPoolExecutor(int(at_once)) as pool:
            list(pool.map(call, range(int(count))))
        seconds = perf_counter() - began
        consumer.stop(graceful=True)
        return int(count) / seconds

    return max(measure(workers) for workers in {1, min(4, int(at_once))})


def backlog_by_huey(count=2000):
    def measure(workers):
        huey, consumer = huey_consumer(workers)
        ran, done = [], threading.Event()
        task = huey.task(name="nothing")(
            lambda: ran.append(1) or (len(ran) == count and done.set()) or None
        )
        for _ in range(count):
            task()
        began = perf_counter()
        consumer.start()
        done.wait()
        seconds = perf_counter() - began
        consumer.stop(graceful=True)
        return count / seconds

    return max(measure(1), measure(4))


def runs_by_dbos(at_once, count=400):
    from dbos import DBOS

    DBOS(config={"name": "bench", "system_database_url": "sqlite:///dbos.db", "log_level": "ERROR"})

    @DBOS.workflow()
    def workflow():
        pass

    DBOS.launch()
    began = perf_counter()
    with ThreadPoolExecutor(int(at_once)) as pool:
        list(pool.map(lambda _: DBOS.start_workflow(workflow).get_result(), range(count)))
    return count / (perf_counter() - began)


async def delay():
    """Milliseconds from submit until the task function starts, after an idle second."""
    delays, started = [], asyncio.Queue()

    async def task_function(run):
        started.put_nowait(perf_counter())

    async with TaskRunner("runs.db") as runner:
        task = runner.task("body")(task_function)
        for number in range(7):
            await asyncio.sleep(1 + number / 50)
            began = perf_counter()
            await task.submit()
            delays.append(await started.get() - began)
    return 1000 * statistics.median(delays)


def delay_of_huey():
    from queue import SimpleQueue

    (huey, consumer), delays, started = huey_consumer(1), [], SimpleQueue()
    task = huey.task(name="body")(lambda: started.put(perf_counter()))
    consumer.start()
    for number in range(7):
        time.sleep(1 + number / 50)
        began = perf_counter()
        task()
        delays.append(started.get() - began)
    return 1000 * statistics.median(delays)


async def fires(count=1000):
    """All fall due together. It ends when the last run is stored."""
    count = int(count)
    async with TaskRunner("runs.db", concurrency=100) as runner:
        task, all_stored = counting(runner, count)
        await runner.pause()
        await asyncio.gather(
            *(runner.schedules.create(task.name, Every("1h")) for _ in range(count))
        )
        began = perf_counter()
        await runner.resume()
        await all_stored()
        return count / (perf_counter() - began)


FIRED = []


def fire():
    FIRED.append(perf_counter())


def fires_by_apscheduler(journal, count=1000):
    from apscheduler.jobstores.sqlalchemy import SQLAlchemyJobStore
    from apscheduler.schedulers.background import BackgroundScheduler

    store = SQLAlchemyJobStore("sqlite:///jobs.db")
    with store.engine.connect() as connection:
        connection.exec_driver_sql(f"PRAGMA journal_mode = {journal}")
    (scheduler := BackgroundScheduler(jobstores={"default": store})).start(paused=True)
    for _ in range(count):
        scheduler.add_job(
            fire, "interval", hours=1, next_run_time=datetime.now(UTC), misfire_grace_time=None
        )
    began = perf_counter()
    scheduler.resume()
    while len(FIRED) < count:
        time.sleep(0.01)
    return count / (max(FIRED) - began)


async def runs_on_redis(url, at_once):
    return await runs(at_once, f"{url}?namespace=n{time.time_ns()}", 4000)


async def runs_by_bullmq(url, at_once, count=4000):
    from bullmq import Queue, Worker

    async def submit():
        for _ in range(count // int(at_once)):
            await queue.add("nothing", {})

    async def process(job, token):
        pass

    name, ended, done = f"q{time.time_ns()}", [], asyncio.Event()
    queue, worker = (
        Queue(name, {"connection": url}),
        Worker(name, process, {"connection": url, "concurrency": int(at_once)}),
    )
    worker.on("completed", lambda *_: ended.append(1) or (len(ended) == count and done.set()))
    await asyncio.sleep(0.5)
    began = perf_counter()
    await asyncio.gather(done.wait(), *(submit() for _ in range(int(at_once))))
    return count / (perf_counter() - began)


def waiting_runner(url, concurrency):
    async def wait(run):
        await asyncio.sleep(0.05)

    (runner := TaskRunner(url, concurrency=concurrency)).task("wait")(wait)
    return runner


async def serve(url):
    async with waiting_runner(url, 10):
        print(flush=True)
        await asyncio.Event().wait()


async def runs_that_wait(url, workers, count=800):
    url, pool = f"{url}?namespace=n{time.time_ns()}", []
    async with waiting_runner(url, 0) as client:
        await client.pause()
        submitted = await asyncio.gather(*(client.runs.submit("wait") for _ in range(count)))
        for _ in range(int(workers)):
            pool.append(
                await asyncio.create_subprocess_exec(
                    sys.executable, __file__, "serve", url, stdout=-1
                )
            )
            await pool[-1].stdout.readline()
        began = perf_counter()
        await client.resume()
        for run in submitted[-30:]:
            await client.runs.wait(run.id)
        seconds = perf_counter() - began
    for process in pool:
        process.kill()
    return count / seconds


async def peak_memory_of(name, *arguments):
    """Megabytes."""
    await globals()[name](*arguments)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def report(functions):
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        figure = functions[sys.argv[1]](*sys.argv[2:])
        if asyncio.iscoroutine(figure):
            figure = asyncio.new_event_loop().run_until_complete(figure)
        print(figure, flush=True)
    os._exit(0)  # Some peers leave threads behind.


if __name__ == "__main__":
    report(globals())

"""Task functions for worker processes to import."""

import asyncio
import ctypes
import os
import subprocess
import sys
import time
from pathlib import Path

from quietwork import NotRunning, Retry, TaskRunner

SLEEPER = [sys.executable, "-c", "import time; time.sleep(600)"]


class Jammed(OSError):
    def __init__(self, tray, page):
        super().__init__(f"tray {tray}, page {page}")
        self.tray = tray


def who(run) -> list[int | str]:
    folder = str(Path.cwd())
    os.chdir("..")
    print("A task function may print, and read:", repr(sys.stdin.read()))
    return [os.getpid(), folder]


# A worker needs only this task's name and signature, to spawn it.
double = TaskRunner().task("double")(lambda run, n: 2 * n)


async def everything(run, folder: Path) -> list[object]:
    run.log(f"attempt {run.attempt}")
    run.progress(1, 2)
    run.section("summary", "half")
    run.count(tokens=3)
    first = await run.step("pid", os.getpid)
    doubled = await (await run.spawn(double, 21)).result()
    await run.defer("1m")
    await run.sleep("1s")
    corrections = [*run.corrections(), await run.wait_for_correction(0)]
    return [folder.name, run.settings, first == os.getpid(), doubled, corrections, run.cancelled]


def plain(run, how: str):
    if how == "skip":
        run.skip("nothing new")
    if how == "jam" and run.attempt == 1:
        raise Jammed(1, 2)
    if how == "crash":
        ctypes.CFUNCTYPE(None)(1)() if sys.platform != "win32" else os._exit(-0x3FFF_FFFB)
    if how == "exit":
        os._exit(7)
    return object() if how == "odd" else run.call(run.step, "step", lambda: how)


def stubborn(run, holds_the_gil: bool = False):
    pids = [os.getpid(), subprocess.Popen(SLEEPER).pid]
    if not holds_the_gil:
        pids.append(subprocess.Popen(SLEEPER, start_new_session=True).pid)
    run.progress(0, message=" ".join(map(str, pids)))
    while True:
        sum(range(10**12)) if holds_the_gil else time.sleep(600)


async def polite(run):
    try:
        run.progress(0, message=str(os.getpid()))
        await asyncio.Event().wait()
    finally:
        run.log(f"cancelled: {run.cancelled}")


def forks(run) -> int:
    if pid := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    try:
        run.corrections()
    except NotRunning:
        sys.exit(3)


def read_tray():
    raise Jammed(1, 2)


def print_page(run):
    try:
        read_tray()
    except Jammed as error:
        raise ValueError("cannot print") from error


def ask_and_retry(run, marker: str) -> list[int]:
    def flaky() -> int:
        if not Path(marker).exists():
            Path(marker).touch()
            raise ValueError("not yet")
        return os.getpid()

    first = run.call(run.using(retry=Retry(2, delays=[0])).step, "flaky", flaky)
    return [first, run.call(run.receive, "count", int)]

"""Nothing is acknowledged before a sync that covers it, and a claim waits for none."""

import asyncio
import errno
import os
import re
import shutil
import subprocess
import sys
import threading
import time

import pytest

from library.harness import nothing
from library.stores import acknowledging_app
from quietwork import StorageError, TaskRunner
from quietwork.stores.database import log_sync
from support.skips import skip_missing, windows_lacks


@pytest.fixture(autouse=True)
def loop_never_blocks():
    """Turn off the check for blocking calls, because these tests copy files."""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has strace")
def test_each_acknowledgement_follows_a_sync_that_began_after_its_write(tmp_path):
    if not shutil.which("strace"):
        skip_missing("strace")
    trace = ["strace", "-f", "-y", "-s", "5000", "-o", tmp_path / "trace"]
    trace += [
        "-e",
        "trace=pwrite64,write,fsync,fdatasync",
        "-e",
        "inject=fdatasync:delay_enter=3000",
    ]
    app = [sys.executable, acknowledging_app.__file__, tmp_path / "runs.db"]
    subprocess.run([*trace, *app], check=True, capture_output=True)

    word = re.compile(r"(?:submitted|stepped|finished)\d+x")
    written, synced, acknowledged, syncing, syncers = set(), set(), set(), {}, set()
    lines = (tmp_path / "trace").read_text().splitlines()
    for thread, call in (line.split(maxsplit=1) for line in lines):
        is_on_log = "runs.db-wal>" in call[:300]
        if call.startswith("pwrite64") and is_on_log:
            written.update(word.findall(call))
        elif call.startswith(("fsync", "fdatasync")) and is_on_log:
            syncing[thread] = set(written)
            syncers.add(thread)
        elif call.startswith("write(1<"):
            acknowledged.update(word.findall(call))
            assert acknowledged <= synced
        if thread in syncing and "sync" in call[:20] and "<unfinished" not in call:
            synced |= syncing.pop(thread)
    assert len(acknowledged) == 3 * 24
    loop_thread = next(line for line in lines if '"submitted0x' in line).split()[0]
    assert loop_thread not in syncers, "the event loop's thread has synced"


@windows_lacks("way to copy a file that is open")
async def test_a_power_cut_at_any_acknowledgement_keeps_it(tmp_path, monkeypatch):
    store, durable, sync, cuts = tmp_path / "runs.db", [0], log_sync.sync_to_disk, {}

    def slow_sync(descriptor, **options):
        size = os.fstat(descriptor).st_size
        time.sleep(0.003)
        sync(descriptor, **options)
        durable[0] = size

    def cut_power(word):
        """The log only grows here, so what was not synced is its end."""
        cuts.setdefault(durable[0], []).append(word)
        if len(cuts[durable[0]]) == 1:
            (folder := tmp_path / str(durable[0])).mkdir()
            shutil.copy(store, folder)
            with (tmp_path / "runs.db-wal").open("rb") as log:
                (folder / "runs.db-wal").write_bytes(log.read(durable[0]))

    monkeypatch.setattr(log_sync, "sync_to_disk", slow_sync)
    await acknowledging_app.work(store, cut_power, callers=3, runs=2)
    monkeypatch.undo()
    for size, words in cuts.items():
        async with TaskRunner(tmp_path / str(size) / "runs.db") as runner:
            runs = await runner.runs.list()
            stored = [step.result for run in runs for step in await runner.runs.steps(run.id)]
        assert set(words) <= {*stored, *(run.id for run in runs), *(run.result for run in runs)}
    assert len({word for words in cuts.values() for word in words}) == 3 * 6


async def test_a_backlog_is_executed_while_the_disk_is_busy(tmp_path, monkeypatch):
    runner, begun, disk = TaskRunner(tmp_path / "runs.db"), asyncio.Queue(), threading.Event()

    @runner.task("task", needs=["go"])
    async def task(run):
        begun.put_nowait(run.id)

    async with runner:
        handles = [await task.enqueue() for _ in range(10)]
        monkeypatch.setattr(log_sync, "sync_to_disk", lambda *_, **__: disk.wait())
        try:
            waiting = asyncio.create_task(handles[0].result())
            runner.conditions.set("go", True)
            assert [await begun.get() for _ in handles] == [handle.id for handle in handles]
            assert not waiting.done()
        finally:
            disk.set()
        await waiting


async def test_after_a_failed_sync_nothing_is_acknowledged_and_nothing_is_lost(
    tmp_path, monkeypatch
):
    def fail(*_, **__):
        raise OSError(errno.EIO, "Input/output error")

    task = (runner := TaskRunner(tmp_path / "runs.db")).task("task")(nothing)
    async with runner:
        kept = await task.using(delay="1d").enqueue()
        with monkeypatch.context() as patch:
            patch.setattr(log_sync, "sync_to_disk", fail)
            with pytest.raises(StorageError, match="Input/output error"):
                await task.enqueue()
        with pytest.raises(StorageError, match="restart the app"):
            await task.enqueue()
    async with runner:
        assert (await runner.runs.get(kept.id)).state == "queued"
        await (await task.enqueue()).result()

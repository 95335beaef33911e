"""A store whose file is taken away, or whose disk is nearly full."""

import shutil
import subprocess

import pytest

from library.harness import history, nothing
from quietwork import StorageError, TaskRunner
from support.skips import windows_lacks

pytestmark = windows_lacks("way to remove a file that is open, and no tmpfs")


@pytest.mark.parametrize("how", ["file", "folder", "replaced", "overwritten"])
async def test_no_run_is_acknowledged_once_the_file_is_gone(tmp_path, how):
    runner = TaskRunner(store := tmp_path / "state/runs.db")
    task = runner.task("task", needs=["never"])(nothing)
    async with runner:
        await task.submit(id="kept")
    backup = shutil.copy(store, tmp_path / "backup")
    async with runner:
        await task.submit(id="removed with the file")
        {
            "file": store.unlink,
            "folder": lambda: shutil.rmtree(store.parent),
            "replaced": lambda: backup.replace(store),
            "overwritten": lambda: shutil.copy(backup, store),
        }[how]()
        for _ in range(2):
            with pytest.raises(StorageError, match="was deleted or replaced while it was open"):
                await task.submit()
        assert "replaced" in [warning.code for warning in runner.health().warnings]
    if how == "overwritten":  # What is left is a mixture of the two.
        return
    async with runner:
        assert [run.id for run in await history(runner)] == ["kept"] * (how == "replaced")


@pytest.fixture
def small_disk(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", tmp_path]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("this user cannot mount a small disk")
    yield tmp_path
    subprocess.run(["umount", "-l", tmp_path], check=True)


async def test_the_log_does_not_fill_a_small_disk(small_disk):
    runner = TaskRunner(small_disk / "runs.db")

    @runner.task("task")
    async def task(run):
        return sum([await run.step("n", int, n) for n in range(1000)])

    async with runner:
        handle = await task.enqueue()
        assert await handle.result("30s") == 499_500
    async with runner:
        assert (await runner.runs.get(handle.id)).steps == 1000

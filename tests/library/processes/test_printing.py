"""A task function in a worker may print, whatever state the app's stderr is in."""

import os
import subprocess
import sys

import pytest

from support.skips import WINDOWS

APP = """
import asyncio, os, sys
from quietwork import TaskRunner

runner = TaskRunner()

@runner.task("chatty", process=True)
def chatty(run) -> str:
    for stream in (sys.stdout, sys.stderr):
        print("\\u6771\\u4eac" * 5000, file=stream, flush=True)
    return "done"

async def main():
    async with runner:
        if sys.argv[1] == "missing":
            os.close(2)
        print(await (await chatty.enqueue()).result())

if __name__ == "__main__":
    asyncio.run(main())
"""


@pytest.mark.parametrize("how", ["missing", "unread", "narrow"])
def test_printing_never_fails_a_run(tmp_path, how):
    if WINDOWS and how == "missing":
        pytest.skip("it takes pythonw to have no standard error there")
    (app := tmp_path / "app.py").write_text(APP)
    reader, unread = os.pipe()
    os.close(reader)
    with open(unread, "wb") as broken:
        done = subprocess.run(
            [sys.executable, app, how],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=broken if how == "unread" else subprocess.PIPE,
            env=os.environ | {"PYTHONIOENCODING": "cp1252" if how == "narrow" else "utf-8"},
        )
    assert done.stdout.split() == [b"done"]
    assert (rb"\u6771\u4eac" in (done.stderr or b"")) == (how == "narrow")

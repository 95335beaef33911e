"""A large sync shares its reading with a second process, and does not depend on it."""

import subprocess
import sys
import threading

import psutil
import pytest

from quietwork.clock import SystemClock
from quietwork_workspace.notes.index import parallel_reading, sync
from quietwork_workspace.notes.index.sync import Index
from quietwork_workspace.runtime import INDEX_HOOKS
from support.folders import write
from support.notes import open_notes
from support.process_checks import assert_gone

PAGES = {
    f"p{n:02}.md": f"---\ntags: [é]\n---\n# Título {n}\n[[p{n + 1:02}#Título {n + 1}]] [[x{n}]]\n"
    for n in range(40)
}
# It opens a workspace, and never gets through its own first batch.
STUCK = """import os, sys, time
from quietwork_server.cli import main
from quietwork_workspace.notes.index import sync
from quietwork_workspace.notes.index import parallel_reading
parallel_reading.MIN_PAGES_FOR_SECOND_PROCESS, sync.MAX_FILES_PER_COMMIT = 1, 3
os.cpu_count = lambda: 2
parallel_reading.read_batch = lambda *_: time.sleep(600)
receive = parallel_reading.Child.receive
parallel_reading.Child.receive = lambda child: (receive(child), print(flush=True))[0]
main()"""


@pytest.fixture
def readers(monkeypatch):
    """The reader processes that start. Our first batch waits until one has answered or exited."""
    started, heard = [], threading.Event()
    read_batch, unpacked = parallel_reading.read_batch, parallel_reading.reader_process.unpacked

    class Child(parallel_reading.Child):
        dies, answers = False, 0

        def send(self, message):
            if "work" not in message:
                started.append(psutil.Process(self.process.pid))
            elif self.dies:
                self.process.kill()
                heard.set()
            super().send(message)

    def answered(text):
        Child.answers += 1
        heard.set()
        return unpacked(text)

    monkeypatch.setattr(parallel_reading, "Child", Child)
    monkeypatch.setattr(
        parallel_reading, "read_batch", lambda *work: heard.wait(60) and read_batch(*work)
    )
    monkeypatch.setattr(parallel_reading.reader_process, "unpacked", answered)
    monkeypatch.setattr(parallel_reading, "MIN_PAGES_FOR_SECOND_PROCESS", 10)
    monkeypatch.setattr(parallel_reading.os, "cpu_count", lambda: 2)
    monkeypatch.setattr(sync, "MAX_FILES_PER_COMMIT", 3)
    return started


@pytest.mark.parametrize("dies", [False, True])
async def test_two_processes_build_the_same_index_as_one(root, tmp_path, readers, dies):
    write(root, PAGES)
    parallel_reading.Child.dies, clock = dies, SystemClock()
    async with open_notes(root, clock) as shared, open_notes(root, clock) as alone:
        await Index(root, shared.database, clock, INDEX_HOOKS, tmp_path / "reader.log").sync()
        await alone.index.sync()
        assert await shared.pages() == await alone.pages()
        assert await shared.links() == await alone.links()
    assert len(readers) == 1
    assert bool(parallel_reading.Child.answers) != dies
    assert_gone(readers)


def test_the_reader_process_exits_when_the_runtime_is_killed(root):
    write(root, PAGES)
    command = [sys.executable, "-c", STUCK, "once", root, "--only", "revalidation_processing"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as runtime:
        runtime.stdout.readline()
        children = psutil.Process(runtime.pid).children(recursive=True)
        runtime.kill()
    assert children
    assert_gone(children)

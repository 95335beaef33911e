"""A host that kills its own process at a chosen commit, or between two files of an accept.

Or it kills a child in mid-work, and then makes the file that TEST_KILLED names.
"""

import itertools
import os
from contextlib import suppress
from pathlib import Path

import psutil

from quietwork import Every
from quietwork.stores.database import writer
from quietwork_workspace.ipc.workspace_service import WorkspaceService
from quietwork_workspace.notes.review import atomic_writes
from quietwork_workspace.process.child_process import Child

CHILDREN = {"sidecar": "quietwork_sidecar", "embedder": "quietwork_sidecar.embedding.worker"}


def kill(place):
    if place not in CHILDREN:
        os.kill(os.getpid(), 9)  # SIGKILL, or on Windows TerminateProcess.
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if child.cmdline()[-1:] == [CHILDREN[place]]:
                child.kill()
    Path(os.environ["TEST_KILLED"]).touch()


def setup(workspace):
    place, number = os.environ["TEST_KILL"].split()
    passes = itertools.count(1)

    def perhaps_die(here):
        if here == place and next(passes) == int(number):
            kill(place)

    def around(module, name, before, after, counts=lambda *_: True):
        real = getattr(module, name)

        def wrapped(*arguments):
            counts(*arguments) and perhaps_die(before)
            result = real(*arguments)
            counts(*arguments) and perhaps_die(after)
            return result

        setattr(module, name, wrapped)

    def writes(_, jobs, *__):
        return any(job.kind == "write" for job in jobs)

    around(writer, "_attempt", None, "before_commit", writes)
    around(writer, "_transact", None, "after_commit", writes)
    around(atomic_writes, "_swap", "before_rename", "after_rename")
    around(Child, "send", None, "embedder", lambda c, _: c.process.args[-1] == CHILDREN["embedder"])
    around(WorkspaceService, "_authorize", "sidecar", None)

    async def work(run):
        await run.sleep(0.02)

    workspace.runner.task("work")(work)
    workspace.runner.task("tick", schedule=Every("50ms"))(work)

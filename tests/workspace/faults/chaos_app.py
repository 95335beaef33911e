"""A host that kills its own process at a chosen commit, or between two files of an accept."""

import itertools
import os

from quietwork import Every
from quietwork.stores.database import writer
from quietwork_workspace.notes.review import writing


def setup(workspace):
    place, number = os.environ["TEST_KILL"].split()
    passes = itertools.count(1)

    def perhaps_die(here):
        if here == place and next(passes) == int(number):
            os.kill(os.getpid(), 9)  # SIGKILL, or on Windows TerminateProcess.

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
    around(writing, "_swap", "before_rename", "after_rename")

    async def work(run):
        await run.sleep(0.02)

    workspace.runner.task("work")(work)
    workspace.runner.task("tick", schedule=Every("50ms"))(work)

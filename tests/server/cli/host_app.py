"""A host's own tasks, for `serve --app` and for `worker`."""

import threading

from quietwork import RunContext, TaskRunner


def register(runner):
    @runner.task("export")
    async def export(run: RunContext, page: str):
        run.log(f"exporting {page}")
        run.section("summary", "all of it")
        return {"format": run.settings.get("format")}

    @runner.task("listen")
    async def listen(run: RunContext):
        return await run.wait_for_correction()

    @runner.task("break")
    async def break_(run: RunContext):
        raise ValueError("no ink")

    @runner.task("block")
    def block(run: RunContext):
        threading.Event().wait()

    @runner.on_events("saves")
    async def saves(pages):
        await export.submit({"page": pages[0]}, id="from-an-event")


def setup(workspace):
    print("This must not reach the ready line.")
    register(workspace.runner)


def broken(workspace):
    raise KeyError("port")


runner = TaskRunner()
register(runner)

"""The soak test's host app. It keeps runs and the event log for minutes instead of months."""

from datetime import UTC, datetime, timedelta
from functools import partial

from quietwork import Every, Retention, TaskRunner
from quietwork_workspace import runtime
from quietwork_workspace.notes.index import event_log

KEPT = timedelta(minutes=2)

collapse = event_log.collapse
event_log.collapse = lambda db, older_than: collapse(db, datetime.now(UTC) - KEPT)
runtime.TaskRunner = partial(
    TaskRunner, retention=Retention(archive_after=KEPT / 2, delete_after=KEPT)
)


def setup(workspace):
    runner = workspace.runner
    runner.task("tick", schedule=Every("5s"))(lambda run: None)

    @runner.task("measure")
    def measure(run, text: str) -> int:
        return len(text)

    @runner.task("export")
    async def export(run, text: str) -> int:
        run.log(f"exporting {text}")
        for done in range(3):
            text = await run.step("render", str.swapcase, text)
            run.progress(done, 3)
        return await (await run.spawn(measure, text)).result()

    @runner.task("break")
    async def break_(run, text: str):
        raise ValueError(text)

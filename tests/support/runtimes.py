"""Helpers that drive a workspace which is open in the test's own process."""

import asyncio
from contextlib import asynccontextmanager
from functools import partial

from quietwork.extension import Extension
from quietwork_workspace.agent.categories import BUILT_IN
from quietwork_workspace.ipc.serving import serve_workspace
from quietwork_workspace.notes.index import event_log
from quietwork_workspace.notes.review import candidates, findings

CATEGORIES = [category.name for category in BUILT_IN]
MAINTENANCE, REVALIDATION, PROPOSALS, CANONICAL, IMPORTS = CATEGORIES
NO_AGENT = "".join(f"categories.{name}.enabled = false\n" for name in CATEGORIES)


@asynccontextmanager
async def open_workspace(path, **options):
    async with serve_workspace(path, **options) as (runtime, runtime.server):
        yield runtime


async def trigger(runtime, task=MAINTENANCE):
    run = await runtime.runner.schedules.run_now(task)
    return await Extension(runtime.runner).wait_until_blocked(run.id)


async def run_once(runtime, task=MAINTENANCE):
    """Run the task as a schedule would. Unlike with `trigger`, it skips if there is no work."""
    run = await runtime.runner.runs.submit(task)
    return await Extension(runtime.runner).wait_until_blocked(run.id)


async def answer(runtime, word="always"):
    """Answer the one open question, and wait for its run."""
    (question,) = await runtime.supervisor.questions.open()
    run_id = await runtime.supervisor.questions.answer(question.id, word)
    return await Extension(runtime.runner).wait_until_blocked(run_id)


async def found(runtime, **filters):
    return await runtime.database.read(partial(findings.find, limit=100_000, **filters))


async def offered(runtime, category=None, state="pending"):
    find = partial(candidates.find, state=state, category=category, after=0, limit=100_000)
    return await runtime.database.read(find)


async def logged(runtime, **filters):
    """The entries of the event log, oldest first."""
    wanted = event_log.EventFilter(limit=100_000, **filters)
    return (await runtime.database.read(partial(event_log.find, wanted=wanted)))[::-1]


async def health_when(runtime, condition):
    async with asyncio.timeout(60):
        async for health in runtime.runner.watch_health():
            if condition(health):
                return health
    raise AssertionError("the workspace closed first")


async def indexed_when(runtime, condition):
    """Await `condition()` after each turn of the indexing task, until it holds."""
    async with asyncio.timeout(60):
        async for _ in runtime.runner.watch_health():
            if result := await condition():
                return result
    raise AssertionError("the workspace closed first")


def warnings_of(health):
    return {warning.code: warning.message for warning in health.warnings}


class Gate:
    """Pauses the sidecar's call number `hold` to a callback until `opened` is set."""

    def __init__(self, monkeypatch, method, *, hold, only=lambda request: True):
        from quietwork_workspace.ipc.workspace_service import WorkspaceService

        self.requests, self.reached, self.opened = [], asyncio.Event(), asyncio.Event()
        answer = getattr(WorkspaceService, method)

        async def gated(service, request, context):
            if not only(request):
                return await answer(service, request, context)
            self.requests.append(request)
            if len(self.requests) == hold:
                self.reached.set()
                await self.opened.wait()
            return await answer(service, request, context)

        monkeypatch.setattr(WorkspaceService, method, gated)

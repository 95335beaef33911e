"""The `indexing` event task, which syncs the paths that the watcher reports."""

import asyncio
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

import anyio

from quietwork import ChannelClosed, ChannelFull, ExecutionFailed, TaskRunner
from quietwork.extension import Extension, Waker
from quietwork_workspace.config.workspace import FILE_NAME
from quietwork_workspace.notes.index.scanner import RootUnreadable
from quietwork_workspace.notes.index.sync import EVERYTHING, Index
from quietwork_workspace.notes.index.watcher import watch

NAME = "indexing"
RESCAN_EVERY = timedelta(hours=1)


class Indexing:
    def __init__(
        self,
        runner: TaskRunner,
        index: Index,
        *,
        reload_config: Callable[[], Awaitable[None]],
        after_sync: Callable[[], Awaitable[None]],
    ) -> None:
        self._extension, self._index, self._reload_config = Extension(runner), index, reload_config
        # Dropping events at shutdown is safe, because every launch begins with a full scan.
        events = runner.on_events(NAME, on_overflow=self._overflowed, on_shutdown="drop")
        self._task = events(self._consume)
        self._extension.treat_events_as_hints(NAME)
        self._stats = self._extension.stats(NAME)
        self._refresh_waiters: list[asyncio.Future[str | None]] = []
        self._after_sync = after_sync
        self.watching = False

    def hint(self, paths: Collection[str]) -> None:
        with suppress(ChannelFull, ChannelClosed):  # An overflow causes a rescan.
            for path in paths:
                self._task.try_send(path)

    async def refresh(self) -> None:
        """Return once everything that is on disk now is in the index."""
        self._refresh_waiters.append(answer := asyncio.get_running_loop().create_future())
        self.hint([EVERYTHING])
        if problem := await answer:
            raise ExecutionFailed(f"the index is not whole: {problem}")

    async def watch_and_rescan(self) -> None:
        async with anyio.create_task_group() as group:
            group.start_soon(watch, self._index.root, self.hint, self._watcher_changed)
            waker, clock = Waker(self._extension.clock), self._extension.clock
            # The watcher requests the first scan once it has started, which is slow in a huge
            # folder.
            await anyio.sleep(2)
            if not self.watching:
                self.hint([EVERYTHING])
            while True:
                # The wait uses wall time, so time asleep counts.
                await waker.wait(until=clock.now() + RESCAN_EVERY)
                self.hint([EVERYTHING])

    async def _overflowed(self) -> None:
        self.hint([EVERYTHING])

    async def _consume(self, paths: list[str]) -> None:
        waiters, self._refresh_waiters = self._refresh_waiters, []
        hints = {EVERYTHING} if waiters else set(filter(_is_inside, paths))
        problem: str | None = "indexing was stopped"
        try:
            if hints & {EVERYTHING, FILE_NAME}:
                await self._reload_config()
            await self._index.sync(hints, self._stats.advanced)
            self._extension.monitor.clear("root")
            problem = None
        except RootUnreadable as error:
            problem = str(error)
            self._extension.monitor.warn(
                "root",
                f"{error}. Its index is kept as it was.",
                "Bring the folder back. If it has moved, run `quietwork adopt OLD_PATH` in it.",
            )
        except Exception as error:
            problem = str(error)
            raise
        finally:
            for answer in waiters:
                if not answer.done():
                    answer.set_result(problem)
        await self._after_sync()

    def _watcher_changed(self, error_text: str | None) -> None:
        self.watching = error_text is None
        if error_text is None:
            self._extension.monitor.clear("watcher")
        else:
            self._extension.monitor.warn(
                "watcher",
                f"Saves are noticed late, because the watcher stopped: {error_text}",
                "Until it can be restarted, the folder is scanned every 15 s. On Linux,"
                " a large folder may need a higher fs.inotify.max_user_watches.",
            )


def _is_inside(path: object) -> bool:
    """Whether a hint is a path inside the workspace. Hosts can send any value over Control."""
    return isinstance(path, str) and not (
        Path(path).is_absolute()
        or "\0" in path
        or (path and {"", ".", ".."} & set(path.split("/")))
    )

"""Hints of what changed on disk, from watchfiles. They are never trusted to be complete."""

import asyncio
import logging
import os
import threading
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

import anyio
import watchfiles

from quietwork.bodies.calls import Call
from quietwork.errors import message_of, storable
from quietwork.feed import post
from quietwork_workspace.notes.index.detection import affects_layout
from quietwork_workspace.notes.index.syncing import EVERYTHING
from quietwork_workspace.notes.markdown.paths import (
    evicted_name,
    folder_of,
    is_hidden,
    joined,
    name_of,
)

log = logging.getLogger("quietwork.notes")

# The watcher's thread wakes once a step. This one delivers a save in about a third of a second.
STEP_MS = 250
# A root that is moved or made again sends no event, so it is looked at this often.
ROOT_CHECK_MS = 10_000
# The system drops events in silence when they come too fast. This many means that it may have.
FLOOD = 1000
LONGEST_PAUSE = 30.0


class _Stop:
    """watchfiles asks this at each step, so the first question shows that it is watching."""

    def __init__(self, on_watching: Callable[[], None]) -> None:
        self._on_watching: Callable[[], None] | None = on_watching
        self.requested = threading.Event()

    def is_set(self) -> bool:
        if self._on_watching is not None:
            self._on_watching()
            self._on_watching = None
        return self.requested.is_set()


async def watch(
    root: Path,
    on_hints: Callable[[Collection[str]], None],
    on_trouble: Callable[[str | None], None],
) -> None:
    """Watch until cancelled, starting again whenever the watcher dies."""
    loop, pause = asyncio.get_running_loop(), 0.25

    def watching() -> None:
        on_trouble(None)
        on_hints([EVERYTHING])  # Whatever happened while nobody watched.

    while True:
        stop, began = _Stop(partial(post, loop, watching)), anyio.current_time()
        work = partial(_watch, root, stop, lambda hints: post(loop, partial(on_hints, hints)))
        call = Call(work, threaded=True, task="watcher")
        try:
            await call.ended()
        finally:
            stop.requested.set()
            with anyio.move_on_after(1, shield=True):
                await call.ended()
        reason = storable(message_of(call.error)) if call.error else "the folder was moved"
        log.warning("the watcher stopped: %s", reason)
        on_trouble(reason)
        on_hints([EVERYTHING])
        pause = 0.25 if anyio.current_time() - began > LONGEST_PAUSE else pause
        await anyio.sleep(pause)
        pause = min(2 * pause, LONGEST_PAUSE)


def _watch(root: Path, stop: _Stop, deliver: Callable[[Collection[str]], None]) -> None:
    identity = root.stat()
    for changes in watchfiles.watch(
        root,
        watch_filter=None,
        step=STEP_MS,
        stop_event=stop,
        rust_timeout=ROOT_CHECK_MS,
        yield_on_timeout=True,
        ignore_permission_denied=True,
        poll_delay_ms=2000,
    ):
        root_gone = (watchfiles.Change.deleted, str(root)) in changes
        if root_gone or not os.path.samestat(identity, root.stat()):
            return
        if len(changes) >= FLOOD:
            deliver([EVERYTHING])
        elif hints := {hint for _, path in changes if (hint := _hint(root, path)) is not None}:
            deliver(hints)


def _hint(root: Path, absolute: str) -> str | None:
    if not Path(absolute).is_relative_to(root):
        return None
    path = Path(absolute).relative_to(root).as_posix()
    if path == ".":
        return EVERYTHING
    path = joined(folder_of(path), evicted_name(name_of(path)) or name_of(path))
    return path if affects_layout(path) or not is_hidden(path) else None

"""Watches the workspace with watchfiles. Its reports are hints, and may be incomplete."""

import asyncio
import logging
import os
import sys
import threading
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from pathlib import Path

import anyio
import watchfiles

from quietwork.extension import Call, escape_surrogates, post
from quietwork_markdown.paths import (
    folder_of,
    icloud_stub_target,
    is_hidden,
    is_skipped,
    join_path,
    name_of,
)
from quietwork_workspace.notes.index.dialect_detection import affects_layout
from quietwork_workspace.notes.index.sync import EVERYTHING

log = logging.getLogger("quietwork.notes")

# The watcher's thread wakes once per step. This value reports a save in about a third of a second.
STEP_MS = 250
# Moving or recreating the root sends no event, so the root is checked this often.
ROOT_CHECK_MS = 10_000
# The system silently drops events that come too fast. This many at once means that it may have.
OVERFLOW_THRESHOLD = 1000
MAX_RESTART_DELAY = 15.0
# Linux needs a watch for each folder. If watchfiles finds the folders itself, it follows symlinks,
# and then reports a folder's saves under the link's name.
WATCH_EACH_FOLDER = sys.platform == "linux"

_SETTINGS = ".obsidian"


class _StopEvent:
    """A stop event that also detects the start: watchfiles first polls it once it is watching."""

    def __init__(self, on_watching: Callable[[], bool], requested: threading.Event) -> None:
        """`on_watching` is called at the first poll, and returns whether to keep watching."""
        self._on_watching: Callable[[], bool] | None = on_watching
        self._requested = requested

    def is_set(self) -> bool:
        first, self._on_watching = self._on_watching, None
        return (first is not None and not first()) or self._requested.is_set()


async def watch(
    root: Path,
    on_hints: Callable[[Collection[str]], None],
    on_error: Callable[[str | None], None],
) -> None:
    """Watch until cancelled. Each failure causes a rescan and a retry, which amounts to polling."""
    loop, pause = asyncio.get_running_loop(), 0.25

    def watching() -> None:
        on_error(None)
        on_hints([EVERYTHING])  # Pick up changes made while nothing was watching.

    while True:
        stop, began = threading.Event(), anyio.current_time()
        callbacks = partial(post, loop, watching), partial(post, loop, on_hints)
        call = Call(partial(_watch, root, stop, *callbacks), threaded=True, task="watcher")
        try:
            await call.ended()
        finally:
            stop.set()
            with anyio.move_on_after(1, shield=True):
                await call.ended()
        reason = escape_surrogates(str(call.error)) if call.error else "the folder was moved"
        log.warning("the watcher stopped: %s", reason)
        on_error(reason)
        on_hints([EVERYTHING])
        pause = 0.25 if anyio.current_time() - began > MAX_RESTART_DELAY else pause
        await anyio.sleep(pause)
        pause = min(2 * pause, MAX_RESTART_DELAY)


def _watch(
    root: Path,
    stop: threading.Event,
    on_watching: Callable[[], None],
    deliver: Callable[[Collection[str]], None],
) -> None:
    """Watch on this thread until `stop` is set, or the root is deleted or replaced."""
    identity = root.stat()

    def began(folders: set[str]) -> bool:
        on_watching()
        return _folders_in(root) == folders

    while not stop.is_set():
        folders = _folders_in(root)
        try:
            for changes in watchfiles.watch(
                *folders,
                recursive=not WATCH_EACH_FOLDER,
                watch_filter=None,
                step=STEP_MS,
                stop_event=_StopEvent(partial(began, folders), stop),
                rust_timeout=ROOT_CHECK_MS,
                yield_on_timeout=True,
                ignore_permission_denied=False,  # True would hide every set-up error.
                poll_delay_ms=2000,
            ):
                root_gone = (watchfiles.Change.deleted, str(root)) in changes
                if root_gone or not os.path.samestat(identity, root.stat()):
                    return
                if len(changes) >= OVERFLOW_THRESHOLD:
                    deliver([EVERYTHING])
                elif hints := {h for _, path in changes if (h := _hint(root, path)) is not None}:
                    deliver(hints)
                if WATCH_EACH_FOLDER and (
                    len(changes) >= OVERFLOW_THRESHOLD or _has_new_folder(changes, folders)
                ):
                    break
        except OSError:
            if _folders_in(root) == folders:  # Otherwise a folder was just removed: retry.
                raise


def _folders_in(root: Path) -> set[str]:
    found, pending = {str(root)}, [str(root)] * WATCH_EACH_FOLDER
    while pending:
        with suppress(OSError), os.scandir(pending.pop()) as items:
            inner = [
                i.path for i in items if i.is_dir(follow_symlinks=False) and _should_watch(i.path)
            ]
            found.update(inner)
            pending += [path for path in inner if not path.endswith(_SETTINGS)]
    return found


def _has_new_folder(changes: Collection[tuple[watchfiles.Change, str]], known: set[str]) -> bool:
    paths = (Path(p) for change, p in changes if change.name == "added" or p not in known)
    return any(os.path.isdir(p) and not p.is_symlink() and _should_watch(str(p)) for p in paths)  # noqa: PTH112


def _should_watch(folder: str) -> bool:
    """Whether to watch a folder. An unlistable one is checked again when its mode changes."""
    name = folder.rpartition("/")[2]
    is_wanted = escape_surrogates(name) == name and (not is_skipped(name) or name == _SETTINGS)
    return is_wanted and os.access(folder, os.R_OK | os.X_OK)


def _hint(root: Path, absolute: str) -> str | None:
    if not Path(absolute).is_relative_to(root):  # The system knows the root by another name.
        return EVERYTHING
    path = Path(absolute).relative_to(root).as_posix()
    if path == ".":
        return EVERYTHING
    path = join_path(folder_of(path), icloud_stub_target(name_of(path)) or name_of(path))
    return path if affects_layout(path) or not is_hidden(path) else None

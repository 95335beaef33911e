"""Locks a workspace's state folder, and moves it when the workspace has moved."""

import os
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from itertools import count
from pathlib import Path

import anyio

from quietwork import AlreadyOpen, InvalidInput, NotFound, StorageError
from quietwork.extension import ExclusiveLock, OwnerLock, run_in_thread
from quietwork_proto.paths import make_private, real_path, state_dir


def existing_folder(path: str | os.PathLike[str]) -> Path:
    try:
        root = real_path(path)
        if root.is_dir():
            return root
        problem = "is a file, not a folder" if root.exists() else "does not exist"
    except (OSError, RuntimeError) as error:
        problem = f"cannot be opened: {getattr(error, 'strerror', error)}"
    raise InvalidInput(f"the workspace {os.fspath(path)} {problem}")


@asynccontextmanager
async def own_state_folder(root: Path, *, brief: bool) -> AsyncIterator[Path]:
    """Lock the state folder during the block, or raise `AlreadyOpen`.

    A long-running server waits if the owner is a single command (`brief`), and asks a background
    launch to stop. In every other case, finding the folder locked is an error.
    """
    state = await run_in_thread(lambda: _create_state_folder(root))
    what = f"the workspace {root}"
    serve_lock = ExclusiveLock(state / "serve.lock", what=what)
    owner_lock = ExclusiveLock(state / "owner.lock", what=what)
    handover = OwnerLock(state / "runs.db", client_only=True).handover()
    try:
        for lock in [owner_lock] if brief else [serve_lock, owner_lock]:
            while True:
                try:
                    await run_in_thread(lock.take)
                    break
                except AlreadyOpen:
                    if brief or not (await run_in_thread(handover.ask) or lock is owner_lock):
                        raise
                await anyio.sleep(0.05)
        yield state
    finally:
        owner_lock.release()
        serve_lock.release()


def adopt(root: Path, old_root: str | os.PathLike[str]) -> Path | None:
    """Move the state of `old_root` to `root`. Return where any existing state was moved to."""
    old, new = state_dir(old_root), state_dir(root)
    if old == new:
        raise InvalidInput(f"{os.fspath(old_root)} is this workspace. Give the path it had before.")
    if not (old / "workspace.db").exists():
        raise NotFound(f"no workspace was ever opened at {os.fspath(old_root)}")
    _require_unused(old_root)
    backup = set_aside(root)
    _move(old, new)
    return backup


def set_aside(root: Path) -> Path | None:
    """Rename the state folder so that the workspace starts fresh. Return its new path, if any."""
    if not (state := state_dir(root)).exists():
        return None
    _require_unused(root)
    backup_paths = (state.with_name(f"{state.name}.replaced-{number}") for number in count(1))
    return _move(state, next(path for path in backup_paths if not path.exists()))


def _move(state: Path, target: Path) -> Path:
    try:
        return state.rename(target)
    except OSError as error:
        raise StorageError(f"{state} cannot be moved: {error.strerror}.") from None


def _require_unused(root: str | os.PathLike[str]) -> None:
    """Raise if the workspace is open.

    The locks are released at once, because Windows cannot rename a folder that contains an open
    file.
    """
    for name in ("owner.lock", "checkpoints.db.lock"):
        with hold_lock(state_dir(root) / name, root):
            pass


@contextmanager
def hold_lock(lock_file: Path, root: str | os.PathLike[str]) -> Iterator[None]:
    (lock := ExclusiveLock(lock_file, what=f"the workspace {os.fspath(root)}")).take()
    try:
        yield
    finally:
        lock.release()


def _create_state_folder(root: Path) -> Path:
    state = state_dir(root)
    try:
        make_private(state)
    except OSError as error:
        raise StorageError(
            f"the state folder {state} cannot be made: {error.strerror}."
            " Set QUIETWORK_HOME to a folder that you can write to."
        ) from None
    return state

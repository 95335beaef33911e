"""A workspace's state folder: owning it, and moving it when the workspace has moved."""

import os
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from itertools import count
from pathlib import Path

import anyio

from quietwork import AlreadyOpen, InvalidInput, NotFound, StorageError
from quietwork.extension import ExclusiveLock, run_in_thread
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
    """Own the state folder. One that will stay waits for a brief owner, and no other does."""
    state = await run_in_thread(lambda: _prepared(root))
    what = f"the workspace {root}"
    staying = ExclusiveLock(state / "serve.lock", what=what)
    owner = ExclusiveLock(state / "owner.lock", what=what)
    try:
        if not brief:
            await run_in_thread(staying.take)
        while True:
            try:
                await run_in_thread(owner.take)
                break
            except AlreadyOpen:
                if brief:
                    raise
            await anyio.sleep(0.05)
        yield state
    finally:
        owner.release()
        staying.release()


def adopt(root: Path, old_root: str | os.PathLike[str]) -> Path | None:
    """Bring the old path's state to this one. Return where any state in its way was put."""
    old, new = state_dir(old_root), state_dir(root)
    if old == new:
        raise InvalidInput(f"{os.fspath(old_root)} is this workspace. Give the path it had before.")
    if not (old / "workspace.db").exists():
        raise NotFound(f"no workspace was ever opened at {os.fspath(old_root)}")
    _require_unused(old_root)
    aside = set_aside(root)
    _move(old, new)
    return aside


def set_aside(root: Path) -> Path | None:
    """Let the workspace start afresh. Return where the state that it had was put."""
    if not (state := state_dir(root)).exists():
        return None
    _require_unused(root)
    spares = (state.with_name(f"{state.name}.replaced-{number}") for number in count(1))
    return _move(state, next(spare for spare in spares if not spare.exists()))


def _move(state: Path, target: Path) -> Path:
    try:
        return state.rename(target)
    except OSError as error:
        raise StorageError(f"{state} cannot be moved: {error.strerror}.") from None


def _require_unused(root: str | os.PathLike[str]) -> None:
    """No lock is kept, as Windows cannot rename a folder that holds an open one."""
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


def _prepared(root: Path) -> Path:
    state = state_dir(root)
    try:
        make_private(state)
    except OSError as error:
        raise StorageError(
            f"the state folder {state} cannot be made: {error.strerror}."
            " Set QUIETWORK_HOME to a folder that you can write to."
        ) from None
    return state

"""The checks of `quietwork doctor` that need a workspace: the watcher and the sidecar."""

from pathlib import Path
from typing import TYPE_CHECKING

import anyio

from quietwork import ExecutionFailed
from quietwork_server.doctor import Check

if TYPE_CHECKING:
    from quietwork_workspace.agent.sidecar import Sidecar


async def check_watcher(root: Path, *, running: bool | None) -> Check:
    """Check the file watcher. Unless `running` is true, start a temporary one to test it."""
    from quietwork_workspace.notes.index.watcher import watch

    errors: list[str | None] = [None] if running else []
    if not running:
        with anyio.move_on_after(30) as scope:

            def on_error(reason: str | None) -> None:
                errors.append(reason)
                scope.cancel()

            await watch(root, lambda _: None, on_error)
    if errors and errors[0] is None:
        return Check(
            "watcher", True, "It is watching." if running else "The folder can be watched."
        )
    reason = errors[0] if errors else "it did not start within 30 s"
    next_step = "Check that the folder is there. On Linux, raise fs.inotify.max_user_watches."
    return Check("watcher", False, f"The folder cannot be watched: {reason}", next_step)


async def check_sidecar(sidecar: "Sidecar", state: Path) -> Check:
    try:
        await sidecar.connect()
    except ExecutionFailed as error:
        return Check("sidecar", False, str(error), f"Read {state / 'sidecar.log'}.")
    return Check("sidecar", True, "It starts and answers.")

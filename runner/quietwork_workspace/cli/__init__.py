"""The notes runtime's plug-in for the `quietwork` command. Importing it adds its commands."""

import os
from contextlib import AbstractAsyncContextManager
from typing import Any

from quietwork_server.cli import cli
from quietwork_workspace.cli.commands import (
    agent,
    agent_schedules,
    candidates,
    check,
    demo,
    keys,
    launch,
    lessons,
    notes,
    once,
    setup,
)

_MODULES = (
    demo,
    once,
    check,
    launch,
    notes,
    candidates,
    lessons,
    agent,
    agent_schedules,
    keys,
    setup,
)
for module in _MODULES:
    for command in module.COMMANDS:
        cli.add_command(command)


def serve(
    path: str | os.PathLike[str], **options: Any
) -> AbstractAsyncContextManager[tuple[object, Any]]:
    from quietwork_workspace.ipc.serving import serve_workspace

    return serve_workspace(path, **options)

"""The notes runtime is an optional plug-in of the command line, imported only when needed."""

import os
from contextlib import AbstractAsyncContextManager
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Protocol, cast

PACKAGE = "quietwork_workspace"


class NotesPlugin(Protocol):
    def serve(
        self, path: str | os.PathLike[str], **options: Any
    ) -> AbstractAsyncContextManager[tuple[object, Any]]:
        """Open the folder with its notes. The context manager yields the runtime and its server."""


def load_notes_plugin() -> NotesPlugin | None:
    """The plug-in, or None if it is not installed. Importing it registers its commands."""
    return cast("NotesPlugin", import_module(f"{PACKAGE}.cli")) if find_spec(PACKAGE) else None

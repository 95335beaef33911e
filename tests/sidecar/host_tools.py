"""A host's slow tool, imported by the sidecar."""

import os
import socket

from quietwork_sidecar import background_tool


@background_tool
def render(port: int) -> dict:
    """Render the map."""
    with socket.create_connection(("127.0.0.1", port)) as connection:
        said = connection.makefile().read()  # It blocks until the test writes.
        return {"said": said, "pid": os.getpid()}

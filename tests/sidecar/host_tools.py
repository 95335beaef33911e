"""A host's slow tool, imported by the sidecar."""

import os

from quietwork_sidecar import background_tool


@background_tool
def render(pipe: str) -> dict:
    """Render the map."""
    with open(pipe) as told:  # It blocks until the test writes.
        return {"said": told.read(), "pid": os.getpid()}

"""The child process that parses part of a large sync on a second core. It writes nothing."""

import base64
import json
import pickle
from typing import Any

from quietwork_process import child
from quietwork_workspace.notes.index.file_reading import read_batch


def packed(value: object) -> str:
    return base64.b64encode(pickle.dumps(value)).decode()


def unpacked(text: str) -> Any:
    """Unpickle a message. This is safe only for the pipe between a runtime and its own child."""
    return pickle.loads(base64.b64decode(text))


def main() -> None:
    _, inbox, outbox = child.initialize()
    child.send_to_parent(outbox)
    for line in child.read_until_parent_exits(inbox):
        child.send_to_parent(
            outbox, readings=packed(read_batch(*unpacked(json.loads(line)["work"])))
        )


if __name__ == "__main__":
    main()

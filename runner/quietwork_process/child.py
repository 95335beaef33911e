"""Start-up code for the runtime's child processes, and their pipes to the parent. Internal.

The parent writes the launch settings to the child's stdin as one JSON line, so that no secret is
in argv. It closes the pipe when the child should exit. The pipe also closes if the parent dies.
"""

import gc
import json
import logging
import os
import queue
import sys
import threading
from collections.abc import Iterator
from typing import Any, BinaryIO

from quietwork_process.json_logs import JsonFormatter
from quietwork_process.proxies import correct_proxy_variables

# Increase this with any change to agent.proto. If Quietwork is upgraded while an app is running, an
# old runtime can start a new child, and this number lets them detect that.
CHILD_PROTOCOL = 5


def initialize() -> tuple[dict[str, Any], BinaryIO, BinaryIO]:
    """Set up this process as a child. Return its settings and its pipes from and to the parent.

    The pipes are moved off stdin and stdout, so that a library that prints cannot corrupt them.
    """
    if hasattr(os, "nice"):
        os.nice(10)
    gc.set_threshold(50_000)  # Imports make many objects, and almost no cycles.
    correct_proxy_variables()
    from_parent, to_parent = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    for stream in (sys.stdout, sys.stderr):  # The parent reads error output as UTF-8.
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(encoding="utf-8", errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    if not (line := from_parent.readline()):
        sys.exit(0)
    launch: dict[str, Any] = json.loads(line)
    if launch["protocol"] != CHILD_PROTOCOL:
        sys.exit(protocol_mismatch_message(launch["protocol"], CHILD_PROTOCOL))
    return launch, from_parent, to_parent


def read_until_parent_exits(from_parent: BinaryIO) -> Iterator[bytes]:
    """Yield the parent's lines. When its pipe closes, this process exits, even if it is busy."""
    lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def read_lines() -> None:
        for line in from_parent:
            lines.put(line)
        os._exit(0)

    threading.Thread(target=read_lines, daemon=True).start()
    return iter(lines.get, b"")


def send_to_parent(to_parent: BinaryIO, **fields: Any) -> None:
    to_parent.write(json.dumps({"protocol": CHILD_PROTOCOL, **fields}).encode() + b"\n")
    to_parent.flush()


def protocol_mismatch_message(runtime: object, child: object) -> str:
    return (
        f"the runtime speaks protocol {runtime} and its child {child}."
        " Quietwork was upgraded while it ran: restart the app."
    )

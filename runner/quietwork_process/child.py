"""A child process's side of its launch. Internal.

The parent writes one line of JSON to its stdin, so that no secret is in argv, and closes the pipe
when the child should go. A parent that is killed closes it too.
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

# Raise this with any change to agent.proto. An upgrade under a running app can mix two versions.
CHILD_PROTOCOL = 4


def initialize() -> tuple[dict[str, Any], BinaryIO, BinaryIO]:
    """Return the launch line, and the pipes from and to the parent, out of other code's connect."""
    if hasattr(os, "nice"):
        os.nice(10)
    gc.set_threshold(50_000)  # Imports make many objects, and next to no cycles.
    correct_proxy_variables()
    inbox, outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    for stream in (sys.stdout, sys.stderr):  # The parent reads our last words as UTF-8.
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(encoding="utf-8", errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    if not (line := inbox.readline()):
        sys.exit(0)
    launch: dict[str, Any] = json.loads(line)
    if launch["protocol"] != CHILD_PROTOCOL:
        sys.exit(protocol_mismatch_message(launch["protocol"], CHILD_PROTOCOL))
    return launch, inbox, outbox


def read_until_parent_exits(inbox: BinaryIO) -> Iterator[bytes]:
    """The parent's lines. When its pipe closes, this process ends, whatever it is doing."""
    lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        for line in inbox:
            lines.put(line)
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    return iter(lines.get, b"")


def send_to_parent(outbox: BinaryIO, **fields: Any) -> None:
    outbox.write(json.dumps({"protocol": CHILD_PROTOCOL, **fields}).encode() + b"\n")
    outbox.flush()


def protocol_mismatch_message(runtime: object, child: object) -> str:
    return (
        f"the runtime speaks protocol {runtime} and its child {child}."
        " Quietwork was upgraded while it ran: restart the app."
    )

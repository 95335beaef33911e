"""The sidecar's entry point: lock the checkpoints, and serve until the runtime closes stdin."""

import asyncio
import gc
import logging
import os
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock, Timeout

from quietwork_process import child

# In seconds: how long a step may take to finish after the runtime has exited, and how long a new
# sidecar waits for the previous one's lock.
SHUTDOWN_GRACE = 28
LOCK_TIMEOUT = 40


class ParentWatchdog:
    """Exits this process when the runtime closes its stdin, even if a graph is blocked."""

    def __init__(self, inbox: BinaryIO) -> None:
        self.drain: Callable[[], object] | None = None
        threading.Thread(target=self._wait_for_eof, args=(inbox,), daemon=True).start()

    def _wait_for_eof(self, inbox: BinaryIO) -> None:
        inbox.read()
        try:
            if self.drain is not None:
                self.drain()
                time.sleep(SHUTDOWN_GRACE)
        finally:
            os._exit(0)


def main() -> None:
    launch, inbox, outbox = child.initialize()
    watchdog = ParentWatchdog(inbox)
    sys.path += [folder for folder in launch["path"] if folder not in sys.path]
    logging.getLogger("quietwork_sidecar").setLevel(logging.INFO)
    # LangGraph reads this at import. It stops a checkpoint from naming code to run.
    os.environ["LANGGRAPH_STRICT_MSGPACK"] = "true"
    gc.disable()  # Imported objects are never freed, so collecting would be wasted.
    import langsmith

    # Import a graph early: most launches are for a category, and the runtime is still indexing.
    import quietwork_sidecar.graphs.structural_maintenance  # noqa: F401
    from quietwork_sidecar.server import serve

    gc.freeze()
    gc.enable()
    langsmith.configure(enabled=False)
    checkpoints = Path(launch["checkpoints"])
    lock = FileLock(f"{checkpoints}.lock", mode=0o600)
    try:
        lock.acquire(timeout=LOCK_TIMEOUT)
    except Timeout:
        sys.exit(f"another sidecar has held {checkpoints} for {LOCK_TIMEOUT} s")

    def ready(address: str, drain: Callable[[], object]) -> None:
        watchdog.drain = drain
        child.send_to_parent(outbox, address=address)

    asyncio.new_event_loop().run_until_complete(serve(launch, ready))


if __name__ == "__main__":
    status = 1
    try:
        main()
        status = 0
    except SystemExit as stop:
        print(stop.code or "", file=sys.stderr)
    except BaseException as error:
        logging.getLogger("quietwork_sidecar").exception("the sidecar failed")
        print(f"{type(error).__name__}: {error}", file=sys.stderr)
    sys.stderr.flush()
    os._exit(status)  # A thread that a graph left blocked must not keep the lock held.

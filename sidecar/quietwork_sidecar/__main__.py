"""Started by the runtime. It takes the checkpoint lock, serves Agent, and goes when told to."""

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

# Seconds to finish a step once the runtime has gone, and to wait for a predecessor doing so.
WIND_UP = 28
LOCK_WAIT = 40


class Leash:
    """Ends this process when the runtime closes its stdin, whatever a graph is doing."""

    def __init__(self, inbox: BinaryIO) -> None:
        self.drain: Callable[[], object] | None = None
        threading.Thread(target=self._hold, args=(inbox,), daemon=True).start()

    def _hold(self, inbox: BinaryIO) -> None:
        inbox.read()
        try:
            if self.drain is not None:
                self.drain()
                time.sleep(WIND_UP)
        finally:
            os._exit(0)


def main() -> None:
    launch, inbox, outbox = child.initialize()
    leash = Leash(inbox)
    sys.path += [folder for folder in launch["path"] if folder not in sys.path]
    logging.getLogger("quietwork_sidecar").setLevel(logging.INFO)
    # LangGraph reads this as it loads: a checkpoint is then data, and can name no code to run.
    os.environ["LANGGRAPH_STRICT_MSGPACK"] = "true"
    gc.disable()  # What is imported stays, so no collection need go over it.
    import langsmith

    # Most starts are for a category, and come while the runtime is still indexing.
    import quietwork_sidecar.graphs.structural_maintenance  # noqa: F401
    from quietwork_sidecar.server import serve

    gc.freeze()
    gc.enable()
    langsmith.configure(enabled=False)
    checkpoints = Path(launch["checkpoints"])
    lock = FileLock(f"{checkpoints}.lock", mode=0o600)
    try:
        lock.acquire(timeout=LOCK_WAIT)
    except Timeout:
        sys.exit(f"another sidecar has held {checkpoints} for {LOCK_WAIT} s")

    def ready(address: str, drain: Callable[[], object]) -> None:
        leash.drain = drain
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
    os._exit(status)  # A graph's blocked thread must not keep the lock.

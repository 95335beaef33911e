"""Starting the library's threads."""

import signal
import sys
import threading
from collections.abc import Callable


def start_daemon(target: Callable[[], object], name: str) -> threading.Thread:
    """Raises `RuntimeError` if the process has run out of threads.

    The thread takes no termination signal until it runs Python code. Before then, `faulthandler`
    could not record the signal, and a logout would count as a crash.
    """
    if sys.platform == "win32":
        (thread := threading.Thread(target=target, name=name, daemon=True)).start()
        return thread
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGTERM, signal.SIGHUP))

    def run() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)  # Child processes inherit the mask.
        target()

    try:
        (thread := threading.Thread(target=run, name=name, daemon=True)).start()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return thread

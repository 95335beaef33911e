"""Daemon threads that stay for a moment, as starting one costs more than a short step does."""

import os
import queue
import threading
from collections.abc import Callable

# Real seconds.
LINGER = 1.0


class Spares:
    """There is no limit, so work never waits behind a thread that hangs."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def start(self, work: Callable[[], None]) -> None:
        """The work must not raise."""
        with self._lock:
            idle = self._idle.pop() if self._idle else None  # The latest, so that spare ones go.
        inbox = idle or queue.SimpleQueue()
        inbox.put(work)
        if idle is None:
            name = "quietwork-step"
            threading.Thread(target=self._serve, args=(inbox,), name=name, daemon=True).start()

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[queue.SimpleQueue[Callable[[], None]]] = []

    def _serve(self, inbox: queue.SimpleQueue[Callable[[], None]]) -> None:
        while True:
            try:
                inbox.get(timeout=LINGER)()
            except queue.Empty:
                with self._lock:
                    if inbox in self._idle:  # Otherwise work is on its way.
                        self._idle.remove(inbox)
                        return
            else:
                with self._lock:
                    self._idle.append(inbox)


SPARES = Spares()

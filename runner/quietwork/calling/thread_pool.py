"""A thread pool for plain `def` functions. Starting a thread costs more than many of them do."""

import os
import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from quietwork.calling.threads import start_daemon

MAX_THREADS = 64
# Real seconds.
IDLE_SECONDS = 1.0

Work = Callable[[], None]


class ThreadPool:
    """Only steps have a limit. One that is blocked on the runner, or abandoned, does not count."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def start(self, work: Work, owner: object) -> None:
        """The work must not raise. If no thread can be started for it, this does.

        Owners take turns, so that one run with many steps does not hold up the others.
        """
        with self._lock:
            if len(self._counted) >= MAX_THREADS:
                self._waiting.setdefault(owner, {})[work] = None
            else:
                self._begin(work)

    def start_now(self, work: Work) -> None:
        """As `start`, for a task function, which `concurrency` has already let begin."""
        with self._lock:
            self._begin(work)
            self._counted.remove(work)

    def abandon(self, work: Work, owner: object) -> bool:
        """Stop counting the work. Return True if it had not begun, and now never will."""
        with self._lock:
            if work in (its := self._waiting.get(owner, {})):
                del its[work]
                if not its:
                    del self._waiting[owner]
                return True
            self._blocked.discard(work)
            self._release(work)
        return False

    @contextmanager
    def blocked(self) -> Iterator[None]:
        """The calling thread waits for the runner, perhaps for a step that needs a thread."""
        with self._lock:
            if (work := getattr(self._local, "work", None)) in self._counted:
                self._blocked.add(work)
                self._release(work)
        try:
            yield
        finally:
            with self._lock:
                if work in self._blocked:
                    self._blocked.remove(work)
                    self._counted.add(work)

    def _reset(self) -> None:
        self._lock, self._local = threading.Lock(), threading.local()
        # With one queue for all threads, one that is awake takes a burst of quick functions alone.
        self._inbox: queue.SimpleQueue[Work] = queue.SimpleQueue()
        self._spare = 0
        """How many more threads are waiting for work than there is work in the inbox."""
        self._counted: set[Work | None] = set()
        self._blocked: set[Work | None] = set()
        self._waiting: dict[object, dict[Work, None]] = {}

    def _begin(self, work: Work) -> None:
        if self._spare:
            self._spare -= 1
        else:
            start_daemon(self._serve, "quietwork-function")
        self._inbox.put(work)
        self._counted.add(work)

    def _release(self, work: Work | None) -> None:
        self._counted.discard(work)
        while self._waiting and len(self._counted) < MAX_THREADS:
            owner, its = next(iter(self._waiting.items()))
            try:
                self._begin(following := next(iter(its)))
            except RuntimeError:  # The process is out of threads. Wait for one to come free.
                return
            del its[following], self._waiting[owner]
            if its:
                self._waiting[owner] = its

    def _serve(self) -> None:
        while True:
            try:
                self._local.work = self._inbox.get(timeout=IDLE_SECONDS)
            except queue.Empty:
                with self._lock:
                    if self._spare:  # Otherwise work is on its way.
                        self._spare -= 1
                        return
                continue
            self._local.work()
            with self._lock:
                self._spare += 1
                self._release(self._local.work)
            self._local.work = None


THREAD_POOL = ThreadPool()

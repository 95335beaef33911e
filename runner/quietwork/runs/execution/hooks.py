"""Calls the host's hooks when runs end. A hook can neither fail nor delay a run."""

import logging
from collections import deque
from collections.abc import Callable, Collection
from functools import partial

from quietwork.bodies.calls import Call, Calls, needs_thread
from quietwork.runs.model import Run, State

log = logging.getLogger(__name__)

LONGEST_BACKLOG = 100_000


class Hook:
    """Hears of runs in the order they ended, one at a time."""

    def __init__(
        self, function: Callable[[Run], object], states: Collection[State], calls: Calls
    ) -> None:
        self._function, self._wanted, self._calls = function, states, calls
        self._name = f"hook {getattr(function, '__name__', type(function).__name__)}"
        self._backlog: deque[Run] = deque(maxlen=LONGEST_BACKLOG)
        self.reopen()

    def reopen(self) -> None:
        self._states, self._busy = self._wanted, False

    def offer(self, run: Run) -> None:
        if run.state in self._states:
            self._backlog.append(run)
            if not self._busy:
                self._next()

    def close(self) -> None:
        self._states = ()
        self._backlog.clear()

    def _next(self) -> None:
        self._busy = bool(self._backlog)
        if self._busy:
            run = self._backlog.popleft()
            call = self._calls.start(
                partial(self._function, run),
                threaded=needs_thread(self._function),
                task=self._name,
                run_id=run.id,
            )
            call.when_ended(partial(self._ended, call, run))

    def _ended(self, call: Call, run: Run) -> None:
        if call.error is not None and self._states:
            names = {"task": run.task, "run": run.id}
            log.error("%s raised", self._name, exc_info=call.error, extra=names)
        self._next()

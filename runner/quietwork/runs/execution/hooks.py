"""Calls the app's hooks when runs end. A hook can neither fail nor delay a run."""

import asyncio
import logging
from collections import Counter, deque
from collections.abc import Callable, Collection
from functools import partial

from quietwork.calling.calls import ActiveCalls, Call, needs_thread
from quietwork.calling.waker import Waker
from quietwork.clock import Clock
from quietwork.errors import for_log
from quietwork.reminders import Reminders, hooks_reminder
from quietwork.runs.model import Run, State
from quietwork.runs.storage_retry import StorageRetry
from quietwork.runs.store import RunStore

log = logging.getLogger(__name__)

MAX_BACKLOG = 100_000


class Hook:
    """Calls one hook function for one run at a time, in the order in which the runs ended."""

    def __init__(
        self,
        function: Callable[[Run], object],
        states: Collection[State],
        calls: ActiveCalls,
        on_called: Callable[[Run], None] | None = None,
    ) -> None:
        self._on_called = on_called
        self._function, self._wanted, self._calls = function, states, calls
        self._name = f"hook {getattr(function, '__name__', type(function).__name__)}"
        self._backlog: deque[Run] = deque(maxlen=MAX_BACKLOG)
        self.reopen()

    def reopen(self) -> None:
        self._states, self._busy = self._wanted, False

    def wants(self, run: Run) -> bool:
        return run.state in self._states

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
            log.error("%s raised", self._name, exc_info=for_log(call.error), extra=names)
        if self._on_called and not isinstance(call.error, asyncio.CancelledError):
            self._on_called(run)
        self._next()


class Hooks:
    """The app's hooks. A reminder for each run stays in the store until all have been called."""

    def __init__(self, calls: ActiveCalls, clock: Clock) -> None:
        self._calls, self._waker = calls, Waker(clock)
        self._hooks: list[Hook] = []
        self.states: frozenset[State] = frozenset()
        self.reopen()

    @property
    def is_idle(self) -> bool:
        return self._waker.is_sleeping and not self._calls_pending

    def add(self, function: Callable[[Run], object], states: Collection[State]) -> None:
        self._hooks.append(Hook(function, states, self._calls, self._called))
        self.states |= set(states)
        self._waker.wake_threadsafe()

    def reopen(self) -> None:
        self._calls_pending: Counter[str] = Counter()
        self._done: set[str] = set()
        for hook in self._hooks:
            hook.reopen()

    def offer(self, run: Run) -> None:
        if run.state in self.states:
            self._done.discard(hooks_reminder(run.id))
            hooks = [hook for hook in self._hooks if hook.wants(run)]
            self._calls_pending[run.id] += len(hooks)
            for hook in hooks:
                hook.offer(run)

    def close(self) -> None:
        for hook in self._hooks:
            hook.close()

    async def serve(
        self, runs: RunStore, reminders: Reminders, retry_storage: StorageRetry
    ) -> None:
        prefix, known_states = hooks_reminder(""), frozenset[State]()
        while True:
            if known_states != (known_states := self.states):  # A hook may be added at any time.
                names = [name for name in reminders.pending_reminders if name.startswith(prefix)]
                found = {
                    n: await retry_storage(partial(runs.get, n.removeprefix(prefix))) for n in names
                }
                self._offer_again(found, reminders.pending_reminders)
            await retry_storage(partial(self.clear, reminders))
            await self._waker.wait()

    async def clear(self, reminders: Reminders) -> None:
        if done := set(self._done):
            await reminders.clear_reminders(done)
            self._done -= done

    def _offer_again(self, found: dict[str, Run | None], pending_reminders: set[str]) -> None:
        ended = {name: run for name, run in found.items() if run and run.finished}
        for name, run in sorted(ended.items(), key=lambda it: (it[1].ended_at, it[1].number)):
            if run.state in self.states:
                pending_reminders.remove(name)
                self.offer(run)
        gone = found.keys() - ended.keys()
        pending_reminders -= gone
        self._done |= gone

    def _called(self, run: Run) -> None:
        self._calls_pending[run.id] -= 1
        if self._calls_pending[run.id] <= 0:
            del self._calls_pending[run.id]
            self._done.add(hooks_reminder(run.id))
            self._waker.wake()

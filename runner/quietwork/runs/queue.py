"""The way to the stored runs while the runner is open, and the callers who are waiting on them."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Generic, TypeVar

from quietwork.clock import Clock
from quietwork.errors import NotRunning
from quietwork.feed import Feed, Subscription
from quietwork.runs.execution.executor import Executor
from quietwork.runs.model import NewRun, Run
from quietwork.runs.store import RunStore
from quietwork.runs.tasks import Registry

S = TypeVar("S", bound=RunStore, covariant=True)


class Queue(Generic[S]):
    def __init__(
        self, store: S, executor: Executor, registry: Registry, clock: Clock, group_limit: int
    ) -> None:
        self._store, self._executor = store, executor
        self.registry, self.clock, self.group_limit = registry, clock, group_limit
        self.shut_because = "the runner has not started: call this inside `async with runner:`"
        self.feed = Feed[Run](backlog=10_000)
        self.followers: dict[str, list[Subscription[Run]]] = {}

    @property
    def store(self) -> S:
        self.require_open()
        return self._store

    def require_open(self) -> None:
        if self.shut_because:
            raise NotRunning(self.shut_because)

    async def add(self, new: NewRun) -> Run:
        self._executor.alarm.ring()  # Its claim then follows in the same commit.
        run = await self.store.add(new, group_limit=self.group_limit)
        self.ask_for(run.id)
        return run

    def waiting_for(self, run: Run) -> AbstractContextManager[None]:
        return self._executor.waiting_for(run)

    def ask_for(self, run_id: str) -> None:
        if self._executor.only is not None:
            self._executor.only.add(run_id)
            self._executor.alarm.ring()

    @contextmanager
    def following(self, run_id: str) -> Iterator[Subscription[Run]]:
        subscription = Subscription[Run](backlog=100)
        self.followers.setdefault(run_id, []).append(subscription)
        try:
            yield subscription
        finally:
            self.followers[run_id].remove(subscription)
            if not self.followers[run_id]:
                del self.followers[run_id]

    def run_changed(self, run: Run) -> None:
        for subscription in self.followers.get(run.id, ()):
            subscription.put(run)
        self.feed.publish(run)

    def close(self) -> None:
        for subscriptions in self.followers.values():
            for subscription in subscriptions:
                subscription.close()
        self.feed.close()

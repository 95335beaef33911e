"""Callers who are waiting on one run."""

from collections.abc import Iterator
from contextlib import contextmanager

from quietwork.core.feed import Subscription
from quietwork.core.model import Run


class Followers:
    def __init__(self) -> None:
        self._by_run: dict[str, list[Subscription[Run]]] = {}

    @contextmanager
    def following(self, run_id: str) -> Iterator[Subscription[Run]]:
        subscription = Subscription[Run](backlog=100)
        self._by_run.setdefault(run_id, []).append(subscription)
        try:
            yield subscription
        finally:
            self._by_run[run_id].remove(subscription)
            if not self._by_run[run_id]:
                del self._by_run[run_id]

    def ids(self) -> set[str]:
        return set(self._by_run)

    def run_changed(self, run: Run) -> None:
        for subscription in self._by_run.get(run.id, ()):
            subscription.put(run)

    def close(self) -> None:
        for subscriptions in self._by_run.values():
            for subscription in subscriptions:
                subscription.close()

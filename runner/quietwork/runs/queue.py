"""An open runner's access to its stored runs, and the callers that are waiting for them."""

import asyncio
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Generic, TypeVar

from quietwork.calling.calls import current_call, waiting_for_runner
from quietwork.clock import Clock
from quietwork.durations import Duration, parse_duration
from quietwork.errors import NotFound, NotRunning
from quietwork.runs.claims import Claim, StepWrite, Written
from quietwork.runs.execution.concurrency import Turn
from quietwork.runs.execution.executor import Executor
from quietwork.runs.model import NewRun, Run
from quietwork.runs.registry import Registry
from quietwork.runs.storage_retry import StorageRetry
from quietwork.runs.store import RunStore
from quietwork.subscriptions import Feed, Subscription

_End = asyncio.Future[Run | None]
"""None if the runner shuts down first."""

S = TypeVar("S", bound=RunStore, covariant=True)


class Queue(Generic[S]):
    def __init__(
        self,
        store: S,
        executor: Executor,
        registry: Registry,
        clock: Clock,
        group_limit: int,
        retry_storage: StorageRetry,
    ) -> None:
        self._store, self._executor = store, executor
        self.registry, self.clock, self.group_limit = registry, clock, group_limit
        self.closed_reason = "the runner has not started: call this inside `async with runner:`"
        self.feed = Feed[Run](backlog=10_000)
        self.followers: dict[str, list[Subscription[Run]]] = {}
        self._waiters: dict[str, list[_End]] = {}
        self._retry_storage = retry_storage
        self._rewrites: set[asyncio.Task[None]] = set()
        executor.queue = self

    @property
    def store(self) -> S:
        self.require_open()
        return self._store

    def require_open(self) -> None:
        if self.closed_reason:
            raise NotRunning(self.closed_reason)

    async def add(self, new: NewRun) -> Run:
        self._executor.waker.wake()  # Its claim then follows in the same commit.
        run = await self.store.add(new, group_limit=self.group_limit)
        if self._executor.only is not None:
            self.request_start(run.id)
        return run

    def add_step(self, write: StepWrite, then: Written) -> None:
        if write.child is not None:
            self._executor.waker.wake()  # Its claim then follows in the same commit.
            self.request_start(write.child.id)
        try:
            self.store.add_step(write, self.group_limit, then)
        except NotRunning as error:
            asyncio.get_running_loop().call_soon(then, write, error)

    def add_step_again(self, write: StepWrite, then: Written) -> None:
        """Retry a write that met a `StorageError`, until the store takes it."""

        async def once() -> bool:
            outcomes = asyncio.Queue[bool | BaseException]()
            self.add_step(write, lambda _, outcome: outcomes.put_nowait(outcome))
            if isinstance(outcome := await outcomes.get(), BaseException):
                raise outcome
            return outcome

        async def again() -> None:
            try:
                outcome: bool | BaseException = await self._retry_storage(once)
            except Exception as refusal:
                outcome = refusal
            then(write, outcome)

        self._rewrites.add(rewrite := asyncio.create_task(again()))
        rewrite.add_done_callback(self._rewrites.discard)

    def made_progress(self, claim: Claim) -> None:
        """The run did not cause the last crash, so other crashed runs need not wait for it."""
        claim.recent_crashes = 0
        self._executor.waker.wake()

    async def get(self, run_id: str) -> Run:
        if (run := await self.store.get(run_id)) is None:
            raise NotFound(f'no run "{run_id}".')
        return run

    async def wait(self, run_id: str, timeout: Duration | None, *, for_result: bool = False) -> Run:
        seconds = None if timeout is None else parse_duration(timeout, "timeout").total_seconds()
        # A task function stops counting toward concurrency, and needs the run's current state for
        # that.
        if current_call.get() is None and self.store.is_known_unfinished(run_id):
            run = await self._end_of(run_id, seconds)
        else:
            run = await self._follow_to_its_end(run_id, seconds, for_result)
        if run is None:
            raise NotRunning(f'the runner shut down before the run "{run_id}" finished')
        return run

    async def _end_of(self, run_id: str, seconds: float | None) -> Run | None:
        waiters = self._waiters.setdefault(run_id, [])
        waiters.append(ended := _End())
        try:
            if seconds is None:
                return await ended
            async with asyncio.timeout(seconds):
                return await ended
        finally:
            waiters.remove(ended)
            if not waiters:
                del self._waiters[run_id]

    async def _follow_to_its_end(
        self, run_id: str, seconds: float | None, for_result: bool
    ) -> Run | None:
        with self.following(run_id) as changes:
            with waiting_for_runner():
                run = await self.get(run_id)
            if run.finished:
                return run
            changes.skip_past(run)  # It may have ended and been retried before the read.
            with (
                waiting_for_runner(),
                self.waiting_for(changes.latest or run, for_result=for_result) as turn,
            ):
                async with asyncio.timeout(seconds):
                    async for run in changes:
                        if run.finished:
                            break
                if run.finished:
                    await turn()
                    return run
        return None

    async def outcome(self, run_id: str, timeout: Duration | None) -> Run:
        return await self.wait(run_id, timeout, for_result=True)

    def waiting_for(self, run: Run, *, for_result: bool = False) -> AbstractContextManager[Turn]:
        return self._executor.waiting_for(run, for_result=for_result)

    def request_start(self, run_id: str) -> None:
        if self._executor.only is not None:
            self._executor.only.add(run_id)
            self._executor.waker.wake()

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
        if run.id in self._waiters and run.finished:
            self._answer(run.id, run)
        if run.id in self.followers:
            for subscription in self.followers[run.id]:
                subscription.put(run)
        if self.feed.subscriptions:
            self.feed.publish(run)

    def close(self) -> None:
        for rewrite in self._rewrites:
            rewrite.cancel()
        for subscriptions in self.followers.values():
            for subscription in subscriptions:
                subscription.close()
        for run_id in self._waiters:
            self._answer(run_id, None)
        self.feed.close()

    def _answer(self, run_id: str, run: Run | None) -> None:
        for waiter in self._waiters[run_id]:
            if not waiter.done():
                waiter.set_result(run)

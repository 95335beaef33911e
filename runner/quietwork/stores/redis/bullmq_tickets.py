"""Tickets: the BullMQ jobs through which workers claim runs.

Each task has its own queue, so that no worker takes a run that it cannot execute.
"""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import quote
from uuid import uuid4

from bullmq import Job, Queue

from quietwork.runs.admission import Queued
from quietwork.stores.redis.client import Address, PipelinedRedis

# Crashes are counted in the record. BullMQ must hand a stalled ticket out however often it stalls.
MAX_STALLED_COUNT = 2**30


class Ticket(NamedTuple):
    """The BullMQ job that stands for one queued run."""

    id: str
    """Priority, run number, crashes and generation, with `-` between."""
    task: str
    run: str = ""
    delay: int = 0

    @property
    def queued(self) -> Queued:
        priority, number, crashes, _ = map(int, self.id.split("-"))
        return Queued(priority, number, self.task, crashes)

    @property
    def queue(self) -> str:
        return queue_name(self.task, recovered=self.queued.crashes > 0)


class LockedTicket(NamedTuple):
    """A ticket that this worker has taken, with the token of its BullMQ lock."""

    ticket: Ticket
    job: Any
    token: str


def queue_name(task: str, *, recovered: bool) -> str:
    """Name a task's queue. Runs recovered from a crash have a separate queue.

    They start one at a time, and would otherwise block the runs behind them.
    """
    return quote(task, safe="") + "+recovered" * recovered


class Tickets:
    """Adds, takes, renews and completes tickets in BullMQ's queues."""

    def __init__(self, address: Address, client: PipelinedRedis) -> None:
        self._address, self._client = address, client
        self._lock_ms = round(1000 * address.dead_after)
        self._queues: dict[str, Any] = {}

    def open(self, names: Iterable[str]) -> None:
        """Create the queues that are not open yet.

        Each new one reads BullMQ's scripts from disk.
        """
        options: Any = {"connection": self._client, "prefix": self._address.namespace}
        for name in set(names) - self._queues.keys():
            self._queues[name] = Queue(name, options)

    def keys_of(self, name: str) -> tuple[str, str]:
        """Return the Redis keys of a queue's stalled tickets, and of the others by priority."""
        keys = self._queues[name].keys
        return keys["wait"], keys["prioritized"]

    async def issue(self, ticket: Ticket) -> None:
        # BullMQ serves a job with no priority before all others, so ours start at 1.
        options = {
            "jobId": ticket.id,
            "priority": ticket.queued.priority + 1,
            "delay": ticket.delay,
        }
        await self._queues[ticket.queue].add(ticket.task, {"run": ticket.run}, options)

    async def withdraw(self, ticket: Ticket) -> None:
        await self._queues[ticket.queue].remove(ticket.id)

    async def take(self, name: str) -> LockedTicket | None:
        queue, token = self._queues[name], uuid4().hex
        data, job_id, *_ = await queue.backend.moveToActive(token, {"lockDuration": self._lock_ms})
        if not data:
            return None
        job = Job.fromJSON(queue, data, job_id)
        return LockedTicket(Ticket(job_id, job.name, job.data["run"]), job, token)

    async def finish(self, locked: LockedTicket) -> None:
        # The lock expired. The next worker to take the ticket discards it.
        with suppress(TypeError):
            await locked.job.queue.backend.moveToCompleted(
                locked.job, None, True, locked.token, False
            )

    async def renew(self, locked: Sequence[LockedTicket]) -> list[LockedTicket]:
        """Extend the tickets' locks, and return the tickets whose locks were lost."""
        by_queue: dict[str, list[LockedTicket]] = defaultdict(list)
        for each in locked:
            by_queue[each.ticket.queue].append(each)
        lost = []
        for name, tickets_of_queue in by_queue.items():
            ids, tokens = (
                [each.ticket.id for each in tickets_of_queue],
                [each.token for each in tickets_of_queue],
            )
            failed = await self._queues[name].backend.extendLocks(ids, tokens, self._lock_ms)
            lost += [each for each in tickets_of_queue if each.ticket.id in (failed or ())]
        return lost

    async def recover_stalled(self) -> None:
        every = round(900 * self._address.heartbeat)
        backends = [queue.backend for queue in self._queues.values()]
        await asyncio.gather(*(b.moveStalledJobsToWait(MAX_STALLED_COUNT, every) for b in backends))

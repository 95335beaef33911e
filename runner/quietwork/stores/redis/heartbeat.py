"""A runner's background work on Redis: heartbeats, lock renewal, and reading others' changes."""

import asyncio
import json
import logging
import os
import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from redis import ResponseError
from redis.asyncio import Redis

from quietwork.errors import StorageError
from quietwork.runs.claims import Claim
from quietwork.stores.base import Listener
from quietwork.stores.redis.bullmq_tickets import LockedTicket, Tickets
from quietwork.stores.redis.client import SOCKET_TIMEOUT, Address, PipelinedRedis, stop_tasks
from quietwork.stores.redis.records import REDIS_ERRORS, Records
from quietwork.version import VERSION

log = logging.getLogger(__name__)

MIN_REDIS_VERSION = (6, 2)
MAX_CHANGES_PER_READ = 1000
# After an outage, living workers get this many heartbeats to report before any is taken for dead.
GRACE_HEARTBEATS = 2


@dataclass(slots=True)
class ActiveClaim:
    """A run that this runner is executing, with its ticket."""

    claim: Claim
    locked: LockedTicket
    corrections: int
    """How many corrections have been delivered to the task function."""
    resend_ending: Callable[[], Awaitable[None]] | None = None
    """Set once the task function has ended.

    Resending is safe: Redis applies an ending only once.
    """


class Heartbeat:
    """Runs two loops: one sends heartbeats and renews locks, and one reads the change stream."""

    def __init__(
        self,
        address: Address,
        client: PipelinedRedis,
        records: Records,
        tickets: Tickets,
        listener: Listener,
        *,
        origin: str,
        active_claims: dict[tuple[str, int], ActiveClaim],
        depths: dict[str, int],
        schedules: dict[str, str],
    ) -> None:
        self._address, self._client, self._records, self._tickets = (
            address,
            client,
            records,
            tickets,
        )
        self._listener, self._origin = listener, origin
        self._active, self._depths, self._schedules = active_claims, depths, schedules
        self._loops: list[asyncio.Task[None]] = []
        self._grace = 0
        self.claiming: set[str] = set()
        """The ids of the runs that this runner is in the middle of claiming."""
        self.may_have_stalled = True
        """Whether there may be a stalled ticket to take, even though no run is queued."""

    async def start(self, position: str) -> None:
        with self._records.direct_access():
            await self._check_server()
        await self._refresh()
        await self._beat()
        self._loops = [
            asyncio.create_task(self._heartbeat_loop()),
            asyncio.create_task(self._listen(position)),
        ]

    async def stop(self) -> None:
        await stop_tasks(self._loops)

    def deliver_corrections(self, run_id: str, corrections: list[str]) -> None:
        for active in self._active.values():
            if active.claim.run.id == run_id:
                for text in corrections[active.corrections :]:
                    self._listener.run_corrected(run_id, text)
                active.corrections = len(corrections)

    async def _check_server(self) -> None:
        with suppress(ResponseError):  # Some hosts do not allow INFO.
            about = await self._client.info()
            if tuple(map(int, about["redis_version"].split(".")[:2])) < MIN_REDIS_VERSION:
                raise StorageError(f"Redis 6.2 or later is needed, not {about['redis_version']}")
            self._listener.monitor.clear("redis_policy")
            if (policy := about.get("maxmemory_policy", "noeviction")) != "noeviction":
                message = f"Redis evicts keys ({policy}), so runs can be lost."
                log.warning("%s", message)
                self._listener.monitor.warn(
                    "redis_policy", message, "Set maxmemory-policy to noeviction."
                )

    async def _heartbeat_loop(self) -> None:
        renewed = time.monotonic()
        while True:
            await asyncio.sleep(self._address.heartbeat)
            try:
                began = time.monotonic()
                await self._tick()
                renewed = began
            except (StorageError, *REDIS_ERRORS) as error:
                self._records.needs_refresh, self._grace = True, GRACE_HEARTBEATS
                message = str(
                    error if isinstance(error, StorageError) else self._address.failure(error)
                )
                self._listener.monitor.warn(
                    "redis", message, "Work resumes by itself when Redis is back."
                )
                # By now another worker may have taken these runs over.
                if time.monotonic() - renewed >= self._address.dead_after:
                    for run_id, _ in self._active:
                        self._listener.claim_lost(run_id)

    async def _tick(self) -> None:
        lost = await self._tickets.renew([active.locked for active in self._active.values()])
        for active in self._active.values():
            if active.locked in lost:
                self._listener.claim_lost(active.claim.run.id)
        await self._beat()
        if self._grace:
            await asyncio.gather(
                *(h.resend_ending() for h in self._active.values() if h.resend_ending)
            )
            self._grace -= 1
        else:
            await self._tickets.recover_stalled()
        await self._records("reissue")
        if self._records.needs_refresh:
            self._records.needs_refresh = False
            await self._check_server()
            await self._refresh()
        self._listener.monitor.clear("redis")
        self.may_have_stalled = True
        self._listener.check_queue()

    async def _beat(self) -> None:
        if self._listener.client_only:
            return
        worker = {"host": socket.gethostname(), "pid": os.getpid(), "version": VERSION}
        worker |= {"tasks": self._listener.task_names(), "running": len(self._active)}
        await self._records("beat", worker=worker | {"dead_after": 1000 * self._address.dead_after})

    async def _listen(self, position: str) -> None:
        reader, key = (
            Redis(connection_pool=self._client.connection_pool),
            f"{self._records.prefix}changes",
        )
        while True:
            try:
                reply: Any = await reader.xread(
                    {key: position}, MAX_CHANGES_PER_READ, round(500 * SOCKET_TIMEOUT)
                )
                streams = (
                    [stream[0] for stream in reply.values()]
                    if isinstance(reply, dict)
                    else [s[1] for s in reply]
                )
                for entries in streams:
                    # A full page means that entries may have been trimmed before we read them.
                    self._records.needs_refresh |= len(entries) == MAX_CHANGES_PER_READ
                    await self._apply_changes(
                        [e["news"] for _, e in entries if e["origin"] != self._origin]
                    )
                    position = entries[-1][0]
            except (StorageError, *REDIS_ERRORS):
                self._records.needs_refresh = True
                await asyncio.sleep(min(0.5, self._address.heartbeat))

    async def _apply_changes(self, batches: list[str]) -> None:
        changed_by_kind: dict[str, dict[str, None]] = {}
        for news, depths in map(json.loads, batches):
            self._depths.update(depths)
            for kind, *subject in news:
                changed_by_kind.setdefault(kind, {}).update(dict.fromkeys(subject))
        wanted = {
            *self._listener.watched_run_ids(),
            *self.claiming,
            *(run_id for run_id, _ in self._active),
        }
        runs = [
            r
            for r in changed_by_kind.get("run", ())
            if r in wanted or self._listener.watches_all_runs()
        ]
        corrected, schedules = (
            list(changed_by_kind.get("corrected", ())),
            list(changed_by_kind.get("schedule", ())),
        )
        if runs or corrected or schedules or "paused" in changed_by_kind:
            await self._records(
                "refresh",
                runs=runs,
                corrected=corrected,
                schedules=schedules,
                everything="paused" in changed_by_kind,
            )
        if changed_by_kind:
            self._listener.check_queue()

    async def _refresh(self) -> None:
        locked = [run_id for run_id, _ in self._active]
        runs = [*locked, *self._listener.watched_run_ids()]
        await self._records(
            "refresh", runs=runs, corrected=locked, schedules=list(self._schedules), everything=True
        )

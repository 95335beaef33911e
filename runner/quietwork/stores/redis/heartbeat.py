"""One runner among others: its heartbeat, its locks, and hearing what the others have done."""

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
from quietwork.stores.redis.bullmq_tickets import Held, Tickets
from quietwork.stores.redis.client import PATIENCE, Address, Pipelined, stop_tasks
from quietwork.stores.redis.records import FAILURES, Records
from quietwork.version import VERSION

log = logging.getLogger(__name__)

OLDEST_REDIS = (6, 2)
MOST_NEWS = 1000
# After an outage, living workers get this many heartbeats to report before any is taken for dead.
GRACE = 2


@dataclass(slots=True)
class Holding:
    claim: Claim
    held: Held
    corrections: int
    """How many its body has been handed."""
    end_again: Callable[[], Awaitable[None]] | None = None
    """Set once its body has ended. Redis takes an ending only once."""


class Heartbeat:
    def __init__(
        self,
        address: Address,
        client: Pipelined,
        records: Records,
        tickets: Tickets,
        listener: Listener,
        *,
        origin: str,
        holding: dict[tuple[str, int], Holding],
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
        self._holding, self._depths, self._schedules = holding, depths, schedules
        self._loops: list[asyncio.Task[None]] = []
        self._grace = 0
        self.claiming: set[str] = set()
        """Runs whose claim is on its way here."""
        self.may_have_stalled = True
        """There may be a ticket to take although no run is queued."""

    async def start(self, position: str) -> None:
        with self._records.talking():
            await self._inspect()
        await self._refresh()
        await self._beat()
        self._loops = [
            asyncio.create_task(self._keep_beating()),
            asyncio.create_task(self._listen(position)),
        ]

    async def stop(self) -> None:
        await stop_tasks(self._loops)

    def hand_over(self, run_id: str, corrections: list[str]) -> None:
        for holding in self._holding.values():
            if holding.claim.run.id == run_id:
                for text in corrections[holding.corrections :]:
                    self._listener.run_corrected(run_id, text)
                holding.corrections = len(corrections)

    async def _inspect(self) -> None:
        with suppress(ResponseError):  # Some hosts do not allow INFO.
            about = await self._client.info()
            if tuple(map(int, about["redis_version"].split(".")[:2])) < OLDEST_REDIS:
                raise StorageError(f"Redis 6.2 or later is needed, not {about['redis_version']}")
            self._listener.monitor.clear("redis_policy")
            if (policy := about.get("maxmemory_policy", "noeviction")) != "noeviction":
                message = f"Redis evicts keys ({policy}), so runs can be lost."
                log.warning("%s", message)
                self._listener.monitor.warn(
                    "redis_policy", message, "Set maxmemory-policy to noeviction."
                )

    async def _keep_beating(self) -> None:
        renewed = time.monotonic()
        while True:
            await asyncio.sleep(self._address.heartbeat)
            try:
                began = time.monotonic()
                await self._do_rounds()
                renewed = began
            except (StorageError, *FAILURES) as error:
                self._records.unsure, self._grace = True, GRACE
                message = str(
                    error if isinstance(error, StorageError) else self._address.failure(error)
                )
                self._listener.monitor.warn(
                    "redis", message, "Work goes on by itself when it is back."
                )
                # By now another worker may have taken them over.
                if time.monotonic() - renewed >= self._address.dead_after:
                    for run_id, _ in self._holding:
                        self._listener.claim_lost(run_id)

    async def _do_rounds(self) -> None:
        lost = await self._tickets.renew([holding.held for holding in self._holding.values()])
        for holding in self._holding.values():
            if holding.held in lost:
                self._listener.claim_lost(holding.claim.run.id)
        await self._beat()
        if self._grace:
            await asyncio.gather(*(h.end_again() for h in self._holding.values() if h.end_again))
            self._grace -= 1
        else:
            await self._tickets.recover_stalled()
        await self._records("reissue")
        if self._records.unsure:
            self._records.unsure = False
            await self._inspect()
            await self._refresh()
        self._listener.monitor.clear("redis")
        self.may_have_stalled = True
        self._listener.check_queue()

    async def _beat(self) -> None:
        if self._listener.visiting:
            return
        worker = {"host": socket.gethostname(), "pid": os.getpid(), "version": VERSION}
        worker |= {"tasks": self._listener.task_names(), "running": len(self._holding)}
        await self._records("beat", worker=worker | {"dead_after": 1000 * self._address.dead_after})

    async def _listen(self, position: str) -> None:
        reader, key = (
            Redis(connection_pool=self._client.connection_pool),
            f"{self._records.prefix}changes",
        )
        while True:
            try:
                reply: Any = await reader.xread({key: position}, MOST_NEWS, round(500 * PATIENCE))
                streams = (
                    [stream[0] for stream in reply.values()]
                    if isinstance(reply, dict)
                    else [s[1] for s in reply]
                )
                for entries in streams:
                    # So far behind, the stream may have been trimmed ahead of us.
                    self._records.unsure |= len(entries) == MOST_NEWS
                    await self._hear([e["news"] for _, e in entries if e["origin"] != self._origin])
                    position = entries[-1][0]
            except (StorageError, *FAILURES):
                self._records.unsure = True
                await asyncio.sleep(min(0.5, self._address.heartbeat))

    async def _hear(self, batches: list[str]) -> None:
        heard: dict[str, dict[str, None]] = {}
        for news, depths in map(json.loads, batches):
            self._depths.update(depths)
            for kind, *subject in news:
                heard.setdefault(kind, {}).update(dict.fromkeys(subject))
        wanted = {
            *self._listener.followed(),
            *self.claiming,
            *(run_id for run_id, _ in self._holding),
        }
        runs = [r for r in heard.get("run", ()) if r in wanted or self._listener.follows_all()]
        corrected, schedules = list(heard.get("corrected", ())), list(heard.get("schedule", ()))
        if runs or corrected or schedules or "paused" in heard:
            await self._records(
                "refresh",
                runs=runs,
                corrected=corrected,
                schedules=schedules,
                everything="paused" in heard,
            )
        if heard:
            self._listener.check_queue()

    async def _refresh(self) -> None:
        held = [run_id for run_id, _ in self._holding]
        runs = [*held, *self._listener.followed()]
        await self._records(
            "refresh", runs=runs, corrected=held, schedules=list(self._schedules), everything=True
        )

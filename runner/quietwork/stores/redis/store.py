"""`Store` on Redis and BullMQ."""

import asyncio
import json
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from itertools import product
from typing import Any
from uuid import uuid4

from quietwork.bodies.calls import off_loop
from quietwork.clock import Clock
from quietwork.durations import from_ms, to_ms
from quietwork.errors import StorageError
from quietwork.runs.admission import admit
from quietwork.runs.model import STATES, LogEntry, Run
from quietwork.runs.retention import Retention
from quietwork.runs.store import Claim, Ending, NewRun, Record, Room, RunFilter, given_back
from quietwork.schedules.store import ScheduleChange
from quietwork.stores.base import Listener, Worker
from quietwork.stores.redis.client import Address, Pipelined
from quietwork.stores.redis.presence import Holding, Presence
from quietwork.stores.redis.records import Records, Reply
from quietwork.stores.redis.tickets import Held, Ticket, Tickets, queue_name
from quietwork.stores.redis.values import (
    change_of,
    fields_of,
    in_ms,
    plain_record,
    run_at,
    run_of,
    schedule_of,
)
from quietwork.stores.rows import with_failure

FORMAT = 1


class RedisStore:
    _listener: Listener
    _records: Records
    _presence: Presence

    def __init__(self, url: str, clock: Clock, retention: Retention) -> None:
        self._address, self._clock, self._retention = Address(url), clock, retention
        self._client: Pipelined | None = None
        self._depths: dict[str, int] = {}
        self._schedules: dict[str, str] = {}
        self._holding: dict[tuple[str, int], Holding] = {}

    async def open(self, listener: Listener) -> None:
        self._listener, origin = listener, uuid4().hex[:12]
        client = self._client = await off_loop(lambda: Pipelined(self._address.pool()), self._clock)
        self._tickets = Tickets(self._address, client)
        self._records = Records(
            self._address,
            client,
            self._tickets,
            self._clock,
            origin=origin,
            announce=self._announce,
        )
        self._presence = Presence(
            self._address,
            client,
            self._records,
            self._tickets,
            listener,
            origin=origin,
            holding=self._holding,
            depths=self._depths,
            schedules=self._schedules,
        )
        found, position = (await self._records("open")).value
        if found > FORMAT:
            raise StorageError(
                f"Redis at {self._address.shown} has format {found}, and this Quietwork reads up to"
                f" {FORMAT}. It was left as it is: upgrade Quietwork to open it."
            )
        await self._presence.start(position)

    async def close(self) -> None:
        if (client := self._client) is None:
            return
        self._client = None
        try:
            await self._presence.stop()
            with suppress(StorageError, TimeoutError):  # Their locks lapse, as after a crash.
                async with asyncio.timeout(1):
                    await self.end([(h.claim, given_back()) for h in self._holding.values()])
                    await self._records("leave")
                    await self._records.drain()
        finally:
            self._records.close()
            await client.hang_up()

    def queue_depth(self, task: str) -> int:
        return self._depths.get(task, 0)

    async def add(self, new: NewRun, *, group_limit: int) -> Run:
        keep = self._retention.per_schedule
        reply = await self._records("add", run=fields_of(new), group_limit=group_limit, keep=keep)
        return run_at(reply, *reply.value)

    async def claim(self, room: Room) -> tuple[list[Claim], datetime | None]:
        presence = self._presence
        if not (presence.may_have_stalled or any(map(self.queue_depth, room.lanes))):
            return [], None
        presence.may_have_stalled = False
        with self._records.talking():
            stalled, wanted, due = await self._choose(room)
            if stalled:
                # They hold their places until they are taken. With no room, none is started.
                wanted, room = stalled, replace(room, limits=dict.fromkeys(room.lanes.values(), 0))
            taken = await asyncio.gather(*map(self._tickets.take, wanted))
            claims = await asyncio.gather(*(self._claim(held, room) for held in taken if held))
        if not all(claims) or len(claims) < len(wanted):
            presence.may_have_stalled = True
            self._listener.look_again()
        return [claim for claim in claims if claim], from_ms(due or None)

    async def record(self, claim: Claim, record: Record) -> None:
        await self._records(
            "record", id=claim.run.id, serial=claim.serial, record=plain_record(record)
        )

    async def end(self, endings: Sequence[tuple[Claim, Ending]]) -> None:
        # All are in line before this yields, so that the next claim finds their places free.
        await asyncio.gather(*(self._finish(claim, ending) for claim, ending in endings))
        for claim, _ in endings:
            self._holding.pop((claim.run.id, claim.serial), None)

    async def cancel(
        self, *, run_id: str | None = None, group: str | None = None, task: str | None = None
    ) -> list[Run]:
        dimension = f"run_group:{group}" if group else f"task:{task}" if task else "all"
        cancelled: list[Run] = []
        while True:
            reply = await self._records("cancel", id=run_id, dimension=dimension)
            cancelled += [run_at(reply, place) for place in reply.value]
            if len(reply.value) < 500:
                return cancelled

    async def revive(self, run_id: str, *, group_limit: int) -> Run:
        reply = await self._records("revive", id=run_id, group_limit=group_limit)
        return run_at(reply, *reply.value)

    async def wake(self, run_id: str) -> None:
        await self._records("wake", id=run_id)

    async def release(self, cause: str) -> None:
        await self._records("release", cause=cause)

    async def shorten_delays(self) -> None:
        await self._records("shorten_delays")

    async def correct(self, run_id: str, text: str) -> Run | None:
        reply = await self._records("correct", id=run_id, text=text)
        return run_at(reply, reply.value) if reply.value else None

    async def get(self, run_id: str) -> Run | None:
        reply = await self._records("get", id=run_id)
        return run_at(reply, reply.value) if reply.value else None

    async def find(self, wanted: RunFilter) -> list[Run]:
        given = {"parent": wanted.parent, "run_group": wanted.group, "schedule": wanted.schedule}
        narrow = [f"{name}:{value}" for name, value in given.items() if value is not None]
        reply = await self._records(
            "find",
            dimensions=[*narrow, f"task:{wanted.task}" if wanted.task else "all"],
            narrow=len(narrow),
            labels=list(wanted.labels.items()),
            places=list(product(wanted.states or STATES, range(1 + wanted.include_archived))),
            before=str(wanted.before or 2**53),
            limit=wanted.limit,
        )
        return [run_at(reply, place) for place in reply.value]

    async def read_log(self, run_id: str, offset: int, limit: int) -> list[LogEntry]:
        reply = await self._records("read_log", id=run_id, offset=min(offset, 2**40), limit=limit)
        first, entries = reply.value[0], map(json.loads, reply.value[1])
        return [
            LogEntry(place, from_ms(at), text) for place, (at, text) in enumerate(entries, first)
        ]

    async def read_section(self, run_id: str, name: str) -> str | None:
        text = (await self._records("read_section", id=run_id, name=name)).value
        return None if text is False else str(text)

    async def last_started(self, task: str) -> datetime | None:
        runs = await self.find(
            RunFilter(task=task, states=STATES[1:], include_archived=True, limit=20)
        )
        return max((run.started_at for run in runs if run.started_at), default=None)

    async def change_schedules(self, ids: Sequence[str], change: ScheduleChange) -> None:
        keep = self._retention.per_schedule
        while True:  # Until no other worker has changed them in between.
            states = (await self._records("read_schedules", ids=list(ids))).value
            changes = [
                changed
                for name, (was, busy) in zip(ids, states, strict=True)
                if (changed := change_of(name, was, busy, change))
            ]
            if not changes:
                return
            if (await self._records("change_schedules", changes=changes, keep=keep)).value:
                return

    async def set_paused(self, paused: bool) -> None:
        await self._records("set_paused", paused=paused)

    async def sweep(self) -> datetime | None:
        ages = {
            name: in_ms(getattr(self._retention, name))
            for name in ("archive_after", "delete_after")
        }
        return from_ms((await self._records("sweep", spent=None, **ages)).value or None)

    async def count_delayed(self) -> int:
        return int((await self._records("count_delayed")).value)

    async def workers(self) -> list[Worker]:
        return [
            Worker(
                **{
                    name: worker[name]
                    for name in ("id", "host", "pid", "version", "running", "alive")
                },
                tasks=list(worker["tasks"]),
                heartbeat_at=from_ms(worker["beat"]),
            )
            for worker in (await self._records("workers")).value
        ]

    async def verify(self) -> list[str]:
        try:
            await self._records("open")
        except StorageError as error:
            return [str(error)]
        return []

    def _finish(self, claim: Claim, ending: Ending) -> asyncio.Future[Reply]:
        if holding := self._holding.get((claim.run.id, claim.serial)):
            holding.end_again = partial(self.end, [(claim, ending)])
        now = to_ms(self._clock.now())
        return self._records(
            "finish",
            spent=holding.held if holding else None,
            id=claim.run.id,
            serial=claim.serial,
            state=ending.state,
            cause=ending.cause,
            result=ending.result,
            error=ending.error,
            counts=ending.counts,
            record=ending.record and plain_record(ending.record),
            runtime=in_ms(ending.runtime),
            delay=in_ms(ending.delay),
            failures=ending.error and with_failure(claim.run, now, ending.error),
        )

    async def _choose(self, room: Room) -> tuple[list[str], list[str], int]:
        """The queue of each stalled ticket, that of each to start, and when a run is due."""
        names = {queue_name(t, recovered=r): t for t in room.lanes for r in (False, True)}
        self._tickets.open(names)
        queues = [(task, *self._tickets.keys_of(name)) for name, task in names.items()]
        heads, running, due = (await self._records("peek", queues=queues, free=room.free)).value
        in_lane = Counter[str]()
        for task, count in running.items():
            in_lane[room.lanes[task]] += count
        stalled = [Ticket(*head[:2]).queue for head in heads if head[2]]
        free = {
            lane: min(n, room.limits[lane] - in_lane[lane]) for lane, n in room.free_in_lane.items()
        }
        tickets = [Ticket(*head[:2]) for head in heads]
        chosen = admit((ticket.queued for ticket in tickets), replace(room, free_in_lane=free))
        queue_of = {ticket.queued.number: ticket.queue for ticket in tickets}
        return stalled, [queue_of[number] for number in chosen], due

    async def _claim(self, held: Held, room: Room) -> Claim | None:
        lane = room.lanes[held.ticket.task]
        limit = room.limits.get(lane)
        mates = [task for task, its in room.lanes.items() if its == lane] if limit else []
        self._presence.claiming.add(run_id := held.ticket.run)
        try:
            reply = await self._records(
                "claim", id=run_id, ticket=held.ticket.id, lane=mates, limit=limit
            )
        finally:
            self._presence.claiming.discard(run_id)
        if not reply.value:
            await self._tickets.finish(held)
            return None
        fields = json.loads(reply.texts[reply.value[0]])
        corrections = list(reply.value[1])
        claim = Claim(
            run_of(fields),
            fields["claims"],
            fields["arguments"],
            fields.get("settings"),
            corrections,
        )
        self._holding[claim.run.id, claim.serial] = Holding(claim, held, len(corrections))
        return claim

    def _announce(self, out: dict[str, Any], texts: list[str]) -> None:
        listener = self._listener
        self._depths.update(out["depths"])
        for kind, subject, *more in out["events"]:
            if kind == "paused":
                listener.pause_changed(subject)
            elif kind == "corrections":
                self._presence.hand_over(subject, list(more[0]))
            elif kind == "elsewhere":
                listener.run_changed_elsewhere(run_of(json.loads(texts[subject])))
            elif kind != "schedule":
                listener.run_changed(run_of(json.loads(texts[subject])), new=kind == "new")
            elif self._schedules.pop(subject, False) != (text := more[0]):
                listener.schedule_changed(subject, schedule_of(text))
            if kind == "schedule" and more[0]:
                self._schedules[subject] = more[0]
        if out["issue"]:
            listener.look_again()

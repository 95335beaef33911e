"""The implementation of `Store` on Redis and BullMQ."""

import asyncio
import json
import os
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from itertools import product
from typing import Any, Literal, TypeVar
from uuid import uuid4

from quietwork.calling.calls import run_in_thread
from quietwork.clock import Clock
from quietwork.durations import MILLISECOND, from_ms, to_ms
from quietwork.errors import StorageError
from quietwork.runs import transitions
from quietwork.runs.admission import Capacity, admit
from quietwork.runs.claims import (
    Claim,
    Claimed,
    Ending,
    StepList,
    StepWrite,
    StoredStep,
    Written,
    counts_of,
    requeued,
)
from quietwork.runs.model import STATES, LogEntry, Run, RunFilter
from quietwork.runs.retention import Retention
from quietwork.runs.rows import Row, run_of
from quietwork.stores.base import Listener, Store, Worker
from quietwork.stores.redis.bullmq_tickets import LockedTicket, Ticket, Tickets, queue_name
from quietwork.stores.redis.client import Address, PipelinedRedis
from quietwork.stores.redis.heartbeat import ActiveClaim, Heartbeat
from quietwork.stores.redis.records import REDIS_ERRORS, Records
from quietwork.stores.redis.transaction import BLANK_RECORD, Transaction, schedule_of

T = TypeVar("T")

FORMAT = 4

_OPEN_HERE: set[str] = set()


def _has_exited(owner: str) -> bool:
    """Whether the runner on this machine that owns some reminders ("PID-ID") has exited."""
    import psutil

    pid = int(owner.partition("-")[0])
    return owner not in _OPEN_HERE if pid == os.getpid() else not psutil.pid_exists(pid)


class RedisStore(Store):
    """A store that several runners share. See the package's docstring for the design."""

    updates_in_batches = True
    _listener: Listener
    _records: Records
    _heartbeat: Heartbeat

    def __init__(self, url: str, clock: Clock, retention: Retention) -> None:
        self._address, self._clock, self._retention = Address(url), clock, retention
        self._client: PipelinedRedis | None = None
        # By task, its queued runs. By "KIND\0TASK", its runs that are blocked in that way.
        self._depths: dict[str, int] = {}
        self._schedules: dict[str, str] = {}
        self._active: dict[tuple[str, int], ActiveClaim] = {}
        # The last known rows of the claimed runs, which transactions use as their guess.
        self._claimed_rows: dict[str, Row] = {}

    async def reason_not_to_launch(self) -> Literal["no_store", "app_open"] | None:
        address = self._address
        client = await run_in_thread(lambda: PipelinedRedis(address.pool()), self._clock)
        try:
            exists, workers, (now, _) = await asyncio.gather(
                client.execute_command("EXISTS", f"{address.records_prefix}format"),
                client.execute_command("HVALS", f"{address.records_prefix}workers"),
                client.execute_command("TIME"),
            )
        except REDIS_ERRORS as error:
            raise address.failure(error) from None
        finally:
            await client.disconnect()
        if any(1000 * int(now) - it["beat"] < it["dead_after"] for it in map(json.loads, workers)):
            return "app_open"
        return None if exists else "no_store"

    async def open(self, listener: Listener) -> None:
        self._listener, origin = listener, uuid4().hex[:12]
        for remembered in (self._depths, self._schedules, self._active, self._claimed_rows):
            remembered.clear()
        client = self._client = await run_in_thread(
            lambda: PipelinedRedis(self._address.pool()), self._clock
        )
        self._tickets = Tickets(self._address, client)
        self._records = Records(
            self._address,
            client,
            self._tickets,
            self._clock,
            origin=origin,
            runs_per_schedule=self._retention.per_schedule,
            announce=self._announce,
            hooked=listener.hooked_states,
        )
        self._heartbeat = Heartbeat(
            self._address,
            client,
            self._records,
            self._tickets,
            listener,
            origin=origin,
            active_claims=self._active,
            depths=self._depths,
            schedules=self._schedules,
        )
        found, position = (await self._records("open")).value
        if found > FORMAT:
            raise StorageError(
                f"Redis at {self._address.display_name} has format {found}, and this Quietwork"
                f" reads up to {FORMAT}. It was left as it is: upgrade Quietwork to open it."
            )
        self.pending_reminders = set()
        if not listener.client_only:
            _OPEN_HERE.add(self._records.owner)
            owners = (await self._records("reminder_owners")).value
            if gone := await run_in_thread(lambda: [*filter(_has_exited, owners)], self._clock):
                self.pending_reminders = {
                    *(await self._records("adopt_reminders", owners=gone)).value
                }
        await self._heartbeat.start(position)

    async def close(self) -> None:
        if (client := self._client) is None:
            return
        self._client = None
        try:
            await self._heartbeat.stop()
            # On failure the locks expire, as after a crash.
            with suppress(StorageError, TimeoutError):
                async with asyncio.timeout(1):
                    await self.end([(h.claim, requeued()) for h in self._active.values()])
                    await self._records("leave")
                    await self._records.drain()
        finally:
            _OPEN_HERE.discard(self._records.owner)
            self._records.close()
            await client.disconnect()

    def queue_depths(self) -> dict[str, int]:
        return {task: depth for task, depth in dict(self._depths).items() if "\0" not in task}

    def blocked_counts(self) -> Mapping[tuple[str, str], int]:
        counts = ((name.partition("\0"), count) for name, count in dict(self._depths).items())
        return {(kind, task): count for (kind, _, task), count in counts if task and count}

    async def transact(self, rule: Callable[[Transaction[T]], T]) -> T:
        return await self._transact(rule, self._claimed_rows)

    def add_step(self, write: StepWrite, group_limit: int, then: Written) -> None:
        written = self._transact(
            lambda tx: transitions.add_step(tx, write, group_limit), self._claimed_rows
        )
        written.add_done_callback(lambda done: then(write, done.exception() or done.result()))

    async def claim(self, room: Capacity) -> Claimed:
        heartbeat = self._heartbeat
        has_work = any(self._depths.get(t) or self._depths.get(f"waiting\0{t}") for t in room.lanes)
        if not (heartbeat.may_have_stalled or has_work):
            return Claimed([], None, {})
        heartbeat.may_have_stalled = False
        with self._records.direct_access():
            stalled, wanted, due, spent = await self._choose(room)
            if stalled:
                # Stalled runs count toward concurrency until their tickets are taken. Take those
                # with limits of zero, so that none of them starts yet.
                wanted, room = stalled, replace(room, limits=dict.fromkeys(room.lanes.values(), 0))
            taken = await asyncio.gather(*map(self._tickets.take, wanted))
            claims = await asyncio.gather(
                *(self._claim(locked, room) for locked in taken if locked)
            )
        if not all(claims) or len(claims) < len(wanted):
            heartbeat.may_have_stalled = True
            self._listener.check_queue()
        return Claimed([claim for claim in claims if claim], from_ms(due or None), spent)

    async def end(self, endings: Sequence[tuple[Claim, Ending]]) -> None:
        # All endings are queued before the next claim, which therefore sees their capacity as free.
        await asyncio.gather(*(self._finish(claim, ending) for claim, ending in endings))
        for claim, _ in endings:
            self._active.pop((claim.run.id, claim.serial), None)
            self._claimed_rows.pop(claim.run.id, None)

    async def shorten_delays(self) -> None:
        await self._records("shorten_delays")

    async def get(self, run_id: str) -> Run | None:
        reply = await self._records("get", id=run_id)
        return None if reply.value is False else run_of(reply.rows[reply.value])

    async def find(self, wanted: RunFilter) -> list[Run]:
        given = {"parent": wanted.parent, "run_group": wanted.group, "schedule": wanted.schedule}
        narrow = [f"{name}:{value}" for name, value in given.items() if value is not None]
        reply = await self._records(
            "find",
            dimensions=[*narrow, f"task:{wanted.task}" if wanted.task else "all"],
            narrow=len(narrow),
            labels=list(wanted.labels.items()),
            partitions=list(product(wanted.states or STATES, range(1 + wanted.include_archived))),
            before=str(wanted.before or 2**53),
            limit=wanted.limit,
        )
        return [run_of(reply.rows[index]) for index in reply.value]

    async def read_log(self, run_id: str, offset: int, limit: int) -> list[LogEntry]:
        reply = await self._records("read_log", id=run_id, offset=min(offset, 2**40), limit=limit)
        first, entries = reply.value[0], map(json.loads, reply.value[1])
        return [
            LogEntry(index, from_ms(at), text) for index, (at, text) in enumerate(entries, first)
        ]

    async def read_steps(
        self, run_id: str, offset: int, limit: int, which: StepList = "steps"
    ) -> list[StoredStep]:
        page = {"list": which, "offset": min(offset, 2**40)}
        reply = await self._records("read_steps", id=run_id, limit=limit, **page)
        return [StoredStep(*json.loads(text)) for text in reply.value]

    async def read_section(self, run_id: str, name: str) -> str | None:
        text = (await self._records("read_section", id=run_id, name=name)).value
        return None if text is False else str(text)

    async def last_started(self, task: str) -> datetime | None:
        runs = await self.find(
            RunFilter(task=task, states=STATES[1:], include_archived=True, limit=20)
        )
        return max((run.started_at for run in runs if run.started_at), default=None)

    async def set_paused(self, paused: bool) -> None:
        await self._records("set_paused", paused=paused)

    async def set_switch(self, name: str, value: int | None) -> None:
        await self._records("set_switch", name=name, value=value)

    async def add_reminder(self, name: str) -> None:
        await self._records("remind", name=name)

    async def clear_reminders(self, names: Collection[str]) -> None:
        await self._records("clear_reminders", names=list(names))

    async def latest_end(self, before: datetime) -> datetime | None:
        return from_ms((await self._records("latest_end", now=to_ms(before))).value or None)

    async def sweep(self, now: datetime) -> datetime | None:
        ages = {name: getattr(self._retention, name) for name in ("archive_after", "delete_after")}
        in_ms = {name: age // MILLISECOND for name, age in ages.items() if age is not None}
        return from_ms((await self._records("sweep", now=to_ms(now), **in_ms)).value or None)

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

    def _transact(
        self,
        rule: Callable[[Transaction[T]], T],
        runs: Mapping[str, Row],
        used_ticket: LockedTicket | None = None,
    ) -> asyncio.Future[T]:
        now = to_ms(self._clock.now())
        return self._records.send(Transaction(rule, now, runs, self._schedules), used_ticket)

    def _finish(self, claim: Claim, ending: Ending) -> asyncio.Future[None]:
        def end_once(tx: Transaction[None]) -> None:
            """Apply the ending unless it was applied before: it is resent if its reply was lost."""
            row = tx.get(claim.run.id)
            if row and row["claims"] == claim.serial != row["finished_claim"]:
                transitions.end(tx, claim.run.id, claim.serial, ending)
                tx.amend(finished_claim=claim.serial)

        if active := self._active.get((claim.run.id, claim.serial)):
            active.resend_ending = partial(self.end, [(claim, ending)])
        return self._transact(end_once, self._claimed_rows, active.locked if active else None)

    async def _choose(
        self, room: Capacity
    ) -> tuple[list[str], list[str], int, dict[str, datetime]]:
        """Decide which tickets to take.

        Return the queue of each stalled ticket, the queue of each ticket to start, the next due
        time, and when each rate-limited task may start again.
        """
        names = {queue_name(t, recovered=r): t for t in room.lanes for r in (False, True)}
        self._tickets.open(names)
        queues = [(task, *self._tickets.keys_of(name)) for name, task in names.items()]
        windows = {t: (r.window(room.free).start, r.starts - 1) for t, r in room.rates.items()}
        peeked = await self._records("peek", queues=queues, free=room.free, windows=windows)
        heads, running, due, starts = peeked.value
        in_lane = Counter[str]()
        for task, count in running.items():
            in_lane[room.lanes[task]] += count
        stalled = [Ticket(*head[:2]).queue for head in heads if head[2]]
        free = {
            lane: min(n, room.limits[lane] - in_lane[lane]) if lane in room.limits else n
            for lane, n in room.free_in_lane.items()
        }
        tickets = [Ticket(*head[:2]) for head in heads]
        chosen, spent = admit(
            (ticket.queued for ticket in tickets),
            replace(room, free_in_lane=free),
            to_ms(self._clock.now()),
            {task: list(map(int, times)) for task, times in starts.items()},
        )
        queue_of = {ticket.queued.number: ticket.queue for ticket in tickets}
        until = {task: from_ms(at) for task, at in spent.items()}
        return stalled, [queue_of[number] for number in chosen], due, until

    async def _claim(self, locked: LockedTicket, room: Capacity) -> Claim | None:
        ticket = locked.ticket
        limit = room.limits.get(lane := room.lanes[ticket.task])
        rate = room.rates.get(ticket.task)

        def start(tx: Transaction[Row | None]) -> Row | None:
            if (row := tx.get(ticket.run)) is None or row["ticket"] != ticket.id:
                return None
            lane_tasks = (f"task:{task}" for task, its in room.lanes.items() if its == lane)
            if row["state"] == "running":  # BullMQ handed the ticket out again: its holder is dead.
                transitions.crash(tx, row)
            elif (
                (row["due"] or 0) > tx.now
                or (limit is not None and tx.has_runs(limit, ["running"], list(lane_tasks)))
                or (rate is not None and tx.is_rate_limited(ticket.task, rate))
            ):
                tx.update(row, {"due": row["due"]}, quietly=True)  # Issues a new ticket.
            else:
                return transitions.start(tx, row, rate)
            return None

        expected_row = BLANK_RECORD | {"id": ticket.run, "state": "queued", "ticket": ticket.id}
        expected_row["task"] = ticket.task
        self._heartbeat.claiming.add(ticket.run)
        try:
            row = await self._transact(start, {ticket.run: expected_row})
        finally:
            self._heartbeat.claiming.discard(ticket.run)
        if row is None:
            await self._tickets.finish(locked)
            return None
        texts, self._claimed_rows[ticket.run] = row["corrections"], row
        given = row["arguments"], row["settings"], texts
        claim = Claim(run_of(row), row["claims"], *given, *counts_of(row))
        self._active[ticket.run, claim.serial] = ActiveClaim(claim, locked, len(texts))
        return claim

    def _announce(self, out: dict[str, Any], rows: list[Row]) -> None:
        self._claimed_rows |= {row["id"]: row for row in rows if row["id"] in self._claimed_rows}
        listener = self._listener
        self._depths.update(out["depths"])
        for kind, subject, *more in out["events"]:
            if kind == "paused":
                listener.pause_changed(subject)
                listener.switches_changed(dict(more[0]))
            elif kind == "corrections":
                self._heartbeat.deliver_corrections(subject, list(more[0]))
            elif kind == "elsewhere":
                listener.run_changed_elsewhere(run_of(rows[subject]))
            elif kind != "schedule":
                listener.run_committed(run := run_of(rows[subject]))
                listener.run_changed(run, new=kind == "new")
            elif self._schedules.pop(subject, False) != (text := more[0]):
                listener.schedule_changed(subject, schedule_of(text))
            if kind == "schedule" and more[0]:
                self._schedules[subject] = more[0]
        if out["issue"]:
            listener.check_queue()

"""Calling `records.lua`. Pending operations are sent as one batch, and answered in order."""

import asyncio
import json
import os
import socket
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, NamedTuple

from pydantic_core import from_json, to_json
from redis import RedisError

from quietwork.clock import Clock
from quietwork.durations import to_ms
from quietwork.errors import NotRunning
from quietwork.reminders import hooks_reminder
from quietwork.runs.claims import MAX_LOG_ENTRIES
from quietwork.runs.model import FOLLOWS, STATES
from quietwork.runs.rows import Row
from quietwork.runs.store import UPDATE_BATCH
from quietwork.stores.redis.bullmq_tickets import LockedTicket, Ticket, Tickets
from quietwork.stores.redis.client import Address, PipelinedRedis
from quietwork.stores.redis.transaction import Transaction, row_of

MAX_BATCH_SIZE = 200
REDIS_ERRORS = (RedisError, OSError)

_SCRIPT = files(__package__).joinpath("records.lua").read_text(encoding="utf-8")


class Reply(NamedTuple):
    """The result of one operation."""

    value: Any
    rows: list[Row]
    """The runs to which `value` refers by index."""


class _PendingOperation(NamedTuple):
    """An operation that has not been applied yet, and the future for its reply."""

    operation: dict[str, Any] | Transaction[Any]
    reply: asyncio.Future[Any]
    used_ticket: LockedTicket | None


@dataclass(slots=True)
class _TrackedWork:
    """Tells a manual clock that an exchange with Redis is in progress."""

    finished: bool = False
    is_waiting: bool = False


class Records:
    """Sends operations to the Lua script, and passes the resulting tickets on to BullMQ."""

    def __init__(
        self,
        address: Address,
        client: PipelinedRedis,
        tickets: Tickets,
        clock: Clock,
        *,
        origin: str,
        runs_per_schedule: int,
        announce: Callable[[dict[str, Any], list[Row]], None],
        hooked: Callable[[], Collection[str]],
    ) -> None:
        self._address, self._tickets, self._clock = address, tickets, clock
        self.prefix, self._announce = address.records_prefix, announce
        limits = {
            "per_schedule": runs_per_schedule,
            "log_entries": MAX_LOG_ENTRIES,
            "many": UPDATE_BATCH,
        }
        self.owner, self._hooked = f"{os.getpid()}-{origin}", hooked
        constants = {"states": STATES, "follows": FOLLOWS, "hooks": hooks_reminder("")}
        constants |= {"machine": socket.gethostname(), "owner": self.owner}
        self._arguments = (self.prefix, origin, json.dumps(limits | constants))
        self._script = client.register_script(_SCRIPT)
        self._waiting: list[_PendingOperation] = []
        self._sending: asyncio.Task[None] | None = None
        self._closed = False
        self.needs_refresh = False
        """Set when a call fails, as it may have made a change that was never announced."""

    def __call__(self, op: str, **arguments: Any) -> asyncio.Future[Reply]:
        given = {name: value for name, value in arguments.items() if value is not None}
        return self.send({"op": op, "now": to_ms(self._clock.now()), **given})

    def send(
        self, operation: dict[str, Any] | Transaction[Any], used_ticket: LockedTicket | None = None
    ) -> asyncio.Future[Any]:
        """Queue an operation. Once it is applied, `used_ticket` is completed in BullMQ."""
        if self._closed:
            raise NotRunning("the runner has shut down")
        reply: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        reply.add_done_callback(lambda done: done.cancelled() or done.exception())
        self._waiting.append(_PendingOperation(operation, reply, used_ticket))
        if self._sending is None:
            self._clock.track(work := _TrackedWork(), may_hang=False)
            self._sending = asyncio.create_task(self._send_all(work))
        return reply

    @contextmanager
    def direct_access(self) -> Iterator[None]:
        """Wrap an exchange with Redis that bypasses the script: track it and translate errors."""
        self._clock.track(work := _TrackedWork(), may_hang=False)
        try:
            yield
        except REDIS_ERRORS as error:
            raise self._address.failure(error) from None
        finally:
            work.finished = True

    async def drain(self) -> None:
        if self._sending is not None:
            await asyncio.wait([self._sending])

    def close(self) -> None:
        self._closed = True
        if self._sending is not None:
            self._sending.cancel()

    async def _send_all(self, work: _TrackedWork) -> None:
        batch: list[_PendingOperation] = []
        failure: Exception = NotRunning("the runner has shut down")
        try:
            size = MAX_BATCH_SIZE
            while self._waiting:
                batch, self._waiting = self._waiting[:size], self._waiting[size:]
                done = await self._send(batch)
                self._waiting[:0] = batch[done:]
                # Shrink the batch after a wrong guess, so that the operations behind it are not
                # recomputed again and again.
                size = min(MAX_BATCH_SIZE, 2 * (size if done == len(batch) else done + 2))
                await asyncio.sleep(0)  # Let the callers that were answered add more operations.
        except Exception as error:
            # Fail every pending operation, or each batch would wait for its own timeout.
            self.needs_refresh, failure = True, self._address.failure(error)
        finally:
            left, self._waiting, self._sending = batch + self._waiting, [], None
            work.finished = True
            for _, reply, _ in left:
                if not reply.done():
                    reply.set_exception(failure)

    async def _send(self, batch: list[_PendingOperation]) -> int:
        """Send a batch, and return how many operations were applied.

        A transaction with a wrong guess stops those after it, so that their order is kept.
        """
        predicted: dict[str, Row] = {}
        operations = [op if isinstance(op, dict) else op.decide(predicted) for op, _, _ in batch]
        texts = await self._script(args=[*self._arguments, to_json(operations), *self._hooked()])
        out, rows = from_json(texts[0]), list(map(row_of, texts[1:]))
        for row in rows:
            if row["arguments"] == "null":
                known = out["arguments"].get(row["id"]) if out["arguments"] else None
                row["arguments"] = known or predicted[row["id"]]["arguments"]
        results = list(zip(batch, out["results"], strict=True))
        with suppress(*REDIS_ERRORS):  # The outbox and lock expiry recover from a failure here.
            await self._sync_tickets(
                out, [w.used_ticket for w, r in results if w.used_ticket and "value" in r]
            )
        self._announce(out, rows)
        for (operation, reply, _), result in results:
            if "answers" in result:
                if isinstance(operation, Transaction) and result["answers"]:
                    operation.learn(result["answers"], rows)
            elif reply.done():
                continue
            elif "failure" in result:
                reply.set_exception(self._address.failure(RuntimeError(result["failure"])))
            elif isinstance(operation, dict):
                reply.set_result(Reply(result["value"], rows))
            else:
                try:
                    reply.set_result(operation.outcome(result["value"], rows))
                except Exception as error:
                    reply.set_exception(error)
        return sum("answers" not in result for _, result in results)

    async def _sync_tickets(self, out: dict[str, Any], used_ticket: list[LockedTicket]) -> None:
        tickets = self._tickets
        issue, withdraw = ([Ticket(*t) for t in out[verb]] for verb in ("issue", "withdraw"))
        tickets.open(ticket.queue for ticket in (*issue, *withdraw))
        await asyncio.gather(*map(tickets.issue, issue), *map(tickets.finish, used_ticket))
        await asyncio.gather(*map(tickets.withdraw, withdraw))  # Some were issued just now.
        if issue:
            self("issued", tickets=[ticket.id for ticket in issue])

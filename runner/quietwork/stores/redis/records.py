"""Calls to `records.lua`. Operations that wait together share one, and are answered in order."""

import asyncio
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, NamedTuple

from redis import RedisError

from quietwork.clock import Clock
from quietwork.durations import to_ms
from quietwork.errors import NotRunning
from quietwork.runs import store
from quietwork.schedules.store import MOST_SCHEDULES
from quietwork.stores.redis.client import Address, Pipelined
from quietwork.stores.redis.tickets import Held, Ticket, Tickets
from quietwork.stores.wording import CRASHED, CRASHED_FOR_GOOD, refusal

MOST_IN_A_CALL = 200
FAILURES = (RedisError, OSError)

_SCRIPT = files(__package__).joinpath("records.lua").read_text(encoding="utf-8")
_CONSTANTS = json.dumps(
    {
        "most_queued": store.MOST_QUEUED,
        "most_schedules": MOST_SCHEDULES,
        "most_log_entries": store.MOST_LOG_ENTRIES,
        "most_failures": store.MOST_FAILURES,
        "most_corrections": store.MOST_CORRECTIONS,
        "fatal_crashes": store.FATAL_CRASHES,
        "crashed": CRASHED,
        "crashed_for_good": CRASHED_FOR_GOOD,
        "dead_kept": 86_400_000,
    }
)


class Reply(NamedTuple):
    value: Any
    texts: list[str]
    """The runs that the value names by their place."""


@dataclass(slots=True)
class _Work:
    finished: bool = False
    parked: bool = False


class Records:
    def __init__(
        self,
        address: Address,
        client: Pipelined,
        tickets: Tickets,
        clock: Clock,
        *,
        origin: str,
        announce: Callable[[dict[str, Any], list[str]], None],
    ) -> None:
        self._address, self._tickets, self._clock, self._announce = (
            address,
            tickets,
            clock,
            announce,
        )
        self.prefix = f"{address.namespace}.records:"
        self._arguments, self._script = (
            (self.prefix, origin, _CONSTANTS),
            client.register_script(_SCRIPT),
        )
        self._waiting: list[tuple[dict[str, Any], asyncio.Future[Reply], Held | None]] = []
        self._sending: asyncio.Task[None] | None = None
        self._closed = False
        self.unsure = False
        """A call has failed, so it may have changed something that was never announced."""

    def __call__(
        self, op: str, *, spent: Held | None = None, **arguments: Any
    ) -> asyncio.Future[Reply]:
        """A ticket that is `spent` goes back to BullMQ once the operation has been applied."""
        if self._closed:
            raise NotRunning("the runner has shut down")
        reply: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        reply.add_done_callback(lambda done: done.cancelled() or done.exception())
        given = {name: value for name, value in arguments.items() if value is not None}
        self._waiting.append(({"op": op, "now": to_ms(self._clock.now()), **given}, reply, spent))
        if self._sending is None:
            self._clock.track(work := _Work(), may_hang=False)
            self._sending = asyncio.create_task(self._send_all(work))
        return reply

    @contextmanager
    def talking(self) -> Iterator[None]:
        """Around any other exchange with Redis."""
        self._clock.track(work := _Work(), may_hang=False)
        try:
            yield
        except FAILURES as error:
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

    async def _send_all(self, work: _Work) -> None:
        batch: list[tuple[dict[str, Any], asyncio.Future[Reply], Held | None]] = []
        failure: Exception = NotRunning("the runner has shut down")
        try:
            while self._waiting:
                batch, self._waiting = (
                    self._waiting[:MOST_IN_A_CALL],
                    self._waiting[MOST_IN_A_CALL:],
                )
                await self._send(batch)
                await asyncio.sleep(0)  # Those who were answered may have more to ask.
        except Exception as error:
            # All that wait fail with it, or each batch would wait out a timeout of its own.
            self.unsure, failure = True, self._address.failure(error)
        finally:
            left, self._waiting, self._sending = batch + self._waiting, [], None
            work.finished = True
            for _, reply, _ in left:
                if not reply.done():
                    reply.set_exception(failure)

    async def _send(
        self, batch: list[tuple[dict[str, Any], asyncio.Future[Reply], Held | None]]
    ) -> None:
        operations = json.dumps([operation for operation, _, _ in batch], ensure_ascii=False)
        texts = await self._script(args=[*self._arguments, operations])
        out = json.loads(texts[0])
        applied = [
            held
            for (*_, held), r in zip(batch, out["results"], strict=True)
            if held and "value" in r
        ]
        with suppress(*FAILURES):  # The outbox and BullMQ's locks make up for it later.
            await self._follow_up(out, applied)
        self._announce(out, texts)
        for (_, reply, _), result in zip(batch, out["results"], strict=True):
            if reply.done():
                continue
            if "value" in result:
                reply.set_result(Reply(result["value"], texts))
            elif "refusal" in result:
                reply.set_exception(refusal(*result["refusal"]))
            else:
                reply.set_exception(self._address.failure(RuntimeError(result["failure"])))

    async def _follow_up(self, out: dict[str, Any], spent: list[Held]) -> None:
        tickets = self._tickets
        issue, withdraw = ([Ticket(*t) for t in out[verb]] for verb in ("issue", "withdraw"))
        tickets.open(ticket.queue for ticket in (*issue, *withdraw))
        await asyncio.gather(*map(tickets.issue, issue), *map(tickets.finish, spent))
        await asyncio.gather(*map(tickets.withdraw, withdraw))  # Some were issued just now.
        if issue:
            self("issued", tickets=[ticket.id for ticket in issue])

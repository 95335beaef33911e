"""Waiting for the runs whose results a task function has asked for."""

import asyncio
import json
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from quietwork.errors import NotRunning, QuietworkError
from quietwork.runs.model import Run, fast_replace
from quietwork.runs.replay.call_matching import JournalCall
from quietwork.runs.replay.messages import Reply
from quietwork.runs.replay.writer import RunAccess
from quietwork.runs.storage_retry import StorageRetry


class ChildResults:
    def __init__(
        self, runs: RunAccess, retry_storage: StorageRetry, act_as_function: Callable[[], None]
    ) -> None:
        self._runs, self._retry_storage, self._in_its_name = runs, retry_storage, act_as_function
        self.waiting: set[JournalCall] = set()
        self.unread: set[JournalCall] = set()
        """The calls in `waiting` whose run has not been read from the store yet."""

    def wait(
        self, call: JournalCall, on_end: Callable[[Reply, str], None], advance: Callable[[], None]
    ) -> None:
        """`on_end` gets the reply, and what to store of it."""

        async def wait() -> None:
            run_id, number = call.request.name, call.request.number
            try:
                if not (run := await self._read(run_id)).finished:
                    self.unread.discard(call)
                    advance()
                    self._in_its_name()
                    run = await self._runs.outcome(run_id, call.request.payload)
                reply, text = Reply(number, "result", run), _ending_of(run)
            except NotRunning:
                return
            except (QuietworkError, TimeoutError) as refusal:
                reply, text = Reply(number, "refusal", refusal), "null"
            self.drop(call)
            on_end(reply, text)
            advance()

        self.waiting.add(call)
        self.unread.add(call)
        self._start(call, wait())

    def replay(self, call: JournalCall, stored: str, advance: Callable[[], None]) -> None:
        """Reply with the run as the function first saw it, even if it was retried since."""

        async def replay() -> None:
            number = call.request.number
            try:
                run = fast_replace(await self._read(call.request.name), **json.loads(stored))
                call.reply = Reply(number, "result", run)
            except QuietworkError as refusal:
                call.reply = Reply(number, "refusal", refusal)
            call.pending = None
            advance()

        self._start(call, replay())

    def drop(self, call: JournalCall) -> None:
        if call in self.waiting and call.pending is asyncio.current_task():
            call.pending = None
        self.waiting.discard(call)
        self.unread.discard(call)

    async def _read(self, run_id: str) -> Run:
        return await self._retry_storage(partial(self._runs.get, run_id))

    def _start(self, call: JournalCall, work: Coroutine[Any, Any, None]) -> None:
        call.pending = asyncio.create_task(work)


def _ending_of(run: Run) -> str:
    if run.state == "completed":  # That is final.
        return "{}"
    return json.dumps({"state": run.state, "cause": run.cause, "error": run.error})

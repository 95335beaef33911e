"""`connect`. Each call goes to the app over IPC if the app is open, and otherwise to the file."""

import asyncio
import inspect
import json
import os
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Mapping
from contextlib import aclosing, asynccontextmanager, closing, suppress
from functools import partial
from typing import Any, cast

from quietwork.calling.calls import run_in_thread
from quietwork.checks import check_name, to_json
from quietwork.clock import Clock, SystemClock
from quietwork.connecting import messages
from quietwork.connecting.direct_client import Client, DirectClient, open_directly
from quietwork.durations import Duration, parse_duration
from quietwork.errors import AlreadyOpen, InvalidInput, NotFound, NotRunning
from quietwork.runs.api import Runs
from quietwork.runs.model import Run, fast_replace, new_id
from quietwork.runs.retention import Retention
from quietwork.runs.submission import check_labels
from quietwork.schedules.api import Schedules
from quietwork.stores import is_shared, store_at
from quietwork.stores.database.owner_lock import OwnerLock
from quietwork.task_controls import TaskControls
from quietwork.values.arguments import read_arguments, text_with_originals

# Real seconds to wait for an app that is opening, closing or busy.
RESPONSE_TIMEOUT = 15.0
# Real seconds. While the app is closed, `watch` polls the file for changes. It rereads the run
# after a change, or after `MAX_POLL_WAIT` without one.
POLL_INTERVAL = 0.1
MAX_POLL_WAIT = 5.0
MAX_CONCURRENT_CALLS = 50

# Calls that are not repeated if the app dies before it answers, as it may have performed them.
_NOT_IDEMPOTENT = (
    "runs.correct",
    "runs.retry",
    "runs.send",
    "schedules.create",
    "schedules.run_now",
)

# Calls that may come before the app has ever been opened, and so create its store.
_CREATE_THE_STORE = ("runs.submit", "schedules.create", "tasks.pause")

_OTHER_RELEASE = "{} is open in an app with another release of Quietwork. Close that app first."

_Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


@asynccontextmanager
async def connect(
    store: str | os.PathLike[str], *, clock: Clock | None = None
) -> AsyncIterator[Client]:
    """Access a store's `runs` and `schedules`, whether or not its app is open.

    No task function is executed in this process.
    """
    clock = clock or SystemClock()
    if is_shared(store):
        async with open_directly(store, clock) as client:
            yield client
        return
    if (owner_lock := store_at(store, clock, Retention(), client_only=True).owner_lock) is None:
        raise InvalidInput("store: an in-memory store cannot be reached from outside its runner")
    dispatcher = _Dispatcher(owner_lock, clock)
    try:
        yield Client(
            cast("Runs", _RunsProxy(dispatcher, "runs", Runs)),
            cast("Schedules", _Proxy(dispatcher, "schedules", Schedules)),
            cast("TaskControls", _Proxy(dispatcher, "tasks", TaskControls)),
        )
    finally:
        await dispatcher.close()


class _Dispatcher:
    """Sends each call to the app that has the file open, or else performs it on the file."""

    def __init__(self, owner_lock: OwnerLock, clock: Clock) -> None:
        self._owner_lock, self.clock = owner_lock, clock
        self.direct, self._closed = DirectClient(owner_lock.file, clock), False
        self._call_limit = asyncio.Semaphore(MAX_CONCURRENT_CALLS)

    async def close(self) -> None:
        self._closed = True
        await self.direct.drain()

    async def call(self, method: str, arguments: dict[str, Any], returns: Any) -> Any:
        async with self._call_limit:
            deadline, owner_info = time.monotonic() + RESPONSE_TIMEOUT, None
            file = self._owner_lock.file
            while True:
                if streams := await self.send_to_app(method, arguments):
                    with closing(streams[1]), suppress(OSError, EOFError, NotRunning):
                        return messages.value_of(await messages.receive(streams[0]), returns)
                    if method in _NOT_IDEMPOTENT:
                        raise NotRunning(
                            "the app closed before it answered. The call may have taken effect."
                        )
                if method not in _CREATE_THE_STORE and not await run_in_thread(file.exists):
                    raise NotFound(f"there is no store at {file}. Open its app once, to make it.")
                with suppress(AlreadyOpen):
                    return await self.direct.call(method, arguments)
                previous = owner_info
                owner_info = await run_in_thread(self._owner_lock.read_owner_file)
                if owner_info != previous:  # The lock has a new owner, so restart the timeout.
                    deadline = time.monotonic() + RESPONSE_TIMEOUT
                elif time.monotonic() > deadline:
                    raise AlreadyOpen(f"{file} is open in an app that does not answer. Restart it.")
                await asyncio.sleep(0.01)

    async def send_to_app(self, method: str, arguments: dict[str, Any]) -> _Streams | None:
        """Send the call and return the streams for its reply, or None if no app accepted it."""
        if self._closed:
            raise NotRunning("the connection is closed")
        call, writer = messages.call_frame(method, arguments), None
        owner_info = await run_in_thread(self._owner_lock.read_owner_file)
        try:
            with suppress(KeyError, OSError, EOFError):
                # The call has not been sent yet, so it is safe to try again.
                async with asyncio.timeout(RESPONSE_TIMEOUT / 5):
                    if isinstance(address := owner_info["address"], str):
                        reader, writer = await asyncio.open_unix_connection(address)
                    else:
                        reader, writer = await asyncio.open_connection("127.0.0.1", address)
                    writer.write(owner_info["key"].encode())
                    if (
                        await reader.readexactly(messages.SECRET_LENGTH)
                        == owner_info["answer"].encode()
                    ):
                        if owner_info.get("protocol") != messages.PROTOCOL:
                            raise AlreadyOpen(_OTHER_RELEASE.format(self._owner_lock.file))
                        writer.write(call)
                        streams, writer = (reader, writer), None
                        return streams
        finally:
            if writer is not None:
                writer.close()
        return None

    async def snapshot(self) -> object:
        """Return a value that changes when the app opens or anything writes to the file."""

        def snapshot() -> object:
            with suppress(OSError):
                return self._owner_lock.read_owner_file(), self._owner_lock.file.stat().st_mtime_ns
            return None

        return await run_in_thread(snapshot)

    async def wait_for_change(self, seen: object) -> None:
        for _ in range(round(MAX_POLL_WAIT / POLL_INTERVAL)):
            await asyncio.sleep(POLL_INTERVAL)
            if self._closed or await self.snapshot() != seen:
                return


class _Proxy:
    """Has the public methods of `api_class`, and forwards each call to the dispatcher."""

    def __init__(self, dispatcher: _Dispatcher, api_name: str, api_class: type) -> None:
        self._dispatcher, self._api_name, self._api_class = dispatcher, api_name, api_class

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or not hasattr(self._api_class, name):
            raise AttributeError(f"{self._api_name} has no `{name}`")
        return partial(self._call, name)

    async def _call(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        signature = inspect.signature(getattr(self._api_class, name))
        given = signature.bind(None, *args, **kwargs).arguments
        del given["self"]
        given |= given.pop("changes", {})
        if given.get("arguments") is not None:
            given["arguments"] = read_arguments(text_with_originals(given["arguments"]))
        if isinstance(given.get("settings"), Mapping):
            given["settings"] = json.loads(to_json(dict(given["settings"]), "settings"))
        if given.get("labels"):  # JSON would turn a key that is not text into text.
            check_labels(given["labels"])
        return await self._dispatcher.call(
            f"{self._api_name}.{name}", given, signature.return_annotation
        )


class _RunsProxy(_Proxy):
    """The proxy for `Runs`. It overrides the methods that must survive a restart of the app."""

    async def submit(self, *args: Any, id: str | None = None, **kwargs: Any) -> Run:
        """Generate the id here, so that resending the call cannot create a second run."""
        generated_id = new_id(self._dispatcher.clock.now()) if id is None else None
        run: Run = await self._call("submit", *args, id=generated_id or id, **kwargs)
        return fast_replace(run, duplicate=False) if run.id == generated_id else run

    async def wait(self, run_id: str, timeout: Duration | None = None) -> Run:
        seconds = None if timeout is None else parse_duration(timeout, "timeout").total_seconds()
        # As in the app, a finished run is returned however short the timeout is.
        async with asyncio.timeout(None if seconds is None else seconds + MAX_POLL_WAIT):
            run: Run = await self._call("get", check_name(run_id, "id"))
        if not run.finished:
            async with asyncio.timeout(seconds), aclosing(self.watch(run_id)) as changes:
                async for change in changes:
                    run = change
        return run

    async def watch(self, run_id: str | None = None) -> AsyncGenerator[Run]:
        """Yield changes to runs, and keep doing so when the app closes and opens again."""
        last = None
        while True:
            seen = await self._dispatcher.snapshot()
            async with aclosing(self._changes(run_id)) as changes:
                async for run in changes:
                    if run != last:
                        yield (last := run)
                    if run_id is not None and run.finished:
                        return
            await self._dispatcher.wait_for_change(seen)

    async def _changes(self, run_id: str | None) -> AsyncGenerator[Run]:
        if streams := await self._dispatcher.send_to_app("runs.watch", {"run_id": run_id}):
            with closing(streams[1]), suppress(OSError, EOFError, NotRunning):
                while True:
                    yield messages.value_of(await messages.receive(streams[0]), Run)
        elif run_id is not None:
            yield await self._call("get", run_id)

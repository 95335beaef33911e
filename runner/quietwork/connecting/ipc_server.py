"""The local socket on which an open runner serves calls from `connect`."""

import asyncio
import logging
import secrets
import socket
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import closing, suppress
from typing import Any

from quietwork.calling.calls import run_in_thread
from quietwork.connecting import messages
from quietwork.errors import NotFound, QuietworkError
from quietwork.runs.api import Runs
from quietwork.schedules.api import Schedules
from quietwork.stores.database.owner_lock import OwnerLock
from quietwork.task_controls import TaskControls

log = logging.getLogger(__name__)

# Real seconds within which a client must authenticate and send its call.
REQUEST_TIMEOUT = 10.0

_UNREACHABLE = "`connect` cannot reach this runner while it is open: %r"


class IpcServer:
    """Serves `runs` and `schedules` to other processes, with one call per connection."""

    def __init__(
        self, owner_lock: OwnerLock | None, runs: Runs, schedules: Schedules, tasks: TaskControls
    ) -> None:
        self._owner_lock, self._apis = (
            owner_lock,
            {"runs": runs, "schedules": schedules, "tasks": tasks},
        )
        self.on_handover: Callable[[], object] = lambda: None
        """Called in a background launch, when the app is opening and wants the store."""
        self._accept_task: asyncio.Task[None] | None = None
        self._handlers: set[asyncio.Task[None]] = set()
        # Connections that can be dropped at close: those not yet authenticated, and those that
        # watch.
        self._idle: set[asyncio.StreamWriter] = set()

    async def open(self) -> None:
        if (owner_lock := self._owner_lock) is None:
            return
        try:
            listener = await run_in_thread(lambda: self._listen(owner_lock))
        except OSError as error:  # Not every sandbox has sockets.
            log.warning(_UNREACHABLE, error)
            return
        self._accept_task = asyncio.create_task(self._accept(listener))
        self._accept_task.add_done_callback(lambda _: listener.close())

    def close(self) -> None:
        """Stop accepting. Calls in progress are still answered for as long as the store is open."""
        if self._accept_task is not None:
            # Cancelling an accept can drop a client, so end it by connecting to ourselves.
            with suppress(OSError):
                wakeup = socket.socket(self._family)
                self._accept_task.add_done_callback(lambda _: wakeup.close())
                wakeup.setblocking(False)
                wakeup.connect_ex(self._address)
            self._accept_task = None
        for writer in self._idle:
            writer.close()

    def _listen(self, owner_lock: OwnerLock) -> socket.socket:
        self._key, self._answer, self._handover_key = (
            secrets.token_hex(messages.SECRET_LENGTH // 2) for _ in range(3)
        )
        # An abstract socket has no file to be left behind or to disturb a backup.
        if sys.platform == "linux":
            listener = socket.socket(socket.AF_UNIX)
            address: Any = f"\0quietwork-{secrets.token_hex(12)}"
        else:
            listener, address = socket.socket(), ("127.0.0.1", 0)
        try:
            listener.bind(address)
            listener.listen()
            listener.setblocking(False)
        except OSError:
            listener.close()
            raise
        self._family, self._address = listener.family, listener.getsockname()
        address = address if isinstance(address, str) else self._address[1]
        owner_lock.write_owner_file(
            address=address,
            key=self._key,
            answer=self._answer,
            handover_key=self._handover_key,
            protocol=messages.PROTOCOL,
        )
        return listener

    async def _accept(self, listener: socket.socket) -> None:
        """Accept connections. asyncio's server would hang a client that arrives as it closes."""
        while self._accept_task is asyncio.current_task():
            try:
                connection, _ = await asyncio.get_running_loop().sock_accept(listener)
            except NotImplementedError as error:  # Not every event loop supports sockets.
                log.warning(_UNREACHABLE, error)
                return
            except OSError:  # The client disconnected, or file descriptors have run out.
                await asyncio.sleep(0.1)
                continue
            if self._accept_task is None:
                connection.close()
            else:
                self._handlers.add(
                    handler := asyncio.create_task(self._handle_connection(connection))
                )
                handler.add_done_callback(self._handlers.discard)

    async def _handle_connection(self, connection: socket.socket) -> None:
        with suppress(OSError):
            reader, writer = await asyncio.open_connection(sock=connection)
            with closing(writer):
                try:
                    await self._serve(reader, writer)
                finally:
                    self._idle.discard(writer)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._accept_task is None:
            return
        self._idle.add(writer)
        with suppress(OSError, EOFError, ValueError):
            async with asyncio.timeout(REQUEST_TIMEOUT):
                key = await reader.readexactly(messages.SECRET_LENGTH)
                if secrets.compare_digest(key, self._handover_key.encode()):
                    self.on_handover()
                if self._accept_task is None or not secrets.compare_digest(key, self._key.encode()):
                    return
                self._idle.discard(writer)
                writer.write(self._answer.encode())
                call = await messages.receive(reader)
            try:
                outcome = method_of(self._apis, call["method"])(**messages.arguments_of(call))
                if isinstance(outcome, AsyncIterator):
                    await self._stream(outcome, reader, writer)
                else:
                    writer.write(messages.value_frame(await outcome))
            except Exception as error:
                if not isinstance(error, QuietworkError | OSError):
                    log.exception("a call from another process failed")
                writer.write(messages.error_frame(error))
            await writer.drain()

    async def _stream(
        self, items: AsyncIterator[Any], reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        handler = asyncio.current_task()
        assert handler is not None
        if self._accept_task is None:
            return
        self._idle.add(writer)
        disconnected = asyncio.create_task(reader.read(1))
        disconnected.add_done_callback(
            lambda _: disconnected.cancelled() or disconnected.exception()
        )
        disconnected.add_done_callback(lambda _: disconnected.cancelled() or handler.cancel())
        try:
            async for item in items:
                writer.write(messages.value_frame(item))
                await writer.drain()
        finally:
            disconnected.cancel()


def method_of(apis: dict[str, Any], name: str) -> Any:
    """Look up a public method by a name such as `runs.submit`."""
    api, _, method = name.partition(".")
    if method.startswith("_") or not hasattr(apis.get(api), method):
        raise NotFound(f"the app has no `{name}`.")
    return getattr(apis[api], method)

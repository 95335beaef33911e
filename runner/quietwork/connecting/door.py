"""An open runner's socket, through which `connect` reaches its file."""

import asyncio
import logging
import secrets
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any

from quietwork.bodies.calls import off_loop
from quietwork.connecting import wire
from quietwork.errors import NotFound, QuietworkError
from quietwork.runs.api import Runs
from quietwork.schedules.api import Schedules
from quietwork.stores.database.tenancy import Tenancy

log = logging.getLogger(__name__)

# Real seconds in which a caller must say what it wants.
PATIENCE = 10.0


class Door:
    def __init__(self, tenancy: Tenancy | None, runs: Runs, schedules: Schedules) -> None:
        self._tenancy, self._parts = tenancy, {"runs": runs, "schedules": schedules}
        self._server: asyncio.Server | None = None
        self._callers: set[asyncio.Task[None]] = set()
        self._waited_for: set[asyncio.Task[Any] | None] = set()

    async def open(self) -> None:
        if (tenancy := self._tenancy) is None:
            return
        try:
            listener = await off_loop(lambda: self._listen(tenancy))
            self._server = await asyncio.start_server(self._admit, sock=listener)
        except (OSError, NotImplementedError) as error:  # Not every loop or sandbox has sockets.
            log.warning("`connect` cannot reach this runner while it is open: %r", error)

    def close(self) -> None:
        """Calls that are being served are still answered, for as long as the store is open."""
        if self._server is not None:
            self._server.close()
            self._server = None
        for caller in self._callers - self._waited_for:
            caller.cancel()

    def _listen(self, tenancy: Tenancy) -> socket.socket:
        self._key, self._answer = (secrets.token_hex(wire.SECRET_LENGTH // 2) for _ in range(2))
        if sys.platform == "linux":  # A name with no file, so none is left, or in a backup's way.
            listener = socket.socket(socket.AF_UNIX)
            address: Any = f"\0quietwork-{secrets.token_hex(12)}"
        else:
            listener, address = socket.socket(), ("127.0.0.1", 0)
        try:
            listener.bind(address)
            listener.listen()
        except OSError:
            listener.close()
            raise
        address = address if isinstance(address, str) else listener.getsockname()[1]
        tenancy.show(address=address, key=self._key, answer=self._answer)
        return listener

    def _admit(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._callers.add(caller := asyncio.create_task(self._serve(reader, writer)))
        caller.add_done_callback(self._callers.discard)
        caller.add_done_callback(self._waited_for.discard)
        caller.add_done_callback(lambda _: writer.close())

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, EOFError, ValueError):
            async with asyncio.timeout(PATIENCE):
                key = await reader.readexactly(wire.SECRET_LENGTH)
                if self._server is None or not secrets.compare_digest(key, self._key.encode()):
                    return
                self._waited_for.add(asyncio.current_task())
                writer.write(self._answer.encode())
                call = await wire.receive(reader)
            try:
                outcome = method_of(self._parts, call["method"])(**wire.unpack(call["arguments"]))
                if isinstance(outcome, AsyncIterator):
                    await self._stream(outcome, reader, writer)
                else:
                    wire.send(writer, value=wire.pack(await outcome))
            except Exception as error:
                if not isinstance(error, QuietworkError | OSError):
                    log.exception("a call from another process failed")
                wire.send(writer, **wire.refusal(error))
            await writer.drain()

    async def _stream(
        self, items: AsyncIterator[Any], reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        caller = asyncio.current_task()
        assert caller is not None
        self._waited_for.discard(caller)
        hung_up = asyncio.create_task(reader.read(1))
        hung_up.add_done_callback(lambda _: hung_up.cancelled() or hung_up.exception())
        hung_up.add_done_callback(lambda _: hung_up.cancelled() or caller.cancel())
        try:
            async for item in items:
                wire.send(writer, value=wire.pack(item))
                await writer.drain()
        finally:
            hung_up.cancel()


def method_of(parts: dict[str, Any], name: str) -> Any:
    """Such as `runs.submit`."""
    part, _, method = name.partition(".")
    if method.startswith("_") or not hasattr(parts.get(part), method):
        raise NotFound(f"the app has no `{name}`. It may be of an earlier release.")
    return getattr(parts[part], method)

"""The connection to Redis: parsing its URL, and pipelining commands."""

import asyncio
import re
from collections.abc import Collection
from contextlib import suppress
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from redis.asyncio import ConnectionPool, Redis, RedisError, SSLConnection
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from quietwork.durations import parse_positive
from quietwork.errors import InvalidInput, StorageError

# Seconds, to connect and for each reply.
SOCKET_TIMEOUT = 4.0


async def stop_tasks(tasks: Collection[asyncio.Task[None]]) -> None:
    """Cancel the tasks repeatedly until they end.

    redis-py sends through `wait_for`, which can swallow a cancellation before Python 3.12.
    """
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=0.05)


class Address:
    """A parsed `redis://` URL, with Quietwork's own options separated from redis-py's."""

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            self.display_name = f"{parts.scheme}://{parts.hostname}:{parts.port or 6379}"
            if not parts.hostname or not re.fullmatch(r"(/\d*)?", parts.path) or parts.fragment:
                raise ValueError
        except ValueError:  # The original message could contain the password.
            raise InvalidInput(
                "store: expected redis://[user:password@]host[:port][/database]."
                " Percent-encode any / ? # or @ in the password."
            ) from None
        options = dict(parse_qsl(parts.query))
        self.namespace = options.pop("namespace", "quietwork")
        if not re.fullmatch(r"[\w-]{1,100}", self.namespace):
            raise InvalidInput("namespace: expected letters, digits, _ and -")
        self.heartbeat, self.dead_after = (
            parse_positive(options.pop(name, default), name).total_seconds()
            for name, default in (("heartbeat", "5s"), ("dead_after", "30s"))
        )
        if self.dead_after < 3 * self.heartbeat:
            raise InvalidInput("dead_after: it must be at least three heartbeats")
        self._url = parts._replace(query=urlencode(options)).geturl()

    @property
    def records_prefix(self) -> str:
        return f"{self.namespace}.records:"

    def pool(self) -> ConnectionPool:
        """Create the connection pool. This may block to read certificates from disk."""
        pool = ConnectionPool.from_url(
            self._url,
            decode_responses=True,
            socket_timeout=SOCKET_TIMEOUT,
            socket_connect_timeout=SOCKET_TIMEOUT,
            driver_info=None,  # Or each connection reads the package's metadata from disk.
            retry=Retry(NoBackoff(), 0),
        )
        try:
            connection = pool.make_connection()  # type: ignore[no-untyped-call]
            if isinstance(connection, SSLConnection):
                # While this reference exists, redis-py reuses the context and so does not block the
                # loop.
                self._certificates = connection.ssl_context.get()
        except (TypeError, RedisError) as error:
            raise InvalidInput(f"store: an option in the address is wrong: {error}") from None
        except OSError as error:
            raise InvalidInput(f"store: a certificate or key cannot be loaded: {error}") from None
        return pool

    def failure(self, error: BaseException) -> StorageError:
        reason = str(error).rstrip(".") or "it did not answer in time"
        return StorageError(f"Redis at {self.display_name} cannot be used: {reason}.")


class PipelinedRedis(Redis):
    """A client that sends all commands of one turn of the loop, BullMQ's too, as a pipeline."""

    def __init__(self, pool: ConnectionPool) -> None:
        super().__init__(connection_pool=pool)
        self._pending: list[tuple[tuple[Any, ...], dict[str, Any], asyncio.Future[Any]]] = []
        self._sending: set[asyncio.Task[None]] = set()

    async def execute_command(self, *arguments: Any, **options: Any) -> Any:
        if not self._pending:
            self._sending.add(task := asyncio.create_task(self._send()))
            task.add_done_callback(self._sending.discard)
        self._pending.append(
            (arguments, options, reply := asyncio.get_running_loop().create_future())
        )
        return await reply

    async def disconnect(self) -> None:
        await stop_tasks(self._sending)
        with suppress(Exception):
            await self.connection_pool.disconnect()

    async def _send(self) -> None:
        commands, self._pending = self._pending, []
        pipeline = self.pipeline(transaction=False)
        for arguments, options, _ in commands:
            pipeline.execute_command(*arguments, **options)
        results: list[Any] = [ConnectionError("the connection was closed")] * len(commands)
        try:
            results = await pipeline.execute(raise_on_error=False)
        except Exception as error:
            results = [error] * len(commands)
        finally:
            for (*_, reply), result in zip(commands, results, strict=True):
                if not reply.done():
                    (reply.set_exception if isinstance(result, Exception) else reply.set_result)(
                        result
                    )

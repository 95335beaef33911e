"""The runner's connection to one worker process."""

import asyncio
import pickle
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

from quietwork.calling.threads import start_daemon
from quietwork.processes.messages import messages_from
from quietwork.processes.process_group import ProcessGroup, describe_exit
from quietwork.runs.claims import Record
from quietwork.subscriptions import post


class WorkerConnection:
    """Starts a worker and exchanges messages with it. Threads do the I/O, so no method blocks."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._group: ProcessGroup | None = None
        self._started, self._adopted = threading.Event(), threading.Event()
        self.inbox: asyncio.Queue[tuple[Any, ...]] = asyncio.Queue()
        """The worker's messages. The last is ("exited", description)."""
        self.exited = asyncio.Event()
        self.on_record: Callable[[Record], None] | None = None
        """Called on the reader thread, so that a worker that floods the log is slowed down."""
        _start_thread(self._supervise)

    def send(self, *message: Any) -> None:
        self._outbox.put(pickle.dumps(message))

    def kill(self) -> None:
        def kill() -> None:
            self._started.wait()
            if self._group is not None:
                self._group.kill()

        _start_thread(kill)

    def _supervise(self) -> None:
        try:
            group = self._group = ProcessGroup()
        except OSError as error:
            post(self._loop, self._on_exit, f"could not be started: {error}")
            return
        finally:
            self._started.set()
        reader = _start_thread(self._read, group, group.process.stdout)
        _start_thread(self._write, group.process.stdin)
        status = group.wait()
        self._outbox.put(None)
        self._adopted.set()
        reader.join(1)  # A descendant that left the group may keep the pipe open.
        post(self._loop, self._on_exit, describe_exit(status))

    def _read(self, group: ProcessGroup, pipe: IO[bytes]) -> None:
        with pipe:
            for message in messages_from(pipe):
                if message[0] == "hello":
                    group.adopt(message[1])
                    self._adopted.set()
                elif message[0] != "record":
                    post(self._loop, self.inbox.put_nowait, message)
                elif on_record := self.on_record:
                    on_record(message[1])

    def _write(self, pipe: IO[bytes]) -> None:
        self._adopted.wait()
        with suppress(OSError), pipe:
            for data in iter(self._outbox.get, None):
                pipe.write(data)
                pipe.flush()

    def _on_exit(self, description: str) -> None:
        self.inbox.put_nowait(("exited", description))
        self.exited.set()


def _start_thread(function: Callable[..., None], *arguments: Any) -> threading.Thread:
    return start_daemon(lambda: function(*arguments), "quietwork-worker-io")

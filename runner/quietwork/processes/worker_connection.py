"""The runner's end of one worker: threads for its process and its pipes, and a mailbox."""

import asyncio
import pickle
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

from quietwork.processes.messages import messages_from
from quietwork.processes.process_group import Family, ending_in_words
from quietwork.runs.claims import Record
from quietwork.subscriptions import post


class Link:
    """No method blocks."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._family: Family | None = None
        self._started, self._adopted = threading.Event(), threading.Event()
        self.inbox: asyncio.Queue[tuple[Any, ...]] = asyncio.Queue()
        """The worker's messages, and last of all ("gone", words)."""
        self.gone = asyncio.Event()
        self.on_record: Callable[[Record], None] | None = None
        """Called on the reading thread, so that a flood of them is held up at its source."""
        _on_a_thread(self._keep)

    def send(self, *message: Any) -> None:
        self._outbox.put(pickle.dumps(message))

    def kill(self) -> None:
        def kill() -> None:
            self._started.wait()
            if self._family is not None:
                self._family.kill()

        _on_a_thread(kill)

    def _keep(self) -> None:
        try:
            family = self._family = Family()
        except OSError as error:
            post(self._loop, self._went, f"could not be started: {error}")
            return
        finally:
            self._started.set()
        reader = _on_a_thread(self._read, family, family.process.stdout)
        _on_a_thread(self._write, family.process.stdin)
        status = family.wait()
        self._outbox.put(None)
        self._adopted.set()
        reader.join(1)  # A process that has escaped may hold the pipe.
        post(self._loop, self._went, ending_in_words(status))

    def _read(self, family: Family, pipe: IO[bytes]) -> None:
        with pipe:
            for message in messages_from(pipe):
                if message[0] == "hello":
                    family.adopt(message[1])
                    self._adopted.set()
                elif message[0] != "record":
                    post(self._loop, self.inbox.put_nowait, message)
                elif note := self.on_record:
                    note(message[1])

    def _write(self, pipe: IO[bytes]) -> None:
        self._adopted.wait()
        with suppress(OSError), pipe:
            for data in iter(self._outbox.get, None):
                pipe.write(data)
                pipe.flush()

    def _went(self, words: str) -> None:
        self.inbox.put_nowait(("gone", words))
        self.gone.set()


def _on_a_thread(function: Callable[..., None], *arguments: Any) -> threading.Thread:
    thread = threading.Thread(target=function, args=arguments, name="quietwork-link", daemon=True)
    thread.start()
    return thread

"""Starts the embedding process on demand, sends it texts, and stops it when idle."""

import asyncio
import base64
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from quietwork.extension import Call, Clock, Timer, run_in_thread
from quietwork_workspace.process.child_process import Child

IDLE_TIMEOUT = 60.0


def folder_of_model(model: str) -> Path | None:
    """The model's local folder, or None for a hub name such as `owner/model`."""
    path = Path(model).expanduser() if model.startswith("~/") else Path(model)
    return path if path.is_absolute() else None


class Embedder:
    def __init__(self, state: Path, clock: Clock) -> None:
        self._log, self._clock = state / "embedding.log", clock
        self._lock = asyncio.Lock()
        self._child: Child | None = None
        self._exited: Call | None = None
        self._model = ""
        self._idle_timer: Timer | None = None

    @property
    def pid(self) -> int | None:
        return None if self._child is None else self._child.process.pid

    async def embed(self, model: str, texts: Sequence[str]) -> list[bytes]:
        """Return a vector for each text, or raise `ChildProcessFailed` with the worker's error."""
        async with self._lock:
            if self._idle_timer is not None:
                self._idle_timer.cancel()
            if model != self._model or (self._exited and self._exited.finished):
                self.dismiss()
            try:
                child = self._child or await self._start(model)
                answer = await run_in_thread(partial(_request_vectors, child, texts), self._clock)
            except BaseException:
                self.dismiss()  # A late reply would be mistaken for the next one.
                raise
            self._idle_timer = self._clock.call_later(IDLE_TIMEOUT, self.dismiss)
            return [base64.b64decode(vector) for vector in answer]

    def dismiss(self) -> None:
        if self._idle_timer is not None:
            self._idle_timer.cancel()
        if self._child is not None and self._exited is not None:
            self._child.dismiss()
            self._exited.when_ended(self._child.release)
        self._child = None

    async def _start(self, model: str) -> Child:
        folder = folder_of_model(model)
        launch = {"model": str(folder or model), "folder": folder is not None}
        spawn = partial(Child, "quietwork_sidecar.embedding.worker", launch, self._log)
        child = await run_in_thread(spawn, self._clock)
        self._child, self._exited, self._model = child, child.watch(), model
        return child


def _request_vectors(child: Child, texts: Sequence[str]) -> list[str]:
    child.send({"texts": texts})
    return list(child.receive()["vectors"])

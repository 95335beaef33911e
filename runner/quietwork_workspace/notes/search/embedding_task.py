"""The `embedding` event task, and search with the embedding model.

The backlog of pages is in the database, latest save first. An event only wakes the task.
"""

import asyncio
from collections.abc import Collection
from contextlib import suppress
from datetime import timedelta
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from quietwork import ChannelClosed, ChannelFull, Progress, TaskRunner
from quietwork.extension import Database, Extension
from quietwork_workspace.notes.search import vectors
from quietwork_workspace.notes.search.embedding_worker import Embedder
from quietwork_workspace.notes.search.ranking import Hit, search
from quietwork_workspace.process.child_process import ChildProcessFailed

NAME = "embedding"
BACKLOG = ""
# Seconds to wait before automatically retrying a model that could not be loaded.
RETRY_AFTER = 600.0
SMALL_BACKLOG = 50
CAN_EMBED = find_spec("onnxruntime") is not None
NO_ENGINE = "onnxruntime is not installed (it has no build for some systems and Pythons)"


class Embedding:
    def __init__(
        self, runner: TaskRunner, database: Database, state: Path, *, one_shot: bool
    ) -> None:
        self._extension, self._database, self._one_shot = Extension(runner), database, one_shot
        self._task = runner.on_events(NAME, capacity=256, debounce="2s", on_shutdown="drop")(
            self._consume
        )
        self._extension.treat_events_as_hints(NAME)  # The backlog is stored.
        self._stats = self._extension.stats(NAME)
        self.embedder = Embedder(state, self._extension.clock)
        self._model: str | None = None
        self._working = asyncio.Lock()
        self._not_before = 0.0

    def configure(self, model: str | None, debounce: timedelta) -> None:
        """Set the model and the debounce. If `model` is None, nothing is embedded."""
        self._extension.set_debounce(NAME, debounce)
        model = model if CAN_EMBED else None
        if model != self._model:
            self._model, self._not_before = model, 0.0
            self._extension.monitor.clear("embedding_model")
            self.hint([])

    def hint(self, pages: Collection[str]) -> None:
        if self._model is not None and not self._one_shot:
            with suppress(ChannelFull, ChannelClosed):  # The backlog is stored.
                for page in pages if 0 < len(pages) < 100 else [BACKLOG]:
                    self._task.try_send(page)

    async def catch_up(self) -> None:
        """Work through the backlog now."""
        self._not_before, stats = 0.0, self._stats
        if self._model is not None:
            stats.started(self._extension.clock.now())
            try:
                await self._consume([])
            finally:
                stats.stopped()

    async def search(self, text: str, limit: int) -> tuple[list[Hit], str]:
        """Return the hits, and a notice if any pages could be matched only by their words."""
        vector, model = None, self._model
        vectors_model, left = await self._database.read(
            lambda d: (vectors.stored_model(d), vectors.backlog(d))
        )
        if model is None:
            cause = "Embeddings are switched off" if CAN_EMBED else NO_ENGINE
            notice = f"{cause}, so only words were matched."
        elif vectors_model != model:
            notice = "No page is embedded yet, so only words were matched."
        else:
            if self._one_shot and 0 < left <= SMALL_BACKLOG:
                await self.catch_up()
                left = 0
            notice = f"{left:,} pages are still to be embedded." if left else ""
            if text.strip() and (found := await self._embed(model, [text[:2000]])):
                vector = found[0]
            elif text.strip():
                notice = "The embedding model cannot be loaded, so only words were matched."
        hits = await self._database.read(partial(search, query=text, vector=vector, limit=limit))
        return hits, notice

    async def _consume(self, pages: list[str]) -> None:
        async with self._working:
            done, total = 0, 0
            while (model := self._model) is not None:
                if self._extension.is_paused:
                    self.hint([])  # This event is delivered when the pause ends.
                    return
                await self._database.write(partial(vectors.switch_model, model=model))
                if (batch := await self._database.read(vectors.next_batch)) is None:
                    return
                if done % 20 == 0 or done >= total:
                    total = done + await self._database.read(vectors.backlog)
                self._stats.advanced(Progress(done, total, "Embedding pages"))
                made = await self._embed(model, batch.missing) if batch.missing else []
                if made is None:
                    return
                await self._database.write(partial(vectors.store, batch=batch, vectors=made))
                done += batch.last

    async def _embed(self, model: str, texts: list[str]) -> list[bytes] | None:
        if self._extension.clock.awake() < self._not_before:
            return None
        try:
            try:
                made = await self.embedder.embed(model, texts)
            except ChildProcessFailed as error:
                if "killed" not in str(error):
                    raise
                made = await self.embedder.embed(model, texts)
        except (ChildProcessFailed, OSError) as error:
            self._not_before = self._extension.clock.awake() + RETRY_AFTER
            self._extension.monitor.warn(
                "embedding_model",
                f"Search matches only words, because {model} cannot be loaded: {error}.",
                "It is tried again later. To use a folder, or no model, see [embedding] in the"
                " user's config.",
            )
            return None
        self._extension.monitor.clear("embedding_model")
        return made

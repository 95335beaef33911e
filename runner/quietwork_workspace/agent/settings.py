"""Edits the config files for a host's settings screen. No edit here grants a permission."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path

from quietwork import InvalidInput, NotFound, StorageError
from quietwork.extension import Clock, run_in_thread
from quietwork_proto.paths import user_config_file
from quietwork_server.decoding import NotText
from quietwork_workspace.agent import sources
from quietwork_workspace.agent.category_tasks import WorldAgent
from quietwork_workspace.agent.models import Models
from quietwork_workspace.config import editing
from quietwork_workspace.config.user import load_user_config
from quietwork_workspace.config.workspace import FILE_NAME, load_workspace_config
from quietwork_workspace.notes.review import atomic_writes
from quietwork_workspace.notes.review.edits import EditConflict


class Settings:
    def __init__(
        self,
        root: Path,
        agent: WorldAgent,
        models: Models,
        clock: Clock,
        reload: Callable[[], Awaitable[None]],
    ) -> None:
        self._root, self._agent, self._models, self._clock = root, agent, models, clock
        self.reload, self._editing = reload, asyncio.Lock()

    async def set_cadence(self, category: str, cadence: str) -> None:
        self._agent.category(category)
        await self._edit(lambda data: editing.with_cadence(data, category, cadence))

    async def set_model(self, category: str, model: str) -> None:
        self._agent.category(category)
        if model:
            await self.reload()
            self._models.named(model)
        await self._edit(lambda data: editing.with_model(data, category, model))

    async def add_source(self, category: str, source: Mapping[str, str]) -> None:
        if self._agent.category(category).reads != "sources":
            raise InvalidInput(f"category: {category} reads no sources.")
        await self._edit(lambda data: editing.with_source(data, category, source))

    async def remove_source(self, category: str, index: int, name: str) -> None:
        written = self._agent.config.category(self._agent.category(category).name).sources
        listed = await run_in_thread(lambda: sources.resolved(written, self._root), self._clock)
        if not 0 <= index < len(listed) or sources.name_of(listed[index]) != name:
            raise NotFound(f"source: {category} has no such source. Its list may have changed.")
        await self._edit(lambda data: editing.without_source(data, category, written[index]))

    async def save_profile(self, name: str, settings: Mapping[str, str]) -> None:
        await self._edit(lambda data: editing.with_profile(data, name, settings), user_file=True)

    async def set_budget(self, limits: Mapping[str, int]) -> None:
        await self._edit(lambda data: editing.with_budget(data, limits), user_file=True)

    async def _edit(self, change: Callable[[bytes], bytes], *, user_file: bool = False) -> None:
        def edit() -> None:
            # Validate first: with a mistake in either file, the change would have no effect.
            load_workspace_config(self._root, None)
            load_user_config()
            # Follow a symlink only for the user's file, which may link to their dotfiles. A link in
            # a workspace could point anywhere.
            file = path.resolve() if user_file else path
            before = atomic_writes.current(file.parent, file.name)
            if (after := change(before or b"")) != (before or b""):
                atomic_writes.write_all(
                    file.parent, [atomic_writes.Write(file.name, before, after)]
                )

        path = user_config_file() if user_file else self._root / FILE_NAME
        async with self._editing:
            try:
                await run_in_thread(edit, self._clock)
            except (OSError, EditConflict, NotText) as error:
                reason = getattr(error, "strerror", None) or error
                raise StorageError(f"{path.name} cannot be written: {reason}.") from None
            await self.reload()

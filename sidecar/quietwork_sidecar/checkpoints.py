"""`checkpoints.db`: LangGraph's checkpoints, their pruning, and unfinished traversals."""

import json
import os
import sqlite3
import sys
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import astuple, dataclass
from pathlib import Path

import aiosqlite
from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import ChannelVersions, Checkpoint, CheckpointMetadata
from langgraph.checkpoint.sqlite.aio import AsyncSqliteSaver

FORMAT = 1
PRUNE_EVERY = 20
REPAIR_ADVICE = "If it is damaged, close the app and run `quietwork repair`."

_SETUP = f"""
PRAGMA auto_vacuum = FULL;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
PRAGMA fullfsync = ON;
PRAGMA journal_size_limit = 1048576;
CREATE TABLE IF NOT EXISTS traversals (
    thread_id TEXT PRIMARY KEY,
    graph_version TEXT NOT NULL,
    mark TEXT NOT NULL,
    failures INTEGER NOT NULL,
    after TEXT NOT NULL
);
PRAGMA user_version = {FORMAT};
"""


@dataclass
class TraversalRecord:
    """A traversal that has started, and whose completion the runtime has not yet been told of."""

    thread_id: str
    graph_version: str
    mark: str
    """The runtime's fingerprint of the graph's inputs when the traversal started."""
    failures: int = 0
    previous_checkpoint: str = ""
    """The thread's last checkpoint before the traversal.

    If it is still the last, no step has run.
    """


class _PruningSaver(AsyncSqliteSaver):
    """Deletes older checkpoints every few steps, since a traversal resumes only from its latest."""

    async def aput(
        self,
        config: RunnableConfig,
        checkpoint: Checkpoint,
        metadata: CheckpointMetadata,
        new_versions: ChannelVersions,
    ) -> RunnableConfig:
        # A delta channel is rebuilt from its history, so a graph with one is not pruned.
        is_due = metadata.get("step", 0) % PRUNE_EVERY == PRUNE_EVERY - 1
        if is_due and "counters_since_delta_snapshot" not in metadata:
            # Also delete the checkpoints of the subgraphs that earlier steps called.
            older = """thread_id = :thread_id AND checkpoint_id < :checkpoint_id AND (
                checkpoint_ns = :checkpoint_ns
                OR :checkpoint_ns = '' AND instr(checkpoint_ns, ':'))"""
            async with self.lock:
                for table in ("writes", "checkpoints"):
                    at = {"checkpoint_id": None, **config["configurable"]}
                    await self.conn.execute(f"DELETE FROM {table} WHERE {older}", at)
        return await super().aput(config, checkpoint, metadata, new_versions)


class CheckpointStore:
    def __init__(self, saver: AsyncSqliteSaver, folder: Path) -> None:
        self.saver, self.folder = saver, folder

    async def load_traversal(self, thread_id: str) -> TraversalRecord | None:
        query = "SELECT * FROM traversals WHERE thread_id = ?"
        async with self.saver.lock:
            rows = await self.saver.conn.execute_fetchall(query, (thread_id,))
        return next((TraversalRecord(*row) for row in rows), None)

    async def save_traversal(self, traversal: TraversalRecord) -> None:
        await self._write(
            ["INSERT OR REPLACE INTO traversals VALUES (?, ?, ?, ?, ?)"], astuple(traversal)
        )

    async def close_traversal(self, thread_id: str) -> None:
        """Delete the traversal's record, and all of the thread's checkpoints but the last."""
        last = """(SELECT max(checkpoint_id) FROM checkpoints
            WHERE thread_id = :thread AND checkpoint_ns = '')"""
        statements = [
            f"DELETE FROM {table} WHERE thread_id = :thread AND checkpoint_id != {last}"
            for table in ("writes", "checkpoints")
        ]
        await self._write(
            [*statements, "DELETE FROM traversals WHERE thread_id = :thread"], {"thread": thread_id}
        )

    async def delete_job_threads_except(self, kept: Sequence[str]) -> None:
        unwanted = """(thread_id GLOB 'job *' OR thread_id GLOB 'asking job *')
            AND replace(thread_id, 'asking ', '') NOT IN (SELECT value FROM json_each(?))"""
        statements = [
            f"DELETE FROM {t} WHERE {unwanted}" for t in ("writes", "checkpoints", "traversals")
        ]
        await self._write(statements, (json.dumps(list(kept)),))

    async def _write(
        self, statements: list[str], values: tuple[object, ...] | dict[str, str]
    ) -> None:
        async with self.saver.lock:
            for statement in statements:
                await self.saver.conn.execute(statement, values)
            await self.saver.conn.commit()


@asynccontextmanager
async def open_checkpoints(path: Path) -> AsyncIterator[CheckpointStore]:
    os.close(os.open(path, os.O_CREAT | os.O_RDONLY, 0o600))
    async with aiosqlite.connect(path) as connection:
        try:
            ((version,),) = await connection.execute_fetchall("PRAGMA user_version")
            if version > FORMAT:
                sys.exit(f"{path} has format {version}. Upgrade Quietwork to open it.")
            await connection.executescript(_SETUP)
            await (saver := _PruningSaver(connection)).setup()
        except sqlite3.DatabaseError as error:
            sys.exit(f"{path} cannot be used: {error}. {REPAIR_ADVICE}")
        yield CheckpointStore(saver, path.parent)

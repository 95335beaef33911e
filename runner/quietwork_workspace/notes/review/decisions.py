"""Carries out the user's decisions on candidates: accept, reject and undo.

Before any file is touched, its old and new bytes are committed to the `journal` table. If the
workspace opens with rows in the journal, `recover` finishes the writes, or rolls them back if a
page has been saved since.
"""

import asyncio
import json
import sqlite3
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from typing import Literal

from quietwork import QuietworkError, StorageError
from quietwork.extension import Clock, Database, run_in_thread, to_ms
from quietwork_server.decoding import decode
from quietwork_workspace.notes import key_values
from quietwork_workspace.notes.index import event_log
from quietwork_workspace.notes.index.event_log import AUTONOMOUS, Event
from quietwork_workspace.notes.index.file_reading import digest
from quietwork_workspace.notes.index.sync import EVERYTHING, Index
from quietwork_workspace.notes.review import (
    amending,
    atomic_writes,
    candidates,
    index_findings,
    revalidation,
    write_plans,
)
from quietwork_workspace.notes.review.amending import Amendment, PageText
from quietwork_workspace.notes.review.atomic_writes import Write
from quietwork_workspace.notes.review.candidate_kinds import MOVED_TEXT_SCORE
from quietwork_workspace.notes.review.candidates import Candidate
from quietwork_workspace.notes.review.edits import Change, EditConflict
from quietwork_workspace.notes.review.submission import check_page_path, join_diffs, recheck
from quietwork_workspace.notes.review.write_plans import WritePlan

Verb = Literal["accept", "undo"]


class Review:
    def __init__(
        self, index: Index, database: Database, clock: Clock, built_in: Collection[str] = ()
    ) -> None:
        self._built_in = built_in
        self._index, self._database, self._clock = index, database, clock
        self._root = index.root

    async def accept(self, candidate_id: int) -> Candidate:
        return await self._decide(candidate_id, self._accept)

    async def accept_amended(self, candidate_id: int, amendment: Amendment) -> Candidate:
        """Accept a candidate with the user's amendment. An undo restores it as it was proposed."""
        return await self._decide(candidate_id, partial(self._accept_amended, amendment))

    async def read_page(self, candidate_id: int, page: str) -> PageText:
        """Return a page's text as it would be after accepting the candidate."""
        async with self._index.lock:
            await self._sync_index()
            _check_undecided(await self._database.read(lambda db: candidates.get(db, candidate_id)))
            try:
                return await self._database.read(
                    lambda db: amending.proposed(db, candidate_id, page)
                )
            except EditConflict as error:
                raise QuietworkError(f"candidate {candidate_id} is stale. {error}.") from None

    async def reject(self, candidate_id: int) -> Candidate:
        return await self._decide(candidate_id, self._reject)

    async def undo(self, candidate_id: int) -> Candidate:
        """Reverse an accept or a rejection, making the candidate pending again."""
        return await self._decide(candidate_id, self._undo)

    async def recover(self) -> None:
        """Finish or roll back writes that a crash interrupted, unless the root is missing."""
        rows = await self._database.read(lambda db: db.execute("SELECT * FROM journal").fetchall())
        if not rows or not await run_in_thread(self._root.is_dir, self._clock):
            return
        writes = [
            Write(path, old, new, json.loads(folders)) for *_, path, old, new, folders in rows
        ]
        finished = await run_in_thread(partial(self._finish_or_roll_back, writes), self._clock)
        await self._database.write(
            partial(self._finish_journal, rows[0][0], rows[0][1], writes if finished else [])
        )

    async def _decide(
        self, candidate_id: int, act: Callable[[Candidate], Awaitable[None]]
    ) -> Candidate:
        read = partial(candidates.get, candidate_id=candidate_id)

        async def decide() -> Candidate:
            async with self._index.lock:
                await self.recover()
                await act(await self._database.read(read))
                return await self._database.read(read)

        # A client that disconnects must not stop the work between two files.
        return await asyncio.shield(decide())

    async def _accept(self, candidate: Candidate) -> None:
        if candidate.state == "accepted":
            return
        _check_undecided(candidate)
        await self._sync_index()
        changes = await self._database.read(lambda db: candidates.changes_of(db, candidate.id))
        self._check_page_paths(changes)
        try:
            await self._database.read(lambda db: recheck(db, candidate.id, self._built_in))
            await self._apply(candidate, changes)
        except EditConflict as error:
            await self._database.write(lambda db: candidates.mark_stale(db, candidate.id))
            raise QuietworkError(
                f"candidate {candidate.id} is stale, and nothing was changed. {error}."
            ) from None

    async def _accept_amended(self, amendment: Amendment, candidate: Candidate) -> None:
        _check_undecided(candidate)
        await self._sync_index()
        try:
            changes = await self._database.read(
                lambda db: amending.amended(db, candidate.id, amendment, self._built_in)
            )
            self._check_page_paths(changes)
            await self._apply(candidate, changes)
        except EditConflict as error:
            raise QuietworkError(
                f"candidate {candidate.id} cannot be accepted like that, and nothing was changed."
                f" {error}."
            ) from None

    def _check_page_paths(self, changes: list[Change]) -> None:
        for change in changes:
            check_page_path(change.path, self._index.ignored, new=False, canvas=True)

    async def _apply(self, candidate: Candidate, changes: list[Change]) -> None:
        dialect = await self._database.read(lambda db: key_values.get(db, "dialect"))
        plan = partial(write_plans.plan_accept, self._root, properties=dialect == "logseq")
        await self._write(candidate, "accept", lambda: list(map(plan, changes)), changes)

    async def _reject(self, candidate: Candidate) -> None:
        if candidate.state == "accepted":
            raise QuietworkError(f"candidate {candidate.id} was accepted. Undo that first.")
        if candidate.state != "rejected":
            await self._database.write(partial(self._set_state, candidate, "rejected"))

    async def _undo(self, candidate: Candidate) -> None:
        if candidate.state == "rejected":
            await self._database.write(partial(self._set_state, candidate, "pending"))
            return
        if candidate.state != "accepted":
            raise QuietworkError(f"candidate {candidate.id} is {candidate.state}: nothing to undo.")
        await self._sync_index()
        done = await self._database.read(lambda db: write_plans.load_undo_plans(db, candidate.id))
        plan = partial(write_plans.plan_undo, self._root)
        try:
            await self._write(candidate, "undo", lambda: list(map(plan, done)))
        except EditConflict as error:
            raise QuietworkError(
                f"candidate {candidate.id} cannot be undone, and nothing was changed. {error}."
            ) from None

    async def _sync_index(self) -> None:
        """Index the user's latest saves, because any page can affect where a link points."""
        await self._index.sync_holding_lock([EVERYTHING])

    async def _write(
        self,
        candidate: Candidate,
        verb: Verb,
        plan: Callable[[], list[WritePlan]],
        changes: Sequence[Change] = (),
    ) -> None:
        def write_journal(db: sqlite3.Connection) -> None:
            rows = [(candidate.id, verb, *w[:3], json.dumps(w.folders)) for w in writes]
            db.executemany("INSERT INTO journal VALUES (?, ?, ?, ?, ?, ?)", rows)
            if verb == "accept":
                write_plans.save_undo_plans(db, candidate.id, changes, plans)

        try:
            plans = await run_in_thread(plan, self._clock)
            writes = [planned.write for planned in plans]
            await self._database.write(write_journal)
            try:
                await run_in_thread(partial(self._write_changed, writes), self._clock)
            except (OSError, EditConflict):
                await run_in_thread(partial(self._roll_back, writes), self._clock)
                await self._database.write(partial(self._finish_journal, candidate.id, verb, []))
                raise
        except OSError as error:
            raise StorageError(
                f"{', '.join(candidate.pages[:3])} cannot be written: {error.strerror}."
            ) from None
        await self._database.write(partial(self._finish_journal, candidate.id, verb, writes))
        await self._index.sync_holding_lock([p for w in writes for p in (w.path, *w.folders)])
        await self._database.write(partial(_update_new_page_ids, candidate.id, verb))

    def _write_changed(self, writes: list[Write]) -> None:
        atomic_writes.write_all(
            self._root, [write for write in writes if write.before != write.after]
        )

    def _finish_or_roll_back(self, writes: list[Write]) -> bool:
        atomic_writes.discard_temp_files(self._root, writes)
        left = [w for w in writes if not atomic_writes.has_content(self._root, w.path, w.after)]
        try:
            if all(atomic_writes.has_content(self._root, w.path, w.before) for w in left):
                self._write_changed(left)
                return True
        except (OSError, EditConflict):
            pass
        try:
            self._roll_back(writes)
        except (OSError, EditConflict) as error:
            raise StorageError(
                f"an accept that was cut off cannot be taken back: {error}"
            ) from None
        return False

    def _roll_back(self, writes: list[Write]) -> None:
        atomic_writes.discard_temp_files(self._root, writes)
        written = [w for w in writes if atomic_writes.has_content(self._root, w.path, w.after)]
        self._write_changed([write.reversed() for write in written])

    def _finish_journal(
        self, candidate_id: int, verb: Verb, writes: list[Write], db: sqlite3.Connection
    ) -> None:
        db.execute("DELETE FROM journal")
        if not writes:
            return
        for path, before, after, _ in writes:
            revalidation.on_own_write(db, path, digest(before or b""), digest(after or b""))
        candidate = candidates.get(db, candidate_id)
        _update_diff(db, candidate_id, verb, writes)
        self._set_state(candidate, "accepted" if verb == "accept" else "pending", db, writes)
        db.executemany(
            "INSERT OR REPLACE INTO own_writes VALUES (?, ?)",
            [(w.path, "" if w.after is None else digest(w.after)) for w in writes],
        )

    def _set_state(
        self,
        candidate: Candidate,
        state: str,
        db: sqlite3.Connection,
        writes: list[Write] | None = None,
    ) -> None:
        now, undone = self._clock.now(), state == "pending"
        db.execute(
            "UPDATE candidates SET state = ?, decided = ? WHERE id = ?",
            (state, None if undone else to_ms(now), candidate.id),
        )
        if candidate.category == revalidation.CATEGORY:
            # A decision closes the queue entry. Keep the candidate, as after an undo nothing else
            # records the problem.
            db.execute("UPDATE candidates SET lasting = 1 WHERE id = ?", (candidate.id,))
            if not undone:
                revalidation.on_decision(db, candidate.id)
        if undone and writes and candidate.category == index_findings.CATEGORY:
            # The accept let the index forget where the text went, so no check would give it again.
            statement = "UPDATE candidates SET lasting = 1 WHERE id = ? AND score = ?"
            db.execute(statement, (candidate.id, MOVED_TEXT_SCORE))
        for write in writes or [Write(candidate.pages[0], None, None)]:
            before, after = event_log.changed_lines(
                *(decode(data or b"").text for data in (write.before, write.after))
            )
            event = Event(
                at=now,
                kind="undone" if undone else state,
                page=write.path,
                event_source=AUTONOMOUS,
                source_ref=candidate.category,
                origin=candidate.origin,
                message=f"Candidate {candidate.id}: {candidate.summary}",
                before=before if writes else None,
                after=after if writes else None,
            )
            event_log.append(db, event)


def _check_undecided(candidate: Candidate) -> None:
    if candidate.state in ("accepted", "rejected"):
        raise QuietworkError(f"candidate {candidate.id} was {candidate.state}. Undo that first.")


def _update_diff(
    db: sqlite3.Connection, candidate_id: int, verb: Verb, writes: list[Write]
) -> None:
    """Store the diff that was written after an accept, or the proposed diff after an undo."""
    diffs = write_plans.diffs_written(writes)
    if verb == "undo":
        changes = candidates.changes_of(db, candidate_id)
        diffs = write_plans.diffs_proposed(
            changes, properties=key_values.get(db, "dialect") == "logseq"
        )
    # The dialect may have changed. That must not keep the journal from being cleared.
    with suppress(EditConflict):
        db.execute("UPDATE candidates SET diff = ? WHERE id = ?", (join_diffs(diffs), candidate_id))


def _update_new_page_ids(candidate_id: int, verb: Verb, db: sqlite3.Connection) -> None:
    db.execute(
        """UPDATE candidate_pages
        SET file = iif(?, (SELECT id FROM files WHERE files.path = candidate_pages.path), NULL)
        WHERE candidate = ? AND base IS NULL AND undo IS NOT NULL""",
        (verb == "accept", candidate_id),
    )

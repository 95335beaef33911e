"""The tools that read pages and propose changes to them."""

import sqlite3
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from quietwork import InvalidInput, LimitReached, NotFound
from quietwork.extension import Clock, Database, parse_positive
from quietwork_markdown.line_endings import match_line_endings
from quietwork_workspace.agent.tools.callers import ToolCaller, local_time
from quietwork_workspace.agent.traversals import Traversals
from quietwork_workspace.notes.index import event_log, pages
from quietwork_workspace.notes.index.sync import Index
from quietwork_workspace.notes.review import candidates, submission
from quietwork_workspace.notes.review.safety_checks import HarmfulEdit
from quietwork_workspace.notes.review.submission import Edit, Proposal, Submitter
from quietwork_workspace.notes.search.ranking import Hit

NAMES = ("search_pages", "read_page", "recent_changes", "propose_change")
MAX_PASSAGE_LENGTH = 6000


class PageTools:
    def __init__(
        self,
        database: Database,
        traversals: Traversals,
        index: Index,
        search: Callable[[str, int], Awaitable[tuple[list[Hit], str]]],
        clock: Clock,
    ) -> None:
        self._database, self._traversals, self._clock = database, traversals, clock
        self._index, self._search = index, search

    async def search_pages(
        self, caller: ToolCaller, query: str, count: int
    ) -> list[dict[str, Any]]:
        hits, _ = await self._search(query, count)
        return [{"page": hit.page, "snippet": hit.snippet} for hit in hits]

    async def read_page(self, caller: ToolCaller, page: str, offset: int) -> dict[str, Any]:
        await self._index.sync([])  # Waits for a sync that is in progress.
        _, text = await self._database.read(partial(_page_at, page))
        return {
            "page": page,
            "text": text[offset : offset + MAX_PASSAGE_LENGTH],
            "length": len(text),
        }

    async def recent_changes(
        self, caller: ToolCaller, since: str, count: int
    ) -> list[dict[str, Any]]:
        start = self._clock.now() - parse_positive(since, "since")
        wanted = event_log.EventFilter(since=start, event_source="user", limit=count)
        return [
            {"at": local_time(e.at), "kind": e.kind, "page": e.page}
            | {"removed": (e.before or "")[:300], "added": (e.after or "")[:300]}
            for e in await self._database.read(partial(event_log.find, wanted=wanted))
        ]

    async def propose_change(
        self, caller: ToolCaller, page: str, old: str, new: str, summary: str
    ) -> dict[str, Any]:
        await self._index.sync([])
        guard, now = caller.guard, self._clock.now()
        by = Submitter(
            category=guard.category,
            capabilities=guard.capabilities,
            traversal=0,
            ignored=self._index.ignored,
        )

        def submit(db: sqlite3.Connection) -> str:
            if not candidates.free_capacity(db, by.category) or (
                caller.waiting_run and caller.waiting_run.shown >= candidates.MAX_NEW_PER_RUN
            ):
                raise LimitReached("enough candidates are waiting for the author")
            edit = Edit("create_page", page, text=new)
            if old:
                content_hash, text = _page_at(page, db)
                if (count := text.count(found := match_line_endings(old, text))) != 1:
                    raise InvalidInput(
                        f"old: it must occur once in the page, and occurs {count} times"
                    )
                edit = Edit(
                    "replace_span",
                    page,
                    content_hash,
                    at := text.index(found),
                    at + len(found),
                    new,
                )
            reason = f"Proposed by {'a prompt task' if caller.waiting_run else 'an assistant'}."
            verdict = submission.submit(
                db, by, Proposal(summary=summary, reason=reason, edits=[edit], lasting=True), now
            )
            if verdict == "outdated":
                raise InvalidInput(f"page: {page} exists. Give the text to replace as `old`.")
            candidates.promote(db, by.category)
            return verdict

        try:
            async with self._index.lock:
                verdict = await self._database.write(submit)
        except HarmfulEdit as error:
            await self._traversals.log(guard.category, "refused", f"Not proposed: {error}")
            raise InvalidInput(f"the edit is refused. {error}") from None
        if caller.waiting_run is not None:
            caller.waiting_run.shown += verdict == "new"
        self._traversals.ended(guard.category, None)
        return {
            "status": "the author has decided on this"
            if verdict == "decided"
            else "waiting for the author"
        }


def _page_at(path: str, db: sqlite3.Connection) -> tuple[str, str]:
    page = pages.at(db, path)
    if page is None or (text := pages.text_of(db, page.id)) is None:
        raise NotFound(f'no page "{path}". Give its path from the root, as search_pages does.')
    return page.hash, text

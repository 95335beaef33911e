"""Repeating only the checks that the changes since the last traversal can affect.

A check is a function from one key (a link's target, a name, a page, a group of pages) and its
inputs to that key's findings and candidates. The runtime keeps those, with the pages that the check
read. It is repeated if its inputs differ, or if one of those pages has changed.
"""

import hashlib
import json
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from typing import Any

from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.indexed_pages import IndexedPage
from quietwork_sidecar.runtime_client import CheckRecord, RuntimeClient
from quietwork_sidecar.values import Edit, edit_messages

CHECKS_PER_WRITE = 100

CheckFunction = Callable[[RuntimeClient, Any], Awaitable[Any]]
"""It gets a client that records what it reads, and its inputs. Both those and what it returns are
JSON values."""


async def read_changes(client: RuntimeClient) -> pb.CheckList:
    """For `client.cached`, so that every node of a traversal works on the same changes."""
    request = pb.ListChecksRequest(since=client.request.since)
    changes: pb.CheckList = await client.call("ListChecks", request)
    return changes


class Checks:
    """The checks of one kind, during one node. Use `run` or `keep` for each, and then `finish`."""

    def __init__(
        self, client: RuntimeClient, changes: pb.CheckList, kind: str, function: CheckFunction
    ) -> None:
        self._client, self.changes, self._function = client, changes, function
        self._prefix = f"{kind} "
        self._unvisited = {
            check.key.removeprefix(self._prefix): check
            for check in changes.checks
            if check.key.startswith(self._prefix)
        }
        self._unstored: list[pb.Check] = []

    @classmethod
    async def of(cls, client: RuntimeClient, kind: str, function: CheckFunction) -> "Checks":
        return cls(client, await client.cached(read_changes), kind, function)

    async def run(self, key: str, inputs: Any) -> Any:
        """Make the check unless its results still hold, and return what it returns."""
        text = json.dumps(inputs, sort_keys=True)
        digest = hashlib.blake2b(text.encode(), digest_size=16).hexdigest()
        stored = self._unvisited.pop(key, None)
        if stored is None or self.changes.everything:
            return await self._make(key, digest, json.loads(text), {})
        if stored.digest == digest and not stored.is_due:
            return json.loads(stored.outcome_json)
        return await self._make(key, digest, json.loads(text), (await self._state_of(stored))[1])

    async def keep(self, is_kept: Callable[[str], bool] = lambda key: True) -> None:
        """The other checks with such keys have the inputs that they had. Repeat those now due."""
        for key in [*filter(is_kept, self._unvisited)]:
            if (stored := self._unvisited.pop(key)).is_due:
                await self._make(key, stored.digest, *await self._state_of(stored))

    async def finish(self, *, has_more: bool = False) -> None:
        """Drop the checks that were neither run nor kept. `has_more` if a limit left some out."""
        dropped = [check.key for check in self._unvisited.values()]
        if self._unstored or dropped or has_more:
            request = pb.StoreChecksRequest(checks=self._unstored, dropped=dropped)
            request.has_more = has_more
            await self._client.call("StoreChecks", request)

    async def replace_all(self, plan: Mapping[str, Any], limit: int) -> None:
        """Run the first `limit` of these checks, and drop every other."""
        for key, inputs in list(plan.items())[:limit]:
            await self.run(key, inputs)
        await self.finish(has_more=len(plan) > limit)

    async def _state_of(self, stored: pb.Check) -> tuple[Any, dict[str, dict[str, Any]]]:
        """Its inputs, and its notes on the pages that have not changed."""
        reply = await self._client.call("ReadCheck", pb.Check(key=stored.key))
        inputs, notes = json.loads(reply.state_json or "[null, {}]")
        for of_topic in notes.values():
            for path in of_topic.keys() & self.changes.pages:
                del of_topic[path]
        return inputs, notes

    async def _make(
        self, key: str, digest: str, inputs: Any, notes: dict[str, dict[str, Any]]
    ) -> Any:
        record = CheckRecord(self._prefix + key, earlier_notes=notes)
        outcome = json.dumps(await self._function(self._client.for_check(record), inputs))
        check = pb.Check(key=record.key, digest=digest, outcome_json=outcome, reads=record.reads)
        if record.reads:  # Otherwise only new inputs make it due.
            check.state_json = json.dumps([inputs, record.notes])
        self._unstored.append(check)
        if len(self._unstored) >= CHECKS_PER_WRITE:
            await self._client.call("StoreChecks", pb.StoreChecksRequest(checks=self._unstored))
            self._unstored = []
        return json.loads(outcome)


async def note_each(
    client: RuntimeClient,
    topic: str,
    paths: Iterable[str],
    note: Callable[[IndexedPage], Awaitable[Any]],
    **options: Any,
) -> dict[str, Any]:
    """What `note` takes from each page, by path, unless that is empty. It must be JSON.

    A repeated check reads only the pages that have changed. So `topic` must name all that `note`
    depends on, besides the page and the names of the workspace's files.
    """
    record, paths = client.check, list(paths)
    earlier = record.earlier_notes.get(topic, {})
    notes = {path: earlier[path] for path in paths if path in earlier}
    for path, page in (await client.read_pages(set(paths) - notes.keys(), **options)).items():
        notes[path] = json.loads(json.dumps(await note(page)))
    record.notes.setdefault(topic, {}).update(notes)
    record.reads.update(f"page {path}" for path in paths)
    return {path: notes[path] for path in paths if notes.get(path)}


def note_of(edits: Sequence[Edit]) -> list[tuple[str, int, int, str]]:
    """Edits that replace spans, as JSON."""
    return [(edit.hash, edit.start, edit.end, edit.text) for edit in edit_messages(edits)]


def edits_from(notes: Mapping[str, Any]) -> list[Edit]:
    """The reverse of `note_of`, for several pages by path."""
    return [
        Edit(pb.Edit(kind="replace_span", page=path, hash=version, start=start, end=end, text=text))
        for path, spans in notes.items()
        for version, start, end, text in spans
    ]

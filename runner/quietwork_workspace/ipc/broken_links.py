"""Lists broken links for the sidecar, each with what the index remembers of its target."""

import sqlite3
from functools import cache, partial
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_workspace.notes.index import moved_text, moves, pages

MAX_LINKS = 10_000


def list_links(
    request: pb.ListBrokenLinksRequest, db: sqlite3.Connection, room: int
) -> pb.BrokenLinks:
    """The links of the next few files, in about `room` bytes."""
    if request.anchors:
        found = pages.broken_anchors_after(db, request.after, request.keys or None)
    elif request.moves:
        found = moves.affected_links_after(db, request.after)
    else:
        found = pages.broken_links_after(db, request.after, request.keys or None)
    reply, history = pb.BrokenLinks(), _History(db)
    for file_id, rows in groupby(found, itemgetter(0)):
        reply.last = file_id
        for _, path, *row in islice(rows, MAX_LINKS):
            link = history.anchor(*row) if request.anchors else history.link(file_id, path, *row)
            if link.moved or not request.moves:
                reply.links.append(link)
                reply.paths.append(path)
                room -= link.ByteSize() + len(path.encode())
        if room < 0:
            break
    return reply


class _History:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._moves = moves.Moves(db)
        self._namesake = cache(partial(pages.namesake, db))
        self._of_page = cache(partial(moved_text.of_page, db))
        self._of_heading = cache(partial(moved_text.of_heading, db))

    def link(
        self, source: int, path: str, style: Any, target: str, key: str | None, is_broken: bool
    ) -> pb.Link:
        former = self._moves.former_target(source, path, style, target, is_broken=is_broken)
        link = pb.Link(style=style, target=target, key=key or "", renamed_to=former.path)
        link.moved.extend(former.moved)
        if key and not former.path:
            link.namesake = self._namesake(key)
            link.text_path, link.text_anchor = self._of_page(target, key)
        return link

    def anchor(self, fragment: str, file_id: int, path: str) -> pb.Link:
        link = pb.Link(fragment=fragment, reaches=path)
        if place := self._of_heading(file_id, fragment):
            link.text_path, link.text_anchor = place
        return link

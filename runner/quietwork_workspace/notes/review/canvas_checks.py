"""Refuses any change to a canvas but pointing a broken file node at a file that exists."""

import json
import sqlite3

from quietwork_markdown.dialects import Dialect, Layout
from quietwork_markdown.parsing import parse_canvas
from quietwork_workspace.notes.index import pages
from quietwork_workspace.notes.index.link_resolver import Resolver
from quietwork_workspace.notes.review.edits import Change, EditConflict


def is_canvas(path: str) -> bool:
    return path.lower().endswith(".canvas")


def harm_to_canvas(db: sqlite3.Connection, change: Change, dialect: Dialect) -> str | None:
    if (text := pages.editable_text(db, change.file)) is None:
        raise EditConflict(f"{change.path}: it is gone")
    canvas = parse_canvas(change.path, text, Layout(dialect))
    if change.fields or canvas.problem:
        return "change more than the file of a canvas's node"
    nodes = {(k.start, k.end): k.target for k in canvas.links if k.style == "canvas"}
    resolver = Resolver(db, dialect)

    def exists(target: str) -> bool:
        return bool(resolver.resolve(change.file or 0, change.path, "canvas", target, "", False)[1])

    try:
        spans = change.spans_for(text, properties=False)
    except EditConflict as error:
        raise EditConflict(f"{change.path}: {error}") from None
    for start, end, written in spans:
        try:
            old, new = nodes[start, end], json.loads(f'"{written}"')
            new.encode()
        except (KeyError, ValueError):
            return "change more than the file of a canvas's node"
        if exists(old):
            return f'make the link to "{old}" reach another page, or none'
        if not new or not exists(new):
            return f'leave a broken link to "{new}"'
    return None

"""Refuses a change that would damage its pages, or the links between any pages.

A host's graph or an assistant may change any text that it explicitly replaces, and may restructure
a page, but must not break anything as a side effect. The built-in categories have stricter rules:
they change only prose and links, whether a rule or a model wrote the edit. Re-validation may also
update a value in a table cell or a field.
"""

import re
import sqlite3
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import zip_longest
from typing import NamedTuple, TypeAlias

from quietwork_markdown.dialects import Dialect, Layout
from quietwork_markdown.front_matter import read_front_matter
from quietwork_markdown.links import WIKILINK, Link
from quietwork_markdown.parsing import ParsedPage, parse_page
from quietwork_markdown.prose import Prose
from quietwork_markdown.ranges import mask_ranges
from quietwork_markdown.spans import apply_spans, rebase_spans, sort_spans
from quietwork_markdown.syntax import MAX_PARSE_LENGTH
from quietwork_markdown.tables import UNESCAPED_PIPE
from quietwork_workspace.notes import key_values
from quietwork_workspace.notes.index import moved_text
from quietwork_workspace.notes.index.link_resolver import Resolver
from quietwork_workspace.notes.index.link_rules import names_of
from quietwork_workspace.notes.index.moves import Moves
from quietwork_workspace.notes.index.pages import namesake
from quietwork_workspace.notes.review.canvas_checks import harm_to_canvas, is_canvas
from quietwork_workspace.notes.review.edits import Change, EditConflict

MAX_CACHED_LENGTH = 200_000
# The blocks that a model's draft may add to a page, besides table rows.
_RUNNING_TEXT = {"Paragraph", "Item"}
_LINK = re.compile(r"\[\[[^\[\]]+\]\]|\[[^\[\]]+\]\([^()]+\)")
_DEFINITION = re.compile(r"^ {0,3}\[[^\]\n]+\]:[ \t]*(?:<[^<>\n]*|\S+)", re.MULTILINE)

_Resolved: TypeAlias = tuple[Link, str, int | None]
"""A link, its status, and the id of the file that it points to."""


class HarmfulEdit(EditConflict):
    def __init__(self, harms: dict[str, str]) -> None:
        """`harms` describes the damage to each page, by path."""
        super().__init__("{}: it would {}".format(*next(iter(harms.items()))))
        self.pages = list(harms)


class Proposer(NamedTuple):
    """Who proposed a change, which decides the rules that apply to it."""

    built_in: bool
    drafted: bool
    imports: bool
    updates_values: bool = False
    """True for re-validation, whose job is to update values wherever they appear."""


@lru_cache(maxsize=16)  # A page with many faults is in many candidates.
def _read(path: str, text: str, dialect: Dialect) -> tuple[ParsedPage, Prose]:
    return parse_page(path, text, Layout(dialect)), Prose(text, dialect)


class _Page:
    """A page before and after a change."""

    def __init__(self, change: Change, file: int, text: str, dialect: Dialect) -> None:
        self.path, self.file, self.is_new = change.path, file, change.base is None
        whole, _ = apply_spans(text, change.spans_for(text, properties=dialect == "logseq"))
        self.before, self.was = (_read if len(text) < MAX_CACHED_LENGTH else _read.__wrapped__)(
            self.path, text, dialect
        )
        # Setting a field is explicit, so only the spans can have side effects.
        self.spans = sort_spans(rebase_spans(change.spans, change.base or "", text) or [])
        edited, self.written = apply_spans(text, self.spans)
        self.edited, self.now = _read.__wrapped__(self.path, edited, dialect)
        self.after = (
            self.edited if edited == whole else parse_page(self.path, whole, Layout(dialect))
        )

    def is_within_prose_or_links(self) -> bool:
        return all(
            any(k.start <= start and end <= k.end for k in self.before.links)
            or (start < end and "\0" not in self.was.plain[start:end] and _LINK.fullmatch(new))
            for start, end, new in self.spans
        )

    def touches_generated_text(self) -> bool:
        return any(
            (low, high) == (0, len(self.was.text))
            or any(low < end and start < high for start, end, _ in self.spans)
            for low, high in self.was.generated
        )

    def only_replaces_values(self) -> bool:
        """Whether every span replaces words in prose or in a value, within one line."""
        return all(
            start < end
            and not re.search(
                "[\0\n]", self.was.with_values[start:end] + self.now.with_values[at:until]
            )
            for (start, end, _), (at, until, _) in zip(self.spans, self.written, strict=True)
        )

    @cached_property
    def restructured(self) -> bool:
        return self.was.outline != self.now.outline

    def rewrites(self, link: Link) -> bool:
        """Whether one span covers the whole link, or the whole address of a Markdown link."""
        return any(
            (start <= link.start and link.end <= end)
            or (link.style != "wiki" and self.was.text[start:end].startswith(link.target))
            for start, end, _ in self.spans
        )


def check(db: sqlite3.Connection, changes: Sequence[Change], by: Proposer) -> None:
    """Raise `HarmfulEdit` if the changes would do damage. Every link must be resolved."""
    dialect, pages = key_values.get(db, "dialect", "plain"), []
    harms = {}
    for place, change in enumerate(changes, 1):
        if is_canvas(change.path):
            if harm := harm_to_canvas(db, change, dialect):
                harms[change.path] = harm
            continue
        row = db.execute("SELECT text FROM texts WHERE file = ?", (change.file,)).fetchone()
        if change.base is not None and row is None:
            raise EditConflict(f"{change.path}: it is gone")
        text, file = ("", -place) if change.base is None else (row[0], change.file or 0)
        try:
            pages.append(_Page(change, file, text, dialect))
        except EditConflict as error:
            raise EditConflict(f"{change.path}: {error}") from None
    links = _Links(db, dialect, pages, by)
    merges = by.drafted and any(p.after.role == "retired" != p.before.role for p in pages)
    for page in pages:
        if page.before.problem and page.before.problem.kind == "sync_conflict":
            harms[page.path] = "edit a page that has an unresolved merge conflict"
            continue
        found = (
            *(() if page.is_new else _harm_to_fields(page, by)),
            *(() if page.is_new else _harm_to_text(page, by, merges)),
            *links.harm_to_outgoing(page),
            *links.harm_to_incoming(page),
        )
        if found:
            harms[page.path] = found[0]
    if harms:
        raise HarmfulEdit(harms)


def _harm_to_fields(page: _Page, by: Proposer) -> Iterator[str]:
    was, now = read_front_matter(page.was.text), read_front_matter(page.now.text)
    if now.problem and not was.problem:
        yield f"spoil the front matter: {now.problem}"
    if (
        was.unsupported_format
        and now.end
        and read_front_matter(page.now.text[now.body_start :]).unsupported_format
    ):
        yield "put a second front matter above the first"
    renamed = [value for name, value in now.fields.items() if name not in was.fields]
    for name, value in was.fields.items():
        if now.fields.get(name) == value or (name not in now.fields and value in renamed):
            continue
        is_alike = name in now.fields and isinstance(value, str) == isinstance(
            now.fields[name], str
        )
        if by.updates_values and is_alike and page.only_replaces_values():
            continue
        at = was.spans[name]
        inside = [s for s in page.spans if s.start < at.value_end and at.value_start < s.end]
        in_links = all(
            any(k.start <= s.start and s.end <= k.end for k in page.before.links) for s in inside
        )
        in_part = isinstance(value, str) and all(
            value not in page.was.text[s.start : s.end] and s.start >= at.value_start
            for s in inside
        )
        if (by.built_in or (inside and in_part)) and not (inside and in_links):
            yield f'alter the value of "{name}"'


def _harm_to_text(page: _Page, by: Proposer, merges: bool) -> Iterator[str]:
    was, now = page.was, page.now
    if by.built_in and page.before.role == "drawing":
        yield "edit a drawing"
    if by.built_in and page.touches_generated_text():
        yield "edit what a program generates"
    yield from _harm_from_new_links(page)
    if page.restructured and not by.built_in:
        return
    # A built-in repair that lengthens a short row has split a cell with a link's pipe.
    repairable = ("Long row",) if by.built_in else ("Long row", "Short row")
    if page.restructured and by.drafted:
        lost, added = (Counter(a.blocks) - Counter(b.blocks) for a, b in ((was, now), (now, was)))
        if lost.keys() - _RUNNING_TEXT or (not merges and added.keys() - _RUNNING_TEXT - {"Row"}):
            yield "change the page's structure"
    elif any(
        old != new and not (old.startswith(repairable) and new == "Row")
        for old, new in zip_longest(was.blocks, now.blocks, fillvalue="")
    ):
        yield "change the page's structure"
    if by.updates_values and page.only_replaces_values():
        return
    if by.built_in and not page.is_within_prose_or_links():
        for gone in _other_words(was, page.before.links) - _other_words(now, page.edited.links):
            yield f'change "{gone}", which is not in plain prose'


def _harm_from_new_links(page: _Page) -> Iterator[str]:
    was, body = page.was, read_front_matter(page.was.text).end
    for (start, end, new), (at, _, old) in zip(page.spans, page.written, strict=True):
        for link in WIKILINK.finditer(new):
            if (
                UNESCAPED_PIPE.search(link[0])
                and page.now.in_table(at + link.start())
                and link[0] not in old
            ):
                yield f"change the page's structure: {link[0]} splits a table's cell"
        is_linked = old.strip() and _LINK.fullmatch(new) and not _LINK.search(old)
        if (
            is_linked
            and start >= body
            and len(was.text) <= MAX_PARSE_LENGTH
            and not was.plain[start:end].strip("\0\n")
        ):
            yield f"put {new} outside prose, where it is no link"


def _other_words(prose: Prose, links: list[Link]) -> Counter[str]:
    """The words of the body that are neither prose nor part of a link between pages."""
    matter, definitions = read_front_matter(prose.text), _DEFINITION.finditer(prose.text)
    known = [(0, matter.end), *((k.start, k.end) for k in links), *(d.span() for d in definitions)]
    text = mask_ranges(prose.text, known + [m.span() for m in re.finditer(r"[^\0]+", prose.plain)])
    return Counter(re.findall(r"\w+", text))


class _Links:
    """Compares where links point before and after a change."""

    def __init__(
        self, db: sqlite3.Connection, dialect: Dialect, pages: list[_Page], by: Proposer
    ) -> None:
        self._db, self._dialect, self._by = db, dialect, by
        self._planned = {page.file: (page.path, page.after) for page in pages}
        self._now, self._then = Resolver(db, dialect), Resolver(db, dialect, self._planned)

    def harm_to_outgoing(self, page: _Page) -> Iterator[str]:
        if self._by.imports or (not self._by.built_in and (page.is_new or page.restructured)):
            return
        before, after = (
            [
                (k, *r.resolve(page.file, page.path, k.style, k.target, k.fragment, k.soft)[:2])
                for k in links
            ]
            for r, links in ((self._now, page.before.links), (self._then, page.edited.links))
        )
        faults = [
            Counter((s, k.target, k.fragment) for k, s, _ in links if s != "ok")
            for links in (before, after)
        ]
        working = [
            [(k, file) for k, status, file in links if file and status == "ok"]
            for links in (before, after)
        ]
        if self._by.built_in or len(working[1]) < len(working[0]):
            for _, target, fragment in faults[1] - faults[0] - self._uncovered(page, before, after):
                yield f'leave a broken link to "{target}{"#" * bool(fragment)}{fragment}"'
        left = Counter(file for _, file in working[1])
        for link, file in working[0]:
            if self._is_retired(file) if self._by.built_in else page.rewrites(link):
                continue
            if not left[file]:
                yield f'make the link to "{link.target}" reach another page, or none'
            left[file] -= not page.restructured

    def harm_to_incoming(self, page: _Page) -> Iterator[str]:
        if page.restructured and not (self._by.built_in or page.is_new):
            return
        old, new = (
            names_of(page.path, "page", self._dialect, p.names) for p in (page.before, page.after)
        )
        select = """SELECT source, path, style, target, fragment, soft
            FROM links JOIN files ON files.id = source WHERE status IS NOT NULL AND"""
        rows = [
            row
            for name in (new if page.is_new else old ^ new)
            for row in self._db.execute(f"{select} key = ?", (name.key,))
        ]
        if page.before.anchors != page.after.anchors:
            rows += self._db.execute(f"{select} reaches = ? AND fragment != ''", (page.file,))
        for row in (row for row in rows if row[0] not in self._planned):
            (was, reached, _), (status, reaches, _) = (
                r.resolve(*row) for r in (self._now, self._then)
            )
            if reached and reaches != reached:
                yield f'take over the link to "{row[3]}" in {row[1]}'
            elif status not in ("ok", was) and (was == "ok" or self._by.built_in):
                yield f'break the link to "{row[3]}#{row[4]}" in {row[1]}'

    def _uncovered(
        self, page: _Page, before: list[_Resolved], after: list[_Resolved]
    ) -> Counter[tuple[str, str, str]]:
        """Broken anchors that show only because a link now reaches its intended file."""
        meant = set[tuple[str, str]]()
        for link, _, file in before:
            if file is None and link.fragment:
                where = page.file, page.path, link.style, link.target
                key = self._now.resolve(*where, "", False)[2] or ""
                former = Moves(self._db).former_target(*where).path
                merged = moved_text.of_page(self._db, link.target, key)[0]
                meant |= {(p, link.fragment) for p in (former, merged, namesake(self._db, key))}
        query = "SELECT path FROM files WHERE id = ?"
        return Counter(
            (status, link.target, link.fragment)
            for link, status, file in after
            if status == "broken_anchor"
            and any((path, link.fragment) in meant for (path,) in self._db.execute(query, (file,)))
        )

    def _is_retired(self, file: int) -> bool:
        if file in self._planned:
            return self._planned[file][1].role == "retired"
        query = "SELECT 1 FROM files WHERE id = ? AND role = 'retired'"
        return bool(self._db.execute(query, (file,)).fetchone())

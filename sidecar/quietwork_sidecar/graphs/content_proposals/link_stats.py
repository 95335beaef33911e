"""Statistics of how often the author links each page's name, to predict which mentions to link."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial

from quietwork_markdown.historical import historical_ranges
from quietwork_markdown.language.mentions import (
    NameFinder,
    find_whole_name,
    first_mentions,
    is_in_mid_sentence,
    is_proper_name,
    is_sentence,
    is_unspaced,
    text_beside,
)
from quietwork_markdown.names import fold
from quietwork_markdown.prose import blockquote_ranges
from quietwork_markdown.ranges import mask_ranges
from quietwork_markdown.stripping import strip_non_prose
from quietwork_markdown.syntax import MAX_PARSE_LENGTH
from quietwork_sidecar.graphs.catalogue import Catalogue, read_catalogue
from quietwork_sidecar.graphs.page_summaries import (
    record_update,
    saved_since_update,
    with_summaries,
)
from quietwork_sidecar.indexed_pages import IndexedPage
from quietwork_sidecar.runtime_client import RuntimeClient

MIN_LINK_RATE = 0.2
# A name on more than this share of a large workspace's pages is its subject, and links to it would
# be noise.
MAX_SHARE_OF_PAGES = 0.25


@dataclass
class NameStats:
    """How one title, file name or alias is used across the workspace."""

    name: str
    path: str
    is_alias: bool
    linked: int = 0
    """The number of pages that link it in a sentence."""
    listed: int = 0
    """The number of pages that link it only elsewhere, such as in a list."""
    unlinked: list[str] = field(default_factory=list)
    """The paths of the pages that mention it without a link."""
    capitalised: int = 0
    """The number of pages that have it with a capital in mid-sentence."""
    lowercase: int = 0
    """The number of pages that have it in lower case."""
    rate: float = 0
    """The estimated chance that the author would link a mention."""

    @property
    def links(self) -> int:
        """All links in lists count as one: they confirm the name, but not a habit of linking it."""
        return self.linked + min(1, self.listed)

    @property
    def prior(self) -> float:
        """The links assumed before any is seen.

        Aliases and short names often mean something else.
        """
        is_long = len(self.name) >= 4 if is_unspaced(self.name) else " " in self.name
        return (is_long + (not self.is_alias)) / 2

    @property
    def is_common_word(self) -> bool:
        if is_unspaced(self.name):
            return False
        if " " in self.name:
            return self.lowercase > 2 * (self.capitalised + self.linked)
        return self.capitalised + self.linked <= 4 * self.lowercase


def linkable_prose(page: IndexedPage, catalogue: Catalogue) -> str:
    """The page's paragraphs, with quotations and historical sections masked."""
    quotes = blockquote_ranges(page.text, page.body_start)
    records = historical_ranges(page.text, page.body_start)
    return mask_ranges(catalogue.prose_of(page).paragraphs, quotes + records)


def may_link(page: IndexedPage, path: str) -> bool:
    """False for the page itself, a page that it already links to, or its ancestor in Dendron."""
    return (
        path != page.path
        and not page.path.startswith(path[:-2])
        and all(link.reaches != path for link in page.links)
    )


async def read_link_stats(client: RuntimeClient) -> list[NameStats] | None:
    """The statistics of the names that the author would probably link, most likely first.

    None if they are as they were at the last traversal.
    """
    return await with_summaries(client, partial(_update_and_count, client))


async def _update_and_count(
    client: RuntimeClient, db: sqlite3.Connection
) -> list[NameStats] | None:
    if (saved := await saved_since_update(client, db, "mentions")) is None:
        catalogue = await client.cached(read_catalogue)
        names = [
            (stats.name, stats.path, stats.is_alias)
            for stats in _linkable_names(catalogue).values()
            if catalogue.pages[stats.path].is_current
        ]
    else:
        names = db.execute("SELECT * FROM linkable_names").fetchall()
    reader, uses = _UseReader({name: path for name, path, _ in names}), dict[str, str]()

    def read(pages: Iterable[IndexedPage]) -> None:
        uses.update((page.path, reader.uses_in(page)) for page in pages if page.is_current)

    if saved is None:
        if names:
            await client.for_each_batch(read)
        db.execute("DELETE FROM mentions")
        db.execute("DELETE FROM linkable_names")
        db.executemany("INSERT INTO linkable_names VALUES (?, ?, ?)", names)
    elif names:
        read((await client.read_pages(saved, fields=False)).values())
    before = db.total_changes
    db.executemany(
        """INSERT INTO mentions VALUES (?, ?)
        ON CONFLICT DO UPDATE SET uses = excluded.uses WHERE uses != excluded.uses""",
        uses.items(),
    )
    has_changed = saved is None or db.total_changes > before
    await record_update(client, db, "mentions")
    return _count(db, names) if has_changed else None


def _count(db: sqlite3.Connection, names: list[tuple[str, str, bool]]) -> list[NameStats]:
    all_stats = {name: NameStats(name, path, bool(is_alias)) for name, path, is_alias in names}
    for path, uses in db.execute("SELECT * FROM mentions WHERE uses != '[]' ORDER BY path"):
        for name, use in json.loads(uses):
            if use == "unlinked":
                all_stats[name].unlinked.append(path)
            else:
                vars(all_stats[name])[use] += 1
    (pages,) = db.execute("SELECT count(*) FROM mentions").fetchone()
    return _likely_to_be_linked([it for it in all_stats.values() if not it.is_common_word], pages)


def _linkable_names(catalogue: Catalogue) -> dict[str, NameStats]:
    """The titles, file names and aliases that are proper names and belong to exactly one page."""
    pages, owners = catalogue.pages.values(), defaultdict(set)
    all_stats = {
        name: NameStats(name, page.path, name not in (page.title, page.stem))
        for page in pages
        for name in (*page.aliases, page.title, page.stem)
        if page.role != "entry" and is_proper_name(name)
    }
    for page in pages if all_stats else ():
        for name in (*page.aliases, page.title, page.stem):
            owners[fold(name)].add(page.path)
    return {name: stats for name, stats in all_stats.items() if len(owners[fold(name)]) == 1}


class _UseReader:
    """Finds how a page uses each name. A use has the name of its field in `NameStats`."""

    def __init__(self, paths: dict[str, str]) -> None:
        """`paths` has the page of each name."""
        self._paths = paths
        self._by_path, self._by_lower = defaultdict[str, list[str]](list), dict[str, list[str]]()
        for name, path in paths.items():
            self._by_path[path].append(name)
            self._by_lower.setdefault(name.lower(), []).extend([name] * (name != name.lower()))
        self._finder = NameFinder({*paths, *self._by_lower})

    def uses_in(self, page: IndexedPage) -> str:
        """As JSON."""
        if len(page.text) > MAX_PARSE_LENGTH:
            return "[]"
        return json.dumps(sorted([*self._links(page), *self._mentions(page)]))

    def _links(self, page: IndexedPage) -> Iterator[tuple[str, str]]:
        text, in_sentence = page.text, dict[str, bool]()
        for link in page.links:
            if (path := link.reaches) not in self._by_path or path == page.path:
                continue
            written = text[link.start : link.end]
            if link.style != "wiki":
                written = written.partition("](")[0]
            elif len(parts := written.split("|")) == 2:
                is_label_first = link.target in parts[1] and link.target not in parts[0]
                written = parts[0] if is_label_first else parts[1]
            for name in self._by_path[path]:
                if name in written and not in_sentence.get(name):
                    beside = text_beside(text, link.start, link.end)
                    in_sentence[name] = not link.field and is_sentence(beside)
        return ((name, "linked" if is_in else "listed") for name, is_in in in_sentence.items())

    def _mentions(self, page: IndexedPage) -> Iterator[tuple[str, str]]:
        text = strip_non_prose(page.body)
        found = self._finder.names_in(text)
        for word in found:
            if (names := self._by_lower.get(word)) and any(
                text[at - 1] not in "./#-" and not text.startswith("-", at + len(word))
                for at in find_whole_name(word, text)
            ):
                yield from ((name, "lowercase") for name in names)
        names = [name for name in found if name in self._paths]
        for _, name, in_mid_sentence in first_mentions(text, names):
            places = find_whole_name(name, text)
            if in_mid_sentence or any(is_in_mid_sentence(text, at) for at in places):
                yield name, "capitalised"
            if may_link(page, self._paths[name]):
                yield name, "unlinked"


def _likely_to_be_linked(all_stats: list[NameStats], pages: int) -> list[NameStats]:
    links, unlinked_count = sum(h.links for h in all_stats), sum(len(h.unlinked) for h in all_stats)
    # The prior counts for less if the author seldom links any name. The 5s smooth small samples.
    prior_weight = min(1, 2 * (links + 5) / (links + unlinked_count + 5))
    for stats in all_stats:
        seen = stats.links + len(stats.unlinked)
        if stats.unlinked and seen <= max(20, MAX_SHARE_OF_PAGES * pages):
            stats.rate = (stats.links + prior_weight * stats.prior) / (seen + 1)
    wanted = (stats for stats in all_stats if stats.rate >= MIN_LINK_RATE)
    return sorted(wanted, key=lambda stats: (-stats.rate, stats.name))

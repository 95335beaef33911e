"""Statistics of how often the author links each page's name, to predict which mentions to link."""

from collections import defaultdict
from dataclasses import dataclass, field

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


async def read_link_stats(client: RuntimeClient) -> list[NameStats]:
    """The statistics of the names that the author would probably link, most likely first."""
    catalogue = await client.cached(read_catalogue)
    all_stats = {
        n: h for n, h in _linkable_names(catalogue).items() if catalogue.pages[h.path].is_current
    }
    if not all_stats:
        return []
    current = {path for path, page in catalogue.pages.items() if page.is_current}
    by_path, by_lower = (
        defaultdict[str, list[NameStats]](list),
        defaultdict[str, list[NameStats]](list),
    )
    for name, stats in all_stats.items():
        by_path[stats.path].append(stats)
        by_lower[name.lower()] += [stats] * (name != name.lower())
    finder = NameFinder({*all_stats, *by_lower})

    def count(pages: list[IndexedPage]) -> None:
        for page in pages:
            if page.path in current and len(page.text) <= MAX_PARSE_LENGTH:
                _count_links(page, by_path)
                _count_mentions(page, finder, all_stats, by_lower)

    await client.for_each_batch(count)
    return _likely_to_be_linked(
        [stats for stats in all_stats.values() if not stats.is_common_word], len(current)
    )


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


def _count_links(page: IndexedPage, by_path: dict[str, list[NameStats]]) -> None:
    text, found = page.text, dict[str, tuple[NameStats, bool]]()
    for link in page.links:
        if (path := link.reaches) not in by_path or path == page.path:
            continue
        written = text[link.start : link.end]
        if link.style != "wiki":
            written = written.partition("](")[0]
        elif len(parts := written.split("|")) == 2:
            written = (
                parts[0] if link.target in parts[1] and link.target not in parts[0] else parts[1]
            )
        for stats in by_path[path]:
            if stats.name in written and not found.get(stats.name, (stats, False))[1]:
                beside = text_beside(text, link.start, link.end)
                found[stats.name] = stats, not link.field and is_sentence(beside)
    for stats, in_sentence in found.values():
        stats.linked += in_sentence
        stats.listed += not in_sentence


def _count_mentions(
    page: IndexedPage,
    finder: NameFinder,
    all_stats: dict[str, NameStats],
    by_lower: dict[str, list[NameStats]],
) -> None:
    text = strip_non_prose(page.body)
    found = finder.names_in(text)
    for word in found:
        for stats in by_lower.get(word, ()):
            stats.lowercase += any(
                text[at - 1] not in "./#-" and not text.startswith("-", at + len(word))
                for at in find_whole_name(word, text)
            )
    for _, name, in_mid_sentence in first_mentions(text, [n for n in found if n in all_stats]):
        stats = all_stats[name]
        stats.capitalised += in_mid_sentence or any(
            is_in_mid_sentence(text, at) for at in find_whole_name(name, text)
        )
        if may_link(page, stats.path):
            stats.unlinked.append(page.path)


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

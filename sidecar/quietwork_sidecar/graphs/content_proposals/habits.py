"""How this author links each name: on how many pages it has a link, and on which it has none."""

from collections import defaultdict
from dataclasses import dataclass, field

from quietwork_markdown.historical import historical_ranges, is_historical_page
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
from quietwork_sidecar.line import Line
from quietwork_sidecar.values import IndexedPage, Listed

LEAST_RATE = 0.2
# A name that this share of a sizeable workspace uses is its subject, and linking it is noise.
EVERYWHERE = 0.25


@dataclass
class Habit:
    name: str
    path: str
    is_alias: bool
    linked: int = 0
    """Pages that link it in a sentence."""
    listed: int = 0
    """Pages that link it otherwise, as an index does."""
    unlinked: list[str] = field(default_factory=list)
    as_a_name: int = 0
    as_a_word: int = 0
    """Pages that have it with a capital in mid-sentence, and in lower case."""
    rate: float = 0
    """How likely the author is to link it."""

    @property
    def links(self) -> int:
        """Lists show that the page goes by this name, and nothing of how sentences are written."""
        return self.linked + min(1, self.listed)

    @property
    def benefit_of_doubt(self) -> float:
        """What counts as a link before there is any. A short name often means something else."""
        is_long = len(self.name) >= 4 if is_unspaced(self.name) else " " in self.name
        return (is_long + (not self.is_alias)) / 2

    @property
    def is_everyday(self) -> bool:
        if is_unspaced(self.name):
            return False
        if " " in self.name:
            return self.as_a_word > 2 * (self.as_a_name + self.linked)
        return self.as_a_name + self.linked <= 4 * self.as_a_word


def is_current(page: Listed) -> bool:
    return page.is_content and not is_historical_page(page.path, page.title, page.role)


def open_prose(page: IndexedPage, catalogue: Catalogue) -> str:
    """Its running prose, without quotations and without the sections and items of a log."""
    quotes = blockquote_ranges(page.text, page.body_start)
    records = historical_ranges(page.text, page.body_start)
    return mask_ranges(catalogue.prose_of(page).paragraphs, quotes + records)


def may_link(page: IndexedPage, path: str) -> bool:
    """Not to itself, nor to a page that it links to already or, as in Dendron, stands below."""
    return (
        path != page.path
        and not page.path.startswith(path[:-2])
        and all(link.reaches != path for link in page.links)
    )


async def read_habits(line: Line) -> list[Habit]:
    """The names that the author would link, the likeliest first."""
    catalogue = await line.once(read_catalogue)
    habits = {n: h for n, h in _names(catalogue).items() if is_current(catalogue.pages[h.path])}
    if not habits:
        return []
    current = {path for path, page in catalogue.pages.items() if is_current(page)}
    by_path, by_lower = defaultdict[str, list[Habit]](list), defaultdict[str, list[Habit]](list)
    for name, habit in habits.items():
        by_path[habit.path].append(habit)
        by_lower[name.lower()] += [habit] * (name != name.lower())
    finder = NameFinder({*habits, *by_lower})

    def count(pages: list[IndexedPage]) -> None:
        for page in pages:
            if page.path in current and len(page.text) <= MAX_PARSE_LENGTH:
                _count_links(page, by_path)
                _count_mentions(page, finder, habits, by_lower)

    await line.every_page(count)
    return _rated([habit for habit in habits.values() if not habit.is_everyday], len(current))


def _names(catalogue: Catalogue) -> dict[str, Habit]:
    """Those that read as proper names, and are one page's."""
    pages, owners = catalogue.pages.values(), defaultdict(set)
    habits = {
        name: Habit(name, page.path, name not in (page.title, page.stem))
        for page in pages
        for name in (*page.aliases, page.title, page.stem)
        if page.role != "entry" and is_proper_name(name)
    }
    for page in pages if habits else ():
        for name in (*page.aliases, page.title, page.stem):
            owners[fold(name)].add(page.path)
    return {name: habit for name, habit in habits.items() if len(owners[fold(name)]) == 1}


def _count_links(page: IndexedPage, by_path: dict[str, list[Habit]]) -> None:
    text, found = page.text, dict[str, tuple[Habit, bool]]()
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
        for habit in by_path[path]:
            if habit.name in written and not found.get(habit.name, (habit, False))[1]:
                beside = text_beside(text, link.start, link.end)
                found[habit.name] = habit, not link.field and is_sentence(beside)
    for habit, in_sentence in found.values():
        habit.linked += in_sentence
        habit.listed += not in_sentence


def _count_mentions(
    page: IndexedPage,
    finder: NameFinder,
    habits: dict[str, Habit],
    by_lower: dict[str, list[Habit]],
) -> None:
    text = strip_non_prose(page.body)
    found = finder.names_in(text)
    for word in found:
        for habit in by_lower.get(word, ()):
            habit.as_a_word += any(
                text[at - 1] not in "./#-" and not text.startswith("-", at + len(word))
                for at in find_whole_name(word, text)
            )
    for _, name, in_mid_sentence in first_mentions(text, [n for n in found if n in habits]):
        habit = habits[name]
        habit.as_a_name += in_mid_sentence or any(
            is_in_mid_sentence(text, at) for at in find_whole_name(name, text)
        )
        if may_link(page, habit.path):
            habit.unlinked.append(page.path)


def _rated(habits: list[Habit], pages: int) -> list[Habit]:
    links, bare = sum(h.links for h in habits), sum(len(h.unlinked) for h in habits)
    # An author who seldom links any name gets less benefit of the doubt. A few pages show nothing.
    keenness = min(1, 2 * (links + 5) / (links + bare + 5))
    for habit in habits:
        seen = habit.links + len(habit.unlinked)
        if habit.unlinked and seen <= max(20, EVERYWHERE * pages):
            habit.rate = (habit.links + keenness * habit.benefit_of_doubt) / (seen + 1)
    wanted = (habit for habit in habits if habit.rate >= LEAST_RATE)
    return sorted(wanted, key=lambda habit: (-habit.rate, habit.name))

"""A page's sections: where each lies, which fragments reach it, and what its text is like."""

import heapq
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from quietwork_markdown.anchors import anchors_of
from quietwork_markdown.body import read_body
from quietwork_markdown.dialects import Dialect
from quietwork_markdown.front_matter import read_front_matter
from quietwork_markdown.language.shingles import words_of
from quietwork_markdown.line_endings import replace_lone_returns
from quietwork_markdown.names import fold
from quietwork_markdown.syntax import parse_chunks

SAMPLE_SIZE = 200
# A shorter text could turn up elsewhere by chance.
MIN_PHRASES = 6

_HEADING_LINE = re.compile(r"^#{1,6} .*", re.MULTILINE)
_ID = re.compile(r"\{:?[^{}]*#([\w:.-]+)[^{}]*\}\s*$")


@dataclass(slots=True)
class Section:
    heading: str
    slug: str
    """The fragment by which a URL reaches it."""
    anchors: set[str]
    """The `anchor_key` of every fragment that reaches it."""
    is_repeat: bool
    """An earlier heading has the same text."""
    level: int
    start: int
    body_start: int
    end: int
    """Its subsections lie within it."""


class Sample(NamedTuple):
    """Enough of a text's phrases to recognise it elsewhere."""

    phrases: list[int]
    total: int

    @classmethod
    def of(cls, text: str) -> "Sample":
        return cls(heapq.nsmallest(SAMPLE_SIZE, phrases := phrases_of(text)), len(phrases))

    def is_in(self, phrases: Collection[int]) -> bool:
        return len(self.phrases) >= MIN_PHRASES and self._share_in(phrases) >= 0.5

    def similarity(self, phrases: Collection[int]) -> float:
        """An estimate of the Jaccard similarity."""
        shared = min(self._share_in(phrases) * self.total, len(phrases))
        return shared / (self.total + len(phrases) - shared)

    def _share_in(self, phrases: Collection[int]) -> float:
        return sum(phrase in phrases for phrase in self.phrases) / len(self.phrases)


def phrases_of(text: str) -> set[int]:
    """A hash of each run of three words, outside headings. These are stored, so must not change."""
    words = words_of(_HEADING_LINE.sub("", text))
    runs = zip(words, words[1:], words[2:], strict=False)
    return {zlib.crc32(" ".join(run).encode()) for run in runs}


def anchor_key(fragment: str) -> str:
    """What all spellings of a fragment have in common."""
    return re.sub(r"[\W_]+", "", fold(fragment))


def body_of(text: str) -> str:
    text = replace_lone_returns(text)
    return text[read_front_matter(text).body_start :]


def sections_of(body: str, dialect: Dialect) -> list[Section]:
    places = [
        (int(tag["Heading"][1]), *(at + chunk.shift for at in chunk.range_of(where)))
        for chunk in parse_chunks(body, dialect)
        for event, where in chunk.events
        if type(event) is not str and type(tag := event.get("End")) is dict and "Heading" in tag
    ]
    sections, unclosed = list[Section](), list[Section]()
    keys_seen, slugs_seen = Counter[str](), Counter[str]()
    for (level, start, end), spellings in zip(
        places, read_body(body, dialect).headings, strict=False
    ):
        shown, bare, typed = spellings
        keys, slug = anchors_of([spellings], typed, dialect), _slug(bare, dialect)
        anchors = {f"{key}{keys_seen[key] or ''}" for key in keys}
        repeats = slugs_seen[slug]
        keys_seen.update(keys)
        slugs_seen[slug] += 1
        if dialect != "obsidian" and (explicit := _ID.search(shown)):
            slug = explicit[1]
        elif repeats:
            slug += f"{'_' if dialect == 'mkdocs' else '-'}{repeats}"
        while unclosed and unclosed[-1].level >= level:
            unclosed.pop().end = start
        sections.append(Section(bare, slug, anchors, bool(repeats), level, start, end, len(body)))
        unclosed.append(sections[-1])
    return sections


def section_at(sections: list[Section], anchor: str) -> Section | None:
    return next((section for section in sections if anchor in section.anchors), None)


def _slug(heading: str, dialect: Dialect) -> str:
    """As Python-Markdown makes it for MkDocs, and otherwise as GitHub does."""
    if dialect == "mkdocs":
        plain = unicodedata.normalize("NFKD", heading).encode("ascii", "ignore").decode()
        if slug := re.sub(r"[-\s]+", "-", re.sub(r"[^\w\s-]", "", plain).strip().lower()):
            return slug
    kept = (c for c in heading.lower() if c in " -_" or unicodedata.category(c)[0] in "LNM")
    return "".join(kept).replace(" ", "-")

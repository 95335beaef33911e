"""Which pages share text: shortlisted by a sample of their shingles, then compared in full."""

import re
import zlib
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import combinations

from quietwork_sidecar.line import Line
from quietwork_sidecar.values import IndexedPage

SHINGLE = 4
# One shingle in this many is kept for every page. The choice is by hash, so two pages agree on it.
SAMPLE = 4
LONGEST_COMPARED = 200_000
# What more pages than this have in common is boilerplate, and not a sign that any two are related.
MOST_SHARING = 2
SHORTEST_SENTENCE = 5

_WORD = re.compile(r"[\u3040-\u30ff\u3400-\u9fff]|\w+")
_NOT_WORDS = re.compile(
    r"```.*?```|\]\([^()\n]*\)|https?://\S+|^\[[^\]\n]+\]: [^\n]*|<[^<>\n]+>", re.S | re.M
)


@dataclass
class Corpus:
    pages: dict[str, IndexedPage] = field(default_factory=dict)
    """Without their text."""
    sample_sizes: dict[str, int] = field(default_factory=dict)
    shared: Counter[tuple[str, str]] = field(default_factory=Counter)
    """For pairs of pages, how many sampled shingles those two alone have."""
    boilerplate: set[int] = field(default_factory=set)
    copies: list[list[str]] = field(default_factory=list)
    """Groups of pages with the very same words."""
    inbound: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))


def words_of(text: str) -> list[str]:
    return _WORD.findall(_NOT_WORDS.sub(" ", text[:LONGEST_COMPARED]).lower())


def shingles_of(body: str) -> set[int]:
    """Of its sentences only: headings and short labelled lines are often a template's."""
    lines = (
        words_of(line)
        for line in _NOT_WORDS.sub(" ", body[:LONGEST_COMPARED]).split("\n")
        if line[:1] != "#"
    )
    words = [word for line in lines if len(line) >= SHORTEST_SENTENCE for word in line]
    runs = zip(*(words[first:] for first in range(SHINGLE)), strict=False)
    return {zlib.crc32(" ".join(run).encode()) for run in runs}


async def read_corpus(line: Line) -> Corpus:
    corpus, holders = Corpus(), defaultdict[int, list[str]](list)
    by_words: dict[int, list[str]] = defaultdict(list)
    async for page in line.every_page(text=True, fields=True, links="all"):
        for link in page.links:
            if link.reaches not in ("", page.path):
                corpus.inbound[link.reaches].add(page.path)
        shingles = shingles_of(page.body)
        sample = [shingle for shingle in shingles if shingle % SAMPLE == 0]
        if page.role == "template":
            corpus.boilerplate.update(sample)
        elif page.is_content:
            corpus.pages[page.path], corpus.sample_sizes[page.path] = (
                page.without_text(),
                len(sample),
            )
            group = by_words[
                hash((frozenset(shingles), *words_of(re.sub(r"(?m)^# .*", "", page.body))))
            ]
            group.append(page.path)
            if len(group) == 1:
                for shingle in sample:
                    if len(holders[shingle]) <= MOST_SHARING:
                        holders[shingle].append(page.path)
    corpus.copies = [group for group in by_words.values() if len(group) > 1]
    for shingle, paths in holders.items():
        if len(paths) > MOST_SHARING:
            corpus.boilerplate.add(shingle)
        elif shingle not in corpus.boilerplate:
            corpus.shared.update(combinations(paths, 2))
    return corpus


def resemblance(a: set[int], b: set[int]) -> float:
    return len(a & b) / (len(a | b) or 1)

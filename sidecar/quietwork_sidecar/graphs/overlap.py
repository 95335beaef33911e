"""Which pages share text: shortlisted by a sample of their shingles, then compared in full."""

import re
import zlib
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from quietwork_sidecar.graphs.sharing import while_unchanged
from quietwork_sidecar.line import Line

SHINGLE = 4
# One shingle in this many is kept for every page. The choice is by hash, so two pages agree on it.
SAMPLE = 4
LONGEST_COMPARED = 200_000
SHORTEST_SENTENCE = 5

# Every page is read this way, so it is done on bytes, by patterns that each begin with a literal.
_NOT_WORDS = [
    re.compile(pattern, re.S)
    for pattern in (
        rb"```.*?```",
        rb"\]\([^()\n]*\)",
        rb"https?://\S+",
        rb"\n\[[^\]\n]+\]: [^\n]*",
        rb"<[^<>\n]+>",
        rb"\xe2[\x80\x81].",  # Dashes and curly quotes.
    )
]
_HEADING = re.compile(rb"\n#[^\n]*")
_TITLE = re.compile(rb"\n# [^\n]*")
_IDEOGRAPH = re.compile("[\u3000-\u30ff\u3400-\u9fff\uff00-\uffef]")
_PUNCTUATION = bytes(c for c in range(128) if not (chr(c).isalnum() or chr(c) in "_\n"))
_SPACES = bytes.maketrans(_PUNCTUATION, b" " * len(_PUNCTUATION))


@dataclass
class Corpus:
    sample_sizes: dict[str, int] = field(default_factory=dict)
    shared: Counter[tuple[str, str]] = field(default_factory=Counter)
    """For pairs of pages, how many sampled shingles those two alone have."""
    boilerplate: set[int] = field(default_factory=set)
    """What a template or three pages have is no sign that any two are related."""
    copies: list[list[str]] = field(default_factory=list)
    """Groups of pages with the very same words."""

    def is_boilerplate(self, shingles: set[int]) -> bool:
        sampled = {shingle for shingle in shingles if not shingle % SAMPLE}
        return 2 * len(sampled & self.boilerplate) > len(sampled)


def _cleaned(text: str) -> bytes:
    text = "\n" + text[:LONGEST_COMPARED].lower()
    if not text.isascii():
        text = _IDEOGRAPH.sub(lambda found: f" {found[0]} " if found[0].isalnum() else " ", text)
    encoded = text.encode()
    for pattern in _NOT_WORDS:
        encoded = pattern.sub(b" ", encoded)
    return encoded


def words_of(text: str) -> list[str]:
    return _cleaned(text).translate(_SPACES).decode().split()


def shingles_of(body: str) -> set[int]:
    """Of its sentences only: headings and short labelled lines are often a template's."""
    return _shingles(_cleaned(body))


def _shingles(cleaned: bytes) -> set[int]:
    words: list[int] = []
    for line in map(bytes.split, _HEADING.sub(b"", cleaned).translate(_SPACES).split(b"\n")):
        if len(line) >= SHORTEST_SENTENCE:
            words += map(zlib.crc32, line)
    # Unlike that of text, the hash of numbers is the same in every process.
    return set(map(hash, zip(*(words[first:] for first in range(SHINGLE)), strict=False)))


@while_unchanged
async def read_corpus(line: Line) -> Corpus:
    corpus, by_words = Corpus(), defaultdict[int, list[str]](list)
    firsts: dict[int, str] = {}
    seconds: dict[int, str] = {}
    async for page in line.every_page(text=True):
        if page.kind != "page":
            continue
        cleaned = _cleaned(page.body)
        sample = {shingle for shingle in _shingles(cleaned) if not shingle % SAMPLE}
        if page.role == "template":
            corpus.boilerplate |= sample
        elif page.is_content and sample:
            corpus.sample_sizes[page.path] = len(sample)
            letters = _TITLE.sub(b"", cleaned).translate(None, _PUNCTUATION + b"\n")
            (group := by_words[hash(letters)]).append(page.path)
            if len(group) == 1:
                again = firsts.keys() & sample
                corpus.boilerplate |= seconds.keys() & again
                seconds.update(dict.fromkeys(again, page.path))
                firsts.update(dict.fromkeys(sample - again, page.path))
    corpus.copies = [group for group in by_words.values() if len(group) > 1]
    corpus.shared.update(
        (firsts[shingle], path)
        for shingle, path in seconds.items()
        if shingle not in corpus.boilerplate
    )
    return corpus


def resemblance(a: set[int], b: set[int]) -> float:
    return len(a & b) / (len(a | b) or 1)

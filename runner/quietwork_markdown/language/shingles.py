"""A text as shingles, which are runs of a few words. A change here needs a new `samples.RULES`."""

import hashlib
import re
import zlib

from quietwork_markdown.stripping import URL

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
        URL.encode(),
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


def sampled(shingles: set[int]) -> list[int]:
    return [shingle for shingle in shingles if not shingle % SAMPLE]


def sample_of(body: str) -> tuple[bytes, list[int]]:
    """A digest of its words without the title, and its sampled shingles."""
    cleaned = _cleaned(body)
    letters = _TITLE.sub(b"", cleaned).translate(None, _PUNCTUATION + b"\n")
    return hashlib.blake2b(letters, digest_size=16).digest(), sampled(_shingles(cleaned))


def resemblance(a: set[int], b: set[int]) -> float:
    return len(a & b) / (len(a | b) or 1)

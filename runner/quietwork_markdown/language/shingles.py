"""Comparing texts by their shingles, which are hashes of each run of a few words.

The sidecar caches these results, so raise its `sample_store.CACHE_VERSION` after any change here.
"""

import hashlib
import re
import zlib

from quietwork_markdown.stripping import URL

SHINGLE_LENGTH = 4
# One shingle in this many is sampled. The hash decides which, so all pages sample the same ones.
SAMPLE_RATE = 4
MAX_COMPARED_LENGTH = 200_000
MIN_SENTENCE_WORDS = 5

# Every page passes through these, so for speed they work on bytes and each begins with a literal.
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
    text = "\n" + text[:MAX_COMPARED_LENGTH].lower()
    if not text.isascii():
        text = _IDEOGRAPH.sub(lambda found: f" {found[0]} " if found[0].isalnum() else " ", text)
    encoded = text.encode()
    for pattern in _NOT_WORDS:
        encoded = pattern.sub(b" ", encoded)
    return encoded


def words_of(text: str) -> list[str]:
    return _cleaned(text).translate(_SPACES).decode().split()


def shingles_of(body: str) -> set[int]:
    """The shingles of a body's sentences.

    Headings and short lines often come from a template, so they are left out.
    """
    return _shingles(_cleaned(body))


def _shingles(cleaned: bytes) -> set[int]:
    words: list[int] = []
    for line in map(bytes.split, _HEADING.sub(b"", cleaned).translate(_SPACES).split(b"\n")):
        if len(line) >= MIN_SENTENCE_WORDS:
            words += map(zlib.crc32, line)
    # Python hashes numbers alike in every process, which it does not do for strings.
    return set(map(hash, zip(*(words[first:] for first in range(SHINGLE_LENGTH)), strict=False)))


def sampled(shingles: set[int]) -> list[int]:
    return [shingle for shingle in shingles if not shingle % SAMPLE_RATE]


def fingerprint(body: str) -> tuple[bytes, list[int]]:
    """Return a digest of the body's words without its title, and its sampled shingles."""
    cleaned = _cleaned(body)
    letters = _TITLE.sub(b"", cleaned).translate(None, _PUNCTUATION + b"\n")
    return hashlib.blake2b(letters, digest_size=16).digest(), sampled(_shingles(cleaned))


def jaccard_similarity(a: set[int], b: set[int]) -> float:
    return len(a & b) / (len(a | b) or 1)

"""Removing markup with regular expressions, where parsing every page would cost too much.

The results are approximate: good for counting and comparing words, and never for making an edit.
`prose.Prose` gives the exact answer.
"""

import re

URL = r"https?://\S+"

_NOT_PROSE = [
    re.compile(pattern)
    for pattern in (
        r"```[\s\S]*?```",
        r"`[^`\n]*`",
        r"\[\[[^\[\]\n]*\]\]|\[[^\[\]\n]*\](?:\([^()\n]*\))?",
        URL,
        r"\n[#|>][^\n]*",
    )
]
_URL_OR_TAG = re.compile(rf"\]\([^()\n]*\)|{URL}|<[^<>\n]*>")
_INLINE_MARKUP = re.compile(rf"\]\([^()\s]*\)|^\[[^\]]+\]: .*|{URL}|[\[\]*`>|]", re.MULTILINE)


def strip_non_prose(body: str) -> str:
    """Replace code, links, URLs, headings, table rows and quotations with one NUL each."""
    text = f"\n{body}"
    for pattern in _NOT_PROSE:
        text = pattern.sub("\0", text)
    return text


def strip_urls_and_tags(text: str) -> str:
    """Replace link destinations, URLs and HTML tags with `]`, so that `[a](b)` becomes `[a]`."""
    return _URL_OR_TAG.sub("]", text)


def strip_inline_markup(text: str) -> str:
    """Remove link destinations, URLs and inline marks. The labels of links and headings stay."""
    return _INLINE_MARKUP.sub("", text)

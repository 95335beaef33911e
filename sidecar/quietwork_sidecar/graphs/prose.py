"""The parts of a page that are running text."""

import re
from collections.abc import Iterator

import pyromark
from pyromark import Options

from quietwork_sidecar.values import IndexedPage

# The parser's events for more would take too much memory.
LONGEST_PARSED = 500_000

_OPTIONS = Options.ENABLE_WIKILINKS | Options.ENABLE_TABLES | Options.ENABLE_MATH
_NOT_PROSE = {"Link", "Image", "CodeBlock", "HtmlBlock"}
# What CommonMark takes for text, and the tools that people write notes in do not.
# What is never closed runs to the end, or a page of openings would take quadratic time.
_MARKUP = re.compile(
    r"%%.*?(?:%%|\Z)|\{[{%].*?(?:[%}]\}|\Z)|<%.*?(?:%>|\Z)|#\+BEGIN_.*?(?:#\+END_\w+|\Z)"
    r"|<(a|code|kbd)\b[^<>]*>.*?(?:</\1>|\Z)|\[\[[^\[\]\n]*\]\]|\[[^\[\]\n]*\]|\b\w{1,20}://\S+"
    r"|(?<!\S)[#@][\w/-]+|^[ \t>-]*\w[\w-]*:: [^\n]*|^[ \t>]*(\[!|!!!|:::)[^\n]*",
    re.DOTALL | re.MULTILINE,
)


def prose_of(page: IndexedPage, *, also: tuple[str, ...] = ()) -> str:
    """The text with everything else blanked out by NUL, so that offsets hold.

    Headings and tables are blanked out too, unless `also` names them.
    """
    if len(page.text) > LONGEST_PARSED:
        return ""
    body = re.sub(r"\r(?!\n)", "\n", page.body)
    data, hidden = body.encode(), _NOT_PROSE | ({"Heading", "Table"} - set(also))
    parts, position, depth = ["\0" * page.body_start], 0, 0
    for start, end, depth_change in _pieces(body, hidden):
        depth += depth_change
        if not depth and not depth_change and start >= position:
            parts += [_blank(data[position:start].decode()), data[start:end].decode()]
            position = end
    prose = list("".join([*parts, _blank(data[position:].decode())]))
    for found in _MARKUP.finditer(body):
        start = page.body_start + found.start()
        prose[start : start + len(found[0])] = _blank(found[0])
    return "".join(prose)


def _pieces(body: str, hidden: set[str]) -> Iterator[tuple[int, int, int]]:
    try:
        events = pyromark.events_with_range(body, options=_OPTIONS)
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # The Rust parser's, which cannot be imported.
            raise
        return
    for event, where in events:
        if isinstance(event, dict):
            ((kind, tag),) = event.items()
            if kind == "Text":
                yield where["start"], where["end"], 0
            elif kind in ("Start", "End"):
                name = next(iter(tag)) if isinstance(tag, dict) else tag
                if name in hidden:
                    yield 0, 0, 1 if kind == "Start" else -1


def _blank(text: str) -> str:
    return re.sub(r"[^\r\n]", "\0", text)


def line_around(text: str, position: int, most: int = 300) -> str:
    """The sentence or so around a place, on one line."""
    start = max(text.rfind("\n\n", 0, position), text.rfind("\n\r\n", 0, position), 0)
    block = text[max(start, position - most) : position + most]
    offset = position - max(start, position - most)
    breaks = re.compile(r"(?<=[.!?])\s+(?=[A-Z\[])|\n\s*\n|\n(?=\s*(?:[-*+>|#]|\d+\.))|(?<=---)\s")
    unbroken = re.sub(r"\[\[[^\[\]\n]*\]\]", lambda link: "[" * len(link[0]), block)
    ends = [found.end() for found in breaks.finditer(unbroken)]
    first = max((end for end in ends if end <= offset), default=0)
    last = min((end for end in ends if end > offset), default=len(block))
    return " ".join(block[first:last].split()).lstrip("-*+># ")

"""Finding the links in a canvas, which is JSON, with their offsets in the file."""

import json
import re
from collections.abc import Iterator

from quietwork_markdown.body import read_body
from quietwork_markdown.dialects import Dialect
from quietwork_markdown.links import Link

_STRING = re.compile(r'"((?:[^"\\]++|\\.)*+)"(\s*:)?')
# One character of a string. A surrogate pair is two escapes.
_CHARACTER = re.compile(r"\\ud[89ab]..\\ud[c-f]..|\\u....|\\.|.", re.IGNORECASE | re.DOTALL)
_SURROGATE = re.compile("[\ud800-\udfff]")


def canvas_links(text: str, dialect: Dialect) -> Iterator[Link]:
    """Yield the links. Raise `ValueError`, `TypeError` or `AttributeError` if it is no canvas.

    A file node's link spans the value of its "file", without the quotes. A link in a card spans
    what it would in a page. Either span is the file's own text, with its JSON escapes.
    """
    json.loads(text or "{}")
    # `json` gives no positions, so each string value is replaced by its offset and then looked up.
    numbered = _STRING.sub(lambda found: found[0] if found[2] else f'"{found.start()}"', text)
    for node in json.loads(numbered or "{}").get("nodes") or []:
        file, start, end = _string_at(text, node.get("file"))
        if file:
            fragment = _string_at(text, node.get("subpath"))[0].removeprefix("#")
            yield Link("canvas", file, fragment, start=start, end=end)
        card, start, end = _string_at(text, node.get("text"))
        if links := read_body(card, dialect).links:
            offsets = [*(found.start() for found in _CHARACTER.finditer(text, start, end)), end]
            for link in links:
                link.start, link.end = offsets[link.start], offsets[link.end]
                yield link


def _string_at(text: str, offset: object) -> tuple[str, int, int]:
    """The string whose opening quote is at the offset, and the range between its quotes."""
    if not isinstance(offset, str) or not (found := _STRING.match(text, int(offset))):
        return "", 0, 0
    # JSON can express a lone surrogate, but UTF-8 cannot encode one.
    return _SURROGATE.sub("\ufffd", json.loads(found[0])), *found.span(1)

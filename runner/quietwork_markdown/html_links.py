"""Finding the links in a page's HTML."""

import re
from collections.abc import Iterator
from html import unescape

from quietwork_markdown.dialects import Dialect
from quietwork_markdown.links import Link, read_destination

_TAG = re.compile(
    r"<!--.*?(?:-->|\Z)|<(script|style|textarea)\b.*?(?:</\1>|\Z)"
    r"""|<(?:a|area|audio|embed|iframe|img|source|track|video)"""
    r"""(?P<attributes>\s(?:[^<>"']|"[^"]{0,2000}"|'[^']{0,2000}'){0,2000}+)""",
    re.DOTALL | re.IGNORECASE,
)
_ATTRIBUTE = re.compile(r"""([^\s="']++)(?:\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s"']+)))?""")
# `html.unescape` alone would also read the `&copy` of "cut&copy.png".
_ENTITY = re.compile(r"&#?\w{1,30};")


def html_links(text: str, start: int, end: int, dialect: Dialect) -> Iterator[Link]:
    """The links in a range of HTML. Each spans its attribute's value, without the quotes."""
    for tag in _TAG.finditer(text, start, end):
        for found in (
            _ATTRIBUTE.finditer(text, *tag.span("attributes")) if tag["attributes"] else ()
        ):
            value = found.lastindex or 1
            if value > 1 and found[1].lower() in ("href", "src", "poster"):
                url = _ENTITY.sub(lambda entity: unescape(entity[0]), found[value])
                if link := read_destination(url, "html", dialect):
                    link.start, link.end = found.span(value)
                    link.soft |= not link.target and _is_among_contributors(text, link.start)
                    yield link


def _is_among_contributors(text: str, position: int) -> bool:
    """Whether it is in the table that All Contributors writes, whose anchors lead nowhere."""
    marker = text.rfind("ALL-CONTRIBUTORS-LIST:", 0, position)
    return marker >= 0 and text.startswith("ALL-CONTRIBUTORS-LIST:START", marker)

"""What Logseq adds to Markdown: `key:: value` properties, tags and block references."""

import re
from urllib.parse import unquote

from quietwork_markdown.links import Link
from quietwork_markdown.paths import stem_of

_UUID = r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
_BLOCK_ID = re.compile(rf"^[ \t-]*:?(?:custom_)?id::? +({_UUID})", re.MULTILINE | re.IGNORECASE)
_BLOCK_REFERENCE = re.compile(rf"\(\({_UUID}\)\)")
_PROPERTY = re.compile(r"(?:- )?([\w-]+):: ?(.*)")
_TAG = re.compile(r"(?<!\S)#([^\s#,.!?\[\]()\"'`]+)")
_CODE = re.compile(
    r"```.*?```|#\+BEGIN_(SRC|EXAMPLE|QUERY).*?(?:#\+END_\1|\Z)|`[^`\n]*`", re.DOTALL
)


def properties_of(text: str) -> dict[str, str]:
    """The page's own properties, which are the `key:: value` lines at its start."""
    properties = {}
    for line in text[:10_000].lstrip().splitlines():
        if not (found := _PROPERTY.match(line.strip())):
            break
        properties[found[1].lower()] = found[2].strip()
    return properties


def page_names_in(value: object) -> list[str]:
    """The pages that a property such as `alias:: [[A]], B` lists."""
    items = value if isinstance(value, list) else str(value or "").split(",")
    return [name for item in items if (name := str(item).strip(" \t[]#\"'"))]


def name_from_file(path: str) -> str:
    return unquote(stem_of(path).replace("___", "/"))


def block_names(text: str) -> list[str]:
    """The name, `((uuid))`, of each block that has an id."""
    return [f"(({uuid.lower()}))" for uuid in _BLOCK_ID.findall(text)]


def extra_links(text: str, *, soft_blocks: bool) -> list[Link]:
    """The links that only Logseq has: block references and tags."""
    prose = _CODE.sub(lambda code: " " * len(code[0]), text)
    links = [
        Link("block", found[0], soft=soft_blocks, start=found.start(), end=found.end())
        for found in _BLOCK_REFERENCE.finditer(prose)
    ]
    for tag in _TAG.finditer(prose):
        links.append(Link("wiki", tag[1], soft=True, start=tag.start(), end=tag.start()))
    return links + [
        Link("wiki", n, soft=True) for n in page_names_in(properties_of(text).get("tags"))
    ]

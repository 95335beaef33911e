"""The items of an RSS or Atom feed."""

import email.utils
import hashlib
import html
import io
import re
import time
from typing import Any

import feedparser

from quietwork_markdown.escaping import escape_markdown
from quietwork_markdown.language.vocabulary import ISO_DATE
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.graphs.external_imports.html_text import address, as_markdown, words_in
from quietwork_sidecar.graphs.external_imports.items import Item

LONGEST_BODY = 1_000_000

# feedparser mixes these up with the story. Under another name, it keeps them apart.
_BLURBS = re.compile(rb"(</?(?:media|itunes):)(?:description|summary)(?:\s[^<>]*?)?(?=/?>)")


class Malformed(Exception):
    pass


def from_feed(content: pb.SourceContent) -> list[Item]:
    """The newest first."""
    feed = _parsed(content, content.base)
    is_broken = "SAX" in type(feed.get("bozo_exception")).__name__
    if not feed.entries and (not feed.get("version") or is_broken):
        raise Malformed("it is not a valid RSS or Atom feed")
    # An id may be relative, and must not change with a redirect.
    named = feed if content.base == content.name else _parsed(content, content.name)
    items = [_item(*pair, content) for pair in zip(feed.entries, named.entries, strict=True)]
    items.sort(key=lambda item: item.published, reverse=True)
    oldest = {item.key: item for item in items}  # A careless feed gives several the same id.
    return [
        item
        if item == oldest[item.key]
        else item._replace(key=f"item {_hash(repr(item))}", twin="")
        for item in items
    ]


def _parsed(content: pb.SourceContent, base: str) -> Any:
    # Given text or bytes, feedparser would try them as an address or a file's name.
    data = io.BytesIO(_BLURBS.sub(rb"\1blurb", content.feed))
    headers = {"content-type": content.content_type, "content-location": base}
    return feedparser.parse(data, response_headers=headers, resolve_relative_uris=False)


def _item(entry: Any, named: Any, content: pb.SourceContent) -> Item:
    title = entry.get("title", "")
    if "html" in entry.get("title_detail", {}).get("type", ""):
        title = words_in(title)
    title = re.sub(r"&#?\w+;", lambda entity: html.unescape(entity[0]), title)  # Escaped twice.
    title, link = _storable(" ".join(title.split())[:200]), address(entry.get("link", ""))
    link = "" if link.startswith("mailto:") else link
    body = _storable(_story(entry, link or content.base, content.base))
    # Feeds share the key's first part, by which a story that is in two of them is known. They
    # number their items alike too, so the second part is this feed's own.
    name = named.get("id") or f"{named.get('link', '')} {title}".strip() or body
    shared = "item " + _hash(name if "://" in name else f"{content.name} {name}")
    own = _hash(shared + content.identity + ("" if named.get("id") or title else body))[:12]
    return Item(
        key=f"{shared}{' ' if link else '.'}{own}",
        title=title,
        source=link or content.name,
        body=body,
        published=_date(entry),
        twin=shared,
    )


def _story(entry: Any, home: str, feed: str) -> str:
    contents = sorted(entry.get("content", []), key=lambda part: "html" not in part["type"])
    blurbs = [{"value": entry.get(f"{kind}_blurb", "")} for kind in ("itunes", "media")]
    story = ""
    for part in (*contents, entry.get("summary_detail") or {}, *blurbs):
        text, base = str(part.get("value", ""))[:LONGEST_BODY], part.get("base") or feed
        is_html = "html" in part["type"] if "type" in part else re.search(r"</\w+>|<br", text)
        story = (
            as_markdown(text, home if base == feed else base) if is_html else escape_markdown(text)
        )
        if story.strip():
            break
    given = [enclosure.get("href") for enclosure in entry.get("enclosures", [])]
    given += [] if story.strip() else [media.get("url") for media in entry.get("media_content", [])]
    files = dict.fromkeys(address(url, home) for url in given if url)
    return "\n\n".join([story.strip(), *(f"<{url}>" for url in files if url and url != home)])


def _date(entry: Any) -> str:
    """The day where it was published, which may not be the day in UTC."""
    field = "published" if "published" in entry else "updated"
    if not (in_utc := entry.get(f"{field}_parsed")):
        return ""
    if day := re.match(ISO_DATE, written := entry[field].strip()):
        return day[0]
    local = email.utils.parsedate(written)
    return "{:04}-{:02}-{:02}".format(*local[:3]) if local else time.strftime("%Y-%m-%d", in_utc)


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:32]


def _storable(text: str) -> str:
    return text.replace("\0", "").encode(errors="replace").decode()

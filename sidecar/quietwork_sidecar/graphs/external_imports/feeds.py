"""Parsing an RSS or Atom feed into items with stable keys."""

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
from quietwork_sidecar.graphs.external_imports.html_to_markdown import (
    as_markdown,
    safe_url,
    text_of,
)
from quietwork_sidecar.graphs.external_imports.items import Item

MAX_BODY_LENGTH = 1_000_000

# feedparser confuses these tags with an entry's content. Renaming them keeps them apart.
_BLURBS = re.compile(rb"(</?(?:media|itunes):)(?:description|summary)(?:\s[^<>]*?)?(?=/?>)")


class MalformedFeed(Exception):
    pass


def from_feed(content: pb.SourceContent) -> list[Item]:
    """The feed's items, newest first."""
    feed = _parse(content, content.base)
    is_broken = "SAX" in type(feed.get("bozo_exception")).__name__
    if not feed.entries and (not feed.get("version") or is_broken):
        raise MalformedFeed("it is not a valid RSS or Atom feed")
    # An id may be relative. It is resolved against the configured URL, so a redirect does not
    # change it.
    original = feed if content.base == content.name else _parse(content, content.name)
    items = [_item(*pair, content) for pair in zip(feed.entries, original.entries, strict=True)]
    items.sort(key=lambda item: item.published, reverse=True)
    oldest = {item.key: item for item in items}  # Some feeds give several items the same id.
    return [
        item
        if item == oldest[item.key]
        else item._replace(key=f"item {_hash(repr(item))}", twin="")
        for item in items
    ]


def _parse(content: pb.SourceContent, base: str) -> Any:
    # feedparser would treat a string or bytes as a URL or a file name, so it gets a stream.
    data = io.BytesIO(_BLURBS.sub(rb"\1blurb", content.feed))
    headers = {"content-type": content.content_type, "content-location": base}
    return feedparser.parse(data, response_headers=headers, resolve_relative_uris=False)


def _item(entry: Any, original: Any, content: pb.SourceContent) -> Item:
    title = entry.get("title", "")
    if "html" in entry.get("title_detail", {}).get("type", ""):
        title = text_of(title)
    title = re.sub(r"&#?\w+;", lambda entity: html.unescape(entity[0]), title)  # Escaped twice.
    title, link = _storable(" ".join(title.split())[:200]), safe_url(entry.get("link", ""))
    link = "" if link.startswith("mailto:") else link
    body = _storable(_body_of(entry, link or content.base, content.base))
    # The key's first part is the same in every feed, so an item that two feeds carry is recognised.
    # The second part is specific to this feed, since different feeds may use the same ids.
    name = original.get("id") or f"{original.get('link', '')} {title}".strip() or body
    shared = "item " + _hash(name if "://" in name else f"{content.name} {name}")
    own = _hash(shared + content.identity + ("" if original.get("id") or title else body))[:12]
    return Item(
        key=f"{shared}{' ' if link else '.'}{own}",
        title=title,
        source=link or content.name,
        body=body,
        published=_date(entry),
        twin=shared,
    )


def _body_of(entry: Any, page_url: str, feed: str) -> str:
    contents = sorted(entry.get("content", []), key=lambda part: "html" not in part["type"])
    blurbs = [{"value": entry.get(f"{kind}_blurb", "")} for kind in ("itunes", "media")]
    body = ""
    for part in (*contents, entry.get("summary_detail") or {}, *blurbs):
        text, base = str(part.get("value", ""))[:MAX_BODY_LENGTH], part.get("base") or feed
        is_html = "html" in part["type"] if "type" in part else re.search(r"</\w+>|<br", text)
        body = (
            as_markdown(text, page_url if base == feed else base)
            if is_html
            else escape_markdown(text)
        )
        if body.strip():
            break
    given = [enclosure.get("href") for enclosure in entry.get("enclosures", [])]
    given += [] if body.strip() else [media.get("url") for media in entry.get("media_content", [])]
    files = dict.fromkeys(safe_url(url, page_url) for url in given if url)
    return "\n\n".join([body.strip(), *(f"<{url}>" for url in files if url and url != page_url)])


def _date(entry: Any) -> str:
    """The date in the publisher's time zone, which may differ from the date in UTC."""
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

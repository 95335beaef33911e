"""Feed entries and files as Markdown pages. Nothing in one can choose where it lands."""

import hashlib
import io
import json
import re
import time
import unicodedata
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import feedparser
from markdownify import markdownify

from quietwork_proto.v1 import agent_pb2 as pb

FOLDER = "Imports"
MOST_PER_FEED = 500
LONGEST_BODY = 1_000_000

_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)\b|.*conflict-\d{8}-\d{6}", re.IGNORECASE)


class Malformed(Exception):
    pass


class Item(NamedTuple):
    key: str
    title: str
    source: str
    body: str
    published: str = ""
    own_front_matter: str = ""

    def paths(self) -> list[str]:
        """The second is for when the first is taken."""
        words = re.sub(
            r"(?<!\w)\.|\.(?!\w)|[^\w\s.,'&+!-]",
            lambda found: found[0] if unicodedata.category(found[0])[0] == "M" else " ",
            unicodedata.normalize("NFC", self.title),
        ).split()
        name = " ".join(words).encode()[:120].decode(errors="ignore").strip() or "Untitled"
        name = f"Item {re.sub('[_.]', ' ', name)}" if _RESERVED.match(name) else name
        return [f"{FOLDER}/{name}.md", f"{FOLDER}/{name} {self.key[-8:]}.md"]

    def text(self, summary: str = "") -> str:
        fields = {"source": self.source, "published": self.published}
        present = set(re.findall(r"^(\w+):", self.own_front_matter, re.MULTILINE))
        lines = [
            f"{'imported_' * (name in present)}{name}: {json.dumps(value, ensure_ascii=False)}\n"
            for name, value in fields.items()
            if value
        ]
        heading = "" if self.body.lstrip().startswith("# ") else f"# {self.title}\n\n"
        lead = f"> **Summary:** {' '.join(summary.split())}\n\n" if summary else ""
        return (
            f"---\n{self.own_front_matter}{''.join(lines)}---\n{heading}{lead}{self.body.strip()}\n"
        )


def from_feed(content: pb.SourceContent) -> list[Item]:
    # Given text or bytes, feedparser would try them as an address or a file's name.
    headers = {"content-type": content.content_type, "content-location": content.name}
    feed = feedparser.parse(io.BytesIO(content.feed), response_headers=headers)
    if not feed.entries and (not feed.get("version") or _is_broken(feed)):
        raise Malformed("it is not a valid RSS or Atom feed")
    return [_from_entry(entry, content.name) for entry in feed.entries[:MOST_PER_FEED]]


def from_file(file: pb.SourceFile, folder: str) -> Item:
    path, text = PurePosixPath(file.name), re.sub(r"\r\n?", "\n", file.text)
    if path.suffix.lower() in (".html", ".htm"):
        text = _markdown(text)
    matter = re.match(r"---\n((?:#[^\n]*\n)*\w.*?\n)---\n", text, re.DOTALL)
    body, own = (text[matter.end() :], matter[1]) if matter else (text, "")
    return Item(file.key, path.stem, f"{PurePosixPath(folder).name}/{path}", body, "", own)


def _is_broken(feed: Any) -> bool:
    return "SAX" in type(feed.get("bozo_exception")).__name__


def _from_entry(entry: Any, feed: str) -> Item:
    title = entry.get("title", "")
    if "html" in entry.get("title_detail", {}).get("type", ""):
        title = _markdown(title, convert=[])
    title, link = " ".join(title.split())[:200], entry.get("link", "")
    part = (entry.get("content") or [entry.get("summary_detail") or {}])[0]
    body = part.get("value", "")[:LONGEST_BODY]
    body = _markdown(body) if "html" in part.get("type", "") else body
    identity = entry.get("id") or f"{link} {title}".strip() or body
    identity = identity if "://" in identity else f"{feed} {identity}"
    when = entry.get("published_parsed") or entry.get("updated_parsed")
    return Item(
        key=f"item {hashlib.sha256(identity.encode(errors='replace')).hexdigest()[:32]}",
        title=_storable(title) or "Untitled",
        source=_storable(link) if link.startswith(("http://", "https://")) else feed,
        body=_storable(body),
        published=time.strftime("%Y-%m-%d", when) if when else "",
    )


def _markdown(html: str, **options: Any) -> str:
    # A remote image would tell its server each time that the page is opened.
    options = options or {"strip": ["img", "video", "iframe"], "heading_style": "ATX"}
    try:
        return re.sub(r"\n{3,}", "\n\n", markdownify(html, escape_underscores=False, **options))
    except RecursionError:
        return re.sub(r"<[^<>]*>", " ", html)


def _storable(text: str) -> str:
    return text.replace("\0", "").encode(errors="replace").decode()

"""Finding the address in a Markdown or HTML link, and writing a new one in the same style."""

import re
from collections.abc import Callable, Iterator
from html import unescape
from typing import NamedTuple
from urllib.parse import quote, unquote

from quietwork_markdown.dialects import Dialect
from quietwork_markdown.links import read_destination, relative_url
from quietwork_markdown.names import without_md
from quietwork_markdown.paths import name_of
from quietwork_markdown.prose import Prose
from quietwork_markdown.sections import Section
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.graphs.catalogue import Catalogue
from quietwork_sidecar.indexed_pages import IndexedPage

_INLINE = re.compile(r"\]\(\s*(?:<([^<>]*)|((?:[^\s()]|\([^\s()]*\))*))")
_DEFINED = re.compile(r"^ {0,3}\[[^\]\n]+\]:[ \t]*(?:<([^<>\n]*)|(\S+))", re.MULTILINE)
_QUERY = re.compile(r"\?(?!\.md$)[^/]*$")
_INDEX_PAGE = re.compile(r"(?<![^/])(?:readme|index)\.md$", re.IGNORECASE)
_HASH = re.compile(r"(?<!&)#|$")


class Address(NamedTuple):
    """Offsets in a page. A query lies between `path_end` and `hash`."""

    start: int
    path_end: int
    hash: int
    end: int
    in_angle_brackets: bool


def addresses_of(
    page: IndexedPage, link: pb.Link, prose: Callable[[], Prose], dialect: Dialect
) -> Iterator[Address]:
    """A link has one, but a reference link has every definition of the same address."""
    if link.style == "html":
        places = [(link.start, link.end, False)]
    else:
        found = list(_INLINE.finditer(page.text, link.start, link.end))
        if link.style == "reference":
            found = [it for it in _DEFINED.finditer(page.text) if not prose().in_code(it.end() - 1)]
        places = [(*it.span(it.lastindex or 2), it[1] is not None) for it in reversed(found)]
    for start, end, in_angle_brackets in places:
        url = page.text[start:end]
        read = read_destination(unescape(url) if ";" in url else url, "markdown", dialect)
        if read and (read.target, read.fragment) == (link.target, link.fragment):
            path = _HASH.split(url)[0]
            bare = path if dialect == "obsidian" else _QUERY.sub("", path)
            yield Address(start, start + len(bare), start + len(path), end, in_angle_brackets)
            if link.style != "reference":
                return


def url_for(source: str, link: pb.Link, path: str, catalogue: Catalogue) -> str:
    """The URL of `path`, with the prefix and the ending that the link has now."""
    new, old = relative_url(source, path), link.target
    if old.startswith("/"):
        new = f"/{relative_url('', path)}"
    elif old.startswith("./") and not new.startswith("."):
        new = f"./{new}"
    elif (
        catalogue.dialect == "obsidian"
        and link.style != "html"
        and "/" not in old
        and (name := catalogue.wikilink_name(path))
    ):
        new = relative_url("", path if "/" in name else name_of(path))
    if old.endswith(".html") and new != without_md(new):
        new = f"{without_md(new)}.html"
    elif _is_to_a_folder(link) and _INDEX_PAGE.search(path):
        folder = _INDEX_PAGE.sub("", new) or "./"
        new = folder if old.endswith("/") or folder == "/" else folder.removesuffix("/")
    elif _is_to_a_folder(link) and not old.startswith("/"):
        pass  # A git host opens a folder's README by the folder's name, but no other page so.
    elif old and "." not in name_of(old):
        new = without_md(new) + "/" * old.endswith("/")
    return re.sub("['&`=]", lambda it: quote(it[0]), new) if link.style == "html" else new


def _is_to_a_folder(link: pb.Link) -> bool:
    """Whether it reaches an index page without naming it."""
    names_it = _INDEX_PAGE.search(f"{without_md(link.target.rstrip('/'))}.md")
    return bool(link.target and _INDEX_PAGE.search(link.reaches)) and not names_it


def fragment_for(link: pb.Link, section: Section, dialect: Dialect) -> str | None:
    """A heading's text or its slug, whichever this link would use. None if neither can reach it."""
    old = link.fragment
    if link.style == "html" or dialect in ("dendron", "mkdocs"):
        uses_text = False
    elif dialect == "obsidian":
        uses_text = link.style == "wiki" or not re.fullmatch(r"[^\sA-Z]+-[^\sA-Z]+", old)
    elif link.style == "wiki":
        uses_text = old != old.lower() or " " in old or (dialect == "plain" and "-" not in old)
    else:
        uses_text = " " in old
    if not uses_text:
        return section.slug or None
    text = " ".join(re.sub(r"[#|^:\\\[\]]|%%", " ", section.heading).split())
    if section.is_repeat or not text:
        return None
    return text if link.style == "wiki" else re.sub(r'[ ()<>%"]', lambda it: quote(it[0]), text)


def as_written(url: str, address: Address) -> str:
    return unquote(url) if address.in_angle_brackets else url

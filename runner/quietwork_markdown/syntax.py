"""Running the CommonMark parser on a page's body, with the extensions of note-taking tools.

The parser is given a rewritten text of the same length, so that offsets hold. In it, a dialect's
containers look like list items, and embedded code such as a formula is replaced by filler.
"""

import re
from collections.abc import Iterator
from typing import Any

import pyromark
from pyromark import Options

from quietwork_markdown.dialects import Dialect
from quietwork_markdown.embedded_code import find_embedded_code
from quietwork_markdown.ranges import Range, mask_ranges

FILLER = "\x01"
# The parser's events can take 500 times the memory of the text, so a long page is parsed in chunks.
MAX_PARSE_LENGTH = 500_000

_OPTIONS = (
    Options.ENABLE_WIKILINKS
    | Options.ENABLE_TABLES
    | Options.ENABLE_MATH
    | Options.ENABLE_FOOTNOTES
    | Options.ENABLE_TASKLISTS
)
_FENCE = re.compile(r"^```", re.MULTILINE)

# MkDocs admonitions, details and tabs, and definition lists. Text indented under one is not code.
_CONTAINER = re.compile(
    r"""^([ \t>]*(?:[-*] )?)((?:!!!|\?\?\?\+?) *(?=[\w"])|===[+!]* +(?=")|:   (?=\S))""",
    re.MULTILINE,
)
_OPEN_HTML = re.compile(
    r"^[ \t]*<\w+ (?:[^<>\n]{0,200} )?markdown\b[^<>\n]{0,200}>(?:\s*<summary>.{0,200}</summary>)?",
    re.MULTILINE,
)
_FENCED_PROSE = re.compile(
    r"ad-\w|\{(admonition|attention|card|caution|danger|dropdown|error|hint|important|margin|note"
    r"|seealso|sidebar|tab-item|tip|topic|warning)\}"
)

_CALLOUT_HINTS = ("``ad-", "~~ad-", "``{")


class ParsedChunk:
    """The parser's events for one chunk of a body. Add `shift` to get offsets in the whole body."""

    def __init__(self, text: str, dialect: Dialect, shift: int = 0) -> None:
        self.text, self.shift = text, shift
        self._set_source(_with_containers_as_items(text, dialect))
        if any(sign in text for sign in _CALLOUT_HINTS):
            self._set_source(mask_ranges(self._source, list(self._fences_around_prose()), " "))
        self.embedded_code = list(find_embedded_code(self._source, self.code))
        if self.embedded_code:
            self._set_source(
                mask_ranges(self._source, self.embedded_code, FILLER, keep_lines=False)
            )

    @property
    def events(self) -> Any:
        try:
            return pyromark.events_with_range(self._source, options=_OPTIONS)
        except BaseException as error:
            # A panic in the Rust parser derives from BaseException, and cannot be imported.
            if type(error).__name__ != "PanicException":
                raise
            return pyromark.events_with_range(self._source, options=Options.ENABLE_TABLES)

    def range_of(self, where: dict[str, int]) -> Range:
        """Convert an event's range from bytes to characters."""
        return self._character_at(where["start"]), self._character_at(where["end"])

    def code(self) -> list[Range]:
        """The ranges of inline code and of code blocks."""
        return [
            self.range_of(where)
            for event, where in self.events
            if type(event) is dict and ("Code" in event or "CodeBlock" in event.get("Start", ""))
        ]

    def code_blocks(self) -> list[Range]:
        return [
            self.range_of(where)
            for event, where in self.events
            if type(event) is dict and "CodeBlock" in event.get("Start", "")
        ]

    def _set_source(self, source: str) -> None:
        self._source, self._data, self._byte, self._character = source, source.encode(), 0, 0

    def _character_at(self, byte: int) -> int:
        """Counts from the last offset converted, so converting in order takes linear time."""
        if len(self._data) == len(self.text):
            return byte
        if byte >= self._byte:
            self._character += len(self._data[self._byte : byte].decode())
        else:
            self._character -= len(self._data[byte : self._byte].decode())
        self._byte = byte
        return self._character

    def _fences_around_prose(self) -> Iterator[Range]:
        """The fence lines of callouts, such as `ad-note`, which contain Markdown and not code."""
        for event, where in self.events:
            match event:
                case {"Start": {"CodeBlock": {"Fenced": info}}} if _FENCED_PROSE.match(info):
                    start, end = self.range_of(where)
                    block = self.text[start:end].rstrip()
                    if "\n" in block:
                        yield start, start + block.index("\n")
                        yield start + len(block.rstrip("`~")), start + len(block)


def tag_name(tag: Any) -> str:
    """The name of the tag in a `Start` or an `End` event."""
    return str(next(iter(tag)) if type(tag) is dict else tag)


def parse_chunks(body: str, dialect: Dialect) -> Iterator[ParsedChunk]:
    start = 0
    while start < len(body):
        end = start + MAX_PARSE_LENGTH
        if end < len(body):
            blank_line, line = (body.rfind(gap, start + 1, end) + 1 for gap in ("\n\n", "\n"))
            end = blank_line or line or end
        # If the previous chunk ended inside a code block, open the block again.
        reopened = "```\n" * (len(_FENCE.findall(body, 0, start)) % 2)
        yield ParsedChunk(reopened + body[start:end], dialect, start - len(reopened))
        start = end


def _with_containers_as_items(text: str, dialect: Dialect) -> str:
    # Logseq has no indented code, and a nested item needs no parent bullet.
    if dialect == "logseq":
        return re.sub(r"(?m)^\t+", lambda tabs: " " * len(tabs[0]), text)
    if " markdown" in text:
        text = mask_ranges(text, [tag.span() for tag in _OPEN_HTML.finditer(text)], " ")
    if any(sign in text for sign in ("!!!", "???", "===", ":   ")):
        marks = [found.span(2) for found in _CONTAINER.finditer(text)]
        parts, position = [], 0
        for start, end in marks:
            parts += [text[position:start], "-   ".ljust(end - start, FILLER)]
            position = max(end, start + 4)
        return "".join(parts) + text[position:]
    return text

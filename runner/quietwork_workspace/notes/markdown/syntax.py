"""The one parse of a page's body: CommonMark, with what the tools that people write in add to it.

The parser is shown a text of the same length, in which a dialect's containers look like list items
and whatever is another language (a formula, a template's code) is filler.
"""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import pyromark
from pyromark import Options

from quietwork_workspace.notes.markdown.dialects import Dialect

Stretch: TypeAlias = tuple[int, int]

FILLER = "\x01"
# The parser's events can take 500 times the memory of their text, so a long page goes in pieces.
LONGEST_PIECE = 500_000

_OPTIONS = (
    Options.ENABLE_WIKILINKS
    | Options.ENABLE_TABLES
    | Options.ENABLE_MATH
    | Options.ENABLE_FOOTNOTES
    | Options.ENABLE_TASKLISTS
)
_FENCE = re.compile(r"^```", re.MULTILINE)

# MkDocs' admonitions, details and tabs, and definitions. What is indented under one is no code.
_CONTAINER = re.compile(
    r"""^([ \t>]*)((?:!!!|\?\?\?\+?) *(?=[\w"])|===[+!]* +(?=")|:   (?=\S))""", re.MULTILINE
)
_OPEN_HTML = re.compile(r"^[ \t]*<\w+ (?:[^<>\n]* )?markdown\b[^<>\n]*>", re.MULTILINE)
_FENCED_PROSE = re.compile(
    r"ad-\w|\{(admonition|attention|caution|danger|hint|important|note|seealso|tip|warning)\}"
)

# What opens another language, and what closes it.
_PAIRS = {"$$": "$$", "\\(": "\\)", "\\[": "\\]", "<%": "%>", "{{": "}}", "{%": "%}"}
_PAIRS |= {":LOGBOOK:": ":END:"}
_DELIMITER = re.compile(
    r"\\[\\$]"  # Escaped, and so none.
    r"|\\(?:(?P<b1>begin)|end)(?P<n1>\{[\w*]+\})"
    r"|#\+(?:(?P<b2>BEGIN)|END)_(?P<n2>SRC|EXAMPLE|EXPORT|QUERY|COMMENT)"
    r"|(?:\{%-? *(?:end|(?P<b3>))|\{\{< *(?:/|(?P<b4>)))(?P<n3>highlight|comment|katex|mermaid)\b"
    r"[^{}\n]{0,200}\}+|" + "|".join(map(re.escape, [*_PAIRS, *_PAIRS.values()]))
)
_SIGNS = ("$$", "\\", "<%", "{{", "{%", "#+", ":LOGBOOK:")
_CALLOUT_SIGNS = ("``ad-", "~~ad-", "``{")
_BLANK_LINE = re.compile(r"\n[ \t>\r]*(?=\n)")
_LINE_END = re.compile(r"[ \t\r]*\n")


class Tree:
    """The events of one piece of a body. Places count characters of `text`, and `shift` more."""

    def __init__(self, text: str, dialect: Dialect, shift: int = 0) -> None:
        self.text, self.shift = text, shift
        self.foreign: list[Stretch] = []
        self._show(_with_containers_as_items(text, dialect))
        if any(sign in text for sign in _CALLOUT_SIGNS):
            self._show(blanked(self._shown, list(self._fences_around_prose()), " "))
        if any(sign in text for sign in _SIGNS) and _DELIMITER.search(text):
            self.foreign = list(_foreign_in(self._shown, self.code()))
            self._show(blanked(self._shown, self.foreign, FILLER, keep_lines=False))

    @property
    def events(self) -> Any:
        try:
            return pyromark.events_with_range(self._shown, options=_OPTIONS)
        except BaseException as error:
            # A panic in the Rust parser derives from BaseException, and cannot be imported.
            if type(error).__name__ != "PanicException":
                raise
            return pyromark.events_with_range(self._shown, options=Options.ENABLE_TABLES)

    def stretch(self, where: dict[str, int]) -> Stretch:
        return self._character_at(where["start"]), self._character_at(where["end"])

    def code(self) -> list[Stretch]:
        return [
            self.stretch(where)
            for event, where in self.events
            if type(event) is dict
            and ("Code" in event or name_of(event.get("Start")) == "CodeBlock")
        ]

    def _show(self, shown: str) -> None:
        self._shown, self._data, self._byte, self._character = shown, shown.encode(), 0, 0

    def _character_at(self, byte: int) -> int:
        """It costs the distance from the last one asked for."""
        if len(self._data) == len(self.text):
            return byte
        low, high = sorted((self._byte, byte))
        distance = len(self._data[low:high].decode())
        self._character += distance if byte > self._byte else -distance
        self._byte = byte
        return self._character

    def _fences_around_prose(self) -> Iterator[Stretch]:
        for event, where in self.events:
            match event:
                case {"Start": {"CodeBlock": {"Fenced": info}}} if _FENCED_PROSE.match(info):
                    start, end = self.stretch(where)
                    block = self.text[start:end].rstrip()
                    if "\n" in block:
                        yield start, start + block.index("\n")
                        yield start + len(block.rstrip("`~")), start + len(block)


def name_of(tag: Any) -> str:
    """Of a `Start` or an `End`."""
    return str(next(iter(tag)) if type(tag) is dict else tag)


def trees_of(body: str, dialect: Dialect) -> Iterator[Tree]:
    start = 0
    while start < len(body):
        end = start + LONGEST_PIECE
        if end < len(body):
            blank_line, line = (body.rfind(gap, start + 1, end) + 1 for gap in ("\n\n", "\n"))
            end = blank_line or line or end
        # A code block that the cut falls in is opened again.
        reopened = "```\n" * (len(_FENCE.findall(body, 0, start)) % 2)
        yield Tree(reopened + body[start:end], dialect, start - len(reopened))
        start = end


def blanked(
    text: str, stretches: Iterable[Stretch], filler: str = "\0", *, keep_lines: bool = True
) -> str:
    """The stretches may overlap. Offsets hold."""
    parts, position = [], 0
    for start, end in sorted(stretches):
        if end > (start := max(start, position)):
            lines = text[start:end].split("\n") if keep_lines else [text[start:end]]
            parts += [text[position:start], "\n".join(filler * len(line) for line in lines)]
            position = end
    return "".join(parts) + text[position:]


def holds(stretches: list[Stretch], position: int) -> bool:
    """They are in order, and apart."""
    place = bisect_right(stretches, position, key=lambda stretch: stretch[0])
    return place > 0 and position < stretches[place - 1][1]


def _with_containers_as_items(text: str, dialect: Dialect) -> str:
    if dialect == "logseq":  # It has no indented code, and its children need no parent bullet.
        return re.sub(r"(?m)^\t+", lambda tabs: " " * len(tabs[0]), text)
    if " markdown" in text:
        text = _OPEN_HTML.sub(lambda tag: " " * len(tag[0]), text)
    if any(sign in text for sign in ("!!!", "???", "===", ":   ")):
        marks = [found.span(2) for found in _CONTAINER.finditer(text)]
        parts, position = [], 0
        for start, end in marks:
            parts += [text[position:start], "-   ".ljust(end - start, FILLER)]
            position = max(end, start + 4)
        return "".join(parts) + text[position:]
    return text


def _foreign_in(text: str, code: list[Stretch]) -> Iterator[Stretch]:
    """An opener in code opens nothing, nor does one that is never closed."""
    openers, ends = [], defaultdict[str, list[int]](list)
    for found in _DELIMITER.finditer(text):
        name = found["n1"] or found["n2"] or found["n3"]
        begins = any(found[f"b{number}"] is not None for number in range(1, 5))
        if begins or found[0] in _PAIRS:
            openers.append((found, name or _PAIRS[found[0]]))
        if not begins:
            ends[name or found[0]].append(found.end())
    breaks, position = [found.start() for found in _BLANK_LINE.finditer(text)], 0
    for found, closer in openers:
        start, place = found.start(), bisect_right(ends[closer], found.end())
        if start < position or place == len(ends[closer]) or holds(code, start):
            continue
        end = ends[closer][place]
        # Only one that stands as a block, or that means nothing else, goes past its paragraph.
        is_block = found[0] not in _PAIRS or found[0] == "<%" or _LINE_END.match(text, found.end())
        begins_line = not text[max(0, start - 40) : start].rpartition("\n")[2].strip(" \t>-")
        crosses = bisect_right(breaks, start) != bisect_right(breaks, end - 1)
        if crosses and not (is_block or (found[0] == "$$" and begins_line)):
            continue
        if found[0] in ("\\[", "\\(") and "](" in text[start:end][:1000]:
            continue  # Escaped brackets around a link.
        position = end
        if found[0] != "$$" or text.find("\n", start, end) >= 0:  # The parser knows the rest.
            yield start, end

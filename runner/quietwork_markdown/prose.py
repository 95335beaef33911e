"""Which parts of a page are plain prose, and so are safe to edit, and what its block structure is.

Anything that might be markup, code or a path in some tool is treated as not prose.
"""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import cached_property

from quietwork_markdown.conflict_markers import find_conflict
from quietwork_markdown.dialects import Dialect
from quietwork_markdown.front_matter import (
    RELATIONS,
    canonical_key,
    read_front_matter,
    unfenced_metadata,
)
from quietwork_markdown.generated import generated_ranges
from quietwork_markdown.line_endings import replace_lone_returns
from quietwork_markdown.ranges import Range, in_ranges, mask_ranges
from quietwork_markdown.spans import Span, apply_spans
from quietwork_markdown.syntax import (
    MAX_PARSE_LENGTH,
    ParsedChunk,
    parse_chunks,
    tag_name,
)
from quietwork_markdown.tables import find_tables_leniently, row_shapes
from quietwork_markdown.tool_fields import TOOL_FIELD

_NON_PROSE_TAGS = {"Link", "Image", "CodeBlock", "HtmlBlock"}
_INLINE_TAGS = {"Link", "Image", "Emphasis", "Strong"}
_TABLE_PART_TAGS = {"TableHead", "TableRow", "TableCell"}
_HTML_TAG = re.compile(r"<(/?)(?!br\b|wbr\b|img\b|hr\b|input\b)\w[^<>]*(?<!/)>")

_MARKERS = r"(?:[ \t>]|[-*+] |\d+[.)] )*+"
# Lines that begin with a mark which CommonMark ignores. They are some tool's directives.
_DIRECTIVE = re.compile(
    rf"^{_MARKERS}(?:[?+:@\\%/;&^]|!(?!\[)|=(?!=[^\s=])|-(?!\d)|\[!|\*\[|#\+"
    r"|import .* from |SCHEDULED:|DEADLINE:).*|^[ \t]*[a-z][a-z_-]*: .*"
    r"|^(?:export (?:const|default) |--8<--\s*$|::: +\w+\.\w)(?:.+\n?)*",
    re.MULTILINE,
)
_ENCLOSED = re.compile(r'%%[\s\S]*?(?:%%|\Z)|(?<=\w)="[^"\n]*"')
_BRACKET = re.compile(r"[\[\]{}()]|\n[ \t\r]*(?=\n)")
_OPENERS = {"]": "[", "}": "{", ")": "("}
# A Dataview or Logseq field, or a table row that the parser did not recognise.
_FIELD_OR_ROW = re.compile(r"^.*(?:::|\|).*", re.MULTILINE)
# A technical word is a URL, a file name, a tag or an identifier. `$9/day` is not one.
_WORD_BREAK = r"\s\0，。、；：！？（）「」"
_TECHNICAL_WORD = re.compile(
    rf"(?<![^{_WORD_BREAK}])(?![$€£]?\d[\d.,]*\w{{0,3}}/[a-z]{{1,6}}[.,;)]?(?!\S))[^{_WORD_BREAK}]*?"
    r"(?:[\\@^<>{}#_]|(?<!=)=(?!=)|(?<!\d)/|/(?!\d)|&\w|\.[^\W\d_]{2}|(?<!\d):\w|\$(?!\d))"
    rf"[^{_WORD_BREAK}]*"
)
_PATH_WITH_SPACES = re.compile(r"[/\\]\w[^\s\0]{0,80}(?: [^\s\0/]{1,80}){1,5}?\.[a-z]\w{1,3}\b")
# A folder's path may have spaces and no extension. It runs to its last slash, and then for as long
# as the words are capitalised.
_PATH_WORD = r"[^\s`*<>|\"\[\]]{0,200}(?<![.,;:!?)])"
_FOLDER_WITH_SPACES = re.compile(
    rf"(?:(?:(?<!\w)[A-Za-z]:|[\w%~.\\])\\(?=\w)|(?<![^\s(\"'])(?:[A-Za-z]:|~|\.\.?)?/(?=\w)"
    rf"|(?<=\w)/(?=[A-Z])){_PATH_WORD}(?:(?: {_PATH_WORD}){{1,4}}?\\(?=\w){_PATH_WORD})*"
    rf"(?:(?: (?:of|the|de|von|&|-))* [^\W_a-z]{_PATH_WORD})*"
)
_EXTENSION = r"\.(?:md|pdf|png|jpe?g|gif|svg|webp|docx?|xlsx?|pptx?|csv|txt|zip|mp[34])\b"
_FILE_WITH_SPACES = re.compile(
    r"(?:\b(?!(?i:the|an?|in|of|to|at|for|from|and|or|on|is|see|file) )[\w-]{1,40} ){1,3}"
    rf"[\w-]{{1,40}}{_EXTENSION}"
)
_FIELD = re.compile(r"^[^\w\n]*+([^:\n]{1,60})::", re.MULTILINE)
_OUTLINE = re.compile(
    rf"^([^\w\n]*$)|^({_MARKERS}(?:#+ |```|~~~|\$\$|<|\[[^\]\n]+\]:)?)", re.MULTILINE
)

_LABELLED_WIKILINK = re.compile(r"\[\[([^|\n]+?)\\?\|([^|\n]+)\]\]")
_BLOCKQUOTE_LINE = re.compile(r"^>.*", re.MULTILINE)


class Prose:
    """A page's text, with masked views of it. Every view keeps the offsets of the whole text."""

    def __init__(self, text: str, dialect: Dialect) -> None:
        self.text = replace_lone_returns(text)
        matter = read_front_matter(self.text)
        self._matter, self._start = matter, matter.body_start
        self._is_opaque = (
            matter.is_drawing
            or len(text) > MAX_PARSE_LENGTH
            or find_conflict(self.text, self._start, dialect) is not None
        )
        self.blocks: list[str] = []
        """The kind of each block and of each table row, for comparing structure across an edit."""
        self._words: list[Range] = []
        self._dialect = dialect
        self._labels: list[Range] = []
        self._excluded: list[Range] = []
        self._ranges_by_tag: dict[str, list[Range]] = {"Heading": [], "Table": [], "CodeBlock": []}
        for chunk in parse_chunks(self.text[self._start :], dialect):
            self._read(chunk, self._start + chunk.shift)
        tables, code = self._ranges_by_tag["Table"], self._ranges_by_tag["CodeBlock"]
        loose = [
            t for t in find_tables_leniently(self.text, self._start) if not in_ranges(code, t[0])
        ]
        loose = [table for table in loose if not in_ranges(tables, table[1] - 1)]
        self._excluded += [*loose, (0, len(unfenced_metadata(self.text)))]
        self._ranges_by_tag["Table"] = sorted(tables + loose)
        for start, end in self._ranges_by_tag["Table"]:
            self.blocks += row_shapes(self.text[start:end])

    @cached_property
    def plain(self) -> str:
        """The text with all but prose masked by NUL.

        Drawings, huge pages and pages with a merge conflict have no prose.
        """
        return self._mask_non_prose([], lambda row: True)

    @cached_property
    def with_values(self) -> str:
        """Like `plain`, but keeps table cells, field values and link labels, for their facts."""
        matter = self._matter
        values = [
            (span.value_start, span.value_end)
            for name, span in matter.spans.items()
            if not (
                matter.problem or TOOL_FIELD.fullmatch(name) or canonical_key(name) in RELATIONS
            )
            and isinstance(matter.fields.get(name), str | int | float)
        ]

        def is_hidden(row: re.Match[str]) -> bool:
            if field := _FIELD.match(self.text, row.start()):
                return bool(TOOL_FIELD.fullmatch(field[1].strip("* ")))
            return not in_ranges(self._ranges_by_tag["Table"], row.end() - 1)

        labels = [Span(a, b, _mask_technical_words(self.text[a:b])) for a, b in self._labels]
        text = self._mask_non_prose(values, is_hidden)
        return (
            text if self._is_opaque else mask_ranges(apply_spans(text, labels)[0], self.generated)
        )

    @cached_property
    def generated(self) -> list[Range]:
        """The ranges that a program generates, in order."""
        return generated_ranges(self.text, self._matter, self.in_code)

    @cached_property
    def paragraphs(self) -> str:
        """Like `plain`, but with headings and tables masked too."""
        return mask_ranges(
            self.plain, self._ranges_by_tag["Heading"] + self._ranges_by_tag["Table"]
        )

    @property
    def outline(self) -> list[str]:
        """The block markers at the start of each line.

        Editing words or links does not change them.
        """
        lines = _OUTLINE.finditer(self.text, self._start)
        return [line[0] if line[1] is not None else f"{line[0]}words" for line in lines]

    def in_table(self, position: int) -> bool:
        """Whether the position is in a table.

        A leading pipe counts too, as it does in some tools.
        """
        before = self.text[self.text.rfind("\n", 0, position) + 1 : position]
        return in_ranges(self._ranges_by_tag["Table"], position) or before.lstrip(
            "> \t"
        ).startswith("|")

    def heading_above(self, position: int) -> str:
        headings = self._ranges_by_tag["Heading"]
        place = bisect_right(headings, position, key=lambda heading: heading[0])
        return self.text[slice(*headings[place - 1])].strip("#=- \r\n") if place else ""

    def in_code(self, position: int) -> bool:
        return in_ranges(self._ranges_by_tag["CodeBlock"], position)

    def _mask_non_prose(
        self, extra_text: list[Range], is_hidden: Callable[[re.Match[str]], bool]
    ) -> str:
        """Mask all but the parser's text and `extra_text`.

        `is_hidden` decides whether to mask each line that has a field or a pipe.
        """
        if self._is_opaque:
            return mask_ranges(self.text, [(0, len(self.text))])
        directives = (found.span() for found in _DIRECTIVE.finditer(self.text, self._start))
        text = mask_ranges(
            self.text, [*self._gaps_between([*extra_text, *self._words]), *self._excluded]
        )
        enclosed = (found.span() for found in _ENCLOSED.finditer(text))
        text = mask_ranges(text, [*enclosed, *_bracketed_ranges(text), *self.generated])
        rows = (row.span() for row in _FIELD_OR_ROW.finditer(text) if is_hidden(row))
        marked = [_TECHNICAL_WORD, _PATH_WITH_SPACES]
        marked += [_FILE_WITH_SPACES] if re.search(_EXTENSION, text) else []
        words = (found.span() for pattern in marked for found in pattern.finditer(text))
        # The parser drops a backslash that looks like an escape, so folders are sought in the
        # original text.
        folders = (found.span() for found in _FOLDER_WITH_SPACES.finditer(self.text, self._start))
        return mask_ranges(text, [*directives, *rows, *words, *folders])

    def _read(self, chunk: ParsedChunk, shift: int) -> None:
        def place(where: dict[str, int]) -> Range:
            start, end = chunk.range_of(where)
            return start + shift, end + shift

        self._excluded += [(start + shift, end + shift) for start, end in chunk.embedded_code]
        hidden = in_html = 0
        in_label = False
        for event, where in chunk.events:
            if type(event) is str:
                self.blocks += [event] * (event == "Rule")
            elif "Text" in event:
                if not (hidden or in_html):
                    self._words.append(place(where))
                elif hidden == 1 and not in_html and in_label:
                    self._add_label(*place(where))
            elif tag := event.get("Start") or event.get("End"):
                name, starts = tag_name(tag), "Start" in event
                hidden += (name in _NON_PROSE_TAGS) * (1 if starts else -1)
                if name == "Link":
                    kind = tag["Link"]["link_type"] if starts else None
                    # In `[name]` and `[name][]`, the label is also the address.
                    in_label = kind in ("Inline", "Reference")
                    if type(kind) is dict and not in_html:
                        self._add_wikilink_label(*place(where))
                in_html *= name in _INLINE_TAGS
                if starts and name not in _INLINE_TAGS and name not in _TABLE_PART_TAGS:
                    self.blocks.append(name)
                    if name in self._ranges_by_tag:
                        self._ranges_by_tag[name].append(place(where))
            elif "Code" in event:
                self._ranges_by_tag["CodeBlock"].append(place(where))
            elif html := _HTML_TAG.fullmatch(event.get("InlineHtml") or ""):
                in_html = max(0, in_html + (-1 if html[1] else 1))

    def _add_label(self, start: int, end: int) -> None:
        """Note text that can change without changing a link's target."""
        if self._labels and self._labels[-1][1] == start:  # The parser splits words at a `_`.
            start = self._labels.pop()[0]
        self._labels.append((start, end))

    def _add_wikilink_label(self, start: int, end: int) -> None:
        found = _LABELLED_WIKILINK.fullmatch(self.text, start, end)
        if found and self._dialect != "logseq":
            self._add_label(*found.span(1 if self._dialect == "dendron" else 2))

    def _gaps_between(self, words: list[Range]) -> Iterator[Range]:
        position = 0
        for start, end in words:
            yield position, start
            position = max(position, end)
        yield position, len(self.text)


def blockquote_ranges(text: str, body_start: int) -> list[Range]:
    """The lines of the body that begin with `>`."""
    return [found.span() for found in _BLOCKQUOTE_LINE.finditer(text, body_start)]


def _bracketed_ranges(text: str) -> Iterator[Range]:
    """The ranges in brackets or braces, at any depth, within a paragraph.

    Parentheses count only around an inline field or a link's URL.
    """
    opened: dict[str, list[int]] = {}
    for mark in _BRACKET.finditer(text):
        if mark[0][0] == "\n":
            opened.clear()
        elif mark[0] not in _OPENERS:
            opened.setdefault(mark[0], []).append(mark.start())
        elif starts := opened.get(_OPENERS[mark[0]]):
            start = starts.pop()
            is_field = text.find("::", start, min(mark.end(), start + 200)) >= 0
            if mark[0] != ")" or is_field or text.endswith("]", 0, start):
                yield start, mark.end()


def _mask_technical_words(label: str) -> str:
    return mask_ranges(label, [found.span() for found in _TECHNICAL_WORD.finditer(label)])

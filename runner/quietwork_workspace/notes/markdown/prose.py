"""Which parts of a page are plain prose, and what its structure is. In doubt, it is no prose."""

import re
from collections.abc import Iterator
from functools import cached_property

from quietwork_workspace.notes.markdown.dialects import Dialect
from quietwork_workspace.notes.markdown.front_matter import (
    leading_fields,
    read_front_matter,
    with_newlines,
)
from quietwork_workspace.notes.markdown.spans import Stretch, blanked, holds
from quietwork_workspace.notes.markdown.syntax import (
    LONGEST_PIECE,
    Tree,
    name_of,
    trees_of,
)
from quietwork_workspace.notes.markdown.tables import loose_tables, rows_of

_HIDING = {"Link", "Image", "CodeBlock", "HtmlBlock"}
_INLINE = {"Link", "Image", "Emphasis", "Strong"}
_OF_TABLES = {"TableHead", "TableRow", "TableCell"}
_HTML_TAG = re.compile(r"<(/?)(?!br\b|wbr\b|img\b|hr\b|input\b)\w[^<>]*(?<!/)>")

_MARKERS = r"(?:[ \t>]|[-*+] |\d+[.)] )*+"
# Sentences do not begin with these marks, which CommonMark leaves over. Directives do.
_DIRECTIVE = re.compile(
    rf"^{_MARKERS}(?:[?+:@\\%/;&^]|!(?!\[)|=(?!=[^\s=])|-(?!\d)|\[!|\*\[|#\+"
    r"|import .* from |SCHEDULED:|DEADLINE:).*|^[ \t]*[a-z][a-z_-]*: .*"
    r"|^(?:export (?:const|default) |--8<--\s*$|::: +\w+\.\w)(?:.+\n?)*",
    re.MULTILINE,
)
_ENCLOSED = re.compile(
    r"%%[\s\S]*?(?:%%|\Z)|\[(?:[^\[\]\n]|\n(?!\s*\n)){0,500}\](?:\([^()\n]*\))?"
    r'|\{(?:[^{}\n]|\n(?!\s*\n)){0,500}\}|(?<=\w)="[^"\n]*"'
)
_IN_PARENTHESES = re.compile(r"\([^()\n]*\)")
# A field of Dataview or Logseq, or the row of a table that the parser did not take for one.
_FIELD_OR_ROW = re.compile(r"^.*(?:::|\|).*", re.MULTILINE)
# A word with one of these marks is an address, a file, a tag or an identifier. `$9/day` is not.
_GAP = r"\s\0，。、；：！？（）「」"
_MARKED_WORD = re.compile(
    rf"(?<![^{_GAP}])(?![$€£]?\d[\d.,]*\w{{0,3}}/[a-z]{{1,6}}[.,;)]?(?!\S))[^{_GAP}]*?"
    r"(?:[\\@^<>{}#_]|(?<!=)=(?!=)|(?<!\d)/|/(?!\d)|&\w|\.[^\W\d_]{2}|(?<!\d):\w|\$(?!\d))"
    rf"[^{_GAP}]*"
)
_PATH_WITH_SPACES = re.compile(r"[/\\]\w[^\s\0]{0,80}(?: [^\s\0/]{1,80}){1,5}?\.[a-z]\w{1,3}\b")
_EXTENSION = r"\.(?:md|pdf|png|jpe?g|gif|svg|webp|docx?|xlsx?|pptx?|csv|txt|zip|mp[34])\b"
_FILE_WITH_SPACES = re.compile(
    r"(?:\b(?!(?i:the|an?|in|of|to|at|for|from|and|or|on|is|see|file) )[\w-]{1,40} ){1,3}"
    rf"[\w-]{{1,40}}{_EXTENSION}"
)
_OUTLINE = re.compile(
    rf"^([^\w\n]*$)|^({_MARKERS}(?:#+ |```|~~~|\$\$|<|\[[^\]\n]+\]:)?)", re.MULTILINE
)


class Prose:
    """Places count characters of the page's whole text."""

    def __init__(self, text: str, dialect: Dialect) -> None:
        self.text = with_newlines(text)
        matter = read_front_matter(self.text)
        self._start, self._is_drawing = matter.body_start, matter.is_drawing
        self.blocks: list[str] = []
        """The kind of each block, and of each row of a table."""
        self._words: list[Stretch] = []
        self._unsure: list[Stretch] = []
        self._kinds: dict[str, list[Stretch]] = {"Heading": [], "Table": [], "CodeBlock": []}
        for tree in trees_of(self.text[self._start :], dialect):
            self._read(tree, self._start + tree.shift)
        tables, code = self._kinds["Table"], self._kinds["CodeBlock"]
        loose = [t for t in loose_tables(self.text, self._start) if not holds(code, t[0])]
        loose = [table for table in loose if not holds(tables, table[1] - 1)]
        self._unsure += [*loose, (0, len(leading_fields(self.text)))]
        self._kinds["Table"] = sorted(tables + loose)
        for start, end in self._kinds["Table"]:
            self.blocks += rows_of(self.text[start:end])

    @cached_property
    def plain(self) -> str:
        """The text with everything but prose blanked out by NUL. A long page has none."""
        if self._is_drawing or len(self.text) > LONGEST_PIECE:
            return blanked(self.text, [(0, len(self.text))])
        directives = (found.span() for found in _DIRECTIVE.finditer(self.text, self._start))
        text = blanked(self.text, [*self._between_words(), *self._unsure])
        fields = (found for found in _IN_PARENTHESES.finditer(text) if "::" in found[0])
        text = blanked(text, [m.span() for m in (*_ENCLOSED.finditer(text), *fields)])
        marked = [_FIELD_OR_ROW, _MARKED_WORD, _PATH_WITH_SPACES]
        marked += [_FILE_WITH_SPACES] if re.search(_EXTENSION, text) else []
        return blanked(text, [*directives, *(m.span() for r in marked for m in r.finditer(text))])

    @cached_property
    def running(self) -> str:
        """The same, without headings and tables."""
        return blanked(self.plain, self._kinds["Heading"] + self._kinds["Table"])

    @property
    def outline(self) -> list[str]:
        """The marks that begin each line. An edit to words or to a link leaves them alone."""
        lines = _OUTLINE.finditer(self.text, self._start)
        return [line[0] if line[1] is not None else f"{line[0]}words" for line in lines]

    def in_table(self, position: int) -> bool:
        """Some tools find a table where the parser does not, so a leading pipe counts too."""
        before = self.text[self.text.rfind("\n", 0, position) + 1 : position]
        return holds(self._kinds["Table"], position) or before.lstrip("> \t").startswith("|")

    def in_code(self, position: int) -> bool:
        return holds(self._kinds["CodeBlock"], position)

    def _read(self, tree: Tree, shift: int) -> None:
        def place(where: dict[str, int]) -> Stretch:
            start, end = tree.stretch(where)
            return start + shift, end + shift

        self._unsure += [(start + shift, end + shift) for start, end in tree.foreign]
        hidden = in_html = 0
        for event, where in tree.events:
            if type(event) is str:
                self.blocks += [event] * (event == "Rule")
            elif "Text" in event:
                if not (hidden or in_html):
                    self._words.append(place(where))
            elif tag := event.get("Start") or event.get("End"):
                name, starts = name_of(tag), "Start" in event
                hidden += (name in _HIDING) * (1 if starts else -1)
                in_html *= name in _INLINE
                if starts and name not in _INLINE and name not in _OF_TABLES:
                    self.blocks.append(name)
                    if name in self._kinds:
                        self._kinds[name].append(place(where))
            elif "Code" in event:
                self._kinds["CodeBlock"].append(place(where))
            elif html := _HTML_TAG.fullmatch(event.get("InlineHtml") or ""):
                in_html = max(0, in_html + (-1 if html[1] else 1))

    def _between_words(self) -> Iterator[Stretch]:
        position = 0
        for start, end in self._words:
            yield position, start
            position = max(position, end)
        yield position, len(self.text)

"""Finding the parts of a page that are not Markdown: formulas, diagrams and template code."""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator

from quietwork_markdown.ranges import Range, in_ranges

# The closing delimiter for each opening one.
_CLOSERS = {"$$": "$$", "\\(": "\\)", "\\[": "\\]", "<%": "%>", "{{": "}}", "{%": "%}"}
_CLOSERS |= {"{/*": "*/}", "{# ": "#}", "{#\n": "#}", "{::comment}": "{:/", ":LOGBOOK:": ":END:"}
# The parser handles these itself, unless they are nested in other HTML and contain a blank line.
_HTML_CLOSERS = {"<!--": "-->", '<div class="mermaid"': "</div>"}
_HTML_CLOSERS |= {
    f"<{name}": f"</{name}>" for name in ("pre", "script", "style", "svg", "textarea")
}
# Blocks whose closing delimiter repeats their name, as (opening, closing) patterns.
_NAMED_BLOCKS = [
    (r"\\begin(\{[\w*]+\})", r"\\end(\{[\w*]+\})"),
    (r"#\+(?i:begin)_(\w+)", r"#\+(?i:end)_(\w+)"),
    (r"\{%-? *(?!end)([\w-]+)[^{}\n]{0,200}\}", r"\{%-? *end_?([\w-]+) *-?%\}"),
    (r"\{\{< *([\w-]+)[^{}\n]{0,200}\}\}", r"\{\{< */([\w-]+) *>\}\}"),
    (r"(::):+ *\{?(?:mermaid|code(?:-block|-cell)?|math|raw|plantuml)(?![\w-])", r"(::):+(?=\s*$)"),
]
# Named blocks that are known to contain Markdown. Any other is treated as code.
_MARKDOWN_BLOCK_NAMES = re.compile(
    "admonition|alert|block|blockquote|callout|capture|card|case|caution|center|columns?|details"
    "|expand|for|hint|if|ifversion|important|info|note|notice|pinned|quote|raw|steps?|tabs?|tip"
    "|unless|verse|warning|with"
)
_DELIMITERS = {*_CLOSERS, *_CLOSERS.values(), *_HTML_CLOSERS, *_HTML_CLOSERS.values()}
_DELIMITER = re.compile(
    r"(?=[-\\$<%{}#*:])(?:"  # This lookahead makes the scan many times faster.
    + "|".join([r"\\[\\$]", *(shape for pair in _NAMED_BLOCKS for shape in pair)])
    + "".join(f"|{re.escape(mark)}" for mark in sorted(_DELIMITERS, key=lambda m: (-len(m), m)))
    + ")",
    re.MULTILINE,
)
_OPENER_HINTS = (
    "$$",
    "\\",
    "<%",
    "{{",
    "{%",
    "{/*",
    "{#",
    "{::",
    "#+",
    ":::",
    ":LOGBOOK:",
    *_HTML_CLOSERS,
)
_BLANK_LINE = re.compile(r"\n[ \t>\r]*(?=\n)")
_END_OF_QUOTE = re.compile(r"\n[ \t\r]*\n")
_END_OF_ITEM = re.compile(r"\n[ \t\r]*\n\S")
_ITEM = re.compile(r"[ \t]*(?:[-*+]|\d+[.)]) ")
# A heading, or a final `$$` that closes nothing because it opens a block or ends a sentence.
_NOT_IN_A_FORMULA = re.compile(r"\n#{1,6} |\n[ \t\r>]*\n[ \t>]*\$\$\Z|[^\W\d]{2} \$\$\Z")
_LINE_END = re.compile(r"[ \t\r]*(?:\n|\Z)")


def find_embedded_code(text: str, find_code: Callable[[], list[Range]]) -> Iterator[Range]:
    """Yield the ranges of embedded code, in order.

    An opening delimiter is ignored if it is never closed, or if it is inside Markdown code.
    `find_code` returns the ranges of that code; it parses the page, so it is called only if needed.
    """
    if not any(sign in text for sign in _OPENER_HINTS):
        return
    openers, ends = list[tuple[re.Match[str], str]](), defaultdict[str, list[int]](list)
    for found in _DELIMITER.finditer(text):
        if found.lastindex is None:
            ends[found[0]].append(found.end())
            closer = _CLOSERS.get(found[0]) or _HTML_CLOSERS.get(found[0], "")
        elif found.lastindex % 2:
            closer = found[found.lastindex].lower()
        else:
            ends[found[found.lastindex].lower()].append(found.end())
            closer = ""
        if closer or found[0][0] == "{":
            openers.append((found, closer))
    openers = [(found, closer) for found, closer in openers if ends[closer] or found[0][0] == "{"]
    code: list[Range] | None = None
    position = 0
    blank_lines = [found.start() for found in _BLANK_LINE.finditer(text)] if openers else []
    for found, closer in openers:
        start, index = found.start(), bisect_right(ends[closer], found.end())
        if start < position:
            continue
        if found[0] in _HTML_CLOSERS and (
            index == len(ends[closer]) or text.find("\n", start, ends[closer][index]) < 0
        ):
            continue
        if in_ranges(code := find_code() if code is None else code, start):
            continue
        if index == len(ends[closer]) or _MARKDOWN_BLOCK_NAMES.fullmatch(closer):
            if found.lastindex and found[0][0] == "{":  # Only the tag is code, not its content.
                yield found.span()
            continue
        end = ends[closer][index]
        crosses_blank_line = bisect_right(blank_lines, start) != bisect_right(blank_lines, end - 1)
        if not _is_a_pair(text, found, end, crosses_blank_line):
            continue
        position = end
        is_parsed = text.find("\n", start, end) < 0 if found[0] == "$$" else not crosses_blank_line
        if not (is_parsed and found[0] in ("$$", *_HTML_CLOSERS)):
            yield start, end


def _is_a_pair(text: str, opener: re.Match[str], end: int, crosses_blank_line: bool) -> bool:
    """Whether an opening delimiter really belongs with the closing one at `end`.

    A pair may cross a blank line only if it opens on a line of its own, or if its delimiter cannot
    be ordinary text.
    """
    start, mark = opener.start(), opener[0]
    is_block = bool(_LINE_END.match(text, opener.end()))
    if mark in ("\\[", "\\(") and "](" in text[start : min(end, start + 1000)]:
        return False  # Escaped brackets around a link.
    line_prefix = text[max(0, start - 200) : start].rpartition("\n")[2]
    if (
        mark in ("$$", "\\[", "\\(")
        and crosses_blank_line
        and _is_stray_opener(line_prefix, text[start:end])
    ):
        return False
    if mark == "$$" and not is_block and text.find("\n", start, end) >= 0:
        return bool(_LINE_END.match(text, end)) and not (
            crosses_blank_line and line_prefix.strip(" \t>-")
        )
    return is_block or not crosses_blank_line or mark not in ("\\[", "\\(", "{{", "{%")


def _is_stray_opener(line_prefix: str, formula: str) -> bool:
    """Whether the quote, list item or section ends before the supposed formula does."""
    if line_prefix.lstrip().startswith(">") and _END_OF_QUOTE.search(formula):
        return True
    if _ITEM.match(line_prefix) and _END_OF_ITEM.search(formula):
        return True
    return bool(line_prefix.strip(" \t>-") and _NOT_IN_A_FORMULA.search(formula))

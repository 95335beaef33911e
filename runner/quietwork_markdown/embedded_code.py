"""Stretches of a page that are in another language: formulas, code and templates."""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator

from quietwork_markdown.ranges import Range, in_ranges

# What opens one, and what closes it.
_CLOSERS = {"$$": "$$", "\\(": "\\)", "\\[": "\\]", "<%": "%>", "{{": "}}", "{%": "%}"}
_CLOSERS |= {"{/*": "*/}", "{# ": "#}", "{#\n": "#}", "{::comment}": "{:/", ":LOGBOOK:": ":END:"}
# The parser knows these, but for when they stand in other HTML and have a blank line.
_HTML_CLOSERS = {"<!--": "-->", '<div class="mermaid"': "</div>"}
_HTML_CLOSERS |= {
    f"<{name}": f"</{name}>" for name in ("pre", "script", "style", "svg", "textarea")
}
# Those that are closed by name. Each is its beginning, and then its end.
_NAMED_BLOCKS = [
    (r"\\begin(\{[\w*]+\})", r"\\end(\{[\w*]+\})"),
    (r"#\+(?i:begin)_(\w+)", r"#\+(?i:end)_(\w+)"),
    (r"\{%-? *(?!end)([\w-]+)[^{}\n]{0,200}\}", r"\{%-? *end_?([\w-]+) *-?%\}"),
    (r"\{\{< *([\w-]+)[^{}\n]{0,200}\}\}", r"\{\{< */([\w-]+) *>\}\}"),
    (r"(::):+ *\{?(?:mermaid|code(?:-block|-cell)?|math|raw|plantuml)(?![\w-])", r"(::):+(?=\s*$)"),
]
# Named blocks that hold Markdown. Of any other, that is in doubt.
_MARKDOWN_BLOCK_NAMES = re.compile(
    "admonition|alert|block|blockquote|callout|capture|card|case|caution|center|columns?|details"
    "|expand|for|hint|if|ifversion|important|info|note|notice|pinned|quote|raw|steps?|tabs?|tip"
    "|unless|verse|warning|with"
)
_DELIMITERS = {*_CLOSERS, *_CLOSERS.values(), *_HTML_CLOSERS, *_HTML_CLOSERS.values()}
_DELIMITER = re.compile(
    r"(?=[-\\$<%{}#*:])(?:"  # Many times faster than to try each at every letter.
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
# A heading, or a last mark that opens a block or ends a sentence and so closes nothing.
_NOT_IN_A_FORMULA = re.compile(r"\n#{1,6} |\n[ \t\r>]*\n[ \t>]*\$\$\Z|[^\W\d]{2} \$\$\Z")
_LINE_END = re.compile(r"[ \t\r]*(?:\n|\Z)")


def find_embedded_code(text: str, find_code: Callable[[], list[Range]]) -> Iterator[Range]:
    """An opener in code opens nothing, nor does one that is never closed."""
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
    breaks = [found.start() for found in _BLANK_LINE.finditer(text)] if openers else []
    for found, closer in openers:
        start, place = found.start(), bisect_right(ends[closer], found.end())
        if start < position:
            continue
        if found[0] in _HTML_CLOSERS and (
            place == len(ends[closer]) or text.find("\n", start, ends[closer][place]) < 0
        ):
            continue
        if in_ranges(code := find_code() if code is None else code, start):
            continue
        if place == len(ends[closer]) or _MARKDOWN_BLOCK_NAMES.fullmatch(closer):
            if found.lastindex and found[0][0] == "{":  # Only the tag itself.
                yield found.span()
            continue
        end = ends[closer][place]
        crosses = bisect_right(breaks, start) != bisect_right(breaks, end - 1)
        if not _is_a_pair(text, found, end, crosses):
            continue
        position = end
        is_parsed = text.find("\n", start, end) < 0 if found[0] == "$$" else not crosses
        if not (is_parsed and found[0] in ("$$", *_HTML_CLOSERS)):
            yield start, end


def _is_a_pair(text: str, opener: re.Match[str], end: int, crosses: bool) -> bool:
    """Only one that stands as a block, or that means nothing else, goes past its paragraph."""
    start, mark = opener.start(), opener[0]
    is_block = bool(_LINE_END.match(text, opener.end()))
    if mark in ("\\[", "\\(") and "](" in text[start : min(end, start + 1000)]:
        return False  # Escaped brackets around a link.
    lead = text[max(0, start - 200) : start].rpartition("\n")[2]
    if mark in ("$$", "\\[", "\\(") and crosses and _is_stray_opener(lead, text[start:end]):
        return False
    if mark == "$$" and not is_block and text.find("\n", start, end) >= 0:
        return bool(_LINE_END.match(text, end)) and not (crosses and lead.strip(" \t>-"))
    return is_block or not crosses or mark not in ("\\[", "\\(", "{{", "{%")


def _is_stray_opener(lead: str, formula: str) -> bool:
    """Whether its mark was a stray one. `lead` is what stands before that on its line."""
    if lead.lstrip().startswith(">") and _END_OF_QUOTE.search(formula):
        return True
    if _ITEM.match(lead) and _END_OF_ITEM.search(formula):
        return True
    return bool(lead.strip(" \t>-") and _NOT_IN_A_FORMULA.search(formula))

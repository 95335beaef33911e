"""Finding the parts of a page that a program generates, where an edit would be overwritten."""

import re
from collections.abc import Callable

from quietwork_markdown.front_matter import FrontMatter
from quietwork_markdown.ranges import Range

# A notice outside a comment counts only within this many characters of the top.
HEAD_LENGTH = 600

_NOTICE_HINTS = (
    "generated",
    "autogen",
    "auto-gen",
    "auto_gen",
    "edit",
    "modify",
    "overwrit",
    "waypoint",
)
_COMMENT = re.compile(
    r"<!--(?:(?!<!--)[\s\S]){0,1000}?-->|%%[^%]{0,1000}%%|\{/\*[^*]{0,1000}\*/\}|\{#[^#]{0,1000}#\}"
    r"|^\[(?://\w*|comment)\]: .*",
    re.MULTILINE,
)
_DO_NOT_EDIT = r"(?:do not|don['’]t|never) (?:\w+ ){0,2}?(?:edit|modify)\b"
_NOTICE = re.compile(
    rf"{_DO_NOT_EDIT}|auto[-_]?gen|auto generated|@generated|(?:automatically|machine)[- ]generated"
    r"|(?:^\W*|\b(?:is|was|been|code|file|begin|start|end)[ _:-]+)generated(?![a-z])"
    r"|will be overwritten|\b(?:begin|end) waypoint",
    re.IGNORECASE,
)
_VISIBLE_NOTICE = re.compile(
    r"^\W*(?:\w+\W+)?this (?:\w+ )?(?:file|page|note|doc\w*|readme|index) (?:is|was|has been) "
    r"(?:auto-?|automatically |machine-)?generated\b"
    rf"|^\W*(?:auto-?|automatically |code )?generated\b.{{0,200}}{_DO_NOT_EDIT}"
    rf"|^\W*{_DO_NOT_EDIT}(?:.{{0,200}}generated\b|\W*$| this (?:file|page))",
    re.IGNORECASE | re.MULTILINE,
)
_FIELD = re.compile(r"(?:auto[-_ ]?)?generated|do[-_ ]?not[-_ ]?edit", re.IGNORECASE)
_END = re.compile(r"(?i)(?<![a-z])(?:end|stop)(?![a-z])|^<!--\s*/")
_BELOW = re.compile(r"(?i)\b(?:below|following|after this|begin|start)")


def may_be_generated(text: str) -> bool:
    """A cheap first test. If it is false, the page has no "generated" or "do not edit" notice."""
    text = text.lower()
    return any(sign in text for sign in _NOTICE_HINTS)


def generated_ranges(text: str, matter: FrontMatter, in_code: Callable[[int], bool]) -> list[Range]:
    """A notice covers the whole page, unless it opens a section or refers to the text below it."""
    if not may_be_generated(text):
        return []
    whole, start = [(0, len(text))], matter.body_start
    remarks = re.findall(r"(?m)^#.*", text[:start])
    shown = _VISIBLE_NOTICE.finditer(text[start : start + HEAD_LENGTH])
    if (
        any(value is True and _FIELD.fullmatch(name) for name, value in matter.fields.items())
        or any(map(_NOTICE.search, remarks))
        or any(_is_visible(text, start + found.start(), in_code) for found in shown)
    ):
        return whole
    sections, opener = list[Range](), None
    for comment in _COMMENT.finditer(text, start):
        if in_code(comment.start()):
            continue
        if opener is None:
            opener = comment if _NOTICE.search(comment[0]) else None
        elif _END.search(comment[0]) and (_BELOW.search(opener[0]) or _NOTICE.search(comment[0])):
            sections.append((opener.start(), comment.end()))
            opener = None
    if opener is None:
        return sections
    return [*sections, (opener.start(), len(text))] if _BELOW.search(opener[0]) else whole


def _is_visible(text: str, position: int, in_code: Callable[[int], bool]) -> bool:
    line = text[position : position + HEAD_LENGTH].lstrip()
    return not (_COMMENT.match(line) or in_code(position))

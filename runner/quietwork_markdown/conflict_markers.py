"""Finding the markers that git leaves in a file when it cannot merge two versions."""

import re

from quietwork_markdown.dialects import Dialect
from quietwork_markdown.ranges import Range, in_ranges
from quietwork_markdown.syntax import parse_chunks

# The markers are longer than seven characters in a nested merge. `|` is the base, in diff3 style.
_MARKER = re.compile(r"^(?:(?:<{7,}|\|{7,}|>{7,})(?: .*)?|={7,}[ \t]*)\r?$", re.MULTILINE)


def find_conflict(text: str, body_start: int, dialect: Dialect) -> int | None:
    """The offset of the first conflict's opening marker, or None if there is no conflict.

    `=======` also underlines a heading and `>>>>>>>` is also a deep quotation, so they count only
    after an opening marker. Markers that are all inside code are an example of a conflict.
    """
    if "<<<<<<<" not in text:
        return None
    code: list[Range] = [
        (start + body_start + chunk.shift, end + body_start + chunk.shift)
        for chunk in parse_chunks(text[body_start:], dialect)
        for start, end in chunk.code_blocks()
    ]
    opening, size = None, 0
    for marker in _MARKER.finditer(text):
        sign, length = marker[0][0], len(marker[0].split()[0])
        if sign == "<":
            if opening is None or in_ranges(code, opening):
                opening, size = marker.start(), length
        elif opening is not None and length == size:
            if not in_ranges(code, opening) or (
                sign == ">" and not in_ranges(code, marker.start())
            ):
                return opening
            if sign == ">":
                opening = None
    return None

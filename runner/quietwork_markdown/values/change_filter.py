"""A cheap test, made at every save, of whether the save may have changed a value."""

import re
from collections import Counter

from quietwork_markdown.language.vocabulary import COUNT_WORDS
from quietwork_markdown.tool_fields import TOOL_FIELD

# A number, a capitalised word, or a number word.
_VALUE = re.compile(rf"\d+|\b[^\W\d_a-z]\w*|\b(?:{'|'.join(sorted(COUNT_WORDS))})\b")
_FIELD_NAME = re.compile(r"\W*([\w -]{1,40}):")


def values_removed_and_added(before: str, after: str) -> tuple[bool, bool]:
    """Return whether any number or capitalised word was removed, and whether any was added."""
    old, new = (Counter(text.splitlines()) for text in (before, after))
    was, now = (
        Counter(
            value
            for line in lines.elements()
            if not ((field := _FIELD_NAME.match(line)) and TOOL_FIELD.fullmatch(field[1]))
            for value in _VALUE.findall(line)
        )
        for lines in (old - new, new - old)
    )
    return bool(was - now), bool(now - was)

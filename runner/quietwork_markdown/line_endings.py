"""Detecting and converting line endings."""

import re

_LONE_RETURN = re.compile(r"\r(?!\n)")


def detect_line_ending(text: str) -> str:
    """The text's first line ending, or LF if it has none."""
    return found[0] if (found := re.search(r"\r\n?|\n", text)) else "\n"


def match_line_endings(new: str, like: str) -> str:
    """Convert `new` to the line ending that `like` uses."""
    return re.sub(r"\r\n?|\n", detect_line_ending(like), new)


def replace_lone_returns(text: str) -> str:
    """Replace each CR that has no LF after it with LF. Offsets do not change."""
    return _LONE_RETURN.sub("\n", text) if "\r" in text else text

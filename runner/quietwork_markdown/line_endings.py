"""Detecting and converting line endings."""

import re

_LONE_RETURN = re.compile(r"\r(?!\n)")


def detect_line_ending(text: str) -> str:
    return found[0] if (found := re.search(r"\r\n?|\n", text)) else "\n"


def match_line_endings(new: str, like: str) -> str:
    return re.sub(r"\r\n?|\n", detect_line_ending(like), new)


def replace_lone_returns(text: str) -> str:
    """Old Mac line ends as new ones. Offsets stay as they are."""
    return _LONE_RETURN.sub("\n", text) if "\r" in text else text

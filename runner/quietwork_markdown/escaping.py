"""Someone else's words, written so that no dialect reads markup in them."""

import re

_ANYWHERE = re.compile(
    r"[\\`*\[\]<|$]|(?<![^\W_])_|_(?![^\W_])|&(?=#?\w+;)|(?<!\S)[#^]"
    r"|(?<=[%{<])%|(?<=\{)[{#]|(?<=:):|(?<==)=|(?<=~)~|(?<=\()\((?=\w{8}-)"
)
_AT_A_LINES_START = re.compile(
    r"^[ \t]*(?:(?=[>+=~]|-(?!\w)|!!!|\?\?\?|: )|\d{1,9}(?=[.)](?!\S)))", re.MULTILINE
)


def as_text(words: str) -> str:
    return _AT_A_LINES_START.sub(r"\g<0>\\", _ANYWHERE.sub(r"\\\g<0>", words))

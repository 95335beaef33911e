"""Escaping untrusted text, so that no Markdown dialect reads markup in it."""

import re

_INLINE_MARKUP = re.compile(
    r"[\\`*\[\]<|$]|(?<![^\W_])_|_(?![^\W_])|&(?=#?\w+;)|(?<!\S)[#^]"
    r"|(?<=[%{<])%|(?<=\{)[{#]|(?<=:):|(?<==)=|(?<=~)~|(?<=\()\((?=\w{8}-)"
)
_BLOCK_MARKUP = re.compile(
    r"^[ \t]*(?:(?=[>+=~]|-(?!\w)|!!!|\?\?\?|: )|\d{1,9}(?=[.)](?!\S)))", re.MULTILINE
)


def escape_markdown(words: str) -> str:
    return _BLOCK_MARKUP.sub(r"\g<0>\\", _INLINE_MARKUP.sub(r"\\\g<0>", words))

"""Making a sentence from one page safe to quote on another."""

import re

_CODE = re.compile(r"((?<!`)`[^`]+`(?!`))")
# A copied link could be broken, relative, or depend on a definition in its own page.
_LINK = re.compile(r"!?\[\[(?:[^\]|]*\|)?([^\]]*)\]\]|!?\[([^\]]*)\](?:\([^)]*\)|\[[^\]]*\])")
_FOOTNOTE_OR_BLOCK_ID = re.compile(r"\[\^[^\]\s]+\]| \^[\w-]+$")
# Markup that would give the quoting page a tag, a field, a comment, HTML or template code.
_ACTIVE_MARKUP = re.compile(
    r"(?<!\\)(?:[`<]|(?<!\S)#(?=\w)|(?<=[%{])%|(?<=\{)[{#]|(?<=:):|(?<=\[)\[)"
)
_EMPHASIS = re.compile(
    r"(?<![\\*])\*{1,3}(?!\*)|(?<![\w\\])_{1,3}(?!_)|(?<![_\\])_{1,3}(?!\w)|~~|=="
)


def as_quotation(sentence: str) -> str:
    """The sentence as written, with links reduced to their labels and active markup escaped."""
    parts = _CODE.split(_FOOTNOTE_OR_BLOCK_ID.sub("", _LINK.sub(r"\1\2", sentence)))
    parts[::2] = [_ACTIVE_MARKUP.sub(r"\\\g<0>", part) for part in parts[::2]]
    return _drop_unpaired_emphasis("".join(parts))


def _drop_unpaired_emphasis(text: str) -> str:
    """Remove each emphasis mark whose partner is in another sentence."""
    marks: dict[str, list[re.Match[str]]] = {}
    for mark in _EMPHASIS.finditer(_CODE.sub(lambda code: "x" * len(code[0]), text)):
        before, after = text[: mark.start()][-1:].strip(), text[mark.end() :][:1].strip()
        if (before or after) and not (before.isalnum() and after.isalnum()):
            marks.setdefault(mark[0], []).append(mark)
    for start, end in sorted((m[0].span() for m in marks.values() if len(m) == 1), reverse=True):
        text = text[:start] + text[end:]
    return text

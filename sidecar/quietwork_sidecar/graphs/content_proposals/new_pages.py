"""The title and the quotations of a page that others link to."""

import re
from collections import Counter
from collections.abc import Iterable

from quietwork_markdown.copy_names import WORD
from quietwork_markdown.names import fold
from quietwork_sidecar.graphs.catalogue import squeeze

_CODE = re.compile(r"((?<!`)`[^`]+`(?!`))")
# These would be copied as they are: broken, relative, or naming what only their own page has.
_LINK = re.compile(r"!?\[\[(?:[^\]|]*\|)?([^\]]*)\]\]|!?\[([^\]]*)\](?:\([^)]*\)|\[[^\]]*\])")
_OF_ITS_PAGE = re.compile(r"\[\^[^\]\s]+\]| \^[\w-]+$")
# What would give the new page a tag, a field, a comment, HTML or a template's code.
_ACTIVE = re.compile(r"(?<!\\)(?:[`<]|(?<!\S)#(?=\w)|(?<=[%{])%|(?<=\{)[{#]|(?<=:):|(?<=\[)\[)")
_EMPHASIS = re.compile(
    r"(?<![\\*])\*{1,3}(?!\*)|(?<![\w\\])_{1,3}(?!_)|(?<![_\\])_{1,3}(?!\w)|~~|=="
)


def title_for(name: str, links: Iterable[str]) -> str:
    """The commonest label of these wikilinks that spells the name out, or else the name."""
    labels = Counter(link.partition("|")[2].removesuffix("]]").strip(" *_") for link in links)
    is_slug = name == name.lower() and " " not in name
    for label, count in labels.most_common():
        is_agreed = count >= 2 and 2 * count > labels.total()
        has_it = set(WORD.findall(fold(name))) <= set(WORD.findall(fold(label)))
        is_a_name = label[:1].isupper() or label[:1].isalpha() > label[:1].islower()
        if squeeze(label) == squeeze(name) and (is_slug or is_a_name):
            return label
        if is_slug and is_a_name and (has_it or is_agreed):
            return label
    return name


def quotation(sentence: str) -> str:
    """As it is written, with the words of its links and without what would act on the new page."""
    parts = _CODE.split(_OF_ITS_PAGE.sub("", _LINK.sub(r"\1\2", sentence)))
    parts[::2] = [_ACTIVE.sub(r"\\\g<0>", part) for part in parts[::2]]
    return _with_whole_emphasis("".join(parts))


def _with_whole_emphasis(text: str) -> str:
    """Emphasis may run over several sentences. A mark whose partner is in another one goes."""
    marks: dict[str, list[re.Match[str]]] = {}
    for mark in _EMPHASIS.finditer(_CODE.sub(lambda code: "x" * len(code[0]), text)):
        before, after = text[: mark.start()][-1:].strip(), text[mark.end() :][:1].strip()
        if (before or after) and not (before.isalnum() and after.isalnum()):
            marks.setdefault(mark[0], []).append(mark)
    for start, end in sorted((m[0].span() for m in marks.values() if len(m) == 1), reverse=True):
        text = text[:start] + text[end:]
    return text

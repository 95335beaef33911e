"""Names that mark a page as a copy or a draft. A change here needs a new `samples.RULES`."""

import re

from quietwork_markdown.names import fold
from quietwork_markdown.paths import stem_of

_MARK = r"copy|kopie|copie|copia|duplicate|drafts?|wip|old|backups?|bak|tmp|temp|副本|コピー|사본"
# Only at the end of a name: "Old Town" and "Draft horse" are subjects.
MARKED = re.compile(
    rf"^copy of |^(?:draft|wip) ?[-:] ?|^[(\[](?:{_MARK})[)\]]"
    rf"|(?:[ _.(\[-]+|の)(?:{_MARK})[)\]]?(?:[ _-]?\(?\d\)?)?$"
)
_SIGN = re.compile(f"{_MARK}|untitled|scratch|inbox")
_UNSORTED = re.compile(rf"(?:^|/)[\d\W_]*(?:{_SIGN.pattern})(?: \d+)?(?:/|\.md$)")
_INCIDENTAL = re.compile(r"^\d{12,14} | \(?\d\)?$|[ _(-]+(?:final|new)\)?$")
WORD = re.compile(r"[\u3040-\u30ff\u3400-\u9fff]|[^\W_\u3040-\u30ff\u3400-\u9fff]+")


def is_marked_copy(path: str, original: str) -> bool:
    same_name = bare_name(stem_of(path)) == bare_name(stem_of(original))
    return same_name and is_provisional(path) and not is_provisional(original)


def is_provisional(path: str) -> bool:
    path = fold(path)
    return bool(_SIGN.search(path) and (MARKED.search(stem_of(path)) or _UNSORTED.search(path)))


def bare_name(name: str) -> str:
    """Without what a copy or a draft adds to a name."""
    return " ".join(WORD.findall(_INCIDENTAL.sub("", MARKED.sub("", fold(name)))))

"""Recognising copies and drafts by their file names, such as "Plan copy" or "Drafts/Plan".

The sidecar caches these results, so raise its `sample_store.CACHE_VERSION` after any change here.
"""

import re

from quietwork_markdown.language.words import WORD
from quietwork_markdown.names import fold
from quietwork_markdown.paths import stem_of

_MARKER = r"copy|kopie|copie|copia|duplicate|drafts?|wip|old|backups?|bak|tmp|temp|副本|コピー|사본"
# A marker word counts only as a suffix or a clear prefix: "Old Town" and "Draft horse" are
# subjects.
COPY_MARKER = re.compile(
    rf"^copy of |^(?:draft|wip) ?[-:] ?|^[(\[](?:{_MARKER})[)\]]"
    rf"|(?:[ _.(\[-]+|の)(?:{_MARKER})[)\]]?(?:[ _-]?\(?\d\)?)?$"
)
_PROVISIONAL_WORD = re.compile(f"{_MARKER}|untitled|scratch|inbox")
_PROVISIONAL_PATH = re.compile(
    rf"(?:^|/)[\d\W_]*(?:{_PROVISIONAL_WORD.pattern})(?: \d+)?(?:/|\.md$)"
)
_ID_OR_VERSION = re.compile(r"^\d{12,14} | \(?\d\)?$|[ _(-]+(?:final|new)\)?$")


def is_named_as_copy(path: str, original: str) -> bool:
    """Whether the page at `path` is provisional, and otherwise has the name of `original`."""
    same_name = bare_name(stem_of(path)) == bare_name(stem_of(original))
    return same_name and is_provisional(path) and not is_provisional(original)


def is_provisional(path: str) -> bool:
    """Whether the file or one of its folders is named as a copy, a draft or an inbox."""
    path = fold(path)
    return bool(
        _PROVISIONAL_WORD.search(path)
        and (COPY_MARKER.search(stem_of(path)) or _PROVISIONAL_PATH.search(path))
    )


def bare_name(name: str) -> str:
    """The name's words in lower case, without a copy marker, a timestamp or a version suffix."""
    return " ".join(WORD.findall(_ID_OR_VERSION.sub("", COPY_MARKER.sub("", fold(name)))))

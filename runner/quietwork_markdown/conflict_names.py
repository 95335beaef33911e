"""The names that sync services give to the second version of a file that changed in two places."""

import re

_CONFLICT_WORDS = "|".join(
    [
        r"\bconflicted copy\b",  # Dropbox, Nextcloud and Obsidian Sync
        r"\b(?:case|selective sync|unicode encoding|whitespace) conflict\b",  # Dropbox
        r"\bcase clash from\b",  # Nextcloud
        r"\bSFConflict\b",  # Seafile
        # Dropbox translates its phrase.
        r"in konflikt stehende kopie|copie en conflit|c[oó]pia (?:en|in|em) confli[ct]?to",
        r"конфликтующая копия|競合コピー|冲突副本|충돌된 사본",
    ]
)
_CERTAIN = re.compile(
    r"\.sync-conflict-\d{8}-\d{6}(-\w+)?"  # Syncthing
    rf"| ?[(\[][^()\[\]]*(?:{_CONFLICT_WORDS})[^()\[\]]*(?:\(\d+\))?[)\]]"
    r"| ?[(\[]conflict(ed)?( \d[^()\[\]]*)?[)\]](?=\.\w+$)(?<!\(conflict\))"
    r"|_conflict-\d{8}-\d{6}"  # ownCloud, and early Nextcloud
    # OneDrive adds the computer's name. These are the random names that Windows chooses.
    r"|(?-i:-(?=[A-Z]+-[A-Z]*\d)(?:DESKTOP-[A-Z\d]{7}|LAPTOP-[A-Z\d]{8}|WIN-[A-Z\d]{11}))"
    r"(?:-\d+)?(?=\.\w+$)",
    re.IGNORECASE,
)
_COMPUTER = (
    r"(?:DESKTOP|LAPTOP|WIN)-[A-Z\d-]{2,11}"
    r"|(?:[\w’']+[ -])?(?:PC|LAPTOP|DESKTOP|MBP|iMac|MacBook(?:[ -](?:Pro|Air))?"
    r"|Mac[ -](?:mini|Studio|Pro))"
    # An asset tag such as WS0142, but not a version or a year.
    r"|(?!(?:FINAL|DRAFT|REV|VER|PART|WEEK|FY)\d)[A-Z]{2,8}(?!(?:19|20)\d\d\b)\d{3,}[A-Z\d]*"
)
# iCloud adds a number, and OneDrive a name that its owner chose. People name files like that too.
_POSSIBLE = re.compile(rf"(?: [1-9]|-(?:{_COMPUTER})(?:-\d+| \(\d+\))?)(?=\.\w+$)")
_NUMBERED = re.compile(
    r"(?i)\b(?:act|book|chapter|copy|day|draft|lesson|part|rev|scene|step|take|version|week) \d\."
)


def is_conflict_name(name: str) -> bool:
    """Whether only a sync service would give a file this name."""
    return bool(_CERTAIN.search(name))


def possible_originals(name: str) -> list[str]:
    """The names of the files of which this one may be a conflict copy, judging by its name."""
    if not (found := _POSSIBLE.search(name, 1)) or _NUMBERED.search(name):
        return []
    # In "Shop-Plan-PC.md", the computer may be "Plan-PC" or "PC".
    shorter = _POSSIBLE.search(name, found.start() + 1)
    return [name[: mark.start()] + name[mark.end() :] for mark in (found, shorter) if mark]


def original_name(name: str) -> str:
    """The name of the file that a conflict copy was made from."""
    if is_conflict_name(name):
        return _CERTAIN.sub("", name)
    return next(iter(possible_originals(name)), name)

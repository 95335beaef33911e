"""What a reported finding is about. It is stored, so to change it needs a migration."""

import re

# For these kinds the subject is the target. For others, only the wording says what it is.
_ABOUT_THEIR_TARGET = ("orphan", "type_drift", "duplicate")
# A quoted number comes from the notes, as in a heading. Any other is a count, and is ignored.
_QUOTED_OR_WORD = re.compile(r'"[^"]*"|\d[\d,.]*|[^\W\d]+')
_SINGULAR = {"are": "is", "have": "has", "were": "was", "do": "does"}


def subject_of(kind: str, target: str, message: str) -> str:
    if kind in _ABOUT_THEIR_TARGET:
        return f'"{target}"' if target else ""
    words = (
        "0" if word[0].isdigit() else _SINGULAR.get(word, word).removesuffix("s")
        for word in _QUOTED_OR_WORD.findall(message)
    )
    return " ".join([f'"{target}"', *words])

"""Listing what a page to be retired says that its replacement does not."""

from quietwork_markdown.language.sentences import split_sentences_and_lines
from quietwork_markdown.language.words import WORD
from quietwork_markdown.tool_fields import FILE_FIELDS
from quietwork_sidecar.indexed_pages import IndexedPage

MAX_QUOTED = 10
MAX_QUOTE_LENGTH = 300


def describe_lost_content(old: IndexedPage, keeper: IndexedPage) -> str:
    """Text for the candidate's reason. Differences of spacing, punctuation and case are ignored."""
    kept = _normalised(keeper.body)
    lost = [
        f"{name}: {value}"
        for name, value in old.fields.items()
        if name not in FILE_FIELDS and value not in (None, "", [], keeper.fields.get(name))
    ]
    passages = dict.fromkeys(map(str.strip, split_sentences_and_lines(old.body)))
    lost += [passage for passage in passages if _normalised(passage) not in kept]
    if not lost:
        return f'"{keeper.path}" has all that "{old.path}" says.'
    lines = [
        f"- {line[:MAX_QUOTE_LENGTH]}{'…' * (len(line) > MAX_QUOTE_LENGTH)}"
        for line in lost[:MAX_QUOTED]
    ]
    lines += [f"and {len(lost) - MAX_QUOTED} more"] * (len(lost) > MAX_QUOTED)
    return "\n".join([f'Only "{old.path}" has this, which "{keeper.path}" will not get:', *lines])


def _normalised(text: str) -> str:
    return " ".join(["", *WORD.findall(text.lower()), ""])

"""What a page says that the one which takes its place does not."""

from quietwork_markdown.language.sentences import split_sentences_and_lines
from quietwork_markdown.language.words import WORD
from quietwork_markdown.tool_fields import FILE_FIELDS
from quietwork_sidecar.values import IndexedPage

MOST_QUOTED = 10
LONGEST_QUOTED = 300


def losses(old: IndexedPage, keeper: IndexedPage) -> str:
    """For a candidate's reason. Spacing, punctuation and case are no loss."""
    kept = _words(keeper.body)
    lost = [
        f"{name}: {value}"
        for name, value in old.fields.items()
        if name not in FILE_FIELDS and value not in (None, "", [], keeper.fields.get(name))
    ]
    passages = dict.fromkeys(map(str.strip, split_sentences_and_lines(old.body)))
    lost += [passage for passage in passages if _words(passage) not in kept]
    if not lost:
        return f'"{keeper.path}" has all that "{old.path}" says.'
    lines = [
        f"- {line[:LONGEST_QUOTED]}{'…' * (len(line) > LONGEST_QUOTED)}"
        for line in lost[:MOST_QUOTED]
    ]
    lines += [f"and {len(lost) - MOST_QUOTED} more"] * (len(lost) > MOST_QUOTED)
    return "\n".join([f'Only "{old.path}" has this, which "{keeper.path}" will not get:', *lines])


def _words(text: str) -> str:
    return " ".join(["", *WORD.findall(text.lower()), ""])

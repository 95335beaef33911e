"""Tables as any tool finds them, which is more than the parser does."""

import re
from collections.abc import Iterator

from quietwork_markdown.spans import Stretch

_RULE = re.compile(
    r"^[ \t>]*+(?:(?=[^\n|]*\|)(?=[^\n-]*-)[-:| \t]++"
    r"|(\+[-=:+]{3,}+|-{3,}+(?: +-{3,}+)++))[ \t\r]*$",
    re.MULTILINE,
)
_END = re.compile(r"\n[ \t>\r]*(?=\n)")
_PIPE = re.compile(r"(?<!\\)\|")


def loose_tables(text: str, start: int) -> Iterator[Stretch]:
    """From the line above a rule to the next blank one."""
    while rule := _RULE.search(text, start):
        above = text.rfind("\n", start, max(start, rule.start() - 1)) + 1
        end = _END.search(text, rule.end())
        first, start = max(above, start), end.start() if end else len(text)
        yield first, first + len(text[first:start].rstrip())


def rows_of(table: str) -> list[str]:
    """The kind of each: "Row" if it has as many cells as the first."""
    lines = [line.rstrip() for line in table.split("\n") if line.strip(" \t\r>")]
    if (rule := _RULE.search(table)) and rule[1]:  # Pandoc finds its columns by their places.
        return [f"Row {len(line)} wide" for line in lines]
    cells = [len(_PIPE.findall(line.lstrip(" \t>").strip("|"))) + 1 for line in lines]
    return [
        "Row" if n == cells[0] else f"{'Long' if n > cells[0] else 'Short'} row of {n}"
        for n in cells
    ]

"""Finding tables by the loosest rules that any tool uses, since the parser's are stricter."""

import re
from collections.abc import Iterator

from quietwork_markdown.ranges import Range

_DELIMITER_ROW = re.compile(
    r"^[ \t>]*+(?:(?=[^\n|]*\|)(?=[^\n-]*-)[-:| \t]++"
    r"|(\+[-=:+]{3,}+|-{3,}+(?: +-{3,}+)++))[ \t\r]*$",
    re.MULTILINE,
)
_END = re.compile(r"\n[ \t>\r]*(?=\n)")
UNESCAPED_PIPE = re.compile(r"(?<!\\)\|")


def find_tables_leniently(text: str, start: int) -> Iterator[Range]:
    """Yield the range from the line above each delimiter row to the next blank line."""
    while rule := _DELIMITER_ROW.search(text, start):
        above = text.rfind("\n", start, max(start, rule.start() - 1)) + 1
        end = _END.search(text, rule.end())
        first, start = max(above, start), end.start() if end else len(text)
        yield first, first + len(text[first:start].rstrip())


def row_shapes(table: str) -> list[str]:
    """Describe each row. It is "Row" if it has as many cells as the first."""
    lines = [line.rstrip() for line in table.split("\n") if line.strip(" \t\r>")]
    if (rule := _DELIMITER_ROW.search(table)) and rule[1]:  # Pandoc's columns go by position.
        return [f"Row {len(line)} wide" for line in lines]
    cells = [len(UNESCAPED_PIPE.findall(line.lstrip(" \t>").strip("|"))) + 1 for line in lines]
    return [
        "Row" if n == cells[0] else f"{'Long' if n > cells[0] else 'Short'} row of {n}"
        for n in cells
    ]

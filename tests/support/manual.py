"""The manual's pages, and the examples in them."""

import re

from support.folders import REPOSITORY

PAGES = {
    path: path.read_text("utf-8")
    for path in [
        *(REPOSITORY / name for name in ("README.md", "runner/README.md", "CHANGELOG.md")),
        *sorted(REPOSITORY.glob("docs/*.md")),
    ]
}
MANUAL = "\n".join(PAGES.values())
_FILE_NAME = r"# (\w+\.py)\n"


def page(name):
    return PAGES[REPOSITORY / "docs" / name]


def blocks(language, text=MANUAL):
    return re.findall(rf"(?s)```{language}\n(.*?)```", text)


def files(text):
    """The Python examples that begin with a file's name, by that name."""
    named = (re.match(_FILE_NAME, code) for code in blocks("python", text))
    return {found[1]: found.string for found in named if found}


def snippets(text):
    """Each of the other Python examples, with the output that the page shows for it."""
    pattern = r"(?s)```python\n(.*?)```(?:\n\nIt prints:\n\n```text\n(.*?)```)?"
    return [pair for pair in re.findall(pattern, text) if not re.match(_FILE_NAME, pair[0])]


def transcripts(text):
    """Each shell command in a console block, with the output that the page shows for it."""
    pattern = r"(?m)^\$ (.*)\n((?:[^$].*\n)*)"
    return [pair for block in blocks("console", text) for pair in re.findall(pattern, block)]

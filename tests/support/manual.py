import re

from support.folders import REPOSITORY

PAGES = {
    path: path.read_text("utf-8")
    for path in [REPOSITORY / "README.md", *REPOSITORY.glob("docs/*.md")]
}
MANUAL = "\n".join(PAGES.values())


def page(name):
    return PAGES[REPOSITORY / "docs" / name]


def blocks(language, text=MANUAL):
    return re.findall(rf"(?s)```{language}\n(.*?)```", text)

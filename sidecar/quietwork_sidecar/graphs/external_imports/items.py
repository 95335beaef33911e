"""Turning an imported feed entry or file into a page, always inside the `Imports` folder."""

import json
import re
import unicodedata
from pathlib import PurePath, PurePosixPath
from typing import NamedTuple

from quietwork_markdown.escaping import escape_markdown
from quietwork_markdown.front_matter import split_front_matter
from quietwork_markdown.line_endings import match_line_endings
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.graphs.external_imports.html_to_markdown import as_markdown

FOLDER = "Imports"

_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)\b|.*conflict-\d{8}-\d{6}", re.IGNORECASE)


class Item(NamedTuple):
    """One thing to import. Briefs store its fields in order, and some keys hash its repr."""

    key: str
    title: str
    source: str
    body: str
    published: str = ""
    own_front_matter: str = ""
    twin: str = ""
    """The part of the key that is the same in any other feed that has this item."""

    @property
    def label(self) -> str:
        return self.title or " ".join(["Untitled", *self.body[:60].split()])

    def paths(self) -> list[str]:
        """Two paths for the page. The second is used if the first is taken."""
        words = re.sub(
            r"(?<!\w)\.|\.(?!\w)|[^\w\s.,'’&+!-]",
            lambda found: found[0] if unicodedata.category(found[0])[0] == "M" else " ",
            unicodedata.normalize("NFC", self.title),
        ).split()
        name = " ".join(words).encode()[:120].decode(errors="ignore").strip() or "Untitled"
        name = f"Item {re.sub('[_.]', ' ', name)}" if _RESERVED.match(name) else name
        return [f"{FOLDER}/{name}.md", f"{FOLDER}/{name} {self.key[-8:]}.md"]

    def text(self, summary: str = "") -> str:
        fields = {"source": self.source, "published": self.published}
        present = set(re.findall(r"^(\w+):", self.own_front_matter, re.MULTILINE))
        lines = [
            f"{'imported_' * (name in present)}{name}: {json.dumps(value, ensure_ascii=False)}\n"
            for name, value in fields.items()
            if value
        ]
        heading = (
            ""
            if self.body.lstrip().startswith("# ")
            else f"# {escape_markdown(self.title) or 'Untitled'}\n\n"
        )
        lead = f"> **Summary:** {escape_markdown(' '.join(summary.split()))}\n\n" if summary else ""
        return (
            f"---\n{self.own_front_matter}{''.join(lines)}---\n{heading}{lead}{self.body.strip()}\n"
        )


def from_file(file: pb.SourceFile, folder: str) -> Item:
    path, text = PurePosixPath(file.name), match_line_endings(file.text, "\n")
    if path.suffix.lower() in (".html", ".htm"):
        text = as_markdown(text)
    own, body = split_front_matter(text)
    return Item(file.key, path.stem, f"{PurePath(folder).name}/{path}", body, "", own)

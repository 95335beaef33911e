"""What a graph reads, reports and proposes."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from quietwork_proto.v1 import agent_pb2 as pb

_NO_FIELDS: Mapping[str, Any] = {}


class Page:
    """A page as the index has it. Offsets count characters of `text`."""

    def __init__(self, message: pb.Page) -> None:
        self._message = message
        self.path: str = message.path
        self.title: str = message.title
        self.text: str = message.text

    @property
    def body(self) -> str:
        """The text after the front matter."""
        return self.text[self._message.body_start :]

    @cached_property
    def fields(self) -> dict[str, Any]:
        """The front matter. Dates are text."""
        return dict(json.loads(self._message.fields_json or "{}"))

    @property
    def links_to(self) -> Sequence[str]:
        """The paths of the files that it links to."""
        return list(dict.fromkeys(link.reaches for link in self._message.links if link.reaches))


class Listed:
    """What is known of a page without reading it."""

    kind = "page"
    path: str
    title: str
    role: str
    hash: str
    stem: str

    @property
    def is_content(self) -> bool:
        """Readable, and not a template, a drawing or retired."""
        return (
            self.kind == "page"
            and self.role not in ("template", "retired", "drawing")
            and bool(self.hash)
        )


class Entry(Listed):
    """A page in the catalogue. It may lack its fields if it has none of `catalogue.FIELDS`."""

    def __init__(
        self,
        path: str,
        title: str,
        role: str,
        content_hash: str,
        aliases: Sequence[str] | None,
        fields: Mapping[str, Any] | None,
        saved: int,
    ) -> None:
        self.path, self.title, self.role, self.hash = path, title, role, content_hash
        self.stem = path.rpartition("/")[2][:-3]
        self.aliases, self.fields = aliases or (), fields or _NO_FIELDS
        self.saved = saved
        """In Unix seconds."""


class IndexedPage(Page, Listed):
    """With what else the built-in graphs read."""

    def __init__(self, message: pb.Page) -> None:
        super().__init__(message)
        self.kind, self.role, self.hash = message.kind, message.role, message.hash
        self.links, self.body_start = message.links, message.body_start
        self.orphan, self.stem = message.orphan, self.path.rpartition("/")[2][:-3]
        self.problem = message.problem if message.HasField("problem") else None
        self.linked_from: Sequence[str] = message.linked_from
        """Empty unless the page was read with it."""

    @cached_property
    def aliases(self) -> list[str]:
        return list(json.loads(self._message.aliases_json or "[]"))


@dataclass(frozen=True, kw_only=True)
class Finding:
    kind: str
    message: str
    page: str = ""
    line: int = 0
    target: str = ""
    detail: str = ""


class Edit:
    """Made by one of the three class methods."""

    def __init__(self, message: pb.Edit) -> None:
        self._message = message

    @classmethod
    def replace_span(cls, page: Page, start: int, end: int, text: str) -> Self:
        where: dict[str, Any] = {"page": page.path, "hash": page._message.hash}
        return cls(pb.Edit(kind="replace_span", start=start, end=end, text=text, **where))

    @classmethod
    def set_field(cls, page: Page, name: str, value: Any) -> Self:
        where: dict[str, Any] = {"page": page.path, "hash": page._message.hash}
        return cls(pb.Edit(kind="set_field", name=name, value_json=json.dumps(value), **where))

    @classmethod
    def create_page(cls, path: str, text: str) -> Self:
        return cls(pb.Edit(kind="create_page", page=path, text=text))


def messages_of(edits: Sequence[Edit]) -> list[pb.Edit]:
    return [edit._message for edit in edits]

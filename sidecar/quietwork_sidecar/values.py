"""The public types that a graph reads (`Page`), reports (`Finding`) and proposes (`Edit`).

A checkpoint names the module of any of these that a graph keeps in its state, so they cannot move.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from quietwork_proto.v1 import agent_pb2 as pb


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


@dataclass(frozen=True, kw_only=True)
class Finding:
    kind: str
    message: str
    page: str = ""
    line: int = 0
    target: str = ""
    detail: str = ""


class Edit:
    """One change to one page. Create it with `replace_span`, `set_field` or `create_page`."""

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


def edit_messages(edits: Sequence[Edit]) -> list[pb.Edit]:
    return [edit._message for edit in edits]

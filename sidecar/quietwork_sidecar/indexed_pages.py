"""The internal views of a page that the built-in graphs use."""

import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from quietwork_markdown.historical import is_historical_page
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.values import Page

_NO_FIELDS: Mapping[str, Any] = {}


class PageInfo:
    """What is known of a page without reading its text."""

    kind = "page"
    path: str
    title: str
    role: str
    hash: str
    stem: str

    @property
    def is_content(self) -> bool:
        """Whether it is a readable page that is not a template, a drawing or retired."""
        return (
            self.kind == "page"
            and self.role not in ("template", "retired", "drawing")
            and bool(self.hash)
        )

    @property
    def is_current(self) -> bool:
        """Whether it is content that the author keeps up to date, unlike a log or an archive."""
        return self.is_content and not is_historical_page(self.path, self.title, self.role)


class CatalogueEntry(PageInfo):
    """A page in the catalogue.

    Its fields may be left out unless it has one of `catalogue.FIELDS`.
    """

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
        """The file's modification time, in Unix seconds."""


class IndexedPage(Page, PageInfo):
    """A `Page` with the rest of what the index knows, such as its role and its links' positions."""

    def __init__(self, message: pb.Page) -> None:
        super().__init__(message)
        self.kind, self.role, self.hash = message.kind, message.role, message.hash
        self.links, self.body_start = message.links, message.body_start
        self.stem = self.path.rpartition("/")[2][:-3]
        self.problem = message.problem if message.HasField("problem") else None
        self.linked_from: Sequence[str] = message.linked_from
        """The paths of the pages that link here. Empty unless read with `linked_from=True`."""

    @cached_property
    def aliases(self) -> list[str]:
        return list(json.loads(self._message.aliases_json or "[]"))

"""The settings in a workspace's `quietwork.toml`.

The folder may come from someone else, so this file cannot grant any permission.
"""

import re
from collections.abc import Collection
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pathspec import GitIgnoreSpec
from pydantic import AfterValidator, Field, PlainValidator, ValidationInfo, model_validator

from quietwork import Cron, Every
from quietwork.extension import parse_cadence, parse_duration, parse_positive, unknown_name
from quietwork_server.config_loading import Section, parse, read_text

FILE_NAME = "quietwork.toml"
MIN_CADENCE = timedelta(seconds=1)

TEMPLATE = """\
# Quietwork's settings for this folder. All are optional, and a save takes effect at once.

# How links resolve: auto, obsidian, foam, dendron, logseq, mkdocs or plain.
dialect = "auto"

# Files to leave alone, as in .gitignore. For example: ["Archive/**"]
ignore = []

event_log_retention_days = 90

[categories.structural_maintenance]
enabled = true
cadence = "24h" # a duration, or a cron expression such as "0 9 * * MON"
# model = "local" # a profile in your own config.toml. You are asked before it is used.

# [categories.external_imports]
# sources = [{ feed = "https://example.org/atom.xml" }, { folder = "~/Inbox" }]
"""


def read_cadence(value: Any) -> Every | Cron:
    cadence = parse_cadence(value)
    if isinstance(cadence, Every) and cadence.interval < MIN_CADENCE:
        raise ValueError(f"cadence: must be at least 1s, got {value!r}")
    return cadence


def _duration(value: Any, info: ValidationInfo) -> timedelta:
    return parse_duration(value, info.field_name or "duration")


def _positive(value: Any, info: ValidationInfo) -> timedelta:
    return parse_positive(value, info.field_name or "duration")


def _pattern(pattern: str) -> str:
    pattern = pattern.replace("\\", "/").removeprefix("./")
    try:
        GitIgnoreSpec.from_lines([pattern])
    except ValueError:
        raise ValueError(f'ignore: {pattern!r} is not a pattern. Try "Archive/**"') from None
    return pattern


def _feed(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or not url.isprintable():
        raise ValueError("feed: expected an address that starts with https:// or http://")
    if parts.username or parts.password:
        raise ValueError("feed: a password does not belong in a file that is synced with notes")
    return url


def _folder(path: str) -> str:
    if not path.strip() or re.search(r"[\x00-\x1f\x7f]", path):
        raise ValueError("folder: expected a path, with no control characters")
    return path


def _category(name: str, info: ValidationInfo) -> str:
    known = (info.context or {}).get("categories")
    if known is not None and name not in known:
        raise ValueError(unknown_name("category", name, known))
    return name


Span = Annotated[timedelta, PlainValidator(_duration)]
PositiveSpan = Annotated[timedelta, PlainValidator(_positive)]


class Source(Section):
    feed: Annotated[str, AfterValidator(_feed)] | None = None
    folder: Annotated[str, AfterValidator(_folder)] | None = None

    @model_validator(mode="after")
    def _names_one(self) -> Self:
        if (self.feed is None) == (self.folder is None):
            raise ValueError('sources: each is either { feed = "https://…" } or { folder = "…" }')
        return self


class CategoryConfig(Section):
    enabled: bool = True
    cadence: Annotated[Every | Cron | None, PlainValidator(read_cadence)] = None
    timeout: PositiveSpan = timedelta(minutes=30)
    model: str | None = None
    sources: Annotated[list[Source], Field(max_length=100)] = []


class EmbeddingConfig(Section):
    enabled: bool = True
    debounce: Span = timedelta(seconds=2)


class WorkspaceConfig(Section):
    dialect: Literal["auto", "obsidian", "foam", "dendron", "logseq", "mkdocs", "plain"] = "auto"
    ignore: list[Annotated[str, AfterValidator(_pattern)]] = []
    event_log_retention_days: Annotated[int, Field(ge=1, le=36_500)] = 90
    embedding: EmbeddingConfig = Field(default_factory=EmbeddingConfig)
    categories: dict[Annotated[str, AfterValidator(_category)], CategoryConfig] = {}

    def category(self, name: str) -> CategoryConfig:
        return self.categories.get(name) or CategoryConfig()


def load_workspace_config(root: Path, categories: Collection[str] | None) -> WorkspaceConfig:
    """Read the file. If `categories` is given, a table for any other category is an error."""
    text = read_text(root / FILE_NAME, FILE_NAME)
    return parse(text, FILE_NAME, WorkspaceConfig, {"categories": categories})

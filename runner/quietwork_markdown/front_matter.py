"""Reading YAML front matter: its values, and the position of each in the page.

Values are built from the YAML parser's events instead of by its loader. That limits nesting and
alias expansion before either can cost anything, and constructs only plain data.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import yaml

MAX_SIZE = 1_000_000
MAX_DEPTH = 50
# The fields that declare how one page relates to another.
RELATIONS = ("derived_from", "supersedes", "superseded_by")

_OPENING = re.compile(r"---[ \t]*\r?\n")
_CLOSING = re.compile(r"^(?:---|\.\.\.)[ \t]*(?:\r?\n|\Z)", re.MULTILINE)
_LOOKS_LIKE_FIELDS = re.compile(r"\A(\s*#.*\n)*\s*[^\s:#][^:\n]*:(\s|$)")
_NUMBER = re.compile(r"[-+]?(?:(0|[1-9][0-9]{0,17})|[0-9]{1,17}\.[0-9]{1,17})")
_YAML_CONSTANTS = {"": None, "~": None, "null": None, "true": True, "false": False}
_SEPARATORS = re.compile(r"[\s_-]")
_CANONICAL_KEYS = {
    _SEPARATORS.sub("", name): name for name in (*RELATIONS, "aliases", "alias", "title")
}
_UNFENCED = re.compile(r"(?i:title|authors?|template|slug): .*\n(?:(?:[\w-]+: |    ).*\n)*")
# What other tools treat as front matter. It is skipped: its fields are neither read nor edited. The
# keys complete the message "its front matter is ...".
_UNSUPPORTED_FORMATS = {
    "TOML": re.compile(r"\s*\+\+\+[ \t\r]*\n(?:.*\n)*?\+\+\+[ \t\r]*(?:\n|\Z)"),
    "JSON": re.compile(
        r'\s*(?:\{\s*"[^"\n]*":(?:.*\n)*?\}|\{".*\}|;;;\s(?:.*\n)*?;;;)[ \t\r]*(?:\n|\Z)'
    ),
    "not at its very top": re.compile(
        r"(?:[ \t\r]*\n)+---[ \t\r]*\n(?=\s*[^\s:#][^:\n]*:\s)(?:.*\n)*?---[ \t\r]*(?:\n|\Z)"
    ),
    "of a kind that is not read": re.compile(r"---[a-z]+[ \t\r]*\n(?:.*\n)*?---[ \t\r]*(?:\n|\Z)"),
}
# The parser notices a missing colon, quote or bracket only on a later line, which has no mistake.
_NOTICED_LATE = ("simple key", "quoted scalar", "flow sequence", "flow mapping")
YamlLoader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@dataclass(slots=True)
class Scalar:
    """A string that may contain a link, with the top-level key that it is under."""

    key: str
    value: str
    start: int
    end: int


@dataclass(slots=True)
class FieldPosition:
    """The offsets of a top-level key and of its value."""

    key_start: int
    key_end: int
    value_start: int = 0
    value_end: int = 0


@dataclass(slots=True)
class FrontMatter:
    start: int = 0
    end: int = 0
    """`start` and `end` enclose the YAML between the fences."""
    body_start: int = 0
    """Zero if the page has no front matter."""
    fields: dict[str, Any] = field(default_factory=dict)
    spans: dict[str, FieldPosition] = field(default_factory=dict)
    scalars: list[Scalar] = field(default_factory=list)
    problem: str | None = None
    problem_at: int = 0
    unsupported_format: str = ""
    """A description of the format, if it is not YAML at the very top of the page."""

    @property
    def is_drawing(self) -> bool:
        """Whether a drawing plugin owns the page. Such a page stores its text twice."""
        return "excalidraw-plugin" in self.fields or "tldraw-file" in self.fields


class _Invalid(Exception):
    def __init__(self, problem: str, index: int) -> None:
        self.problem, self.index = problem, index


def unfenced_metadata(text: str) -> str:
    """The leading `Key: value` lines, which MultiMarkdown and MkDocs read as metadata."""
    return found[0] if (found := _UNFENCED.match(text)) else ""


@lru_cache(maxsize=256)
def canonical_key(key: str) -> str:
    """The standard spelling of a key that Quietwork reads: "Derived from" gives `derived_from`."""
    return _CANONICAL_KEYS.get(_SEPARATORS.sub("", key.lower()), key)


def field_value(fields: Mapping[str, Any], name: str) -> Any:
    """The value of the field with this canonical name, however the page spells its key."""
    return fields.get(name) or next(
        (v for k, v in fields.items() if canonical_key(k) == name), None
    )


def split_front_matter(text: str) -> tuple[str, str]:
    """Return the YAML, unparsed and without its fences, and the body. Lines must end in LF."""
    found = re.match(r"---\n((?:#[^\n]*\n)*\w.*?\n)---\n", text, re.DOTALL)
    return (found[1], text[found.end() :]) if found else ("", text)


def read_front_matter(text: str) -> FrontMatter:
    opening = _OPENING.match(text)
    closing = opening and _CLOSING.search(text, opening.end())
    if not opening or not closing:
        for kind, shape in _UNSUPPORTED_FORMATS.items() if text[:1] in "+{;- \t\r\n" else ():
            if found := shape.match(text, 0, MAX_SIZE):
                return FrontMatter(body_start=found.end(), unsupported_format=kind)
        return FrontMatter()
    start, end = opening.end(), closing.start()
    matter = FrontMatter(start, end, closing.end())
    try:
        if end - start > MAX_SIZE:
            raise _Invalid("it is past the limit of 1 MB", 0)
        value = _Builder(matter, iter(YamlLoader(text[start:end]).get_event, None)).document()
    except yaml.YAMLError as error:
        is_unclosed = str(getattr(error, "context", "")).endswith(_NOTICED_LATE)
        mark = getattr(error, "context_mark" if is_unclosed else "problem_mark", None)
        problem = getattr(error, "problem", None) or getattr(error, "reason", "it is not YAML")
        if "nesting depth" in problem:  # The scanner reads ahead, and has a limit of its own.
            problem = f"it is past the limit of {MAX_DEPTH} levels"
        invalid = _Invalid(problem, min(mark.index, end - start - 1) if mark else 0)
    except _Invalid as error:
        invalid = error
    else:
        if value is None or isinstance(value, dict):
            matter.fields = value or {}
            return matter
        invalid = _Invalid("it is not a list of `key: value` fields", 0)
    if not _LOOKS_LIKE_FIELDS.match(text[start : min(end, start + 2000)]):
        return FrontMatter()  # Prose between two horizontal rules.
    problem_at = start + invalid.index
    return FrontMatter(start, end, closing.end(), problem=invalid.problem, problem_at=problem_at)


class _Builder:
    """Builds plain values from YAML events, and records their positions in `matter`."""

    def __init__(self, matter: FrontMatter, events: Iterator[Any]) -> None:
        self._matter, self._events = matter, events
        # The value, size and height of each anchored node.
        self._anchored: dict[str, tuple[Any, int, int]] = {}
        self._size = self._deepest = self._end = 0
        self._key = ""

    def document(self) -> Any:
        value = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                value = self._node(event, 0)
        return value

    def _node(self, event: Any, depth: int) -> Any:
        if type(event) is yaml.ScalarEvent and not event.anchor:  # The fast path.
            return self._scalar(event, depth)
        start: int = event.start_mark.index
        size_before, deepest_before, self._deepest = self._size, self._deepest, depth
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchored:
                raise _Invalid(f"*{event.anchor} names no anchor", start)
            value, size, height = self._anchored[event.anchor]
            self._grow(event, size, depth + height)
        elif isinstance(event, yaml.ScalarEvent):
            value = self._scalar(event, depth)
        else:
            self._grow(event, 1, depth + 1)
            is_list = isinstance(event, yaml.SequenceStartEvent)
            value = self._list(event, depth + 1) if is_list else self._mapping(event, depth + 1)
            self._note_unquoted_link(value, start)
        if event.anchor and not isinstance(event, yaml.AliasEvent):
            self._anchored[event.anchor] = value, self._size - size_before, self._deepest - depth
        self._deepest = max(self._deepest, deepest_before)
        return value

    def _note_unquoted_link(self, value: Any, start: int) -> None:
        """Record an unquoted `[[Page]]` under a relation as a link.

        YAML reads it as nested lists.
        """
        match value:
            case [[str() | int() as name]] if self._key in RELATIONS:
                if len(text := f"[[{name}]]") == self._end - start:
                    at = self._matter.start + start
                    self._matter.scalars.append(Scalar(self._key, text, at, at + len(text)))

    def _grow(self, event: Any, size: int, depth: int) -> None:
        """Count a node against the limits on size and depth."""
        self._size, self._deepest = self._size + size, max(self._deepest, depth)
        self._end = event.end_mark.index
        if depth > MAX_DEPTH:
            raise _Invalid(f"it is past the limit of {MAX_DEPTH} levels", event.start_mark.index)
        if self._size > MAX_SIZE:
            raise _Invalid("its aliases expand past the limit of 1 MB", event.start_mark.index)

    def _scalar(self, event: Any, depth: int) -> Any:
        text, offset = event.value, self._matter.start
        self._grow(event, len(text) + 1, depth)
        if not event.style and event.tag is None:
            if text.lower() in _YAML_CONSTANTS:
                return _YAML_CONSTANTS[text.lower()]
            if number := _NUMBER.fullmatch(text):
                return int(text) if number[1] else float(text)
        if "[[" in text or "](" in text:
            span = offset + event.start_mark.index, offset + event.end_mark.index
            self._matter.scalars.append(Scalar(self._key, text, *span))
        return text

    def _children(self, opening: Any) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event
        closing: Any = event
        # The end event of a block collection lies at the next token, past any comments.
        if opening.flow_style:
            self._end = closing.end_mark.index

    def _list(self, opening: Any, depth: int) -> list[Any]:
        return [self._node(event, depth) for event in self._children(opening)]

    def _mapping(self, opening: Any, depth: int) -> dict[str, Any]:
        mapping, offset = {}, self._matter.start
        for event in self._children(opening):
            start, node = offset + event.start_mark.index, self._node(event, depth)
            key = event.value if isinstance(event, yaml.ScalarEvent) else str(node)
            span = FieldPosition(start, offset + self._end)
            if depth == 1:
                if key in mapping:
                    self._matter.problem = f'the field "{key}" is there twice'
                    self._matter.problem_at = span.key_start
                self._key, self._matter.spans[key] = canonical_key(key), span
            first = next(self._events)
            mapping[key] = self._node(first, depth)
            span.value_start, span.value_end = offset + first.start_mark.index, offset + self._end
        return mapping

"""A candidate's change to one page, and how it is applied to the page's current text."""

import json
import re
from dataclasses import dataclass, field
from typing import Any

from quietwork_markdown import logseq
from quietwork_markdown.front_matter import read_front_matter, unfenced_metadata
from quietwork_markdown.line_endings import detect_line_ending, replace_lone_returns
from quietwork_markdown.spans import Span, apply_spans, rebase_spans, spans_overlap

_PLAIN = re.compile(r"[^\W\d_][\w ./-]*(?<! )")
_YAML_WORDS = {"null", "true", "false", "yes", "no", "on", "off", "y", "n"}


class EditConflict(Exception):
    """The edit cannot be applied to this text. The message says why."""


@dataclass(slots=True)
class Change:
    path: str
    file: int | None = None
    base: str | None = None
    """The text that the edits were made against. None for a page to be created."""
    spans: list[Span] = field(default_factory=list)
    fields: dict[str, Any] = field(default_factory=dict)

    def spans_for(self, current: str, *, properties: bool) -> list[Span]:
        """The spans that apply this change to `current`. Raise `EditConflict` if it no longer fits.

        With `properties`, a page without front matter gets Logseq's `name:: value` lines.
        """
        spans = rebase_spans(self.spans, self.base or "", current)
        if spans is None:
            raise EditConflict("the text that it replaces has changed")
        if self.fields:
            was, now = fields_of(self.base or ""), fields_of(current)
            if any(was.get(name) != now.get(name) for name in self.fields):
                raise EditConflict("the field that it sets has changed")
            spans += field_spans(current, self.fields, properties=properties)
        if spans_overlap(spans):
            raise EditConflict("two of its edits overlap")
        return spans


def fields_of(text: str) -> dict[str, Any]:
    return read_front_matter(replace_lone_returns(text)).fields or logseq.properties_of(text)


def field_spans(text: str, fields: dict[str, Any], *, properties: bool = False) -> list[Span]:
    """The spans that set these front-matter fields and leave every other byte alone."""
    matter, newline = read_front_matter(replace_lone_returns(text)), detect_line_ending(text)
    if matter.problem:
        raise EditConflict("its front matter is not valid")
    if matter.unsupported_format:
        raise EditConflict(f"its front matter is {matter.unsupported_format}")
    if unfenced_metadata(replace_lone_returns(text)):
        raise EditConflict("it begins with fields that have no fence")
    if properties and not matter.body_start:
        if fields.keys() & logseq.properties_of(text).keys():
            raise EditConflict("it has that property already")
        return [Span(0, 0, "".join(f"{name}:: {value}{newline}" for name, value in fields.items()))]
    spans, added = [], ""
    first = min((span.key_start for span in matter.spans.values()), default=matter.start)
    indent = re.split("[\r\n]", text[matter.start : first])[-1]
    for name, value in fields.items():
        if (where := matter.spans.get(name)) is None:
            added += f"{indent}{_scalar(name)}: {_scalar(value)}{newline}"
            continue
        colon = text.find(":", where.key_end) + 1
        old = text[where.value_start : where.value_end].rstrip()
        end = where.value_start + len(old)
        new = _keep_spelling(old, matter.fields[name], value)
        if old and text[colon : where.value_start].isprintable():
            spans.append(Span(where.value_start, end, new or _scalar(value, quote=old[0])))
        else:
            spans.append(Span(colon, end if old else colon, f" {new or _scalar(value)}"))
    if added and matter.body_start:
        spans.append(Span(matter.end, matter.end, added))
    elif added:
        spans.append(Span(0, 0, f"---{newline}{added}---{newline}"))
    # YAML can write one value in many ways, so verify the edit by parsing the result.
    result = read_front_matter(replace_lone_returns(apply_spans(text, spans)[0]))
    if result.problem or result.fields != {**matter.fields, **fields}:
        raise EditConflict("its front matter has a shape that cannot be edited in place")
    return spans


def _keep_spelling(old: str, was: Any, value: Any) -> str:
    """The original spelling, such as 1.10, of a value that only moves into or out of a list.

    Return an empty string for any other change.
    """
    new = ""
    if value == [was]:
        new = f"[{old}]"
    elif [value] == was:
        new = old[1:-1].strip() if old[0] == "[" else old[1:].strip()
    return new if read_front_matter(f"---\nk: {new}\n---\n").fields == {"k": value} else ""


def _scalar(value: Any, quote: str = "") -> str:
    if isinstance(value, str) and value.isprintable():
        if quote == "'":
            return "'" + value.replace("'", "''") + "'"
        if quote != '"' and _PLAIN.fullmatch(value) and value.lower() not in _YAML_WORDS:
            return value
    return json.dumps(value, ensure_ascii=False)

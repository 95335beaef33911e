"""JSON Schemas, by which a process that lacks the app's classes can check a message's type."""

import json
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from functools import lru_cache, partial
from typing import Any
from uuid import UUID

from quietwork.errors import InvalidInput, NotStorable
from quietwork.values.codec import codec_for, codec_of

ANYTHING = "{}"

_FORMATS = {"date-time": datetime, "date": date, "time": time, "duration": timedelta, "uuid": UUID}


def schema_of(kind: Any) -> str:
    """Raises `InvalidInput` if values of this type cannot be stored as JSON."""
    try:
        schema = json.dumps(codec_of(kind).json_schema(), default=str)
    except Exception as error:  # pydantic raises many kinds.
        reason = str(error).partition("\n")[0].split(". ")[0]
        raise NotStorable(f"type: {kind!r} is not a type of JSON values: {reason}") from None
    with suppress(InvalidInput):  # It may have a pattern that only pydantic understands.
        return check_schema(schema)
    return ANYTHING


def check_schema(schema: str) -> str:
    try:
        _validator(schema)
    except Exception as error:
        raise InvalidInput(f"type: it is not a JSON Schema that can be used: {error}") from None
    return schema


def mismatch(schema: str, value: Any) -> str:
    """Why the value does not fit the schema, or "" if it does."""
    try:
        _validator(schema)(value)
    except ValueError as error:
        return "value" + str(error).removeprefix("data")
    return ""


@lru_cache(maxsize=256)
def _validator(schema: str) -> Callable[[Any], Any]:
    import fastjsonschema

    formats: dict[str, Callable[[str], bool]] = {}

    def as_draft_7(part: dict[str, Any]) -> dict[str, Any]:
        if any(isinstance(it := part.get(key), str) and it[:1] != "#" for key in ("$ref", "$id")):
            raise ValueError("it may not refer to another document")  # That would be downloaded.
        if isinstance(name := part.get("format"), str):
            formats[name] = partial(_has_format, name)
        if isinstance(part.get("prefixItems"), list):
            part["items"] = part.pop("prefixItems")
        return part

    definition = json.loads(schema, object_hook=as_draft_7)
    validate: Callable[[Any], Any] = fastjsonschema.compile(
        definition, formats=formats, use_default=False
    )
    return validate


def _has_format(name: str, text: str) -> bool:
    try:
        codec_for(_FORMATS.get(name, Any)).load(json.dumps(text), "value")
    except NotStorable:
        return False
    return True

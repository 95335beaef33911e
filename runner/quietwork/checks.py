"""Checks on what callers pass in. Each refusal names the field."""

import dataclasses
import json
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

from quietwork.errors import InvalidInput, escape_surrogates

MAX_NAME_LENGTH = 200
MAX_JSON_BYTES = 1_000_000
MAX_STEP_RESULT_BYTES = 16_000_000
MAX_JSON_DEPTH = 150
MAX_PAGE_SIZE = 1000

_encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode


def check_name(value: object, field: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InvalidInput(f"{field}: expected some text, got {value!r}")
    if len(value) > MAX_NAME_LENGTH:
        raise InvalidInput(f"{field}: at most {MAX_NAME_LENGTH} characters, got {len(value)}")
    if "\0" in value or escape_surrogates(value) != value:
        raise InvalidInput(f"{field}: {value!r} is not valid text")
    return value


def check_count(value: object, field: str, *, least: int = 1, most: int | None = None) -> int:
    if type(value) is int and least <= value <= (2**62 if most is None else most):
        return value
    allowed = f"of {least} or more" if most is None else f"from {least} to {most}"
    raise InvalidInput(f"{field}: expected a whole number {allowed}, got {value!r}")


def _as_stars(value: Any) -> str:
    """Serialize a secret as stars. Older pydantic does so only for a model's field."""
    if hasattr(value, "get_secret_value"):
        return str(value)
    raise TypeError(f"a {type(value).__name__} cannot be stored")


def _converted(value: Any, *, by_alias: bool) -> Any:
    """Dates, paths, dataclasses, models and the like, as pydantic writes and reads them."""
    from pydantic_core import to_jsonable_python

    if isinstance(value, Iterator):  # Reading it would execute it, on the loop.
        raise TypeError(f"it is a {type(value).__name__}. Make a list of it")
    try:
        if not by_alias and callable(dump := getattr(value, "model_dump", None)):
            return dump(mode="json")
        plain = to_jsonable_python(
            value, by_alias=by_alias, round_trip=by_alias, fallback=_as_stars
        )
    except ValueError as error:
        if "surrogates not allowed" not in str(error):
            raise
        return _converted_by_parts(value, by_alias=by_alias)
    if by_alias and '"**********"' in _encode(plain):
        raise TypeError("a secret would be stored as stars. Put its text in `settings`")
    return plain


def _converted_by_parts(value: Any, *, by_alias: bool) -> Any:
    """Convert a value whose text has surrogates, which pydantic refuses to write."""
    if isinstance(value, str | PurePath):
        return str(value)
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "model_dump"):
        value = value.model_dump(by_alias=by_alias, round_trip=by_alias)
    if isinstance(value, dict):
        keys = (str(key) if isinstance(key, PurePath) else key for key in value)
        items = (_converted(item, by_alias=by_alias) for item in value.values())
        return dict(zip(keys, items, strict=True))
    return [_converted(item, by_alias=by_alias) for item in value]


def to_json(value: Any, field: str, *, limit: int = MAX_JSON_BYTES, by_alias: bool = True) -> str:
    """Without `by_alias`, a model is written as a run's result shows it."""
    if value is None:
        return "null"
    if type(value) is int and value.bit_length() < 64:
        return str(value)
    if type(value) is dict and not value:
        return "{}"
    try:
        try:
            text = _encode(value)
        except TypeError:
            text = _encode(_converted(value, by_alias=by_alias))
        text = escape_surrogates(
            text
        )  # A file name that is not UTF-8 has surrogates, which JSON can escape.
        size = len(text) if text.isascii() else len(text.encode())
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidInput(f"{field}: not JSON: {error}") from None
    if size > limit:
        raise InvalidInput(
            f"{field}: {size:,} bytes of JSON is past the limit of {limit // 1_000_000} MB"
        )
    if text.count("[") + text.count("{") > MAX_JSON_DEPTH and _is_too_deep(text):
        raise InvalidInput(f"{field}: it is nested more than {MAX_JSON_DEPTH} deep")
    return text


def _is_too_deep(text: str) -> bool:
    level = [json.loads(text)]
    for _ in range(MAX_JSON_DEPTH):
        parts = (
            it.values() if type(it) is dict else it for it in level if type(it) in (dict, list)
        )
        if not (level := [item for items in parts for item in items if type(item) in (dict, list)]):
            return False
    return True

"""Checks on what callers pass in. Each refusal names the field."""

import json
from typing import Any

from quietwork.errors import InvalidInput, storable

LONGEST_NAME = 200
LARGEST_JSON = 1_000_000
MOST_LISTED = 1000

_encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode


def check_name(value: object, field: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InvalidInput(f"{field}: expected some text, got {value!r}")
    if len(value) > LONGEST_NAME:
        raise InvalidInput(f"{field}: at most {LONGEST_NAME} characters, got {len(value)}")
    if "\0" in value or storable(value) != value:
        raise InvalidInput(f"{field}: {value!r} is not valid text")
    return value


def check_count(value: object, field: str, *, least: int = 1, most: int | None = None) -> int:
    if type(value) is int and least <= value <= (2**62 if most is None else most):
        return value
    allowed = f"of {least} or more" if most is None else f"from {least} to {most}"
    raise InvalidInput(f"{field}: expected a whole number {allowed}, got {value!r}")


def to_json(value: Any, field: str) -> str:
    if value is None:
        return "null"
    if type(value) is dict and not value:
        return "{}"
    try:
        text = _encode(value)
        size = len(text) if text.isascii() else len(text.encode())
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidInput(f"{field}: not JSON: {error}") from None
    if size > LARGEST_JSON:
        raise InvalidInput(f"{field}: {size:,} bytes of JSON is past the limit of 1 MB")
    return text

"""Finding where a value that was read back from JSON differs from the original."""

from collections import deque
from collections.abc import Iterator
from datetime import datetime, time
from typing import Any, TypeAlias

from quietwork.values.classes import fields_of

Path: TypeAlias = tuple[Any, ...]
"""Indexes, keys and field names, from the outside in."""

SCALARS = frozenset({str, int, float, bool, type(None)})
# The attribute on which a pydantic model's `exclude_unset` depends.
_FIELDS_SET = "__pydantic_fields_set__"


class LostInJson(Exception):
    """The part of the value at `path` is missing from the value's JSON, or changed there."""

    def __init__(self, path: Path, reason: str) -> None:
        super().__init__(reason)
        self.path = path


def is_plain(value: Any) -> bool:
    """Whether the value consists only of types that `json.loads` returns."""
    if (kind := type(value)) is list:
        return all(type(item) in SCALARS or is_plain(item) for item in value)
    if kind is dict:
        return all(type(key) is str and is_plain(item) for key, item in value.items())
    return kind in SCALARS


def differences(original: Any, restored: Any, *, converted: bool) -> list[tuple[Path, Any, Any]]:
    """Return (path, original, restored) for each part whose class or time zone changed.

    `converted` means that the annotation asks for other classes than the original has, such as a
    list for a tuple. Such a change of class is then not a difference.
    """
    found: list[tuple[Path, Any, Any]] = []

    def compare(before: Any, after: Any, path: Path, in_record: bool) -> None:
        kind, same_class = type(before), type(before) is type(after)
        if kind in SCALARS:
            if in_record and before != after and (same_class or before is None or after is None):
                raise LostInJson(path, "its value is left out of the JSON, or changed there")
            if not (same_class or converted or (kind is int and type(after) is float)):
                found.append((path, before, after))
            return
        if isinstance(after, Iterator):  # The annotation is `Iterable`.
            return
        if not (same_class or converted):
            found.append((path, before, after))
            return
        parts_before, parts_after = _parts(before), _parts(after)
        if parts_before is None or parts_after is None:
            is_loose = (
                converted and isinstance(before, set | frozenset) and not any(map(_zone_of, before))
            )
            if same_class and not (is_loose or _is_same(before, after)):
                found.append((path, before, after))
            elif isinstance(after, set | frozenset) and any(map(_zone_of, before)):
                found.append((path, type(after)(before), after))
            return
        is_record = not isinstance(before, list | tuple | deque | dict)
        if is_record and not same_class and fields_of(after) is not None:
            raise LostInJson(path, f"a {kind.__name__} would come back as a {type(after).__name__}")
        if isinstance(before, dict) and same_class and not (converted or _has_keys(before, after)):
            found.append((path, before, after))
            return
        if parts_before.keys() != parts_after.keys() and len(parts_before) == len(parts_after):
            parts_before = dict(zip(parts_after, parts_before.values(), strict=True))
        elif in_record and same_class and len(parts_before) != len(parts_after):
            raise LostInJson(path, "some of its items are left out of the JSON")
        compared = fields_of(before, compared=True) if is_record else None
        for key, part in parts_after.items():
            if key in parts_before:
                must_be_equal = in_record if compared is None else key in compared
                compare(parts_before[key], part, (*path, key), must_be_equal)
        if same_class and getattr(before, _FIELDS_SET, None) != getattr(after, _FIELDS_SET, None):
            found.append(((*path, _FIELDS_SET), getattr(before, _FIELDS_SET), None))

    compare(original, restored, (), False)
    return found


def replaced(value: Any, path: Path, part: Any) -> Any:
    """Return the value with `part` put at `path`. Everything but a tuple is changed in place."""
    if not path:
        return part
    key, rest = path[0], path[1:]
    if isinstance(value, tuple):
        items = [*value[:key], replaced(value[key], rest, part), *value[key + 1 :]]
        return getattr(value, "_make", tuple)(items)
    if isinstance(value, list | deque | dict):
        value[key] = replaced(value[key], rest, part)
        return value
    new = replaced(getattr(value, key), rest, part)
    for holder in ("__pydantic_extra__", "__pydantic_private__"):
        if key in (getattr(value, holder, None) or ()):
            getattr(value, holder)[key] = new
            return value
    object.__setattr__(value, key, new)  # The value may be frozen.
    return value


def _parts(value: Any) -> dict[Any, Any] | None:
    if isinstance(value, list | tuple | deque):
        return dict(enumerate(value))
    return value if isinstance(value, dict) else fields_of(value)


def _has_keys(before: dict[Any, Any], after: dict[Any, Any]) -> bool:
    known = {key: key for key in after}
    return all(key in known and _is_same(key, known[key]) for key in before)


def _is_same(before: Any, after: Any) -> bool:
    if type(before) is not type(after):
        return False
    if isinstance(before, set | frozenset):
        return _has_keys(dict.fromkeys(before), dict.fromkeys(after))
    if isinstance(before, tuple):
        return len(before) == len(after) and all(map(_is_same, before, after))
    if _zone_of(before) != _zone_of(after) or before != after:
        return False
    return all(map(_is_same, *((fields_of(it) or {}).values() for it in (before, after))))


def _zone_of(value: Any) -> object:
    """Return the value's time zone if its offset from UTC depends on the date, or else None."""
    zone = value.tzinfo if isinstance(value, datetime | time) else None
    return zone if zone is not None and zone.utcoffset(None) is None else None

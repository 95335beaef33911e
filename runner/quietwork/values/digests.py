"""Digests that tell one call from another.

A call's *digest* covers its arguments, and is the same in every process. Its *variant* covers what
the digest cannot: the function, the values that it has captured, and arguments such as a client.
A variant means something only within one attempt, where it exposes calls that share a digest.
"""

import dis
import enum
import functools
import hashlib
import itertools
import types
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from datetime import datetime, time
from pathlib import PurePath
from typing import Any

from quietwork.errors import InvalidInput
from quietwork.values.classes import fields_of
from quietwork.values.differences import SCALARS

# Captured values whose digests are remembered. Each is kept alive, so that its id is not reused.
_MOST_REMEMBERED = 32
_ROUTINES = (types.FunctionType, types.MethodType, types.BuiltinFunctionType, functools.partial)


def digest_of(args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[str, list[Any] | None]:
    """Also the values in them that count only by their type. None if all are immutable scalars."""
    if not kwargs and SCALARS.issuperset(map(type, args)):
        return _hashed(ascii(args)), None
    opaque: list[Any] = []
    try:
        return _hashed(_canonical((args, kwargs), opaque)), opaque
    except RecursionError:
        raise InvalidInput("an argument contains itself, or is nested too deeply") from None


def _hashed(text: str) -> str:
    return hashlib.blake2b(text.encode("utf-8", "surrogatepass"), digest_size=16).hexdigest()


def _canonical(value: Any, opaque: list[Any]) -> str:
    """Text that is the same for equal values. Stored keys depend on it, so it must not change."""
    if (kind := type(value)) in SCALARS:
        # Not `repr`, whose escapes follow Python's version of Unicode.
        return f"{len(value)}'{value}" if kind is str else repr(value)
    name = kind.__name__
    if isinstance(value, list | tuple | deque):
        brackets = "()" if isinstance(value, tuple) else "[]"
        return brackets[0] + ",".join([_canonical(item, opaque) for item in value]) + brackets[1]
    if isinstance(value, set | frozenset):
        return f"set({','.join(sorted(_canonical(item, opaque) for item in value))})"
    if isinstance(value, dict | types.MappingProxyType):
        return _canonical_items(value, opaque)
    if isinstance(value, bytes | bytearray | memoryview):
        return f"bytes({hashlib.blake2b(bytes(value)).hexdigest()})"
    if isinstance(value, PurePath):
        return f"path({_canonical(str(value), opaque)})"
    if isinstance(value, enum.Enum):
        return f"{name}({_canonical(value.value, opaque)})"
    if isinstance(value, datetime | time):
        return f"moment({value.isoformat()},{getattr(value.tzinfo, 'key', '')})"
    if isinstance(value, range):
        return repr(value)
    if (fields := fields_of(value)) is not None:
        return name + _canonical_items(fields, opaque)
    if not (isinstance(value, Iterator) or hasattr(value, "get_secret_value")):
        from pydantic_core import to_jsonable_python

        with suppress(ValueError, TypeError):
            return f"{name}({_canonical(to_jsonable_python(value), opaque)})"
    opaque.append(value)
    return f"<{name}>"


def _canonical_items(items: Mapping[Any, Any], opaque: list[Any]) -> str:
    keyed = sorted(((_canonical(key, opaque), key) for key in items), key=lambda pair: pair[0])
    return "{" + ",".join([f"{text}:{_canonical(items[key], opaque)}" for text, key in keyed]) + "}"


class Variants:
    """Of one attempt. It keeps few of the app's objects alive, as they may be large."""

    def __init__(self) -> None:
        self._serials: dict[int, tuple[Callable[[], object], int]] = {}
        self._count = itertools.count()
        # The latest function, if its variant cannot change. Loops call one over and over.
        self._bare: tuple[object, str] = (None, "")
        self._remembered: dict[int, tuple[object, str]] = {}

    def of(self, function: object, opaque: list[Any] | None) -> str:
        if function is self._bare[0]:
            variant = self._bare[1]
        else:
            variant = self._of_value(function, ())
            if type(function) is types.FunctionType and not function.__closure__:
                self._bare = function, variant
        if opaque:
            variant += "".join([self._of_opaque(value, ()) for value in opaque])
        return variant if len(variant) < 50 else _hashed(variant)

    def _of_value(self, value: Any, within: tuple[object, ...]) -> str:
        if isinstance(value, _ROUTINES):
            return self._of_routine(value, within)
        if type(value) is str:  # It may be long, and remembers its hash.
            return f"{hash(value)}'"
        if type(value) in SCALARS:
            return f"{value!r};"
        # An object is the same value for as long as it is the same object: steps may append to it.
        if (known := self._remembered.pop(id(value), None)) is None:
            opaque: list[Any] = []
            try:
                text = _hashed(_canonical(value, opaque))
            except (RecursionError, RuntimeError):  # It contains itself, or a thread changes it.
                text, opaque = "", [value]
            known = value, text + "".join([self._of_opaque(part, within) for part in opaque])
            if len(self._remembered) >= _MOST_REMEMBERED:
                del self._remembered[next(iter(self._remembered))]
        self._remembered[id(value)] = known
        return known[1]

    def _of_routine(self, routine: Any, within: tuple[object, ...]) -> str:
        if isinstance(routine, types.FunctionType):
            head, captured = self._serial(routine.__code__), _captured_by(routine)
        elif isinstance(routine, functools.partial):
            head = repr([*routine.keywords])
            captured = [routine.func, *routine.args, *routine.keywords.values()]
        else:
            head = routine.__qualname__
            captured = [getattr(routine, "__func__", None), routine.__self__]
        if not captured or any(routine is outer for outer in within):
            return head
        return f"{head}({''.join([self._of_value(v, (*within, routine)) for v in captured])})"

    def _of_opaque(self, value: Any, within: tuple[object, ...]) -> str:
        if isinstance(value, _ROUTINES):
            return self._of_routine(value, within) if len(within) < 20 else ""
        if not isinstance(value, type) and hasattr(type(value), "get_secret_value"):
            return _hashed(repr(value.get_secret_value()))
        return self._serial(value)

    def _serial(self, value: object) -> str:
        known = self._serials.get(id(value))
        if known is None or known[0]() is not value:
            try:
                reference: Callable[[], object] = weakref.ref(value)
            except TypeError:
                reference = lambda: value  # noqa: E731
            known = self._serials[id(value)] = reference, next(self._count)
        return f"#{known[1]};"


def _captured_by(function: types.FunctionType) -> list[Any]:
    captured = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    if cells := function.__closure__:
        own = _assigned_by(function.__code__)
        for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
            with suppress(ValueError):  # It is not bound yet.
                captured += [] if name in own else [cell.cell_contents]
    return captured


@functools.lru_cache(maxsize=256)
def _assigned_by(code: types.CodeType) -> frozenset[str]:
    """A `nonlocal` variable that a function assigns, such as a count, is not an input to it."""
    return frozenset(op.argval for op in dis.get_instructions(code) if op.opname == "STORE_DEREF")

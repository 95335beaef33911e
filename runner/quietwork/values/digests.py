"""Digests that tell one call from another.

A call's *digest* covers its arguments, and is the same in every process. Its *variant* covers what
the digest cannot: the function, the values that it has captured, and arguments such as a client.
A variant means something only within one attempt, where it exposes calls that share a digest.
"""

import array
import dis
import enum
import functools
import hashlib
import itertools
import types
import weakref
from collections import deque
from collections.abc import Callable, ItemsView, Iterator, KeysView, Mapping, ValuesView
from contextlib import suppress
from datetime import datetime, time
from pathlib import PurePath
from typing import Any

from quietwork.errors import InvalidInput
from quietwork.values.classes import fields_of
from quietwork.values.differences import SCALARS

# How many captured lists and dictionaries have their digests cached. They cannot be weakly
# referenced, so each is kept alive to prevent the reuse of its id.
_MAX_REMEMBERED = 32
# In characters. A captured value below this size is hashed again after each step that uses it.
_MAX_SMALL_LENGTH = 2000
_ROUTINES = (types.FunctionType, types.MethodType, types.BuiltinFunctionType, functools.partial)


def digest_of(args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[str, list[Any] | None]:
    """Return the digest of a call's arguments, and the values that it covers only by type.

    The second item is None if all arguments are immutable scalars.
    """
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
    if isinstance(value, list | tuple | deque | ValuesView | array.array):
        items = ",".join([_canonical(item, opaque) for item in value])
        return (
            f"{name * (kind is not tuple)}({items})" if isinstance(value, tuple) else f"[{items}]"
        )
    if isinstance(value, set | frozenset | KeysView | ItemsView):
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
    """Computes the variants of one attempt's calls.

    It keeps few of the app's objects alive, as they may be large.
    """

    def __init__(self) -> None:
        self._serials: dict[int, tuple[Callable[[], object], int]] = {}
        self._count = itertools.count()
        # The last function seen, if its variant cannot change. A loop calls the same one many
        # times.
        self._last_constant: tuple[object, str] = (None, "")
        self._remembered: dict[int, tuple[object, str, bool]] = {}
        """By id: the captured value, its variant, and whether it is small."""
        self._weakly_remembered: dict[int, tuple[Callable[[], object], str, bool]] = {}
        self._snapshots: dict[int, str] = {}
        self.small_captures: list[Any] = []
        """The small values that the latest function has captured."""

    def of(self, function: object, opaque: list[Any] | None) -> str:
        self.small_captures = []
        if function is self._last_constant[0]:
            variant = self._last_constant[1]
        else:
            variant = self._of_value(function, ())
            if type(function) is types.FunctionType and not (
                function.__closure__ or self.small_captures
            ):
                self._last_constant = function, variant
        if opaque:
            variant += "".join([self._of_opaque(value, ()) for value in opaque])
        self._snapshots.clear()
        return variant if len(variant) < 50 else _hashed(variant)

    def snapshot(self, captured: list[Any]) -> Callable[[], None]:
        """Record the contents of captured values when a step returns.

        Until the returned function is called, only the task function can change them, and such a
        change alters the variant. Other changes, such as those made by steps, do not.
        """
        self._snapshots = {id(value): self._content_of(value, ())[0] for value in captured}
        return self._snapshots.clear

    def _of_value(self, value: Any, within: tuple[object, ...]) -> str:
        if isinstance(value, _ROUTINES):
            return self._of_routine(value, within)
        if type(value) is str:  # A string may be long, and caches its hash.
            return f"{hash(value)}'"
        if type(value) in SCALARS:
            return f"{value!r};"
        weak = self._weakly_remembered.get(key := id(value))
        known = weak if weak and weak[0]() is value else self._remembered.pop(key, None)
        if known is None:
            variant, is_small = self._content_of(value, within)
        else:
            _, variant, is_small = known
            if key in self._snapshots and self._snapshots[key] != self._content_of(value, ())[0]:
                variant = self._content_of(value, within)[0]
        try:
            self._weakly_remembered[key] = weakref.ref(value), variant, is_small
        except TypeError:
            if len(self._remembered) >= _MAX_REMEMBERED:
                del self._remembered[next(iter(self._remembered))]
            self._remembered[key] = value, variant, is_small
        self.small_captures += [value] * is_small
        return variant

    def _content_of(self, value: Any, within: tuple[object, ...]) -> tuple[str, bool]:
        """Return a hash of the value, and whether it is small and could change."""
        opaque: list[Any] = []
        try:
            text = _canonical(value, opaque)
        except (RecursionError, RuntimeError):  # A cycle, or another thread is changing the value.
            text, opaque = "", [value]
        is_small = len(text) < _MAX_SMALL_LENGTH and not (opaque and opaque[0] is value)
        return _hashed(text) + "".join([self._of_opaque(it, within) for it in opaque]), is_small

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
            with suppress(ValueError):  # The variable is not bound yet.
                captured += [] if name in own else [cell.cell_contents]
    return captured


@functools.lru_cache(maxsize=256)
def _assigned_by(code: types.CodeType) -> frozenset[str]:
    """Return the `nonlocal` variables that the code assigns. They do not count as its inputs."""
    return frozenset(op.argval for op in dis.get_instructions(code) if op.opname == "STORE_DEREF")

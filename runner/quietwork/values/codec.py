"""Storing a value so that it comes back equal, with its class and its time zone.

Stored text is the value's plain JSON, which is what `run.arguments`, `run.result` and other
languages see. Where the annotation alone would not restore the value, a second line of JSON has
patches: the path of each part that needs one, and that part in a form that names its class.
"""

import base64
import json
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, time
from functools import lru_cache
from pathlib import Path as FilePath
from typing import Any
from zoneinfo import ZoneInfo

from quietwork.checks import MAX_JSON_BYTES, to_json
from quietwork.errors import InvalidInput, NotStorable
from quietwork.values.classes import class_named, name_of
from quietwork.values.differences import SCALARS, LostInJson, Path, differences, is_plain, replaced

_COLLECTIONS: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_TIME_TYPES: dict[str, Any] = {"datetime": datetime, "time": time}

# Unlike `json.loads`, it stops at the end of the first line.
_decode = json.JSONDecoder().raw_decode


def plain_value(text: str) -> Any:
    return _decode(text)[0]


class Codec:
    """Serializes and restores the values of one annotation. `what` names the value in errors."""

    def __init__(self, kind: Any = Any) -> None:
        self._kind, self._adapter = kind, None
        if kind is not Any:
            from pydantic import TypeAdapter

            self._adapter = TypeAdapter(kind)
            if not getattr(self._adapter, "pydantic_complete", True):
                raise NameError(f"{kind} is not fully defined")

    def dump(
        self, value: Any, what: str, *, limit: int = MAX_JSON_BYTES, by_alias: bool = True
    ) -> tuple[str, Any]:
        """Return the text to store, and the value that loading that text gives."""
        try:
            text = to_json(value, what, limit=limit, by_alias=by_alias)
        except InvalidInput as error:
            raise NotStorable(str(error)) from None
        if type(value) in SCALARS and self._kind in (Any, type(value), value):
            return text, value
        if self._adapter is None:
            return text, json.loads(text)
        try:
            restored = self.load(text, what)
        except NotStorable:
            if not self._is_instance(value):
                raise
            patches = _patches_for([((), value, None)], what)
        else:
            if not (patches := self.patches(value, restored, what)):
                return text, restored
        text += f"\n{json.dumps(patches)}"
        return text, self.load(text, what)

    def load(self, text: str, what: str) -> Any:
        if self._adapter is None:
            return plain_value(text)
        from pydantic import ValidationError

        text, _, second_line = text.partition("\n")
        patches = json.loads(second_line) if second_line else []
        if patches and not patches[0][0]:  # A patch with an empty path replaces the whole value.
            return patched(None, patches, what)
        try:
            return patched(validated(self._adapter, text), patches, what)
        except ValidationError as error:
            # A run's result has a model's field names, and not their aliases.
            with suppress(TypeError, ValidationError):
                return patched(self._adapter.validate_json(text, by_name=True), patches, what)
            problem = error.errors(include_input=False, include_url=False)[0]
        where = "".join(f"{part}: " for part in problem["loc"])
        raise NotStorable(f"{what} does not fit its annotation: {where}{problem['msg']}")

    def patches(self, value: Any, restored: Any, what: str) -> list[Any]:
        """Return the patches that make `restored`, as read from plain JSON, equal to `value`."""
        if self._adapter is None or (is_plain(value) and is_plain(restored)):
            return []
        try:
            found = differences(value, restored, converted=False)
            if found and not self._is_instance(value):
                found = differences(value, restored, converted=True)
        except LostInJson as lost:
            raise NotStorable(f"{_at(what, lost.path)} cannot be stored: {lost}") from None
        return _patches_for(found, what)

    def json_schema(self) -> dict[str, Any]:
        return {} if self._adapter is None else self._adapter.json_schema()

    def _is_instance(self, value: Any) -> bool:
        """Whether the annotation allows the value as it is, with no conversion."""
        with suppress(Exception):  # Validators are the app's code.
            assert self._adapter is not None
            validated = self._adapter.validate_python(value, strict=True)
            found = differences(value, validated, converted=False)
            # pydantic turns a `defaultdict` into a `dict`, which does not count as a conversion.
            return all(isinstance(before, type(after)) for _, before, after in found)
        return False


@lru_cache(maxsize=256)
def codec_for(kind: Any) -> Codec:
    return Codec(kind)


def codec_of(kind: Any) -> Codec:
    """As `codec_for`, but the annotation need not be hashable."""
    try:
        hash(kind)
    except TypeError:
        return Codec(kind)
    return codec_for(kind)


def validated(adapter: Any, text: str) -> Any:
    """Validate JSON text, even with the surrogates of a file name that is not UTF-8.

    pydantic's own JSON parser rejects those.
    """
    try:
        return adapter.validate_json(text)
    except ValueError:
        if "\\ud" not in text:
            raise
    return adapter.validate_python(json.loads(text))


def patched(value: Any, patches: Iterable[Any], what: str) -> Any:
    for steps, part in patches:
        path = tuple(map(untagged, steps))
        try:
            value = replaced(value, path, untagged(part))
        except (LookupError, AttributeError, TypeError, ValueError) as error:
            raise NotStorable(f"{_at(what, path)} cannot be restored: {error}") from None
    return value


def tagged(value: Any) -> Any:
    """Encode a value as JSON that names its types. Raise `ValueError` if that would lose data."""
    if (kind := type(value)) in SCALARS:
        return value
    if kind in _COLLECTIONS.values():
        return [kind.__name__, *map(tagged, value)]
    if kind is dict:
        return ["dict", *([tagged(key), tagged(item)] for key, item in value.items())]
    if kind is bytes:
        return ["bytes", base64.b64encode(value).decode()]
    if isinstance(value, FilePath):
        return ["path", str(value)]
    if kind in _TIME_TYPES.values():
        zone = getattr(value.tzinfo, "key", None)
        if zone is None and value.tzinfo and value.tzinfo.utcoffset(None) is None:
            raise ValueError(f"its time zone, {value.tzinfo!r}, is not a `zoneinfo.ZoneInfo`")
        return [kind.__name__, value.isoformat(), zone, value.fold]
    if class_named(name := name_of(kind)) is not kind:
        raise ValueError(f"its class, {kind.__qualname__}, is not at the top of a module")
    try:
        codec, text = codec_for(kind), to_json(value, "it")
        found = differences(value, codec.load(text, "it"), converted=False)
    except Exception as error:  # pydantic has no schema for it, or the app's validator refuses.
        raise ValueError(f"a {kind.__name__} does not come back equal from JSON") from error
    if found and not found[0][0]:
        raise ValueError(f"a {kind.__name__} does not come back equal from JSON")
    patches = _patches_for(found, "it")
    return ["object", name, text + f"\n{json.dumps(patches)}" * bool(patches)]


def untagged(data: Any) -> Any:
    """Reverse `tagged`. Raise `ValueError` if a class no longer exists or has changed."""
    match data:
        case ["dict", *items]:
            return {untagged(key): untagged(item) for key, item in items}
        case ["bytes", text]:
            return base64.b64decode(text)
        case ["path", text]:
            return FilePath(text)
        case ["datetime" | "time" as name, text, zone, fold]:
            moment = _TIME_TYPES[name].fromisoformat(text)
            return moment.replace(tzinfo=ZoneInfo(zone) if zone else moment.tzinfo, fold=fold)
        case ["object", name, text]:
            if (kind := class_named(name)) is None:
                raise ValueError(f"there is no class {name}")
            return codec_for(kind).load(text, name)
        case [name, *items]:
            return _COLLECTIONS[name](map(untagged, items))
    return data


def _patches_for(found: Iterable[tuple[Path, Any, Any]], what: str) -> list[Any]:
    patches = []
    for path, original, restored in found:
        try:
            patches.append([[*map(tagged, path)], tagged(original)])
        except ValueError as error:
            # A `defaultdict` may come back as the `dict` that its annotation names.
            is_subclass = type(original) is not type(restored) and original == restored
            if not is_subclass:
                raise NotStorable(f"{_at(what, path)} cannot be stored: {error}") from None
    return patches


def _at(what: str, path: Path) -> str:
    return f"{what}, at {'.'.join(map(str, path))}," if path else what

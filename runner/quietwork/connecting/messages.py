"""The messages between `connect` and an open runner. Each connection carries one call.

The client sends the `key` from the owner file, and the runner replies with the `answer` from it, so
each has authenticated the other. Then come frames: four bytes of length, and JSON. The client sends
one `{"method", "arguments"}`. The runner sends a `{"value"}`, or one for each item of a stream, or
an `{"error", "message"}`. pydantic reads values back by the annotations of the method.
"""

import asyncio
import dataclasses
import json
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from functools import cache
from typing import Any

from quietwork import errors
from quietwork.cadences import Cadence
from quietwork.runs.messages import MessageText, message_text
from quietwork.schedules.model import Schedule
from quietwork.values.arguments import StoredArguments, arguments_text, read_arguments

# Increase this with any change that another release could misread.
PROTOCOL = 2
SECRET_LENGTH = 32


def frame(**fields: Any) -> bytes:
    data = json.dumps(fields, default=_as_json).encode()
    return len(data).to_bytes(4) + data


async def receive(reader: asyncio.StreamReader) -> dict[str, Any]:
    return dict(json.loads(await reader.readexactly(int.from_bytes(await reader.readexactly(4)))))


def call_frame(method: str, arguments: dict[str, Any]) -> bytes:
    if arguments.get("arguments") is not None:
        arguments = arguments | {"arguments": arguments_text(arguments["arguments"])}
    if "value" in arguments:
        arguments = arguments | {"value": message_text(arguments["value"])}
    return frame(method=method, arguments=arguments)


def arguments_of(call: dict[str, Any]) -> dict[str, Any]:
    """Decode a call's arguments. Most stay plain JSON, which the method validates as usual."""
    arguments = dict(call["arguments"])
    if arguments.get("arguments") is not None:
        arguments["arguments"] = read_arguments(arguments["arguments"])
    if "value" in arguments:
        arguments["value"] = MessageText(arguments["value"])
    for name in ("cadence", "what"):
        if isinstance(arguments.get(name), dict):
            arguments[name] = _adapter(Schedule | Cadence).validate_python(arguments[name])
    return arguments


def value_frame(value: Any) -> bytes:
    """Encode a result. Stored argument text is included, as plain JSON would lose its classes."""
    arguments = [getattr(record, "arguments", None) for record in _records(value)]
    texts = [it.text if isinstance(it, StoredArguments) else None for it in arguments]
    return frame(value=value, arguments=texts)


def error_frame(error: Exception) -> bytes:
    if not isinstance(error, errors.QuietworkError):
        return frame(error="QuietworkError", message=f"the app failed: {error!r}")
    kind = next(kind for kind in type(error).__mro__ if kind.__module__ == errors.__name__)
    return frame(error=kind.__name__, message=str(error))


def value_of(reply: dict[str, Any], annotation: Any) -> Any:
    if "error" in reply:
        raise getattr(errors, reply["error"], errors.QuietworkError)(reply["message"])
    value = _adapter(annotation).validate_python(reply["value"])
    for record, text in zip(_records(value), reply["arguments"], strict=True):
        if text is not None:
            object.__setattr__(record, "arguments", read_arguments(text))
    return value


def _records(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


@cache
def _adapter(annotation: Any) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(annotation)


def _as_json(value: Any) -> Any:
    """Convert a value for `json.dumps`.

    pydantic's serializer is not used, as it rejects the surrogates in a file name that is not
    UTF-8.
    """
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, timedelta):
        return value.total_seconds()
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Iterable):
        return dict(value) if isinstance(value, Mapping) else list(value)
    raise errors.InvalidInput(f"a {type(value).__name__} cannot be sent to the app")

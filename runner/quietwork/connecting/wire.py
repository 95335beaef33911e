"""What passes between `connect` and an open runner. Each connection carries one call.

The caller sends the plate's `key`, and the runner its `answer`, so each knows the other. Then come
frames: four bytes of length, and JSON. The call is {"method", "arguments"}, and is followed by
{"value"}, one for each item of a stream, or by {"error", "message"}.
"""

import asyncio
import dataclasses
import json
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import Any

from quietwork import errors
from quietwork.durations import MILLISECOND, from_ms, to_ms
from quietwork.health import Progress
from quietwork.runs.model import Failure, LogEntry, Run, Step
from quietwork.schedules.cadences import Cron, Every, Once
from quietwork.schedules.model import Schedule
from quietwork.schedules.rows import cadence_in, cadence_text
from quietwork.values.arguments import StoredArguments, arguments_text, read_arguments

SECRET_LENGTH = 32

_RECORDS = {kind.__name__: kind for kind in (Run, Failure, Progress, LogEntry, Step, Schedule)}


def send(writer: asyncio.StreamWriter, **frame: Any) -> None:
    data = json.dumps(frame).encode()
    writer.write(len(data).to_bytes(4) + data)


async def receive(reader: asyncio.StreamReader) -> dict[str, Any]:
    return dict(json.loads(await reader.readexactly(int.from_bytes(await reader.readexactly(4)))))


def pack(value: Any) -> Any:
    """As JSON, in which every object has one key that names what it holds."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, StoredArguments):
        return {"arguments": arguments_text(value)}
    if isinstance(value, Mapping):
        return {"map": [[pack(key), pack(item)] for key, item in value.items()]}
    if isinstance(value, datetime):
        return {"instant": to_ms(value)}
    if isinstance(value, timedelta):
        return {"duration": value / MILLISECOND}
    if isinstance(value, Every | Cron | Once):
        return {"cadence": cadence_text(value)}
    if (name := type(value).__name__) in _RECORDS:
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        # A result is JSON already, and may be nested too deeply to be taken apart here.
        return {name: {k: {"json": v} if k == "result" else pack(v) for k, v in fields.items()}}
    if isinstance(value, Iterable):
        items = [pack(item) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    raise errors.InvalidInput(f"a {type(value).__name__} cannot be sent to the app")


def unpack(value: Any) -> Any:
    if isinstance(value, list):
        return [unpack(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((name, inner),) = value.items()
    match name:
        case "map":
            return {unpack(key): unpack(item) for key, item in inner}
        case "arguments":
            return read_arguments(inner)
        case "json":
            return inner
        case "tuple":
            return tuple(unpack(inner))
        case "instant":
            return from_ms(inner)
        case "duration":
            return MILLISECOND * inner
        case "cadence":
            return cadence_in(inner)
    # An app of a later release may send more fields.
    known = {field.name for field in dataclasses.fields(_RECORDS[name])}
    return _RECORDS[name](**{key: unpack(item) for key, item in inner.items() if key in known})


def refusal(error: Exception) -> dict[str, str]:
    if not isinstance(error, errors.QuietworkError):
        return {"error": "QuietworkError", "message": f"the app failed: {error!r}"}
    kind = next(kind for kind in type(error).__mro__ if kind.__module__ == errors.__name__)
    return {"error": kind.__name__, "message": str(error)}


def value_in(frame: dict[str, Any]) -> Any:
    if "error" in frame:
        raise getattr(errors, frame["error"], errors.QuietworkError)(frame["message"])
    return unpack(frame["value"])

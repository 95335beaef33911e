"""Storing an exception as JSON, and rebuilding it with the same class. Pickle is not used."""

import json
import types
from contextlib import suppress
from typing import Any

from quietwork.errors import message_of
from quietwork.values.classes import class_named, name_of
from quietwork.values.codec import tagged, untagged

MAX_MESSAGE_LENGTH = 100_000
MAX_ATTRIBUTE_SIZE = 100_000
MAX_CAUSES = 10
MAX_GROUP_SIZE = 1000

_VALIDATION_ERROR = "pydantic_core._pydantic_core:ValidationError"
_NOT_ATTRIBUTES = ("__suppress_context__", "__weakref__")


class NotRestorable(Exception):
    """A stored exception cannot be rebuilt. The message names its class."""


class Unstored(types.SimpleNamespace):
    """Stands for an attribute that is not serializable, such as an HTTP response.

    It has the original's public numbers, such as `status_code`, and its `Retry-After`. Other text
    might be a secret.
    """

    def __bool__(self) -> bool:
        return "_is_false" not in vars(self)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"`{name}` was not stored with the step's exception, as it belongs to an attribute that"
            " is not serializable. Catch the exception inside the step, and return what you need."
        )


def exception_data(error: BaseException, depth: int = 0) -> dict[str, Any]:
    """Convert an exception to JSON data. `depth` is how many exceptions it is nested in."""
    data: dict[str, Any] = {"class": name_of(type(error))}
    data["message"] = message_of(error)[:MAX_MESSAGE_LENGTH]
    if error.__cause__ is not None and depth < MAX_CAUSES:
        data["cause"] = exception_data(error.__cause__, depth + 1)
    if data["class"] == _VALIDATION_ERROR:
        return data | _validation_data(error)
    attributes = _attributes_of(error)
    if isinstance(error, BaseExceptionGroup):
        members = error.exceptions[:MAX_GROUP_SIZE]
        data["group"] = [error.message, [exception_data(each, depth + 1) for each in members]]
        del attributes["message"], attributes["exceptions"]
    else:
        data["args"] = [_value_data(value, depth) for value in error.args]
    return data | {"attributes": {name: _value_data(it, depth) for name, it in attributes.items()}}


def exception_from(data: dict[str, Any]) -> BaseException:
    kind = class_named(data["class"])
    if kind is None or not issubclass(kind, BaseException):
        raise NotRestorable(f"there is no class {data['class']} at the top of its module")
    try:
        error = _validation_error(data) if "problems" in data else _instance(kind, data)
        if message_of(error)[:MAX_MESSAGE_LENGTH] != data["message"] and "problems" not in data:
            error = _instance(with_message(kind, data["message"]), data)
    except NotRestorable:
        raise
    except Exception as problem:
        raise NotRestorable(f"{data['class']} cannot be rebuilt: {problem}") from None
    if "cause" in data:
        with suppress(NotRestorable):
            object.__setattr__(error, "__cause__", exception_from(data["cause"]))
    return error


def with_message(kind: type[BaseException], message: str) -> Any:
    """Make a subclass of the same name whose `str` is `message`.

    This is for an exception that builds its message from attributes that were not stored.
    """
    names = {"__module__": kind.__module__, "__qualname__": kind.__qualname__}
    return type(kind.__name__, (kind,), {"__str__": lambda _: message, **names})


def _instance(kind: Any, data: dict[str, Any]) -> BaseException:
    """Create the exception without calling its own constructor, whose parameters are unknown."""
    base = kind
    while base.__module__ != "builtins":
        base = base.__base__
    if "group" in data:
        message, members = data["group"]
        error: BaseException = base.__new__(kind, message, [*map(exception_from, members)])
    else:
        error = base.__new__(kind)
        # The exception may be a frozen dataclass.
        object.__setattr__(error, "args", tuple(map(_value_from, data["args"])))
    for name, value in data["attributes"].items():
        with suppress(AttributeError, TypeError):
            object.__setattr__(error, name, _value_from(value))
    return error


def _attributes_of(error: BaseException) -> dict[str, Any]:
    """Return all attributes, including slots and the built-in ones that are set, like `errno`."""
    attributes = {}
    for kind in type(error).__mro__:
        for name, member in vars(kind).items():
            if isinstance(member, types.MemberDescriptorType) and name not in _NOT_ATTRIBUTES:
                with suppress(AttributeError):
                    value = member.__get__(error)
                    if value is not None or kind.__module__ != "builtins":
                        attributes[name] = value
    return attributes | vars(error)


def _value_data(value: Any, depth: int = 0) -> Any:
    if isinstance(value, str | bytes):
        value = value[:MAX_ATTRIBUTE_SIZE] if len(value) > MAX_ATTRIBUTE_SIZE else value
    with suppress(Exception):
        if isinstance(value, BaseException):  # As in `URLError.reason`. They may form a cycle.
            is_too_deep = depth >= MAX_CAUSES + 2
            inner = None if is_too_deep else exception_data(value, max(depth + 1, MAX_CAUSES))
            return {"exception": inner} if inner else {"numbers": {}}
        data = tagged(value)
        if isinstance(value, str | bytes) or len(json.dumps(data)) <= MAX_ATTRIBUTE_SIZE:
            return data
    own = getattr(value, "__dict__", {}).items()
    numbers = {k: v for k, v in own if type(v) in (int, bool) and str(k)[0] != "_"}
    with suppress(Exception):  # A `requests.Response` is false if it is an error.
        numbers |= {} if value else {"_is_false": True}
    # A retry needs this one header. urllib's error holds the headers directly, with no response.
    with suppress(Exception):
        if retry_after := getattr(value, "headers", value).get("Retry-After"):
            return {"numbers": numbers, "retry_after": str(retry_after)[:100]}
    return {"numbers": numbers}


def _value_from(data: Any) -> Any:
    try:
        if not isinstance(data, dict):
            return untagged(data)
        if "retry_after" in data:
            headers = dict.fromkeys(("Retry-After", "retry-after"), data["retry_after"])
            return Unstored(**data["numbers"], headers=headers, get=headers.get)
        return (
            Unstored(**data["numbers"]) if "numbers" in data else exception_from(data["exception"])
        )
    except (ValueError, NotRestorable):
        return Unstored()


def _validation_data(error: Any) -> dict[str, Any]:
    """Store pydantic's `ValidationError`, which cannot be subclassed or constructed as usual."""
    problems = error.errors(include_url=False)[:MAX_GROUP_SIZE]
    rows = [[p["type"], p["msg"], p["loc"], _value_data(p["input"])] for p in problems]
    contexts = [{k: _value_data(v) for k, v in p.get("ctx", {}).items()} for p in problems]
    return {"title": error.title, "problems": rows, "contexts": contexts}


def _validation_error(data: dict[str, Any]) -> BaseException:
    from pydantic_core import PydanticCustomError, PydanticKnownError, ValidationError

    problems: list[Any] = []
    for (kind, message, location, value), stored in zip(
        data["problems"], data["contexts"], strict=True
    ):
        context = {name: _value_from(item) for name, item in stored.items()}
        try:
            PydanticKnownError(kind, context or None)
        except (KeyError, TypeError):
            kind = PydanticCustomError(kind, message, context or None)
        problems.append(
            {"type": kind, "loc": tuple(location), "input": _value_from(value), "ctx": context}
        )
    return ValidationError.from_exception_data(data["title"], problems)

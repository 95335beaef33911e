"""Finding the codec for what a function is annotated to return."""

import functools
import inspect
import types
import typing
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from quietwork.calling.signature import resolved
from quietwork.errors import NotStorable
from quietwork.values.codec import Codec, codec_for, codec_of

_AWAITED = (Awaitable, Coroutine)


def result_codec(function: Callable[..., Any], what: str) -> Codec:
    """`what` names the result in an `NotStorable` error."""
    try:
        return codec_of(_returned_by(function))
    except NameError as error:
        raise NotStorable(
            f"{what} has an annotation that cannot be read: {error}."
            " Define or import that at the top of the module, and not only for type checkers."
        ) from None
    except Exception as error:
        from pydantic import PydanticUserError

        if not isinstance(error, PydanticUserError):
            raise
        if error.code == "typed-dict-version":  # pydantic cannot read `typing`'s before 3.12.
            return codec_for(Any)
        reason = str(error).split(". ")[0].splitlines()[0].rstrip(".")
        raise NotStorable(
            f"{what} cannot be stored as JSON: {reason}. Return an id or a path."
        ) from None


def result_text(function: Callable[..., Any], result: Any) -> str:
    """What a task function returned, as it is stored."""
    if result is None:
        return "null"
    try:
        codec = result_codec(function, "result")
    except NotStorable:  # Only a handle needs the annotation, and it says what is wrong with it.
        codec = codec_for(Any)
    return codec.dump(result, "result", by_alias=False)[0]


def _returned_by(function: Callable[..., Any]) -> Any:
    if type(function) is types.FunctionType:
        annotation = function.__annotations__.get("return", Any)
        if annotation is None or isinstance(annotation, type):
            return annotation
    while isinstance(function, functools.partial):
        function = function.func
    if isinstance(function, type):
        return function
    if not inspect.isroutine(function) and not hasattr(function, "__wrapped__"):
        function = type(function).__call__
    annotation = getattr(function, "__annotations__", {}).get("return", Any)
    kind = resolved(function, annotation)
    if typing.get_origin(kind) in _AWAITED:
        return typing.get_args(kind)[-1]
    if kind is typing.Self and inspect.ismethod(function):
        owner = function.__self__
        return owner if isinstance(owner, type) else type(owner)
    return Any if kind in (typing.NoReturn, typing.Never, typing.Self) else kind

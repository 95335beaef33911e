"""Giving a stored result the type that its function is annotated to return."""

import functools
import inspect
import json
import typing
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any

from quietwork.bodies.signature import resolved
from quietwork.errors import Unfit

_AWAITED = (Awaitable, Coroutine)


def reader_for(function: Callable[..., Any], what: str) -> Callable[[str], Any]:
    """From JSON to the result. `what` names it in an `Unfit` error."""
    from pydantic import PydanticUserError, ValidationError

    try:
        kind = _returned_by(function)
        if kind is Any:
            return json.loads
        try:
            adapter = _adapter(kind)
        except TypeError:  # It has no hash.
            adapter = _adapter.__wrapped__(kind)
    except NameError as error:
        raise Unfit(
            f"{what} has an annotation that cannot be read: {error}."
            " Define or import that at the top of the module, and not only for type checkers."
        ) from None
    except PydanticUserError as error:
        if error.code == "typed-dict-version":  # pydantic cannot read `typing`'s before 3.12.
            return json.loads
        reason = str(error).split(". ")[0].splitlines()[0].rstrip(".")
        raise Unfit(f"{what} cannot be stored as JSON: {reason}. Return an id or a path.") from None

    def read(text: str) -> Any:
        try:
            return adapter.validate_json(text)
        except ValidationError as error:
            # A run's result has a model's field names, and not their aliases.
            with suppress(TypeError, ValidationError):
                return adapter.validate_json(text, by_name=True)
            problem = error.errors(include_input=False, include_url=False)[0]
        where = "".join(f"{part}: " for part in problem["loc"])
        raise Unfit(f"{what} does not fit its annotation: {where}{problem['msg']}")

    return read


def reread(function: Callable[..., Any], plain: Any, what: str) -> Any:
    """Likewise, from what the JSON was decoded to. Text or a number is seldom in need of it."""
    if not isinstance(plain, list | dict) and inspect.isfunction(function):
        kind = None if plain is None else type(plain)
        if function.__annotations__.get("return", kind) is kind:
            return plain
    return reader_for(function, what)(json.dumps(plain))


def _returned_by(function: Callable[..., Any]) -> Any:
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


@functools.lru_cache(maxsize=256)
def _adapter(kind: Any) -> Any:
    from pydantic import TypeAdapter

    adapter: TypeAdapter[Any] = TypeAdapter(kind)
    if not getattr(adapter, "pydantic_complete", True):
        raise NameError(f"{kind} is not fully defined")
    return adapter

"""Checking JSON arguments against a task function's signature, with pydantic."""

import inspect
import json
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Annotated, Any, NotRequired, get_type_hints

from quietwork.errors import InvalidInput, unknown_name
from quietwork.values.arguments import arguments_text, originals_in
from quietwork.values.codec import Codec, patched, validated

if TYPE_CHECKING:
    from pydantic import TypeAdapter, ValidationError


class Signature:
    """A task function's parameters after the first, which takes the `RunContext`."""

    _built: "TypeAdapter[dict[str, Any]] | None" = None

    def __init__(self, task: str, function: Callable[..., Any]) -> None:
        self._task, self._function = task, function
        self._codecs: dict[str, Codec] = {}
        _check_runs_when_called(function, f'the function of "{task}"')
        parameters = list(inspect.signature(function).parameters.values())
        self.takes_context = bool(parameters)
        if parameters and not _fits_context(function, parameters[0]):
            raise InvalidInput(f'the first parameter of "{task}" must be `run: RunContext`')
        self._open = any(p.kind is p.VAR_KEYWORD for p in parameters)
        self._parameters = [
            p for p in parameters[1:] if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        ]
        self._positional = [p for p in self._parameters if p.kind is p.POSITIONAL_ONLY]
        self._positional_names = [p.name for p in self._parameters if p.kind is not p.KEYWORD_ONLY]
        # A name that is defined further down its module is looked up again at the first submit.
        with suppress(NameError):
            self._built = self._adapter(final=False) if self._parameters else None

    def named(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        """The arguments of a call, by name."""
        if not args:
            return kwargs
        if len(args) > len(names := self._positional_names):
            raise InvalidInput(f'arguments: "{self._task}" takes {len(names)}, not {len(args)}')
        positional = dict(zip(names, args, strict=False))
        if kwargs and (twice := positional.keys() & kwargs.keys()):
            raise InvalidInput(f"arguments.{twice.pop()}: it is given twice")
        return positional | kwargs

    def bind(self, function: Callable[..., Any], context: object, text: str) -> Callable[[], Any]:
        arguments = self.load(text)
        if not self.takes_context:
            return function
        positional = [arguments.pop(p.name, p.default) for p in self._positional]
        return partial(function, context, *positional, **arguments)

    def dump(self, arguments: Any) -> str:
        """The arguments as stored text. Raises `InvalidInput` if the function cannot take them."""
        restored = self.load(text := arguments_text(arguments))
        if "\n" in text or not restored:
            return text
        patches = {
            name: its
            for name, codec in self._codecs.items()
            if name in arguments and name in restored
            if (its := codec.patches(arguments[name], restored[name], f"arguments.{name}"))
        }
        return f"{text}\n{json.dumps(patches)}" if patches else text

    def load(self, text: str) -> dict[str, Any]:
        if text == "{}" and not self._parameters:
            return {}
        from pydantic import ValidationError

        plain, _, patches = text.partition("\n")
        if patches and (originals := originals_in(text)) is not None:
            return self.load(self.dump(originals))
        try:
            self._built = self._built or self._adapter(final=True)
            arguments: dict[str, Any] = validated(self._built, plain)
        except ValidationError as error:
            raise InvalidInput(self._explain(error)) from None
        for name, its in json.loads(patches).items() if patches else ():
            if name in arguments:
                arguments[name] = patched(arguments[name], its, f"arguments.{name}")
        return arguments

    def _adapter(self, *, final: bool) -> "TypeAdapter[dict[str, Any]]":
        from pydantic import ConfigDict, PydanticUserError, TypeAdapter, with_config
        from pydantic.fields import FieldInfo
        from typing_extensions import TypedDict

        fields: dict[str, Any] = {}
        for parameter in self._parameters:
            default = parameter.default
            try:
                kind = annotation_of(self._function, parameter)
                self._codecs[parameter.name] = Codec(kind)
            except (NameError, PydanticUserError) as error:
                if not final and isinstance(error, NameError):
                    raise
                if default is not parameter.empty:
                    continue  # Such as a connection, which `partial` has bound.
                raise InvalidInput(
                    f'the parameters of "{self._task}" are not JSON: `{parameter.name}`:'
                    f" {str(error).split('. ')[0].splitlines()[0]}. Take an id instead, or bind it:"
                    f" functools.partial(function, {parameter.name}=…)."
                ) from None
            if isinstance(default, FieldInfo):
                fields[parameter.name] = Annotated[kind, default]
            else:
                required = default is parameter.empty
                fields[parameter.name] = kind if required else NotRequired[Annotated[kind, ""]]
        shape = TypedDict("Arguments", fields)  # type: ignore[misc]
        config = ConfigDict(extra="allow" if self._open else "forbid")
        return TypeAdapter(with_config(config)(shape))  # type: ignore[arg-type]

    def _explain(self, error: "ValidationError") -> str:
        problems = []
        for problem in error.errors(include_input=False, include_url=False):
            where = ".".join(map(str, ("arguments", *problem["loc"])))
            message = problem["msg"][0].lower() + problem["msg"][1:]
            if problem["type"] == "extra_forbidden" and len(problem["loc"]) == 1:
                names = (p.name for p in self._parameters if p.name != problem["loc"][0])
                message = unknown_name("parameter", str(problem["loc"][0]), names)
            problems.append(f"{where}: {message}")
        return "; ".join(problems[:10])


def check_callback(function: Callable[..., Any], what: str, *arguments: str) -> None:
    """Raise `InvalidInput` unless the function can be called with these arguments."""
    _check_runs_when_called(function, what)
    try:
        inspect.signature(function, follow_wrapped=False).bind(*arguments)
    except TypeError:
        count = ("one argument", "two arguments")[len(arguments) - 1]
        raise InvalidInput(f"{what} must take {count}: {' and '.join(arguments)}") from None
    except ValueError:
        return  # A built-in may have no signature.


def _hint(not_a_function: object) -> str:
    if type(not_a_function).__name__ not in ("Task", "EventTask"):
        return ""
    return ". It is already registered with a runner: pass the undecorated function."


def _check_runs_when_called(function: object, what: str) -> None:
    if not callable(function):
        raise InvalidInput(
            f"{what} must be a function, not {type(function).__name__}{_hint(function)}"
        )
    for called in (function, type(function).__call__):
        if inspect.isgeneratorfunction(called) or inspect.isasyncgenfunction(called):
            raise InvalidInput(
                f"{what} is a generator, which a call does not execute. In place of `yield`, return"
                " a list, or report with `run.progress`."
            )


def annotation_of(function: Callable[..., Any], parameter: inspect.Parameter) -> Any:
    """Resolved one at a time, as `RunContext` may have been imported for type checkers only."""
    return (
        Any if parameter.annotation is parameter.empty else resolved(function, parameter.annotation)
    )


def resolved(function: Callable[..., Any], annotation: Any) -> Any:
    """The annotation with its quoted names looked up, at any depth.

    A local class is found only if the function itself uses it.
    """
    if isinstance(annotation, type) or annotation in (None, Any):
        return annotation
    function = inspect.unwrap(getattr(function, "func", function))
    scope = getattr(function, "__globals__", None) or vars(sys.modules[function.__module__])
    enclosed = {}
    if cells := getattr(function, "__closure__", None):
        for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
            with suppress(ValueError):  # It is not bound yet.
                enclosed[name] = cell.cell_contents
    holder = SimpleNamespace(__annotations__={"it": annotation})
    return get_type_hints(holder, scope, enclosed, include_extras=True)["it"]


def _fits_context(function: Callable[..., Any], parameter: inspect.Parameter) -> bool:
    if parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD):
        return False
    try:
        kind = annotation_of(function, parameter)
    except NameError:  # It is imported, under any name, for type checkers only.
        return True
    return kind in (Any, object) or "RunContext" in str(getattr(kind, "__mro__", kind))

"""Checking JSON arguments against a body's signature, with pydantic."""

import inspect
import sys
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, NotRequired

from quietwork.checks import to_json
from quietwork.errors import InvalidInput, no_such

if TYPE_CHECKING:
    from pydantic import TypeAdapter, ValidationError


class Signature:
    """A body's parameters after the first, which takes the `RunContext`."""

    def __init__(self, task: str, body: Callable[..., Any]) -> None:
        self._task, self._body = task, body
        parameters = list(inspect.signature(body).parameters.values())
        self.takes_context = bool(parameters)
        if parameters and not _fits_context(parameters[0]):
            raise InvalidInput(f'the first parameter of "{task}" must be `run: RunContext`')
        self._open = any(p.kind is p.VAR_KEYWORD for p in parameters)
        self._parameters = [
            p for p in parameters[1:] if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        ]

    def dump(self, arguments: object) -> str:
        """The arguments as JSON, if the body could be called with them."""
        if not isinstance(arguments, dict):
            raise InvalidInput(f"arguments: expected a JSON object, got {type(arguments).__name__}")
        try:
            text = to_json(arguments, "arguments")
        except InvalidInput:
            for name, value in arguments.items():
                to_json(value, f"arguments.{name}")
            raise
        self.load(text)
        return text

    def load(self, text: str) -> dict[str, Any]:
        if text == "{}" and not self._parameters:
            return {}
        from pydantic import ValidationError

        try:
            return self._adapter.validate_json(text)
        except ValidationError as error:
            raise InvalidInput(self._explain(error)) from None

    @cached_property
    def _adapter(self) -> "TypeAdapter[dict[str, Any]]":
        from pydantic import ConfigDict, PydanticUserError, TypeAdapter, with_config
        from typing_extensions import TypedDict

        try:
            fields: dict[str, Any] = {}
            for parameter in self._parameters:
                kind = annotation_of(self._body, parameter)
                required = parameter.default is parameter.empty
                fields[parameter.name] = kind if required else NotRequired[Annotated[kind, ""]]
            shape = TypedDict("Arguments", fields)  # type: ignore[misc]
            config = ConfigDict(extra="allow" if self._open else "forbid")
            return TypeAdapter(with_config(config)(shape))  # type: ignore[arg-type]
        except (NameError, PydanticUserError) as error:
            problem = str(error).split(". ")[0]
            raise InvalidInput(
                f'the parameters of "{self._task}" are not JSON: {problem}'
            ) from None

    def _explain(self, error: "ValidationError") -> str:
        problems = []
        for problem in error.errors(include_input=False, include_url=False):
            where = ".".join(map(str, ("arguments", *problem["loc"])))
            message = problem["msg"][0].lower() + problem["msg"][1:]
            if problem["type"] == "extra_forbidden" and len(problem["loc"]) == 1:
                names = (parameter.name for parameter in self._parameters)
                message = no_such("parameter", str(problem["loc"][0]), names)
            problems.append(f"{where}: {message}")
        return "; ".join(problems[:10])


def annotation_of(body: Callable[..., Any], parameter: inspect.Parameter) -> Any:
    """Resolved one at a time, as `RunContext` may have been imported for type checkers only."""
    if parameter.annotation is parameter.empty:
        return Any
    if not isinstance(parameter.annotation, str):
        return parameter.annotation
    function = inspect.unwrap(getattr(body, "func", body))
    scope = getattr(function, "__globals__", None) or vars(sys.modules[function.__module__])
    return eval(parameter.annotation, scope)


def _fits_context(parameter: inspect.Parameter) -> bool:
    if parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD):
        return False
    kind = parameter.annotation
    return kind in (parameter.empty, Any, object, "Any", "object") or "RunContext" in str(kind)

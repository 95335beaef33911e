"""The type of what `runner.task(…)` returns, for type checkers."""

from collections.abc import Awaitable, Callable
from typing import Concatenate, ParamSpec, Protocol, TypeVar, overload

from quietwork.runs.execution.context import RunContext
from quietwork.runs.handles import Task

P = ParamSpec("P")
R = TypeVar("R")


class MakesTask(Protocol):
    @overload
    def __call__(
        self, function: Callable[Concatenate[RunContext, P], Awaitable[R]]
    ) -> Task[P, R]: ...
    @overload
    def __call__(self, function: Callable[Concatenate[RunContext, P], R]) -> Task[P, R]: ...
    @overload
    def __call__(self, function: Callable[[], Awaitable[R]]) -> Task[[], R]: ...
    @overload
    def __call__(self, function: Callable[[], R]) -> Task[[], R]: ...

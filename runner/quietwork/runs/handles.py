"""`Task` and `Handle`: typed access to a task's parameters and to a run's result."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, ParamSpec, Protocol, Self, TypeVar, Unpack, cast

from quietwork.calling.return_types import result_codec
from quietwork.calling.signature import Signature
from quietwork.durations import Duration, parse_duration
from quietwork.errors import RunFailed
from quietwork.runs.model import Run
from quietwork.runs.registry import Registry
from quietwork.runs.rows import stored_result
from quietwork.runs.submission import SubmitOptions, check_option_names

P = ParamSpec("P")
R = TypeVar("R", covariant=True)

Outcome = Callable[[str, Duration | None], Awaitable[Run]]


class Submit(Protocol):
    async def __call__(
        self, task: str, arguments: dict[str, Any] | None = None, **options: Unpack[SubmitOptions]
    ) -> Run: ...


class Handle(Generic[R]):
    """A run that was enqueued or spawned. Its `id` serves for anything in `runner.runs`."""

    def __init__(self, id: str, function: Callable[..., Any], outcome: Outcome) -> None:
        self.id, self._function, self._outcome = id, function, outcome

    async def result(self, timeout: Duration | None = None) -> R:
        """Wait for it. Raises `RunFailed` unless it completes, or `TimeoutError` in real time."""
        return self._result_of(await self._outcome(self.id, timeout))

    def _result_of(self, run: Run) -> R:
        if run.state != "completed":
            state = "was cancelled" if run.state == "cancelled" else run.state.replace("_", " ")
            reason = run.cause if run.state == "skipped" else run.state != "cancelled" and run.error
            raise RunFailed(f'"{run.title}" {state}' + (f": {reason}" if reason else ""), run)
        if run.result is None:
            return cast("R", None)
        what = f'the result of "{run.title}"'
        result: R = result_codec(self._function, what).load(stored_result(run), what)
        return result

    def __repr__(self) -> str:
        return f"<Handle {self.id}>"


class ChildHandle(Handle[R]):
    """What `run.spawn` returns. Its result is replayed in the parent's later attempts."""

    def __init__(
        self, id: str, function: Callable[..., Any], wait: Callable[..., Awaitable[Any]]
    ) -> None:
        self.id, self._function, self._wait = id, function, wait

    async def result(self, timeout: Duration | None = None) -> R:
        limit = None if timeout is None else parse_duration(timeout, "timeout")
        return cast("R", await self._wait(self.id, limit, self._result_of))


@dataclass(eq=False, repr=False)
class Task(Generic[P, R]):
    """What `runner.task` makes of a function."""

    name: str
    function: Callable[..., Any]
    _signature: Signature
    _submit: Submit
    _outcome: Outcome
    _registry: Registry
    _options: SubmitOptions = field(default_factory=SubmitOptions)

    def using(self, **options: Unpack[SubmitOptions]) -> Self:
        """The same task, whose runs get these options."""
        check_option_names(options)
        return replace(self, _options=self._options | options)

    async def enqueue(self, /, *args: P.args, **kwargs: P.kwargs) -> Handle[R]:
        """Store a run, with the arguments of a call. It is durable on return."""
        run = await self._submit(self.name, self._signature.named(args, kwargs), **self._options)
        return Handle(run.id, self.function, self._outcome)

    async def submit(
        self, arguments: dict[str, Any] | None = None, **options: Unpack[SubmitOptions]
    ) -> Run:
        """Store a run, with its arguments as a dictionary. It is durable on return."""
        return await self._submit(self.name, arguments, **self._options | options)

    def __repr__(self) -> str:
        return f"<Task {self.name}>"

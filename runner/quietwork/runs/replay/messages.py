"""What passes between a task function and its journal. All of it can be pickled."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

from quietwork.runs.claims import Ending

CallKind: TypeAlias = Literal["step", "child", "defer", "outcome", "receive"]


class EndAttempt(BaseException):
    """Ends an attempt without a result or a failure. `except Exception` does not catch it."""

    def __init__(self, cause: str, *, waits: bool = False) -> None:
        """With `waits`, the run is `waiting` until `rules.wake`, and not `skipped`."""
        super().__init__(cause)
        self.ending = Ending("waiting", cause, counts=False) if waits else Ending("skipped", cause)


@dataclass(slots=True)
class Request:
    """A call that the function has made."""

    number: int
    """Chosen by the caller, and unique in the attempt."""
    kind: CallKind
    inside: str
    """The key of the step that the caller is in, or empty."""
    name: str
    """For a child, the name of its task. For an outcome, the id of the awaited run."""
    digest: str = ""
    variant: str = ""
    """See `values/digests.py` for both."""
    sequential: bool = False
    """The caller is the function itself, and not a task or a thread that it has started."""
    payload: Any = None
    """For a child, its arguments' text and its options. For a `defer`, its duration. For a
    `receive`, an `Expected`. For a step or an outcome, its timeout."""


class Reply(NamedTuple):
    number: int
    kind: Literal["execute", "result", "failure", "refusal", "ended", "probe"]
    """The client hands a result, a failure or a refusal to the function in the order received, and
    lets it react to each before the next. It answers a probe with `idle` once that is done."""
    value: Any = None
    """To execute, the step's key. A step's result or failure is its stored text. A child's result
    is its id, and an outcome's is the `Run`. A refusal is the exception to raise."""
    tries: int = 0
    """To execute: how often the step has failed and been retried."""


class JournalPort(Protocol):
    """The journal as a client sees it. No method blocks, or raises."""

    def request(self, request: Request) -> None: ...
    def finish(self, number: int, result: str) -> None: ...
    def fail(
        self, number: int, failure: str, causes: list[int], had_retries: bool = False
    ) -> None: ...
    def retry(self, number: int, delay: timedelta, causes: list[int], error: str) -> None: ...
    def abandon(self, number: int) -> None: ...
    def cancel(self, number: int, after: int | None) -> None: ...
    def idle(self) -> None: ...
    def blame(self, numbers: list[int]) -> None: ...
    def fail_run(self, message: str) -> None: ...

"""The extension points of one attempt, for a task function that runs in another program."""

from collections.abc import Callable
from datetime import timedelta
from typing import Any, Protocol

from quietwork.checks import MAX_JSON_BYTES, MAX_STEP_RESULT_BYTES, check_name, to_json
from quietwork.runs.messages import Expected
from quietwork.runs.replay.messages import JournalPort, Reply, Request
from quietwork.runs.submission import SubmitOptions
from quietwork.values.arguments import arguments_text
from quietwork.values.digests import digest_of
from quietwork.values.schemas import ANYTHING, check_schema


class ExternalAttempt(Protocol):
    has_begun: bool
    """Set it to False until the other program has the call. Until then, it cannot time out."""
    has_crashed: bool
    """Set it if the other program has died. That counts as a crash, and not as a failure."""

    @property
    def stopped_by(self) -> str | None:
        """Why the runner wants the function to stop: `cancel`, `shutdown`, a timeout or `lost`."""

    def stop(self, why: str) -> None:
        """Queue the run again, whatever its function then raises. It costs no attempt."""

    def touch(self, ahead: float = 0) -> None:
        """Count as activity for `idle_timeout`, now or this many seconds from now."""

    def act_as_function(self) -> None:
        """Count the current asyncio task as the function's, so that its waits free concurrency."""

    def blames_retried_step(self) -> bool:
        """Whether the function has failed because of a step that had retries of its own."""

    def take_corrections(self, inside: str) -> list[str]:
        """`inside` is the key of the step that asks, or empty."""

    async def next_correction(self, inside: str, seconds: float | None) -> str | None: ...

    def connect_journal(self, send: Callable[[Reply], None]) -> JournalPort:
        """The journal, which takes the function's steps and answers them through `send`."""


def describe_child(request: Request, task: str, arguments: Any, options: SubmitOptions) -> None:
    """Turn the request into one that spawns this child."""
    request.kind, request.name = "child", task
    request.payload = arguments_text(arguments), options
    request.digest = digest_of((), arguments)[0]
    request.variant = digest_of((options.get("settings") or None,), {})[0]


def describe_receive(request: Request, name: str, schema: str, timeout: timedelta | None) -> None:
    """Turn the request into one that waits for a message. An empty JSON Schema allows any."""
    request.kind, request.name = "receive", check_name(name, "name")
    request.payload = Expected(check_schema(schema or ANYTHING), timeout)


def step_result_text(value: Any, what: str, *, is_failure: bool) -> str:
    """A step's result or failure, as it is stored. Raises `InvalidInput` if it is too large."""
    return to_json(value, what, limit=MAX_JSON_BYTES if is_failure else MAX_STEP_RESULT_BYTES)

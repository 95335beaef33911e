"""What a body is handed: its run, and the means to report on it."""

import copy
import json
from collections.abc import Awaitable, Callable, Mapping
from functools import cached_property
from typing import Any, NoReturn, ParamSpec, TypeVar

from quietwork.bodies.calls import current_call
from quietwork.bodies.portal import call_on_loop
from quietwork.checks import LARGEST_JSON, check_count, check_name
from quietwork.durations import Duration, parse_duration
from quietwork.errors import InvalidInput, LimitReached, storable
from quietwork.health import Progress
from quietwork.runs.execution.attempt import Attempt, Yielded
from quietwork.runs.model import LONGEST_LOG_ENTRY

P = ParamSpec("P")
T = TypeVar("T")

MOST_SECTIONS = 100


class RunContext:
    """The plain methods never block, and work from a plain `def` body as well."""

    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        run = attempt.claim.run
        self.id = run.id
        self.task = run.task
        self.attempt = run.attempts
        self.reason = run.reason
        self.schedule = run.schedule
        self.slot = run.slot
        self.missed = run.missed
        self.group = run.group
        self._sections = set(run.sections)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The runner's settings, with this run's merged over them."""
        own = json.loads(self._attempt.claim.settings or "{}")
        return _merged(copy.deepcopy(dict(self._attempt.shared_settings)), own)

    @property
    def cancelled(self) -> bool:
        """Whether the runner wants this body to stop. A thread has no other way to learn it."""
        return self._attempt.warn()

    def log(self, text: str) -> None:
        entry = self._attempt.clock.now(), storable(str(text)[:LONGEST_LOG_ENTRY])
        with self._attempt.reporting() as record:
            record.log.append(entry)

    def progress(self, done: int, total: int | None = None, message: str = "") -> None:
        progress = Progress(
            check_count(done, "done", least=0),
            None if total is None else check_count(total, "total", least=0),
            storable(str(message)[:200]),
        )
        with self._attempt.reporting() as record:
            record.progress = progress
        if self._attempt.stopped_by is None:
            self._attempt.task.vitals.advanced(progress)

    def section(self, name: str, text: str) -> None:
        """Set a named part of the record, such as a summary, in place of its earlier text."""
        check_name(name, "name")
        if len((text := storable(str(text))).encode()) > LARGEST_JSON:
            raise InvalidInput(f'text: the section "{name}" is past the limit of 1 MB')
        if name not in self._sections and len(self._sections) >= MOST_SECTIONS:
            raise LimitReached(f"a run has at most {MOST_SECTIONS} sections")
        self._sections.add(name)
        with self._attempt.reporting() as record:
            record.sections[name] = text

    def count(self, *, messages: int = 0, tool_calls: int = 0, tokens: int = 0) -> None:
        """Add to the run's totals."""
        for name, value in (("messages", messages), ("tool_calls", tool_calls), ("tokens", tokens)):
            check_count(value, name, least=0, most=2**40)
        with self._attempt.reporting() as record:
            record.messages += messages
            record.tool_calls += tool_calls
            record.tokens += tokens

    def skip(self, cause: str = "no_work") -> NoReturn:
        """End the run as `skipped`."""
        raise Yielded(check_name(cause, "cause"))

    def corrections(self) -> list[str]:
        """The corrections that this attempt has not seen yet, oldest first."""
        inbox = self._attempt.inbox
        return [inbox.popleft() for _ in range(len(inbox))]

    async def wait_for_correction(self, timeout: Duration | None = None) -> str | None:
        """The next correction, or None after `timeout` of awake time."""
        limit = None if timeout is None else parse_duration(timeout, "timeout").total_seconds()
        return await self._attempt.next_correction(limit)

    async def sleep(self, duration: Duration) -> None:
        """Sleep in awake time, on the runner's clock."""
        await self._attempt.sleep(parse_duration(duration).total_seconds())

    def call(self, function: Callable[P, Awaitable[T]], *args: P.args, **kwargs: P.kwargs) -> T:
        """From a plain `def` body, await something on the runner's loop and return its result."""

        def invoke() -> Awaitable[T]:
            current_call.set(self._attempt.call)  # A thread of the body's own does not have it.
            return function(*args, **kwargs)

        result: T = call_on_loop(self._attempt.loop, invoke)
        return result


def _merged(base: dict[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    for key, value in over.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        base[key] = _merged(base[key], value) if both else value
    return base

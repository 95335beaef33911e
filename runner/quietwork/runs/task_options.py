"""The options of `runner.task`. Each is declared, given its default and checked here."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, Concatenate, ParamSpec, TypeVar

from quietwork.cadences import Cadence, check_cadence
from quietwork.calling.signature import check_callback
from quietwork.checks import check_count, check_name
from quietwork.durations import Duration, parse_limit
from quietwork.errors import InvalidInput
from quietwork.retry import Retry, check_retry
from quietwork.runs.rate_limits import parse_rate

P = ParamSpec("P")
Options = TypeVar("Options")
Owner = TypeVar("Owner")
R = TypeVar("R")


class _DefaultTimeout(str):
    """Unlike a timeout that the app has given, the default starts again at each new step."""


DEFAULT_TIMEOUT = _DefaultTimeout("1h")


class TaskOptions:
    def __init__(
        self,
        name: str,
        *,
        schedule: Cadence | None = None,
        catch_up: bool = True,
        retry: Retry | None = None,
        timeout: Duration | None = DEFAULT_TIMEOUT,
        idle_timeout: Duration | None = None,
        concurrency: int | None = None,
        lane: str | None = None,
        wait_on_battery: Duration | None = None,
        needs: Iterable[str] = (),
        rate_limit: str | None = None,
        process: bool = False,
        version: int = 1,
        upgrade: Callable[[int, dict[str, Any]], Any] | None = None,
    ) -> None:
        self.name = check_task_name(name, "task")
        self.schedule = None if schedule is None else check_cadence(schedule, "schedule")
        self.catch_up = bool(catch_up)
        self.retry = check_retry(retry)
        self.timeout = parse_limit(timeout, "timeout")
        self.steps_restart_timeout = timeout is DEFAULT_TIMEOUT
        self.idle_timeout = parse_limit(idle_timeout, "idle_timeout")
        if lane is not None and concurrency is None:
            concurrency = 1
        self.concurrency = None if concurrency is None else check_count(concurrency, "concurrency")
        self.lane = name if lane is None else check_name(lane, "lane")
        """Tasks in one lane share `concurrency`. By default, a task has a lane to itself."""
        self.wait_on_battery = parse_limit(wait_on_battery, "wait_on_battery")
        self.needs = _check_needs(needs)
        self.rate_limit = None if rate_limit is None else parse_rate(rate_limit)
        self.process = bool(process)
        self.version = check_count(version, "version", most=2**31 - 1)
        if upgrade is not None:
            check_callback(upgrade, "upgrade", "the old version", "the arguments")
            if version == 1:
                raise InvalidInput("upgrade: it is for older runs, so it needs `version=2` or more")
        self.upgrade = upgrade


def with_parameters_of(
    options: Callable[P, Options],
) -> Callable[[Callable[[Owner, Options], R]], Callable[Concatenate[Owner, P], R]]:
    """Make a method that takes an options object take that object's parameters instead."""

    def decorate(method: Callable[[Owner, Options], R]) -> Callable[Concatenate[Owner, P], R]:
        def call(self: Owner, /, *args: P.args, **kwargs: P.kwargs) -> R:
            return method(self, options(*args, **kwargs))

        call.__name__, call.__qualname__ = method.__name__, method.__qualname__
        call.__doc__ = method.__doc__
        own, theirs = inspect.signature(method), inspect.signature(options).parameters.values()
        vars(call)["__signature__"] = own.replace(parameters=[own.parameters["self"], *theirs])
        return call

    return decorate


def check_task_name(name: object, decorator: str) -> str:
    if callable(name):
        example = getattr(name, "__name__", "name")
        raise InvalidInput(f'name: a task needs one. Write @runner.{decorator}("{example}").')
    return check_name(name, "name")


def _check_needs(needs: object) -> tuple[str, ...]:
    if isinstance(needs, str) or not isinstance(needs, Iterable):
        raise InvalidInput(f'needs: expected a list of names, such as ["online"], got {needs!r}')
    return tuple(dict.fromkeys(check_name(name, "needs") for name in needs))

"""Tasks that are executed as runs, and the registry of every task by name."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from quietwork.calling.signature import Signature
from quietwork.checks import check_name
from quietwork.errors import InvalidInput, NotFound, unknown_name
from quietwork.events.consumer import Consumer
from quietwork.health import TaskStats
from quietwork.runs.task_options import TaskOptions
from quietwork.values.arguments import text_with_originals


@dataclass(kw_only=True, eq=False)
class TaskDefinition:
    name: str
    function: Callable[..., Any]
    threaded: bool
    signature: Signature
    stats: TaskStats
    options: TaskOptions
    execute_in_worker: Callable[[Any], Awaitable[Any]] | None = None
    """For `process=True`: takes the attempt, executes the function, and returns the result's text.
    """
    journal: Callable[..., Any] | None = None
    """In place of `Journal`, for `check_replay`."""
    counts_toward_concurrency: bool = True
    """False for a function that only waits for another process, so that other runs may start."""


class Registry:
    """Written from any thread, so readers iterate over a copy of `tasks`."""

    def __init__(self) -> None:
        self.tasks: dict[str, TaskDefinition | Consumer[Any]] = {}
        self.removed: set[str] = set()
        """Tasks that were removed on purpose, so health does not warn of their queued runs."""
        self.paused: frozenset[str] = frozenset()
        self.stored_versions: dict[str, int] = {}
        """The version that each task was last registered with, if that was ever above 1."""

    def add(self, task: TaskDefinition | Consumer[Any]) -> None:
        if self.tasks.setdefault(task.name, task) is not task:
            raise InvalidInput(f'name: a task called "{task.name}" is registered already')

    def get(self, name: str) -> TaskDefinition | Consumer[Any]:
        try:
            return self.tasks[name]
        except (KeyError, TypeError):
            raise NotFound(unknown_name("task", str(name), list(self.tasks))) from None

    def definition(self, name: str) -> TaskDefinition:
        task = self.get(name)
        if not isinstance(task, TaskDefinition):
            raise InvalidInput(f'task: "{name}" consumes events, and has no runs')
        return task

    def dump(self, task: str, arguments: object) -> str:
        """The arguments as JSON, if the task could be called with them."""
        return self.definition(task).signature.dump(arguments)

    def version_of(self, task: str) -> int:
        """The version to record with new arguments for the task."""
        known = self.tasks.get(task)
        if isinstance(known, TaskDefinition):
            return known.options.version
        return self.stored_versions.get(task, 1)

    def consumer(self, name: str) -> Consumer[Any]:
        task = self.get(name)
        if isinstance(task, TaskDefinition):
            raise InvalidInput(f'task: "{name}" is executed as runs, and takes no events')
        return task

    def runnable(self, name: str) -> bool:
        return isinstance(self.tasks.get(name), TaskDefinition)

    def definitions(self) -> list[TaskDefinition]:
        return [task for task in list(self.tasks.values()) if isinstance(task, TaskDefinition)]

    def consumers(self) -> list[Consumer[Any]]:
        return [task for task in list(self.tasks.values()) if not isinstance(task, TaskDefinition)]


class UncheckedRegistry(Registry):
    """For `connect`, which does not know the app's tasks. It accepts any name and arguments."""

    def dump(self, task: str, arguments: object) -> str:
        check_name(task, "task")
        return text_with_originals(arguments)

    def runnable(self, name: str) -> bool:
        return True

"""`runner.runs`: submitting runs, finding them, and steering them."""

import builtins
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, cast

from quietwork.checks import MAX_PAGE_SIZE, check_count, check_name
from quietwork.durations import Duration, format_duration, from_ms, parse_duration
from quietwork.errors import InvalidInput, NotFound, escape_surrogates, unknown_name
from quietwork.runs import messages, pausing, transitions
from quietwork.runs.messages import message_text
from quietwork.runs.model import (
    DEFAULT_PRIORITY,
    MAX_LOG_ENTRY_LENGTH,
    STATES,
    UNFINISHED,
    LogEntry,
    Run,
    RunFilter,
    State,
    Step,
    StepKind,
)
from quietwork.runs.queue import Queue
from quietwork.runs.rows import run_of
from quietwork.runs.store import RunStore
from quietwork.runs.submission import OnDuplicate, check_labels, new_run
from quietwork.values.codec import plain_value


class Runs:
    def __init__(self, queue: Queue[RunStore]) -> None:
        self._queue = queue

    async def submit(
        self,
        task: str,
        arguments: dict[str, Any] | None = None,
        *,
        id: str | None = None,
        title: str | None = None,
        priority: int = DEFAULT_PRIORITY,
        delay: Duration | None = None,
        dedupe_key: str | None = None,
        on_duplicate: OnDuplicate = "keep",
        group: str | None = None,
        parent: str | None = None,
        labels: Mapping[str, str] | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> Run:
        """Store a run of the named task. It is durable on return."""
        queue = self._queue
        arguments = {} if arguments is None else arguments
        new = new_run(
            task,
            arguments,
            queue.registry.dump(task, arguments),
            queue.clock.now(),
            id=id,
            title=title,
            priority=priority,
            delay=delay,
            dedupe_key=dedupe_key,
            on_duplicate=on_duplicate,
            group=group,
            parent=parent,
            labels=labels,
            settings=settings,
        )
        new.version = queue.registry.version_of(task)
        return await queue.add(new)

    async def get(self, run_id: str) -> Run:
        """The run, archived or not."""
        return await self._queue.get(check_name(run_id, "id"))

    async def list(
        self,
        *,
        state: State | Sequence[State] | None = None,
        task: str | None = None,
        group: str | None = None,
        parent: str | None = None,
        schedule: str | None = None,
        labels: Mapping[str, str] | None = None,
        include_archived: bool = False,
        before: int | None = None,
        limit: int = 100,
    ) -> builtins.list[Run]:
        """One page, newest first. For the next, pass the last run's `number` as `before`."""
        several = isinstance(state, Iterable | None) and not isinstance(state, str)
        states: builtins.list[Any] = [*(state or ())] if several else [state]
        for name in states:
            if name not in STATES:
                raise InvalidInput(f"state: {unknown_name('state', str(name), STATES)}")
        wanted = RunFilter(
            states=[*dict.fromkeys(states)],
            task=_optional(task, "task"),
            group=_optional(group, "group"),
            parent=_optional(parent, "parent"),
            schedule=_optional(schedule, "schedule"),
            labels=check_labels(labels or {}),
            include_archived=include_archived,
            before=None if before is None else check_count(before, "before"),
            limit=check_count(limit, "limit", most=MAX_PAGE_SIZE),
        )
        return await self._queue.store.find(wanted)

    async def wait(self, run_id: str, timeout: Duration | None = None) -> Run:
        """The run once it has finished. After `timeout` of real time, raises `TimeoutError`."""
        return await self._queue.wait(check_name(run_id, "id"), timeout)

    def watch(self, run_id: str | None = None) -> AsyncIterator[Run]:
        """Every change to any run from now on; or one run as it is, and until it has finished."""
        return self._queue.feed.subscribe() if run_id is None else self._follow(run_id)

    async def _follow(self, run_id: str) -> AsyncIterator[Run]:
        with self._queue.following(check_name(run_id, "id")) as changes:
            run = await self.get(run_id)
            changes.skip_past(run)  # Changes up to this one came before the read.
            yield run
            while not run.finished:
                with self._queue.waiting_for(changes.latest or run) as turn:
                    if (change := await anext(changes, None)) and change.finished:
                        await turn()
                if change is None:
                    return
                if change != run:
                    yield (run := change)

    async def cancel(self, run_id: str) -> Run:
        """Cancel the run, unless it has finished. Either way, return it as it now is."""
        _, cancelled = await self._queue.store.cancel(id=check_name(run_id, "id"))
        return cancelled or await self.get(run_id)

    async def cancel_group(self, group: str) -> int:
        return (await self._queue.store.cancel(run_group=check_name(group, "group")))[0]

    async def cancel_all(self) -> int:
        return (await self._queue.store.cancel())[0]

    async def retry(self, run_id: str, *, arguments: dict[str, Any] | None = None) -> Run:
        """Queue a failed, timed out, cancelled or incompatible run, with fresh attempts.

        With `arguments`, it gives those to any run that is not running.
        """
        queue, new = self._queue, dict[str, Any]()
        queue.request_start(check_name(run_id, "id"))
        if arguments is not None:
            task = (await self.get(run_id)).task
            new = {"arguments": queue.registry.dump(task, arguments)}
            new |= {"version": queue.registry.version_of(task)}
        rule = partial(transitions.retry_run, run_id=run_id, group_limit=queue.group_limit, new=new)
        return run_of(*await queue.store.transact(rule))

    async def pause(self, run_id: str) -> Run:
        """Pause the run and its children, even across a restart. A step in progress finishes."""
        return await self._set_paused(run_id, True)

    async def resume(self, run_id: str) -> Run:
        return await self._set_paused(run_id, False)

    async def _set_paused(self, run_id: str, paused: bool) -> Run:
        tasks, run_id = self._queue.registry.paused, check_name(run_id, "id")
        rule = partial(pausing.set_paused, run_id=run_id, paused=paused, paused_tasks=tasks)
        return run_of(await self._queue.store.transact(rule))

    async def send(self, run_id: str, name: str, value: Any = None) -> Run:
        """Store a message for the run's `run.receive(name, …)`. It is durable on return."""
        run_id, name, text = check_name(run_id, "id"), check_name(name, "name"), message_text(value)
        rule = partial(messages.send, run_id=run_id, name=name, text=text)
        return run_of(await self._queue.store.transact(rule))

    async def correct(self, run_id: str, text: str) -> Literal["queued", "finished", "not_found"]:
        """Leave a correction for the run's task function to read."""
        if not isinstance(text, str) or not text.strip() or len(text) > MAX_LOG_ENTRY_LENGTH:
            raise InvalidInput(f"text: expected 1 to {MAX_LOG_ENTRY_LENGTH:,} characters")
        check_name(run_id, "id")
        row = await self._queue.store.transact(
            lambda tx: transitions.correct(tx, run_id, escape_surrogates(text))
        )
        return (
            "not_found" if row is None else "queued" if row["state"] in UNFINISHED else "finished"
        )

    async def log(
        self, run_id: str, *, offset: int = 0, limit: int = 100
    ) -> builtins.list[LogEntry]:
        """One page of the run's log, oldest first."""
        check_count(offset, "offset", least=0)
        check_count(limit, "limit", most=MAX_PAGE_SIZE)
        await self.get(run_id)
        return await self._queue.store.read_log(run_id, offset, limit)

    async def steps(self, run_id: str, *, offset: int = 0, limit: int = 100) -> builtins.list[Step]:
        """One page of the run's steps, in the order that they were stored."""
        check_count(offset, "offset", least=0)
        check_count(limit, "limit", most=MAX_PAGE_SIZE)
        await self.get(run_id)
        stored = await self._queue.store.read_steps(run_id, offset, limit)
        return [
            Step(
                position,
                from_ms(step.at),
                cast("StepKind", step.kind),
                step.name,
                plain_value(step.result),
            )
            for position, step in enumerate(stored, offset)
        ]

    async def section(self, run_id: str, name: str) -> str:
        text = await self._queue.store.read_section(
            check_name(run_id, "id"), check_name(name, "name")
        )
        if text is None:
            raise NotFound(unknown_name("section", name, (await self.get(run_id)).sections))
        return text

    async def describe_running(self, group: str) -> str:
        """The group's unfinished runs in a few lines, for an agent's prompt."""
        runs = await self.list(
            state=UNFINISHED, group=check_name(group, "group"), limit=MAX_PAGE_SIZE
        )
        if not runs:
            return "There are no unfinished background runs."
        lines = [f"Unfinished background runs ({len(runs)} of at most {self._queue.group_limit}):"]
        for run in reversed(runs):
            since = run.started_at if run.state == "running" and run.started_at else run.created_at
            age = parse_duration(max(0, int((self._queue.clock.now() - since).total_seconds())))
            line = f"- {' '.join(run.title.split())} (id {run.id}): {run.state}"
            line += f" for {format_duration(age)}"
            if progress := run.progress:
                line += f", {progress.done}" + (f" of {progress.total}" if progress.total else "")
                line += " done"
            lines.append(line)
        return "\n".join(lines)


def _optional(value: str | None, field: str) -> str | None:
    return None if value is None else check_name(value, field)

"""The options for submitting a run, and their validation."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal, TypeAlias, TypedDict

from quietwork.checks import check_count, check_name, to_json
from quietwork.durations import Duration, parse_duration
from quietwork.errors import InvalidInput, unknown_name
from quietwork.runs.model import DEFAULT_PRIORITY, NewRun, make_title, new_id

MAX_LABELS = 32

OnDuplicate: TypeAlias = Literal["keep", "replace"]


class SubmitOptions(TypedDict, total=False):
    id: str | None
    title: str | None
    priority: int
    delay: Duration | None
    dedupe_key: str | None
    on_duplicate: OnDuplicate
    group: str | None
    parent: str | None
    labels: Mapping[str, str] | None
    settings: Mapping[str, Any] | None


def new_run(
    task: str,
    arguments: dict[str, Any],
    text: str,
    now: datetime,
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
) -> NewRun:
    """`text` is the arguments as JSON."""
    if settings is not None and not isinstance(settings, Mapping):
        raise InvalidInput(f"settings: expected a JSON object, got {type(settings).__name__}")
    if on_duplicate not in ("keep", "replace"):
        raise InvalidInput(f'on_duplicate: expected "keep" or "replace", got {on_duplicate!r}')
    if on_duplicate == "replace" and dedupe_key is None:
        raise InvalidInput("on_duplicate: it needs a `dedupe_key`, to know what to replace")
    return NewRun(
        id=new_id(now) if id is None else check_name(id, "id"),
        task=task,
        title=make_title(task, arguments) if title is None else check_name(title, "title"),
        arguments=text,
        settings=to_json(dict(settings), "settings") if settings else None,
        priority=check_count(priority, "priority", least=0, most=9),
        delay=None if delay is None else parse_duration(delay, "delay") or None,
        dedupe_key=None if dedupe_key is None else check_name(dedupe_key, "dedupe_key"),
        replaces=on_duplicate == "replace",
        group=None if group is None else check_name(group, "group"),
        parent=None if parent is None else check_name(parent, "parent"),
        labels=None if labels is None else check_labels(labels),
    )


def check_option_names(options: Mapping[str, object]) -> None:
    for name in options.keys() - SubmitOptions.__annotations__.keys():
        raise InvalidInput(unknown_name("option", name, SubmitOptions.__annotations__))


def check_labels(labels: object) -> dict[str, str]:
    if not isinstance(labels, Mapping) or len(labels) > MAX_LABELS:
        raise InvalidInput(f"labels: expected a mapping of at most {MAX_LABELS} names to text")
    return {check_name(k, "labels"): check_name(v, f"labels.{k}") for k, v in labels.items()}

"""Ordinary signatures and arguments either work, or are refused at once."""

import sqlite3
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from uuid import UUID, uuid4

import pytest
from pydantic import BaseModel, Field, SecretStr

from quietwork import InvalidInput, TaskRunner


@dataclass
class Size:
    width: int
    since: datetime


class Page(BaseModel):
    name: str = Field(alias="Name")


async def result_of(runner, function, arguments):
    run = await runner.runs.wait((await runner.task(uuid4().hex)(function).submit(arguments)).id)
    assert run.state == "completed", run.error
    return run.result


async def test_any_value_that_pydantic_can_serialize_can_be_an_argument_or_result(runner):
    now, key = datetime(2026, 1, 5, tzinfo=UTC), uuid4()
    given = {
        "at": now,
        "file": Path("a.md"),
        "size": Size(3, now),
        "pages": {key: [Page(Name="A")]},
    }

    def function(run, at: datetime, file: Path, size: Size, pages: dict[UUID, list[Page]]):
        assert {"at": at, "file": file, "size": size, "pages": pages} == given
        return [size, *pages[key], key]

    assert await result_of(runner, function, given) == [
        {"width": 3, "since": "2026-01-05T00:00:00Z"},
        {"name": "A"},
        str(key),
    ]
    with pytest.raises(InvalidInput, match="secret"):
        await result_of(runner, lambda run, key: None, {"key": SecretStr("a")})


async def later(run, size: "Later"):  # noqa: F821
    return size.width


async def test_a_signature_that_validate_call_takes_works(runner):
    async def export(
        run,
        page: str,
        copies: int = 2,
        /,
        *,
        db: sqlite3.Connection,
        to: str = Field("pdf", min_length=2),
    ):
        return [page, copies, db, to]

    bound = partial(export, db="the connection")
    assert await result_of(runner, bound, {"page": "A"}) == ["A", 2, "the connection", "pdf"]
    with pytest.raises(InvalidInput, match=r"arguments\.to"):
        await result_of(runner, bound, {"page": "A", "to": ""})

    task = runner.task("later")(later)
    globals()["Later"] = Size
    run = await task.submit({"size": Size(3, datetime.now(UTC))})
    assert (await runner.runs.wait(run.id)).result == 3
    del globals()["Later"]


def test_an_unusable_function_is_refused_at_registration():
    def generates(run):
        yield

    async def streams(run):
        yield

    def connects(run, db: sqlite3.Connection): ...

    runner = TaskRunner()
    for register, function, words in [
        (runner.task("a"), generates, "generator"),
        (runner.task("a"), partial(streams), "generator"),
        (runner.task("a"), connects, r"partial\(function, db="),
        (runner.task("a"), "export", "must be a function"),
        (runner.task, connects, r'@runner\.task\("connects"\)'),
        (runner.on_events("a"), streams, "generator"),
        (runner.on_events("a"), lambda: None, "one argument: the batch"),
        (runner.on_failed, lambda run, error: None, "one argument: the run"),
        (lambda when: runner.task("a", schedule=when), "2h", r'Write Every\("2h"\)'),
    ]:
        with pytest.raises(InvalidInput, match=words):
            register(function)
    assert runner.health().tasks == ()

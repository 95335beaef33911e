"""An argument or a result comes back equal, or is refused."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import pytest
from pydantic import BaseModel, Field, SecretStr

from library.harness import history
from quietwork import Every, InvalidInput, Retry, TaskRunner, connect
from quietwork.values.codec import Codec

# A day later, the offset has changed.
BERLIN = datetime(2026, 3, 28, 12, tzinfo=ZoneInfo("Europe/Berlin"))
PARIS = BERLIN.replace(tzinfo=ZoneInfo("Europe/Paris"))


@dataclass(frozen=True)
class Saved:
    file: Path
    at: datetime = BERLIN


@dataclass(frozen=True)
class Rejected:
    file: Path
    at: datetime = BERLIN


class Meeting(BaseModel, frozen=True):
    starts: tuple[datetime, ...] = Field(alias="startsAt")


class Signed(Meeting):
    by: str


class Hidden(BaseModel):
    token: str = Field("", exclude=True)


class Patch(BaseModel):
    title: str | None = None
    text: str | None = None


class Odd(tzinfo):
    def utcoffset(self, moment):
        return moment and timedelta(hours=1)


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (datetime, BERLIN),
        (datetime, BERLIN.replace(month=10, day=25, hour=2, fold=1)),
        (list[Saved | Rejected], [Rejected(Path("a")), Saved(Path("b"), PARIS)]),
        (Meeting, Meeting(startsAt=(BERLIN, PARIS))),
        (Meeting, Signed(startsAt=(BERLIN,), by="me")),
        (dict[datetime, set[datetime]], {BERLIN: {PARIS}}),
        (str | Path, Path("a")),
        (list[Path | str], ["https://example.org//a", Path("b")]),
        (Saved | dict, {"file": "a", "more": 1}),
        (list[Path], [Path("café"), Path("caf\udce9")]),
        (Saved, Saved(Path("caf\udce9"))),
        (dict[str, Any], {"at": BERLIN, "pair": (1, 2), "keys": {1: 2}}),
    ],
)
def test_a_value_comes_back_with_its_class_and_its_time_zone(kind, value):
    text, first = Codec(kind).dump(value, "it")
    assert repr(Codec(kind).load(text, "it")) == repr(first) == repr(value)


def test_a_model_remembers_which_fields_were_set():
    assert Codec(Hidden).dump(Hidden(), "it")[1].model_fields_set == set()
    assert Codec(Patch).dump(Patch(title="x"), "it")[1].model_dump(exclude_unset=True) == {
        "title": "x"
    }


def test_what_the_annotation_asks_to_convert_is_converted():
    assert repr(Codec(list[datetime]).dump((BERLIN,), "it")[1]) == repr([BERLIN])
    assert Codec(list[str]).dump([Path("a")], "it")[1] == ["a"]
    assert Codec(dict[str, int]).dump(defaultdict(int, a=1), "it")[1] == {"a": 1}
    assert Codec(list[Saved]).dump([{"file": "a"}], "it")[1] == [Saved(Path("a"))]
    assert Codec(dict[int, set[Path]]).dump({"1": {"a"}}, "it")[1] == {1: {Path("a")}}
    assert Codec().dump([BERLIN], "it")[1] == ["2026-03-28T12:00:00+01:00"]


@pytest.mark.parametrize(
    ("kind", "value", "words"),
    [
        (list[Hidden], [Hidden(token="secret")], "at 0.token, cannot be stored"),
        (Saved, Saved(Path(), BERLIN.replace(tzinfo=Odd())), "at at, .* is not a `zoneinfo"),
        (Saved, Rejected(Path()), "a Rejected would come back as a Saved"),
        (SecretStr, SecretStr("secret"), "stars"),
    ],
)
def test_a_value_that_would_not_come_back_equal_is_refused(kind, value, words):
    with pytest.raises(InvalidInput, match=words) as caught:
        Codec(kind).dump(value, "it")
    assert "'secret'" not in str(caught.value)


async def test_arguments_and_results_keep_their_time_zone_on_every_path(new_store, clock):
    runner, seen = TaskRunner(store := new_store(), clock=clock), []

    def same(value: Saved | Rejected) -> Saved | Rejected:
        return value

    @runner.task("child")
    async def child(run, value: Saved | Rejected, plain=None) -> Saved | Rejected:
        seen.append((value, plain))
        return value

    @runner.task("task", retry=Retry(delays=[0]))
    async def task(run, value: Saved | Rejected) -> Saved | Rejected:
        value = await (await run.spawn(child, await run.step("same", same, value))).result()
        assert run.attempt > 1
        return value

    value = Rejected(Path("a"))
    arguments = {"value": value, "plain": BERLIN}
    async with connect(store) as client:
        await client.runs.submit("child", arguments)
        async with runner:
            assert repr(await (await task.enqueue(value)).result()) == repr(value)
            await runner.runs.wait((await client.runs.submit("child", arguments)).id)
            await runner.schedules.create("child", Every("1h"), arguments, max_runs=1)
            await clock.advance("1h")
            (run,) = await history(runner, task="task")
    assert run.result == run.arguments["value"] == {"file": "a", "at": BERLIN.isoformat()}
    assert [repr(value) for value, _ in seen] == [repr(value)] * 4
    assert {plain for _, plain in seen} == {None, BERLIN.isoformat()}


async def test_long_arguments_and_a_large_step_are_stored_whole(open_runner, clock):
    runner = open_runner()

    @runner.task("task")
    async def task(run, text: str):
        large = await run.step("large", lambda: "x" * 15_000_000)
        await run.defer("1h")
        return text[-3:], len(large)

    latest = task.using(dedupe_key="key", on_duplicate="replace", delay="1m")
    async with runner:
        handle = await latest.enqueue("a" * 5000)
        for text in ("short", "c" * 5000):
            await latest.enqueue(text)
            assert (await runner.runs.get(handle.id)).arguments == {"text": text}
        changes = runner.runs.watch()
        await clock.advance("1m")
    assert {run.arguments["text"] async for run in changes} == {"c" * 5000}
    async with runner:
        await clock.advance("1h")
        assert await handle.result() == ["ccc", 15_000_000]
        assert (await history(runner))[0].arguments == {"text": "c" * 5000}

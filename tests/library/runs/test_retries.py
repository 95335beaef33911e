import errno
import socket
from email.message import Message
from itertools import pairwise
from types import SimpleNamespace
from urllib.error import HTTPError, URLError

import pytest

from library.harness import MINUTE, START, history, nap
from quietwork import InvalidInput, Retry, RetryAfter, TransientError
from quietwork.retry import DEFAULT_RETRY, delay_after
from quietwork.transient_errors import is_transient
from quietwork.values.exceptions import exception_data, exception_from


class ConnectError(Exception):
    """As HTTP clients have one: it derives from no built-in connection error."""


def caused_by(cause):
    (error := RuntimeError("wrapped")).__cause__ = cause
    return error


def http_error(status, **headers):
    return HTTPError("http://example.org", status, "no", headers, None)


class StatusError(Exception):
    def __init__(self, status, **headers):
        self.response = SimpleNamespace(status_code=status, headers=headers)


@pytest.mark.parametrize(
    "error",
    [
        *(TransientError(), ConnectionResetError(), TimeoutError(), ConnectError()),
        *(URLError(ConnectionRefusedError()), URLError(socket.gaierror(-2, "unknown"))),
        *(OSError(errno.ENETUNREACH, "no"), http_error(503), StatusError(429)),
        ExceptionGroup("", [TransientError(), caused_by(caused_by(TimeoutError()))]),
    ],
    ids=repr,
)
def test_connection_errors_timeouts_and_overload_statuses_are_transient(error):
    assert is_transient(error)


@pytest.mark.parametrize(
    "error",
    [
        *map(ValueError, ["row 503 is bad", "password reset", "timed out", "rate limit"]),
        *(
            http_error(404),
            StatusError(500),
            URLError("unknown url type"),
            FileNotFoundError(2, ""),
        ),
        ExceptionGroup("", [TransientError(), ValueError()]),
    ],
    ids=repr,
)
def test_other_errors_are_not_transient_whatever_their_message(error):
    assert not is_transient(error)


@pytest.mark.parametrize(
    ("error", "seconds"),
    [
        (RetryAfter("slow down", "2m"), 120),
        (caused_by(http_error(429, **{"Retry-After": "30"})), 30),
        (StatusError(503, **{"retry-after": "Mon, 05 Jan 2026 09:00:00 GMT"}), 3600),
        (StatusError(503, **{"Retry-After": "soon"}), pytest.approx(1, rel=0.11)),
    ],
)
def test_retry_after_sets_the_delay(error, seconds):
    assert delay_after(DEFAULT_RETRY, 1, error, START).total_seconds() == seconds


def test_the_header_survives_the_trip_from_a_worker():
    (headers := Message())["Retry-After"] = "30"
    error = exception_from(
        exception_data(HTTPError("http://example.org", 429, "no", headers, None))
    )
    assert delay_after(DEFAULT_RETRY, 1, error, START).total_seconds() == 30


async def fail_as_told(run, message: str):
    raise (TransientError if message == "busy" else ValueError)(message)


async def finish(runner, clock, message="no", **options):
    run = await runner.task("task", **options)(fail_as_told).submit({"message": message})
    await clock.advance("1d")
    return await runner.runs.get(run.id)


def waits(run):
    return [(later.at - first.at).total_seconds() for first, later in pairwise(run.failures)]


@pytest.mark.parametrize(
    ("retry", "message", "attempts"),
    [
        (None, "busy", 3),
        (None, "no", 1),
        (Retry(), "no", 3),
        (Retry(1), "busy", 1),
        (Retry(4, on=ValueError), "no", 4),
        (Retry(on=[KeyError, OSError]), "busy", 1),
        (Retry(on=lambda error: str(error) == "again"), "again", 3),
        (Retry(on=lambda error: 1 / 0), "no", 1),
    ],
)
async def test_a_run_gets_the_attempts_that_its_policy_allows(
    runner, clock, retry, message, attempts
):
    run = await finish(runner, clock, message, retry=retry)
    error = f"ExecutionFailed: {'TransientError' if message == 'busy' else 'ValueError'}: {message}"
    assert (run.state, run.attempts, run.error) == ("failed", attempts, error)
    assert [(f.attempt, f.error) for f in run.failures] == [(n + 1, error) for n in range(attempts)]


async def test_the_wait_doubles_from_a_second_to_five_minutes(runner, clock):
    run = await finish(runner, clock, retry=Retry(12))
    assert waits(run) == pytest.approx([1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300], rel=0.101)


async def test_given_delays_are_kept_exactly_and_the_last_repeats(runner, clock):
    run = await finish(runner, clock, retry=Retry(4, delays=["5s", "1m"]))
    assert waits(run) == [5, 60, 60]


async def test_a_dead_letter_is_retried_with_fresh_attempts(runner, clock):
    dead = await finish(runner, clock, "busy")
    assert await history(runner, state="failed") == [dead]
    runner.remove("task")
    runner.task("task")(lambda run, message: run.attempt)
    await runner.runs.retry(dead.id)
    run = await runner.runs.wait(dead.id)
    assert (run.state, run.result, run.error, len(run.failures)) == ("completed", 1, None, 3)
    with pytest.raises(InvalidInput, match="is completed"):
        await runner.runs.retry(run.id)


async def test_retrying_returns_the_unfinished_run_with_the_same_dedupe_key(runner):
    task = runner.task("task")(nap)
    first = await runner.runs.cancel((await task.submit(dedupe_key="k")).id)
    second = await task.submit(dedupe_key="k")
    answer = await runner.runs.retry(first.id)
    assert (answer.id, answer.duplicate) == (second.id, True)


@pytest.mark.parametrize(
    ("field", "value"), [("attempts", 0), ("on", int), ("on", "x"), ("delays", "1s")]
)
def test_a_bad_policy_is_refused_by_field(field, value):
    with pytest.raises(InvalidInput, match=f"^{field}: "):
        Retry(**{field: value})


async def test_a_run_times_out_after_an_hour_of_awake_time_and_is_not_retried(runner, clock):
    run = await runner.task("task", retry=Retry())(nap).submit({"seconds": 10**6})
    await clock.advance("59m")
    await clock.suspend("2d")
    assert (await runner.runs.get(run.id)).state == "running"
    await clock.advance("1d")
    run = await runner.runs.get(run.id)
    assert (run.state, run.cause, run.attempts) == ("timed_out", "lifetime", 1)
    assert (run.error, run.runtime) == ("TaskTimeout: still running after 1h", 60 * MINUTE)


@pytest.mark.parametrize("sign", ["log", "progress", "correction", None])
async def test_the_idle_timeout_counts_from_the_last_activity(runner, clock, sign):
    @runner.task("task", idle_timeout="5m")
    async def task(run):
        await run.sleep("4m")
        if sign in ("log", "progress"):
            getattr(run, sign)(1)
        await run.sleep("1d")

    run = await task.submit()
    await clock.advance("4m")
    if sign == "correction":
        await runner.runs.correct(run.id, "go on")
    await clock.advance("1h")
    run = await runner.runs.get(run.id)
    assert (run.state, run.cause) == ("timed_out", "idle")
    assert run.error == "TaskTimeout: no activity for 5m"
    assert run.ended_at == START + (9 if sign else 5) * MINUTE


async def test_a_timeout_of_never_is_no_limit(runner, clock):
    run = await runner.task("task", timeout="never")(nap).submit({"seconds": 86_400})
    await clock.advance("1d")
    assert (await runner.runs.get(run.id)).state == "completed"

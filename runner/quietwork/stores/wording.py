"""What every store says when it refuses a call, or finds that a run was cut off."""

from quietwork.errors import InvalidInput, LimitReached, NotFound
from quietwork.runs.store import FATAL_CRASHES, MOST_CORRECTIONS, MOST_QUEUED
from quietwork.schedules.store import MOST_SCHEDULES

CRASHED = "ExecutionFailed: the process ended during this attempt"
CRASHED_FOR_GOOD = f"ExecutionFailed: the process ended {FATAL_CRASHES} times while this ran"

_REFUSALS = {
    "no_parent": (InvalidInput, 'parent: no run "{}".'),
    "no_run": (NotFound, 'no run "{}".'),
    "other_task": (InvalidInput, 'id: "{}" belongs to a run of "{}"'),
    "not_retriable": (
        InvalidInput,
        'the run "{}" is {}. Only one that failed, timed out or was cancelled can be retried.',
    ),
    "queue_full": (LimitReached, f"the limit of {MOST_QUEUED:,} queued runs is reached"),
    "group_full": (
        LimitReached,
        'group: the limit of {} live runs is reached in "{}".'
        " Wait for one to finish, or cancel one.",
    ),
    "corrections": (LimitReached, f"a run takes at most {MOST_CORRECTIONS:,} corrections"),
    "schedules": (LimitReached, f"the limit of {MOST_SCHEDULES:,} schedules is reached"),
}


def refusal(code: str, *details: object) -> Exception:
    kind, words = _REFUSALS[code]
    return kind(words.format(*details))

"""Chooses which queued runs start next: by priority, within concurrency and rate limits."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from quietwork.runs.rate_limits import Rate
from quietwork.runs.transitions import FATAL_CRASHES


@dataclass(slots=True, kw_only=True)
class Capacity:
    """How many runs the executor could start now, and of which tasks."""

    free: int
    exempt: Collection[str] = ()
    """The lanes that only their own limit applies to. `free` includes what they have free."""
    shared: int | None = None
    """How much of `free` the other lanes share, if it is not all of it."""
    lanes: Mapping[str, str]
    """The lane of each task that may start. Tasks of one lane share a limit."""
    free_in_lane: Mapping[str, int]
    """Only lanes with a limit are here."""
    limits: Mapping[str, int] = field(default_factory=dict)
    """The full limit of each of those lanes, for a store that enforces it across runners."""
    rates: Mapping[str, Rate] = field(default_factory=dict)
    empty: bool
    """Nothing is running."""
    recovering: bool
    """A run that has crashed before is running."""
    only: Collection[str] | None = None
    """If given, the ids of the only runs that may start."""
    yields_before: int | None = None
    """If given, those are awaited runs of `awaited_tasks`. Any more urgent than this go first."""
    awaited_tasks: Collection[str] = ()


class Queued(NamedTuple):
    """A queued run. These sort in the order in which they should start."""

    priority: int
    number: int
    task: str
    crashes: int


def must_run_alone(crashes: int) -> bool:
    """One more crash would fail the run, so it must be clear that the crash was this run's."""
    return crashes >= FATAL_CRASHES - 1


def admit(
    ready: Iterable[Queued], capacity: Capacity, now: int, starts: Mapping[str, Sequence[int]]
) -> tuple[list[int], dict[str, int]]:
    """The numbers of the runs to start, and until when that leaves each rate limit used up.

    `starts` has, for each task with a rate, the times of the starts in `Rate.window`.
    """
    chosen: list[int] = []
    free_in_lane, recovering = dict(capacity.free_in_lane), capacity.recovering
    allowed = {
        task: rate.allows(starts[task], capacity.free, now) for task, rate in capacity.rates.items()
    }
    shared = capacity.free if capacity.shared is None else capacity.shared
    for run in sorted(ready):
        if len(chosen) >= capacity.free:
            break
        lane = capacity.lanes.get(run.task)
        if lane is None or free_in_lane.get(lane, 1) <= 0 or (run.crashes and recovering):
            continue
        if allowed.get(run.task, 1) <= 0 or (shared <= 0 and lane not in capacity.exempt):
            continue
        is_awaited = capacity.yields_before is None or run.task in capacity.awaited_tasks
        if not (is_awaited or run.priority < (capacity.yields_before or 0)):
            continue
        # No later run may start before it either, or a busy runner would never be empty.
        if (alone := must_run_alone(run.crashes)) and (chosen or not capacity.empty):
            break
        recovering = recovering or run.crashes > 0
        if lane in free_in_lane:
            free_in_lane[lane] -= 1
        if run.task in allowed:
            allowed[run.task] -= 1
        shared -= lane not in capacity.exempt
        chosen.append(run.number)
        if alone:
            break
    spent = {
        task: until
        for task, rate in capacity.rates.items()
        if allowed[task] <= 0 and (until := rate.reopens(starts[task], capacity.free, now))
    }
    return chosen, spent

"""Which queued runs may start."""

from collections.abc import Iterable
from typing import NamedTuple

from quietwork.runs.store import FATAL_CRASHES, Room


class Queued(NamedTuple):
    """Sorts in the order of service."""

    priority: int
    number: int
    task: str
    crashes: int


def needs_solitude(crashes: int) -> bool:
    """One more crash would fail the run, so there must be no doubt about whose crash it is."""
    return crashes >= FATAL_CRASHES - 1


def admit(ready: Iterable[Queued], room: Room) -> list[int]:
    """The numbers of the runs to start."""
    chosen: list[int] = []
    free_in_lane, recovering = dict(room.free_in_lane), room.recovering
    for run in sorted(ready):
        if len(chosen) >= room.free:
            break
        lane = room.lanes.get(run.task)
        if lane is None or free_in_lane.get(lane, 1) <= 0 or (run.crashes and recovering):
            continue
        if needs_solitude(run.crashes):
            # Nothing may overtake it either, or a busy runner would never fall empty.
            return [run.number] if room.empty and not chosen else chosen
        recovering = recovering or run.crashes > 0
        if lane in free_in_lane:
            free_in_lane[lane] -= 1
        chosen.append(run.number)
    return chosen

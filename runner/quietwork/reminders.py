"""Reminders: stored markers for callbacks that are still due, so that they survive a restart.

A reminder is just a name. It is added before a hook or a rescan is due, and cleared afterwards.
"""

from collections.abc import Collection
from typing import Protocol


class Reminders(Protocol):
    """The part of a store's interface that keeps reminders."""

    pending_reminders: set[str]
    """The reminders that an earlier launch on this machine did not clear."""

    async def add_reminder(self, name: str) -> None: ...

    async def clear_reminders(self, names: Collection[str]) -> None: ...


def hooks_reminder(run_id: str) -> str:
    """Name the reminder that a run has finished and its hooks have not all been called."""
    return f"hooks:{run_id}"


def rescan_reminder(task: str) -> str:
    """Name the reminder that an event task may have lost events and must rescan."""
    return f"events:{task}"

"""Calls that the app is owed, noted in the store so that a crash or a quit does not lose them."""

from collections.abc import Collection
from typing import Protocol


class Reminders(Protocol):
    """The part of a store that keeps them. Each is a name."""

    pending_reminders: set[str]
    """Those that an earlier launch on this machine did not clear."""

    async def add_reminder(self, name: str) -> None: ...

    async def clear_reminders(self, names: Collection[str]) -> None: ...


def hooks_reminder(run_id: str) -> str:
    """The run has finished, and some hook has yet to hear of it."""
    return f"hooks:{run_id}"


def rescan_reminder(task: str) -> str:
    """The event task may have lost events, and is to rescan."""
    return f"events:{task}"

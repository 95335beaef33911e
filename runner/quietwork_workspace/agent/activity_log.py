"""Writes the agent's own entries, such as outcomes and refusals, to the event log."""

import sqlite3
from datetime import datetime

from quietwork_workspace.notes.index import event_log
from quietwork_workspace.notes.index.event_log import AUTONOMOUS, Event


def append(db: sqlite3.Connection, now: datetime, category: str, kind: str, message: str) -> None:
    event = Event(at=now, kind=kind, event_source=AUTONOMOUS, source_ref=category, message=message)
    event_log.append(db, event)

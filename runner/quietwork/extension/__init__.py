"""All that Quietwork's server and notes runtime may use of the library besides its public names.

`Extension` has the extension points of a runner, and `ExternalAttempt` those of one attempt. The
other names are building blocks that keep no state of a runner's: durations, error messages, calls
on threads, and a SQLite file with a writer thread. None of this is public: it changes freely.
"""

from typing import TYPE_CHECKING

from quietwork.lazy_exports import lazy_exports

if TYPE_CHECKING:
    from quietwork.cadences import in_zone, parse_cadence
    from quietwork.calling.calls import Call, current_call, run_in_thread
    from quietwork.calling.portal import Portal, enter_on_thread, run_loop
    from quietwork.calling.timeouts import Timeouts
    from quietwork.calling.waker import Waker
    from quietwork.checks import MAX_PAGE_SIZE, check_count, check_name
    from quietwork.clock import EPSILON, Clock, Timer
    from quietwork.connecting.direct_client import Client
    from quietwork.durations import (
        format_duration,
        from_ms,
        parse_duration,
        parse_instant,
        parse_positive,
        to_ms,
    )
    from quietwork.errors import (
        NotStorable,
        describe_failure,
        escape_surrogates,
        pluralize,
        unknown_name,
    )
    from quietwork.extension.attempt import (
        ExternalAttempt,
        describe_child,
        describe_receive,
        step_result_text,
    )
    from quietwork.extension.runner import Extension
    from quietwork.health import HealthMonitor
    from quietwork.retry import delay_after
    from quietwork.runs.api import Runs
    from quietwork.runs.model import UNFINISHED, make_title
    from quietwork.runs.replay.messages import JournalPort, Reply, Request
    from quietwork.runs.submission import SubmitOptions
    from quietwork.schedules.api import ScheduleChanges, Schedules
    from quietwork.schedules.slots import upcoming_slots
    from quietwork.stores import is_shared
    from quietwork.stores.base import Worker
    from quietwork.stores.database.backup import backup_time
    from quietwork.stores.database.bulk import bulk_execute
    from quietwork.stores.database.file import (
        BackupTables,
        Damaged,
        Schema,
        move_aside,
        shrink,
        sql_script,
        sync_to_disk,
    )
    from quietwork.stores.database.file_lock import ExclusiveLock
    from quietwork.stores.database.owner_lock import OwnerLock
    from quietwork.stores.database.repair import is_damaged, repair_file
    from quietwork.stores.database.writer import Database
    from quietwork.stores.sqlite.schema import RUNS_SCHEMA
    from quietwork.subscriptions import post
    from quietwork.version import VERSION
    from quietwork.why import waits_for
else:
    __getattr__ = lazy_exports(
        globals(),
        *("version", "errors", "durations", "checks", "cadences", "clock", "calling.calls"),
        *("calling.waker", "calling.portal", "calling.timeouts", "runs.model", "retry"),
        "stores.database",
        *("stores.database.writer", "stores.database.file", "stores.database.repair", "stores"),
        *("stores.sqlite.store", "runs.submission", "runs.api", "schedules.api", "why"),
        *("schedules.slots", "extension.attempt", "extension.runner", "connecting.direct_client"),
    )

__all__ = [
    "EPSILON",
    "MAX_PAGE_SIZE",
    "RUNS_SCHEMA",
    "UNFINISHED",
    "VERSION",
    "BackupTables",
    "Call",
    "Client",
    "Clock",
    "Damaged",
    "Database",
    "ExclusiveLock",
    "Extension",
    "ExternalAttempt",
    "HealthMonitor",
    "JournalPort",
    "NotStorable",
    "OwnerLock",
    "Portal",
    "Reply",
    "Request",
    "Runs",
    "ScheduleChanges",
    "Schedules",
    "Schema",
    "SubmitOptions",
    "Timeouts",
    "Timer",
    "Waker",
    "Worker",
    "backup_time",
    "bulk_execute",
    "check_count",
    "check_name",
    "current_call",
    "delay_after",
    "describe_child",
    "describe_failure",
    "describe_receive",
    "enter_on_thread",
    "escape_surrogates",
    "format_duration",
    "from_ms",
    "in_zone",
    "is_damaged",
    "is_shared",
    "make_title",
    "move_aside",
    "parse_cadence",
    "parse_duration",
    "parse_instant",
    "parse_positive",
    "pluralize",
    "post",
    "repair_file",
    "run_in_thread",
    "run_loop",
    "shrink",
    "sql_script",
    "step_result_text",
    "sync_to_disk",
    "to_ms",
    "unknown_name",
    "upcoming_slots",
    "waits_for",
]

"""The format of `runs.db`. Instants are Unix milliseconds, and structured values are JSON."""

from quietwork.stores.database import BackupTables, Schema
from quietwork.stores.database.file import sql_script

UNFINISHED = "state IN ('queued', 'running', 'waiting')"
NOT_FOLLOWING = "cause IS NOT 'follows'"
NOT_HELD = f"{NOT_FOLLOWING} AND cause IS NOT 'incompatible' AND paused IS NULL"
BLOCKED = "(state = 'waiting' OR paused IS NOT NULL OR cause = 'incompatible')"
SWITCH = "switch:"
"""The prefix, in the table `switches`, of the names that `Store.set_switch` is given."""
REMINDER = "reminder:"
"""The prefix of the rows in `switches` that are reminders."""

_FORMAT_1 = """
CREATE TABLE runs (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    task TEXT NOT NULL,
    title TEXT NOT NULL,
    state TEXT NOT NULL,
    reason TEXT NOT NULL,
    cause TEXT,
    attempts INTEGER NOT NULL DEFAULT 0,
    crashes INTEGER NOT NULL DEFAULT 0,
    claims INTEGER NOT NULL DEFAULT 0,
    priority INTEGER NOT NULL,
    run_group TEXT,
    parent TEXT,
    dedupe_key TEXT,
    schedule TEXT,
    ordinal INTEGER,  -- among the runs of its schedule
    slot INTEGER,
    missed INTEGER NOT NULL,
    created INTEGER NOT NULL,
    due INTEGER,  -- only while it is queued and must not start yet
    delay INTEGER,  -- the wait that `due` stands for, should the clock be set back
    started INTEGER,
    ended INTEGER,
    runtime INTEGER NOT NULL DEFAULT 0,
    messages INTEGER NOT NULL DEFAULT 0,
    tool_calls INTEGER NOT NULL DEFAULT 0,
    tokens INTEGER NOT NULL DEFAULT 0,
    log_length INTEGER NOT NULL DEFAULT 0,
    corrected INTEGER NOT NULL DEFAULT 0,
    archived INTEGER NOT NULL DEFAULT 0,
    progress TEXT,
    labels TEXT,
    sections TEXT,
    error TEXT,
    failures TEXT,
    arguments TEXT NOT NULL,
    settings TEXT,
    result TEXT
);
CREATE UNIQUE INDEX one_live_run_per_key ON runs (task, dedupe_key)
    WHERE dedupe_key IS NOT NULL AND state IN ('queued', 'running', 'waiting');
CREATE INDEX ready ON runs (task, priority)
    WHERE state = 'queued' AND due IS NULL AND crashes = 0;
CREATE INDEX recovered ON runs (priority) WHERE state = 'queued' AND due IS NULL AND crashes > 0;
CREATE INDEX delayed ON runs (due) WHERE due IS NOT NULL;
CREATE INDEX by_state ON runs (state, archived);
CREATE INDEX by_task ON runs (task, state, archived);
CREATE INDEX by_group ON runs (run_group, state, archived) WHERE run_group IS NOT NULL;
CREATE INDEX by_parent ON runs (parent, state, archived) WHERE parent IS NOT NULL;
CREATE INDEX by_schedule ON runs (schedule, state, archived) WHERE schedule IS NOT NULL;
CREATE UNIQUE INDEX by_ordinal ON runs (schedule, ordinal) WHERE schedule IS NOT NULL;
CREATE INDEX by_age ON runs (archived, ended) WHERE ended IS NOT NULL;

CREATE TABLE labels (
    run INTEGER NOT NULL REFERENCES runs ON DELETE CASCADE,
    name TEXT NOT NULL,
    value TEXT NOT NULL,
    state TEXT NOT NULL,  -- the run's, as is `archived`, so that one index answers a listing
    archived INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (run, name)
) WITHOUT ROWID;
CREATE INDEX by_label ON labels (name, value, state, archived, run);
CREATE TRIGGER labels_follow AFTER UPDATE OF state, archived ON runs WHEN new.labels IS NOT NULL
BEGIN
    UPDATE labels SET state = new.state, archived = new.archived WHERE run = new.number;
END;

CREATE TABLE log_entries (
    run INTEGER NOT NULL REFERENCES runs ON DELETE CASCADE,
    position INTEGER NOT NULL,
    at INTEGER NOT NULL,
    text TEXT NOT NULL,
    PRIMARY KEY (run, position)
) WITHOUT ROWID;

CREATE TABLE sections (
    run INTEGER NOT NULL REFERENCES runs ON DELETE CASCADE,
    name TEXT NOT NULL,
    text TEXT NOT NULL,
    PRIMARY KEY (run, name)
);

CREATE TABLE corrections (
    run INTEGER NOT NULL REFERENCES runs ON DELETE CASCADE,
    position INTEGER NOT NULL,
    text TEXT NOT NULL,
    PRIMARY KEY (run, position)
);

CREATE TABLE schedules (
    id TEXT PRIMARY KEY,
    task TEXT NOT NULL,
    title TEXT NOT NULL,
    cadence TEXT NOT NULL,
    catch_up INTEGER NOT NULL,
    max_runs INTEGER,
    declared INTEGER NOT NULL,
    paused INTEGER NOT NULL,
    created INTEGER NOT NULL,
    last_slot INTEGER,
    next_slot INTEGER,
    run_count INTEGER NOT NULL,
    arguments TEXT NOT NULL
) WITHOUT ROWID;

CREATE TABLE switches (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID;
"""

_FORMAT_2 = """
ALTER TABLE runs ADD COLUMN steps INTEGER;
ALTER TABLE runs ADD COLUMN children INTEGER;
ALTER TABLE runs ADD COLUMN spawned INTEGER;  -- by its `parent`
ALTER TABLE runs ADD COLUMN forgiven INTEGER;  -- earlier `crashes`, after which it got further
ALTER TABLE runs ADD COLUMN follower TEXT;  -- the run that is to have its dedupe key next
ALTER TABLE runs ADD COLUMN awaiting TEXT;

DROP INDEX one_live_run_per_key;
CREATE UNIQUE INDEX one_live_run_per_key ON runs (task, dedupe_key)
    WHERE dedupe_key IS NOT NULL AND state IN ('queued', 'running', 'waiting')
    AND cause IS NOT 'follows';
DROP INDEX ready;
CREATE INDEX ready ON runs (task, priority)
    WHERE state = 'queued' AND due IS NULL AND crashes = 0 AND cause IS NOT 'follows';
DROP INDEX recovered;
CREATE INDEX recovered ON runs (task, priority)
    WHERE state = 'queued' AND due IS NULL AND crashes > 0;

CREATE TABLE steps (
    run INTEGER NOT NULL REFERENCES runs ON DELETE CASCADE,
    position INTEGER NOT NULL,
    key TEXT NOT NULL,
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    result TEXT NOT NULL,
    at INTEGER NOT NULL,
    digest TEXT,
    PRIMARY KEY (run, position)
) WITHOUT ROWID;

CREATE TABLE starts (  -- the latest of each task with a rate limit
    task TEXT NOT NULL,
    serial INTEGER NOT NULL,
    at INTEGER NOT NULL,
    PRIMARY KEY (task, serial)
) WITHOUT ROWID;
"""

_FORMAT_3 = """
ALTER TABLE runs ADD COLUMN events INTEGER;
ALTER TABLE runs ADD COLUMN handled INTEGER;  -- it failed, and its `parent` recovered from that
ALTER TABLE runs ADD COLUMN excused INTEGER;  -- earlier `attempts`, after which it got further
ALTER TABLE steps ADD COLUMN sequence INTEGER;
ALTER TABLE steps ADD COLUMN detail TEXT;

CREATE TABLE replay_events (  -- has the columns of `steps`
    run INTEGER NOT NULL REFERENCES runs ON DELETE CASCADE,
    position INTEGER NOT NULL,
    key TEXT NOT NULL,
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    result TEXT NOT NULL,
    at INTEGER NOT NULL,
    digest TEXT,
    sequence INTEGER,
    detail TEXT,
    PRIMARY KEY (run, position)
) WITHOUT ROWID;

CREATE TABLE long_arguments (  -- of the runs whose `arguments` are 'null'
    run INTEGER PRIMARY KEY REFERENCES runs ON DELETE CASCADE,
    text TEXT NOT NULL
);
"""

_FORMAT_4 = """
ALTER TABLE runs ADD COLUMN version INTEGER;  -- of its task, if not 1
ALTER TABLE runs ADD COLUMN paused INTEGER;  -- 1 if it was paused itself, 2 if with its parent
ALTER TABLE runs ADD COLUMN sent INTEGER;  -- how many `messages` it has
ALTER TABLE runs ADD COLUMN received INTEGER;  -- how many of those it has taken
ALTER TABLE runs ADD COLUMN expects TEXT;  -- the names and schemas of the messages it waits for
ALTER TABLE runs ADD COLUMN background INTEGER;  -- 1 if an attempt ran in a background launch
ALTER TABLE schedules ADD COLUMN version INTEGER NOT NULL DEFAULT 1;

DROP INDEX ready;
CREATE INDEX ready ON runs (task, priority)
    WHERE state = 'queued' AND due IS NULL AND crashes = 0
    AND cause IS NOT 'follows' AND cause IS NOT 'incompatible' AND paused IS NULL;
CREATE INDEX blocked ON runs (task, state, paused, cause)
    WHERE (state = 'waiting' OR paused IS NOT NULL OR cause = 'incompatible');

CREATE TABLE messages (  -- has the columns of `steps`
    run INTEGER NOT NULL REFERENCES runs ON DELETE CASCADE,
    position INTEGER NOT NULL,
    key TEXT NOT NULL,
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    result TEXT NOT NULL,
    at INTEGER NOT NULL,
    digest TEXT,
    sequence INTEGER,
    detail TEXT,
    PRIMARY KEY (run, position)
);
"""

# The backup has unfinished runs and all their children. This uses only columns of format 1.
_NEEDED = f"({UNFINISHED} OR parent IN (SELECT id FROM runs WHERE {UNFINISHED}))"
_OF_NEEDED = f"run IN (SELECT number FROM runs WHERE {_NEEDED})"
_PARTS = dict.fromkeys(("labels", "log_entries", "sections", "corrections", "steps"), _OF_NEEDED)
_PARTS |= dict.fromkeys(("replay_events", "long_arguments", "messages"), _OF_NEEDED)

RUNS_SCHEMA = Schema(
    "runs",
    application_id=0x5157_5255,
    migrations=[*map(sql_script, (_FORMAT_1, _FORMAT_2, _FORMAT_3, _FORMAT_4))],
    backup_tables=[
        BackupTables(
            "unfinished runs",
            {"runs": _NEEDED, **_PARTS},
            other_rows="the records of finished runs",
        ),
        BackupTables("schedules", {"schedules": "1"}),
        BackupTables("pauses", {"switches": "1"}),
        BackupTables("", {"starts": "1"}),
    ],
    json_columns={
        "runs": "progress labels sections failures arguments settings result",
        "schedules": "cadence arguments",
        "steps": "result",
        "replay_events": "result",
        "messages": "result",
        "long_arguments": "text",
    },
)

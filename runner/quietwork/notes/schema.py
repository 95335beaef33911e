"""The format of `workspace.db`. Instants are Unix milliseconds."""

from quietwork.database import Schema

_FORMAT_1 = """
CREATE TABLE facts (name TEXT PRIMARY KEY, value NOT NULL) WITHOUT ROWID;

CREATE TABLE files (
    id INTEGER PRIMARY KEY AUTOINCREMENT,  -- kept through a rename, and never used again
    path TEXT NOT NULL UNIQUE,
    kind TEXT NOT NULL,
    stamp TEXT NOT NULL,
    hash TEXT NOT NULL,
    outdated INTEGER NOT NULL DEFAULT 0,  -- it was parsed under other rules
    title TEXT NOT NULL,
    role TEXT NOT NULL,
    body_start INTEGER NOT NULL,
    problem_kind TEXT,
    problem TEXT,
    problem_line INTEGER,
    aliases TEXT NOT NULL,  -- JSON
    fields TEXT NOT NULL,  -- JSON
    anchors TEXT  -- one a line; NULL where fragments are not checked
);

CREATE TABLE texts (
    file INTEGER PRIMARY KEY REFERENCES files ON DELETE CASCADE,
    text TEXT NOT NULL
);

CREATE TABLE names (
    key TEXT NOT NULL,
    name TEXT NOT NULL,
    rank INTEGER NOT NULL,
    file INTEGER NOT NULL REFERENCES files ON DELETE CASCADE
);
CREATE INDEX names_by_key ON names (key);
CREATE INDEX names_by_file ON names (file);

CREATE TABLE links (
    id INTEGER PRIMARY KEY,
    source INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
    style TEXT NOT NULL,
    target TEXT NOT NULL,
    fragment TEXT NOT NULL,
    soft INTEGER NOT NULL,
    line INTEGER NOT NULL,
    start INTEGER NOT NULL,
    end INTEGER NOT NULL,
    field TEXT NOT NULL,
    key TEXT,  -- NULL where no other file can affect it
    status TEXT,  -- ok, broken_link or broken_anchor; NULL until it is resolved again
    reaches INTEGER
);
CREATE INDEX links_by_source ON links (source);
CREATE INDEX resolved_links ON links (key) WHERE status IS NOT NULL;
CREATE INDEX unresolved_links ON links (key) WHERE status IS NULL;
CREATE INDEX links_by_target ON links (reaches, source) WHERE reaches IS NOT NULL;

CREATE TABLE renames (
    old_path TEXT PRIMARY KEY,
    key TEXT NOT NULL,
    file INTEGER NOT NULL REFERENCES files ON DELETE CASCADE
);
CREATE INDEX renames_by_key ON renames (key);
CREATE INDEX renames_by_file ON renames (file);

CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    at INTEGER NOT NULL,
    kind TEXT NOT NULL,
    page TEXT,
    event_source TEXT NOT NULL,
    source_ref TEXT,
    origin TEXT,
    message TEXT NOT NULL,
    count INTEGER NOT NULL DEFAULT 1,  -- of the entries that a summary stands for
    before TEXT,
    after TEXT
);
CREATE INDEX events_by_page ON events (page);
CREATE INDEX events_by_time ON events (at);
CREATE INDEX events_by_source ON events (event_source);
CREATE INDEX events_by_ref ON events (source_ref) WHERE source_ref IS NOT NULL;

CREATE TABLE findings (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    category TEXT NOT NULL,
    kind TEXT NOT NULL,
    page TEXT NOT NULL,  -- empty for one about the whole workspace
    line INTEGER NOT NULL,
    target TEXT NOT NULL,
    message TEXT NOT NULL,
    detail TEXT NOT NULL,
    found INTEGER NOT NULL,
    dismissed INTEGER NOT NULL DEFAULT 0,
    UNIQUE (page, line, kind, target, message, category)
);

CREATE TABLE categories (
    name TEXT PRIMARY KEY,
    last_outcome TEXT,
    done_mark TEXT  -- what it had read, as of its last whole traversal
);
"""

SCHEMA = Schema("workspace", application_id=0x5157_5753, migrations=[_FORMAT_1])

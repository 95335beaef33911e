"""The schema of `workspace.db`, its migrations, and which tables are backed up.

Instants are Unix milliseconds. Some stored names differ from the names in the code: `facts` belongs
to `key_values`, `sittings` to `edit_sessions` (`ripe` means ready), `echoes` to `affected_pages`,
`deletions` to `deleted_pages`, and `unworded` is the backlog of `full_text`. A `held` candidate is
hidden, and a `need` is the key of a `Permission`.

A table is SQL if it needs something that sqlite-utils cannot declare (AUTOINCREMENT, UNIQUE,
WITHOUT ROWID, a partial index), or has a cascading foreign key, which is shorter in SQL.
"""

import re
import sqlite3

from quietwork.extension import BackupTables, Schema, sql_script
from quietwork_workspace.notes.finding_subjects import subject_of
from quietwork_workspace.process.sqlite_tables import table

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
    key TEXT,  -- set as it is resolved; NULL where no other file can affect it
    status TEXT,  -- ok, broken_link or broken_anchor; NULL until it is resolved again
    reaches INTEGER
);
CREATE INDEX links_by_source ON links (source);
CREATE INDEX resolved_links ON links (key) WHERE status IS NOT NULL;
CREATE INDEX unresolved_links ON links (target) WHERE status IS NULL;
CREATE INDEX faulty_links ON links (source) WHERE status != 'ok';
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
    traversal INTEGER NOT NULL,  -- the last that reported it
    UNIQUE (page, line, kind, target, message, category)
);
CREATE INDEX findings_by_category ON findings (category);

CREATE TABLE grants (category TEXT PRIMARY KEY, state TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE answers (
    category TEXT NOT NULL,
    need TEXT NOT NULL,  -- a hash of the exact settings
    answer TEXT NOT NULL,  -- always or deny
    PRIMARY KEY (category, need)
) WITHOUT ROWID;
CREATE TABLE questions (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    category TEXT NOT NULL,
    thread_id TEXT NOT NULL,
    run TEXT NOT NULL,  -- the row goes when this has finished
    interrupt TEXT NOT NULL,
    text TEXT NOT NULL,
    needs TEXT NOT NULL,  -- JSON
    asked INTEGER NOT NULL,
    answer TEXT
);
CREATE TABLE model_use (
    scope TEXT NOT NULL,  -- a day, or the thread of a traversal under way
    category TEXT NOT NULL,
    calls INTEGER NOT NULL,
    tokens INTEGER NOT NULL,
    PRIMARY KEY (scope, category)
) WITHOUT ROWID;
CREATE TABLE feeds (url TEXT PRIMARY KEY, etag TEXT NOT NULL, modified TEXT NOT NULL) WITHOUT ROWID;

-- The rowid is the file's id. A row is deleted by repeating its values, so whatever changes
-- `words._columns` needs a migration that rebuilds this table.
CREATE VIRTUAL TABLE words USING fts5(
    title, body, content = '', tokenize = 'porter unicode61 remove_diacritics 2'
);
CREATE TABLE unworded (file INTEGER PRIMARY KEY REFERENCES files ON DELETE CASCADE);
CREATE TABLE vectors (
    file INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
    hash TEXT NOT NULL,  -- of the chunk
    vector BLOB NOT NULL,  -- little-endian 16-bit floats, of unit length
    UNIQUE (file, hash)
);
CREATE TABLE unembedded (
    id INTEGER PRIMARY KEY AUTOINCREMENT,  -- the latest goes first
    file INTEGER NOT NULL UNIQUE REFERENCES files ON DELETE CASCADE
);

-- Pages that have changed, until links are resolved and what follows from that can be worked out.
CREATE TABLE changes (file INTEGER PRIMARY KEY REFERENCES files ON DELETE CASCADE, before TEXT);
CREATE TABLE revalidations (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    page INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
    source INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
    before TEXT NOT NULL,  -- the source as the page last agreed with it
    interim TEXT,  -- the source when the page was last saved, if that was after `before`
    seen TEXT,  -- the source as the agent last read it
    page_hash TEXT NOT NULL,  -- as of the source's last change
    queued INTEGER NOT NULL,
    UNIQUE (page, source)
);
CREATE INDEX revalidations_by_source ON revalidations (source);

CREATE TABLE candidates (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    category TEXT NOT NULL,
    key TEXT NOT NULL,  -- names the change, wherever in its pages it falls
    state TEXT NOT NULL,  -- held, pending, accepted, rejected or stale
    origin TEXT NOT NULL,
    summary TEXT NOT NULL,
    reason TEXT NOT NULL,
    score REAL NOT NULL,
    lasting INTEGER NOT NULL,  -- it stays although a traversal does not repeat it
    brief TEXT NOT NULL,  -- what a model needs to draft it, if one could
    drafted INTEGER NOT NULL,
    substance TEXT NOT NULL,  -- a hash of what it takes out and puts in; empty with no edits
    diff TEXT NOT NULL,
    traversal INTEGER NOT NULL,  -- the last that submitted it
    created INTEGER NOT NULL,
    decided INTEGER
);
CREATE INDEX candidates_by_key ON candidates (category, key);
CREATE INDEX candidates_by_state ON candidates (state, category, score);
CREATE TABLE candidate_pages (
    candidate INTEGER NOT NULL REFERENCES candidates ON DELETE CASCADE,
    path TEXT NOT NULL,
    file INTEGER,  -- followed through renames; NULL for a page to be created
    base BLOB,  -- the text that the spans are for, in zlib; NULL for a page to be created
    spans TEXT NOT NULL,  -- JSON
    fields TEXT NOT NULL,  -- JSON
    undo TEXT,  -- JSON: the spans that reverse the accept, and the folders that it made
    before BLOB,  -- the file's bytes around the accept, in zlib
    after BLOB,
    PRIMARY KEY (candidate, path)
);
CREATE INDEX candidate_pages_by_file ON candidate_pages (file);
-- Writes that the event log has already, so that the index does not take them for saves.
CREATE TABLE own_writes (path TEXT PRIMARY KEY, hash TEXT NOT NULL) WITHOUT ROWID;
"""

_FORMAT_2 = """
-- Saves that may have changed a fact which other pages repeat.
CREATE TABLE sittings (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    source INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
    before TEXT NOT NULL,  -- the source before the first of those saves
    seen TEXT,  -- its hash when the agent last read it. A save after that begins another sitting.
    ripe INTEGER NOT NULL,  -- a value has come for the one that went, which may take several saves
    began INTEGER NOT NULL
);
CREATE INDEX sittings_by_source ON sittings (source);
-- The pages that have one of a sitting's old values.
CREATE TABLE echoes (
    sitting INTEGER NOT NULL REFERENCES sittings ON DELETE CASCADE,
    page INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
    PRIMARY KEY (page, sitting)
) WITHOUT ROWID;
CREATE INDEX echoes_by_sitting ON echoes (sitting);

-- Spellings are folded now, so every page's words are added again.
INSERT INTO words (words) VALUES ('delete-all');
INSERT OR IGNORE INTO unworded SELECT file FROM texts;
CREATE VIRTUAL TABLE vocabulary USING fts5vocab(words, row);
"""

_FORMAT_3 = """
-- The names of pages that the author has deleted, and that links still ask for.
CREATE TABLE deletions (key TEXT PRIMARY KEY) WITHOUT ROWID;

-- The key "mention PAGE TARGET" becomes "name |TARGET": a link to that target, under any name.
-- These candidates were chosen by other rules, so their decisions count toward no lesson.
UPDATE candidates SET forgotten = 1, key = 'name |' || coalesce((
    SELECT substr(key, length('mention ' || path || ' ') + 1) FROM candidate_pages
    WHERE candidate = candidates.id AND instr(key, 'mention ' || path || ' ') = 1), '')
WHERE category = 'content_proposals' AND key GLOB 'mention *';

-- Vectors without the `embedding_pooled` flag were mean-pooled, which only the default model is
-- known to want. Forgetting any other model makes the embedding task start again.
DELETE FROM facts WHERE name = 'embedding_model' AND value != 'Xenova/all-MiniLM-L6-v2'
    AND NOT EXISTS (SELECT 1 FROM facts WHERE name = 'embedding_pooled');
DELETE FROM vectors WHERE NOT EXISTS (SELECT 1 FROM facts WHERE name = 'embedding_model');
DELETE FROM facts WHERE name = 'embedding_pooled';
"""

_FORMAT_4 = """
CREATE TABLE marks (kind TEXT, key TEXT, revision INTEGER, PRIMARY KEY (kind, key)) WITHOUT ROWID;
CREATE INDEX marks_by_revision ON marks (revision);
-- Files whose findings are to be updated once links are resolved.
CREATE TABLE touched (
    file INTEGER PRIMARY KEY REFERENCES files ON DELETE CASCADE,
    links_before TEXT  -- JSON: the marks of its links, if it was saved
);
INSERT INTO touched SELECT id, NULL FROM files;

CREATE TABLE checks (
    id INTEGER PRIMARY KEY,
    category TEXT NOT NULL,
    key TEXT NOT NULL,
    digest TEXT NOT NULL,  -- of its inputs
    outcome TEXT NOT NULL,  -- JSON
    traversal INTEGER NOT NULL,  -- the last that made it
    UNIQUE (category, key)
);
CREATE TABLE check_states (
    check_id INTEGER PRIMARY KEY REFERENCES checks ON DELETE CASCADE,
    state TEXT NOT NULL  -- JSON: its inputs, and what it took from each page
);
CREATE TABLE check_reads (
    mark TEXT NOT NULL,
    check_id INTEGER NOT NULL REFERENCES checks ON DELETE CASCADE,
    PRIMARY KEY (mark, check_id)
) WITHOUT ROWID;
CREATE INDEX check_reads_by_check ON check_reads (check_id);
ALTER TABLE candidates ADD COLUMN check_key TEXT NOT NULL DEFAULT '';

-- JSON: the keys of the repairs that it combines, if it does.
ALTER TABLE candidates ADD COLUMN parts TEXT;

CREATE TABLE canvas_texts (
    file INTEGER PRIMARY KEY REFERENCES files ON DELETE CASCADE,
    text TEXT NOT NULL
);
-- The headings and pages that links have lost, and where their text is now.
CREATE TABLE moved_text (
    id INTEGER PRIMARY KEY,
    file INTEGER REFERENCES files ON DELETE CASCADE,  -- that had the heading; NULL for a page
    key TEXT NOT NULL,  -- the heading's anchor, or the key of links to the page
    old_path TEXT NOT NULL DEFAULT '',  -- of a page
    sample TEXT NOT NULL DEFAULT '[[], 0]',  -- JSON
    is_new INTEGER NOT NULL DEFAULT 1,  -- it has not been looked for yet
    new_file INTEGER REFERENCES files ON DELETE SET NULL,
    new_anchor TEXT NOT NULL DEFAULT '',  -- empty for the whole page
    UNIQUE (file, key)
);
CREATE INDEX moved_text_by_new_file ON moved_text (new_file);

ALTER TABLE findings RENAME TO old_findings;
DROP INDEX findings_by_category;
CREATE TABLE findings (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    category TEXT NOT NULL,
    kind TEXT NOT NULL,
    page TEXT NOT NULL,  -- empty for one about the whole workspace
    subject TEXT NOT NULL,
    line INTEGER NOT NULL,
    target TEXT NOT NULL,
    message TEXT NOT NULL,
    detail TEXT NOT NULL DEFAULT '',
    found INTEGER NOT NULL,
    dismissed INTEGER NOT NULL DEFAULT 0,
    traversal INTEGER NOT NULL DEFAULT 0,  -- the last that reported it
    check_key TEXT  -- NULL if it comes from the index, and no traversal reports it
);
CREATE INDEX findings_by_page ON findings (page, line);
CREATE INDEX findings_by_category ON findings (category, dismissed, kind);
CREATE INDEX reported_findings ON findings (category) WHERE check_key NOT NULL;
CREATE INDEX dismissed_findings ON findings (id) WHERE dismissed;
"""


def _format_1(db: sqlite3.Connection) -> None:
    sql_script(_FORMAT_1)(db)
    # `done_mark` is what it had read at its last whole traversal. `traversal` counts those begun.
    table(db, "categories").create(
        {"name": str, "last_outcome": str, "done_mark": str, "traversal": int},
        pk="name",
        not_null={"traversal"},
        defaults={"traversal": 0},
    )
    # The files that an accept or an undo is about to write. Rows found at an open mean a crash.
    # `before` and `after` are NULL where there is no file, and `folders` is JSON.
    table(db, "journal").create(
        {
            "candidate": int,
            "verb": str,
            "path": str,
            "before": bytes,
            "after": bytes,
            "folders": str,
        },
        not_null={"candidate", "verb", "path", "folders"},
    )


def _format_2(db: sqlite3.Connection) -> None:
    # The change is an accept or an undo.
    table(db, "changes").add_column("own", int, not_null_default=0)
    # Its decision no longer counts towards a lesson.
    table(db, "candidates").add_column("forgotten", int, not_null_default=0)
    # The index's revision at which it was found to do no harm.
    table(db, "candidates").add_column("checked", int)
    sql_script(_FORMAT_2)(db)


def _format_4(db: sqlite3.Connection) -> None:
    """A finding gets a subject. A broken link that a page repeats becomes one finding."""
    sql_script(_FORMAT_4)(db)
    columns = "id, category, kind, page, line, target, message, detail, found, dismissed, traversal"
    seen = set()
    for row in db.execute(
        f"SELECT {columns} FROM old_findings ORDER BY dismissed DESC, id"
    ).fetchall():
        _, category, kind, page, _, target, message, *_ = row
        check_key: str | None
        check_key, subject = "", subject_of(kind, target, message)
        if category == "structural_maintenance" and kind != "type_drift":
            anchor = re.search(r' has no (?:block|heading) "(.*)"\.$', message, re.DOTALL)
            check_key, subject = None, target + (f"#{anchor[1]}" if anchor else "")
            if (page, kind, subject) in seen:
                continue
            seen.add((page, kind, subject))
        db.execute(
            f"INSERT INTO findings ({columns}, subject, check_key) VALUES ({'?, ' * 12}?)",
            (*row, subject, check_key),
        )
    db.execute("DROP TABLE old_findings")
    db.execute("DELETE FROM facts WHERE name GLOB 'last_finding *' OR name GLOB 'left_over *'")


# Files are backed up for their ids, which candidates refer to. The next sync reads each again.
_DECISIONS = {
    "files": """id IN (SELECT file FROM candidate_pages
        UNION SELECT page FROM revalidations UNION SELECT source FROM revalidations)""",
    **dict.fromkeys(("candidates", "candidate_pages", "revalidations", "feeds", "categories"), "1"),
    "deletions": "1",
}
_KEPT = [
    BackupTables("decisions and undo", _DECISIONS),
    BackupTables("grants and questions", dict.fromkeys(("grants", "answers", "questions"), "1")),
    BackupTables("dismissed findings", {"findings": "dismissed"}),
    BackupTables("models' use", {"facts": "name = 'id'", "model_use": "1"}),
    BackupTables(
        "the agent's log",
        {"events": "event_source = 'autonomous_task'"},
        other_rows="the log of saves",
    ),
    # The journal is never backed up: finishing a days-old accept would change a note unasked.
    BackupTables("", {"journal": "0"}, other_rows="any accept that a crash had cut off"),
]
_AFTER_REPAIR = """
UPDATE files SET stamp = '', outdated = 1;
DELETE FROM sqlite_sequence WHERE name = 'files';
INSERT INTO sqlite_sequence SELECT 'files', coalesce(max(id), 0)
    FROM (SELECT id FROM files UNION SELECT file FROM candidate_pages);
UPDATE candidates SET checked = NULL;
UPDATE categories SET last_outcome = NULL, done_mark = NULL;
DELETE FROM journal WHERE candidate NOT IN (
    SELECT candidate FROM candidate_pages WHERE undo IS NOT NULL);
"""

SCHEMA = Schema(
    "workspace",
    application_id=0x5157_5753,
    migrations=[_format_1, _format_2, sql_script(_FORMAT_3), _format_4],
    cache_kb=500,
    backup_tables=_KEPT,
    json_columns={"candidate_pages": "spans fields undo", "questions": "needs"},
    zlib_columns={"candidate_pages": "base before after"},
    after_repair=_AFTER_REPAIR,
)

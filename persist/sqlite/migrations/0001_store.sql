-- "trgd" marks the file as a triggerd store.
PRAGMA application_id = 0x74726764;

CREATE TABLE triggerd_migrations (
    version INTEGER PRIMARY KEY
) STRICT;

-- One row, with the last cursors handed out. It keeps a cursor from being reused once its row is deleted.
CREATE TABLE triggerd_counters (
    last_event       INTEGER NOT NULL,
    last_dead_letter INTEGER NOT NULL
) STRICT;
INSERT INTO triggerd_counters VALUES (0, 0);

CREATE TABLE triggerd_events (
    cursor       INTEGER PRIMARY KEY,
    fired_at     INTEGER NOT NULL, -- microseconds since 1970
    id           BLOB NOT NULL UNIQUE,
    stream       TEXT NOT NULL,
    trigger_name TEXT NOT NULL,
    recipient    TEXT NOT NULL, -- empty, except on a sink's output
    message_id   BLOB NOT NULL,
    message_key  BLOB,
    data         BLOB
) STRICT;

-- A sample of the times, by which retention finds where expired events end.
CREATE INDEX triggerd_events_sampled_times ON triggerd_events (fired_at) WHERE cursor % 1024 = 0;

CREATE TABLE triggerd_dead_letters (
    cursor          INTEGER PRIMARY KEY,
    refused_at      INTEGER NOT NULL, -- microseconds since 1970
    message_seconds INTEGER NOT NULL,
    message_nanos   INTEGER NOT NULL,
    id              BLOB NOT NULL UNIQUE,
    stream          TEXT NOT NULL,
    trigger_name    TEXT NOT NULL,
    sink            TEXT NOT NULL,
    reason          BLOB NOT NULL,
    message_id      BLOB NOT NULL,
    message_key     BLOB,
    headers         BLOB,
    body            BLOB,
    partial         INTEGER NOT NULL,
    retry           INTEGER NOT NULL
) STRICT;

CREATE INDEX triggerd_dead_letters_to_retry ON triggerd_dead_letters (cursor) WHERE retry = 1;

CREATE TABLE triggerd_readers (
    name   TEXT PRIMARY KEY,
    cursor INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- The events that a transactional reader has handled ahead of its cursor.
CREATE TABLE triggerd_handled (
    reader TEXT NOT NULL,
    cursor INTEGER NOT NULL,
    PRIMARY KEY (reader, cursor)
) STRICT, WITHOUT ROWID;

CREATE TABLE triggerd_checkpoints (
    name  TEXT PRIMARY KEY,
    value BLOB
) STRICT, WITHOUT ROWID;

-- Each trigger's keyed state and timers, as a log of opaque segments.
CREATE TABLE triggerd_states (
    trigger_name TEXT NOT NULL,
    number       INTEGER NOT NULL,
    data         BLOB,
    PRIMARY KEY (trigger_name, number)
) STRICT;

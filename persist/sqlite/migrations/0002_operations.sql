-- The sinks that an event is for, with commas between.
ALTER TABLE triggerd_events ADD sinks TEXT NOT NULL DEFAULT '';

ALTER TABLE triggerd_counters ADD last_parked INTEGER NOT NULL DEFAULT 0;

CREATE TABLE triggerd_parked (
    cursor          INTEGER PRIMARY KEY,
    message_seconds INTEGER NOT NULL,
    message_nanos   INTEGER NOT NULL,
    id              BLOB NOT NULL UNIQUE,
    stream          TEXT NOT NULL,
    trigger_name    TEXT NOT NULL,
    message_id      BLOB NOT NULL,
    message_key     BLOB,
    headers         BLOB,
    body            BLOB
) STRICT;

CREATE INDEX triggerd_parked_by_trigger ON triggerd_parked (trigger_name, cursor);

CREATE TABLE triggerd_parked_counts (
    trigger_name TEXT PRIMARY KEY,
    messages     INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- One row, with the last revision of the settings. A change holds its lock until it commits.
CREATE TABLE triggerd_revision (
    last INTEGER NOT NULL
) STRICT;
INSERT INTO triggerd_revision (last) VALUES (0);

CREATE TABLE triggerd_settings (
    kind     TEXT NOT NULL,
    name     TEXT NOT NULL,
    value    BLOB, -- null once deleted
    revision INTEGER NOT NULL,
    PRIMARY KEY (kind, name)
) STRICT;

CREATE INDEX triggerd_settings_by_revision ON triggerd_settings (kind, revision);

-- The running daemons. Times are in microseconds since 1970, by the database's clock.
CREATE TABLE triggerd_nodes (
    id         TEXT PRIMARY KEY,
    renewed_at INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    session    INTEGER NOT NULL, -- not used in SQLite
    report     BLOB NOT NULL
) STRICT;

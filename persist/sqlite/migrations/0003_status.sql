-- One row, with the revision up to which the rows of deleted settings may be gone.
CREATE TABLE triggerd_purged (
    revision INTEGER NOT NULL
) STRICT;
INSERT INTO triggerd_purged (revision) VALUES (0);

-- The counts of each stream, trigger and sink.
CREATE TABLE triggerd_totals (
    kind    TEXT NOT NULL,
    name    TEXT NOT NULL,
    figure  TEXT NOT NULL,
    value   INTEGER NOT NULL,
    version INTEGER NOT NULL, -- that of the row's last change
    PRIMARY KEY (kind, name, figure)
) STRICT, WITHOUT ROWID;

CREATE INDEX triggerd_totals_by_version ON triggerd_totals (version);

-- One row.
CREATE TABLE triggerd_totals_state (
    version    INTEGER NOT NULL,
    deleted_at INTEGER NOT NULL, -- the last version that deleted rows
    counted    INTEGER NOT NULL  -- the cursor up to which events are in the totals
) STRICT;
INSERT INTO triggerd_totals_state (version, deleted_at, counted) VALUES (0, 0, 0);

-- The last ten minutes of the charts. Here and below, times are in microseconds since 1970.
CREATE TABLE triggerd_samples (
    taken_at INTEGER PRIMARY KEY,
    sample   BLOB NOT NULL
) STRICT;

-- The runs of the daemon that ended without shutting down, as they last described themselves.
CREATE TABLE triggerd_departures (
    id       TEXT PRIMARY KEY,
    heard_at INTEGER NOT NULL,
    cause    TEXT NOT NULL,
    report   BLOB NOT NULL
) STRICT;

-- What a source has found once and would not find again after a restart, such as messages that were deleted unread.
CREATE TABLE triggerd_incidents (
    stream   TEXT NOT NULL,
    message  TEXT NOT NULL,
    found_at INTEGER NOT NULL,
    PRIMARY KEY (stream, message)
) STRICT;

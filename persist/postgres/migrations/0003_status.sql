-- A node of format 2 may still be running, so this only adds tables, and locks none that such a node uses.

-- One row, with the revision up to which the rows of deleted settings may be gone.
CREATE TABLE triggerd_purged (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    revision bigint NOT NULL
);
INSERT INTO triggerd_purged (revision) VALUES (0);

-- The counts of each stream, trigger and sink, which every node adds to.
CREATE TABLE triggerd_totals (
    kind    text NOT NULL,
    name    text NOT NULL,
    figure  text NOT NULL,
    value   bigint NOT NULL,
    version bigint NOT NULL, -- that of the row's last change
    PRIMARY KEY (kind, name, figure)
);

CREATE INDEX triggerd_totals_by_version ON triggerd_totals (version);

-- One row. A change to the totals holds its lock until it commits.
CREATE TABLE triggerd_totals_state (
    only_row   boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    version    bigint NOT NULL,
    deleted_at bigint NOT NULL, -- the last version that deleted rows
    counted    bigint NOT NULL  -- the cursor up to which events are in the totals
);
INSERT INTO triggerd_totals_state (version, deleted_at, counted) VALUES (0, 0, 0);

-- The last ten minutes of the charts. Here and below, times are in microseconds since 1970.
CREATE TABLE triggerd_samples (
    taken_at bigint PRIMARY KEY,
    sample   bytea NOT NULL
);

-- The nodes that ended without leaving the cluster, as they last described themselves.
CREATE TABLE triggerd_departures (
    id       text PRIMARY KEY,
    heard_at bigint NOT NULL,
    cause    text NOT NULL,
    report   bytea NOT NULL
);

-- What a source has found once and would not find again after a restart, such as messages that were deleted unread.
CREATE TABLE triggerd_incidents (
    stream   text NOT NULL,
    message  text NOT NULL,
    found_at bigint NOT NULL,
    PRIMARY KEY (stream, message)
);

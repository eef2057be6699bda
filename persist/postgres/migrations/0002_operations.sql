-- The sinks that an event is for, with commas between.
ALTER TABLE triggerd_events ADD sinks text NOT NULL DEFAULT '';

ALTER TABLE triggerd_counters ADD last_parked bigint NOT NULL DEFAULT 0;

CREATE TABLE triggerd_parked (
    cursor          bigint PRIMARY KEY,
    message_seconds bigint NOT NULL,
    message_nanos   bigint NOT NULL,
    id              bytea NOT NULL UNIQUE,
    stream          text NOT NULL,
    trigger_name    text NOT NULL,
    message_id      bytea NOT NULL,
    message_key     bytea,
    headers         bytea,
    body            bytea
);

CREATE INDEX triggerd_parked_by_trigger ON triggerd_parked (trigger_name, cursor);

CREATE TABLE triggerd_parked_counts (
    trigger_name text PRIMARY KEY,
    messages     bigint NOT NULL
);

-- One row, with the last revision of the settings. A change holds its lock until it commits.
CREATE TABLE triggerd_revision (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    last     bigint NOT NULL
);
INSERT INTO triggerd_revision (last) VALUES (0);

CREATE TABLE triggerd_settings (
    kind     text NOT NULL,
    name     text NOT NULL,
    value    bytea, -- null once deleted
    revision bigint NOT NULL,
    PRIMARY KEY (kind, name)
);

CREATE INDEX triggerd_settings_by_revision ON triggerd_settings (kind, revision);

-- The running daemons. Times are in microseconds since 1970, by the database's clock.
CREATE TABLE triggerd_nodes (
    id         text PRIMARY KEY,
    renewed_at bigint NOT NULL,
    expires_at bigint NOT NULL,
    session    bigint NOT NULL, -- the advisory lock that it holds while it is connected
    report     bytea NOT NULL
);

-- A lease is in force while its node is live. Its token rises each time it is taken.
CREATE TABLE triggerd_leases (
    name  text PRIMARY KEY,
    node  text NOT NULL,
    token bigint NOT NULL
);

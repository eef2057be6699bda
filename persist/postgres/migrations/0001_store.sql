CREATE TABLE triggerd_migrations (
    version integer PRIMARY KEY
);

-- One row, with the last cursors handed out. Each append updates it, and so holds its lock until it commits.
CREATE TABLE triggerd_counters (
    only_row         boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    last_event       bigint NOT NULL,
    last_dead_letter bigint NOT NULL
);
INSERT INTO triggerd_counters (last_event, last_dead_letter) VALUES (0, 0);

-- Whatever came from a message is bytea: text and jsonb refuse some input and rewrite other.
CREATE TABLE triggerd_events (
    cursor       bigint PRIMARY KEY,
    fired_at     timestamptz NOT NULL,
    id           bytea NOT NULL UNIQUE,
    stream       text NOT NULL,
    trigger_name text NOT NULL,
    recipient    text NOT NULL, -- empty, except on a sink's output
    message_id   bytea NOT NULL,
    message_key  bytea,
    data         bytea
);

-- A sample of the times, by which retention finds where expired events end.
CREATE INDEX triggerd_events_sampled_times ON triggerd_events (fired_at) WHERE cursor % 1024 = 0;

CREATE TABLE triggerd_dead_letters (
    cursor          bigint PRIMARY KEY,
    refused_at      timestamptz NOT NULL,
    message_seconds bigint NOT NULL,
    message_nanos   bigint NOT NULL,
    id              bytea NOT NULL UNIQUE,
    stream          text NOT NULL,
    trigger_name    text NOT NULL,
    sink            text NOT NULL,
    reason          bytea NOT NULL,
    message_id      bytea NOT NULL,
    message_key     bytea,
    headers         bytea,
    body            bytea,
    partial         bigint NOT NULL,
    retry           bigint NOT NULL
);

CREATE INDEX triggerd_dead_letters_to_retry ON triggerd_dead_letters (cursor) WHERE retry = 1;

CREATE TABLE triggerd_readers (
    name   text PRIMARY KEY,
    cursor bigint NOT NULL
);

-- The events that a transactional reader has handled ahead of its cursor.
CREATE TABLE triggerd_handled (
    reader text NOT NULL,
    cursor bigint NOT NULL,
    PRIMARY KEY (reader, cursor)
);

CREATE TABLE triggerd_checkpoints (
    name  text PRIMARY KEY,
    value bytea
);

-- Each trigger's keyed state and timers, as a log of opaque segments. They are too short-lived to be worth compressing.
CREATE TABLE triggerd_states (
    trigger_name text NOT NULL,
    number       bigint NOT NULL,
    data         bytea,
    PRIMARY KEY (trigger_name, number)
);
ALTER TABLE triggerd_states ALTER data SET STORAGE EXTERNAL;

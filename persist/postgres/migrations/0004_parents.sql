-- Older nodes may be writing to these tables. The append lock comes first, as it does for them, so that neither side can
-- deadlock. They wait while it is held, so a lock that cannot be had soon, as during a dump, fails the migration instead.
SET LOCAL lock_timeout = '5s';
UPDATE triggerd_counters SET last_parked = last_parked;

-- The messages that were split, for as long as any of their parts is parked or is a dead letter.
CREATE TABLE triggerd_parents (
    id   bytea PRIMARY KEY,
    body bytea NOT NULL
);

ALTER TABLE triggerd_dead_letters ADD topic bytea, ADD parent bytea;
ALTER TABLE triggerd_parked ADD topic bytea, ADD parent bytea;

CREATE INDEX triggerd_dead_letters_by_parent ON triggerd_dead_letters (parent) WHERE parent IS NOT NULL;
CREATE INDEX triggerd_parked_by_parent ON triggerd_parked (parent) WHERE parent IS NOT NULL;

SET LOCAL lock_timeout = 0;

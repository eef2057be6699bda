-- The messages that were split, for as long as any of their parts is parked or is a dead letter.
CREATE TABLE triggerd_parents (
    id   BLOB PRIMARY KEY,
    body BLOB NOT NULL
) STRICT;

ALTER TABLE triggerd_dead_letters ADD topic BLOB;
ALTER TABLE triggerd_dead_letters ADD parent BLOB;
ALTER TABLE triggerd_parked ADD topic BLOB;
ALTER TABLE triggerd_parked ADD parent BLOB;

CREATE INDEX triggerd_dead_letters_by_parent ON triggerd_dead_letters (parent) WHERE parent IS NOT NULL;
CREATE INDEX triggerd_parked_by_parent ON triggerd_parked (parent) WHERE parent IS NOT NULL;

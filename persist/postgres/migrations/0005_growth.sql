-- The triggers and streams that occur among the events after one cursor, up to another, as digests.
CREATE TABLE triggerd_event_spans (
    after_cursor bigint PRIMARY KEY,
    last_cursor  bigint NOT NULL,
    names        text NOT NULL
);

CREATE INDEX triggerd_event_spans_by_end ON triggerd_event_spans (last_cursor);

-- One row, which changes whenever dead letters are marked for a retry.
CREATE TABLE triggerd_retries (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    requests bigint NOT NULL
);
INSERT INTO triggerd_retries (requests) VALUES (0);

-- The counts of each stream, trigger and sink, as a log of packed changes. The first row is whole: it has every count.
-- This takes the place of triggerd_totals and triggerd_totals_state, which stay for any node of format 3 or 4.
CREATE TABLE triggerd_totals_log (
    version bigint PRIMARY KEY,
    whole   bigint NOT NULL,
    counted bigint NOT NULL, -- the cursor up to which events are in the totals, or 0 if that has not moved
    changes bytea NOT NULL
);
ALTER TABLE triggerd_totals_log ALTER changes SET STORAGE EXTERNAL;

INSERT INTO triggerd_totals_log (version, whole, counted, changes)
SELECT 1, 1, (SELECT counted FROM triggerd_totals_state), convert_to(coalesce(string_agg(
    kind || ' ' || octet_length(convert_to(name, 'UTF8')) || ' ' || name || ' ' ||
    CASE figure
        WHEN 'received' THEN 0 WHEN 'acknowledged' THEN 1 WHEN 'events' THEN 2 WHEN 'dead_letters' THEN 3
        WHEN 'last_fired' THEN 4 WHEN 'handled' THEN 5 WHEN 'rejected' THEN 6 WHEN 'crashes' THEN 7
        WHEN 'keys' THEN 8 WHEN 'delivered' THEN 9 WHEN 'skipped' THEN 10 WHEN 'retries' THEN 11
        WHEN 'given_up' THEN 12 WHEN 'empty_splits' THEN 13 END || '=' || value || chr(10), ''), ''), 'UTF8')
FROM triggerd_totals WHERE kind <> 'receipt';

-- One row, with the log's last version.
CREATE TABLE triggerd_totals_head (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    version  bigint NOT NULL
);
INSERT INTO triggerd_totals_head (version) VALUES (1);

-- Older nodes wait while these are built, so a lock that cannot be had soon fails the migration instead.
SET LOCAL lock_timeout = '5s';
CREATE INDEX triggerd_dead_letters_by_stream ON triggerd_dead_letters (substr(stream, 1, 200), cursor);
CREATE INDEX triggerd_dead_letters_by_trigger ON triggerd_dead_letters (substr(trigger_name, 1, 200), cursor);
CREATE INDEX triggerd_dead_letters_by_sink ON triggerd_dead_letters (substr(sink, 1, 200), cursor);
SET LOCAL lock_timeout = 0;

-- The triggers and streams that occur among the events after one cursor, up to another, as digests.
CREATE TABLE triggerd_event_spans (
    after_cursor INTEGER PRIMARY KEY,
    last_cursor  INTEGER NOT NULL,
    names        TEXT NOT NULL
) STRICT;

CREATE INDEX triggerd_event_spans_by_end ON triggerd_event_spans (last_cursor);

-- One row, which changes whenever dead letters are marked for a retry.
CREATE TABLE triggerd_retries (
    requests INTEGER NOT NULL
) STRICT;
INSERT INTO triggerd_retries (requests) VALUES (0);

-- The counts of each stream, trigger and sink, as a log of packed changes. The first row is whole: it has every count.
-- This takes the place of triggerd_totals and triggerd_totals_state, which stay for any node of format 3 or 4.
CREATE TABLE triggerd_totals_log (
    version INTEGER PRIMARY KEY,
    whole   INTEGER NOT NULL,
    counted INTEGER NOT NULL, -- the cursor up to which events are in the totals, or 0 if that has not moved
    changes BLOB NOT NULL
) STRICT;

INSERT INTO triggerd_totals_log (version, whole, counted, changes)
SELECT 1, 1, (SELECT counted FROM triggerd_totals_state), CAST(coalesce(group_concat(
    kind || ' ' || octet_length(name) || ' ' || name || ' ' ||
    CASE figure
        WHEN 'received' THEN 0 WHEN 'acknowledged' THEN 1 WHEN 'events' THEN 2 WHEN 'dead_letters' THEN 3
        WHEN 'last_fired' THEN 4 WHEN 'handled' THEN 5 WHEN 'rejected' THEN 6 WHEN 'crashes' THEN 7
        WHEN 'keys' THEN 8 WHEN 'delivered' THEN 9 WHEN 'skipped' THEN 10 WHEN 'retries' THEN 11
        WHEN 'given_up' THEN 12 WHEN 'empty_splits' THEN 13 END || '=' || value || char(10), ''), '') AS BLOB)
FROM triggerd_totals WHERE kind <> 'receipt';

-- One row, with the log's last version.
CREATE TABLE triggerd_totals_head (
    version INTEGER NOT NULL
) STRICT;
INSERT INTO triggerd_totals_head (version) VALUES (1);

CREATE INDEX triggerd_dead_letters_by_stream ON triggerd_dead_letters (substr(stream, 1, 200), cursor);
CREATE INDEX triggerd_dead_letters_by_trigger ON triggerd_dead_letters (substr(trigger_name, 1, 200), cursor);
CREATE INDEX triggerd_dead_letters_by_sink ON triggerd_dead_letters (substr(sink, 1, 200), cursor);

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE public.triggerd_checkpoints (
    name text NOT NULL,
    value bytea
);
CREATE TABLE public.triggerd_counters (
    only_row boolean DEFAULT true NOT NULL,
    last_event bigint NOT NULL,
    last_dead_letter bigint NOT NULL,
    last_parked bigint DEFAULT 0 NOT NULL,
    CONSTRAINT triggerd_counters_only_row_check CHECK (only_row)
);
CREATE TABLE public.triggerd_dead_letters (
    cursor bigint NOT NULL,
    refused_at timestamp with time zone NOT NULL,
    message_seconds bigint NOT NULL,
    message_nanos bigint NOT NULL,
    id bytea NOT NULL,
    stream text NOT NULL,
    trigger_name text NOT NULL,
    sink text NOT NULL,
    reason bytea NOT NULL,
    message_id bytea NOT NULL,
    message_key bytea,
    headers bytea,
    body bytea,
    partial bigint NOT NULL,
    retry bigint NOT NULL,
    topic bytea,
    parent bytea
);
CREATE TABLE public.triggerd_departures (
    id text NOT NULL,
    heard_at bigint NOT NULL,
    cause text NOT NULL,
    report bytea NOT NULL
);
CREATE TABLE public.triggerd_event_spans (
    after_cursor bigint NOT NULL,
    last_cursor bigint NOT NULL,
    names text NOT NULL
);
CREATE TABLE public.triggerd_events (
    cursor bigint NOT NULL,
    fired_at timestamp with time zone NOT NULL,
    id bytea NOT NULL,
    stream text NOT NULL,
    trigger_name text NOT NULL,
    recipient text NOT NULL,
    message_id bytea NOT NULL,
    message_key bytea,
    data bytea,
    sinks text DEFAULT ''::text NOT NULL
);
CREATE TABLE public.triggerd_handled (
    reader text NOT NULL,
    cursor bigint NOT NULL
);
CREATE TABLE public.triggerd_incidents (
    stream text NOT NULL,
    message text NOT NULL,
    found_at bigint NOT NULL
);
CREATE TABLE public.triggerd_leases (
    name text NOT NULL,
    node text NOT NULL,
    token bigint NOT NULL
);
CREATE TABLE public.triggerd_migrations (
    version integer NOT NULL
);
CREATE TABLE public.triggerd_nodes (
    id text NOT NULL,
    renewed_at bigint NOT NULL,
    expires_at bigint NOT NULL,
    session bigint NOT NULL,
    report bytea NOT NULL
);
CREATE TABLE public.triggerd_parents (
    id bytea NOT NULL,
    body bytea NOT NULL
);
CREATE TABLE public.triggerd_parked (
    cursor bigint NOT NULL,
    message_seconds bigint NOT NULL,
    message_nanos bigint NOT NULL,
    id bytea NOT NULL,
    stream text NOT NULL,
    trigger_name text NOT NULL,
    message_id bytea NOT NULL,
    message_key bytea,
    headers bytea,
    body bytea,
    topic bytea,
    parent bytea
);
CREATE TABLE public.triggerd_parked_counts (
    trigger_name text NOT NULL,
    messages bigint NOT NULL
);
CREATE TABLE public.triggerd_purged (
    only_row boolean DEFAULT true NOT NULL,
    revision bigint NOT NULL,
    CONSTRAINT triggerd_purged_only_row_check CHECK (only_row)
);
CREATE TABLE public.triggerd_readers (
    name text NOT NULL,
    cursor bigint NOT NULL
);
CREATE TABLE public.triggerd_retries (
    only_row boolean DEFAULT true NOT NULL,
    requests bigint NOT NULL,
    CONSTRAINT triggerd_retries_only_row_check CHECK (only_row)
);
CREATE TABLE public.triggerd_revision (
    only_row boolean DEFAULT true NOT NULL,
    last bigint NOT NULL,
    CONSTRAINT triggerd_revision_only_row_check CHECK (only_row)
);
CREATE TABLE public.triggerd_samples (
    taken_at bigint NOT NULL,
    sample bytea NOT NULL
);
CREATE TABLE public.triggerd_settings (
    kind text NOT NULL,
    name text NOT NULL,
    value bytea,
    revision bigint NOT NULL
);
CREATE TABLE public.triggerd_states (
    trigger_name text NOT NULL,
    number bigint NOT NULL,
    data bytea
);
ALTER TABLE ONLY public.triggerd_states ALTER COLUMN data SET STORAGE EXTERNAL;
CREATE TABLE public.triggerd_totals (
    kind text NOT NULL,
    name text NOT NULL,
    figure text NOT NULL,
    value bigint NOT NULL,
    version bigint NOT NULL
);
CREATE TABLE public.triggerd_totals_head (
    only_row boolean DEFAULT true NOT NULL,
    version bigint NOT NULL,
    CONSTRAINT triggerd_totals_head_only_row_check CHECK (only_row)
);
CREATE TABLE public.triggerd_totals_log (
    version bigint NOT NULL,
    whole bigint NOT NULL,
    counted bigint NOT NULL,
    changes bytea NOT NULL
);
ALTER TABLE ONLY public.triggerd_totals_log ALTER COLUMN changes SET STORAGE EXTERNAL;
CREATE TABLE public.triggerd_totals_state (
    only_row boolean DEFAULT true NOT NULL,
    version bigint NOT NULL,
    deleted_at bigint NOT NULL,
    counted bigint NOT NULL,
    CONSTRAINT triggerd_totals_state_only_row_check CHECK (only_row)
);
INSERT INTO public.triggerd_checkpoints VALUES ('triggerd/search-paths-complete', NULL);
INSERT INTO public.triggerd_checkpoints VALUES ('triggerd/lineage', '\x7b2273746f7265223a2253544f4f4f444e34584a4e4e455747514e5551483451444e5433222c22696e7374616e6365223a22313739383839363434382e3231393038352f31363338392f626173652f352f3136333839222c226f726967696e223a22352f31363338392f373732363230313431313332343233353937332f3030303030303031222c2262617365223a7b22706f736974696f6e223a5b302c302c302c305d2c226d6963726f73223a313739383839363434393534303639357d7d');
INSERT INTO public.triggerd_checkpoints VALUES ('triggerd/search-path:e20d1b160aa530f4b5421976005ff031', NULL);
INSERT INTO public.triggerd_checkpoints VALUES ('triggerd/outline', '\x7b2273747265616d73223a5b7b226e616d65223a226f7264657273222c22666f726d6174223a226a736f6e227d5d2c227472696767657273223a5b7b226e616d65223a22626967222c226b696e64223a226d61746368222c2273747265616d223a226f7264657273222c22746f223a5b226561726c79222c226c617465225d2c22646566696e6974696f6e223a7b2273747265616d223a226f7264657273222c227768656e223a22626f64792e616d6f756e74205c753030336520313030222c22656d6974223a22626f64792e6964222c22746f223a5b226561726c79222c226c617465225d7d7d2c7b226e616d65223a2272656675736572222c226b696e64223a226d61746368222c2273747265616d223a226f7264657273222c22646566696e6974696f6e223a7b2273747265616d223a226f7264657273222c227768656e223a22626f64792e6964203d3d2032222c22656d6974223a22626f64792e6d697373696e67227d7d2c7b226e616d65223a2272657374696e67222c226b696e64223a226d61746368222c2273747265616d223a226f7264657273222c22646566696e6974696f6e223a7b2273747265616d223a226f7264657273222c22656d6974223a22626f64792e6964227d7d2c7b226e616d65223a227175696574222c226b696e64223a2273696c656e6365222c2273747265616d223a226f7264657273222c22646566696e6974696f6e223a7b2273747265616d223a226f7264657273222c227768656e223a22626f64792e6964203d3d2031222c2273696c656e6365223a7b226b6579223a22626f64792e74656e616e74222c226166746572223a22316d227d7d7d2c7b226e616d65223a226261746368222c226b696e64223a226261746368222c2273747265616d223a226f7264657273222c22646566696e6974696f6e223a7b2273747265616d223a226f7264657273222c22656d6974223a22626f64792e6964222c226261746368223a7b2273697a65223a342c226d61785f77616974223a22333635303064227d7d7d5d2c2273696e6b73223a5b226561726c79222c226c617465225d7d');
INSERT INTO public.triggerd_checkpoints VALUES ('stream-names:2bb0c5e714901d4b', '\x5b226f7264657273225d');
INSERT INTO public.triggerd_checkpoints VALUES ('stream:orders', '\x7b2267656e65726174696f6e223a312c2266696c65223a393937383131362c226f6666736574223a3132382c226d6f646966696564223a313739383839363434393334363538383134362c226c696e6573223a342c226265666f7265223a393035373632383735393731303133313138302c2273756d223a31383032363239373937353832353734343632312c226c656e677468223a33372c226f70656e223a66616c73657d');
INSERT INTO public.triggerd_counters VALUES (true, 3, 2, 3);
INSERT INTO public.triggerd_dead_letters VALUES (1, '2027-01-02 13:27:30.104283+00', 1798896450, 103855889, '\xfadc242500000003980dd0474be9f2c2d429fb94', 'orders', '', '', '\x6c696e652033206973206e6f74205554462d382061742062797465203130202830786666292c20616e64206d617920626520696e2061206c656761637920636f6465207061676520737563682061732057696e646f77732d313235323b2073617665207468652066696c65206173205554462d38', '\x317e343531323236373538313366656462613a33', NULL, NULL, '\x6e6f74204a534f4e20ff', 1, 0, '\x2f746d702f746d702e485750614e58366e74472f6f72646572732e6a736f6e6c', NULL);
INSERT INTO public.triggerd_dead_letters VALUES (2, '2027-01-02 13:27:30.108355+00', 1798896450, 103855889, '\xfadc24250000000288447bf3c58fad244a651120', 'orders', 'refuser', '', '\x656d69743a20626f64792e6d697373696e67206973206d697373696e67', '\x317e623534356133343766333063643564653a32', NULL, NULL, '\x7b226964223a322c2274656e616e74223a2262c3a4636b65726569222c22616d6f756e74223a357d', 0, 0, '\x2f746d702f746d702e485750614e58366e74472f6f72646572732e6a736f6e6c', NULL);
INSERT INTO public.triggerd_events VALUES (1, '2027-01-02 13:27:30.107522+00', '\xfadc242500000004e64d2042ca580acaba09673b', 'orders', 'stored', '', '\x317e666132613436383036383666633265643a34', NULL, '\x33', '');
INSERT INTO public.triggerd_events VALUES (2, '2027-01-02 13:27:30.108412+00', '\xfadc242500000001829c0070fc178e75727532e7', 'orders', 'big', '', '\x317e383638336230653962653937623936353a31', NULL, '\x31', 'early,late');
INSERT INTO public.triggerd_events VALUES (3, '2027-01-02 13:27:30.108464+00', '\xfadc242500000004267729fff18f2734b45d0a77', 'orders', 'big', '', '\x317e666132613436383036383666633265643a34', NULL, '\x33', 'early,late');
INSERT INTO public.triggerd_leases VALUES ('sink/early', '', 1);
INSERT INTO public.triggerd_leases VALUES ('stream/orders', '', 1);
INSERT INTO public.triggerd_leases VALUES ('sink/late', '', 1);
INSERT INTO public.triggerd_migrations VALUES (1);
INSERT INTO public.triggerd_migrations VALUES (2);
INSERT INTO public.triggerd_migrations VALUES (3);
INSERT INTO public.triggerd_migrations VALUES (4);
INSERT INTO public.triggerd_migrations VALUES (5);
INSERT INTO public.triggerd_parked VALUES (1, 1798896450, 103855889, '\xfadc2425000000011fabc88ba86ccde3140abd92', 'orders', 'resting', '\x317e383638336230653962653937623936353a31', NULL, NULL, '\x7b226964223a312c2274656e616e74223a2261636d65222c22616d6f756e74223a3135307d', '\x2f746d702f746d702e485750614e58366e74472f6f72646572732e6a736f6e6c', NULL);
INSERT INTO public.triggerd_parked VALUES (2, 1798896450, 103855889, '\xfadc242500000002b6ddbcbcc5fb43c9ff87e771', 'orders', 'resting', '\x317e623534356133343766333063643564653a32', NULL, NULL, '\x7b226964223a322c2274656e616e74223a2262c3a4636b65726569222c22616d6f756e74223a357d', '\x2f746d702f746d702e485750614e58366e74472f6f72646572732e6a736f6e6c', NULL);
INSERT INTO public.triggerd_parked VALUES (3, 1798896450, 103855889, '\xfadc242500000004594877e6bdddea0113bd9904', 'orders', 'resting', '\x317e666132613436383036383666633265643a34', NULL, NULL, '\x7b226964223a332c2274656e616e74223a2261636d65222c22616d6f756e74223a3130317d', '\x2f746d702f746d702e485750614e58366e74472f6f72646572732e6a736f6e6c', NULL);
INSERT INTO public.triggerd_parked_counts VALUES ('resting', 3);
INSERT INTO public.triggerd_purged VALUES (true, 0);
INSERT INTO public.triggerd_readers VALUES ('early', 3);
INSERT INTO public.triggerd_readers VALUES ('late', 1);
INSERT INTO public.triggerd_retries VALUES (true, 0);
INSERT INTO public.triggerd_revision VALUES (true, 3);
INSERT INTO public.triggerd_settings VALUES ('triggerd/trigger', 'stored', '\x7b2273747265616d223a226f7264657273222c227768656e223a22626f64792e6964203e2032222c22656d6974223a22626f64792e6964227d', 1);
INSERT INTO public.triggerd_settings VALUES ('triggerd/trigger-hold', 'resting', '\x7b2273696e6365223a22323032372d30312d30325431333a32373a32392e3733313635343535385a227d', 2);
INSERT INTO public.triggerd_settings VALUES ('triggerd/sink-hold', 'late', '\x7b2273696e6365223a22323032372d30312d30325431333a32373a32392e3839343237323030335a227d', 3);
INSERT INTO public.triggerd_states VALUES ('quiet', 1, '\x01d2afdcf59a9eeea61ad1b4b8b9a5d9bdfb180100');
INSERT INTO public.triggerd_states VALUES ('quiet', 2, '\x01d2afdcf59a9eeea61ad1b4b8b9a5d9bdfb180100010461636d659caabd8a8ab6fbf63101000818f6f6ca5860528e03000000000000000000000000000000001c168adb00d208e50003731db47b39e5cde4ce0b67a6d6c4ef57000000000000000400');
INSERT INTO public.triggerd_states VALUES ('batch', 1, '\x01e1efbbb9d8cca0e105f6fcb0b9a5d9bdfb1800000100e8b7a2c185d2e6ba890101001b00000001310000000100000001320000000200000001330000000303000000000000000000000000000000001c168adb00d208e50003731db47b39e5cde4ce0b67a6d6c4ef5700000000000000040003f0566bf5fa3ee6ddec26fe7bf24b35b9000000000000000800034f04f094ebd80876295c41d982a8dbd5000000000000002000');
INSERT INTO public.triggerd_totals_head VALUES (true, 2);
INSERT INTO public.triggerd_totals_log VALUES (1, 1, 0, '\x');
INSERT INTO public.triggerd_totals_log VALUES (2, 0, 0, '\x73747265616d2036206f726465727320302b3420312b3420322b3320332b320a73696e6b2035206561726c7920392b320a74726967676572203520626174636820352b330a7472696767657220332062696720352b330a74726967676572203520717569657420352b320a747269676765722037207265667573657220352b3120362b310a7472696767657220362073746f72656420352b330a7265636569707420332034383920303d3135313336303231363034363637340a');
INSERT INTO public.triggerd_totals_state VALUES (true, 0, 0, 0);
ALTER TABLE ONLY public.triggerd_checkpoints
    ADD CONSTRAINT triggerd_checkpoints_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.triggerd_counters
    ADD CONSTRAINT triggerd_counters_pkey PRIMARY KEY (only_row);
ALTER TABLE ONLY public.triggerd_dead_letters
    ADD CONSTRAINT triggerd_dead_letters_id_key UNIQUE (id);
ALTER TABLE ONLY public.triggerd_dead_letters
    ADD CONSTRAINT triggerd_dead_letters_pkey PRIMARY KEY (cursor);
ALTER TABLE ONLY public.triggerd_departures
    ADD CONSTRAINT triggerd_departures_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.triggerd_event_spans
    ADD CONSTRAINT triggerd_event_spans_pkey PRIMARY KEY (after_cursor);
ALTER TABLE ONLY public.triggerd_events
    ADD CONSTRAINT triggerd_events_id_key UNIQUE (id);
ALTER TABLE ONLY public.triggerd_events
    ADD CONSTRAINT triggerd_events_pkey PRIMARY KEY (cursor);
ALTER TABLE ONLY public.triggerd_handled
    ADD CONSTRAINT triggerd_handled_pkey PRIMARY KEY (reader, cursor);
ALTER TABLE ONLY public.triggerd_incidents
    ADD CONSTRAINT triggerd_incidents_pkey PRIMARY KEY (stream, message);
ALTER TABLE ONLY public.triggerd_leases
    ADD CONSTRAINT triggerd_leases_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.triggerd_migrations
    ADD CONSTRAINT triggerd_migrations_pkey PRIMARY KEY (version);
ALTER TABLE ONLY public.triggerd_nodes
    ADD CONSTRAINT triggerd_nodes_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.triggerd_parents
    ADD CONSTRAINT triggerd_parents_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.triggerd_parked_counts
    ADD CONSTRAINT triggerd_parked_counts_pkey PRIMARY KEY (trigger_name);
ALTER TABLE ONLY public.triggerd_parked
    ADD CONSTRAINT triggerd_parked_id_key UNIQUE (id);
ALTER TABLE ONLY public.triggerd_parked
    ADD CONSTRAINT triggerd_parked_pkey PRIMARY KEY (cursor);
ALTER TABLE ONLY public.triggerd_purged
    ADD CONSTRAINT triggerd_purged_pkey PRIMARY KEY (only_row);
ALTER TABLE ONLY public.triggerd_readers
    ADD CONSTRAINT triggerd_readers_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.triggerd_retries
    ADD CONSTRAINT triggerd_retries_pkey PRIMARY KEY (only_row);
ALTER TABLE ONLY public.triggerd_revision
    ADD CONSTRAINT triggerd_revision_pkey PRIMARY KEY (only_row);
ALTER TABLE ONLY public.triggerd_samples
    ADD CONSTRAINT triggerd_samples_pkey PRIMARY KEY (taken_at);
ALTER TABLE ONLY public.triggerd_settings
    ADD CONSTRAINT triggerd_settings_pkey PRIMARY KEY (kind, name);
ALTER TABLE ONLY public.triggerd_states
    ADD CONSTRAINT triggerd_states_pkey PRIMARY KEY (trigger_name, number);
ALTER TABLE ONLY public.triggerd_totals_head
    ADD CONSTRAINT triggerd_totals_head_pkey PRIMARY KEY (only_row);
ALTER TABLE ONLY public.triggerd_totals_log
    ADD CONSTRAINT triggerd_totals_log_pkey PRIMARY KEY (version);
ALTER TABLE ONLY public.triggerd_totals
    ADD CONSTRAINT triggerd_totals_pkey PRIMARY KEY (kind, name, figure);
ALTER TABLE ONLY public.triggerd_totals_state
    ADD CONSTRAINT triggerd_totals_state_pkey PRIMARY KEY (only_row);
CREATE INDEX triggerd_dead_letters_by_parent ON public.triggerd_dead_letters USING btree (parent) WHERE (parent IS NOT NULL);
CREATE INDEX triggerd_dead_letters_by_sink ON public.triggerd_dead_letters USING btree (substr(sink, 1, 200), cursor);
CREATE INDEX triggerd_dead_letters_by_stream ON public.triggerd_dead_letters USING btree (substr(stream, 1, 200), cursor);
CREATE INDEX triggerd_dead_letters_by_trigger ON public.triggerd_dead_letters USING btree (substr(trigger_name, 1, 200), cursor);
CREATE INDEX triggerd_dead_letters_to_retry ON public.triggerd_dead_letters USING btree (cursor) WHERE (retry = 1);
CREATE INDEX triggerd_event_spans_by_end ON public.triggerd_event_spans USING btree (last_cursor);
CREATE INDEX triggerd_events_sampled_times ON public.triggerd_events USING btree (fired_at) WHERE ((cursor % (1024)::bigint) = 0);
CREATE INDEX triggerd_parked_by_parent ON public.triggerd_parked USING btree (parent) WHERE (parent IS NOT NULL);
CREATE INDEX triggerd_parked_by_trigger ON public.triggerd_parked USING btree (trigger_name, cursor);
CREATE INDEX triggerd_settings_by_revision ON public.triggerd_settings USING btree (kind, revision);
CREATE INDEX triggerd_totals_by_version ON public.triggerd_totals USING btree (version);

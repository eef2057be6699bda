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
    retry bigint NOT NULL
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
    body bytea
);
CREATE TABLE public.triggerd_parked_counts (
    trigger_name text NOT NULL,
    messages bigint NOT NULL
);
CREATE TABLE public.triggerd_readers (
    name text NOT NULL,
    cursor bigint NOT NULL
);
CREATE TABLE public.triggerd_revision (
    only_row boolean DEFAULT true NOT NULL,
    last bigint NOT NULL,
    CONSTRAINT triggerd_revision_only_row_check CHECK (only_row)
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
INSERT INTO public.triggerd_checkpoints VALUES ('stream:orders', '\x7b2267656e65726174696f6e223a312c2266696c65223a393938363734322c226c696e6573223a342c226265666f7265223a393035373632383735393731303133313138302c2273756d223a31383032363239373937353832353734343632312c226c656e677468223a33372c226f70656e223a66616c73657d');
INSERT INTO public.triggerd_counters VALUES (true, 3, 2, 3);
INSERT INTO public.triggerd_dead_letters VALUES (1, '2026-12-20 05:56:40.027632+00', 1797746200, 27476446, '\xfadc242500000003980dd0474be9f2c2d429fb94', 'orders', '', '', '\x696e76616c6964204a534f4e206174206279746520313a20666f756e6420276e272c2077616e7420612076616c7565', '\x317e343531323236373538313366656462613a33', NULL, NULL, '\x6e6f74204a534f4e20ff', 0, 0);
INSERT INTO public.triggerd_dead_letters VALUES (2, '2026-12-20 05:56:40.03902+00', 1797746200, 27476446, '\xfadc24250000000288447bf3c58fad244a651120', 'orders', 'refuser', '', '\x656d69743a20626f64792e6d697373696e67206973206d697373696e67', '\x317e623534356133343766333063643564653a32', NULL, NULL, '\x7b226964223a322c2274656e616e74223a2262c3a4636b65726569222c22616d6f756e74223a357d', 0, 0);
INSERT INTO public.triggerd_events VALUES (1, '2026-12-20 05:56:40.038913+00', '\xfadc242500000001829c0070fc178e75727532e7', 'orders', 'big', '', '\x317e383638336230653962653937623936353a31', NULL, '\x31', 'early,late');
INSERT INTO public.triggerd_events VALUES (2, '2026-12-20 05:56:40.038923+00', '\xfadc242500000004267729fff18f2734b45d0a77', 'orders', 'big', '', '\x317e666132613436383036383666633265643a34', NULL, '\x33', 'early,late');
INSERT INTO public.triggerd_events VALUES (3, '2026-12-20 05:56:40.038971+00', '\xfadc242500000004e64d2042ca580acaba09673b', 'orders', 'stored', '', '\x317e666132613436383036383666633265643a34', NULL, '\x33', '');
INSERT INTO public.triggerd_leases VALUES ('sink/late', '', 1);
INSERT INTO public.triggerd_leases VALUES ('stream/orders', '', 1);
INSERT INTO public.triggerd_leases VALUES ('sink/early', '', 1);
INSERT INTO public.triggerd_migrations VALUES (1);
INSERT INTO public.triggerd_migrations VALUES (2);
INSERT INTO public.triggerd_parked VALUES (1, 1797746200, 27476446, '\xfadc2425000000011fabc88ba86ccde3140abd92', 'orders', 'resting', '\x317e383638336230653962653937623936353a31', NULL, NULL, '\x7b226964223a312c2274656e616e74223a2261636d65222c22616d6f756e74223a3135307d');
INSERT INTO public.triggerd_parked VALUES (2, 1797746200, 27476446, '\xfadc242500000002b6ddbcbcc5fb43c9ff87e771', 'orders', 'resting', '\x317e623534356133343766333063643564653a32', NULL, NULL, '\x7b226964223a322c2274656e616e74223a2262c3a4636b65726569222c22616d6f756e74223a357d');
INSERT INTO public.triggerd_parked VALUES (3, 1797746200, 27476446, '\xfadc242500000004594877e6bdddea0113bd9904', 'orders', 'resting', '\x317e666132613436383036383666633265643a34', NULL, NULL, '\x7b226964223a332c2274656e616e74223a2261636d65222c22616d6f756e74223a3130317d');
INSERT INTO public.triggerd_parked_counts VALUES ('resting', 3);
INSERT INTO public.triggerd_readers VALUES ('late', 0);
INSERT INTO public.triggerd_readers VALUES ('early', 3);
INSERT INTO public.triggerd_revision VALUES (true, 3);
INSERT INTO public.triggerd_settings VALUES ('triggerd/trigger', 'stored', '\x7b2273747265616d223a226f7264657273222c227768656e223a22626f64792e6964203e2032222c22656d6974223a22626f64792e6964227d', 1);
INSERT INTO public.triggerd_settings VALUES ('triggerd/trigger-hold', 'resting', '\x7b2273696e6365223a22323032362d31322d32305430353a35363a33392e3736353037363835375a227d', 2);
INSERT INTO public.triggerd_settings VALUES ('triggerd/sink-hold', 'late', '\x7b2273696e6365223a22323032362d31322d32305430353a35363a33392e3836303633333532355a227d', 3);
INSERT INTO public.triggerd_states VALUES ('quiet', 1, '\x01d2afdcf59a9eeea61af5fab0f8cd94b8f9180100');
INSERT INTO public.triggerd_states VALUES ('batch', 1, '\x01e1efbbb9d8cca0e105fdf2a3f8cd94b8f91800000100f6dbded4d6c8dbb6890100001b00000001310000000100000001320000000200000001330000000303731db47b39e5cde4ce0b67a6d6c4ef5700000000000000040003f0566bf5fa3ee6ddec26fe7bf24b35b9000000000000000800034f04f094ebd80876295c41d982a8dbd5000000000000002000');
INSERT INTO public.triggerd_states VALUES ('quiet', 2, '\x01d2afdcf59a9eeea61af5fab0f8cd94b8f9180100010461636d6592d0c99edbacf0f23101000818f2e0a4e1a1dc0903731db47b39e5cde4ce0b67a6d6c4ef57000000000000000400');
ALTER TABLE ONLY public.triggerd_checkpoints
    ADD CONSTRAINT triggerd_checkpoints_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.triggerd_counters
    ADD CONSTRAINT triggerd_counters_pkey PRIMARY KEY (only_row);
ALTER TABLE ONLY public.triggerd_dead_letters
    ADD CONSTRAINT triggerd_dead_letters_id_key UNIQUE (id);
ALTER TABLE ONLY public.triggerd_dead_letters
    ADD CONSTRAINT triggerd_dead_letters_pkey PRIMARY KEY (cursor);
ALTER TABLE ONLY public.triggerd_events
    ADD CONSTRAINT triggerd_events_id_key UNIQUE (id);
ALTER TABLE ONLY public.triggerd_events
    ADD CONSTRAINT triggerd_events_pkey PRIMARY KEY (cursor);
ALTER TABLE ONLY public.triggerd_handled
    ADD CONSTRAINT triggerd_handled_pkey PRIMARY KEY (reader, cursor);
ALTER TABLE ONLY public.triggerd_leases
    ADD CONSTRAINT triggerd_leases_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.triggerd_migrations
    ADD CONSTRAINT triggerd_migrations_pkey PRIMARY KEY (version);
ALTER TABLE ONLY public.triggerd_nodes
    ADD CONSTRAINT triggerd_nodes_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.triggerd_parked_counts
    ADD CONSTRAINT triggerd_parked_counts_pkey PRIMARY KEY (trigger_name);
ALTER TABLE ONLY public.triggerd_parked
    ADD CONSTRAINT triggerd_parked_id_key UNIQUE (id);
ALTER TABLE ONLY public.triggerd_parked
    ADD CONSTRAINT triggerd_parked_pkey PRIMARY KEY (cursor);
ALTER TABLE ONLY public.triggerd_readers
    ADD CONSTRAINT triggerd_readers_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.triggerd_revision
    ADD CONSTRAINT triggerd_revision_pkey PRIMARY KEY (only_row);
ALTER TABLE ONLY public.triggerd_settings
    ADD CONSTRAINT triggerd_settings_pkey PRIMARY KEY (kind, name);
ALTER TABLE ONLY public.triggerd_states
    ADD CONSTRAINT triggerd_states_pkey PRIMARY KEY (trigger_name, number);
CREATE INDEX triggerd_dead_letters_to_retry ON public.triggerd_dead_letters USING btree (cursor) WHERE (retry = 1);
CREATE INDEX triggerd_events_sampled_times ON public.triggerd_events USING btree (fired_at) WHERE ((cursor % (1024)::bigint) = 0);
CREATE INDEX triggerd_parked_by_trigger ON public.triggerd_parked USING btree (trigger_name, cursor);
CREATE INDEX triggerd_settings_by_revision ON public.triggerd_settings USING btree (kind, revision);

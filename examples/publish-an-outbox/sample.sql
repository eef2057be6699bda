-- An outbox table and two sample messages. Without the optional SQL trigger, triggerd reads the table once a second.
CREATE TABLE IF NOT EXISTS triggerd_outbox (
  id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  event_uuid uuid NOT NULL DEFAULT gen_random_uuid(),
  event_type text NOT NULL,
  event_key  text,
  payload    json NOT NULL,
  metadata   json,
  created_at timestamptz NOT NULL DEFAULT clock_timestamp()
);

INSERT INTO triggerd_outbox (event_type, event_key, payload) VALUES
  ('UserCreated', 'user-7', '{"id":7,"plan":"free"}'),
  ('UserUpgraded', 'user-7', '{"id":7,"plan":"pro"}');

# Publishes a PostgreSQL outbox to a Redis stream: each row once, and in order for each event_key.
# docs/outbox.md has the table. While Redis is away the events wait in the store, and the outbox still empties.
#
#   APP_DATABASE=postgres://app@localhost/app triggerd run -c examples/outbox-publisher.yaml

store: ${STORE:-outbox-publisher.db}

streams:
  outbox:
    outbox: {url: "${APP_DATABASE}", table: triggerd_outbox}

triggers:
  publish:
    stream: outbox
    emit: '{"type": headers.event_type, "created_at": headers.created_at, "payload": body}'
    to: [events]

sinks:
  events:
    redis:
      url: ${REDIS_URL:-redis://localhost:6379/0}
      stream: ${REDIS_STREAM:-events}
      fields:
        event_uuid: event.message_id
        event_type: event.data.type
        event_key: event.key
        created_at: event.data.created_at
        payload: event.data.payload   # an object or a list is written as JSON

# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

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
      url: ${REDIS_URL}
      stream: events
      fields:
        event_uuid: event.message_id
        event_type: event.data.type
        event_key: event.key
        created_at: event.data.created_at
        payload: event.data.payload   # an object or a list is written as JSON

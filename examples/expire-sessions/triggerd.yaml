# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  sessions:
    file: {path: sessions.jsonl}

triggers:
  session:
    stream: sessions
    heartbeat:
      key: body.session
      start: body.type == "login"
      end: body.type == "logout"
      every: 1h
      max_age: ${MAX_AGE:-150m}
    emit: '{"user": body.user}'

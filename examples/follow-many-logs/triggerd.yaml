# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  logs:
    file: {path: "logs/*.jsonl"}

triggers:
  error:
    stream: logs
    when: body.level == "error"
    emit: '{"file": topic, "text": body.text}'

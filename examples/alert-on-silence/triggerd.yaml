# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  readings:
    file: {path: readings.jsonl}

triggers:
  device-silent:
    stream: readings
    silence:
      key: body.device
      after: ${AFTER:-5m}
      on_return: true
      expect: [boiler, freezer, pump]
    emit: '{"last_celsius": body.celsius}'

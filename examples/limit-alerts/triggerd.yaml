# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  log:
    file: {path: app.log}
    format: text

triggers:
  service-error:
    stream: log
    when: body.contains(" ERROR ")
    cooldown:
      key: regex.extract(body, r"service=(\w+)").orValue("unknown")
      for: 15m
    emit: '{"line": body}'

# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  readings:
    kafka: {brokers: "${KAFKA}", topics: [readings], group: pumps}
    schema_file: {path: reading.proto}
    compression: gzip

triggers:
  running-dry:
    stream: readings
    when: body.state == "RUNNING" && body.litres_per_minute == 0
    emit: body

# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  jobs:
    kafka: {brokers: "${KAFKA}", topics: [jobs], share_group: thumbnails}

triggers:
  thumbnail:
    stream: jobs
    when: body.kind == "thumbnail"
    emit: body.image

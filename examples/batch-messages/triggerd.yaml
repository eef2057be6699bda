# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  changes:
    file: {path: changes.jsonl}

triggers:
  reindex:
    stream: changes
    when: body.type == "product.changed"
    emit: body.product
    batch:
      key: body.tenant
      size: 3
      max_wait: ${MAX_WAIT:-1m}

# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  orders:
    file: {path: orders.jsonl}

# The customers' triggers are stored, from the folder triggers.
triggers:
  no-customer:
    stream: orders
    when: '!has(body.customer)'
    emit: body.id

# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db
buffer_memory: 32MiB
max_connections: 20

streams:
  orders:
    file: {path: orders.jsonl}
    max_parked: 100000

triggers:
  big-order:
    stream: orders
    when: body.amount > 100
    emit: '{"order": body.id}'

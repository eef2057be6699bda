# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  orders:
    sqs: {queue_url: "${QUEUE_URL}"}

triggers:
  large-order:
    stream: orders
    when: body.total >= 1000
    emit: body.order

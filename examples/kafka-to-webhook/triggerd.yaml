# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  orders:
    kafka: {brokers: "${KAFKA}", topics: [orders], group: big-orders}

triggers:
  big-order:
    stream: orders
    when: body.tenant == "acme" && body.type == "order.created" && body.amount > 100
    emit: '{"order": body.id, "amount": body.amount}'
    to: [review]

sinks:
  review:
    webhook: {url: "${WEBHOOK_URL}"}
    rate: 50/s

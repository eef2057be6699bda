store: out/triggerd.db

streams:
  orders:
    kafka: {brokers: ["localhost:9092"], topics: [orders]}

triggers:
  big-order:
    stream: orders
    when: body.amount > 100
    to: [big-orders]

sinks:
  big-orders:
    kafka: {brokers: ["localhost:9092"], topic: big-orders}

# yaml-language-server: $schema=triggerd.schema.json

# Events and read positions are kept here. Delete it and big-orders.jsonl to start again.
store: triggerd.db

# Each stream is read once, however many triggers watch it.
streams:
  orders:
    file: {path: orders.jsonl}
    # For Kafka, put this in place of the line above:
    # kafka: {brokers: ["localhost:9092"], topics: [orders]}

# A trigger fires an event for each message that meets its condition.
triggers:
  big-order:
    stream: orders
    when: body.type == "order.created" && body.amount > 100
    emit: '{"order": body.id, "amount": body.amount}'
    to: [big-orders]

  refund:
    stream: orders
    when: body.type.startsWith("refund.")

# A sink acts on stored events. Others call a webhook, run a program or start an Airflow DAG.
sinks:
  big-orders:
    file: {path: big-orders.jsonl}

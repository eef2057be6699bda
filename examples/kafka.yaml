# Triggers over a Kafka topic. Start a local broker with sample traffic, then the daemon:
#
#   make dev-kafka
#   go run ./cmd/triggerd run -c examples/kafka.yaml --print
#
# Set STORE to a postgres:// URL to store in PostgreSQL.
store: ${STORE:-kafka.db}

streams:
  orders:
    kafka: {brokers: ["${KAFKA:-127.0.0.1:9092}"], topics: [orders], group: triggerd}

triggers:
  big-order:
    stream: orders
    when: body.tenant == "acme" && body.amount > 100
    emit: '{"order": body.id}'

  cancelled:
    stream: orders
    when: body.type == "order.cancelled"

cases:
  only acme's big new orders fire:
    messages:
      - file: orders.jsonl
    events:
      - {trigger: big-order, data: {order: 2, amount: 250}}
      - {trigger: big-order, data: {order: 4, amount: 980}}

  a record that Kafka delivers twice fires once:
    messages:
      - {id: orders/0/7, body: &order {id: 7, tenant: acme, type: order.created, amount: 500}}
      - {id: orders/0/7, body: *order}
    events: [big-order]

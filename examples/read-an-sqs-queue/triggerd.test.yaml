cases:
  a message that SQS delivers twice fires once:
    messages:
      - {id: 5fea7756, body: &large {order: 2, total: 1200}}
      - {id: 9c1d03ab, body: {order: 1, total: 40}}
      - {id: 5fea7756, body: *large}
    events:
      - {trigger: large-order, data: 2}

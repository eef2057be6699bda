cases:
  only big orders fire:
    messages:
      - file: orders.jsonl
    events:
      - {trigger: big-order, data: {order: 1}}
      - {trigger: big-order, data: {order: 3}}

cases:
  only the tenants on the list fire:
    messages:
      - file: orders.jsonl
    events:
      - {trigger: vip-order, data: {order: 1}}
      - {trigger: vip-complaint, data: {order: 3, desk: south}}

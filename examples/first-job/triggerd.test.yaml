cases:
  only acme's big orders fire:
    messages:
      - body: {id: 1, tenant: acme, type: order.created, amount: 100}
      - body: {id: 2, tenant: acme, type: order.created, amount: 100.01}
      - body: {id: 3, tenant: globex, type: order.created, amount: 900}
    events:
      - {trigger: big-order, data: {order: 2, amount: 100.01}}

  a redelivery fires once:
    messages:
      - {id: r-1, body: &refund {id: 7, type: refund.requested, reason: wrong size}}
      - {id: r-1, body: *refund}
    events:
      - {trigger: refund, data_has: {id: 7}}

  bad messages become dead letters:
    messages:
      - body: '{"id": 8, "tenant":'
      - body: {id: 9, country: DE}
    dead_letters:
      - {message_id: message-1, reason: invalid JSON}
      - {trigger: eu-invoice, reason: body.amount is missing}

  the sample file has two refunds:
    triggers: refund
    messages:
      - file: orders.jsonl
    events:
      - {trigger: refund, data_has: {type: refund.requested}}
      - {trigger: refund, data_has: {type: refund.approved}}
